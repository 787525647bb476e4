"""A run's records as tables, with a row for each trial or for each step."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.runtime.arrays import Arrays, is_per_step
from bipedjax.sim.records import Ending
from bipedjax.study.causes import Onset, find_causes
from bipedjax.study.guarantees import TRACKING
from bipedjax.study.signs import FEET, known_path
from bipedjax.study.statistics import durations, tally
from bipedjax.study.success import FAULTS, Records, succeeded, violations
from bipedjax.terrain.site import Frame

# Each trial's own share or mean, under the name of the run's in summary.json.
FIGURES = (
    *("coverage", "half_width", "tube_invariance", "tube_radius", "positive_energy"),
    *("measured_energy", "infeasible", "ane", "ane_momentum", "torque_rms"),
    *("tube_invariance_lateral", "tube_radius_lateral"),
)
_STORED = "mass_scale", "friction_scale", "threshold", "certified", "tube_torque"
_COMPONENTS = dict.fromkeys(("slip", "foot_tilt", "scuff"), FEET) | {"landing_error": "xyz"}


def trial_columns(records: Records, frame: Frame, tracks: bool = True) -> Arrays:
    """Places are in the file's coordinates. `tracks` is False for a robot that has no tube."""
    sums, path = tally(records), known_path(records)
    columns = {
        "trial": records["index"],
        "succeeded": succeeded(records),
        "ending": _names(Ending, records["ending"]),
        **_first_fault(records, frame, path),
        **_causes(records, frame),
        **_spread("start", frame.to_user(records["start"]), "xy"),
        **_spread("goal", frame.to_user(records["goal"]), "xy"),
        **_spread("end", frame.to_user(path[:, -1]), "xy"),
        "steps": records["steps"],
        "footsteps": records["landed"].sum(axis=1),
        # Rounded, since the step's duration is stored as a float32.
        "time_s": np.round(durations(records).sum(axis=1), 4),
    }
    for name in (name for name in FIGURES if name in sums):
        total, count = sums[name].T
        columns[name] = np.where(count > 0, total / np.maximum(count, 1), np.nan)
    for name in (*_STORED, *(name for name in records if name.startswith("drawn_"))):
        if name in records:
            columns |= _spread(name, records[name])
    return {name: values for name, values in columns.items() if tracks or name not in TRACKING}


def step_columns(records: Records, frame: Frame) -> Arrays:
    """Every step that took place. Places are in the file's coordinates."""
    active = records["active"]
    row, step = np.nonzero(active)
    columns = {"trial": records["index"][row], "step": step}
    for name in filter(is_per_step, records):
        if name in ("active", "footholds"):
            continue
        values = records[name][active]
        if name in ("foothold", "com", "slip_place", "scuff_place"):
            columns |= _spread(name, frame.to_user(values), "xyz")
        elif labels := _COMPONENTS.get(name):
            columns |= _spread(name, values, labels)
        elif kind := {"phase": Phase, "fallback": Fallback}.get(name):
            columns[name] = _names(kind, values)
        else:
            columns |= _spread(name, values)
    return columns | {_singular(name): steps[active] for name, steps in violations(records).items()}


def _first_fault(records: Records, frame: Frame, path: np.ndarray) -> Arrays:
    """The earliest step that rules success out. That need not be what caused it."""
    found, diverged = violations(records), (records["ending"] == Ending.DIVERGED)[:, None]
    kinds = {_singular(name): found[name] for name in FAULTS if name in found}
    kinds |= {"fall": records["fell"] & ~diverged, "divergence": records["fell"] & diverged}
    marks = np.stack(list(kinds.values()), axis=-1)  # (trials, steps, kinds)
    rows, step = np.arange(len(marks)), marks.any(axis=2).argmax(axis=1)
    name = np.array(list(kinds))[marks[rows, step].argmax(axis=1)]
    faulty, of_the_body = marks[rows, step].any(axis=1), ("body_strike", "fall", "divergence")
    at_a_foot = ~np.isin(name, of_the_body)[:, None]
    place = np.where(at_a_foot, records["foothold"][rows, step, :2], path[rows, step + 1])
    return {
        "first_fault": np.where(faulty, name, ""),
        "fault_step": np.where(faulty, step, -1),
        **_spread("fault", frame.to_user(np.where(np.expand_dims(faulty, 1), place, np.nan)), "xy"),
    }


def _causes(records: Records, frame: Frame) -> Arrays:
    none = Onset("", -1, np.full(2, np.nan), "")
    found = (onset or none for onset in find_causes(records))
    cause, step, place, evidence = map(np.array, zip(*found, strict=True))
    places = _spread("onset", frame.to_user(place), "xy")
    return {"cause": cause, "onset_step": step, **places, "evidence": evidence}


def _spread(name: str, values: np.ndarray, labels: Sequence[str] = "") -> Arrays:
    """A column for each component."""
    if values.ndim == 1:
        return {name: values}
    return {f"{name}_{labels[i] if labels else i}": column for i, column in enumerate(values.T)}


def _names(kind: type[IntEnum], codes: np.ndarray) -> np.ndarray:
    """Empty where the record has -1."""
    return np.array([*(kind(code).name.lower() for code in range(len(kind))), ""])[codes]


def _singular(fault: str) -> str:
    return fault.removesuffix("s")
