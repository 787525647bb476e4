"""Overlapping neighbourhoods of a large survey, each small enough for an exact GP."""

from typing import NamedTuple

import numpy as np

EXACT = 700  # a survey with no more training points than this is a single tile
MEMBERS = 448  # points in a tile
OWNED = 220  # at most this many of them lie in its box; the rest surround it


class Tile(NamedTuple):
    members: np.ndarray  # indices of its points
    box: np.ndarray  # (2, 2) m, low and high corner; the boxes partition the map
    reach: float  # m; every point this close to the box is a member

    def distance(self, points: np.ndarray) -> np.ndarray:
        outside = np.maximum(self.box[0] - points, points - self.box[1])
        return np.hypot(*np.moveaxis(np.maximum(outside, 0), -1, 0))

    def weight(self, points: np.ndarray) -> np.ndarray:
        """One in the box, falling smoothly to zero halfway out to the furthest member."""
        near = np.clip(1 - self.distance(points) / (self.reach / 2), 0, 1)
        return near * near * (3 - 2 * near)


def make_tiles(points: np.ndarray, extent: np.ndarray) -> list[Tile]:
    """Halve the map at the median point until each box is small, so dense parts get more tiles."""
    whole = np.stack([np.zeros(2), extent])
    if len(points) <= EXACT:
        return [Tile(np.arange(len(points)), whole, np.inf)]
    tiles, pending = [], [(np.arange(len(points)), whole)]
    while pending:
        owned, box = pending.pop()
        if len(owned) <= OWNED:
            distance = Tile(owned, box, 0.0).distance(points)
            members = np.sort(np.argpartition(distance, MEMBERS - 1)[:MEMBERS])
            tiles.append(Tile(members, box, max(float(distance[members].max()), 1e-9)))
            continue
        axis = np.ptp(points[owned], axis=0).argmax()
        owned, half = owned[np.argsort(points[owned, axis], kind="stable")], len(owned) // 2
        low, high = box.copy(), box.copy()
        low[1, axis] = high[0, axis] = points[owned[half], axis]
        pending += [(owned[:half], low), (owned[half:], high)]
    return tiles
