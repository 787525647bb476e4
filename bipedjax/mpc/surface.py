"""The map at the planned footholds, with the derivatives that the solver needs."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.mpc.batching import hold, total
from bipedjax.terrain.map import TerrainMap

Layers = Float[Array, "3 horizon batch"]

# A cell's four B-spline weights (rows) as polynomials in the position within it (columns).
_BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6


class Surface(NamedTuple):
    """The splines of the mean, the scale and the clearance, which share their knots."""

    coefficients: tuple[Float[Array, "rows columns"], ...]
    spacing: Float[Array, "2"]

    @classmethod
    def of(cls, terrain_map: "TerrainMap | Surface") -> "Surface":
        if isinstance(terrain_map, Surface):
            return terrain_map
        splines = terrain_map.mean, terrain_map.scale, terrain_map.clearance
        return cls(
            tuple(jnp.asarray(s.coefficients) for s in splines), jnp.asarray(splines[0].spacing)
        )


class MapSample(NamedTuple):
    """Mean, scale and clearance at each point."""

    value: Layers
    gradient: Float[Array, "2 3 horizon batch"]
    second: tuple[Layers, ...]  # xx, xy, yy
    third: tuple[Float[Array, "horizon batch"], ...]  # of the mean only: xxx, xxy, xyy, yyy


def sample(surface: Surface, points: Float[Array, "2 horizon batch"], order: int = 2) -> MapSample:
    """Off the map the edge's mean and scale continue, while the clearance keeps falling."""
    rows, columns = surface.coefficients[0].shape
    spacing = surface.spacing[:, None, None]
    cells = np.array([columns - 3, rows - 3], points.dtype)[:, None, None]
    scaled = points / spacing
    inside = (scaled >= 0) & (scaled <= cells)
    clamped = jnp.where(inside, scaled, jnp.where(scaled > 0, cells, 0))
    cell = jnp.minimum(jnp.floor(clamped), cells - 1)
    t = hold(clamped - cell)

    def patches(x: Array, y: Array) -> Float[Array, "4 4 3"]:
        read = functools.partial(jax.lax.dynamic_slice, allow_negative_indices=False)
        return jnp.stack([read(layer, (y, x), (4, 4)) for layer in surface.coefficients], -1)

    patch = jax.vmap(jax.vmap(patches, -1, -1), -1, -1)(*cell.astype(jnp.int32))

    a, b, c, d = _BASIS.T.astype(points.dtype)[:, :, None, None, None]
    rate, t = jnp.where(inside, 1 / spacing, 0)[None], t[None]
    blends = [
        a + t * (b + t * (c + t * d)),
        (b + t * (2 * c + t * 3 * d)) * rate,
        (2 * c + t * 6 * d) * rate**2,
        6 * d * rate**3,
    ]
    weights = jnp.stack(blends[: order + 1], 1)  # by node, order of the derivative and axis
    along = hold(total(patch[k, :, None] * weights[k, None, :, 1, None] for k in range(4)))

    def derivatives(n: int) -> tuple[Layers, ...]:
        return tuple(
            total(along[k, y] * weights[k, n - y, 0, None] for k in range(4)) for y in range(n + 1)
        )

    beyond = (scaled - clamped) * spacing
    clearance = np.array([0, 0, 1], points.dtype)[:, None, None]
    return MapSample(
        value=derivatives(0)[0] - clearance * total(jnp.abs(beyond))[None],
        gradient=jnp.stack(derivatives(1)) - clearance[None] * jnp.sign(beyond)[:, None],
        second=derivatives(2),
        third=tuple(layers[0] for layers in derivatives(3)) if order == 3 else (),
    )
