"""The true ground. Only plants and statistics may read it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float


class Ground(eqx.Module):
    """A height field. Rows go up in y, columns in x, and the first node is at (0, 0).

    Each cell is two flat triangles, split along the same diagonal as in MuJoCo.
    """

    heights: Float[Array, "rows columns"]  # m
    extent: Float[Array, "2"]  # m, (x, y) of the last node

    def facet(self, point: Float[Array, "2"]) -> tuple[Float[Array, ""], Float[Array, "2"]]:
        """Height and gradient at a point. Beyond the edge, the edge's height continues."""
        heights = jnp.asarray(self.heights)
        cells = jnp.array(heights.shape[::-1]) - 1
        spacing = self.extent / cells.astype(heights.dtype)
        scaled = jnp.clip(point, 0, self.extent) / spacing
        cell = jnp.clip(scaled.astype(int), 0, cells - 1)
        column, row = cell
        within = scaled - cell.astype(scaled.dtype)
        lower = within[0] > within[1]
        first, last = heights[row, column], heights[row + 1, column + 1]
        corner = heights[row + jnp.where(lower, 0, 1), column + jnp.where(lower, 1, 0)]
        rises = jnp.stack([corner - first, last - corner])
        rise = jnp.where(lower, rises, rises[::-1])
        inside = (point >= 0) & (point <= self.extent)
        return first + jnp.sum(rise * within), jnp.where(inside, rise / spacing, 0)

    def height(self, point: Float[Array, "2"]) -> Float[Array, ""]:
        return self.facet(point)[0]
