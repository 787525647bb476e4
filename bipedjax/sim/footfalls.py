"""Judge one step of a walker that picks its own footholds.

It follows no reference and solves nothing, so its errors, its tube and its torque are NaN.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Step
from bipedjax.mpc.terms import constrains, describe_step, least_slack
from bipedjax.navigation.phases import Fallback
from bipedjax.navigation.setup import Setup, Task, reported_interval
from bipedjax.navigation.velocity import Steering, VelocityCommand
from bipedjax.sim.records import Record, Trace
from bipedjax.terrain.ground import Ground

# The fields of a `Record` that only a walker with a reference has.
TRACKING = (
    *("error", "error_momentum", "energy_margin", "torque_rms", "torque_peak"),
    *("tube_start", "tube_peak", "tube_score", "tube_radius"),
)


class Footfall(eqx.Module):
    """One step time of such a walker, as it really went."""

    landed: Bool[Array, ""]  # a foot came down in it
    foothold: Float[Array, "3"]  # m, centre of the last sole that did
    other: Float[Array, "3"]  # m, where the other foot last landed
    touchdown: Step  # the measured state at that landing
    com: Float[Array, "2"]  # m, at the end
    heading: Float[Array, ""]  # rad, at the end
    speed: Float[Array, ""]  # m/s, the mean over this step and the one before
    fell: Bool[Array, ""]


def measure_footfall(
    setup: Setup,
    ground: Ground,
    task: Task,
    steering: Steering,
    command: VelocityCommand,
    outcome: Footfall,
    finite: Bool[Array, ""],
    offset: Float[Array, "3"],
) -> tuple[Record, Trace]:
    """As `measure`. `steering` is from before the landing, so the interval has not seen it."""
    true_point, terrain_map = outcome.foothold[:2], setup.terrain_map
    true_height, stance_height = ground.height(true_point), ground.height(outcome.other[:2])
    point, other = true_point - offset[:2], outcome.other - offset
    centre, unit, multiplier = reported_interval(setup, task, steering.contacts, point)
    landed, nothing = finite & outcome.landed, jnp.full_like(centre, jnp.nan)

    def if_landed(value: Array) -> Array:
        return jnp.where(landed, value, jnp.nan)

    slack = None
    if constrains(setup.terms):
        turn = jnp.angle(jnp.exp(1j * (outcome.touchdown.heading - steering.heading)))
        step = describe_step(setup.gait, terrain_map, other, outcome.touchdown, true_point, turn)
        slack = if_landed(least_slack(setup.terms, step, margins=False))
    record = Record(
        active=jnp.array(True),
        phase=command.phase,
        standing=~outcome.landed,
        fell=outcome.fell | ~finite,
        status=jnp.int32(-1),
        fallback=jnp.int32(Fallback.NONE),
        landed=landed,
        foothold=if_landed(outcome.foothold),
        true_height=if_landed(true_height),
        centre=if_landed(centre),
        half_width=if_landed(multiplier * unit),
        score=if_landed(jnp.abs(true_height - centre) / unit),
        height_change=if_landed(true_height - stance_height),
        terrain_error=stance_height - terrain_map.mean(other[:2]),
        com=outcome.com,
        heading=outcome.heading,
        reference=jnp.tile(nothing, 2),
        constraint_slack=slack,
        in_hole=landed & terrain_map.in_hole(true_point),
        **dict.fromkeys(TRACKING, nothing),
    )
    series, states = jnp.tile(nothing, setup.gait.ticks), jnp.tile(nothing, (setup.gait.ticks, 2))
    return record, Trace(states, series, states, series, series, None)
