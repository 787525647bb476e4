"""Chains of single footholds, stored for the ground near a route, and the steps that follow them.

Each stored state has its cost-to-go, and the capture point with which its chain is an exact motion
of the pendulum. So choosing the second foothold fixes the first, and prices all the rest.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import floats
from bipedjax.kernels.hints import each
from bipedjax.lipm.gait import in_frame, rotation
from bipedjax.navigation.footholds.chains import Chains, joining_cost
from bipedjax.navigation.footholds.search import Search
from bipedjax.navigation.footholds.steps import Foot
from bipedjax.terrain.footholds import HEADINGS

TILE = 8  # cells along a side
_NO_CHAIN = 1e6  # cost
_LOST = 3000.0  # cost of two steps, above which they are no way onto a chain
# The turns of the first and second feet, and the second's m from the capture point (forward, out).
_TRIED = np.array(
    list(
        itertools.product(
            (0, -1, 1), (0, -1, 1), np.arange(-5, 16) * 0.027, np.arange(3, 13) * 0.027
        )
    )
)


class Passages(eqx.Module):
    """One set of chains for each destination. Only the tiles that hold a chain are stored."""

    tiles: Int[Array, "destinations rows columns"]  # index into `states`; the first is empty
    # By (side, heading): the cost-to-go, then (x, y) of the foot, of the capture point and of the
    # next foot, and that foot's heading.
    states: Float[Array, "tiles layers tile tile 8"]
    cell: Float[Array, "2"]  # m
    corner: Float[Array, "2"]  # m, of the first cell

    def near(self, destination: Array, point: Array, heading: Array, side: Array) -> Array:
        """The state whose cell holds a point."""
        last = TILE * jnp.array(self.tiles.shape[:0:-1], float) - 1
        scaled = (point - self.corner) / self.cell
        column, row = jnp.minimum(jnp.where(scaled > 0, scaled, 0), last).astype(jnp.int32)
        layer = jnp.round(heading * (HEADINGS / (2 * jnp.pi))).astype(jnp.int32) % HEADINGS
        tile = self.tiles[destination, row // TILE, column // TILE]
        return self.states[tile, layer + HEADINGS * (side > 0), row % TILE, column % TILE]


def store_chains(chains: Chains, kept: Int[np.ndarray, " n"], earlier: Passages | None) -> Passages:
    """With one more destination, for which these states are `kept`."""
    shape = np.array(chains.states.points.shape[1:])
    layer, row, column = np.unravel_index(kept, (2 * HEADINGS, *shape))
    used = np.zeros(-(-shape // TILE), bool)
    used[row // TILE, column // TILE] = True
    empty = np.zeros((1, 2 * HEADINGS, TILE, TILE, 8), np.float32)
    empty[..., 0] = _NO_CHAIN
    states = empty if earlier is None else np.asarray(earlier.states)
    tiles = used * (np.cumsum(used, dtype=np.int32).reshape(used.shape) + len(states) - 1)
    states = np.concatenate([states, np.repeat(empty, used.sum(), 0)])
    following = chains.following[kept]
    places = np.stack([chains.point(kept), chains.capture[kept], chains.point(following)], 1)
    heading = following // shape.prod() % HEADINGS * (2 * np.pi / HEADINGS)
    values = np.column_stack([chains.cost[kept], places.view(np.float32), heading])
    states[tiles[row // TILE, column // TILE], layer, row % TILE, column % TILE] = values
    tiles = np.stack([*(() if earlier is None else np.asarray(earlier.tiles)), tiles])
    return Passages(
        jnp.asarray(tiles), *map(floats, (states, chains.states.cell, chains.states.corner))
    )


class Joining(NamedTuple):
    """The next two feet, of which the second is on a chain."""

    first: Foot
    second: Foot
    cost: Float[Array, ""]  # of these steps
    remaining: Float[Array, ""]  # of the chain; zero at its end
    safe: Bool[Array, ""]

    @property
    def found(self) -> Bool[Array, ""]:
        return (self.cost < _LOST) & (self.remaining < _NO_CHAIN)


def follow(problem: Search, passages: Passages, destination: Int[Array, ""]) -> Joining:
    """The best way onto a chain to this destination."""
    gait, ground, stance = problem.gait, problem.footholds, problem.stance
    decay = jnp.exp(-gait.omega * gait.duration)
    growth = jnp.exp(gait.omega * problem.duration)
    capture = stance.point + (problem.capture - stance.point) * growth

    def foot(point: Array, heading: Array, side: Array) -> Foot:
        return Foot(point, ground.read(ground.heights, point), heading, side)

    def joining(tried: Float[Array, "4"]) -> Joining:
        heading = problem.turned(stance.heading, tried[0])
        later = problem.turned(heading, tried[1])
        shift = in_frame(rotation(later).T, jnp.stack([tried[2], stance.side * tried[3]]))
        state = passages.near(destination, capture + shift, later, stance.side)
        first = foot((capture - decay * state[3:5]) / (1 - decay), heading, -stance.side)
        second, third = foot(state[1:3], later, stance.side), foot(state[5:7], state[7], first.side)
        cost, unsafe = joining_cost(problem, problem.swing, stance, first, second, third)
        return Joining(first, second, cost, state[0], ~unsafe)

    def total(tried: Float[Array, "4"]) -> Array:
        way = joining(tried)
        return jnp.nan_to_num(way.cost + way.remaining, nan=jnp.inf)

    tried = floats(_TRIED)
    return joining(tried[jnp.argmin(each(total)(tried))])
