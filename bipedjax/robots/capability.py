"""Measure a walker's limits, by walking it over ramps, ledges and rough ground."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bipedjax.algebra import floats
from bipedjax.config import Config
from bipedjax.engines import NO_KERNELS
from bipedjax.errors import InputError
from bipedjax.kernels.batches import bind
from bipedjax.kernels.program import UnsupportedError
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.limits import Limits
from bipedjax.navigation.relief import FEATURES, relief
from bipedjax.robots.walker import Walker
from bipedjax.sim.driver import drive
from bipedjax.sim.records import Ending
from bipedjax.sim.trials import make_tasks, make_trials
from bipedjax.terrain.builtin import NODES, waves
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import map_from_heights

HARDEST = {"slope": 0.64, "ledge": 0.24, "roughness": 0.064}  # the top of each search
SIDE = 5.0  # m, of a course
_ENDS = np.array([(0.8, SIDE / 2), (SIDE - 0.8, SIDE / 2)])
_RAMP = 1.6  # m long
_SKEW = np.radians(40)  # at most, between the way and the fall line
_WAVELENGTHS = 0.5, 2.5  # m
_X, _Y = np.meshgrid(*[np.linspace(-SIDE / 2, SIDE / 2, NODES)] * 2)


class Attempt(NamedTuple):
    """One batch of walks over one kind of course."""

    feature: str
    size: float
    crossed: int
    trials: int


def measure_limits(
    walker: Walker,
    config: Config | None = None,
    *,
    features: Iterable[str] = FEATURES,
    trials: int = 16,
    share: float = 0.9,
    rounds: int = 4,
    report: Callable[[Attempt], Any] = lambda attempt: None,
) -> Limits:
    """The walker's `limits`, with the largest slope, ledge and roughness that it crosses.

    Each is found by `rounds` of bisection below HARDEST, and is the largest size at which `share`
    of `trials` walks reached the far side, or zero if none was. The walks are blind: the map shows
    level ground, as a survey that misses the feature would. `config` gives the engine, the gait,
    the seed and the variations; by default the engine is the C one.
    """
    config = replace(config or Config(sim="mujoco"), method="calibrated")
    config = replace(config, without=("tube", "intervals", "route", "footholds"))
    features = tuple(features)
    if not (set(features) <= set(FEATURES) and trials > 0 and rounds > 0 and 0 < share <= 1):
        raise InputError(
            f"Give features from {', '.join(FEATURES)}, at least one trial and one round, and a "
            "share above 0 and at most 1."
        )
    plant, random, vary = walker.plant(config.sim), np.random.default_rng(config.seed), config.vary
    level = map_from_heights(np.zeros((11, 11)), np.full(2, SIDE), 0.02)
    level = replace(level, conformal=True)  # no bound is reported, so there is nothing to warn of
    free = replace(walker.limits, **dict.fromkeys(FEATURES, math.inf))
    setup = replace(walker, limits=free).adapt(make_setup(config, level))
    starts = _ENDS[0] + random.uniform(-0.15, 0.15, (trials, 2))
    key = jax.random.key(config.seed)
    batch = make_trials(starts, _ENDS[1], key=key, noise=vary.noise, push=vary.push)
    mass, friction = floats(1 + random.uniform(-1, 1, (2, trials)) * [[vary.mass], [vary.friction]])
    conditions = replace(batch.conditions, mass_scale=mass, friction_scale=friction)
    tasks, extent = jax.jit(make_tasks)(setup, batch), floats(np.full((trials, 2), SIDE))
    speed = walker.limits.speed if walker.takes == "velocity" else config.gait.max_speed / 2
    steps = 15 + math.ceil(2 * SIDE / max(speed, 0.05) / setup.gait.duration)

    on_cpu = jax.default_backend() == "cpu" and extent.dtype == np.float32
    found, kernels = {}, bind if on_cpu else None
    for feature in features:
        shapes = np.stack([capability_course(feature, config.seed, lane) for lane in range(trials)])
        passed, failed = 0.0, HARDEST[feature]
        for _ in range(rounds):
            size = (passed + failed) / 2
            ground = Ground(floats(size * shapes), extent)
            world = plant, setup, ground, tasks, conditions
            try:
                endings = drive(*world, steps, bind=kernels).ending
            except UnsupportedError as error:
                logging.getLogger("bipedjax").warning(NO_KERNELS.format(error))
                endings, kernels = drive(*world, steps).ending, None
            crossed = int(np.sum(endings == Ending.REACHED))
            report(Attempt(feature, size, crossed, trials))
            passed, failed = (size, failed) if crossed >= share * trials else (passed, size)
        found[feature] = round(passed, 6)
    return replace(walker.limits, **found)


def capability_course(feature: str, seed: int, lane: int) -> np.ndarray:
    """Heights whose `feature` is of size 1 on the way across. Even lanes go up, and odd down."""
    random = np.random.default_rng([seed, FEATURES.index(feature), lane])
    skew, sense = random.uniform(-_SKEW, _SKEW), (-1) ** lane
    along = _X * np.cos(skew) + _Y * np.sin(skew)
    if feature == "slope":
        return sense * np.clip(along + _RAMP / 2, 0, _RAMP)
    if feature == "ledge":
        return sense * (along > 0).astype(float)
    heights = waves(int(random.integers(2**31)), SIDE, _WAVELENGTHS)
    heights *= np.clip((1.5 - np.abs(_X)) / 0.5, 0, 1)  # the ends are level
    way = (np.abs(_Y) < 0.1) & (np.abs(_X) < 1.5)
    return heights / relief(heights, np.full(2, SIDE / (NODES - 1)))[2, way].max()
