"""Every footstep from a start to a goal, from the map alone."""

import dataclasses
import math
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from bipedjax.errors import InputError
from bipedjax.lipm.gait import TICK
from bipedjax.mpc.problem import TOLERANCE
from bipedjax.navigation.local import PATIENCE, Decision, Navigator
from bipedjax.navigation.online import compiled_decide, compiled_land, compiled_start
from bipedjax.navigation.phases import Phase
from bipedjax.navigation.refusal import require_route
from bipedjax.navigation.setup import ScaleFactors, Setup
from bipedjax.navigation.swing import UNPLANNED, plan_swing
from bipedjax.terrain.footholds import LEAST_SUPPORT, rest_sole
from bipedjax.terrain.online import no_contacts
from bipedjax.terrain.site import Frame
from bipedjax.terrain.survey import Survey


@dataclasses.dataclass(frozen=True)
class FootstepPlan:
    """One row for each landing, in the map's local metres."""

    position: np.ndarray  # (n, 3) m, at the map's mean height
    half_width: np.ndarray  # m, of the height interval there
    height_change: np.ndarray  # m, of the mean, from the foot before
    margin: np.ndarray  # m, the limit less |height_change| and half_width; negative is unsafe
    time: np.ndarray  # s, of the touchdown
    side: np.ndarray  # +1 left, -1 right
    heading: np.ndarray  # rad
    speed: np.ndarray  # m/s, forward, at the touchdown
    phase: np.ndarray  # Phase of the step that begins there
    fallback: np.ndarray  # Fallback; not NONE where the MPC found no safe foothold
    support: np.ndarray  # share of the sole that the ground carries
    tilt: np.ndarray  # gradient of the sole
    clearance: np.ndarray  # m, the least from the swinging sole to the ground
    fault: np.ndarray  # the first limit that the step breaks, in words; empty if it is safe


def plan_footsteps(
    setup: Setup,
    start: ArrayLike,
    goal: ArrayLike,
    heading: float | None = None,
    frame: Frame | None = None,
    survey: Survey | None = None,
) -> FootstepPlan:
    """The nominal walk, by default facing the goal. Raises InputError if it cannot get there.

    No foot has measured anything yet, so the intervals are the survey's own. `frame` and
    `survey` serve only to explain a refusal.
    """
    start, goal = np.asarray(start, float), np.asarray(goal, float)
    scales = setup.planning, setup.reported
    planning, reported = (ScaleFactors.of(each.tube, lateral=each.lateral) for each in scales)
    setup = jax.device_put(dataclasses.replace(setup, planning=planning, reported=reported))
    setup = setup.planner.between(setup, start[None], goal[None])
    task = require_route(setup, start, goal, frame, survey)
    if heading is None:
        heading = math.atan2(goal[1] - start[1], goal[0] - start[0])
    left = float(setup.gait.width) / 2 * np.array([-math.sin(heading), math.cos(heading)])
    points = np.stack([start + left, start - left])
    soles = np.column_stack([points, setup.terrain_map.mean.at(points)])
    navigator = compiled_start(setup, *(jnp.asarray(np.array(x), float) for x in (soles, heading)))
    untouched, rows, ticks = jax.jit(no_contacts)(setup.terrain_map), [], []

    while int(navigator.phase) != Phase.REST:
        if int(navigator.idle) > PATIENCE:
            place = np.asarray(navigator.foot, float)[:2]
            x, y = (frame or Frame()).rounded(place)
            raise InputError(
                f"The plan is stuck at ({x:.10g}, {y:.10g}), {math.dist(place, goal):.1f} m from "
                "the goal, with no safe step forward. "
                "Choose another start or goal, survey more points, or raise delta."
                + ("" if setup.method.route else " The method calibrated looks for a way round.")
            )
        # A planned foothold measures nothing, and must not narrow the next interval.
        navigator = dataclasses.replace(navigator, contacts=untouched)
        decision, interval, _ = compiled_decide(setup, task, navigator)
        row, faults = jax.device_get(_landing(setup, navigator, decision, interval))
        rows.append(row | {"fault": next((fault for fault in faults if faults[fault]), "")})
        ticks.append(round(float(setup.gait.duration_of(decision.command.step)) / TICK))
        navigator = compiled_land(setup, task, navigator, decision, decision.command.foothold)
    # The first step only shifts the weight onto a foot that is already down.
    columns = {name: np.stack([row[name] for row in rows[1:]]) for name in rows[0]}
    return FootstepPlan(time=TICK * np.cumsum(ticks)[1:], **columns)


@jax.jit
def _landing(
    setup: Setup, navigator: Navigator, decision: Decision, interval: Array
) -> tuple[dict[str, Array], OrderedDict[str, Array]]:
    """A row of the plan, and whether the step has each fault, the gravest first."""
    gait, terrain_map, command = setup.gait, setup.terrain_map, decision.command
    foot, following, heading = command.foothold, command.following, command.following.heading
    ends = jnp.stack([navigator.other, foot])
    rests = jax.vmap(rest_sole, (None, None, 0, None))(gait, terrain_map, ends[:, :2], heading)
    shapes = () if command.swing else (UNPLANNED,)
    clearance = plan_swing(gait, terrain_map, ends, rests, heading, *shapes)[2]
    change, half_width = foot[2] - navigator.foot[2], (interval[1] - interval[0]) / 2
    margin = gait.max_step_height - abs(change) - half_width
    faults = {
        "in a hole": terrain_map.in_hole(foot[:2]),
        "too high a step": margin < -TOLERANCE,
        "too little support": rests.support[1] < LEAST_SUPPORT,
        "too steep": rests.usage[1] > 1,
        "too near a riser": rests.obstruction[1] > 0,
        "the swing hits the ground": clearance < 0,
        "no feasible plan": decision.fallback > 0,
    }
    return {
        "position": foot,
        "half_width": half_width,
        "height_change": change,
        "margin": margin,
        "support": rests.support[1],
        "tilt": rests.tilt[1],
        "clearance": clearance,
        "side": following.side.astype(int),
        "heading": heading,
        "speed": following.start[0, 1],
        "phase": decision.phase,
        "fallback": decision.fallback,
    }, OrderedDict(faults)  # JAX sorts a plain dict
