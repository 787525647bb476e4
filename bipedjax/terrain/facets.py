"""Flat ground and straight edges in a dense survey, each fitted to dozens of points.

A GP that is short enough to follow an edge also follows the noise, and knows the edge's place only
from the nearest points. So wherever a patch of points is explained as well by a plane, or by two
parallel planes that meet at a straight edge, the map takes those.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

POINTS = 48  # in a patch
_EVERY = 3  # one point in this many is the centre of a patch
_TURNS = np.radians(np.linspace(-36, 36, 37))  # of an edge's normal, from the patch's gradient
_STEP_GAIN = 0.6  # a step is taken if it leaves at most this share of the plane's squared error
_AS_GOOD = 1.15  # the most that a patch's median error may be, over the GP's at the same points
_OUTLIER = 2.4  # times the error that four fifths of its points are within: 3 Gaussian deviations
_LEAST_NOISE, _MOST_NOISE = 0.0005, 0.035  # m, of that error
_RISER = 0.025  # m to either side of an edge, where a point may lie between its two levels
_TRUSTED, _BLENDED = 0.75, 8  # share of a patch's radius that it is used in; patches at one place
_CHUNK = 2048  # patches fitted at once


class Facets(NamedTuple):
    """Places and gradients are complex numbers, x + iy. Lengths are in m."""

    centre: np.ndarray
    radius: np.ndarray
    height: np.ndarray  # at the centre, of the plane behind the edge
    gradient: np.ndarray
    step: np.ndarray  # how much higher the plane beyond the edge is; zero for one plane
    normal: np.ndarray  # of the edge
    offset: np.ndarray  # from the centre to the edge
    noise: np.ndarray  # mean size of the points' errors

    def at(self, places: np.ndarray, width: float) -> np.ndarray:
        """Height, size of the error, and weight (0 to 1) at (n, 2) `places`.

        An edge is `width` wide, and may truly lie about that far off.
        """
        found = np.zeros((3, len(places)))
        if len(self.centre) < _BLENDED:
            return found
        tree = spatial.KDTree(np.column_stack([np.real(self.centre), np.imag(self.centre)]))
        for part in np.array_split(np.arange(len(places)), 1 + len(places) // 50_000):
            near = Facets(*(field[tree.query(places[part], _BLENDED)[1]] for field in self))
            away = (places[part] @ np.array([1, 1j]))[:, None] - near.centre
            weights = np.maximum(1 - (np.abs(away) / (_TRUSTED * near.radius)) ** 2, 0) ** 2
            past = (_along(away, near.normal) - near.offset) / width
            beyond = np.clip(past + 0.5, 0, 1)
            heights = near.height + _along(away, near.gradient)
            heights += near.step * beyond**2 * (3 - 2 * beyond)
            sizes = near.noise + np.abs(near.step) / 2 * np.exp(-(past**2))
            total = weights.sum(1)
            means = np.sum(weights * np.stack([heights, sizes]), -1) / np.maximum(total, 1e-12)
            found[:, part] = *means, np.minimum(2 * total, 1)
        return found


def fit_facets(points: np.ndarray, left_out: np.ndarray) -> Facets:
    """From (n, 3) points in random order, and the GP's error at each when that is left out."""
    tree, centres, parts = spatial.KDTree(points[:, :2]), points[::_EVERY, :2], []
    for chunk in np.array_split(centres, 1 + len(centres) // _CHUNK):
        index = np.asarray(tree.query(chunk, min(POINTS, len(points)))[1])
        facets, errors = _fit(points[index])
        median, usual, worst = np.quantile(errors, (0.5, 0.8, 1), axis=1)
        good = median <= _AS_GOOD * np.median(np.abs(left_out[index]), 1) + _LEAST_NOISE
        good &= (worst <= _OUTLIER * np.maximum(usual, _LEAST_NOISE)) & (usual <= _MOST_NOISE)
        parts.append([field[good] for field in facets])
    return Facets(*map(np.concatenate, zip(*parts, strict=True)))


def _fit(patches: np.ndarray) -> tuple[Facets, np.ndarray]:
    """The facets of (n, POINTS, 3) patches, each centred on its first point, and the errors."""
    places, heights = patches[..., :2] @ np.array([1, 1j]), patches[..., 2]
    away, everywhere = places - places[:, :1], np.ones(heights.shape, bool)
    plane, plane_errors = _planes(away, heights, ~everywhere, everywhere)
    normal, offset = _edge(away, heights, np.angle(plane[1] + 1j * plane[2]))
    past = _along(away, normal[:, None]) - offset[:, None]
    stepped, errors = _planes(away, heights, past > 0, np.abs(past) > _RISER)
    # A point on the riser is wrong only by how far it lies outside both levels.
    step = stepped[3][:, None]
    above_near = errors + step * (past > 0)
    outside = above_near - np.clip(above_near, np.minimum(step, 0), np.maximum(step, 0))
    errors = np.where(np.abs(past) > _RISER, errors, outside)
    better = np.sum(errors**2, 1) < _STEP_GAIN * np.sum(plane_errors**2, 1)
    better &= (past > _RISER).any(1) & (past < -_RISER).any(1)
    height, along_x, along_y, step = np.where(better, stepped, plane)
    errors = np.abs(np.where(better[:, None], errors, plane_errors))
    shape = height, along_x + 1j * along_y, step, normal, offset
    return Facets(places[:, 0], np.abs(away).max(1), *shape, errors.mean(1)), errors


def _planes(
    away: np.ndarray, heights: np.ndarray, beyond: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for (height, gradient along x and y, step), and every point's error."""
    terms = np.stack([np.ones(away.shape), np.real(away), np.imag(away), beyond], -1)
    weighted = (terms * used[..., None]).swapaxes(1, 2)
    solved = np.linalg.solve(weighted @ terms + 1e-9 * np.eye(4), weighted @ heights[..., None])
    return solved[..., 0].T, heights - (terms @ solved)[..., 0]


def _edge(away: np.ndarray, heights: np.ndarray, uphill: np.ndarray) -> tuple[np.ndarray, ...]:
    """The normal and offset of the line that best parts each patch into two levels.

    Many lines part the same points. Their mean is the likeliest place for a straight edge.
    """
    count, normals = away.shape[1], np.exp(1j * (uphill[:, None] + _TURNS))
    along = _along(away[:, None], normals[..., None])
    order = np.argsort(along, -1)
    along, level = np.take_along_axis(along, order, -1), heights - heights.mean(1, keepdims=True)
    sums = np.cumsum(np.take_along_axis(level[:, None], order, -1), -1)[..., :-1]
    before = np.arange(1, count)
    explained = sums**2 / (before * (count - before))
    best = explained >= (1 - 1e-6) * explained.max((1, 2), keepdims=True)
    room = best * (np.diff(along) + 1e-9)
    room /= room.sum((1, 2), keepdims=True)
    normal = np.sum(room.sum(2) * normals, 1)
    return normal / np.abs(normal), np.sum(room * (along[..., 1:] + along[..., :-1]), (1, 2)) / 2


def _along(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    return np.real(vectors) * np.real(directions) + np.imag(vectors) * np.imag(directions)
