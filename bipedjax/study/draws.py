"""What is random in a trial. It depends on the seed, the stream and the index, and nothing else."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import partial

import jax
import numpy as np
from scipy import ndimage

from bipedjax.config import Config, VariationConfig
from bipedjax.navigation.setup import Setup
from bipedjax.sim.plant import Conditions
from bipedjax.sim.trials import Trial
from bipedjax.study.hardware import Fleet
from bipedjax.study.scene import Scene
from bipedjax.terrain.map import TerrainMap

MIN_INSET = 0.7  # m from the map's edge to a drawn start or goal
HOLE_CLEARANCE = 0.6  # m
HEADING_ERROR = np.radians(10)  # at most
VELOCITY_ERROR = 0.02  # m/s, standard deviation
_ENDS = 64  # pairs that stand for all the starts and goals of a run
SAMPLE_LIMIT = 2000  # calibration points per trial; more would only slow the sort


class Stream(IntEnum):
    """Trials of different purposes share no random number."""

    RUN = 0
    PILOT = 1
    CALIBRATION = 2
    CERTIFY = 3
    TUNING = 4


@dataclass(frozen=True, eq=False)
class Population:
    """The distribution of trials, in local metres."""

    extent: np.ndarray
    start: np.ndarray | None  # the user's
    goal: np.ndarray | None
    suggested: np.ndarray | None  # (2, 2), the site's
    places: np.ndarray | None  # (n, 2) where a walk may begin or end; None for anywhere
    residuals: np.ndarray  # of every surveyed point that did not train the map
    residual_scales: np.ndarray
    deviations: np.ndarray  # the GP's own standard deviation at those points
    sample_size: int
    vary: VariationConfig
    grouped: bool = False
    setup: Setup | None = None  # whose planner may move drawn ends to where the robot can stand
    fleet: Fleet | None = None  # None for ideal hardware


def population(scene: Scene, config: Config, setup: Setup | None = None) -> Population:
    start, goal = (
        None if point is None else scene.frame.to_local(point)
        for point in (config.start, config.goal)
    )
    known = scene.survey.known
    # A refined map's two groups of points must not be mixed, so every trial has the map's own.
    spare = scene.survey.spare[: 0 if (grouped := scene.terrain_map.added > 0) else None]
    held_out = np.concatenate([scene.survey.calibration, spare])
    size = min(len(scene.survey.calibration), max(SAMPLE_LIMIT, int(2 / config.delta)))
    means, scales, deviations = map(np.asarray, _look_up(scene.terrain_map, held_out[:, :2]))
    return Population(
        extent=np.asarray(scene.survey.extent, float),
        start=start,
        goal=goal,
        suggested=scene.suggested,
        places=None if known.all() else _places(known, scene.survey.extent),
        residuals=(held_out[:, 2] - means).astype(np.float32),
        residual_scales=scales,
        deviations=deviations,
        sample_size=len(held_out) if grouped else size,
        grouped=grouped,
        vary=config.vary,
        setup=setup,
    )


def for_population(setup: Setup, scene: Scene, config: Config) -> Setup:
    """Made ready for the ends that this config's trials draw. Those do not depend on its seed."""
    source = population(scene, config, setup)
    trials = draw_trials(source, 0, Stream.PILOT, range(_ENDS))
    return setup.planner.between(
        setup, np.asarray(trials.conditions.position), np.asarray(trials.goal)
    )


def draw_trials(source: Population, seed: int, stream: Stream, indices: Iterable[int]) -> Trial:
    indices = list(indices)
    draws = [_numbers(source, _generator(seed, stream, index, 0)) for index in indices]
    columns: list = [np.array(column) for column in zip(*draws, strict=True)]
    shares, errors, velocity, key, sample, bearing = columns
    (start, goal), (turn, mass, friction), vary = _ends(source, shares), errors.T, source.vary
    heading = np.arctan2(*(goal - start).T[::-1]) + HEADING_ERROR * turn
    for given, ends in ((source.start, start), (source.goal, goal)):
        if source.setup is not None and given is None:
            room = partial(source.setup.planner.standing_room, source.setup.gait)
            ends[:] = list(map(room, ends, heading))
    values = {
        "position": start,
        "heading": heading,
        "velocity": velocity,
        "mass_scale": 1 + vary.mass * mass,
        "friction_scale": 1 + vary.friction * friction,
        "noise": np.full(len(draws), vary.noise),
        "push": np.full(len(draws), vary.push),
        "offset": vary.offset * np.stack([np.cos(bearing), np.sin(bearing)], 1, dtype=np.float32),
    }
    arrays: dict = {name: value.astype(np.float32) for name, value in values.items()}
    sample = np.sort(sample) if source.grouped else sample
    own: tuple = goal.astype(np.float32), source.residuals[sample], source.residual_scales[sample]
    return Trial(with_hardware(Conditions(**arrays, key=key), source, seed, stream, indices), *own)


def with_hardware(
    conditions: Conditions, source: Population, seed: int, stream: Stream, indices: Iterable[int]
) -> Conditions:
    """These trials' conditions, with their hardware and the time and direction of their pushes."""
    vary, heading = source.vary, np.asarray(conditions.heading)
    if vary.push_time is not None:
        conditions = replace(conditions, push_time=np.full_like(heading, vary.push_time))
    if vary.push_direction is not None:
        direction = (heading + np.radians(vary.push_direction)).astype(heading.dtype)
        conditions = replace(conditions, push_direction=direction)
    if source.fleet is None:
        return conditions
    return source.fleet.equip(conditions, [_generator(seed, stream, i, 2) for i in indices])


def terrain_key(seed: int, stream: Stream, index: int) -> np.ndarray:
    """The key of a trial's own ground, when grounds are drawn from the survey."""
    return _generator(seed, stream, index, 1).integers(2**32, size=2, dtype=np.uint32)


def _generator(seed: int, stream: Stream, index: int, purpose: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, index, purpose)))


def _numbers(source: Population, random: np.random.Generator) -> tuple:
    """Each is drawn whether or not it is used, so that runs with other options are paired."""
    return (
        random.random(8),
        random.uniform(-1, 1, 3),
        random.normal(0, VELOCITY_ERROR, 2),
        random.integers(2**32, size=2, dtype=np.uint32),
        random.choice(len(source.residuals), source.sample_size, replace=False),
        random.uniform(0, 2 * np.pi),
    )


def _ends(source: Population, shares: np.ndarray) -> np.ndarray:
    """Starts and goals: near opposite corners, unless the user or the site says otherwise."""
    extent, jitter = source.extent, shares[:, 2:6].reshape(-1, 2, 2)
    corner = shares[:, :2] < 0.5
    if source.start is not None:
        corner[:] = source.start > extent / 2
    elif source.goal is not None:
        corner[:] = source.goal < extent / 2
    inset = np.maximum(MIN_INSET, 0.03 * extent) + jitter * np.maximum(0.2, 0.04 * extent)
    inset = np.minimum(inset, extent / 2)
    ends = np.where(np.stack([corner, ~corner], 1), extent - inset, inset)
    if source.suggested is not None:
        ends = source.suggested + 0.3 * (jitter - 0.5)
    for side, given in enumerate((source.start, source.goal)):
        if given is not None:
            ends[:, side] = given
        elif source.places is not None:
            wishes = zip(ends[:, side], shares[:, 6 + side], strict=True)
            ends[:, side] = [_nearby(source.places, *wish) for wish in wishes]
    return ends.swapaxes(0, 1)


def _nearby(places: np.ndarray, point: np.ndarray, pick: float) -> np.ndarray:
    count = min(16, len(places))
    nearest = np.argpartition(np.sum((places - point) ** 2, axis=1), count - 1)[:count]
    return places[np.sort(nearest)[int(pick * count)]]


def _places(known: np.ndarray, extent: np.ndarray) -> np.ndarray:
    """Nodes of the largest connected area that is well clear of holes and edges."""
    cell = extent[::-1] / (np.array(known.shape) - 1)
    clearance = np.asarray(ndimage.distance_transform_edt(np.pad(known, 1), cell))[1:-1, 1:-1]
    clear = clearance >= min(HOLE_CLEARANCE + cell.max(), 0.8 * clearance.max())
    labels = np.asarray(ndimage.label(clear)[0])  # pyright: ignore[reportIndexIssue]
    nodes = np.argwhere(labels == 1 + np.bincount(labels.ravel())[1:].argmax())
    return (nodes * cell)[:: 1 + len(nodes) // 20_000, ::-1]


@jax.jit
def _look_up(terrain_map: TerrainMap, points: jax.Array) -> tuple[jax.Array, ...]:
    return terrain_map.mean.at(points), terrain_map.scale.at(points), terrain_map.std.at(points)
