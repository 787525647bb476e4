"""Firm up a route by measuring more of it: by hand, or in rounds on a known truth."""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from bipedjax.config import Config
from bipedjax.errors import InputError, RefusalError
from bipedjax.io.maps import StoredMap
from bipedjax.io.sites import require_on_map
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.refusal import require_route, why_no_end
from bipedjax.runtime.progress import Observer
from bipedjax.terrain import fit
from bipedjax.terrain.corridor import choose_places
from bipedjax.terrain.gridding import is_known
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.survey import Survey
from bipedjax.validate import validate

ROUNDS = 40  # at most
_LEAST_ROUND, _MOST_ROUND = 0.015, 0.2  # shares of the budget
_BRIDGED = 0.3  # m; a step may pass over a narrower gap


def refine(
    stored: StoredMap, start: ArrayLike, goal: ArrayLike, points: int, config: Config | None = None
) -> np.ndarray:
    """Up to `points` (x, y) whose heights would most firm up a route, the most useful first.

    All places are in the file's own coordinates. Give the measured heights to `add_heights`.
    """
    return next_places(stored, start, goal, points, config)[0]


def next_places(
    stored: StoredMap, start: ArrayLike, goal: ArrayLike, points: int, config: Config | None = None
) -> tuple[np.ndarray, int, int]:
    """`refine`, with the counts of `choose_places`."""
    config = validate(replace(config or Config(), start=start, goal=goal))
    if not 1 <= points <= 10**6:
        raise InputError(f"points must be between 1 and 1000000, not {points}.")
    require_on_map(config, stored.frame, stored.survey.extent)
    ends, limit = stored.frame.to_local(np.array([start, goal])), config.gait.max_step_height
    _require_joined(stored, ends)
    places, coarse, needed = choose_places(stored.terrain_map, stored.survey, ends, points, limit)
    if not needed:  # the way is measured already, so more heights would not open it
        setup = make_setup(config, stored.terrain_map)
        setup = setup.planner.between(setup, ends[:1], ends[1:])
        require_route(setup, ends[0], ends[1], stored.frame)
    return stored.frame.to_user(places), coarse, needed


def _require_joined(stored: StoredMap, ends: np.ndarray) -> None:
    """No place is ever chosen in a hole or an obstacle, so none can open a way through one."""
    terrain_map, survey = stored.terrain_map, stored.survey
    for name, place in zip(("start", "goal"), ends, strict=True):
        if reason := why_no_end(terrain_map, name, place):
            raise RefusalError(reason)
    if survey.known.all():
        return
    cell = np.asarray(survey.extent) / (np.array(survey.known.shape[::-1]) - 1)
    gap = np.asarray(ndimage.distance_transform_edt(~survey.known, cell[::-1]))
    regions = np.asarray(ndimage.label(gap <= _BRIDGED / 2, np.ones((3, 3)))[0])  # pyright: ignore[reportIndexIssue]
    start, goal = regions[*np.rint(ends / cell).astype(int).T[::-1]]
    if start != goal:
        raise RefusalError(
            "No route exists: obstacles, or holes in the survey, part the start from the goal. "
            "Survey those and map again, or choose another start or goal."
        )


def add_heights(stored: StoredMap, points: ArrayLike, seed: int = 0) -> StoredMap:
    """The map with more measured (x, y, z), in the file's own coordinates. Nothing is refitted.

    Its bounds hold for a place drawn like the first survey's, and for one drawn like these.
    """
    measured = np.asarray(points, float)
    if measured.shape[1:] != (3,) or not len(measured) or not np.isfinite(measured).all():
        raise InputError(
            f"points must be one or more finite (x, y, z), not shape {measured.shape}."
        )
    local = stored.frame.to_local(measured)
    terrain_map, survey = fit.add_heights(stored.terrain_map, stored.survey, local, seed)
    return replace(stored, terrain_map=terrain_map, survey=survey)


def measure_truth(ground: Ground, known: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A surveyor, who returns (x, y, z) for those places that are not in a hole."""

    def measure(places: np.ndarray) -> np.ndarray:
        places = places[is_known(known, np.asarray(ground.extent, float), places)]
        padded = np.resize(places, (4096 * -(-len(places) // 4096), 2)).astype(np.float32)
        return np.column_stack([places, np.asarray(_heights(ground, padded))[: len(places)]])

    return measure


def refine_in_rounds(
    terrain_map: TerrainMap,
    survey: Survey,
    ends: np.ndarray,
    config: Config,
    measure: Callable[[np.ndarray], np.ndarray],
    observer: Observer,
) -> tuple[TerrainMap, Survey]:
    """Spend `config.refine` measurements, finding the way anew after each round."""
    budget, asked = config.refine, np.empty((0, 2))
    with observer.stage("Refining the survey", budget) as advance:
        for left in range(ROUNDS, 0, -1):
            if not (spare := budget - len(asked)):
                break
            limit = config.gait.max_step_height
            places, coarse, _ = choose_places(terrain_map, survey, ends, spare, limit, asked)
            count = coarse if coarse > _LEAST_ROUND * budget else int(_MOST_ROUND * budget) + 1
            places = places[: count if left > 1 else None]
            if not len(places):
                break
            asked = np.concatenate([asked, places])
            if len(points := measure(places)):
                terrain_map, survey = fit.add_heights(terrain_map, survey, points, config.seed)
            advance(len(asked))
    return terrain_map, survey


@jax.jit
def _heights(ground: Ground, places: jax.Array) -> jax.Array:
    return jax.vmap(ground.height)(places)
