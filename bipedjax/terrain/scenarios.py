"""Small grounds that each pose one problem. They are sized so that 700 points show it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bipedjax.terrain.builtin import NODES, waves


class Scenario(NamedTuple):
    heights: np.ndarray  # m, rows up in y
    side: float  # m
    start: tuple[float, float] | None = None  # m; by default trials cross from corner to corner
    goal: tuple[float, float] | None = None  # m


def patchy() -> Scenario:
    """Smooth for x < 10 m and rough beyond."""
    x, _ = _nodes(20)
    rough = np.clip(x - 9.5, 0, 1)
    heights = 0.06 * waves(60, 20, (8, 20)) + (0.005 + 0.05 * rough) * waves(61, 20, (1.3, 3.0))
    return Scenario(heights, 20)


def wall() -> Scenario:
    """A wall 0.5 m high across the direct route, open at its north end."""
    return Scenario(_floor(70, 10) + 0.5 * _block(10, 4.4, -1, 5.6, 6.5), 10, (1.5, 3), (8.5, 3))


def trap() -> Scenario:
    """A U of walls 0.5 m high. The start is inside it, and the goal behind its closed end."""
    walls = _block(12, 3.6, 2.8, 8.6, 9.2) - _block(12, 0, 4.1, 7.3, 7.9)
    return Scenario(_floor(80, 12) + 0.5 * np.maximum(walls, 0), 12, (5.2, 6), (10.6, 6))


def cliff() -> Scenario:
    """The goal is on a plateau 1 m high, with no way up."""
    return Scenario(_floor(90, 10) + _block(10, 6, -1, 11, 11), 10, (2, 5), (8.5, 5))


SCENARIOS: dict[str, Callable[[], Scenario]] = {
    "patchy": patchy,
    "wall": wall,
    "trap": trap,
    "cliff": cliff,
}


def _nodes(side: float) -> tuple[np.ndarray, ...]:
    axis = np.linspace(0, side, NODES)
    return np.meshgrid(axis, axis)


def _floor(seed: int, side: float) -> np.ndarray:
    return 0.015 * waves(seed, side, (3, 10))


def _block(side: float, x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
    """One inside a rectangle and zero outside, with faces 0.1 m deep."""
    x, y = _nodes(side)
    depth = np.minimum.reduce([x - x0, x1 - x, y - y0, y1 - y])
    return np.clip(depth / 0.1 + 0.5, 0, 1)
