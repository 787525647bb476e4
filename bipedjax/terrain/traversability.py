"""How hard each part of the map is to step on, on the coarse grid that routes use."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Gait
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
BERTH = 0.6  # m, kept from holes and edges where there is room


class Traversability(eqx.Module):
    """The worst of the map around each node. Rows go up in y; the first node is at (0, 0)."""

    rise: Float[Array, "rows columns"]  # m, largest height change of a step across the node
    scale: Float[Array, "rows columns"]  # m, of the map's error
    clearance: Float[Array, "rows columns"]  # m
    spacing: Float[Array, "2"]  # m
    barred: Bool[Array, "rows columns"]  # by users' constraints
    # Where footholds are known, routes go by these alone: the cost of each of `stances.MOVES`.
    moves: Float[Array, "moves rows columns"] | None = None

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


def slowness(
    traversability: Traversability, cost: Float[Array, "rows columns"]
) -> Float[Array, "rows columns"]:
    """The cost of a metre at each node."""
    hard = jnp.clip((cost - EASY) / (HARD - EASY), 0, 1) ** 2
    hard = jnp.maximum(hard, 0.3 * jnp.clip(1 - traversability.clearance / BERTH, 0, 1) ** 2)
    hard = jnp.where(traversability.hole | traversability.barred, 1, hard)
    # The robot cannot follow a line exactly, so hard ground casts a fading shadow.
    for _ in range(2):
        around = jax.lax.reduce_window(hard, -jnp.inf, jax.lax.max, (3, 3), (1, 1), "SAME")
        hard = jnp.maximum(hard, 0.3 * around)
    # Where the map is worse than usual, the ground is rough in ways that it does not show. A long
    # detour there, around the little that it does show, is more dangerous than the short way out.
    unusual = jnp.clip(traversability.scale / jnp.median(traversability.scale) - 1, 0, 3) ** 2
    return 1 + unusual + (WORST_SLOWNESS - 1) * hard
