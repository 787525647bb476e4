"""The built-in terrains. They are frozen: every published figure depends on these numbers.

T1 to T5 are the benchmark. The other scenarios each pose one problem, sized so that 700 points show
it. A course is seeded and at the scale of a foot, and there is no way round its obstacle.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.ground import Ground

NODES = 201  # along each side, for every scenario

# name: (side in m, relief in m)
SIZES = {
    "T1": (20.0, 0.7),
    "T2": (20.0, 0.7),
    "T3": (20.0, 0.7),
    "T4": (6.0, 0.2),
    "T5": (6.0, 0.2),
}

SIDE = 5.0  # m, of a course
SURVEY_NODES, SURVEY_NOISE = 201, 0.003  # heights 2.5 cm apart; m
_X, _Y = np.meshgrid(*[np.linspace(0, SIDE, 251)] * 2)  # cells of 2 cm
_BAND = 1.3, 3.7  # m, the x between which blocks, stones and rocks lie
_ENDS = (0.7, 2.5), (4.3, 2.5)

Random = np.random.RandomState  # NumPy promises never to change this stream


class Scenario(NamedTuple):
    heights: np.ndarray  # m, rows up in y
    side: float  # m
    start: tuple[float, float] | None = None  # m; by default trials cross from corner to corner
    goal: tuple[float, float] | None = None  # m


def waves(
    seed: int,
    side: float,
    wavelengths: tuple[float, float],
    heading: float = 0.0,
    spread: float = np.pi,
) -> np.ndarray:
    """Smooth random relief of unit variance, with equal power per octave of wavelength (m).

    Its waves run within `spread` (rad) of `heading`.
    """
    random = Random(seed)
    count = 400
    number = 2 * np.pi / np.exp(random.uniform(*np.log(wavelengths), size=count))
    angle = heading + random.uniform(-spread, spread, count)
    phase = np.exp(2j * np.pi * random.uniform(size=count))
    axis = np.linspace(0, side, NODES)
    along_x = np.exp(1j * np.outer(number * np.cos(angle), axis))
    along_y = np.exp(1j * np.outer(axis, number * np.sin(angle)))
    relief = np.real((along_y * phase) @ along_x)
    return (relief - relief.mean()) / relief.std()


def benchmark(name: str) -> Scenario:
    """T1 to T5.

    Each is broad relief that the survey resolves, plus finer relief that it mostly cannot. The
    share of the latter sets the conformal bound, and was chosen to match the paper's.
    """
    side, relief = SIZES[name]
    match name:
        case "T1":  # bumps on low rises
            broad, fine = waves(10, side, (6, 16)), 0.90 * waves(11, side, (1.2, 3.2))
        case "T2":  # a swell, crossed by shorter ripples
            broad = waves(20, side, (4, 8), heading=0.5, spread=0.45)
            fine = 0.85 * waves(21, side, (1.3, 3.0), heading=1.2, spread=1.0)
        case "T3":  # hills, with softer undulations
            broad, fine = waves(30, side, (8, 20)), 0.55 * waves(31, side, (1.4, 2.6))
        case "T4":  # even roughness
            broad, fine = waves(40, side, (1.0, 2.5)), 0.85 * waves(41, side, (0.43, 1.0))
        case _:  # ruts
            broad = waves(50, side, (1.0, 3.0))
            fine = 1.00 * waves(51, side, (0.42, 1.0), heading=2.0, spread=0.9)
    heights = broad + fine
    return Scenario(relief * (heights - heights.min()) / np.ptp(heights), side)


def jacksboro() -> Scenario:
    """The Jacksboro fault's elevation model from matplotlib's sample data, made square."""
    from matplotlib import cbook

    path = cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
    with np.load(str(path)) as data:
        return Scenario(data["elevation"][::-1].astype(float), 20.0)  # stored with north first


def patchy() -> Scenario:
    """Smooth for x < 10 m and rough beyond."""
    rough = np.clip(np.linspace(0, 20, NODES) - 9.5, 0, 1)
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
    **{name: partial(benchmark, name) for name in SIZES},
    **{make.__name__: make for make in (jacksboro, patchy, wall, trap, cliff)},
}


def _floor(seed: int, side: float) -> np.ndarray:
    return 0.015 * waves(seed, side, (3, 10))


def _block(side: float, x0: float, y0: float, x1: float, y1: float) -> np.ndarray:
    """One inside a rectangle and zero outside, with faces 0.1 m deep."""
    x, y = np.meshgrid(*[np.linspace(0, side, NODES)] * 2)
    depth = np.minimum.reduce([x - x0, x1 - x, y - y0, y1 - y])
    return np.clip(depth / 0.1 + 0.5, 0, 1)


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
    return _stepping_stones(random, 4, (0.1, 0.2))


def leaps(random: Random) -> Scenario:
    """The same stones, between gaps of 0.2 to 0.3 m."""
    return _stepping_stones(random, 3, (0.2, 0.3))


def _stepping_stones(random: Random, rows: int, gaps: tuple[float, float]) -> Scenario:
    heights, west = np.where(_BAND[0] > _X, 0, -0.4), _BAND[0]
    for _ in range(rows):
        west += random.uniform(*gaps)
        east, south = west + random.uniform(0.35, 0.5), -random.uniform(0, 0.5)
        while south < SIDE:
            north = south + random.uniform(0.35, 0.5)
            stone = (west <= _X) & (east > _X) & (south <= _Y) & (north > _Y)
            heights[stone], south = random.uniform(-0.02, 0.02), north + random.uniform(*gaps)
        west = east
    heights[west + random.uniform(*gaps) <= _X] = 0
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


def bridges(random: Random) -> Scenario:
    """A pit, with a beam 0.36 to 0.4 m wide straight over it, and one 1 m wide to the side."""
    beam, aside = random.uniform(0.36, 0.4), random.choice([-1.5, 1.5])
    off = _Y - SIDE / 2
    pit = (_BAND[0] < _X) & (_BAND[1] > _X) & (np.abs(off) > beam / 2) & (np.abs(off - aside) > 0.5)
    return Scenario(-0.4 * pit, SIDE, *_ENDS)


COURSES: dict[str, Callable[[Random], Scenario]] = {
    make.__name__: make for make in (stairs, ramp, blocks, stones, rocks, leaps, bridges)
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
