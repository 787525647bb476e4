"""Find the ends that no way of stances joins, turns included, and join them by single footholds.

An island is open ground, on which the robot can stand facing any way.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, sparse

from bipedjax.navigation.footholds.chains import Chains, States, find_chains, foothold_states
from bipedjax.navigation.footholds.passages import Passages, store_chains
from bipedjax.navigation.footholds.steps import Rules
from bipedjax.navigation.route import NEAR_GOAL
from bipedjax.terrain.footholds import HEADINGS
from bipedjax.terrain.traversability import MOVE_HEADINGS, MOVES, REACH, Traversability, beyond

_OPEN = 1.0  # cost of a move to the next node, at most. That leaves 3 cm of margin.
_SHORE = 0.4  # m of an island's edge over which chains go on, so that the robot can join or leave
_SPOT = 0.2  # m about an end that is on no island
_CORRIDOR = 0.5  # m about the best chain, from which the others are kept too
_OTHER_STARTS = 25.0  # cost beyond the best chain's, up to which those are sought

Mask = Bool[np.ndarray, "rows columns"]
Places = np.ndarray  # m, as x + iy


def join_ends(
    rules: Rules, ground: Traversability, starts: Places, goals: Places
) -> tuple[Traversability, Passages | None]:
    """Routes to a goal that stances cannot reach then keep to islands and passages."""
    moves, spacing = np.asarray(ground.moves), np.asarray(ground.spacing, float)
    nodes = _centres(moves.shape[1:], spacing)
    allowed = np.isfinite(moves) & ~np.asarray(ground.barred)
    short = np.abs(MOVES).max(1) == 1
    islands = np.asarray(ndimage.label(np.all((moves <= _OPEN)[short] & allowed[short], 0))[0], int)  # pyright: ignore

    def island(place: complex, within: float) -> int:
        distance = np.where(islands > 0, np.abs(nodes - place), np.inf)
        return islands.flat[distance.argmin()] if distance.min() < within else 0

    first = np.array([island(start, spacing.max()) for start in starts])
    last = np.array([island(goal, _SPOT) for goal in goals])
    apart = (first != last) | (first == 0)
    if apart.any():
        apart[apart] = ~_joined(allowed, nodes, starts[apart], goals[apart])
    if not apart.any():
        return ground, None

    states = foothold_states(rules)
    cells = _centres(states.points.shape[1:], states.cell) + complex(
        *(states.corner + states.cell / 2)
    )
    under = _nodes(cells, spacing, nodes.shape)

    def region(number: int, place: complex) -> Mask:
        if not number:
            return np.abs(cells - place) < _SPOT
        depth = np.asarray(ndimage.distance_transform_edt(islands == number, spacing[::-1]))
        return (depth >= min(_SHORE, 0.7 * depth.max()))[under]

    destinations, ways, passages = np.full(nodes.shape, -1, np.int32), [], None
    within = np.stack([(islands > 0) & (beyond(islands, move, 0) == islands) for move in MOVES])
    for number, goal in zip(last[apart], goals[apart], strict=True):
        if destinations[_nodes(goal, spacing, nodes.shape)] >= 0:
            continue
        near = np.asarray(ndimage.distance_transform_edt(islands != number, spacing[::-1]))
        served = (near if number else np.abs(nodes - goal)) < _SPOT + spacing.max()
        served &= destinations < 0
        destinations[served] = len(ways)
        sent = served[_nodes(goals, spacing, nodes.shape)] & ((first != number) | (first == 0))
        sources = {
            n or start: (n, start) for n, start in zip(first[sent], starts[sent], strict=True)
        }
        origins = [region(*source) for source in sources.values()]
        chains = find_chains(rules, states, region(number, goal), origins, _OTHER_STARTS)
        kept = _corridor(chains, states, origins)
        passages = store_chains(chains, kept, passages)
        ways.append((within & allowed) | _moves_along(chains, kept, spacing, nodes.shape))
    found = {"destinations": jnp.asarray(destinations), "ways": jnp.asarray(np.stack(ways))}
    return replace(ground, **found), passages


def _joined(
    allowed: Bool[np.ndarray, "moves rows columns"], nodes: Places, starts: Places, goals: Places
) -> Bool[np.ndarray, " ends"]:
    """By stances. A move is two steps, so it may turn by two headings."""
    size, sources, targets = nodes.size, [], []
    for move, heading, mask in zip(MOVES, MOVE_HEADINGS, allowed, strict=True):
        here = np.flatnonzero(mask).astype(np.int32)
        sources.append(heading * size + here)
        targets.append((HEADINGS + heading) * size + here + move[0] + move[1] * nodes.shape[1])
    # One half of the graph has the headings of leaving a node, and the other those of arriving.
    arrivals = np.unique(np.concatenate(targets))
    for turn in range(-2, 3):
        sources.append(arrivals)
        targets.append((arrivals + turn * size) % (HEADINGS * size))
    edges, count = (np.concatenate(sources), np.concatenate(targets)), 2 * HEADINGS * size
    graph = sparse.csr_array((np.ones(len(edges[0]), bool), edges), (count, count))
    parts = sparse.csgraph.connected_components(graph, connection="strong")[1].reshape(-1, size)
    spacing = abs(nodes[1, 1] - nodes[0, 0])

    def around(place: complex, radius: float) -> Int[np.ndarray, " n"]:
        return parts[:, np.abs(nodes.ravel() - place) < radius]

    pairs = zip(starts, goals, strict=True)
    return np.array([np.isin(around(a, spacing), around(b, NEAR_GOAL)).any() for a, b in pairs])


def _corridor(chains: Chains, states: States, origins: list[Mask]) -> Int[np.ndarray, " n"]:
    """The states near the best chain from each origin, and all to which those lead."""
    cost = chains.cost.reshape(2 * HEADINGS, -1)
    least, best = cost.min(0), cost.argmin(0) * cost.shape[1] + np.arange(cost.shape[1])
    cells = np.array([np.where(origin.ravel(), least, np.inf).argmin() for origin in origins], int)
    cells = cells[
        [
            origin.flat[cell] and least[cell] < np.inf
            for origin, cell in zip(origins, cells, strict=True)
        ]
    ]
    if not len(cells):
        return cells
    far = np.ones(states.points.shape[1:], bool)
    far.flat[chains.onward(best[cells]) % far.size] = False
    near = np.asarray(ndimage.distance_transform_edt(far, states.cell[::-1])) <= _CORRIDOR
    return chains.onward(np.flatnonzero(near.ravel() & (cost < np.inf)))


def _moves_along(
    chains: Chains, kept: np.ndarray, spacing: np.ndarray, shape: tuple[int, ...]
) -> Bool[np.ndarray, "moves rows columns"]:
    """The route's moves that these chains make, from between two feet to between the next two."""
    second = chains.following[kept]
    a, b, c = (chains.point(index) for index in (kept, second, chains.following[second]))
    here, there = (np.stack(_nodes(middle / 2, spacing, shape)) for middle in (a + b, b + c))
    numbers = np.full((4 * REACH + 1,) * 2, -1)
    numbers[*MOVES.T[::-1]] = np.arange(len(MOVES))
    move, made = numbers[*(there - here)], np.zeros((len(MOVES), *shape), bool)
    made[move[move >= 0], *here[:, move >= 0]] = True
    return made


def _centres(shape: tuple[int, ...], spacing: Float[np.ndarray, "2"]) -> Places:
    row, column = np.indices(shape)
    return column * spacing[0] + 1j * row * spacing[1]


def _nodes(places: Places, spacing: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """The (rows, columns) of the nearest."""
    scaled = np.imag(places) / spacing[1], np.real(places) / spacing[0]
    return tuple(np.rint(x).astype(int).clip(0, n - 1) for x, n in zip(scaled, shape, strict=True))
