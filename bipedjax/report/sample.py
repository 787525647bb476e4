"""Which trials are drawn, and their records, without loading those of a whole large run."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.lib import format as npy
from numpy.lib.npyio import NpzFile

from bipedjax.errors import InputError
from bipedjax.study.result import Result


def first_trials(result: Result, limit: int) -> np.ndarray:
    """Trials are drawn independently, so the first ones are a fair sample."""
    return np.arange(min(limit, result.summary["trials"]))


def read_rows(result: Result, name: str, trials: Iterable[int]) -> np.ndarray:
    """`result.records[name][trials]`. From a stored run, only those rows are held in memory."""
    records, wanted, count = result.records, np.fromiter(trials, int), result.summary["trials"]
    if len(outside := wanted[(wanted < 0) | (wanted >= count)]):
        raise InputError(f"This run has trials 0 to {count - 1}, not {outside[0]}.")
    if not isinstance(records, NpzFile) or records.zip is None:
        return records[name][wanted]
    with records.zip.open(f"{name}.npy") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, fortran, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
            file
        )
        if fortran:
            return records[name][wanted]
        first, size = file.tell(), math.prod(shape[1:]) * dtype.itemsize
        rows = np.empty((len(wanted), *shape[1:]), dtype)
        for place in np.argsort(wanted):  # seeking backwards in an archive reads it again
            file.seek(first + int(wanted[place]) * size)
            rows[place] = np.frombuffer(file.read(size), dtype).reshape(shape[1:])
    return rows


def read_trial(result: Result, trial: int, *names: str) -> list[np.ndarray]:
    """Per-step records of one trial, up to its end."""
    steps = read_rows(result, "steps", [trial])[0]
    return [read_rows(result, name, [trial])[0, :steps] for name in names]


def step_starts(result: Result, trial: int) -> np.ndarray:
    """When each step of a trial began, s, and when the last ended."""
    if "duration" in result.records:
        return np.cumsum([0, *read_trial(result, trial, "duration")[0]], dtype=float)
    return result.config.gait.step_time * np.arange(read_rows(result, "steps", [trial])[0] + 1)


def example_trial(result: Result) -> int:
    """The first traced trial that walked, else the first that did: never chosen for its outcome."""
    walked = result.records["steps"] > 0
    return next((trial for trial in sorted(result.traces) if walked[trial]), int(walked.argmax()))


def tracked_steps(result: Result, trials: Iterable[int]) -> np.ndarray:
    """The steps that the tube's rate counts: those on one foot, and any that ends in a fall."""
    trials = list(trials)
    active, standing, fell = (read_rows(result, n, trials) for n in ("active", "standing", "fell"))
    return active & (~standing | fell)


def scope(result: Result, shown: int) -> str:
    total = result.summary["trials"]
    if shown < total:
        return f"{shown:,} of {total:,} trials"
    return "1 trial" if total == 1 else f"all {total:,} trials"
