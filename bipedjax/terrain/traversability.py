"""How hard each part of the map is to step on, on the coarse grid that routes use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import ndimage

from bipedjax.algebra import floats
from bipedjax.lipm.gait import Gait
from bipedjax.terrain.footholds import AMPLE, Footholds
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap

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
SCARCE = 12.0  # added to the cost of a metre where there is hardly a foothold
FINE_CELL = 0.11  # m, where footholds are known
BERTH = 0.6  # m, kept from holes and edges where there is room


class Traversability(eqx.Module):
    """The worst of the map around each node. Rows go up in y; the first node is at (0, 0)."""

    rise: Float[Array, "rows columns"]  # m, largest height change of a step across the node
    scale: Float[Array, "rows columns"]  # m, of the map's error
    clearance: Float[Array, "rows columns"]  # m
    spacing: Float[Array, "2"]  # m
    barred: Bool[Array, "rows columns"]  # by users' constraints
    # These two are known only where the map resolves a foot.
    impassable: Bool[Array, "rows columns"]  # no step between safe footholds crosses the node
    scarcity: Float[Array, "rows columns"]  # of safe footholds around it, from 0 to 1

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
        return (cost > jnp.where(steep, HARD, HOPELESS)) | self.closed

    @property
    def closed(self) -> Bool[Array, "rows columns"]:
        """Forbidden whatever the bounds are."""
        return self.hole | self.barred | self.impassable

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


@eqx.filter_jit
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
    none, zeros = jnp.zeros((rows, columns), bool), jnp.zeros((rows, columns))
    return Traversability(rise.max(0), scale.max(0), clearance.min(0), spacing, none, none, zeros)


def foothold_traversability(
    gait: Gait, terrain_map: TerrainMap, footholds: Footholds
) -> Traversability:
    """The same for steps between safe footholds, which may pass over edges, gaps and stones."""
    extent, cell = np.asarray(terrain_map.extent, float), np.asarray(footholds.spacing)[::-1]
    margins, heights = np.asarray(footholds.margins), np.asarray(footholds.heights)
    safe = margins.max(0) > 0
    gap, nearest = ndimage.distance_transform_edt(~safe, cell, return_indices=True)  # pyright: ignore
    # Each place belongs to its nearest foothold. A step from one such area to the next has to
    # make their difference in height, and to clear the ground on the way.
    level, half_width = heights[*nearest], np.asarray(footholds.half_widths)[*nearest]
    rise = np.maximum(ndimage.morphological_gradient(level, (2, 2)), heights - level) + half_width
    impassable = (rise > float(gait.max_step_height)) | ~safe.any()
    impassable |= gap > float(gait.max_step_length) / 2
    plenty = ndimage.gaussian_filter(np.clip(margins / AMPLE, 0, 1).mean(0), STEP_LENGTH / 2 / cell)

    columns, rows = np.take(NODES, np.searchsorted(NODES, extent / FINE_CELL + 1), mode="clip")
    spacing, nodes = extent / [columns - 1, rows - 1], grid_nodes(extent, (rows, columns))

    def worst(layer: np.ndarray) -> Array:
        window = 2 * np.ceil(spacing[::-1] / cell / 2 - 0.25).astype(int) + 1
        index = np.rint(nodes[..., ::-1] / cell).astype(int)
        return jnp.asarray(ndimage.maximum_filter(layer, window)[index[..., 0], index[..., 1]])

    return Traversability(
        rise=floats(worst(np.minimum(rise, HOPELESS * float(gait.max_step_height)))),
        scale=jnp.full((rows, columns), jnp.median(terrain_map.scale.coefficients)),
        clearance=terrain_map.clearance.at(nodes),
        spacing=floats(spacing),
        barred=jnp.zeros((rows, columns), bool),
        impassable=worst(impassable),
        scarcity=floats(worst(1 - plenty)),
    )


def slowness(
    traversability: Traversability, cost: Float[Array, "rows columns"]
) -> Float[Array, "rows columns"]:
    """The cost of a metre at each node."""
    hard = jnp.clip((cost - EASY) / (HARD - EASY), 0, 1) ** 2
    hard = jnp.maximum(hard, 0.3 * jnp.clip(1 - traversability.clearance / BERTH, 0, 1) ** 2)
    hard = jnp.where(traversability.closed, 1, hard)
    # The robot cannot follow a line exactly, so hard ground casts a fading shadow.
    for _ in range(2):
        around = jax.lax.reduce_window(hard, -jnp.inf, jax.lax.max, (3, 3), (1, 1), "SAME")
        hard = jnp.maximum(hard, 0.3 * around)
    # Where the map is worse than usual, the ground is rough in ways that it does not show. A long
    # detour there, around the little that it does show, is more dangerous than the short way out.
    unusual = jnp.clip(traversability.scale / jnp.median(traversability.scale) - 1, 0, 3) ** 2
    return 1 + unusual + SCARCE * traversability.scarcity**2 + (WORST_SLOWNESS - 1) * hard
