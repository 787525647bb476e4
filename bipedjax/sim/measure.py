"""Judge one step against the true ground, the reported interval and the reported tube."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import length
from bipedjax.lipm.command import Outcome
from bipedjax.lipm.gait import Step, orbital_energy, reference_states, sample_times, under_way
from bipedjax.navigation.local import Decision, Navigator
from bipedjax.navigation.setup import Setup, Task, scaled_tube, tube_scale
from bipedjax.sim.landing import Landing, judge_landing, judge_symptoms
from bipedjax.sim.records import Record, Trace
from bipedjax.terrain.ground import Ground
from bipedjax.tube.tube import energy_margin


@functools.singledispatch
def measure(
    outcome: Outcome,
    setup: Setup,
    ground: Ground,
    task: Task,
    navigator: Navigator,
    decision: Decision,
    finite: Bool[Array, ""],
    offset: Float[Array, "3"],
    believed: Float[Array, "3"],
) -> tuple[Record, Trace]:
    """`navigator` is from before the landing, so the interval has not seen it.

    The map and the navigator's places lie `offset` short of the true ones, and it has
    `believed` the foot to land there. Another kind of outcome registers its own function.
    """
    gait, step = setup.gait, replace(navigator.step, duration=decision.command.step.duration)
    # The landing of a step that falls is kept: it may be the very step that was too high.
    landed = finite & ~step.standing

    times, reference = sample_times(gait, step), reference_states(gait, step)
    live = under_way(gait, step)
    mean = functools.partial(jnp.mean, where=live if gait.span else None)
    state = jnp.stack([outcome.position, outcome.momentum_velocity], -1)
    with_com_velocity = jnp.stack([outcome.position, outcome.velocity], -1)
    scores = jax.vmap(task.tube.ratio)(state - reference, times)
    scale = tube_scale(setup, setup.reported)
    tube = scaled_tube(setup, task, setup.reported)

    energy, following = orbital_energy(gait.omega, state), decision.command.following
    stance = navigator.foot if outcome.stance is None else outcome.stance - offset
    landing = Landing(landed, outcome.foothold, stance, following, following.heading - step.heading)
    record = Record(
        active=jnp.array(True),
        phase=navigator.phase,
        standing=step.standing,
        fell=outcome.fell | ~finite,
        status=decision.status,
        fallback=decision.fallback,
        **judge_landing(setup, ground, task, navigator.contacts, landing, offset, believed),
        **judge_symptoms(setup, ground, landing, outcome.symptoms),
        **_judge_lateral(setup, step, outcome),
        landing_error=jnp.where(landed, outcome.foothold - decision.command.foothold, jnp.nan),
        error=mean(length(with_com_velocity - reference)),
        error_momentum=mean(length(state - reference)),
        tube_start=scores[0] / scale,
        tube_peak=jnp.max(scores) / scale,
        tube_score=jnp.max(scores),
        tube_radius=mean(jax.vmap(tube.radius)(times)),
        energy_margin=energy_margin(gait, tube, step),
        torque_rms=length(outcome.torque * live) / jnp.sqrt(live.sum()),
        torque_peak=jnp.max(jnp.abs(outcome.torque)),
        com=outcome.com,
        heading=step.heading,
        duration=step.duration,
        capture_margin=setup.planner.capture_margin(setup, task, decision.command),
        reference=step.start[0],
        shin_clearance=outcome.shin_clearance,
        leg_clearance=outcome.leg_clearance,
        body_clearance=outcome.body_clearance,
        orbital_energy=jnp.min(jnp.where(state[:, 1] > 0, energy, -jnp.abs(energy))),
    )
    sizes = jax.vmap(tube.size)(times)
    return record, Trace(state, outcome.velocity, reference, sizes, outcome.torque, None)


def _judge_lateral(setup: Setup, step: Step, outcome: Outcome) -> dict[str, Array]:
    if setup.lateral is None or outcome.lateral is None:
        return {}
    gait, tube = setup.gait, setup.lateral
    if step.duration is not None:  # its shape goes by the share of the step
        shares = sample_times(gait, step) / step.duration
        ticks = jnp.minimum(jnp.round(shares * gait.ticks).astype(jnp.int32), gait.ticks - 1)
        tube = replace(tube, whitening=tube.whitening[ticks])
    score = jnp.max(tube.ratio(outcome.lateral - reference_states(gait, step, 1)))
    scale = jnp.where(setup.method.scaled_tube, setup.reported.lateral, 1)
    return {
        "lateral_peak": score / scale,
        "lateral_score": score,
        "lateral_radius": scale * tube.radius,
    }
