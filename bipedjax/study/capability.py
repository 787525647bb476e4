"""Measure a walker's limits, by walking it over ramps, ledges and rough ground."""

import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bipedjax.algebra import floats
from bipedjax.config import Config, LimitsConfig
from bipedjax.engines import NO_KERNELS, Backend
from bipedjax.errors import InputError
from bipedjax.io.sites import site_from_heights
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.limits import Limits
from bipedjax.navigation.relief import FEATURES, relief
from bipedjax.navigation.stairs import TREAD
from bipedjax.robots.walker import Walker
from bipedjax.runtime.progress import Observer
from bipedjax.sim.records import Ending
from bipedjax.sim.trials import make_trials
from bipedjax.study.draws import with_hardware
from bipedjax.study.evaluate import evaluate, open_store
from bipedjax.study.experiment import Experiment, Options, Parts, load_parts, make_experiment
from bipedjax.study.plants import Robot, find_walker
from bipedjax.study.scene import make_scene
from bipedjax.terrain.builtin import NODES, waves
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import map_from_heights
from bipedjax.terrain.survey import survey

HARDEST = {"slope": 0.64, "ledge": 0.24, "roughness": 0.064}  # the top of each search
SIDE = 5.0  # m, of a course
_ENDS = np.array([(0.8, SIDE / 2), (SIDE - 0.8, SIDE / 2)])
_RAMP = 1.6  # m long
_FLIGHT = 4  # ledges, for a walker that sees them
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
    walker: Walker | Robot,
    config: Config | None = None,
    *,
    features: Iterable[str] = FEATURES,
    trials: int = 16,
    share: float = 0.9,
    rounds: int = 4,
    report: Callable[[Attempt], Any] = lambda attempt: None,
    backend: Backend = "auto",
    observer: Observer | None = None,
) -> Limits:
    """The walker's `limits`, with the largest slope, ledge and roughness that it crosses.

    Each is found by `rounds` of bisection, and is the largest size at which `share`
    of `trials` walks reached the far side, or zero if none was. The walks are blind: the map shows
    level ground, as a survey that misses the feature would. `config` gives the engine, the gait,
    the seed, the hardware and the variations; by default the engine is the C one. `walker` may also
    be what `run` takes as `robot`. A height scan reads the course, as if surveyed perfectly, and
    the ledge of a walker that has one is each riser of a flight of stairs.
    """
    config = replace(
        config or Config(sim="mujoco"),
        method="calibrated",
        without=("tube", "intervals", "route", "footholds"),
        limits=LimitsConfig(),
        start=None,
        goal=None,
    )
    features = tuple(features)
    if not (set(features) <= set(FEATURES) and trials > 0 and rounds > 0 and 0 < share <= 1):
        raise InputError(
            f"Give features from {', '.join(FEATURES)}, at least one trial and one round, and a "
            "share above 0 and at most 1."
        )
    robot: Any = walker
    if isinstance(walker, Walker):  # it holds its own model, policy and controller
        config = replace(config, model=None, policy=None, policy_config=None)
        config = replace(config, controller=Config.controller)
        robot = lambda: walker  # noqa: E731
    if config.scan == "map" and find_walker(config, robot).scans:
        config = replace(config, scan="truth")
    options = Options(robot=robot, backend=backend, observer=observer, workers=0, batch=trials)
    parts, extent = load_parts(config, options), np.full((trials, 2), SIDE, np.float32)
    with jax.enable_x64(False), open_store(config, options) as store:
        blind, walker = _blind_walk(config, parts, trials), find_walker(config, parts.robot)
        limits, ledges = walker.limits, _FLIGHT if walker.scans else 1
        for feature in features:
            courses = (capability_course(feature, config.seed, i, ledges) for i in range(trials))
            shapes = np.stack(list(courses))
            passed, failed = 0.0, HARDEST[feature]
            for _ in range(rounds):
                size = (passed + failed) / 2
                course = replace(blind, ground=Ground(np.float32(size * shapes), extent))  # pyright: ignore[reportArgumentType]
                walked = evaluate(course, trials, store, f"A {feature} of {size:.3g}")
                for obstacle in walked.texts("backend/obstacle"):
                    logging.getLogger("bipedjax").warning(NO_KERNELS.format(obstacle))
                    blind = replace(blind, backend="xla")
                crossed = int(np.sum(walked.column("ending") == Ending.REACHED))
                report(Attempt(feature, size, crossed, trials))
                passed, failed = (size, failed) if crossed >= share * trials else (passed, size)
            limits = replace(limits, **{feature: round(passed, 6)})
    return limits


def _blind_walk(config: Config, parts: Parts, trials: int) -> Experiment:
    """From one side of a level map to the other."""
    walker, random = find_walker(config, parts.robot), np.random.default_rng(config.seed)
    site, vary = site_from_heights(np.zeros((11, 11)), SIDE), config.vary
    level = map_from_heights(np.zeros((11, 11)), np.full(2, SIDE), 0.02)
    level = replace(level, conformal=True)  # no bound is reported, so there is nothing to warn of
    starts = _ENDS[0] + random.uniform(-0.15, 0.15, (trials, 2))
    key = jax.random.key(config.seed)
    batch = make_trials(starts, _ENDS[1], key=key, noise=vary.noise, push=vary.push)
    mass, friction = floats(1 + random.uniform(-1, 1, (2, trials)) * [[vary.mass], [vary.friction]])
    conditions = replace(batch.conditions, mass_scale=mass, friction_scale=friction)
    speed = walker.limits.speed if walker.takes == "velocity" else config.gait.max_speed / 2
    experiment = make_experiment(config, make_scene(site, survey(site), level), parts)
    conditions = with_hardware(
        conditions, experiment.population, config.seed, experiment.stream, range(trials)
    )
    free = replace(walker, limits=replace(walker.limits, **dict.fromkeys(FEATURES, math.inf)))
    return replace(
        experiment,
        setup=jax.device_get(free.adapt(make_setup(config, level, experiment.setup.metric))),
        given=jax.device_get(replace(batch, conditions=conditions)),
        steps=15 + math.ceil(2 * SIDE / max(speed, 0.05) / config.gait.step_time),
    )


def capability_course(feature: str, seed: int, trial: int, ledges: int = 1) -> np.ndarray:
    """Heights whose `feature` is of size 1 on the way across. Even trials go up, and odd down."""
    random = np.random.default_rng([seed, FEATURES.index(feature), trial])
    skew, sense = random.uniform(-_SKEW, _SKEW), (-1) ** trial
    along = _X * np.cos(skew) + _Y * np.sin(skew)
    if feature == "slope":
        return sense * np.clip(along + _RAMP / 2, 0, _RAMP)
    if feature == "ledge":
        return sense * np.clip(np.ceil(along / TREAD + (ledges - 1) / 2), 0, ledges)
    heights = waves(int(random.integers(2**31)), SIDE, _WAVELENGTHS)
    heights *= np.clip((1.5 - np.abs(_X)) / 0.5, 0, 1)  # the ends are level
    way = (np.abs(_Y) < 0.1) & (np.abs(_X) < 1.5)
    return heights / relief(heights, np.full(2, SIDE / (NODES - 1)))[2, way].max()
