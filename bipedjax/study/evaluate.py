"""The one way to walk an experiment's trials: into a store, which resumes what was interrupted."""

import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.special import ndtri

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.cache import cache_dir, keep_compiled_code
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.progress import Observer
from bipedjax.study.experiment import Experiment, Options
from bipedjax.study.runner import Runner, open_executor
from bipedjax.study.success import succeeded
from bipedjax.study.target import walk_towards
from bipedjax.terrain.gridding import is_known

IDENTITY = "run/identity"  # in each chunk of a folder whose name does not give it


@dataclass(frozen=True)
class Store:
    """A folder of walked trials, and the workers that walk those which it lacks."""

    folder: Path
    runner: Runner
    shared: bool = True  # each experiment has a folder of its own within
    used: dict[Path, int] = field(default_factory=dict)  # the trials asked of each folder


def evaluate(experiment: Experiment, trials: int, store: Store, title: str = "Walking") -> Chunks:
    """The records of trials 0 up to `trials`. None that the store holds is walked again."""
    chunks = _open_chunks(experiment, trials, store)
    if chunks.missing(trials, trials) or not store.shared:
        stamp = {} if store.shared else {IDENTITY: np.array([experiment.identity])}
        with jax.enable_x64(False):
            store.runner.walk(
                experiment.job, trials, chunks, title, lambda raw: score(experiment, raw) | stamp
            )
    return chunks


def evaluate_each(
    experiments: Sequence[Experiment], trials: int, store: Store, title: str = "Walking"
) -> list[Chunks]:
    """As `evaluate`. They walk side by side, since one may not fill the workers."""
    if len(experiments) == 1:
        return [evaluate(experiments[0], trials, store, title)]
    found = [_open_chunks(each, trials, store) for each in experiments]
    pairs = zip(experiments, found, strict=True)
    distinct = {chunks.folder: (each.job, chunks, partial(score, each)) for each, chunks in pairs}
    with jax.enable_x64(False):
        store.runner.walk_each(list(distinct.values()), trials, title)
    return found


def _open_chunks(experiment: Experiment, trials: int, store: Store) -> Chunks:
    chunks = Chunks(store.folder / (f"{experiment.identity}-{trials}" if store.shared else ""))
    chunks.folder.mkdir(parents=True, exist_ok=True)
    discard_damaged(chunks, store.runner.observer)
    store.used[chunks.folder] = trials
    return chunks


def evaluate_towards(
    experiment: Experiment, store: Store, target: float, confidence: float
) -> Chunks:
    """The config's trials in a store of their own, or fewer if those rule the target out."""

    def failures(trials: int) -> int:
        return int(np.sum(~evaluate(experiment, trials, store).column("succeeded")))

    chunks = Chunks(store.folder)
    done = max((span.stop for span in chunks.finished()), default=0)
    walk_towards(target, confidence, experiment.config.trials, failures, done)
    return chunks


def discard_damaged(chunks: Chunks, observer: Observer) -> None:
    for path in chunks.discard_damaged():
        observer.notice(f"{path} is damaged, so its trials walk again. The others are kept.")


@contextmanager
def open_store(config: Config, options: Options, folder: Path | None = None) -> Iterator[Store]:
    """With workers for `config.trials`. Without a `folder`, the trials are not kept."""
    workers, scheduler, batch = (options.get(key) for key in ("workers", "scheduler", "batch"))
    if not all(isinstance(options.get(key), str | None) for key in ("robot", "planner")):
        if workers or scheduler:
            raise InputError("Workers load your code from its file. Give it as FILE.py:NAME.")
        workers = 0
    keep_compiled_code()
    with (
        open_executor(config, workers, scheduler, batch) as executor,
        tempfile.TemporaryDirectory(prefix="bipedjax-") as scratch,
    ):
        runner = Runner(executor, options.get("observer") or Observer(), batch)
        yield Store(folder or Path(scratch), runner)


@contextmanager
def cached_store(runner: Runner) -> Iterator[Store]:
    """For trials that are only a means to a result. They outlast nothing but an interruption."""
    store = Store(cache_dir("calibrations"), runner)
    yield store
    for folder in store.used:
        shutil.rmtree(folder, ignore_errors=True)


def score(experiment: Experiment, arrays: Arrays) -> Arrays:
    """Adds places in the user's coordinates, the constants that the figures need, and success."""
    scene, gait = experiment.scene, experiment.setup.gait
    constants = {
        "max_step_height": np.float32(experiment.config.gait.max_step_height),
        "step_time": gait.duration,
        "gp_threshold": gp_half_widths(experiment).mean(),
    }
    added = {f"{key}s": scene.frame.to_user(arrays[key]) for key in ("foothold", "start", "goal")}
    added |= {key: np.full(len(arrays["ending"]), value) for key, value in constants.items()}
    if scene.truth_known is not None:
        feet = np.nan_to_num(arrays["foothold"][..., :2])
        known = is_known(scene.truth_known, scene.survey.extent, feet)
        added["in_hole"] = arrays["in_hole"] | (arrays["landed"] & ~known)
    return arrays | added | {"succeeded": succeeded(arrays | added)}


def gp_half_widths(experiment: Experiment) -> np.ndarray:
    """The GP's own 1 − δ interval, at each held-out point."""
    return -ndtri(experiment.config.delta / 2) * experiment.population.deviations.astype(float)
