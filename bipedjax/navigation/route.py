"""The cost-to-go to one goal over steppable ground, and the desired direction that it gives."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import floats, length, unit
from bipedjax.lipm.gait import Gait
from bipedjax.terrain.traversability import MOVES, REACH, Traversability, slowness

BARRIER = 2.0e4  # cost of a forbidden node: finite, so that a way out of one is still defined
_UNSEEN = 1.0e9
_SWEEPS = 8
_SHUFFLES = 2  # moves to a neighbouring node that a direction looks past
# By bytes of a float. Float64 is for derivatives, which hold only for a converged solution.
_CONVERGED = {4: 1e-4, 8: 1e-14}
NEAR_GOAL, _NEARLY_EQUAL = 0.3, 0.05  # m
FOLLOW = 0.9  # m of the route that set the direction

Grid = Float[Array, "rows columns"]


class Route(eqx.Module):
    """The cost-to-go: over smooth ground, the solution of |∇cost| = slowness."""

    cost: Float[Array, "rows columns"]  # in metres of easy ground
    descent: Float[Array, "rows columns 2"]  # unit vectors along the cheapest way
    spacing: Float[Array, "2"]  # m

    def cost_to_go(self, point: Float[Array, "2"]) -> Float[Array, ""]:
        """From the best of the four nodes around a point."""
        (column, row), _ = self._cell(point)
        return jnp.min(jax.lax.dynamic_slice(self.cost, (row, column), (2, 2)))

    def reaches(self, point: Float[Array, "2"]) -> Bool[Array, ""]:
        """Whether a way from this point to the goal avoids all forbidden ground."""
        return self.cost_to_go(point) < BARRIER / 2

    def direction(
        self, point: Float[Array, "2"], goal: Float[Array, "2"], follow: float = FOLLOW
    ) -> Float[Array, "2"]:
        """Unit vector to where the route is `follow` metres on."""
        distance = length(goal - point)
        ahead = point
        for _ in range(3):
            ahead += jnp.minimum(follow, 0.75 * distance) / 3 * self._descent_at(ahead)
        # Within two cells of the goal the grid is coarser than the straight line.
        near = jnp.clip(3 - distance / jnp.max(self.spacing), 0, 1)
        return unit(near * unit(goal - point) + (1 - near) * unit(ahead - point))

    def _descent_at(self, point: Float[Array, "2"]) -> Float[Array, "2"]:
        (column, row), (s, t) = self._cell(point)
        patch = jax.lax.dynamic_slice(self.descent, (row, column, jnp.int32(0)), (2, 2, 2))
        between = (1 - t) * patch[0] + t * patch[1]
        return unit((1 - s) * between[0] + s * between[1])

    def _cell(self, point: Float[Array, "2"]) -> tuple[Int[Array, "2"], Float[Array, "2"]]:
        scaled = point / self.spacing
        last = jnp.array(self.cost.shape[::-1], jnp.int32) - 2
        cell = jnp.clip(scaled.astype(jnp.int32), 0, last)
        return cell, jnp.clip(scaled - cell.astype(scaled.dtype), 0, 1)


class _Equation(NamedTuple):
    """The cost-to-go solves cost = min(start, through(cost))."""

    start: Grid
    through: Callable[[Grid], Grid]  # the cost of going by the best neighbour
    descent: Callable[[Grid], Float[Array, "rows columns 2"]]
    sweeps: int  # updates between two tests of convergence
    tolerance: float  # share of a cost by which it may still be falling


def find_route(
    gait: Gait, traversability: Traversability, step_cost: Grid, goal: Float[Array, "2"]
) -> Route:
    """Routes from everywhere to `goal`. They have no derivative until `differentiable` adds it."""
    given = jax.lax.stop_gradient((gait, traversability, step_cost, goal))
    equation = _equation(*given)

    def relax(_: int, cost: Grid) -> Grid:
        return jnp.minimum(cost, equation.through(cost))

    def sweep(carry: tuple[Grid, Array]) -> tuple[Grid, Array]:
        cost = jax.lax.fori_loop(0, equation.sweeps, relax, carry[0])
        return cost, jnp.any(cost < carry[0] * (1 - equation.tolerance))

    cost, _ = jax.lax.while_loop(lambda carry: carry[1], sweep, (equation.start, jnp.array(True)))
    return Route(cost, equation.descent(cost), given[1].spacing)


@eqx.filter_custom_jvp
def differentiable(route: Route, found: Bool[Array, ""], given: tuple) -> Route:
    """The same route, with its derivative by the arguments that `find_route` was `given`.

    That comes from its equation, so no sweep is stored, and trials may share one search. Unless it
    was `found`, it is a constant.
    """
    return route


@differentiable.def_jvp
def _(primals: tuple, tangents: tuple) -> tuple[Route, Route]:
    route, found, given = primals

    def settled(given: tuple) -> Route:
        equation = _equation(*given)

        def residual(cost: Grid) -> Grid:
            return cost - jnp.where(found, jnp.minimum(equation.start, equation.through(cost)), 0)

        cost = jax.lax.custom_root(residual, route.cost, lambda _, cost: cost, _solve_upwind)
        return Route(cost, equation.descent(cost), given[1].spacing)

    return differentiable(*primals), eqx.filter_jvp(settled, (given,), tangents[2:])[1]


def _solve_upwind(matrix: Callable[[Grid], Grid], right: Grid) -> Grid:
    """A node depends only on cheaper ones, so Jacobi's iteration ends within the longest route."""

    def jacobi(matrix: Callable[[Grid], Grid], right: Grid) -> Grid:
        def step(carry: tuple[Grid, Array]) -> tuple[Grid, Array]:
            change = right - matrix(carry[0])
            rounding = 16 * jnp.finfo(right.dtype).eps * jnp.abs(carry[0]).max()
            return carry[0] + change, jnp.where(jnp.abs(change).max() > rounding, carry[1] - 1, 0)

        return jax.lax.while_loop(lambda c: c[1] > 0, step, (right, jnp.int32(right.size)))[0]

    return jax.lax.custom_linear_solve(matrix, right, jacobi, jacobi)


def _equation(gait: Gait, ground: Traversability, step_cost: Grid, goal: Array) -> _Equation:
    if ground.moves is None:
        return _eikonal(gait, ground, step_cost, goal)
    return _by_moves(ground, ground.moves, goal)


def _eikonal(gait: Gait, ground: Traversability, step_cost: Grid, goal: Array) -> _Equation:
    per_metre, forbidden = slowness(ground, step_cost), ground.forbidden(gait, step_cost)
    dx, dy = ground.spacing
    per_metre = jnp.where(forbidden, BARRIER / jnp.minimum(dx, dy), per_metre)

    rows, columns = step_cost.shape
    x = jnp.arange(columns, dtype=goal.dtype)[None] * dx - goal[0]
    y = jnp.arange(rows, dtype=goal.dtype)[:, None] * dy - goal[1]
    beside = (jnp.abs(x) <= dx) & (jnp.abs(y) <= dy)
    first = jnp.where(forbidden, BARRIER, per_metre * _hypot(x, y))

    def through(cost: Grid) -> Grid:
        """Godunov's upwind update of every node at once."""
        west, east, south, north = _neighbours(cost)
        a, b = jnp.minimum(west, east), jnp.minimum(south, north)
        along_one = jnp.minimum(a + per_metre * dx, b + per_metre * dy)
        diagonal = dx**2 + dy**2
        # Where the floor is met the result is unused, but its derivative must be finite.
        room = jnp.sqrt(jnp.maximum(diagonal * per_metre**2 - (a - b) ** 2, 1e-12))
        along_both = a + ((b - a) * dx**2 + dx * dy * room) / diagonal
        return jnp.where(along_one > jnp.maximum(a, b), along_both, along_one)

    def descent(cost: Grid) -> Array:
        west, east, south, north = _neighbours(cost)
        slopes = _downhill(cost, west, east) / dx, _downhill(cost, south, north) / dy
        slope = jnp.stack(slopes, -1)
        return slope / length(slope)[..., None]

    start = jnp.where(beside, first, _UNSEEN)
    return _Equation(start, through, descent, _SWEEPS, _CONVERGED[start.dtype.itemsize])


def _by_moves(
    ground: Traversability, moves: Float[Array, "moves rows columns"], goal: Float[Array, "2"]
) -> _Equation:
    """Bellman and Ford's shortest paths. A move that is not allowed costs BARRIER."""
    (rows, columns), shifts = ground.rise.shape, floats(MOVES) * ground.spacing
    moves = jnp.minimum(moves, BARRIER + length(shifts)[:, None, None]) + BARRIER * ground.barred
    nodes = jnp.stack(jnp.meshgrid(jnp.arange(columns), jnp.arange(rows)), -1) * ground.spacing
    distance = length(nodes - goal)

    def ways(cost: Grid) -> list[Grid]:
        padded = jnp.pad(cost, REACH, constant_values=_UNSEEN)
        views = (padded[y : y + rows, x : x + columns] for x, y in (MOVES + REACH).tolist())
        return [move + view for move, view in zip(moves, views, strict=True)]

    def descent(cost: Grid) -> Array:
        # The mean of nearly equal moves, so that open ground is crossed in a straight line.
        shares = jax.nn.softmax((cost - jnp.stack(ways(cost))) / _NEARLY_EQUAL, axis=0)
        first = jnp.sum(shares[..., None] * shifts[:, None, None], 0)
        # A shuffle to the place from which a leap sets off leads on to that leap. Or else the
        # directions on a stone would all meet at that place, and hold the robot there.
        short = np.flatnonzero(np.abs(MOVES).max(1) == 1)
        onward = first
        for _ in range(_SHUFFLES):
            padded = jnp.pad(onward, ((1, 1), (1, 1), (0, 0)))
            views = (padded[y : y + rows, x : x + columns] for x, y in (MOVES[short] + 1).tolist())
            onward = first + sum(
                shares[i, ..., None] * view for i, view in zip(short, views, strict=True)
            )
        return onward / length(onward)[..., None]

    # Standing anywhere near the goal will do, and the nearer the better.
    start = jnp.where((distance < NEAR_GOAL) & ~ground.barred, 10 * distance, _UNSEEN)
    return _Equation(start, lambda cost: functools.reduce(jnp.minimum, ways(cost)), descent, 1, 0)


def no_route(traversability: Traversability) -> Route:
    """A placeholder of the right shape, for methods that head straight for the goal."""
    zeros = jnp.zeros_like(traversability.rise)
    return Route(zeros, jnp.stack([zeros, zeros], -1), traversability.spacing)


@jax.custom_jvp
def _hypot(x: Array, y: Array) -> Array:
    """JAX's sorts x and y, and where they are equal to rounding its gradient can be wrong."""
    return jnp.hypot(x, y)


@_hypot.defjvp
def _(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (x, y), (dx, dy), distance = primals, tangents, _hypot(*primals)
    return distance, (x * dx + y * dy) / jnp.maximum(distance, 1e-12)


def _neighbours(cost: Array) -> tuple[Array, Array, Array, Array]:
    padded = jnp.pad(cost, 1, constant_values=_UNSEEN)
    return padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]


def _downhill(cost: Array, before: Array, after: Array) -> Array:
    drop = jnp.maximum(cost - jnp.minimum(before, after), 0)
    return jnp.where(after < before, drop, -drop)
