"""Rules for small factorisations. They are unrolled, so a sparse matrix costs less."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from bipedjax.kernels.arrays import Value, nodes
from bipedjax.kernels.graph import Graph
from bipedjax.kernels.lower import inline, rule
from bipedjax.kernels.program import Equation


@rule("cholesky")
def _(g: Graph, equation: Equation, matrix: Value) -> Value:
    """All of it is NaN if the matrix is not positive definite; if sparse, only some columns."""
    rest, zero = nodes(g, matrix).copy(), g.constant("f", 0)
    factor, size = np.full(rest.shape, zero), rest.shape[-1]
    for k in range(size):
        root = factor[..., k, k] = g.map("sqrt", rest[..., k, k])
        inverse = g.map("fdiv", g.constant("f", 1), root)[..., None]
        factor[..., k + 1 :, k] = g.map("fmul", rest[..., k + 1 :, k], inverse)
        i, j = np.add(np.tril_indices(size - k - 1), k + 1)
        update = g.map("fmul", factor[..., i, k], factor[..., j, k])
        rest[..., i, j] = g.map("fsub", rest[..., i, j], update)
    if g.sparse:
        return factor
    positive = g.map("olt", zero, np.moveaxis(np.diagonal(factor, 0, -2, -1), -1, 0))
    sound = np.asarray(functools.reduce(functools.partial(g.map, "and"), positive))
    return g.map("select", sound[..., None, None], factor, g.constant("f", np.nan))


@rule("triangular_solve")
def _(g: Graph, equation: Equation, matrix: Value, right: Value) -> Value:
    params, matrix, solution = equation.params, nodes(g, matrix), nodes(g, right).copy()
    lower, size = params["lower"], matrix.shape[-1]
    if params["transpose_a"] == params["left_side"]:
        matrix, lower = matrix.mT, not lower
    rows = solution if params["left_side"] else solution.mT
    for k in range(size)[:: 1 if lower else -1]:
        if not params["unit_diagonal"]:
            inverse = g.map("fdiv", g.constant("f", 1), matrix[..., k, k, None])
            rows[..., k, :] = g.map("fmul", rows[..., k, :], inverse)
        later = slice(k + 1, None) if lower else slice(k)
        update = g.map("fmul", matrix[..., later, k, None], rows[..., k, None, :])
        rows[..., later, :] = g.map("fsub", rows[..., later, :], update)
    return solution


@rule("lu")
def _(g: Graph, equation: Equation, matrix: Value) -> list[Value]:
    return inline(g, _lu, "f", matrix)


def _lu(matrix: Array) -> tuple[Array, Array, Array]:
    """With partial pivoting, as LAPACK's."""
    rows, columns = matrix.shape[-2:]
    row, column = np.arange(rows, dtype=np.int32)[:, None], np.arange(columns)
    order, pivots = jnp.broadcast_to(row, (*matrix.shape[:-1], 1)), []
    for k in range(min(rows, columns)):
        pivots.append(k + jnp.argmax(abs(matrix[..., k:, k]), -1))
        chosen = (row == pivots[-1][..., None, None]) & (row > k)

        def swapped(x: Array, k: int = k, chosen: Array = chosen) -> Array:
            risen = x[..., k, None, :]
            for i in range(k + 1, rows):
                risen = jnp.where(chosen[..., i, None, :], x[..., i, None, :], risen)
            return jnp.where(row == k, risen, jnp.where(chosen, x[..., k, None, :], x))

        matrix, order = swapped(matrix), swapped(order)
        pivot = matrix[..., k, None, k, None]
        ratios = matrix[..., k, None] / jnp.where(pivot == 0, 1, pivot)
        reduced = jnp.where(column == k, ratios, matrix - ratios * matrix[..., k, None, :])
        matrix = jnp.where((row > k) & (column >= k), reduced, matrix)
    return matrix, jnp.stack(pivots, -1), order[..., 0]
