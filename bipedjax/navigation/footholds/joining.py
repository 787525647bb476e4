"""Join the ends that no way of stances does, by passages of single footholds."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from bipedjax.navigation.footholds.chains import Chains, find_chains, foothold_states
from bipedjax.navigation.footholds.islands import Mask, Moves, Places, Stances, centres, distance_to
from bipedjax.navigation.footholds.passages import Passages, store_chains
from bipedjax.navigation.footholds.steps import Rules
from bipedjax.navigation.route import NEAR_GOAL
from bipedjax.terrain.traversability import MOVE_HEADINGS, MOVES, REACH, Traversability

_SHORE = 0.4  # m of an island's edge over which chains go on, so that the robot can join or leave
_SPOT = 0.2  # m about an end that is on no island
_DETOUR = 5.0  # m by which a passage may be longer than the gap that it crosses
_BESIDE = 1.5  # m from another goal, within which a passage keeps to the way that was found for it
_CORRIDOR = 0.5  # m about the best chain, from which the others are kept too


def join_ends(
    rules: Rules, ground: Traversability, starts: Places, goals: Places
) -> tuple[Traversability, Passages | None]:
    """Routes to a goal that stances cannot reach then keep to its passages where stances end."""
    stances = Stances.of(ground)
    if stances.plainly_joined(starts, goals):
        return ground, None
    parts, spacing = stances.parts(stances.allowed), stances.spacing
    firsts = stances.parts_at(parts, starts, np.hypot(*spacing))
    lasts = stances.parts_at(parts, goals, NEAR_GOAL)
    apart = [not np.isin(*pair).any() for pair in zip(firsts, lasts, strict=True)]
    if not any(apart):
        return ground, None
    easy, states = stances.parts(stances.easy), foothold_states(rules)
    cells = centres(states.points.shape[1:], states.cell)
    cells += complex(*states.corner + states.cell / 2)

    def home(place: complex, own: np.ndarray) -> int | complex:
        """The number of the largest island that stances join it to, or else the place itself."""
        joined = easy[0][stances.open & np.isin(parts[0], own)]
        return int(np.bincount(joined).argmax()) if len(joined) else complex(place)

    def region(home: int | complex) -> Mask:
        if isinstance(home, complex):
            return np.abs(cells - home) < _SPOT
        depth = distance_to(np.mean(easy == home, 0) < 0.5, spacing)
        return (depth >= min(_SHORE, 0.7 * depth.max()))[stances.nearest(cells)]

    destinations, ways, passages = np.full(easy[0].shape, -1, np.int32), [], None
    earlier: list[tuple[complex, set, Mask]] = []
    for index in np.flatnonzero(apart):
        if destinations[stances.nearest(goal := goals[index])] >= 0:
            continue
        end, own = home(goal, lasts[index]), np.isin(parts, lasts[index])
        near = np.abs(stances.nodes - goal) < NEAR_GOAL
        if isinstance(end, int):
            near |= distance_to(np.any(own, axis=0), spacing) < NEAR_GOAL
        destinations[near & (destinations < 0)] = len(ways)
        sent = np.flatnonzero(destinations[stances.nearest(goals)] == len(ways))
        homes = dict.fromkeys(home(starts[each], firsts[each]) for each in sent if apart[each])
        origins, arrival = [region(each) for each in homes], region(end)
        area = _between(arrival, origins, states.cell)
        for other, sources, corridor in earlier:
            if abs(other - goal) < _BESIDE and set(homes) <= sources:
                area = corridor | (np.abs(cells - other) < _BESIDE + _CORRIDOR)
        chains = find_chains(rules, states, arrival, origins, area)
        corridor = _corridor(chains, origins)
        kept = chains.onward(
            np.flatnonzero(np.resize(corridor, len(chains.cost)) & (chains.cost < np.inf))
        )
        earlier += [(goal, set(homes), corridor)] * bool(corridor.any())
        passages = store_chains(chains, kept, passages)
        own |= np.isin(parts, np.concatenate([firsts[each] for each in sent]))
        ways.append((stances.allowed & own[MOVE_HEADINGS]) | _moves_along(chains, kept, stances))
    found = {"destinations": jnp.asarray(destinations), "ways": jnp.asarray(np.stack(ways))}
    return replace(ground, **found), passages


def _between(arrival: Mask, origins: list[Mask], cell: np.ndarray) -> Mask:
    """The cells that a passage may use. On a large site, searching them all would take minutes."""
    to_go, area = distance_to(arrival, cell), np.zeros_like(arrival)
    for origin in origins:
        way = to_go + distance_to(origin, cell)
        area |= way < way.min() + _DETOUR
    return area


def _corridor(chains: Chains, origins: list[Mask]) -> Mask:
    """The cells near the best chain from each origin."""
    passed = np.zeros(chains.states.points.shape[1:], bool)
    cost = chains.cost.reshape(-1, passed.size)
    least, best = cost.min(0), cost.argmin(0) * passed.size + np.arange(passed.size)
    for origin in origins:
        if (here := np.where(origin.ravel(), least, np.inf)).min() < np.inf:
            passed.flat[chains.onward(best[[here.argmin()]]) % passed.size] = True
    return distance_to(passed, chains.states.cell) <= _CORRIDOR


def _moves_along(chains: Chains, kept: np.ndarray, stances: Stances) -> Moves:
    """The route's moves that these chains make, from between two feet to between the next two."""
    second = chains.following[kept]
    a, b, c = (chains.point(index) for index in (kept, second, chains.following[second]))
    here, there = (np.stack(stances.nearest(middle / 2)) for middle in (a + b, b + c))
    numbers = np.full((4 * REACH + 1,) * 2, -1)
    numbers[*MOVES.T[::-1]] = np.arange(len(MOVES))
    move, made = numbers[*(there - here).clip(-2 * REACH, 2 * REACH)], np.zeros_like(stances.easy)
    made[move[move >= 0], *here[:, move >= 0]] = True
    return made
