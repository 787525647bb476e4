"""From any model's predicted heights, and points that it has not seen, to a conformal map."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, spatial

from bipedjax.autodiff import is_traced, namespace, needs_numbers
from bipedjax.errors import InputError
from bipedjax.terrain import gridding
from bipedjax.terrain.map import FOOT_SCALE, TerrainMap, clearance
from bipedjax.terrain.spline import Spline

KNOTS = 129, 257, 513  # along each side; few sizes, since each one compiles the planner
MOST_KNOTS = 2_500_000  # in all, on a site too large for those
SMALLEST_SCALE = 1e-4  # m
GAIN = 0.01  # log-likelihood per point that a narrower average must add

Values = Any  # an array of NumPy's, or one that JAX is tracing
Predictor = Callable[[np.ndarray], Any]  # (n, 2) places to n heights, or to (heights, deviations)
MapModel = Callable[[np.ndarray], Predictor]  # from a survey's (n, 3) training points


@needs_numbers("Only what `predict` returns may be traced, and it must then use jax.numpy.")
def calibrate_map(
    predict: Predictor, points: ArrayLike, extent: ArrayLike, known: np.ndarray | None = None
) -> TerrainMap:
    """A map of your own model, with split conformal bounds.

    `predict` takes (n, 2) places and returns n heights, or a pair of heights and standard
    deviations, which then shape the local intervals. `points` are (k, 3) measurements that the
    model has not seen. All are in metres, on the rectangle from (0, 0) to `extent`. `known` is a
    grid over it, rows up in y, that is False in holes. A new point drawn like `points` lies within
    the map's bounds with probability at least 1 − δ, however poor the model is. If `predict` is
    written in JAX, gradients reach what it closes over.
    """
    held_out, sides = np.asarray(points, float), np.asarray(extent, float)
    if sides.shape != (2,) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"extent must be two positive lengths in metres, not {extent}.")
    if held_out.shape[1:] != (3,) or len(held_out) < 2 or not np.isfinite(held_out).all():
        raise InputError(
            f"points must be two or more finite (x, y, z), not shape {held_out.shape}."
        )
    if (held_out[:, :2] < -1e-3).any() or (held_out[:, :2] > sides + 1e-3).any():
        raise InputError("Some points lie outside (0, 0) to extent. Give them in the map's metres.")
    # The model's own points are unknown. A usual split gives it a few times as many as these.
    spacing = max(gridding.point_spacing(held_out) / 1.5, 1e-3)
    shape = knot_shape(sides, spacing, 2 * len(held_out))
    mean, std = _predict_grid(predict, gridding.grid_nodes(sides, shape))
    if std is None:
        # One size everywhere cancels out of every bound, so it may come from these points.
        errors = held_out[:, 2] - Spline.through(mean, sides).at(held_out[:, :2])
        xp = namespace(errors)
        std = xp.full(shape, xp.sqrt(xp.mean(errors**2)))
    std = namespace(std).maximum(std, SMALLEST_SCALE)
    known = np.ones((2, 2), bool) if known is None else np.asarray(known, bool)
    return score_grids(mean, std, std, held_out, sides, known, spacing)


def knot_shape(
    extent: np.ndarray, spacing: float, count: float = np.inf, cell: float = gridding.FINEST
) -> tuple[int, int]:
    """Enough knots for a model of `count` points that are `spacing` apart.

    Points that can show the ground under a sole get knots `cell` apart, up to MOST_KNOTS.
    """
    if count <= 700:
        return KNOTS[0], KNOTS[0]
    if spacing <= FOOT_SCALE and extent.max() > cell * (KNOTS[-1] - 1):
        cell, least = max(cell, np.sqrt(extent.prod() / MOST_KNOTS)), KNOTS[0] - 1
        columns, rows = (1 + least * math.ceil(side / cell / least) for side in extent)
        return rows, columns
    knots = next((n for n in KNOTS if extent.max() / (n - 1) < spacing / 3), KNOTS[-1])
    return knots, knots


def score_grids(
    heights: Values,
    sizes: Values,
    deviations: Values,
    held_out: np.ndarray,
    extent: np.ndarray,
    known: np.ndarray,
    spacing: float,
    measured: Values = None,
) -> TerrainMap:
    """The map whose mean, scale and std are these grids, with its errors at `held_out`.

    `measured` replaces the heights of those points.
    """
    mean, scale = Spline.through(heights, extent), Spline.within(sizes, extent)
    # Scored on the spline, not the model: the guarantee is then about what the planner reads.
    measured = held_out[:, 2] if measured is None else measured
    read = mean.at(held_out[:, :2]), scale.at(held_out[:, :2]), measured
    predicted, scales, measured = map(namespace(*read).asarray, read)
    errors = (measured - predicted).astype(predicted.dtype)
    length = correlation_length(held_out, errors / scales, spacing)
    return TerrainMap(
        mean=mean,
        scale=scale,
        clearance=clearance(known, extent, heights.shape),
        std=Spline.within(deviations, extent),
        extent=extent,
        residuals=jnp.asarray(errors, float),
        residual_scales=jnp.asarray(scales, float),
        correlation_length=jnp.asarray(length, float),
        resolution=np.float64(spacing),
    )


def _predict_grid(predict: Predictor, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    if not callable(predict):
        raise InputError(
            f"A predictor is a function from (n, 2) places to heights, not {predict!r}."
        )
    places = nodes.reshape(-1, 2)
    found = predict(places)
    found = found if isinstance(found, tuple) else [found]
    parts = [namespace(part).asarray(part, float) for part in found]
    if len(parts) not in (1, 2) or any(part.size != len(places) for part in parts):
        raise InputError(
            f"For {len(places)} places the predictor gave shapes {[part.shape for part in parts]}. "
            "Return one height for each, or a tuple of heights and standard deviations."
        )
    if bad := sum(int(np.sum(~np.isfinite(part))) for part in parts if not is_traced(part)):
        raise InputError(
            f"The predictor gave {bad:,} values that are not finite. Extrapolate to the whole map, "
            "and mark unsurveyed ground with `known`."
        )
    mean, *std = (part.reshape(nodes.shape[:2]) for part in parts)
    if std and not is_traced(std[0]) and (std[0] < 0).any():
        raise InputError("The predictor's second result must be standard deviations, 0 or more.")
    return mean, std[0] if std else None


def local_size(
    points: np.ndarray, errors: Values, extent: np.ndarray, shape: tuple[int, ...]
) -> Values:
    """Mean absolute error around each node of a grid, m.

    The width of the average is the one that best predicts each error from the others, so even
    ground gets a constant size, and patchy ground a sharp one.
    """
    xp = namespace(errors)
    sizes = xp.maximum(xp.abs(errors), SMALLEST_SCALE)
    cell = extent[::-1] / (np.array(shape) - 1)
    index = tuple(np.clip(np.rint(points[:, 1::-1] / cell).astype(int), 0, np.array(shape) - 1).T)
    node, parts = index[0] * shape[1] + index[1], (sizes, np.ones(len(sizes)))
    binned = [_sum_by(node, part, math.prod(shape)).reshape(shape) for part in parts]
    spacing = gridding.point_spacing(points)
    # Neighbours' leave-one-out errors mirror each other, which would flatter narrow widths.
    tree = spatial.KDTree(np.column_stack(index) * cell)
    close = tree.sparse_distance_matrix(tree, spacing, output_type="ndarray")

    def sums(width: float) -> tuple[np.ndarray, np.ndarray]:
        """Weighted total and count: on the grid, and at each point without its neighbours."""
        grids = xp.stack([_blur(grid, width / cell) for grid in binned])
        weight = np.exp(-(close["v"] ** 2) / (2 * width**2))
        own = [_sum_by(close["i"], weight * part[close["j"]], len(part)) for part in parts]
        return grids, xp.maximum(grids[:, index[0], index[1]] - xp.stack(own), 0)

    def average(near: np.ndarray, wide: np.ndarray) -> np.ndarray:
        # The overall mean is a poor guess on patchy ground, so pull towards a wider average.
        return (near[0] + (wide[0] + sizes.mean()) / (wide[1] + 1)) / (near[1] + 1)

    best, best_loss = xp.full(shape, sizes.mean()), xp.log(sizes.mean()) + 1
    for width in spacing * np.array([5, 3, 2, 1.4, 1]):
        on_grid, others = map(average, sums(width), sums(3 * width))
        loss = xp.mean(xp.log(others * xp.mean(sizes / others))) + 1  # of a Laplace distribution
        better = loss < best_loss - GAIN
        best, best_loss = xp.where(better, on_grid, best), xp.where(better, loss, best_loss)
    return best


def correlation_length(points: np.ndarray, scores: Values, spacing: float) -> Values:
    """The ℓ for which held-out errors d apart correlate as exp(−d² / 2ℓ²), m.

    Few held-out points lie close together, so the estimate leans on a prior: errors come from
    relief that the training points, `spacing` apart, cannot resolve.
    """
    xp, lengths = namespace(scores), spacing * np.geomspace(0.05, 2, 60)
    belief = -(np.log(lengths / (0.35 * spacing)) ** 2) / (2 * 0.4**2)
    if len(points) > 1:
        found = spatial.KDTree(points[:, :2]).query(points[:, :2], 2)
        distance, nearest = (np.asarray(part)[:, 1:] for part in found)
        some = scores.any()
        a = xp.clip(scores / xp.sqrt(xp.where(some, xp.mean(scores**2), 1)), -3, 3)[:, None]
        b = a[nearest[:, 0]]
        rho = 0.98 * np.exp(-(distance**2) / (2 * lengths**2))
        pairs = np.log(1 - rho**2) + (a * a - 2 * rho * a * b + b * b) / (1 - rho**2)
        # A half for the density, and a half for pairs that are seen twice.
        belief = belief - some * pairs.sum(axis=0) / 4
    weights = xp.exp(belief - belief.max())
    return xp.exp(weights @ np.log(lengths) / weights.sum())


def _sum_by(index: np.ndarray, values: Values, count: int) -> Values:
    if is_traced(values):
        return jax.ops.segment_sum(values, index, count)
    return np.bincount(index, values, count)


def _blur(grid: Values, width: np.ndarray) -> Values:
    """Gaussian-weighted sums, with a weight of one at the centre."""
    for axis, sigma in enumerate(width):
        reach = min(int(4 * sigma) + 1, grid.shape[axis])
        weights = np.exp(-(np.arange(-reach, reach + 1) ** 2) / (2 * sigma**2))
        if is_traced(grid):
            matrix = ndimage.correlate1d(np.eye(grid.shape[axis]), weights, mode="constant")
            grid = grid @ matrix if axis else matrix @ grid
        else:
            grid = ndimage.correlate1d(grid, weights, axis, mode="constant")
    return grid
