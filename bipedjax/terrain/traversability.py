"""How hard each part of the map is to cross, on the coarse grid that routes use."""

import itertools
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage

from bipedjax.algebra import floats, length
from bipedjax.lipm.gait import Gait
from bipedjax.terrain.footholds import AMPLE, GRIP, HEADINGS, Footholds, nearest_safe
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap
from bipedjax.xla import brief_jit

CELL = 0.33  # m, about one step
NODES = (32, 48, 64, 96, 128, 192)  # along a side: few choices, so that maps share compiled code
STEP_LENGTH = 0.2  # m, along the heading

# A step's cost is its height change plus the interval's half-width, over the largest allowed.
# A route need not take the worst heading, and intervals narrow on the way, so a cost a little
# over 1 is only costly.
EASY, HARD = 0.8, 1.5
STEEP = 0.7  # hard ground is forbidden if its height change alone is this share of the limit
HOPELESS = 3.0  # and any ground is, at this cost
WORST_SLOWNESS = 25.0  # cost of a metre of hard ground; easy ground costs 1
_USUAL_FRICTION, _WALKING = 0.7, 0.3  # for which those are set; what a walk on the level takes
STANDOFF = 0.6  # m, kept from holes and edges where there is room

# Moves between stances, where footholds are known.
REACH = 5  # nodes, the longest move
_SQUARE = np.array(list(itertools.product(range(-REACH, REACH + 1), repeat=2)))
MOVES = _SQUARE[_SQUARE.any(1) & (np.hypot(*_SQUARE.T) <= REACH)]  # (columns, rows) of each
MOVE_HEADINGS = np.rint(np.arctan2(*MOVES.T[::-1]) * HEADINGS / (2 * np.pi)).astype(int) % HEADINGS
_STANCE_CELL = 0.1  # m, at most
# (m beyond the gait's width, m by which the left foot leads) of the stances that are tried.
_STANCES = list(itertools.product((0, -0.04, 0.08), (0, -0.1, 0.1, -0.2, 0.2)))
_AWKWARD = 0.05  # m of margin that a metre of either is worth
_SLACK = 0.04  # m by which a foot may shift; with less, a narrow tread can lie between two nodes
_SPECK = 0.002  # m² of safe places, too few for a route to count on
_LEAST_MARGIN = 0.005  # m
_SIDEWAYS = 0.01 * np.arange(1, 13)  # m from a foothold, at which its room is tested
_CRAMPED = 40.0  # m of detour that are worth a metre of missing room, for each move
_LIMIT_COST = 30.0  # added to that of a metre with no margin, or at the limit of height or length
EASY_MOVE = _STANCE_CELL * _LIMIT_COST / 4  # added to the cost of one that has half of AMPLE


class Traversability(eqx.Module):
    """The worst of the map around each node. Rows go up in y; the first node is at (0, 0)."""

    rise: Float[Array, "rows columns"]  # m, largest height change of a step across the node
    scale: Float[Array, "rows columns"]  # m, of the map's error
    clearance: Float[Array, "rows columns"]  # m
    spacing: Float[Array, "2"]  # m
    barred: Bool[Array, "rows columns"]  # by users' constraints
    # Where footholds are known, routes go by these alone: the cost of each of `MOVES`.
    moves: Float[Array, "moves rows columns"] | None = None
    # Added to a step's cost where it makes ground hard, but not where it forbids it.
    slipperiness: Float[Array, "rows columns"] | None = None

    # m, that both feet of the best stance may move to either side. Given with `moves`.
    rooms: Float[Array, "headings rows columns"] | None = None
    # For goals that only a passage of single footholds leads to: the number of the one that
    # serves each node, or -1, and the moves that are open on the way there.
    destinations: Int[Array, "rows columns"] | None = None
    ways: Bool[Array, "destinations moves rows columns"] | None = None

    def destination(self, goal: Float[Array, "2"]) -> Int[Array, ""]:
        if self.destinations is None:
            return jnp.int32(-1)
        column, row = jnp.round(jnp.maximum(goal, 0) / self.spacing).astype(jnp.int32)
        return jnp.asarray(self.destinations).at[row, column].get(mode="clip")

    def towards(self, goal: Float[Array, "2"]) -> "Traversability":
        """With the moves of the passage to this goal, if it has one."""
        if self.moves is None or self.ways is None:
            return self
        number, lengths = self.destination(goal), length(floats(MOVES) * self.spacing)
        cost = jnp.minimum(self.moves, lengths[:, None, None] + EASY_MOVE)
        moves = jnp.where(jnp.asarray(self.ways)[jnp.maximum(number, 0)], cost, jnp.inf)
        return replace(self, moves=jnp.where(number < 0, self.moves, moves))

    def needing(self, room: Float[Array, ""]) -> "Traversability":
        """With a long detour's cost on each move from a stance that has less `room`."""
        if self.moves is None or self.rooms is None:
            return self
        cramped = _CRAMPED * jnp.maximum(jnp.minimum(room, _SIDEWAYS[-1]) - self.rooms, 0)
        return replace(self, moves=self.moves + cramped[MOVE_HEADINGS.astype(np.int32)])

    def cost(
        self, gait: Gait, bound: Float[Array, ""], bound_scale: Float[Array, ""]
    ) -> Float[Array, "rows columns"]:
        """Share of the step height limit needed, at a half-width of bound + bound_scale · scale."""
        return (self.rise + bound + bound_scale * self.scale) / gait.max_step_height

    def forbidden(
        self, gait: Gait, cost: Float[Array, "rows columns"]
    ) -> Bool[Array, "rows columns"]:
        """Where no route may pass. Level ground that is only uncertain can be felt out."""
        steep = self.rise > STEEP * gait.max_step_height
        return (cost > jnp.where(steep, HARD, HOPELESS)) | self.hole | self.barred

    @property
    def hole(self) -> Bool[Array, "rows columns"]:
        return self.clearance < -0.02  # the map's edge, at zero, is not one


def map_traversability(gait: Gait, terrain_map: TerrainMap) -> Traversability:
    """Sample the map once, for every route over it."""
    extent = np.asarray(terrain_map.extent, float)
    columns, rows = np.take(NODES, np.searchsorted(NODES, extent / CELL + 1), mode="clip")
    # Large maps have cells longer than a step, and a wall must not slip between two samples.
    samples = int(np.clip(np.ceil(np.max(extent / [columns - 1, rows - 1]) / 0.2), 1, 6))
    return _sample(gait, terrain_map, int(rows), int(columns), samples)


@brief_jit
def _sample(
    gait: Gait, terrain_map: TerrainMap, rows: int, columns: int, samples: int
) -> Traversability:
    spacing = terrain_map.extent / jnp.array([columns - 1, rows - 1], float)
    nodes = jnp.stack(jnp.meshgrid(jnp.arange(columns), jnp.arange(rows)), -1).astype(float)
    within = (np.arange(samples) + 0.5) / samples - 0.5
    shifts = jnp.asarray(np.stack(np.meshgrid(within, within), -1).reshape(-1, 2), float)
    angles = jnp.arange(4.0) * jnp.pi / 4
    # Feet land on alternate sides, so a step spans the gait's width as well as its length.
    halves = jnp.hypot(gait.width, STEP_LENGTH) / 2 * jnp.stack([jnp.cos(angles), jnp.sin(angles)])

    def sample(shift: Float[Array, "2"]) -> tuple[Array, Array, Array]:
        points = (nodes + shift[None, None]) * spacing[None, None]
        ends = [terrain_map.mean.at(points[:, :, None] + s * halves.T[None, None]) for s in (1, -1)]
        rise = jnp.max(jnp.abs(ends[0] - ends[1]), -1)
        return rise, terrain_map.scale.at(points), terrain_map.clearance.at(points)

    rise, scale, clearance = jax.lax.map(sample, shifts)
    return Traversability(
        rise.max(0), scale.max(0), clearance.min(0), spacing, jnp.zeros((rows, columns), bool)
    )


def with_friction(gait: Gait, ground: Traversability, friction: float) -> Traversability:
    """Slopes count for more, as this least `friction` leaves less to spare for them than usual."""
    weight = (_USUAL_FRICTION - _WALKING) / max(friction - _WALKING, _WALKING / 1.5) - 1
    if ground.moves is not None or weight <= 0:
        return ground
    return replace(ground, slipperiness=weight * ground.rise / gait.max_step_height)


def slowness(
    traversability: Traversability, cost: Float[Array, "rows columns"]
) -> Float[Array, "rows columns"]:
    """The cost of a metre at each node."""
    if traversability.slipperiness is not None:
        cost += traversability.slipperiness
    hard = jnp.clip((cost - EASY) / (HARD - EASY), 0, 1) ** 2
    hard = jnp.maximum(hard, 0.3 * jnp.clip(1 - traversability.clearance / STANDOFF, 0, 1) ** 2)
    hard = jnp.where(traversability.hole | traversability.barred, 1, hard)
    # The robot cannot follow a line exactly, so hard ground casts a fading shadow.
    for _ in range(2):
        around = jax.lax.reduce_window(hard, -jnp.inf, jax.lax.max, (3, 3), (1, 1), "SAME")
        hard = jnp.maximum(hard, 0.3 * around)
    # Where the map is worse than usual, the ground is rough in ways that it does not show. A long
    # detour there, around the little that it does show, is more dangerous than the short way out.
    unusual = jnp.clip(traversability.scale / jnp.median(traversability.scale) - 1, 0, 3) ** 2
    return 1 + unusual + (WORST_SLOWNESS - 1) * hard


def stance_traversability(
    gait: Gait, terrain_map: TerrainMap, footholds: Footholds
) -> Traversability:
    """Moves between stances, for routes over ground whose footholds are known.

    A stance is two safe soles, side by side or nearly. A move takes both feet to another stance,
    facing the way it goes. So a route crosses gaps, and meets stairs square enough to climb them.
    """
    extent = np.asarray(terrain_map.extent, float)
    columns, rows = 10 * np.ceil(extent / _STANCE_CELL / 10 - 1e-6).astype(int) + 1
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
            hard = distance + _STANCE_CELL * _LIMIT_COST * usage**2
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
        rooms=floats(_rooms(gait, footholds, nodes)),
    )


def _stances(gait: Gait, footholds: Footholds, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each heading and node, the best stance's margin, its feet's heights, and their tilt."""
    heights, limit = np.asarray(footholds.heights), float(gait.max_step_height)
    window = 2 * np.round(_SLACK / np.asarray(footholds.spacing)[::-1]).astype(int) + 1
    margins = np.full((HEADINGS, *nodes.shape[:2]), -1, np.float32)
    levels = np.zeros((HEADINGS, 2, *nodes.shape[:2]), np.float32)
    tilts, steepness = np.zeros_like(margins), np.linalg.norm(footholds.slopes, axis=-1)
    for heading, layer in enumerate(np.asarray(footholds.margins)):
        patches = np.asarray(ndimage.label(layer > 0, np.ones((3, 3)))[0], int)  # pyright: ignore
        specks = np.bincount(patches.ravel()) < _SPECK / float(np.prod(footholds.spacing))
        layer = np.where(specks[patches], np.minimum(layer, 0), layer)
        safe = nearest_safe(layer)
        layer, height, tilt = ndimage.maximum_filter(layer, window), heights[safe], steepness[safe]
        for wider, lead in _STANCES:
            half = (lead + 1j * (float(gait.width) + wider)) / 2
            half *= np.exp(2j * np.pi * heading / HEADINGS)
            feet = nodes + np.outer((1, -1), (half.real, half.imag))[:, None, None]
            level = _read(footholds, height, feet)
            margin = _read(footholds, layer, feet).min(0) - _AWKWARD * (abs(wider) + abs(lead))
            better = (margin > margins[heading]) & (np.ptp(level, axis=0) < limit)
            np.copyto(margins[heading], margin, where=better)
            np.copyto(levels[heading], level, where=better)
            np.copyto(tilts[heading], _read(footholds, tilt, feet).max(0), where=better)
    return margins, levels, tilts


def _rooms(gait: Gait, footholds: Footholds, nodes: np.ndarray) -> np.ndarray:
    """For each heading and node, how far both soles of a stance there may move to either side."""
    spacing, rooms = np.asarray(footholds.spacing), []
    window = 2 * np.round(_STANCE_CELL / 2 / spacing[::-1]).astype(int) + 1

    def lesser(layer: np.ndarray, way: complex) -> np.ndarray:
        """Of its values that far to one side of each node, and to the other."""
        shift = np.rint(np.array([way.real, way.imag]) / spacing).astype(int)
        return np.minimum(*(_beyond(layer, sense * shift, 0) for sense in (1, -1)))

    for heading, margins in enumerate(np.asarray(footholds.margins)):
        facing, safe = np.exp(2j * np.pi * heading / HEADINGS), margins > 0
        aside = [safe, *(lesser(safe, 1j * facing * distance) for distance in _SIDEWAYS)]
        room = np.logical_and.accumulate(aside)[1:].sum(0, np.uint8)
        halves = (
            facing * (lead + 1j * (float(gait.width) + wider)) / 2 for wider, lead in _STANCES
        )
        best = ndimage.maximum_filter(np.max([lesser(room, half) for half in halves], 0), window)
        rooms.append(_SIDEWAYS[0] * _read(footholds, best, nodes))
    return np.stack(rooms)


def _read(footholds: Footholds, layer: np.ndarray, places: np.ndarray) -> np.ndarray:
    index = np.rint(places / np.asarray(footholds.spacing)).astype(int)
    return layer[index[..., 1].clip(0, len(layer) - 1), index[..., 0].clip(0, layer.shape[1] - 1)]


def _beyond(layers: np.ndarray, move: np.ndarray, outside: float) -> np.ndarray:
    """At each node, the value at the node that the move leads to."""
    (rows, columns), border = layers.shape[-2:], np.abs(move).max()
    widths = [(0, 0)] * (layers.ndim - 2) + [(border, border)] * 2
    x, y = border + move
    return np.pad(layers, widths, constant_values=outside)[..., y : y + rows, x : x + columns]
