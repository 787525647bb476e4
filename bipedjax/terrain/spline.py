"""A smooth surface that costs one 4x4 read to query."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from bipedjax.kernels.hints import each


class Spline(eqx.Module):
    """A uniform cubic B-spline on [0, extent]. Beyond the edge, the edge's value continues.

    Coefficient [i, j] sits at ((j - 1), (i - 1)) * spacing: one ring lies outside the extent.
    """

    coefficients: Float[Array, "rows columns"]  # rows go up in y
    spacing: Float[Array, "2"]  # m, (x, y)

    @staticmethod
    def through(values: ArrayLike, extent: ArrayLike) -> "Spline":
        """The natural spline through a grid of values whose last node is at `extent`."""
        grid = jnp.asarray(values, float)
        return Spline(_coefficients(grid), _spacing(grid, extent))

    @staticmethod
    def within(values: ArrayLike, extent: ArrayLike) -> "Spline":
        """A spline that rounds a grid's values and never overshoots, so positive stays positive."""
        grid = jnp.asarray(values, float)
        return Spline(jnp.pad(grid, 1, mode="edge"), _spacing(grid, extent))

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of its knots within the extent."""
        return self.coefficients.shape[0] - 2, self.coefficients.shape[1] - 2

    def __call__(self, point: Float[Array, "2"]) -> Float[Array, ""]:
        patch, (s, t), _ = self._patch(point)
        return _blend(_blend(patch, _weights(t)), _weights(s))

    def value_and_gradient(
        self, point: Float[Array, "2"]
    ) -> tuple[Float[Array, ""], Float[Array, "2"]]:
        patch, (s, t), inside = self._patch(point)
        along, across = _blend(patch, _weights(t)), _blend(patch, _slopes(t))
        rise = jnp.stack([_blend(along, _slopes(s)), _blend(across, _weights(s))])
        return _blend(along, _weights(s)), jnp.where(inside, rise / self.spacing, 0)

    def at(self, points: ArrayLike) -> Float[Array, "..."]:
        """Values at an array of points, of shape (..., 2)."""
        return _at(self, jnp.asarray(points, self.coefficients.dtype))

    def _patch(self, point: Float[Array, "2"]) -> tuple[Array, Array, Array]:
        coefficients = jnp.asarray(self.coefficients)
        cells = np.array(coefficients.shape[::-1], np.int32) - 3
        scaled = point / self.spacing
        limit = cells.astype(scaled.dtype)
        inside = (scaled >= 0) & (scaled <= limit)
        scaled = jnp.where(inside, scaled, jnp.where(scaled > 0, limit, 0))
        cell = jnp.minimum(scaled.astype(jnp.int32), cells - 1)
        patch = jax.lax.dynamic_slice(
            coefficients, (cell[1], cell[0]), (4, 4), allow_negative_indices=False
        )
        # A NaN point reads a valid cell, but must not come back as a plausible height.
        within = jnp.where(jnp.isnan(point), jnp.nan, scaled - cell.astype(scaled.dtype))
        return patch, within, inside


@jax.jit
def _at(spline: Spline, points: Float[Array, "... 2"]) -> Float[Array, "..."]:
    return each(spline)(points.reshape(-1, 2)).reshape(points.shape[:-1])


def _spacing(grid: Array, extent: ArrayLike) -> Float[Array, "2"]:
    return jnp.asarray(extent, grid.dtype) / (jnp.array(grid.shape[::-1], grid.dtype) - 1)


def _blend(values: Array, weights: tuple[Array, ...]) -> Array:
    # Written out, so that XLA fuses it instead of calling a matrix product of size four.
    a, b, c, d = weights
    return a * values[0] + b * values[1] + c * values[2] + d * values[3]


def _weights(t: Array) -> tuple[Array, ...]:
    u = 1 - t
    return u**3 / 6, 2 / 3 + t * t * (t / 2 - 1), 2 / 3 + u * u * (u / 2 - 1), t**3 / 6


def _slopes(t: Array) -> tuple[Array, ...]:
    u = 1 - t
    return -u * u / 2, t * (1.5 * t - 2), u * (2 - 1.5 * u), t * t / 2


@jax.jit
def _coefficients(grid: Float[Array, "rows columns"]) -> Float[Array, "rows+2 columns+2"]:
    """Of the spline through a grid, with no curvature across its edges."""
    for _ in range(2):
        inner = jnp.pad(jnp.ones(len(grid) - 2, grid.dtype), 1)
        own = jax.lax.linalg.tridiagonal_solve(inner / 6, 1 - inner / 3, inner / 6, grid)
        grid = jnp.concatenate([2 * own[:1] - own[1:2], own, 2 * own[-1:] - own[-2:-1]]).T
    return grid
