"""The navigator as an object, for a control loop of your own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from bipedjax.errors import InputError
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import flow, place_foot, rotation
from bipedjax.navigation.local import (
    PATIENCE,
    Decision,
    Navigator,
    decide,
    land,
    start_navigator,
)
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.refusal import require_route
from bipedjax.navigation.setup import Setup, Task, reported_interval, scaled_tube
from bipedjax.tube.contraction import torque
from bipedjax.tube.tube import Tube


class Plan(eqx.Module):
    """One step, in the map's local metres."""

    command: Command  # the step to walk now, the next foothold, and the torque law
    interval: Float[Array, "2"]  # m, lowest and highest ground expected at that foothold
    tube: Tube
    phase: Phase = eqx.field(static=True)  # of the step to walk now; REST at the goal
    fallback: Fallback = eqx.field(static=True)  # not NONE if no safe foothold was found
    stuck: bool = eqx.field(static=True)  # no progress for a long time: stop and look
    conformal: bool = eqx.field(static=True, default=True)  # False: `interval` guarantees nothing


class Tracking(eqx.Module):
    """The measured state against the plan, at one instant of a step."""

    reference: Float[Array, "2"]  # forward (CoM - stance foot, velocity)
    error: Float[Array, "2"]
    inside: Bool[Array, ""]  # the error lies in the tube
    torque: Float[Array, ""]  # N m, pitch torque to apply
    foothold: Float[Array, "2"]  # m, the planned one, moved to cancel the velocity error


class Planner:
    """Begins standing on the (left, right) `soles`; raises InputError if no safe route exists.

    Walk `planner.plan`, calling `track` at the control rate and `step` at each touchdown. A plan
    has the `command`, the foothold's height `interval`, the `tube`, `phase`, `fallback` and
    `stuck`. `track` gives the `reference`, the `error`, whether it is `inside` the tube, the
    `torque` to apply, and the `foothold`, moved to cancel the velocity error.
    """

    plan: Plan

    def __init__(self, setup: Setup, goal: ArrayLike, soles: ArrayLike, heading: float) -> None:
        feet = _measured("soles", soles, (2, 3))
        ends = np.array([feet[:, :2].mean(0), _measured("goal", goal, (2,))])
        self._setup = setup = setup.planner.between(setup, ends[:1], ends[1:])
        self._task = require_route(setup, *ends)
        self._replan(compiled_start(setup, feet, _measured("heading", heading, ())))

    def step(self, foot: ArrayLike | None = None, slope: ArrayLike | None = None) -> Plan:
        """Plan from where the swing foot has landed. A standing step ends with no `foot`.

        The `slope` of its sole, as a gradient in world x and y, improves the next foot's aim.
        """
        navigator = self._navigator
        if foot is None and not navigator.step.standing:
            raise InputError("A foot has landed. Pass its measured (x, y, z) to step().")
        landed = navigator.other if foot is None else _measured("foot", foot, (3,))
        tilt = None if slope is None else _measured("slope", slope, (2,))
        return self._replan(
            compiled_land(self._setup, self._task, navigator, self._decision, landed, tilt)
        )

    def track(self, time: float, com: ArrayLike, velocity: ArrayLike) -> Tracking:
        """`time` is since touchdown. `com` and the momentum `velocity` are in world x and y."""
        duration = float(self._setup.gait.duration_of(self.plan.command.step))
        if not 0 <= time <= duration + 1e-6:
            raise InputError(f"time counts from touchdown, 0 to {duration:g} s, and is {time:g}.")
        state = jnp.stack([_measured("com", com, (2,)), _measured("velocity", velocity, (2,))], -1)
        plan, now = self.plan, _measured("time", time, ())
        return _track(self._setup, self._navigator.foot, plan.command, plan.tube, now, state)

    def _replan(self, navigator: Navigator) -> Plan:
        self._navigator = navigator
        self._decision, interval, tube = compiled_decide(self._setup, self._task, navigator)
        phase, fallback = Phase(int(navigator.phase)), Fallback(int(self._decision.fallback))
        stuck = phase != Phase.REST and int(navigator.idle) > PATIENCE
        conformal = bool(self._setup.terrain_map.conformal)
        self.plan = Plan(self._decision.command, interval, tube, phase, fallback, stuck, conformal)
        return self.plan


compiled_start, compiled_land = jax.jit(start_navigator), jax.jit(land)


@jax.jit
def compiled_decide(setup: Setup, task: Task, navigator: Navigator) -> tuple[Decision, Array, Tube]:
    """The decision, with the reported interval at its foothold and the reported tube."""
    decision = decide(setup, task, navigator)
    point = decision.command.foothold[:2]
    centre, unit, multiplier = reported_interval(setup, task, navigator.contacts, point)
    interval = centre + jnp.array([-1.0, 1.0]) * multiplier * unit
    return decision, interval, scaled_tube(setup, task, setup.reported)


@jax.jit
def _track(
    setup: Setup, foot: Array, command: Command, tube: Tube, time: Array, world: Array
) -> Tracking:
    gait, step = setup.gait, command.step
    relative = world.at[:, 0].add(-foot[:2])
    reference = flow(gait.omega, step.start[0], time)
    with jax.default_matmul_precision("highest"):
        frame, following = rotation(step.heading), rotation(command.following.heading)
        error = frame[:, 0] @ relative - reference
        # The torque will remove part of the error; the foothold follows as it does.
        end = flow(gait.omega, relative, gait.duration_of(step) - time)
        offset = following @ place_foot(gait, command.following, end[:, 1] @ following)
    return Tracking(
        reference=reference,
        error=error,
        inside=tube.ratio(error, time) <= 1,
        torque=jnp.where(step.standing, 0, torque(command.gain, error, command.torque_limit)),
        foothold=jnp.where(step.standing, command.foothold[:2], foot[:2] + end[:, 0] - offset),
    )


def _measured(name: str, value: ArrayLike, shape: tuple[int, ...]) -> Array:
    array = np.asarray(value, float)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"{name} must be finite and of shape {shape}, not {array.tolist()}.")
    return jnp.asarray(array, float)
