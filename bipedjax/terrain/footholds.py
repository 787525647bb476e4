"""How a flat sole rests on the mapped ground, and every place and heading at which it may stand."""

import functools
import itertools
import operator
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from bipedjax.algebra import apply, floats, length
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import PIT, THINNEST, TerrainMap

LEAST_SUPPORT = 0.7  # share of the sole
LEAST_SEEN = 0.45  # the same beside unseen ground, which hides half of a tread seen from above
TOUCHING = 0.015  # m; ground this near the sole supports it
STEEPEST = 0.55  # gradient; friction of 0.7 needs the rest for pushing and braking
GRIP = 0.62  # shear over normal force that a planned step may ask of a sole
STEEPEST_ROLL = 0.4  # gradient across the sole; the leg's lean needs the rest of the ankle's range
WIDEST_BOUND = 0.04  # m; under a wider interval, the map does not show what the sole stands on
HEADINGS = 24
AMPLE = 0.06  # m, a margin that no usual landing error uses up
_TRENCH = 0.3, 0.1  # m; a hollow narrower and deeper than this traps a foot
_WALL = 0.3, 0.45  # m; ground this high in a square this wide is in the leg's way
_SWEPT = 0.12  # m, the width of ground that a swinging foot must clear
_RIM_SEEN = 0.011  # m; a hole reaches to the known nodes, and truly ends about halfway to those
_TILE = 257  # nodes along a side, at which the sole is tested at once
_REACH = 0.45  # m from a sole's centre, within which all of its samples lie

Tile = tuple[slice, ...]


def _grid(along: tuple | np.ndarray, across: tuple) -> np.ndarray:
    return np.stack(np.meshgrid(along, across), -1).reshape(-1, 2)


# Places are a share of the sole's size, plus some metres.
_STATIONS = 11
_UNDER = _grid(np.linspace(-0.48, 0.48, _STATIONS), (-0.45, 0, 0.45))
_MIDDLE = np.abs(_UNDER[:, 0]) < 0.25  # sets the plane, so that an overhanging end does not tilt it
_RIM = np.vstack([_grid((-0.5, 0.5), (-0.5, 0, 0.5)), _grid((-0.25, 0, 0.25), (-0.5, 0.5))])
_AROUND = 0.01 * np.sign(_RIM) * (np.abs(_RIM) == 0.5)
_RIM_HEIGHT = 0.03  # m, that the ground there may stand above the sole
# The toe's rods rise behind the heel at about 42°, to either side of its middle.
_BEHIND = _grid((-0.06, -0.085, -0.11, -0.135), (-0.03, 0.03))
_SHARES = np.vstack([_UNDER, _RIM, [(-0.5, 0)] * len(_BEHIND)])
_METRES = np.vstack([0 * _UNDER, _AROUND, _BEHIND])
_ALLOWED = np.concatenate([np.full(len(_RIM), _RIM_HEIGHT), 0.06 - 0.9 * _BEHIND[:, 0]])


class Rest(eqx.Module):
    """A sole lying on the highest ground under it."""

    height: Float[Array, "*places"]  # m, of its centre
    pitch: Float[Array, "*places"]  # gradient along it
    roll: Float[Array, "*places"]  # gradient across it, to the left
    support: Float[Array, "*places"]  # share of it that is on, or between, ground within TOUCHING
    obstruction: Float[Array, "*places"]  # m by which the ground around it is too high, if positive

    def slope(self, heading: Float[Array, ""]) -> Float[Array, "*places 2"]:
        """Its gradient in world axes."""
        return apply(rotation(heading), jnp.stack([self.pitch, self.roll], -1))

    @property
    def tilt(self) -> Float[Array, "*places"]:
        return length(jnp.stack([self.pitch, self.roll], -1))

    @property
    def usage(self) -> Float[Array, "*places"]:
        """The largest share of a limit on support or tilt that it takes."""
        tilt = jnp.maximum(self.tilt / STEEPEST, jnp.abs(self.roll) / STEEPEST_ROLL)
        return jnp.maximum(tilt, (1 - self.support) / (1 - LEAST_SUPPORT))

    @property
    def safe(self) -> Bool[Array, "*places"]:
        return (self.usage <= 1) & (self.obstruction <= 0)


def rest_sole(
    gait: Gait, terrain_map: TerrainMap, point: Float[Array, "2"], heading: Float[Array, ""]
) -> Rest:
    """The sole centred on `point` and facing `heading`, on the map's mean."""
    return rest_on(gait, heading, lambda offsets: terrain_map.mean.at(point + offsets))


def rest_on(
    gait: Gait, heading: Float[Array, ""], heights_at: Callable[[Array], Float[Array, "n *places"]]
) -> Rest:
    """`heights_at` gives the ground at (n, 2) offsets from the centre, for any number of places."""
    local = floats(_SHARES) * jnp.stack([gait.sole_length, gait.sole_width]) + floats(_METRES)
    heights, count = heights_at(apply(rotation(heading), local)), len(_UNDER)
    middle = np.flatnonzero(_MIDDLE).tolist()
    # Written out over the samples, so that a whole map of places needs no array of them all.
    pitch, roll = (
        sum(heights[i] * local[i, axis] for i in middle) / sum(local[i, axis] ** 2 for i in middle)
        for axis in (0, 1)
    )
    level = [heights[i] - pitch * local[i, 0] - roll * local[i, 1] for i in range(len(_SHARES))]
    height = functools.reduce(jnp.maximum, level[:count])
    touching, borne = [height - each <= TOUCHING for each in level[:count]], 0
    # A rigid sole bridges a hollow, so along each line all between two touches is borne.
    for first in range(0, count, _STATIONS):
        line = touching[first : first + _STATIONS]
        behind, ahead = (
            list(itertools.accumulate(way, operator.or_)) for way in (line, line[::-1])
        )
        borne += sum((a & b).astype(height.dtype) for a, b in zip(behind, ahead[::-1], strict=True))
    around = (each - float(allowed) for each, allowed in zip(level[count:], _ALLOWED, strict=True))
    obstruction = functools.reduce(jnp.maximum, around) - height
    return Rest(height, pitch, roll, borne / count, obstruction)  # pyright: ignore[reportArgumentType]


class Footholds(eqx.Module):
    """Layers on one grid. Rows go up in y, and the first node is at (0, 0)."""

    # m to the nearest place where the sole is not safe, and negative inside one. It is less than
    # AMPLE too where the sole uses much of its limits on support and tilt.
    margins: Float[Array, "headings rows columns"]
    heights: Float[Array, "rows columns"]  # m, the map's mean
    slopes: Float[Array, "rows columns 2"]  # gradient of the nearest safe sole, at its best heading
    half_widths: Float[Array, "rows columns"]  # m, of the survey's interval
    obstacles: Float[Array, "rows columns"]  # m, the highest ground that a foot passing here meets
    spacing: Float[Array, "2"]  # m

    def margin(self, point: Float[Array, "2"], heading: Float[Array, ""]) -> Float[Array, ""]:
        layer = jnp.round(heading * (HEADINGS / (2 * jnp.pi))).astype(jnp.int32) % HEADINGS
        scaled = self._scaled(point)
        (column, row), (s, t) = scaled.astype(jnp.int32), scaled - jnp.floor(scaled)
        rows, columns = self.heights.shape
        first = (layer * rows + row) * columns + column
        a, b, c, d = (_take(self.margins.ravel(), first + i) for i in (0, 1, columns, columns + 1))
        return (a + s * (b - a)) * (1 - t) + (c + s * (d - c)) * t

    def spare_room(
        self,
        point: Float[Array, "2"],
        heading: Float[Array, ""],
        room: Float[Array, "2"],
        tests: int = 2,
    ) -> Float[Array, ""]:
        """Negative unless the sole stays safe when it moves by up to ±`room`, (forward, left), m.

        The margin is read at this many places across the heading.
        """
        aside = room[1] * rotation(heading)[:, 1]
        shares = np.linspace(-1, 1, tests).tolist()
        margins = (self.margin(point + share * aside, heading) for share in shares)
        return functools.reduce(jnp.minimum, margins) - room[0]

    def read(self, layer: Float[Array, "rows columns ..."], point: Float[Array, "2"]) -> Array:
        """One of the other layers, at the nearest node."""
        column, row = (self._scaled(point) + 0.5).astype(jnp.int32)
        return _take(layer.reshape(-1, *layer.shape[2:]), row * layer.shape[1] + column)

    def _scaled(self, point: Float[Array, "2"]) -> Float[Array, "2"]:
        last = jnp.array(self.heights.shape[::-1], float) - 1.001
        scaled = point * (1 / self.spacing)
        return jnp.minimum(jnp.where(scaled > 0, scaled, 0), last)  # a NaN reads the first node


def _take(values: Array, index: Array) -> Array:
    """By one flat index, which XLA fuses with its neighbours. It stores a pair of them first."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def map_footholds(gait: Gait, terrain_map: TerrainMap, multiplier: float) -> Footholds:
    """Test the sole everywhere, once for all walks. A half-width is `multiplier` · scale."""
    extent = np.asarray(terrain_map.extent, float)
    shape = (_TILE,) * 2 if extent.max() <= 6.5 else (2 * _TILE - 1,) * 2
    shape = terrain_map.mean.shape if max(terrain_map.mean.shape) > shape[0] > _TILE else shape
    spacing = extent / (np.array(shape[::-1]) - 1)
    fine_nodes = grid_nodes(extent, (2 * shape[0] - 1, 2 * shape[1] - 1))
    fine = np.asarray(terrain_map.mean.at(fine_nodes))
    heights, nodes = fine[::2, ::2], fine_nodes[::2, ::2]
    half_widths = multiplier * np.asarray(terrain_map.scale.at(nodes))

    def window(side: float) -> tuple[int, ...]:
        return tuple(2 * np.round(side / 2 / spacing[::-1]).astype(int) + 1)

    wide, beside, clear = _holes(gait, terrain_map, nodes, spacing)
    obstacles = ndimage.maximum_filter(heights + wide, window(_SWEPT))
    usable = (
        (half_widths <= WIDEST_BOUND)
        & clear
        & (ndimage.grey_closing(heights, window(_TRENCH[0])) - heights < _TRENCH[1])
        & (ndimage.maximum_filter(heights, window(_WALL[0])) - heights < _WALL[1])
    )
    if terrain_map.gaps is not None:
        usable &= ndimage.minimum_filter(terrain_map.resolves(nodes), window(_SWEPT)) > 0
    border = 2 * int(np.ceil(_REACH / spacing.min()))
    # Unseen ground bears nothing, so the sole is tested as if it were a pit.
    lenience = np.where(beside, (1 - LEAST_SUPPORT) / (1 - LEAST_SEEN), 1).astype(heights.dtype)
    unseen = beside.any() and np.asarray(terrain_map.clearance.at(fine_nodes)) < -_RIM_SEEN
    bearing = np.where(unseen, fine - PIT, fine)
    padded, margins = np.stack([np.pad(grid, border, "edge") for grid in (bearing, fine)]), []
    slopes, best = np.zeros((*shape, 2)), np.full(shape, -np.inf)
    tiles = [tile for tile in _tiles(shape) if usable[tile].any()]
    for heading in floats(np.arange(HEADINGS) * 2 * np.pi / HEADINGS):
        safe, usage, slope = np.zeros(shape, bool), np.ones(shape, np.float32), 0 * slopes
        for tile in tiles:
            rest = _rest_everywhere(gait, padded, border, tile, spacing, heading)
            if beside[tile].any():
                rest = replace(rest, support=1 - lenience[tile] * (1 - rest.support))
            safe[tile], usage[tile], slope[tile] = rest.safe, rest.usage, rest.slope(heading)
        margin = _signed_distance(safe & usable, spacing).astype(heights.dtype)
        margins.append(np.minimum(margin, AMPLE * (1 - 0.75 * np.minimum(usage, 1) ** 2)))
        better = margins[-1] > best
        slopes[better], best[better] = slope[better], margins[-1][better]
    layers = np.stack(margins), heights, slopes[nearest_safe(best)], half_widths, obstacles
    return Footholds(*(jnp.asarray(layer, float) for layer in (*layers, spacing)))


def nearest_safe(margins: np.ndarray) -> tuple[np.ndarray, ...]:
    """Indices of the nearest node with a margin. How a sole would rest elsewhere means nothing."""
    unsafe = (margins <= 0) & (margins > 0).any()
    return tuple(np.asarray(ndimage.distance_transform_edt(unsafe, None, False, True)))


def _holes(
    gait: Gait, terrain_map: TerrainMap, nodes: np.ndarray, spacing: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes in wide holes, those beside narrow ones, and those where a sole's centre may be.

    A wide hole may be an obstacle or hide one, so no foot swings over it or comes near.
    """
    clearance, half = np.asarray(terrain_map.clearance.at(nodes)), float(gait.sole_length) / 2
    hole = clearance < -1e-3
    # An obstacle's middle may lie between two nodes, or two of the map's knots.
    deep = clearance < 0.75 * max(spacing.max(), np.max(terrain_map.mean.spacing)) - THINNEST

    def distance(to: np.ndarray) -> np.ndarray | float:
        return (
            np.asarray(ndimage.distance_transform_edt(~to, spacing[::-1])) if to.any() else np.inf
        )

    wide = hole & (distance(deep) <= 2 * THINNEST)
    narrow, to_edge = hole & ~wide, np.minimum(nodes, nodes[-1, -1] - nodes).min(-1)
    beside = (distance(narrow) <= 2 * half) & (np.minimum(distance(wide), to_edge) >= half)
    return wide, beside, clearance >= np.where(beside, gait.sole_width / 2 - _RIM_SEEN, half)


def _tiles(shape: tuple[int, ...]) -> list[Tile]:
    """Windows of one size that cover a grid."""
    spans = []
    for count in shape:
        size = min(count, _TILE)
        firsts = np.minimum(np.arange(0, count - 1, _TILE - 1), count - size)
        spans.append([slice(first, first + size) for first in firsts])
    return list(itertools.product(*spans))


def _rest_everywhere(
    gait: Gait, padded: np.ndarray, border: int, tile: Tile, spacing: np.ndarray, heading: Array
) -> Rest:
    """`padded` has half the spacing, so each sample of all the soles is one shifted view of it.

    Its first grid is read under the sole, and its second around it.
    Compiling this would take ten times as long as running it operation by operation.
    """

    def heights_at(offsets: Float[Array, "n 2"]) -> list[Array]:
        shifts = np.rint(2 * np.asarray(offsets) / spacing.astype(offsets.dtype)).astype(int)
        return [
            floats(padded[int(i >= len(_UNDER)), y::2, x::2][tile])
            for i, (x, y) in enumerate(border + shifts)
        ]

    return rest_on(gait, heading, heights_at)  # pyright: ignore[reportArgumentType]


def _signed_distance(safe: np.ndarray, spacing: np.ndarray) -> np.ndarray:
    if not safe.any():
        return np.full(safe.shape, -1.0)
    inside, outside = (ndimage.distance_transform_edt(m, spacing[::-1]) for m in (safe, ~safe))
    return np.where(safe, inside - spacing.mean() / 2, spacing.mean() / 2 - outside)  # pyright: ignore
