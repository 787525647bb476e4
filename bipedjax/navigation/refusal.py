"""Say, before any step is taken, why a goal cannot be reached safely."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike
from scipy import ndimage

from bipedjax.errors import RefusalError
from bipedjax.lipm.steps import least_walking_speed, top_speed
from bipedjax.navigation.limits import why_beyond_limits
from bipedjax.navigation.route import BARRIER, Route
from bipedjax.navigation.setup import Setup, Task, make_task, scaled_tube, traversal_cost
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.outliers import find_seam
from bipedjax.terrain.site import Frame
from bipedjax.terrain.survey import Survey
from bipedjax.terrain.traversability import MOVES, REACH

_NEAR = 0.3  # m from a stance, within which the ground can keep a sole from it
_OVERHEAD = 0.6  # m; an obstacle with no point lower than this is not standing on the ground


def require_route(
    setup: Setup,
    start: ArrayLike,
    goal: ArrayLike,
    frame: Frame | None = None,
    survey: Survey | None = None,
) -> Task:
    """The task of reaching `goal` with the map's own calibration sample, unless it is refused."""
    task = make_task(setup, jnp.asarray(np.asarray(goal, float), float))
    if reason := why_refused(setup, task, start, frame, survey):
        raise RefusalError(reason)
    return task


def why_refused(
    setup: Setup,
    task: Task,
    start: ArrayLike,
    frame: Frame | None = None,
    survey: Survey | None = None,
) -> str | None:
    """The cause and its remedy, or None. Only a method with a route looks between the ends.

    The map has one kind of hole and one layer. Its `survey` tells those causes apart.
    """
    frame = frame or Frame()
    places = {"start": np.asarray(start, float), "goal": np.asarray(task.goal, float)}
    for name, place in places.items():
        if reason := why_no_end(setup.terrain_map, name, place):
            in_hole = setup.terrain_map.in_hole(jnp.asarray(place, float))
            cause = _hole_cause(setup, survey, place, frame) if survey and in_hole else None
            return f"{reason} In the survey, {cause}." if cause else reason
    if reason := why_no_step(setup, task):
        return reason
    if not setup.method.route or jax.jit(Route.reaches)(task.route, places["start"]):
        return None
    if reason := why_beyond_limits(setup, task, start, frame):
        return reason
    place, ahead = _last_reached(setup, task, places["start"])
    by_moves = setup.traversability.moves is not None
    if survey and (cause := _surveyed_cause(setup, survey, ahead, frame)):
        reason = f"{cause}, or choose another start or goal."
    else:
        reason = _no_move(setup, place, ahead) if by_moves else _obstacle(setup, task, places)
    return f"No safe route exists past {_named(place, frame)}: {reason}"


def why_no_end(terrain_map: TerrainMap, name: str, place: np.ndarray) -> str | None:
    extent = np.asarray(terrain_map.extent)
    if not np.all((place >= 0) & (place <= extent)):
        size = f"{extent[0]:.1f} m by {extent[1]:.1f} m"
        return f"The {name} is off the map, which measures {size}. Choose one on the map."
    if terrain_map.clearance.at(place) < -0.02:
        return f"The {name} is in a hole in the survey, or an obstacle. Move the {name}."
    return None


def why_no_step(setup: Setup, task: Task) -> str | None:
    """Limits that leave no feasible step, even on level ground."""
    gait, method = setup.gait, setup.method
    least, needed, fastest = map(float, _step_limits(setup, task))
    if method.height and not least < float(gait.max_step_height):
        return (
            f"No step is safe: at delta={setup.delta:g} the map's error bound is {least:.3f} m, "
            f"and a step may change height by {gait.max_step_height:.3f} m. Survey more points, or "
            "raise delta or gait.max_step_height."
        )
    if method.energy and setup.planner.uses_tube and not needed <= fastest:
        return (
            f"No step is safe: the tube has positive orbital energy only above {needed:.2f} m/s, "
            f"and the gait allows {fastest:.2f} m/s. Raise delta, tube.torque_limit, or "
            "gait.max_speed and gait.max_reach."
        )
    return None


@jax.jit  # one program, where some fifty operations would each compile
def _step_limits(setup: Setup, task: Task) -> tuple[jax.Array, ...]:
    """The narrowest interval on the map, the least speed that the tube allows, and the top one."""
    gait, narrowest = setup.gait, task.multiplier * jnp.min(setup.traversability.scale)
    needed = least_walking_speed(gait, scaled_tube(setup, task, setup.planning).margins(gait.omega))
    return jnp.where(setup.method.adaptive, narrowest, task.threshold), needed, top_speed(gait)


def _last_reached(setup: Setup, task: Task, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the way that crosses the least forbidden ground first meets it, and its next node."""
    ground, to_go = setup.traversability, np.pad(task.route.cost, REACH, constant_values=np.inf)
    spacing = np.asarray(ground.spacing, float)
    moves = MOVES[np.abs(MOVES).sum(1) == 1] if ground.moves is None else MOVES
    move_costs = None if ground.moves is None else np.minimum(ground.moves, BARRIER)
    node = np.rint(start / spacing).astype(int)
    while True:
        here, ahead = to_go[*(node + REACH)[::-1]], to_go[*(node + REACH + moves).T[::-1]]
        best = np.argmin(ahead if move_costs is None else ahead + move_costs[:, *node[::-1]])
        if not 0 < here - ahead[best] < BARRIER / 4:
            return node * spacing, (node + moves[best]) * spacing
        node = node + moves[best]


def _named(place: np.ndarray, frame: Frame) -> str:
    return "({:.10g}, {:.10g})".format(*frame.rounded(place[:2]))


def _surveyed_cause(setup: Setup, survey: Survey, place: np.ndarray, frame: Frame) -> str | None:
    """What the survey shows near `place` that the map does not, with the first remedy."""
    ground = setup.traversability
    nodes = grid_nodes(survey.extent, ground.barred.shape)
    reach = _NEAR + float(np.max(ground.spacing))
    near = np.linalg.norm(nodes - place, axis=-1) <= reach
    if np.asarray(ground.barred)[near].any():
        return None
    holes = grid_nodes(survey.extent, survey.known.shape)[~survey.known]
    distances = np.linalg.norm(holes - place, axis=-1)
    if distances.min(initial=np.inf) <= reach:
        return _hole_cause(setup, survey, holes[distances.argmin()], frame)
    if np.asarray(ground.rise)[near].max() > float(setup.gait.max_step_height):
        return None  # a seam beside a cliff is not what stops the way
    if seam := find_seam(np.concatenate([survey.train, survey.calibration]), place, 2 * reach):
        return (
            f"the survey has two layers {seam[1]:.3f} m apart at {_named(seam[0], frame)}, as at "
            "a seam between two passes. Align the passes, or crop to one"
        )
    return None


def _hole_cause(setup: Setup, survey: Survey, place: np.ndarray, frame: Frame) -> str | None:
    if survey.obstacles is None:
        return None
    distances = np.linalg.norm(survey.obstacles[:, :2] - place, axis=-1)
    nearest = distances.min(initial=np.inf)
    # An obstacle's hole is wider than itself, and more so on a large map.
    if nearest > _NEAR + survey.extent.max() / 100:
        return (
            f"the ground at {_named(place, frame)} is unseen. It gave no returns, and such holes "
            "may be pits. Survey it from another side"
        )
    points = survey.obstacles[distances <= nearest + _NEAR]
    room = np.min(points[:, 2] - np.asarray(setup.terrain_map.mean.at(points[:, :2])))
    at = _named(survey.obstacles[distances.argmin()], frame)
    if room > _OVERHEAD:
        return f"a beam or a ceiling at {at} leaves only {room:.2f} m of headroom. Clear it"
    return f"an obstacle stands at {at}. Clear it"


def _no_move(setup: Setup, place: np.ndarray, ahead: np.ndarray) -> str:
    ground, limit = setup.traversability, float(setup.gait.max_step_height)
    nodes = np.rint(np.stack([place, ahead]) / np.asarray(ground.spacing)).astype(int)
    near, beyond = (tuple(slice(max(i - 3, 0), i + 4) for i in node[::-1]) for node in nodes)
    if np.asarray(ground.barred)[near].any():
        return "your constraints bar the way. Loosen them, or choose another start or goal."
    if any(np.asarray(ground.hole)[window].any() for window in (near, beyond)):
        cause = "an obstacle or a hole in the survey leaves no room for the feet"
    elif (rise := np.asarray(ground.rise)[near].max()) > limit:
        cause = (
            f"the ground changes height by {rise:.2f} m, with no footholds to take that in steps "
            f"of {limit:.2f} m"
        )
    else:
        cause = "no foothold within a step is level enough, and known well enough, to bear a sole"
    return f"{cause}. Choose another start or goal, or survey more points there."


def _obstacle(setup: Setup, task: Task, places: dict[str, np.ndarray]) -> str:
    traversability, limit = setup.traversability, float(setup.gait.max_step_height)
    cost = np.asarray(traversal_cost(setup, task.threshold, task.multiplier))
    hole, rise = np.asarray(traversability.hole), np.asarray(traversability.rise)
    forbidden = np.asarray(traversability.forbidden(setup.gait, jnp.asarray(cost)))
    regions = np.asarray(ndimage.label(~forbidden)[0])  # pyright: ignore[reportIndexIssue]

    def around(place: np.ndarray) -> np.ndarray:
        column, row = np.minimum(
            place // np.asarray(traversability.spacing), np.array(hole.shape[::-1]) - 2
        )
        mask = np.zeros_like(hole)
        mask[int(row) : int(row) + 2, int(column) : int(column) + 2] = True
        return mask

    def cause(nodes: np.ndarray) -> str:
        if np.asarray(traversability.barred)[nodes].any():
            return "ground that your constraints bar. Loosen them, or choose another start or goal."
        if hole[nodes].all():
            return (
                "obstacles, or holes in the survey. Survey those, or choose another start or goal."
            )
        easiest = np.argmin(np.where(nodes & ~hole, cost, np.inf))
        step = rise.flat[easiest]
        return (
            f"ground too steep or too uncertain. At its easiest a step there changes height by "
            f"{step:.2f} ± {cost.flat[easiest] * limit - step:.2f} m, and the limit is "
            f"{limit:.2f} m. Choose another start or goal, or survey more points."
        )

    reach = {}
    for name in ("goal", "start"):
        nodes = around(places[name])
        if forbidden[nodes].all():
            return f"the {name} is on {cause(nodes)}"
        reach[name] = np.isin(regions, regions[nodes & ~forbidden])
    name = min(reach, key=lambda name: reach[name].sum())
    rim = np.asarray(ndimage.binary_dilation(reach[name], iterations=3), bool) & forbidden
    start, goal = (float(setup.terrain_map.mean.at(places[end])) for end in ("start", "goal"))
    if abs(goal - start) > limit and not hole[rim].all():
        side = "on top of" if goal > start else "at the foot of"
        return f"the goal is {side} a cliff {abs(goal - start):.2f} m high, behind {cause(rim)}"
    return f"the {name} is enclosed by {cause(rim)}"
