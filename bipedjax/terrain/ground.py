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
        height, slopes = self._facets(point[0], point[1])
        return height, jnp.where((point >= 0) & (point <= self.extent), jnp.stack(slopes), 0)

    def height(self, point: Float[Array, "2"]) -> Float[Array, ""]:
        return self.heights_at(point[0], point[1])

    def heights_at(self, x: Float[Array, "*n"], y: Float[Array, "*n"]) -> Float[Array, "*n"]:
        return self._facets(x, y)[0]

    def _facets(self, x: Array, y: Array) -> tuple[Array, tuple[Array, Array]]:
        rows, columns = self.heights.shape
        column, east, per_x = _locate(x, self.extent[0], columns - 1)
        row, north, per_y = _locate(y, self.extent[1], rows - 1)
        nodes, node, lower = jnp.ravel(self.heights), row * columns + column, east > north
        first, corner, last = (
            jnp.take(nodes, node + offset, mode="clip")
            for offset in (0, jnp.where(lower, 1, columns), columns + 1)
        )
        along_x = jnp.where(lower, corner - first, last - corner)
        along_y = jnp.where(lower, last - corner, corner - first)
        return first + (along_x * east + along_y * north), (along_x * per_x, along_y * per_y)


def _locate(place: Array, extent: Array, cells: int) -> tuple[Array, Array, Array]:
    """The cell along one axis, the share of it that lies before `place`, and cells per metre."""
    density = cells / extent
    scaled = jnp.clip(place, 0, extent) * density
    cell = jnp.clip(scaled.astype(int), 0, cells - 1)
    return cell, scaled - cell.astype(scaled.dtype), density
