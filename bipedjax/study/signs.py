"""The signs that a step went wrong, in each step of some trials. `causes.py` weighs them.

A sign must pass a fixed level, and for what depends on the gait also stand out from the trial's own
usual steps. Records that lack a field, as the pendulum's and earlier releases' do, show none of it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bipedjax.study.success import Records

PUSH = 0.2  # m/s
SURPRISE = 0.08  # m between the ground and the height that the robot expected
RELIEF = 0.04  # m, of ground that has an edge
SLIP, SLIDE = 0.04, 0.07  # m; a stumble can drag a foot by the first
TIPPED = 0.2  # rad beyond the usual tilt
STRIKE, SCUFF = 0.7, 1.2  # m/s, of a foot that meets an obstacle, and smooth ground
SATURATION, THROUGHOUT = 0.6, 0.85  # shares of a step; the second began before all else in it
# m of error in position that can put a foot on the wrong ground, and that no walk should survive.
MISPLACED, LOST = 0.05, 0.3
ASTRAY = 0.1  # of the tracking error
UNUSUAL = 2.5  # times a trial's median
FEET = "left", "right"


class Sign(NamedTuple):
    cause: str
    shown: np.ndarray  # (trials, steps)
    place: np.ndarray  # (trials, steps, 2) local m
    words: Callable[[tuple[int, int]], str]  # for a (trial, step), with no full stop


class Signs(NamedTuple):
    ranked: list[Sign]  # within one step, each can bring about those after it
    astray: np.ndarray  # (trials, steps): it is far from its reference
    upset: np.ndarray  # the same: it is not walking as usual, with or without a sign


def find_signs(records: Records, path: np.ndarray, misplaced: np.ndarray) -> Signs:
    """`path` is from `known_path`, and `misplaced` from `position_error`."""
    shape, foothold = records["active"].shape, records["foothold"][..., :2]
    middle = (path[:, 1:] + path[:, :-1]) / 2

    def field(name: str, *width: int) -> np.ndarray:
        return records[name] if name in records else np.full((*shape, *width), np.nan)

    push, saturation, motor = map(field, ("push", "saturation", "saturated_motor"))
    slips, scuffs, tilts = (field(name, 2) for name in ("slip", "scuff", "foot_tilt"))
    slip, scuff, tilt = (feet.max(-1) for feet in (slips, scuffs, tilts))
    usual_slip, usual_scuff, usual_saturation = map(_usual, (slip, scuff, saturation))
    surprise, relief = records["true_height"] - records["centre"], field("sole_relief")
    obstacle, rim = field("scuff_relief"), relief > RELIEF
    # A foot bears weight in the step after its landing.
    tipping = np.fmax(tilt, np.pad(tilt[:, 1:], ((0, 0), (0, 1))))
    tipped, unexpected = tipping > _usual(tilt) + TIPPED, np.abs(surprise) > SURPRISE
    mapped = np.abs(field("map_error")) < SURPRISE / 2

    def ground(at: tuple[int, int]) -> str:
        return f"{cm(abs(surprise[at]))} {'higher' if surprise[at] > 0 else 'lower'} than expected"

    def on_an_edge(at: tuple[int, int]) -> str:
        how = f" and tipped by {np.degrees(tipping[at]):.0f}°" if tipped[at] else ""
        return f"A foot landed on an edge of about {cm(relief[at])}{how}"

    def struck(at: tuple[int, int]) -> str:
        what = f"an obstacle of about {cm(obstacle[at])}" if obstacle[at] > RELIEF else "the ground"
        return f"The {FEET[scuffs[at].argmax()]} foot struck {what} at {scuff[at]:.1f} m/s"

    def saturated(at: tuple[int, int]) -> str:
        what = f"Motors, most of all number {motor[at]}, were" if motor[at] >= 0 else "Torque was"
        return f"{what} at the limit for {saturation[at]:.0%} of a step"

    def slid(at: tuple[int, int]) -> str:
        return f"The {FEET[slips[at].argmax()]} foot slid {cm(slip[at])}"

    def misled(at: tuple[int, int]) -> str:
        return f"Being {cm(misplaced[at])} off its position, it met ground {ground(at)}"

    slid_at, struck_at = field("slip_place", 2), field("scuff_place", 2)
    slipping, striking = slip > UNUSUAL * usual_slip, scuff > UNUSUAL * usual_scuff
    straining = saturation > (1 + usual_saturation) / 2
    ranked = [
        Sign("push", push > PUSH, middle, lambda at: f"A push gave it {push[at]:.1f} m/s"),
        Sign("saturation", straining & (saturation > THROUGHOUT), middle, saturated),
        Sign("slip", slipping & (slip > SLIDE), slid_at, slid),
        Sign("trip", striking & (scuff > STRIKE) & (obstacle > RELIEF), struck_at, struck),
        Sign("slip", slipping & (slip > SLIP), slid_at, slid),
        Sign("lost_position", unexpected & mapped & (misplaced > MISPLACED), foothold, misled),
        Sign("edge", rim & (tipped | unexpected), foothold, on_an_edge),
        Sign("hole", surprise < -SURPRISE, foothold, lambda at: f"A foot met ground {ground(at)}"),
        Sign("trip", surprise > SURPRISE, foothold, lambda at: f"A foot met ground {ground(at)}"),
        Sign("saturation", straining & (saturation > SATURATION), middle, saturated),
        Sign("trip", striking & (scuff > SCUFF), struck_at, struck),
    ]
    error = np.where(records["standing"], np.nan, records["error_momentum"])
    astray = error > np.maximum(ASTRAY, UNUSUAL * _usual(error))
    mild = [
        slipping & (slip > SLIP / 2),
        striking & (scuff > STRIKE),
        saturation > usual_saturation + SATURATION / 3,
        tilt > _usual(tilt) + TIPPED,
    ]
    return Signs(ranked, astray, np.any([astray, *mild, *(sign.shown for sign in ranked)], axis=0))


def known_path(records: Records) -> np.ndarray:
    """(trials, 1 + steps, 2): the start, then the CoM's last known place after each step."""
    return _carried_on(np.concatenate([records["start"][:, None], records["com"]], axis=1))


def position_error(records: Records) -> np.ndarray:
    """(trials, steps) m, from where the planner took the robot to be on the map to where it was."""
    if "foothold_error" in records:
        errors = _carried_on(records["foothold_error"][..., :2])
        return np.nan_to_num(np.linalg.norm(errors, axis=2))
    offset = records["map_offset"][:, None] if "map_offset" in records else 0.0
    return offset * np.ones(records["active"].shape)


def cm(metres: float) -> str:
    return f"{100 * metres:.0f} cm"


def _carried_on(places: np.ndarray) -> np.ndarray:
    known = np.isfinite(places).all(axis=2) * np.arange(places.shape[1])
    return np.take_along_axis(places, np.maximum.accumulate(known, axis=1)[..., None], axis=1)


def _usual(values: np.ndarray) -> np.ndarray:
    """(trials, 1): about the median of the first half of each trial, which a fall leaves alone."""
    finite = np.isfinite(values)
    early = finite & (2 * np.cumsum(finite, axis=1) <= finite.sum(axis=1, keepdims=True))
    ordered, count = np.sort(np.where(early, values, np.nan)), early.sum(axis=1, keepdims=True)
    return np.nan_to_num(np.take_along_axis(ordered, np.maximum(count - 1, 0) // 2, axis=1))
