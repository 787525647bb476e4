"""Shapes that a smooth map averages away, but that a survey's points still show."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from bipedjax.terrain.gridding import point_spacing

_AROUND = 16  # nearest points whose median is the usual height
_LEAST_OFFSET, _DEVIATIONS = 0.05, 4  # m, and robust standard deviations, that make an outlier
_MOST_OUTLIERS, _PARTNERS = 200, 8  # the largest are tried, each with its nearest
_HALF_WIDTHS, _REACH = (0.15, 0.3, 0.6), 20  # of the strips that are tried, in point spacings
_FALSE_ALARMS = 0.02  # lines that chance may make in a survey
_LAYER_POINTS, _LEAST_LAYER_GAP = 40, 0.02  # in a patch; m


class Strip(NamedTuple):
    """A straight trench or kerb, as long and as wide as the points beside it allow."""

    points: np.ndarray  # (n, 3) m, the outliers in it, in order along it
    offset: float  # m above the ground around it; negative for a trench
    direction: complex  # unit
    along: tuple[float, float]  # m, its ends
    across: tuple[float, float]  # m, its sides

    def carve(self, heights: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """A grid of `heights` at the (..., 2) `nodes`, with this strip's own heights within it."""
        (x, y), (own, _) = _turned(nodes, self.direction), _turned(self.points, self.direction)
        inside = (self.along[0] < x) & (x < self.along[1])
        inside &= (self.across[0] < y) & (y < self.across[1])
        return np.where(inside, np.interp(x, own, self.points[:, 2]), heights)


def find_strips(points: np.ndarray) -> list[Strip]:
    """Runs of outliers along a line, with no ordinary point between, too long to be chance."""
    tree, spacing = spatial.KDTree(points[:, :2]), point_spacing(points)
    around = tree.query(points[:, :2], min(_AROUND, len(points)))[1]
    offsets = points[:, 2] - np.median(points[around, 2], 1)
    least = max(_LEAST_OFFSET, _DEVIATIONS * 1.48 * np.median(np.abs(offsets)))
    strips = []
    for sign in (-1, 1):
        outlying = sign * offsets > least
        tried = np.argsort(-sign * offsets)[: min(outlying.sum(), _MOST_OUTLIERS)]
        if len(tried) < 4:
            continue
        partners = spatial.KDTree(points[tried, :2]).query(
            points[tried, :2], min(_PARTNERS + 1, len(tried))
        )[1]
        # Two points make the line. Each further one is an outlier by chance at the survey's rate.
        lines = len(tried) * _PARTNERS * len(_HALF_WIDTHS)
        needed = 2 + np.log(_FALSE_ALARMS / lines) / np.log(outlying.mean())
        runs = []
        for first, others in zip(tried, tried[np.asarray(partners)[:, 1:]], strict=True):
            near = np.array(tree.query_ball_point(points[first, :2], _REACH * spacing))
            for step in (points[others, :2] - points[first, :2]) @ np.array([1, 1j]):
                runs += _runs(points, outlying, near, first, step / abs(step), spacing, needed)
        taken = np.zeros(len(points), bool)
        for run, *shape in sorted(runs, key=lambda found: -len(found[0])):
            if not taken[run].all():
                taken[run] = True
                strips.append(Strip(points[run], float(np.median(offsets[run])), *shape))
    return strips


def _runs(
    points: np.ndarray,
    outlying: np.ndarray,
    near: np.ndarray,
    first: int,
    direction: complex,
    spacing: float,
    needed: float,
) -> list[tuple]:
    """For each width, the run of outliers through `first` if it has `needed`, and its bounds."""
    origin, reach, found = _turned(points[first], direction), _REACH * spacing, []
    (x, y), odd = _turned(points[near] - points[first], direction), outlying[near]
    for half in spacing * np.array(_HALF_WIDTHS):
        within = np.abs(y) < half
        stops = x[within & ~odd]
        ends = stops[stops < 0].max(initial=-reach), stops[stops >= 0].min(initial=reach)
        between = (ends[0] < x) & (x < ends[1])
        if (run := within & between).sum() >= needed:
            # Where it is only extrapolated, an ordinary point does not narrow it.
            beside = y[~odd & (x[run].min() <= x) & (x <= x[run].max())]
            sides = (
                beside[beside < 0].max(initial=-spacing),
                beside[beside > 0].min(initial=spacing),
            )
            bounds = tuple(np.add(ends, origin[0])), tuple(np.add(sides, origin[1]))
            found.append((near[run][np.argsort(x[run])], direction, *bounds))
    return found


def _turned(points: np.ndarray, direction: complex) -> tuple[np.ndarray, np.ndarray]:
    """How far they are along `direction`, and to its left."""
    x, y, cos, sin = points[..., 0], points[..., 1], direction.real, direction.imag
    return x * cos + y * sin, y * cos - x * sin


def find_seam(
    points: np.ndarray, place: np.ndarray, reach: float
) -> tuple[np.ndarray, float] | None:
    """The nearest place within `reach` where two layers of points overlap, and their gap, m.

    A step also has two levels, but there a point's neighbour is nearly always on its own.
    """
    tree = spatial.KDTree(points[:, :2])
    distances, centres = map(np.atleast_1d, tree.query(place, min(2000, len(points))))
    for centre in centres[distances <= reach][::10]:
        patch = points[tree.query(points[centre, :2], min(_LAYER_POINTS, len(points)))[1]]
        plane = np.column_stack([patch[:, :2] - patch[0, :2], np.ones(len(patch))])
        upper = patch[:, 2] > plane @ np.linalg.lstsq(plane, patch[:, 2])[0]
        layers = np.column_stack([plane, upper])
        fit = np.linalg.lstsq(layers, patch[:, 2])[0]
        noise = np.std(patch[:, 2] - layers @ fit)
        neighbours = np.asarray(spatial.KDTree(patch[:, :2]).query(patch[:, :2], 5)[1])[:, 1:]
        mixed = np.mean(upper[neighbours] != upper[:, None]) > 0.4
        if mixed and noise < _LEAST_LAYER_GAP and fit[-1] > max(_LEAST_LAYER_GAP, 5 * noise):
            return patch[0, :2], float(fit[-1])
    return None
