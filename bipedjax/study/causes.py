"""Why each failed trial failed: the step and the place where it began to go wrong, and the cause.

From the step that ruled success out, it goes back for as long as the walk was upset. The earliest
sign in that stretch is the cause. It reads only the records, and each trial by itself.
"""

from typing import NamedTuple

import numpy as np

from bipedjax.navigation.phases import Fallback
from bipedjax.sim.records import Ending
from bipedjax.study.signs import LOST, Signs, cm, find_signs, known_path, position_error
from bipedjax.study.success import FAULTS, Records, succeeded, violations

CALM = 2  # steps in a row with no upset, which show that the robot can walk, or recovered
WORTH_SAYING = 0.04  # m, of an error in position or in a landing
# The fields of the records that are read, where they are present.
FIELDS = (
    *("ending", "steps", "start", "max_step_height", "map_offset", "active", "standing", "landed"),
    *("fell", "fallback", "com", "foothold", "true_height", "centre", "height_change", "in_hole"),
    *("error_momentum", "constraint_slack", "shin_clearance", "leg_clearance", "body_clearance"),
    *("foothold_error", "landing_error", "push", "saturation", "saturated_motor", "slip", "scuff"),
    *("slip_place", "scuff_place", "foot_tilt", "sole_relief", "scuff_relief", "map_error"),
)
_ENDINGS = {
    Ending.FELL: "it fell",
    Ending.STUCK: "it was stuck",
    Ending.TIMED_OUT: "it ran out of time",
    Ending.LEFT_MAP: "it left the map",
    Ending.DIVERGED: "the simulation gave a NaN",
}
_FAULTS = {  # the cause of each, if no sign came before it
    "step_violations": "high_step",
    "constraint_violations": "constraint",
    "hole_landings": "hole",
    "shin_strikes": "collision",
    "body_strikes": "collision",
    "leg_collisions": "collision",
}
_OF_THE_GROUND = "trip", "edge", "hole"
_OF_A_BAD_GAIT = "slip", "trip", "saturation", "collision"  # which shows them on any ground


class Onset(NamedTuple):
    cause: str
    step: int  # counted from 0, or -1 if the trial took none
    place: np.ndarray  # (2,) local m
    evidence: str


def find_causes(records: Records) -> list[Onset | None]:
    """For each trial, or None if it succeeded."""
    given = {name: records[name] for name in FIELDS if name in records}
    failed = np.flatnonzero(~succeeded(given))
    found: list[Onset | None] = [None] * len(given["ending"])
    if len(failed):
        inquiry = _Inquiry({name: values[failed] for name, values in given.items()})
        for row, trial in enumerate(failed):
            found[trial] = inquiry.onset(row)
    return found


class _Inquiry:
    def __init__(self, records: Records) -> None:
        self.records, self.path = records, known_path(records)
        self.misplaced, self.faults = position_error(records), violations(records)
        self.signs: Signs = find_signs(records, self.path, self.misplaced)
        self.shown = np.stack([sign.shown for sign in self.signs.ranked], axis=-1)
        self.ruled_out = np.any([records["fell"], *self.faults.values()], axis=0)

    def onset(self, row: int) -> Onset:
        ending, steps = Ending(self.records["ending"][row]), int(self.records["steps"][row])
        if steps == 0:
            cause = "no_route" if ending == Ending.REFUSED else "unsure"
            what = "found no safe route to its goal" if cause == "no_route" else "took no step"
            return Onset(cause, -1, self.path[row, 0], f"It {what}.")
        last = int(self.ruled_out[row].argmax()) if self.ruled_out[row].any() else steps - 1
        fault = next((name for name, marks in self.faults.items() if marks[row, last]), None)
        end = self._fault_words(fault, (row, last)) if fault else _ENDINGS.get(ending, "it stopped")
        first = self._first_upset(row, last)
        found = self._lost(row, first, last) or self._first_sign(row, first, last, fault)
        if found is None:
            found = self._unprovoked(row, first, last, fault, end)
        else:
            gap = last - found.step
            when = {0: "in that step", 1: "one step later"}.get(gap, f"{gap} steps later")
            words = f"{found.evidence}{self._asides(row, found)}; {when} {end}."
            place = found.place if np.isfinite(found.place).all() else self.path[row, found.step]
            found = found._replace(place=place, evidence=words)
        if found.cause in _OF_A_BAD_GAIT and np.sum(~self.records["standing"][row, :first]) < CALM:
            doubt = "It had not yet walked steadily, so the robot itself may be at fault."
            return found._replace(cause="unsure", evidence=f"{found.evidence} {doubt}")
        return found

    def _first_upset(self, row: int, last: int) -> int:
        first = last
        while (earlier := self.signs.upset[row, max(first - CALM, 0) : first]).any():
            first -= len(earlier) - int(earlier.argmax())
        return first

    def _lost(self, row: int, first: int, last: int) -> Onset | None:
        """If it was lost before anything else went wrong. An estimator does fail in a fall."""
        errors = self.misplaced[row, : last + 1]
        if errors[last] < LOST:
            return None
        step = 1 + int(np.flatnonzero(errors < LOST / 2).max(initial=-1))
        if self.shown[row, first:step].any() or (step == last and self.records["fell"][row, last]):
            return None
        words = f"It lost its position, in the end by {cm(errors[last])}"
        return Onset("lost_position", step, self.path[row, step + 1], words)

    def _first_sign(self, row: int, first: int, last: int, fault: str | None) -> Onset | None:
        if not (marked := self.shown[row, first : last + 1].any(axis=1)).any():
            return None
        step = first + int(marked.argmax())
        sign = self.signs.ranked[self.shown[row, step].argmax()]
        # A robot that has lost its balance goes on to show every sign but a push.
        if sign.cause != "push" and self.signs.astray[row, first:step].any():
            return None
        if step == last and fault == "constraint_violations":
            return None
        return Onset(sign.cause, step, sign.place[row, step], sign.words((row, step)))

    def _unprovoked(self, row: int, first: int, last: int, fault: str | None, end: str) -> Onset:
        """With no sign to blame."""
        records, here, said = self.records, self.path[row, last + 1], end[0].upper() + end[1:]
        ending, astray = records["ending"][row], self.signs.astray[row, first:last]
        if ending == Ending.DIVERGED and not fault and not astray.any():
            return Onset("divergence", last, here, f"{said}.")
        if astray.any() and fault not in ("constraint_violations", "hole_landings"):
            step = first + int(astray.argmax())
            error = records["error_momentum"][row, step]
            words = f"Its tracking error grew to {error:.2f} with no sign of why, and then {end}."
            return Onset("unsure", step, self.path[row, step], words)
        if fault == "body_strikes":  # it passes an obstacle for several steps
            lasting = int(np.append(self.faults[fault][row, last:][:5], False).argmin())
            beside = self.path[row, last : last + lasting + 1].mean(axis=0)
            return Onset("collision", last, beside, f"{said}.")
        if fault:
            return Onset(_FAULTS[fault], last, records["foothold"][row, last, :2], f"{said}.")
        if ending == Ending.FELL and "push" in records and "slip" not in records:
            return Onset("slip", last, here, "The pendulum leaned further than friction allows.")
        if ending in (Ending.STUCK, Ending.TIMED_OUT):
            recent = records["fallback"][row, max(last - 9, 0) : last + 1]
            if count := int(np.sum(recent > Fallback.NONE)):
                words = f"The planner found no feasible step in {count} of its last {len(recent)}"
                return Onset("blocked", last, here, f"{words}, and {end}.")
        return Onset("unsure", first, self.path[row, first + 1], f"{said}, with no sign of why.")

    def _fault_words(self, fault: str, at: tuple[int, int]) -> str:
        records = self.records
        if fault == "step_violations":
            change, limit = records["height_change"][at], records["max_step_height"][at[0]]
            way = "up" if change > 0 else "down"
            return f"the ground went {way} by {abs(change):.3f} m, past the limit of {limit:g}"
        if fault == "constraint_violations":
            return f"a constraint of yours was {records['constraint_slack'][at]:.3f}"
        return str(FAULTS[fault].evidence)

    def _asides(self, row: int, onset: Onset) -> str:
        """What may have brought the foot to that ground."""
        at, asides = (row, onset.step), []
        if onset.cause in _OF_THE_GROUND and self.misplaced[at] > WORTH_SAYING:
            asides.append(f"its position was {cm(self.misplaced[at])} off")
        aimed = onset.cause in ("edge", "hole") and "landing_error" in self.records
        if aimed and (miss := np.hypot(*self.records["landing_error"][at][:2])) > WORTH_SAYING:
            asides.append(f"the foot missed its target by {cm(miss)}")
        return f" ({', and '.join(asides)})" if asides else ""
