"""From a survey to a calibrated map, and from more heights to a refined one."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import ndimage, spatial

from bipedjax.algebra import floats
from bipedjax.autodiff import needs_numbers
from bipedjax.config import SurveyConfig
from bipedjax.errors import InputError
from bipedjax.terrain import gridding
from bipedjax.terrain.calibrate import SMALLEST_SCALE, knot_shape, local_size, score_grids
from bipedjax.terrain.facets import fit_facets
from bipedjax.terrain.map import FOOT_SCALE, GAP_NEIGHBOUR, THINNEST, WIDEST_GAP, TerrainMap
from bipedjax.terrain.spline import Spline
from bipedjax.terrain.survey import Survey, distinct

HELD_OUT = 0.15  # share of the new points; they are dear, so it is less than a survey's
LEAST_HELD_OUT = 20  # fewer would give no useful bound
_FLAT = 0.1  # share of the map that facets must cover, to tell the survey's noise
_RANGE_POINTS, _PLATE_POINTS = 8, 16  # nearest points that bound a height, and that interpolate it
_SMOOTHING = (1e-3, 0.03, 0.3)  # tried in turn, for noisy heights


@needs_numbers("Use fit_hyperparameters, and then differentiate map_from_survey.")
def fit_map(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> TerrainMap:
    """Fit a GP to the training points, and score its mean on the calibration points."""
    # GPJax and Flax take seconds to import, and a stored map needs neither.
    from bipedjax.terrain.gp import fit_process, predict

    extent, train = survey.extent, survey.train
    spacing = gridding.point_spacing(train)
    process = fit_process(survey, config, seed)
    nodes = gridding.grid_nodes(extent, knot_shape(extent, spacing, len(train)))

    def predicted(places: np.ndarray) -> Any:
        with jax.enable_x64():
            found = predict(process, places)
        if not (np.isfinite(found.mean).all() and np.isfinite(found.left_out).all()):
            raise FloatingPointError("The Gaussian process did not converge on this survey.")
        return found

    if spacing <= FOOT_SCALE:
        mean, scale, std, noise = _dense(predicted, train, nodes, spacing)
        mean = _sunken(mean, gridding.is_known(survey.known, extent, nodes), nodes[1, 1])
    else:
        mean, std, left_out = predicted(nodes)
        scale, noise = local_size(train, left_out, extent, mean.shape), None
    fitted = score_grids(mean, scale, std, survey.calibration, extent, survey.known, spacing)
    return replace(fitted, noise=noise)


def _dense(predict: Callable, train: np.ndarray, nodes: np.ndarray, spacing: float) -> tuple:
    """Grids of the mean, scale and std, from facets where those fit. Then the survey's noise."""
    places, guessed = nodes.reshape(-1, 2), train[:, 2] - predict(train[:0, :2]).left_out
    left_out = train[:, 2] - within_neighbours(train, train[:, :2], guessed, 1)
    facets = fit_facets(train, left_out)
    # A spline would ring beside an edge that is sharper than two of its knots.
    mean, scale, weight = facets.at(places, max(spacing / 2, 2 * nodes[1, 1].max()))
    grids, rest = np.stack([mean, scale, scale * np.sqrt(np.pi / 2)]), weight < 1
    found, sizes = (
        predict(places[rest]),
        local_size(train, left_out, nodes[-1, -1], nodes.shape[:2]),
    )
    own = within_neighbours(train, places[rest], found.mean), sizes.ravel()[rest], found.std
    grids[:, rest] += (1 - weight[rest]) * (np.stack(own) - grids[:, rest])
    grids[1:] = np.maximum(grids[1:], SMALLEST_SCALE)
    noise = floats(np.quantile(facets.noise, 0.1)) if weight.mean() > _FLAT else None
    return *grids.reshape(3, *nodes.shape[:2]), noise


def _sunken(heights: np.ndarray, known: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """With each narrow hole as low as its lower rim, as is the shadow that a step casts."""
    if known.all() or not known.any():
        return heights
    depth = np.asarray(ndimage.distance_transform_edt(~known, cell[::-1]))
    rims = np.where(known & ndimage.binary_dilation(~known), heights, np.inf)
    lowest = ndimage.minimum_filter(rims, 2 * np.round(1.7 * THINNEST / cell[::-1]).astype(int) + 1)
    share = np.clip((depth - gridding.FINEST / 2) / (2.5 * cell.max()), 0, 1)
    return heights + share**2 * (3 - 2 * share) * np.minimum(lowest - heights, 0)


def within_neighbours(
    points: np.ndarray, places: np.ndarray, heights: np.ndarray, skip: int = 0
) -> np.ndarray:
    """`heights`, kept within the range of the points nearest to each place, less the first `skip`.

    A GP overshoots beside an edge, by a sixth of its height. A sole would seem to rest on that.
    """
    nearest = spatial.KDTree(points[:, :2]).query(places, skip + _RANGE_POINTS)[1]
    around = points[np.asarray(nearest)[..., skip:], 2]
    return np.clip(heights, around.min(-1), around.max(-1))


def add_heights(
    terrain_map: TerrainMap, survey: Survey, points: np.ndarray, seed: int = 0
) -> tuple[TerrainMap, Survey]:
    """The map and survey with (n, 3) more points, in local metres.

    Chosen points are not exchangeable with the first survey's. So a random share of them is held
    out as a group of its own, and every bound is the larger of the two groups' bounds.
    Only the ground around them changes, and nothing is trained.
    """
    new = _unmeasured(survey, np.asarray(points, float))
    new = np.random.default_rng([seed, len(survey.train)]).permutation(new)
    count = round(HELD_OUT * len(new))
    count *= terrain_map.added + count >= LEAST_HELD_OUT
    survey = replace(
        survey,
        train=np.concatenate([survey.train, new[count:]]),
        calibration=np.concatenate([survey.calibration, new[:count]]),
    )
    train, extent, added = survey.train, survey.extent, terrain_map.added + count
    tree = spatial.KDTree(train[:, :2])
    spacings = np.asarray(tree.query(train[:, :2], GAP_NEIGHBOUR + 1)[0])[:, -1]
    spacing = float(np.median(spacings[-(len(new) - count) :]))
    wanted = knot_shape(extent, spacing, cell=FOOT_SCALE / 2)
    shape = tuple(map(max, wanted, terrain_map.mean.shape))
    nodes = gridding.grid_nodes(extent, shape)
    mean, scale, std = (
        np.array(spline.at(nodes), float)
        for spline in (terrain_map.mean, terrain_map.scale, terrain_map.std)
    )

    # The new surface takes over within one spacing of a new point, and fades out by three.
    distance = spatial.KDTree(new[count:, :2]).query(nodes, distance_upper_bound=3 * spacing)[0]
    near = np.isfinite(distance)
    weight = np.clip((3 - np.asarray(distance)[near] / spacing) / 2, 0, 1)
    weight = weight**2 * (3 - 2 * weight)
    gaps, around = map(np.asarray, tree.query(nodes[near], 8))
    used = np.unique(around)
    errors = np.zeros((len(_SMOOTHING), len(train)))
    for row, smoothing in zip(errors, _SMOOTHING, strict=True):
        row[used] = train[used, 2] - _interpolate(tree, train, train[used, :2], smoothing, 1)
    best = int(np.abs(errors[:, -(len(new) - count) :]).mean(1).argmin())
    mean[near] += weight * (_interpolate(tree, train, nodes[near], _SMOOTHING[best]) - mean[near])
    # Errors are those of the neighbours when left out, and grow on leaving the points behind.
    local = np.maximum(np.abs(errors[best][around]).mean(1), 10 * SMALLEST_SCALE)
    growth = np.maximum(gaps[:, GAP_NEIGHBOUR - 1] / np.median(spacings[around], 1), 1) ** 2
    local = np.minimum(local * growth, np.maximum(local, scale[near]))
    std[near] += weight * (local * np.sqrt(np.pi / 2) - std[near])
    scale[near] += weight * (local - scale[near])

    resolution = min(gridding.point_spacing(train), float(terrain_map.resolution))
    scored = score_grids(mean, scale, std, survey.calibration, extent, survey.known, resolution)
    gap = np.asarray(tree.query(nodes, GAP_NEIGHBOUR, distance_upper_bound=2 * WIDEST_GAP)[0])
    gap = np.minimum(gap[..., -1], 2 * WIDEST_GAP)
    if (gap <= WIDEST_GAP).mean() * extent.prod() > 1:  # m², enough to walk on
        scored = replace(scored, resolution=min(resolution, FOOT_SCALE))  # `gaps` says where
    kept = {"conformal": terrain_map.conformal, "noise": terrain_map.noise}
    return replace(scored, **kept, gaps=Spline.within(gap, extent), added=added), survey


def _unmeasured(survey: Survey, points: np.ndarray) -> np.ndarray:
    """Those on the map, less repeats."""
    inside = ((points[:, :2] >= -1e-3) & (points[:, :2] <= survey.extent + 1e-3)).all(1)
    if inside.mean() < 0.5:
        raise InputError(
            f"{np.sum(~inside):,} of the {len(points):,} new points are off the map. Give them in "
            "the coordinates of its survey."
        )
    old, points = np.concatenate([survey.train, survey.calibration]), distinct(points[inside])
    points = points[spatial.KDTree(old[:, :2]).query(points[:, :2])[0] > 1e-3]
    if not len(points):
        raise InputError("The map holds all of these points already. Measure new places.")
    return points


def _interpolate(
    tree: spatial.KDTree, points: np.ndarray, places: np.ndarray, smoothing: float, skip: int = 0
) -> np.ndarray:
    """A thin-plate spline through the points nearest to each place, less the first `skip`."""

    def plate(distance: np.ndarray) -> np.ndarray:
        return distance**2 * np.log(np.maximum(distance, 1e-9))

    count, heights = min(_PLATE_POINTS, len(points) - skip), []
    for chunk in np.array_split(places, 1 + len(places) // 4096):
        distance, index = (np.asarray(part)[:, skip:] for part in tree.query(chunk, skip + count))
        unit = np.median(distance, 1, keepdims=True)
        offsets = (points[index, :2] - chunk[:, None]) / unit[..., None]
        system = np.zeros((len(chunk), count + 3, count + 3))
        system[:, :count, :count] = plate(
            np.linalg.norm(offsets[:, None] - offsets[:, :, None], axis=-1)
        )
        system[:, :count, count], system[:, :count, count + 1 :] = 1, offsets
        system[:, count:, :count] = system[:, :count, count:].swapaxes(1, 2)
        # The last three keep it solvable for points in a line.
        system += np.diag([smoothing] * count + [0, -1e-6, -1e-6])
        here = np.hstack([plate(distance / unit), np.tile([1, 0, 0], (len(chunk), 1))])
        weights = np.linalg.solve(system, here[..., None])[:, :count, 0]
        heights.append(np.sum(weights * points[index, 2], 1))
    return within_neighbours(points, places, np.concatenate(heights), skip)
