"""Small-matrix algebra as sums of products, which XLA fuses. Its batched `dot` is far slower."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float


def floats(values: ArrayLike) -> Float[Array, "..."]:
    """At the precision in force. A module's NumPy constants must enter a trace through this.

    JAX remembers how it converted a long-lived array, and would hand a float64 trace the float32
    copy that it made for an earlier one.
    """
    return jnp.asarray(values, float)


def apply(matrix: ArrayLike, vector: ArrayLike) -> Float[Array, "*batch rows"]:
    return jnp.sum(floats(matrix) * floats(vector)[..., None, :], -1)


def product(left: ArrayLike, right: ArrayLike) -> Float[Array, "*batch rows columns"]:
    return jnp.sum(floats(left)[..., None] * floats(right)[..., None, :, :], -2)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """`jnp.diagonal` asks which platform it is on, which no kernel can answer."""
    return matrix.ravel()[:: len(matrix) + 1]


def eliminate(matrix: Float[Array, "*batch n n"], right: Float[Array, "*batch n m"]) -> Array:
    """matrix⁻¹ right, by Gauss-Jordan without pivoting: the diagonal must make sound pivots."""
    rows, size = jnp.concatenate([matrix, right], -1), matrix.shape[-1]
    for index in range(size):
        column, rest = rows[..., :1], rows[..., 1:]
        pivot = rest[..., index, None, :] / column[..., index, None, :]
        rows = jnp.where((jnp.arange(size) == index)[:, None], pivot, rest - column * pivot)
    return rows


def quaternion_matrix(quaternion: Float[Array, "4"]) -> Float[Array, "3 3"]:
    scalar, vector = quaternion[0], quaternion[1:]
    return (
        (scalar**2 - jnp.sum(vector**2)) * jnp.eye(3)
        + 2 * jnp.outer(vector, vector)
        + 2 * scalar * jnp.cross(jnp.eye(3), vector)
    )


def quaternion_product(left: Float[Array, "4"], right: Float[Array, "4"]) -> Float[Array, "4"]:
    vector = left[0] * right[1:] + right[0] * left[1:] + jnp.cross(left[1:], right[1:])
    return jnp.append(left[0] * right[0] - jnp.sum(left[1:] * right[1:]), vector)


def turn_quaternion(turn: Float[Array, "3"]) -> Float[Array, "4"]:
    """Of a rotation vector, rad."""
    angle = length(turn)
    return jnp.append(jnp.cos(angle / 2), turn * (jnp.sin(angle / 2) / angle))


def attitude(yaw: Float[Array, ""], slope: Float[Array, "2"]) -> Float[Array, "3 3"]:
    """The frame that faces `yaw` and lies on a plane of this gradient."""
    direction = jnp.stack([jnp.cos(yaw), jnp.sin(yaw)])
    forward = jnp.append(direction, jnp.sum(slope * direction))
    up = jnp.append(-slope, 1.0)
    forward, up = forward / jnp.linalg.norm(forward), up / jnp.linalg.norm(up)
    return jnp.stack([forward, jnp.cross(up, forward), up], -1)


def attitude_error(
    wanted: Float[Array, "*batch 3 3"], actual: Float[Array, "*batch 3 3"]
) -> Float[Array, "*batch 3"]:
    """The axis, in world axes, times the sine of the angle that turns `actual` into `wanted`."""
    return jnp.sum(jnp.cross(actual, wanted, axis=-2), -1) / 2


def length(vector: Float[Array, "*axes n"]) -> Float[Array, "*axes"]:
    """Euclidean norm with a finite gradient at zero."""
    return jnp.sqrt(jnp.sum(vector**2, -1) + 1e-12)


def unit(vector: Float[Array, "2"]) -> Float[Array, "2"]:
    return vector / length(vector)


def select(condition: Bool[Array, ""], chosen: Any, otherwise: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def in_precision(tree: Any) -> Any:
    """A pytree with every float array at the precision in force, and none weakly typed."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda x: jnp.asarray(x, dtype) if eqx.is_inexact_array(x) else x, tree)
