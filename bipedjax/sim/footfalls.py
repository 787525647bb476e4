"""Judge one step of a walker that picks its own footholds.

It follows no reference and solves nothing, so its errors, its tube and its torque are NaN.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.command import Belief, Measurement, Symptoms
from bipedjax.lipm.gait import Step
from bipedjax.navigation.local import Decision
from bipedjax.navigation.setup import Setup, Task
from bipedjax.sim.landing import Landing, judge_landing, judge_symptoms
from bipedjax.sim.measure import measure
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
    body_clearance: Float[Array, ""] | None  # as in `Outcome`
    belief: Belief | None = None
    symptoms: Symptoms | None = None

    @property
    def measurement(self) -> Measurement:
        true = Measurement(self.foothold, None, self.com, self.heading, self.landed)
        return self.belief.measured if self.belief else true


@measure.register
def _(
    outcome: Footfall,
    setup: Setup,
    ground: Ground,
    task: Task,
    steering: Any,
    decision: Decision,
    finite: Bool[Array, ""],
    offset: Float[Array, "3"],
    believed: Float[Array, "3"],
) -> tuple[Record, Trace]:
    """`steering` is from before the landing, so the interval has not seen it."""
    step, nothing = outcome.touchdown, jnp.full_like(outcome.heading, jnp.nan)
    turn = (step.heading - steering.heading + jnp.pi) % (2 * jnp.pi) - jnp.pi
    landing = Landing(finite & outcome.landed, outcome.foothold, outcome.other - offset, step, turn)
    record = Record(
        active=jnp.array(True),
        phase=decision.phase,
        standing=~outcome.landed,
        fell=outcome.fell | ~finite,
        status=decision.status,
        fallback=decision.fallback,
        **judge_landing(setup, ground, task, steering.contacts, landing, offset, believed),
        **judge_symptoms(setup, ground, landing, outcome.symptoms),
        com=outcome.com,
        heading=outcome.heading,
        reference=jnp.tile(nothing, 2),
        body_clearance=outcome.body_clearance,
        **dict.fromkeys(TRACKING, nothing),
    )
    series, states = jnp.tile(nothing, setup.gait.ticks), jnp.tile(nothing, (setup.gait.ticks, 2))
    return record, Trace(states, series, states, series, series, None)
