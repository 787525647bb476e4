"""Records as named NumPy arrays, whose first axis is the trial."""

from dataclasses import fields

import numpy as np

from bipedjax.sim.records import Record

Arrays = dict[str, np.ndarray]


def pad_steps(values: np.ndarray, steps: int) -> np.ndarray:
    """Lengthen a (trials, steps, ...) array with what stands after a trial's end."""
    filler = {"f": np.nan, "i": -1, "b": False}[values.dtype.kind]
    padded = np.full((len(values), steps, *values.shape[2:]), filler, values.dtype)
    padded[:, : values.shape[1]] = values
    return padded


def is_per_step(name: str) -> bool:
    return name == "footholds" or name in {field.name for field in fields(Record)}


def join(parts: list[Arrays]) -> Arrays:
    steps = max(part["active"].shape[1] for part in parts)
    return {
        name: np.concatenate(
            [pad_steps(part[name], steps) if is_per_step(name) else part[name] for part in parts]
        )
        for name in parts[0]
    }
