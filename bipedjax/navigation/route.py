"""The cost-to-go to one goal over steppable ground, and the desired direction that it gives."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import floats, length, unit
from bipedjax.lipm.gait import Gait
from bipedjax.terrain.traversability import MOVES, REACH, Traversability, slowness

BARRIER = 2.0e4  # cost of a forbidden node: finite, so that a way out of one is still defined
_UNSEEN = 1.0e9
_SWEEPS = 8  # updates between two tests of convergence
_NEAR_GOAL, _NEARLY_EQUAL = 0.3, 0.05  # m
FOLLOW = 0.9  # m of the route that set the direction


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


def find_route(
    gait: Gait,
    traversability: Traversability,
    step_cost: Float[Array, "rows columns"],
    goal: Float[Array, "2"],
) -> Route:
    """Routes from everywhere to `goal`. They are data to the planner, and carry no gradient."""
    given = gait, traversability, step_cost, goal
    gait, traversability, step_cost, goal = jax.lax.stop_gradient(given)
    if traversability.moves is not None:
        return _route_by_moves(traversability, traversability.moves, goal)
    per_metre, forbidden = (
        slowness(traversability, step_cost),
        traversability.forbidden(gait, step_cost),
    )
    dx, dy = traversability.spacing
    per_metre = jnp.where(forbidden, BARRIER / jnp.minimum(dx, dy), per_metre)

    rows, columns = step_cost.shape
    x = jnp.arange(columns, dtype=goal.dtype)[None] * dx - goal[0]
    y = jnp.arange(rows, dtype=goal.dtype)[:, None] * dy - goal[1]
    beside = (jnp.abs(x) <= dx) & (jnp.abs(y) <= dy)
    first = jnp.where(forbidden, BARRIER, per_metre * jnp.hypot(x, y))

    def relax(_: int, cost: Array) -> Array:
        """Godunov's upwind update of every node at once."""
        west, east, south, north = _neighbours(cost)
        a, b = jnp.minimum(west, east), jnp.minimum(south, north)
        along_one = jnp.minimum(a + per_metre * dx, b + per_metre * dy)
        diagonal = dx**2 + dy**2
        room = jnp.sqrt(jnp.maximum(diagonal * per_metre**2 - (a - b) ** 2, 0))
        along_both = a + ((b - a) * dx**2 + dx * dy * room) / diagonal
        return jnp.minimum(cost, jnp.where(along_one > jnp.maximum(a, b), along_both, along_one))

    def sweep(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cost = jax.lax.fori_loop(0, _SWEEPS, relax, carry[0])
        return cost, jnp.any(cost < carry[0] * (1 - 1e-4))

    start = jnp.where(beside, first, _UNSEEN), jnp.array(True)
    cost, _ = jax.lax.while_loop(lambda carry: carry[1], sweep, start)

    west, east, south, north = _neighbours(cost)
    slope = jnp.stack([_downhill(cost, west, east) / dx, _downhill(cost, south, north) / dy], -1)
    return Route(cost, slope / length(slope)[..., None], traversability.spacing)


def _route_by_moves(
    ground: Traversability, moves: Float[Array, "moves rows columns"], goal: Float[Array, "2"]
) -> Route:
    """Bellman and Ford's shortest paths. A move that is not allowed costs BARRIER."""
    (rows, columns), shifts = ground.rise.shape, floats(MOVES) * ground.spacing
    moves = jnp.minimum(moves, BARRIER + length(shifts)[:, None, None]) + BARRIER * ground.barred
    nodes = jnp.stack(jnp.meshgrid(jnp.arange(columns), jnp.arange(rows)), -1) * ground.spacing
    distance = length(nodes - goal)

    def through(cost: Array) -> list[Array]:
        padded = jnp.pad(cost, REACH, constant_values=_UNSEEN)
        views = (padded[y : y + rows, x : x + columns] for x, y in (MOVES + REACH).tolist())
        return [move + view for move, view in zip(moves, views, strict=True)]

    def relax(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cost = functools.reduce(jnp.minimum, through(carry[0]), carry[0])
        return cost, jnp.any(cost < carry[0])

    # Standing anywhere near the goal will do, and the nearer the better.
    start = jnp.where((distance < _NEAR_GOAL) & ~ground.barred, 10 * distance, _UNSEEN)
    cost, _ = jax.lax.while_loop(lambda carry: carry[1], relax, (start, jnp.array(True)))
    # Of nearly equal moves the mean is taken, so that open ground is crossed in a straight line.
    shares = jax.nn.softmax((cost - jnp.stack(through(cost))) / _NEARLY_EQUAL, axis=0)
    descent = jnp.sum(shares[..., None] * shifts[:, None, None], 0)
    return Route(cost, descent / length(descent)[..., None], ground.spacing)


def no_route(traversability: Traversability) -> Route:
    """A placeholder of the right shape, for methods that head straight for the goal."""
    zeros = jnp.zeros_like(traversability.rise)
    return Route(zeros, jnp.stack([zeros, zeros], -1), traversability.spacing)


def _neighbours(cost: Array) -> tuple[Array, Array, Array, Array]:
    padded = jnp.pad(cost, 1, constant_values=_UNSEEN)
    return padded[1:-1, :-2], padded[1:-1, 2:], padded[:-2, 1:-1], padded[2:, 1:-1]


def _downhill(cost: Array, before: Array, after: Array) -> Array:
    drop = jnp.maximum(cost - jnp.minimum(before, after), 0)
    return jnp.where(after < before, drop, -drop)
