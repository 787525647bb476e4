"""The MPC over ground with edges: a beam search among footholds, made exact on the pendulum.

A sole has one basin on each tread or stone, so no local solver can choose among them. The search
picks the second and later footholds from a lattice of steps. The first is then fixed by balance:
with λ = exp(−ωT), the capture point at touchdown must be ξ = (1 − λ) Σ λᵏ uₖ over the footholds uₖ.
Given the choice, the plan is a smooth function of the state, the gait and the pace.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import floats, length
from bipedjax.kernels.hints import each
from bipedjax.lipm.gait import TICK, Gait, in_frame, rotation
from bipedjax.mpc.problem import Weights
from bipedjax.mpc.terms import total_cost
from bipedjax.navigation.footholds.steps import Foot, Rules
from bipedjax.terrain.footholds import AMPLE, HEADINGS, STEEPEST

BEAM = 32
_FORWARD = 0.034  # m, about the lattice's spacing
# A step's (turn, multiples of the forward spacing, m beyond the gait's width).
_LATTICE = np.array(list(itertools.product((0, -1, 1), range(-1, 15), (0, -0.05, 0.05, 0.1))))
# Plans that end in one cell of this (m, m, rad) grid compete for one place in the beam.
_CELL, _CELLS = (0.07, 0.07, 2 * np.pi / HEADINGS), (16, 16, 8)  # it repeats after powers of two
# Costs are in units of a step's departure from the pace by the whole of it.
_PROGRESS = 4.0  # reward for a step at the pace
_NEAR_EDGE, _SIDESTEP = 10.0, 100.0  # at no margin; for each m² of extra width
_UNSAFE, _PER_METRE = 100.0, 2000.0  # for breaking a limit, and for how far
_RETIMING, _HURRY = 40.0, 2.0  # for the square of a duration's change; for that of a swing's speed
_CLIMB, _LIFT = 2.0, 0.2  # what a metre of rise adds to a swing's way; m that any swing has
# For each metre of room that a foothold lacks. It must stay below the reward for progress, or the
# robot lingers above narrow treads, and trades their margin for room.
_CRAMPED = 40.0
_DISCOUNT = 0.9  # so that it does not for ever put off a hard step


class Search(Rules):
    """One touchdown's problem."""

    weights: Weights
    swing: Foot  # where the foot that is now in the air last stood
    stance: Foot
    capture: Float[Array, "2"]  # m, ξ when the step under way began
    duration: Float[Array, ""]  # s, that it was planned to last
    free: Bool[Array, ""]  # that may be changed, within the gait's span
    room: Float[Array, "2"]  # m, (forward, left), that the tubes need about each foothold
    pace: Float[Array, ""]  # m, the length of a step on open ground
    urgency: Float[Array, ""]  # times the reward for progress


class _Node(NamedTuple):
    """A plan as far as its `last` foot."""

    duration: Float[Array, ""]  # s, of the step under way
    capture: Float[Array, "2"]  # m, ξ at its end
    first: Foot
    before: Foot
    last: Foot
    weighted: Float[Array, "2"]  # (1 − λ) Σ λᵏ uₖ, from the second foot to `last`
    cost: Float[Array, ""]  # of those steps


# The desired direction at a point, shorter than 1 to slow down.
Guide = Callable[[Float[Array, "2"]], Float[Array, "2"]]


def search(problem: Search, guide: Guide, horizon: int) -> tuple[Array, Foot, Foot]:
    """Of the best plan of `horizon` + 1 steps that it finds: this step's duration, and two feet."""
    hold = jax.lax.stop_gradient  # the choice is discrete
    root, moves = _choose(hold(problem), lambda point: hold(guide(point)), horizon)
    node, feet = _root(problem, *root), []
    for depth, move in enumerate(moves):
        node = _extend(
            problem, node, jnp.asarray(depth), move, length(_desired(problem, guide, node.last))
        )
        feet.append(node.last)
    return node.duration, node.first, feet[0]


def _choose(problem: Search, guide: Guide, horizon: int) -> tuple[Array, Float[Array, "horizon 3"]]:
    """The first foot's turn and time, and the lattice's move to each later one."""
    lattice, firsts = floats(_LATTICE), floats(_firsts(problem.gait))
    first_direction = _desired(problem, guide, problem.stance)

    def child(depth: Array, node: _Node, *move: Array) -> _Node:
        wanted = _desired(problem, guide, node.last)
        new = _extend(problem, node, depth, move, length(wanted))
        cost = _cost(problem, node.before, new.before, new.last, wanted)
        return new._replace(cost=node.cost + _DISCOUNT ** (depth + 1) * cost)

    def rate(*given: Any) -> tuple[Float[Array, ""], Int[Array, ""]]:
        new = child(*given)
        # Each later choice moves the first foot a little, so that step is judged afresh.
        total = new.cost + _cost(problem, problem.swing, problem.stance, new.first, first_direction)
        total += _timing_cost(problem, new) if problem.gait.span else 0
        return jnp.nan_to_num(total, nan=jnp.inf), _cell(new.last)

    def deepen(nodes: _Node, depth: Array) -> tuple[_Node, Int[Array, " beam"]]:
        # Nested, so that what depends on the turn alone is computed once for each.
        by_turn = lattice.reshape(3, -1, 3)

        def rate_turn(node: _Node, turn: Array) -> tuple[Array, Array]:
            return each(functools.partial(rate, depth, node, turn))(*by_turn[0, :, 1:].T)

        rated = each(lambda node: each(functools.partial(rate_turn, node))(by_turn[:, 0, 0]))(nodes)
        kept = _best_of_cells(*map(jnp.ravel, rated))
        parents, moves = jnp.divmod(kept, len(lattice))
        parents = jax.tree.map(lambda x: x[parents], nodes)
        return each(functools.partial(child, depth))(parents, *lattice[moves].T), kept

    roots = jax.vmap(functools.partial(_root, problem))(*firsts.T)
    _, kept = jax.lax.scan(deepen, roots, jnp.arange(horizon))
    index, moves = jnp.int32(0), []
    for level in kept[::-1]:
        index, move = jnp.divmod(level[index], len(lattice))
        moves.append(lattice[move])
    return firsts[index], jnp.stack(moves[::-1])


def _cell(foot: Foot) -> Int[Array, ""]:
    place = jnp.append(foot.point, foot.heading) / floats(np.array(_CELL))
    x, y, heading = jnp.round(place).astype(jnp.int32) & (np.array(_CELLS, np.int32) - 1)
    return (x * _CELLS[1] + y) * _CELLS[2] + heading


def _best_of_cells(totals: Float[Array, " n"], cells: Int[Array, " n"]) -> Int[Array, " beam"]:
    """The cheapest plans that end in different places, best first."""
    count = int(np.prod(_CELLS))
    least = jax.ops.segment_min(totals, cells, count)
    indices = jnp.where(totals == least[cells], jnp.arange(len(totals), dtype=jnp.int32), 0)
    winners = jnp.zeros(count, jnp.int32).at[cells].max(indices)
    return winners[jax.lax.top_k(-least, BEAM)[1]]


def _firsts(gait: Gait) -> np.ndarray:
    """A (turn, duration) for each place in the beam. They are all tried, at no further cost."""
    shortest, longest = gait.span or (gait.ticks, gait.ticks)
    ticks = np.rint(np.linspace(shortest, longest, BEAM // 3 - 1))
    pairs = [(turn, TICK * count) for count in (gait.ticks, *ticks) for turn in (0, -1, 1)]
    return np.resize(pairs, (BEAM, 2))


def _root(problem: Search, turn: Float[Array, ""], duration: Float[Array, ""]) -> _Node:
    gait, stance = problem.gait, problem.stance
    duration = jnp.where(problem.free, duration, problem.duration)
    capture = stance.point + (problem.capture - stance.point) * jnp.exp(gait.omega * duration)
    first = Foot(capture, stance.height, problem.turned(stance.heading, turn), -stance.side)
    return _Node(duration, capture, first, stance, first, 0 * capture, jnp.zeros_like(turn))


def _timing_cost(problem: Search, node: _Node) -> Float[Array, ""]:
    """A short step leaves the leg less time, so it suits a short, level swing."""
    share, swing, foot = node.duration / problem.gait.duration, problem.swing, node.first
    way = length(foot.point - swing.point) + _CLIMB * jnp.abs(foot.height - swing.height)
    return _RETIMING * (share - 1) ** 2 + _HURRY * (way + _LIFT) ** 2 * (1 / share**2 - 1)


def _extend(
    problem: Search, node: _Node, depth: Array, move: Array | tuple, throttle: Array
) -> _Node:
    """One more foot. After it, the plan is taken to go on at a share `throttle` of the pace."""
    gait, ground, (turn, count, wider) = problem.gait, problem.footholds, move
    decay = jnp.exp(-gait.omega * gait.duration)
    heading, side = problem.turned(node.last.heading, turn), -node.last.side
    spacing = problem.pace / jnp.maximum(jnp.round(problem.pace / _FORWARD), 1)
    to_world = rotation(heading).T
    step = in_frame(to_world, jnp.stack([count * spacing, side * (gait.width + wider)]))
    ahead = jnp.stack(
        [0.7 * throttle * problem.pace / (1 - decay), -side * gait.width / (1 + decay)]
    )
    lead = decay * in_frame(to_world, ahead)  # of the capture point over the new foot

    point = jnp.where(depth == 0, node.capture - decay * (step + lead), node.last.point) + step
    share = decay ** (depth + 1)
    first = (node.capture - node.weighted - share * (point + lead)) / (1 - decay)
    first = node.first._replace(point=first, height=ground.read(ground.heights, first))
    before = jax.tree.map(lambda a, b: jnp.where(depth == 0, a, b), first, node.last)
    last = Foot(point, ground.read(ground.heights, point), heading, side)
    weighted = node.weighted + (1 - decay) * share * point
    return node._replace(first=first, before=before, last=last, weighted=weighted)


def _desired(problem: Search, guide: Guide, foot: Foot) -> Float[Array, "2"]:
    """The desired direction. Uphill, pushing off uses up the friction, so steps are shorter."""
    ground, half = problem.footholds, problem.gait.sole_length / 4 * rotation(foot.heading)[:, 0]
    toe, heel = (ground.read(ground.heights, foot.point + sense * half) for sense in (1, -1))
    spare = (STEEPEST - (toe - heel) / (2 * length(half))) * problem.gait.height / problem.pace
    return guide(problem.body(foot)) * jnp.clip(spare, 0.5, 1)


def _cost(problem: Search, before: Foot, stance: Foot, foot: Foot, direction: Array) -> Array:
    weights, frame, throttle = problem.weights, rotation(foot.heading), length(direction)
    moved = problem.body(foot) - problem.body(stance)
    forward, aside = in_frame(frame, moved)
    progress = jnp.minimum(jnp.sum(moved * direction) / problem.pace, throttle**2)
    facing = length(frame[:, 0] * throttle - direction)  # about the heading error, steep at zero
    margin = problem.footholds.margin(foot.point, foot.heading)
    broken = problem.excess(before, stance, foot)
    spare = problem.footholds.spare_room(foot.point, foot.heading, problem.room)
    cramped = jnp.clip(-spare, 0, problem.room.sum())
    own = total_cost(problem.terms, problem.footstep(stance, foot)) if problem.terms else 0
    steering = weights.heading * facing / 2 + weights.turn * (foot.heading - stance.heading) ** 2
    return (
        (forward / problem.pace - throttle) ** 2
        - _PROGRESS * problem.urgency * progress / jnp.maximum(throttle, 0.5) ** 2
        + _SIDESTEP * aside**2
        + _NEAR_EDGE * (1 - jnp.clip(margin / AMPLE, 0, 1)) ** 4
        + _CRAMPED * cramped
        + problem.slipping(stance, foot)
        + (steering + own) / weights.goal
        + jnp.where(broken > 0, _UNSAFE + _PER_METRE * broken, 0)
    )
