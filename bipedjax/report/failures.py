"""Which trials failed and why, the places where that is most common, and what to do about them."""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from bipedjax.report.sample import read_rows
from bipedjax.sim.records import Ending
from bipedjax.study.causes import FIELDS, find_causes
from bipedjax.study.result import Result
from bipedjax.study.success import succeeded
from bipedjax.terrain.site import Frame

MOST = 10_000  # failures that a report looks into; trials.csv has them all
AT_ONCE = 2000  # trials whose records are in memory
RADIUS = 0.5  # m, of a place
OUTCOMES = {
    Ending.FELL: "Fell",
    Ending.STUCK: "Stuck",
    Ending.TIMED_OUT: "Timed out",
    Ending.LEFT_MAP: "Left the map",
    Ending.DIVERGED: "Diverged",
    Ending.REFUSED: "Refused",
    Ending.REACHED: "Unsafe step",  # the only way in which a trial that arrives can fail
}
_SURVEY = "survey more densely there (`bipedjax refine` says where)"
_MAPPED = f"If the map lacks it, {_SURVEY}. If not, improve the position fix, or keep routes off it"
REMEDIES = {
    "slip": "Give the ground more grip, or lower `--gait.max-speed` or `--limits.slope`.",
    "trip": f"{_MAPPED} with `--limits.ledge`.",
    "edge": f"{_MAPPED} with `--limits.ledge`.",
    "hole": f"Cover the hole, or {_SURVEY}.",
    "collision": f"Make more room, or {_SURVEY}. If the legs met, lower `--gait.max-speed`.",
    "saturation": "Carry less, or lower `--gait.max-speed` or `--limits.ledge`.",
    "lost_position": "Improve the position fix there, or the map's alignment with the ground.",
    "push": "Shield the robot from such pushes, or give it level ground to recover on.",
    "high_step": f"Lower `--delta`, or {_SURVEY}.",
    "constraint": "Give your constraint a larger margin.",
    "blocked": f"Raise `--delta`, {_SURVEY}, or choose another goal.",
    "no_route": "Run with that trial's `--start` and `--goal`, to be told what bars the way.",
    "divergence": "Look for a NaN in the controls, or shorten the model's time step.",
    "unsure": "See its steps in the report. Delay and noise have no sign of their own, so "
    "`bipedjax compare` it with a run that has less, or with one on level ground.",
}


class Failure(NamedTuple):
    trial: int
    ending: Ending
    cause: str
    step: int  # of the onset, counted from 0 as in the records; -1 if it took none
    place: np.ndarray  # (2,) local m
    evidence: str


class Place(NamedTuple):
    """Where several failures of one cause began."""

    example: Failure  # at its centre
    trials: int

    @property
    def name(self) -> str:
        cause = self.example.cause
        return "No clear cause" if cause == "unsure" else in_words(cause).capitalize()

    @property
    def remedy(self) -> str:
        return REMEDIES[self.example.cause]


def failed_trials(result: Result) -> np.ndarray:
    """Trials that missed the goal, or took an unsafe step on the way."""
    records = result.records  # those of formats 1 and 2 do not hold the answer
    return np.flatnonzero(~(records["succeeded"] if "succeeded" in records else succeeded(records)))


def failures(result: Result, trials: np.ndarray | None = None) -> list[Failure]:
    """`trials` must be among `failed_trials`. By default they are the first MOST of those."""
    trials, found = failed_trials(result)[:MOST] if trials is None else trials, []
    for first in range(0, len(trials), AT_ONCE):
        some = trials[first : first + AT_ONCE]
        rows = {name: read_rows(result, name, some) for name in FIELDS if name in result.records}
        onsets = zip(some.tolist(), rows["ending"], find_causes(rows), strict=True)
        found += [Failure(trial, Ending(end), *onset) for trial, end, onset in onsets if onset]
    return found


def count_causes(found: list[Failure]) -> dict[str, int]:
    """The most common first."""
    return dict(Counter(failure.cause for failure in found).most_common())


def worst_places(found: list[Failure], count: int) -> list[Place]:
    """Each has the most failures of one cause within RADIUS, of those that no earlier one has."""
    if not found:
        return []
    # A third axis keeps the causes apart.
    levels = np.unique([failure.cause for failure in found], return_inverse=True)[1]
    points = np.column_stack([[failure.place for failure in found], 3 * RADIUS * levels])
    left, places = np.arange(len(found)), []
    while len(left) and len(places) < count:
        tree = KDTree(points[left])
        centre = left[tree.query_ball_point(points[left], RADIUS, return_length=True).argmax()]
        near = tree.query_ball_point(points[centre], RADIUS)
        places.append(Place(found[centre], len(near)))
        left = np.delete(left, near)
    return places


def in_words(cause: str) -> str:
    return cause.replace("_", " ")


def coordinates(frame: Frame, place: np.ndarray) -> str:
    """In the user's own, to about a centimetre."""
    digits = 7 if frame.units[0].startswith("degree") else 2
    return ", ".join(f"{value:.{digits}f}" for value in frame.to_user(place))
