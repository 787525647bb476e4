"""Moves between stances, for routes over ground whose footholds are known.

A stance is two safe soles, side by side or nearly. A move takes both feet to another stance,
facing the way it goes. So a route crosses gaps, and meets a staircase square enough to climb it.
"""

import itertools

import jax.numpy as jnp
import numpy as np
from scipy import ndimage

from bipedjax.algebra import floats
from bipedjax.lipm.gait import Gait
from bipedjax.terrain.footholds import AMPLE, HEADINGS, Footholds
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.sole import GRIP
from bipedjax.terrain.traversability import Traversability

REACH = 5  # nodes, the longest move
_SQUARE = np.array(list(itertools.product(range(-REACH, REACH + 1), repeat=2)))
MOVES = _SQUARE[_SQUARE.any(1) & (np.hypot(*_SQUARE.T) <= REACH)]  # (columns, rows) of each
_CELL = 0.1  # m, at most
# (m beyond the gait's width, m by which the left foot leads) of the stances that are tried.
_STANCES = list(itertools.product((0, -0.04, 0.08), (0, -0.1, 0.1, -0.2, 0.2)))
_AWKWARD = 0.05  # m of margin that a metre of either is worth
_SLACK = 0.02  # m by which a foot may shift to a better place
_LEAST_MARGIN = 0.005  # m
_HARD = 30.0  # added to the cost of a metre with no margin, or at the limit of height or length


def stance_traversability(
    gait: Gait, terrain_map: TerrainMap, footholds: Footholds
) -> Traversability:
    extent = np.asarray(terrain_map.extent, float)
    columns, rows = 10 * np.ceil(extent / _CELL / 10 - 1e-6).astype(int) + 1
    spacing, nodes = extent / [columns - 1, rows - 1], grid_nodes(extent, (rows, columns))
    limit, longest = float(gait.max_step_height), float(gait.max_step_length)
    margins, levels, tilts = _stances(gait, footholds, nodes)
    bounds = _read(footholds, np.asarray(footholds.half_widths), nodes)
    tops, costs = np.asarray(footholds.obstacles), []
    for move in MOVES:
        shift, cost = move * spacing, np.full((rows, columns), np.inf)
        distance, nearest = np.hypot(*shift), np.arctan2(*shift[::-1]) * HEADINGS / (2 * np.pi)
        top = np.max([_read(footholds, tops, nodes + s * shift) for s in (0.3, 0.5, 0.7)], 0)
        for heading in {int(near(nearest)) % HEADINGS for near in (np.floor, np.ceil)}:
            here, there = levels[heading], _beyond(levels[heading], move, 0)
            margin = np.minimum(margins[heading], _beyond(margins[heading], move, -1))
            # Each foot makes the whole rise, and so does the one that leads, over the other.
            rise = np.abs(there[:, None] - here).max((0, 1)) + np.minimum(bounds, 0.01)
            allowed = (margin >= _LEAST_MARGIN) & (rise <= limit) & (distance <= longest)
            allowed &= top - np.minimum(here, there).max(0) <= limit
            tilt = np.maximum(tilts[heading], _beyond(tilts[heading], move, 0))
            allowed &= tilt + distance / (2 * float(gait.height)) <= GRIP
            usage = np.maximum(
                1 - margin / AMPLE, np.maximum(rise / limit, distance / longest) ** 3
            )
            hard = distance + _CELL * _HARD * usage**2
            cost = np.minimum(cost, np.where(allowed, hard, np.inf))
        costs.append(cost)
    heights = _read(footholds, np.asarray(footholds.heights), nodes)
    return Traversability(
        rise=floats(ndimage.morphological_gradient(heights, (REACH, REACH))),
        scale=terrain_map.scale.at(nodes),
        clearance=terrain_map.clearance.at(nodes),
        spacing=floats(spacing),
        barred=jnp.zeros((rows, columns), bool),
        moves=floats(np.stack(costs)),
    )


def _stances(gait: Gait, footholds: Footholds, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each heading and node, the best stance's margin, its feet's heights, and their tilt."""
    heights, limit = np.asarray(footholds.heights), float(gait.max_step_height)
    window = 2 * np.round(_SLACK / np.asarray(footholds.spacing)[::-1]).astype(int) + 1
    margins = np.full((HEADINGS, *nodes.shape[:2]), -1, np.float32)
    levels = np.zeros((HEADINGS, 2, *nodes.shape[:2]), np.float32)
    tilts, steepness = np.zeros_like(margins), np.linalg.norm(footholds.slopes, axis=-1)
    for heading, layer in enumerate(np.asarray(footholds.margins)):
        layer = ndimage.maximum_filter(layer, window)
        for wider, lead in _STANCES:
            half = (lead + 1j * (float(gait.width) + wider)) / 2
            half *= np.exp(2j * np.pi * heading / HEADINGS)
            feet = nodes + np.outer((1, -1), (half.real, half.imag))[:, None, None]
            level = _read(footholds, heights, feet)
            margin = _read(footholds, layer, feet).min(0) - _AWKWARD * (abs(wider) + abs(lead))
            better = (margin > margins[heading]) & (np.ptp(level, axis=0) < limit)
            np.copyto(margins[heading], margin, where=better)
            np.copyto(levels[heading], level, where=better)
            np.copyto(tilts[heading], _read(footholds, steepness, feet).max(0), where=better)
    return margins, levels, tilts


def _read(footholds: Footholds, layer: np.ndarray, places: np.ndarray) -> np.ndarray:
    index = np.rint(places / np.asarray(footholds.spacing)).astype(int)
    return layer[index[..., 1].clip(0, len(layer) - 1), index[..., 0].clip(0, layer.shape[1] - 1)]


def _beyond(layers: np.ndarray, move: np.ndarray, outside: float) -> np.ndarray:
    """At each node, the value at the node that the move leads to."""
    rows, columns = layers.shape[-2:]
    widths = [(0, 0)] * (layers.ndim - 2) + [(REACH, REACH)] * 2
    x, y = REACH + move
    return np.pad(layers, widths, constant_values=outside)[..., y : y + rows, x : x + columns]
