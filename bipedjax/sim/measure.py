"""Judge one step against the true ground, the reported interval and the reported tube."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import length
from bipedjax.lipm.command import Outcome
from bipedjax.lipm.gait import TICK, orbital_energy
from bipedjax.mpc.terms import constrains, describe_step, least_slack
from bipedjax.navigation.navigator import Decision, Navigator
from bipedjax.navigation.setup import Setup, Task, reported_interval, scaled_tube, tube_scale
from bipedjax.sim.pendulum import reference_states
from bipedjax.sim.records import Record, Trace
from bipedjax.terrain.ground import Ground
from bipedjax.tube.tube import energy_margin


def measure(
    setup: Setup,
    ground: Ground,
    task: Task,
    navigator: Navigator,
    decision: Decision,
    outcome: Outcome,
    finite: Bool[Array, ""],
    offset: Float[Array, "3"],
) -> tuple[Record, Trace]:
    """`navigator` is from before the landing, so the interval has not seen it.

    The map and the navigator's places lie `offset` short of the true ones.
    """
    gait, step, mean = setup.gait, navigator.step, setup.terrain_map.mean
    true_point, point = outcome.foothold[:2], (outcome.foothold - offset)[:2]
    true_height = ground.height(true_point)
    stance_height = ground.height((navigator.foot + offset)[:2])
    centre, unit, multiplier = reported_interval(setup, task, navigator.contacts, point)
    # The landing of a step that falls is kept: it may be the very step that was too high.
    landed = finite & ~step.standing

    times = TICK * jnp.arange(gait.ticks, dtype=point.dtype)
    reference = reference_states(gait, step.start[0])
    state = jnp.stack([outcome.position, outcome.momentum_velocity], -1)
    with_com_velocity = jnp.stack([outcome.position, outcome.velocity], -1)
    scores = jax.vmap(task.tube.ratio)(state - reference, times)
    scale = tube_scale(setup, setup.reported)
    tube = scaled_tube(setup, task, setup.reported)

    def if_landed(value: Array) -> Array:
        return jnp.where(landed, value, jnp.nan)

    energy = orbital_energy(gait.omega, state)
    slack = None
    if constrains(setup.terms):
        following = decision.command.following
        turn = following.heading - step.heading
        footstep = describe_step(
            gait, setup.terrain_map, navigator.foot, following, true_point, turn
        )
        slack = if_landed(least_slack(setup.terms, footstep, margins=False))
    record = Record(
        active=jnp.array(True),
        phase=navigator.phase,
        standing=step.standing,
        fell=outcome.fell | ~finite,
        status=decision.status,
        fallback=decision.fallback,
        landed=landed,
        foothold=if_landed(outcome.foothold),
        true_height=if_landed(true_height),
        centre=if_landed(centre),
        half_width=if_landed(multiplier * unit),
        score=if_landed(jnp.abs(true_height - centre) / unit),
        height_change=if_landed(true_height - stance_height),
        terrain_error=stance_height - mean(navigator.foot[:2]),
        error=jnp.mean(length(with_com_velocity - reference)),
        error_momentum=jnp.mean(length(state - reference)),
        tube_start=scores[0] / scale,
        tube_peak=jnp.max(scores) / scale,
        tube_score=jnp.max(scores),
        tube_radius=jnp.mean(jax.vmap(tube.radius)(times)),
        energy_margin=energy_margin(gait, tube, step),
        torque_rms=length(outcome.torque) / gait.ticks**0.5,
        torque_peak=jnp.max(jnp.abs(outcome.torque)),
        com=outcome.com,
        heading=step.heading,
        reference=step.start[0],
        constraint_slack=slack,
        in_hole=landed & setup.terrain_map.in_hole(true_point),
        shin_clearance=outcome.shin_clearance,
        leg_clearance=outcome.leg_clearance,
        orbital_energy=jnp.min(jnp.where(state[:, 1] > 0, energy, -jnp.abs(energy))),
    )
    sizes = jax.vmap(tube.size)(times)
    return record, Trace(state, outcome.velocity, reference, sizes, outcome.torque, None)
