"""What a worker does: draw a range of trials, walk them, and return their records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.engines import ENGINES, Backend
from bipedjax.kernels.batches import bind
from bipedjax.kernels.machine import host
from bipedjax.kernels.program import UnsupportedError
from bipedjax.navigation.setup import Setup
from bipedjax.runtime.arrays import Arrays, join
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.runtime.kernels import stored_build, traced_build
from bipedjax.runtime.programs import stored_jit
from bipedjax.runtime.sharding import by_trial, on_each_device, sharded_jit
from bipedjax.sim.driver import drive, step_budget
from bipedjax.sim.records import Ending
from bipedjax.sim.simd import Bind, compile_plant
from bipedjax.sim.trials import Trial, judged_tasks
from bipedjax.study.draws import (
    Population,
    Stream,
    draw_trials,
    for_population,
    population,
    terrain_key,
)
from bipedjax.study.hardware import hardware_records
from bipedjax.study.planners import OwnPlanner
from bipedjax.study.plants import Robot, find_fleet, make_plant
from bipedjax.study.scene import Scene, ground_source
from bipedjax.study.sizing import Footprint, Sizing, choose_batch_size, device_memory, devices
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.sampling import SampledGrounds

Report = Callable[[float], None]

TRACED_AT_ONCE = 16  # in one pass over a batch; fixed, because it is a compiled shape
TASKS_AT_ONCE = 16  # for kernels, which take any number of trials
COPIED_NODES = 2**24  # of a shared ground in a whole batch, at most: 64 MB


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker on any machine needs. Its arrays are NumPy's."""

    config: Config
    setup: Setup
    ground: Ground | SampledGrounds  # one for all, one for each, or a source of drawn ones
    population: Population
    steps: int  # after which a trial has timed out
    seed: int
    stream: Stream = Stream.RUN
    traces: frozenset[int] = frozenset()
    robot: Robot = None
    sizing: Sizing = field(default_factory=Sizing)
    backend: Backend = "auto"
    own_planner: bool = False
    given: Trial | None = None  # a batch of trials, in place of those that would be drawn

    @property
    def runs_users_code(self) -> bool:
        """Its programs are then known by their traces, and not by our source."""
        return self.robot is not None or self.own_planner


def make_job(
    config: Config, scene: Scene, setup: Setup, robot: Robot = None, planner: OwnPlanner = None
) -> Job:
    steps = step_budget(setup)
    setup, ground = jax.device_get((for_population(setup, scene, config), ground_source(scene)))
    source, own = population(scene, config, setup), planner is not None
    source = replace(source, fleet=find_fleet(config, robot))
    return Job(config, setup, ground, source, steps, config.seed, robot=robot, own_planner=own)


def batch_size(job: Job) -> int:
    """The size of the job's batches on this process's devices."""
    sim, drawn = job.config.sim, 0 if isinstance(job.ground, Ground) else job.ground.mean.size
    sizing = job.sizing._replace(trials=job.sizing.trials or job.config.trials)
    footprint = Footprint(drawn, job.setup.traversability.rise.size)
    engine = ENGINES[sim].with_kernels() if elastic(job) else ENGINES[sim]
    if elastic(job) and 2 * (sizing.trials or 1) >= engine.wide_lanes:  # no size compiles anew
        engine = engine._replace(cpu_lanes=engine.wide_lanes)
    return choose_batch_size(engine, sizing, footprint, device_memory(), len(devices(sim)))


def elastic(job: Job) -> bool:
    """Whether it is to run as CPU kernels, whose batches cost only the trials that are in them."""
    sim = job.config.sim
    one_cpu = device_memory() is None and len(devices(sim)) == 1
    return job.backend == "auto" and ENGINES[sim].pure_xla and one_cpu


def compile_job(job: Job, report: Report) -> int:
    """Compile all that `walk_chunk` runs, and walk nothing. Returns the size of a batch here."""
    walk_chunk(replace(job, steps=0, traces=frozenset()), 0, 1, report)
    return batch_size(job)


def compile_body(job: Job) -> None:
    """The part of `compile_job` that takes longest and needs no map: a robot's kernels."""
    if elastic(job) and ENGINES[job.config.sim].has_body:
        with _numerics(), suppress(UnsupportedError):
            trials = _trials(job, range(1))
            ground = _grounds(job, range(1), 1, copies=False)
            plant = make_plant(job.config, job.setup.terrain_map, ground, job.robot)
            compile_plant(plant, jax.device_put(job.setup), ground, trials, _bind(job))


def walk_chunk(job: Job, first: int, stop: int, report: Report) -> Arrays:
    """The records of trials `first` up to `stop`, and `trace/INDEX/FIELD` of those traced.

    `backend/name` says what ran them, and `backend/obstacle` what kept them from the kernels.
    """
    name, obstacle = "xla", ""
    with _numerics():
        try:
            name = f"kernels ({host().name})" if elastic(job) else name
            arrays = _walk_batches(job, first, stop, report)
        except UnsupportedError as error:
            name, obstacle = "xla", str(error)
            arrays = _walk_batches(replace(job, backend="xla"), first, stop, report)
    return arrays | {"backend/name": np.array([name]), "backend/obstacle": np.array([obstacle])}


def _walk_batches(job: Job, first: int, stop: int, report: Report) -> Arrays:
    size, batches, traces = batch_size(job), [], {}
    at_once = size if elastic(job) else TRACED_AT_ONCE
    for start in range(first, stop, size):
        indices = range(start, min(start + size, stop))
        wanted = [index for index in indices if index in job.traces]
        for offset in range(0, max(len(wanted), 1), at_once):
            records, traced = _walk_batch(
                job,
                indices,
                wanted[offset : offset + at_once],
                lambda done, before=start - first: report(before + done),
            )
            traces |= traced
            if offset == 0:
                batches.append(records)
    return join(batches) | traces


def trial_ground(job: Job, index: int) -> Ground:
    if isinstance(job.ground, Ground):
        return job.ground
    return job.ground.draw(terrain_key(job.seed, job.stream, index))


@contextmanager
def _numerics() -> Iterator[None]:
    keep_compiled_code()
    # GPUs would otherwise multiply matrices in TF32, with a 10-bit mantissa.
    with jax.default_matmul_precision("highest"), jax.enable_x64(False):
        yield


def _walk_batch(
    job: Job, indices: range, traced: list[int], report: Report
) -> tuple[Arrays, Arrays]:
    config, count, size = job.config, len(indices), batch_size(job)
    engine, kernels = ENGINES[config.sim], None
    if len(devices(config.sim)) == 1:
        place, jit, prepare = None, stored_jit, stored_jit(judged_tasks)
    else:
        place, jit, prepare = by_trial(), sharded_jit, on_each_device(judged_tasks)
    if job.own_planner or (not engine.on_host and (job.runs_users_code or not engine.pure_xla)):
        jit = _own_jit  # neither a user's code nor a call to Warp can be stored
    draws = _trials(job, indices)
    slots = np.array([index - indices[0] for index in traced], np.int32)
    if elastic(job):
        kernels = _bind(job)
        setup, trials = job.setup, draws
        tasks, *verdicts = _in_pieces(partial(prepare, jax.device_put(setup)), draws)
        ground = grounds = _grounds(job, indices, count, copies=False)
    else:
        setup, trials = jax.device_put(job.setup), jax.device_put(_pad(draws, size), place)
        tasks, *verdicts = prepare(setup, trials)
        grounds = _grounds(job, indices, size, copies=True)
        ground = jax.device_put(grounds, place if grounds.heights.ndim == 3 else None)
        slots = np.pad(slots, (0, min(size, TRACED_AT_ONCE) - len(slots)))
    starts, goals = draws.conditions.position[:count], draws.goal[:count]
    expected = 10 + np.linalg.norm(goals - starts, axis=1) / 0.17  # steps; moves only the bar

    def progress(done: int, endings: np.ndarray) -> None:
        running = endings[:count] == Ending.RUNNING
        report(float(np.where(running, np.minimum(done / expected, 0.97), 1).sum()))

    plant = make_plant(config, setup.terrain_map, grounds, job.robot)
    world = plant, setup, ground, tasks, trials.conditions
    rollout = drive(*world, job.steps, slots, engine.segment, progress, jit, count, kernels)
    longest = max(1, int(rollout.steps[:count].max()))
    records: dict[str, Any] = {
        name: values[:count, :longest] for name, values in _named(rollout.records).items()
    }
    threshold, certified, torque = jax.device_get((tasks.threshold, *verdicts))
    records |= {
        "index": np.array(indices),
        "ending": rollout.ending[:count],
        "steps": rollout.steps[:count],
        "start": starts,
        "goal": goals,
        "threshold": threshold[:count],
        "certified": certified[:count],
        "tube_torque": torque[:count],
        "mass_scale": draws.conditions.mass_scale[:count],
        "friction_scale": draws.conditions.friction_scale[:count],
        "map_offset": _offsets(draws)[:count],
        **hardware_records(draws.conditions),
    }
    if rollout.last_poses is not None:
        records["last_poses"] = rollout.last_poses[:count]
    traces = {
        f"trace/{index}/{name}": values[slot, : rollout.steps[index - indices[0]]]
        for slot, index in enumerate(traced)
        for name, values in _named(rollout.traces).items()
    }
    if not isinstance(job.ground, Ground):  # a replay must not depend on drawing it again
        traces |= {f"trace/{i}/ground": np.array(grounds.heights[i - indices[0]]) for i in traced}
    return records, traces


def _offsets(draws: Trial) -> np.ndarray:
    """m, by which each trial's map is shifted against the world."""
    offset = draws.conditions.offset
    return np.linalg.norm(0 * draws.goal if offset is None else offset, axis=1)


def _trials(job: Job, indices: range) -> Trial:
    if job.given is None:
        return draw_trials(job.population, job.seed, job.stream, indices)
    return _rows(job.given, np.array(indices))


def _grounds(job: Job, indices: range, size: int, copies: bool) -> Ground:
    """Each trial's ground, or else one for all.

    A shared ground that is small is copied to every batch element, so that one program serves
    both it and the calibration's drawn grounds.
    """
    source = job.ground
    if isinstance(source, Ground):
        if source.heights.ndim == 3:
            return _pad(_rows(source, np.array(indices)), size)
        if copies and size * source.heights.size > COPIED_NODES:
            return source
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), source)
    keys = np.stack([terrain_key(job.seed, job.stream, index) for index in indices])
    if device_memory() is None or ENGINES[job.config.sim].on_host:
        heights = _pad(source.draw_heights(keys), size)
    else:  # each accelerator draws its own share
        own = devices(job.config.sim)
        shares = np.split(_pad(keys, size), len(own))
        parts: list[Any] = list(map(source.draw_heights, shares, own))
        heights, shape = parts[0], (size, *source.mean.shape)
        if len(own) > 1:
            heights = jax.make_array_from_single_device_arrays(shape, by_trial(), parts)
    return Ground(heights, np.tile(np.float32(source.extent), (size, 1)))  # pyright: ignore[reportArgumentType]


def _bind(job: Job) -> Bind:
    return partial(bind, build=traced_build if job.runs_users_code else stored_build)


@cache
def _own_jit(function: Callable) -> Callable:
    return eqx.filter_jit(function)


def _named(module: Any) -> Arrays:
    named = {each.name: getattr(module, each.name) for each in fields(module)}
    return {name: values for name, values in named.items() if values is not None}


def _in_pieces(function: Callable, batch: Any) -> Any:
    """`function(batch)` on the host, from calls of one size, so that XLA compiles it once."""
    count, found = len(jax.tree.leaves(batch)[0]), []
    for first in range(0, count, TASKS_AT_ONCE):
        piece = _rows(batch, slice(first, first + TASKS_AT_ONCE))
        found.append(function(_pad(piece, TASKS_AT_ONCE)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)


def _rows(batch: Any, which: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[which], batch)


def _pad(batch: Any, size: int) -> Any:
    """Fill the spare elements with copies of the last trial. Their records are dropped."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(size), len(leaf) - 1)], batch)
