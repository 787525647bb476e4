"""Which ends a way of stances joins, once its turns are counted, and the islands between them.

An island is open ground, on which the robot can stand facing any way, with all other such ground
that easy moves lead to.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Complex, Int
from scipy import ndimage, sparse

from bipedjax.terrain.footholds import HEADINGS
from bipedjax.terrain.traversability import EASY_MOVE, MOVE_HEADINGS, MOVES, Traversability

Mask = Bool[np.ndarray, "rows columns"]
Moves = Bool[np.ndarray, "moves rows columns"]
Parts = Int[np.ndarray, "states rows columns"]  # the headings on leaving a node, then on arriving
Places = Complex[np.ndarray, "..."]  # m, as x + iy


class Stances(NamedTuple):
    """The route's grid, outside JAX."""

    allowed: Moves
    easy: Moves
    nodes: Places
    spacing: np.ndarray  # m

    @classmethod
    def of(cls, ground: Traversability) -> Self:
        moves, spacing = np.asarray(ground.moves), np.asarray(ground.spacing, float)
        allowed = np.isfinite(moves) & ~np.asarray(ground.barred)
        easy = allowed & (moves <= EASY_MOVE + np.hypot(*(MOVES * spacing).T)[:, None, None])
        return cls(allowed, easy, centres(moves.shape[1:], spacing), spacing)

    @property
    def open(self) -> Mask:
        return np.all(self.easy[np.abs(MOVES).max(1) == 1], axis=0)

    def nearest(self, places: Places) -> tuple[np.ndarray, ...]:
        """The (rows, columns) of their nodes."""
        scaled = np.imag(places) / self.spacing[1], np.real(places) / self.spacing[0]
        pairs = zip(scaled, self.nodes.shape, strict=True)
        return tuple(np.rint(each).astype(int).clip(0, count - 1) for each, count in pairs)

    def plainly_joined(self, starts: Places, goals: Places) -> bool:
        """A quick test, which most ground passes: each pair is on one patch of open ground."""
        patches = np.asarray(ndimage.label(self.open)[0], int)  # pyright: ignore[reportIndexIssue]
        first, last = patches[self.nearest(starts)], patches[self.nearest(goals)]
        return bool(np.all((first == last) & (first > 0)))

    def parts(self, moves: Moves) -> Parts:
        """Equal where these moves lead from each state to the other.

        A move is two steps, so it may turn by two headings from the one before. Open ground allows
        any turn.
        """
        size, sources, targets = self.nodes.size, [], []
        for (column, row), heading, mask in zip(MOVES, MOVE_HEADINGS, moves, strict=True):
            here = np.flatnonzero(mask)
            sources.append(heading * size + here)
            targets.append((HEADINGS + heading) * size + here + row * mask.shape[1] + column)
        arrivals = np.flatnonzero(np.bincount(np.concatenate(targets)))
        for turn in range(-2, 3):
            sources.append(arrivals)
            targets.append((arrivals + turn * size) % (HEADINGS * size))
        sources.append(np.flatnonzero(np.tile(self.open.ravel(), HEADINGS)))
        targets.append((sources[-1] + size) % (HEADINGS * size))
        edges, count = (np.concatenate(sources), np.concatenate(targets)), 2 * HEADINGS * size
        graph = sparse.csr_array((np.ones(len(edges[0]), bool), edges), (count, count))
        labels = sparse.csgraph.connected_components(graph, connection="strong")[1]
        return labels.reshape(-1, *self.nodes.shape)

    def parts_at(self, parts: Parts, places: Places, radius: float) -> list[np.ndarray]:
        return [np.unique(parts[:, np.abs(self.nodes - place) < radius]) for place in places]


def centres(shape: tuple[int, ...], spacing: np.ndarray) -> Places:
    row, column = np.indices(shape)
    return column * spacing[0] + 1j * row * spacing[1]


def distance_to(mask: Mask, spacing: np.ndarray) -> np.ndarray:
    """m, at each node."""
    if not mask.any():
        return np.full(mask.shape, np.inf)
    return np.asarray(ndimage.distance_transform_edt(~mask, spacing[::-1]))
