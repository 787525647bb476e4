"""Which trials failed, where, and what their last steps show."""

from typing import NamedTuple

import numpy as np

from bipedjax.navigation.phases import Fallback
from bipedjax.report.sample import read_rows
from bipedjax.sim.records import Ending
from bipedjax.study.result import Result
from bipedjax.study.success import FAULTS, succeeded, violations

LOOK_BACK = 3  # steps before an ending in which its causes are looked for
OUTCOMES = {
    Ending.FELL: "Fell",
    Ending.STUCK: "Stuck",
    Ending.TIMED_OUT: "Timed out",
    Ending.LEFT_MAP: "Left the map",
    Ending.DIVERGED: "Diverged",
    Ending.REFUSED: "Refused",
    Ending.REACHED: "Unsafe step",  # the only way in which a trial that arrives can fail
}
_MEANINGS = {
    Ending.STUCK: "made no progress",
    Ending.DIVERGED: "the simulation gave a NaN",
    Ending.REFUSED: "no safe route from its start to its goal",
}
_FIELDS = ("steps", "start", "com", "foothold", "height_change", "true_height", "centre",
           "half_width", "fallback", "tube_peak", "standing", "landed",
           "constraint_slack", "fell", "in_hole", "shin_clearance", "leg_clearance",
           "body_clearance")  # fmt: skip


class Failure(NamedTuple):
    trial: int
    ending: Ending
    step: int | None  # counted from 0, as in the records; None if it took none
    place: np.ndarray  # (2,) local m
    evidence: str


def failed_trials(result: Result) -> np.ndarray:
    """Trials that missed the goal, or took an unsafe step on the way."""
    records = result.records  # those of formats 1 and 2 do not hold the answer
    return np.flatnonzero(~(records["succeeded"] if "succeeded" in records else succeeded(records)))


def failures(result: Result, trials: np.ndarray) -> list[Failure]:
    """`trials` must be among `failed_trials`."""
    names = [name for name in ("ending", "max_step_height", *_FIELDS) if name in result.records]
    rows = {name: read_rows(result, name, trials) for name in names}
    return [
        _failure(int(trial), {name: values[row] for name, values in rows.items()})
        for row, trial in enumerate(trials)
    ]


def _failure(trial: int, record: dict[str, np.ndarray]) -> Failure:
    ending, steps = Ending(int(record["ending"])), int(record["steps"])
    if steps == 0:
        return Failure(trial, ending, None, record["start"], _MEANINGS.get(ending, "took no step"))
    if ending == Ending.REACHED:
        step = int(np.any(list(violations(record).values()), axis=0).argmax())
        place = record["foothold"][step, :2]
        evidence = ["reached the goal", *_evidence(record, slice(step, step + 1))]
    else:
        step = steps - 1
        path = np.vstack([record["start"], record["com"][:steps]])
        place = path[np.isfinite(path).all(axis=1)][-1]
        evidence = [_MEANINGS[ending]] if ending in _MEANINGS else []
        evidence += _evidence(record, slice(max(0, steps - LOOK_BACK), steps))
    return Failure(trial, ending, step, place, "; ".join(evidence) or "nothing unusual recorded")


def _evidence(record: dict[str, np.ndarray], steps: slice) -> list[str]:
    found = []
    changes = np.nan_to_num(record["height_change"][steps])
    change = changes[np.abs(changes).argmax()]
    if abs(change) > record["max_step_height"]:
        way = "up" if change > 0 else "down"
        found.append(f"a step {way} of {abs(change):.3f} m (limit {record['max_step_height']:g})")
    if "constraint_slack" in record and (broken := record["constraint_slack"][steps] < 0).any():
        found.append(
            f"a constraint of yours was {record['constraint_slack'][steps][broken][0]:.3f}"
        )
    happened = (FAULTS[name] for name, marked in violations(record).items() if marked[steps].any())
    found += [fault.evidence for fault in happened if fault.evidence]
    errors = (record["true_height"] - record["centre"])[steps]
    widths = record["half_width"][steps]
    if (np.abs(errors) > widths).any():
        worst = np.nanargmax(np.abs(errors) - widths)
        way = "higher" if errors[worst] > 0 else "lower"
        found.append(
            f"ground {abs(errors[worst]):.3f} m {way} than expected (interval ±{widths[worst]:.3f})"
        )
    if (record["fallback"][steps] > Fallback.NONE).any():
        found.append("the planner found no feasible step")
    peak = np.nan_to_num(np.where(record["standing"], 0, record["tube_peak"])[steps]).max()
    if peak > 1:
        found.append(f"tracking error {peak:.3g} times the tube's size")
    return found
