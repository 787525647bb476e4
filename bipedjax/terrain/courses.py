"""Seeded courses at the scale of a foot. They are frozen: published figures depend on them.

Each is 5 m square, and its obstacle spans the whole of it, so there is no way round.
"""

from collections.abc import Callable

import jax
import numpy as np

from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.scenarios import Scenario

SIDE, NODES = 5.0, 251  # m; cells of 2 cm
SURVEY_NODES, SURVEY_NOISE = 201, 0.003  # heights 2.5 cm apart; m
_X, _Y = np.meshgrid(*[np.linspace(0, SIDE, NODES)] * 2)
_BAND = 1.3, 3.7  # m, the x between which blocks, stones and rocks lie
_ENDS = (0.7, 2.5), (4.3, 2.5)

# NumPy promises never to change this stream.
Random = np.random.RandomState


def stairs(random: Random) -> Scenario:
    """Four rises of 0.12 to 0.18 m with treads of 0.28 to 0.40 m, met up to 45° off square."""
    rise, tread = random.uniform(0.12, 0.18), random.uniform(0.28, 0.40)
    along, ends = _flight(random, 1.5 * tread, np.pi / 4)
    return Scenario(rise * np.clip(np.floor(along / tread + 2.5), 0, 4), SIDE, *ends)


def ramp(random: Random) -> Scenario:
    """A slope of 25°, 2 m long."""
    along, ends = _flight(random, 1.0, 0.0)
    return Scenario(np.tan(np.radians(25)) * np.clip(along + 1, 0, 2), SIDE, *ends)


def blocks(random: Random) -> Scenario:
    """Blocks of 0.4 m, each tilted by up to 15°, with their middles 0 to 0.15 m high."""
    shape, x, y = (14, 6), (_X - _BAND[0]) / 0.4, _Y / 0.4 + random.uniform()
    levels, aspects = random.uniform(0, 0.15, shape), random.uniform(0, 2 * np.pi, shape)
    slopes = np.tan(np.radians(random.uniform(0, 15, shape)))
    at = y.astype(int), np.clip(x, 0, 5).astype(int)
    uphill = 0.4 * (np.cos(aspects[at]) * (x % 1 - 0.5) + np.sin(aspects[at]) * (y % 1 - 0.5))
    return Scenario(np.where((x >= 0) & (x < 6), levels[at] + slopes[at] * uphill, 0), SIDE, *_ENDS)


def stones(random: Random) -> Scenario:
    """Stones of 0.35 to 0.5 m within 2 cm of level, between gaps of 0.1 to 0.2 m, 0.4 m deep."""
    heights, west = np.where(_BAND[0] > _X, 0, -0.4), _BAND[0]
    for _ in range(4):
        west += random.uniform(0.1, 0.2)
        east, south = west + random.uniform(0.35, 0.5), -random.uniform(0, 0.5)
        while south < SIDE:
            north = south + random.uniform(0.35, 0.5)
            stone = (west <= _X) & (east > _X) & (south <= _Y) & (north > _Y)
            heights[stone], south = random.uniform(-0.02, 0.02), north + random.uniform(0.1, 0.2)
        west = east
    heights[west + random.uniform(0.1, 0.2) <= _X] = 0
    return Scenario(heights, SIDE, _ENDS[0], (4.5, 2.5))


def rocks(random: Random) -> Scenario:
    """Thirty rounded rocks, 0.2 to 0.5 m across and 0.05 to 0.28 m high."""
    heights = np.zeros_like(_X)
    for _ in range(30):
        x, y = random.uniform(_BAND[0] + 0.2, _BAND[1] - 0.2), random.uniform(0, SIDE)
        radius, height = random.uniform(0.1, 0.25), random.uniform(0.05, 0.28)
        dome = np.maximum(1 - ((_X - x) ** 2 + (_Y - y) ** 2) / radius**2, 0)
        heights = np.maximum(heights, height * np.sqrt(dome))
    return Scenario(heights, SIDE, *_ENDS)


COURSES: dict[str, Callable[[Random], Scenario]] = {
    make.__name__: make for make in (stairs, ramp, blocks, stones, rocks)
}


def course(name: str) -> Scenario | None:
    """From a name such as `stairs`, `stairs-7` or `stairs-7-back`, which swaps start and goal."""
    kind, _, seed = name.removesuffix("-back").partition("-")
    if kind not in COURSES or not (seed == "" or (seed.isdecimal() and len(seed) < 10)):
        return None
    made = COURSES[kind](Random([list(COURSES).index(kind), int(seed or 0)]))
    return made._replace(start=made.goal, goal=made.start) if name.endswith("-back") else made


def scan(ground: Ground) -> np.ndarray:
    """The (n, 3) heights that a scanner measures on a course."""
    nodes = grid_nodes(np.asarray(ground.extent, float), (SURVEY_NODES,) * 2).reshape(-1, 2)
    heights = np.asarray(jax.jit(jax.vmap(ground.height))(nodes))
    return np.column_stack([nodes, heights + Random(0).normal(0, SURVEY_NOISE, len(nodes))])


def _flight(random: Random, half: float, widest: float) -> tuple[np.ndarray, list]:
    """Distance uphill from the middle at any angle to the grid, and ends 0.7 m clear of ±`half`."""
    angle, off = random.uniform(0, 2 * np.pi), random.uniform(-widest, widest)
    along = (_X - SIDE / 2) * np.cos(angle) + (_Y - SIDE / 2) * np.sin(angle)
    reach = (half + 0.7) / np.cos(off) * np.array([np.cos(angle + off), np.sin(angle + off)])
    return along, [tuple((SIDE / 2 + sense * reach).tolist()) for sense in (-1, 1)]
