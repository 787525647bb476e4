"""What a worker does: draw a range of trials, walk them, and return their records."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cache
from typing import Any

import equinox as eqx
import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.navigation.setup import Setup
from bipedjax.runtime.arrays import Arrays, join
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.runtime.programs import stored_jit
from bipedjax.runtime.sharding import by_trial, on_each_device, sharded_jit
from bipedjax.sim.driver import drive, step_budget
from bipedjax.sim.records import Ending
from bipedjax.sim.trials import make_tasks
from bipedjax.study.draws import Population, Stream, draw_trials, population, terrain_key
from bipedjax.study.plants import Robot, batch_lanes, devices, make_plant
from bipedjax.study.scene import Scene, ground_source
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.sampling import SampledGrounds
from bipedjax.tube.tube import Tube

Report = Callable[[float], None]

TRACED_LANES = 16  # in one pass over a batch; fixed, because it is a compiled shape
COPIED_NODES = 2**24  # of a batch's ground, at most


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker on any machine needs. Its arrays are NumPy's."""

    config: Config
    setup: Setup
    ground: Ground | SampledGrounds  # from the latter, each trial draws its own
    population: Population
    steps: int  # after which a trial has timed out
    seed: int
    stream: Stream = Stream.RUN
    traces: frozenset[int] = frozenset()
    robot: Robot = None


def make_job(config: Config, scene: Scene, setup: Setup, robot: Robot = None) -> Job:
    steps = step_budget(setup)
    setup, ground = jax.device_get((setup, ground_source(scene)))
    return Job(
        config, setup, ground, population(scene, config, setup), steps, config.seed, robot=robot
    )


def compile_job(job: Job, report: Report) -> int:
    """Compile all that `walk_chunk` runs, and walk nothing. Returns the size of a batch here."""
    with _numerics():
        _walk_batch(job, range(1), [], 0, report)
    return batch_lanes(job.config)


def walk_chunk(job: Job, first: int, stop: int, report: Report) -> Arrays:
    """The records of trials `first` up to `stop`, and `trace/INDEX/FIELD` of those traced."""
    lanes, batches, traces = batch_lanes(job.config), [], {}
    with _numerics():
        for start in range(first, stop, lanes):
            indices = range(start, min(start + lanes, stop))
            wanted = [index for index in indices if index in job.traces]
            for offset in range(0, max(len(wanted), 1), TRACED_LANES):
                records, traced = _walk_batch(
                    job,
                    indices,
                    wanted[offset : offset + TRACED_LANES],
                    job.steps,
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
    job: Job, indices: range, traced: list[int], steps: int, report: Report
) -> tuple[Arrays, Arrays]:
    config, count, lanes = job.config, len(indices), batch_lanes(job.config)
    if len(devices(config)) == 1:
        place, jit, prepare = None, stored_jit, stored_jit(make_tasks)
    else:
        place, jit, prepare = by_trial(), sharded_jit, on_each_device(make_tasks)
    if job.robot is not None and not ENGINES[config.sim].on_host:
        jit = _own_jit  # a user's controller is traced with the loop, and cannot be stored
    draws = _pad_lanes(draw_trials(job.population, job.seed, job.stream, indices), lanes)
    setup = jax.device_put(job.setup)
    trials = jax.device_put(draws, place)
    tasks = prepare(setup, trials)
    grounds = [trial_ground(job, index) for index in indices]
    if isinstance(job.ground, Ground) and lanes * job.ground.heights.size > COPIED_NODES:
        ground = jax.device_put(job.ground)
    else:  # a shared ground too, so that one program serves it and the calibration's drawn ones
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *grounds)
        ground = jax.device_put(_pad_lanes(stacked, lanes), place)
    slots = np.zeros(min(lanes, TRACED_LANES), np.int32)
    slots[: len(traced)] = [index - indices[0] for index in traced]
    starts, goals = draws.conditions.position[:count], draws.goal[:count]
    expected = 10 + np.linalg.norm(goals - starts, axis=1) / 0.17  # steps; moves only the bar

    def progress(done: int, endings: np.ndarray) -> None:
        running = endings[:count] == Ending.RUNNING
        report(float(np.where(running, np.minimum(done / expected, 0.97), 1).sum()))

    plant, segment = make_plant(config, setup.terrain_map, job.robot), ENGINES[config.sim].segment
    world = plant, setup, ground, tasks, trials.conditions
    rollout = drive(*world, steps, slots, segment, progress, jit, count)
    longest = max(1, int(rollout.steps[:count].max()))
    records: dict[str, Any] = {
        name: values[:count, :longest] for name, values in _named(rollout.records).items()
    }
    scale = np.where(job.setup.method.scaled_tube, job.setup.reported.tube, 1)
    tube = jax.device_get(tasks.tube)
    torques = scale * np.asarray(_peak_torques(tube))[:count]
    records |= {
        "index": np.array(indices),
        "ending": rollout.ending[:count],
        "steps": rollout.steps[:count],
        "start": starts,
        "goal": goals,
        "threshold": np.asarray(tasks.threshold)[:count],
        "certified": tube.certified[:count] & (torques <= job.setup.torque_limit),
        "tube_torque": torques,
        "mass_scale": draws.conditions.mass_scale[:count],
        "friction_scale": draws.conditions.friction_scale[:count],
    }
    traces = {
        f"trace/{index}/{name}": values[slot, : rollout.steps[index - indices[0]]]
        for slot, index in enumerate(traced)
        for name, values in _named(rollout.traces).items()
    }
    if not isinstance(job.ground, Ground):  # a replay must not depend on drawing it again
        traces |= {f"trace/{i}/ground": np.asarray(grounds[i - indices[0]].heights) for i in traced}
    return records, traces


@cache
def _own_jit(function: Callable) -> Callable:
    return eqx.filter_jit(function)


def _named(module: Any) -> Arrays:
    named = {field.name: getattr(module, field.name) for field in fields(module)}
    return {name: values for name, values in named.items() if values is not None}


def _pad_lanes(batch: Any, lanes: int) -> Any:
    """Fill the spare lanes with copies of the last trial. Their records are dropped."""
    return jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(lanes), len(leaf) - 1)], batch)


@jax.jit
def _peak_torques(tubes: Tube) -> jax.Array:
    return jax.vmap(lambda tube: tube.peak_torque)(tubes)
