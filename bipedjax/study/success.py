"""The one definition of a route's success, for every robot."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from bipedjax.sim.records import Ending

Records = Mapping[str, np.ndarray]
GRAZING = 0.005  # m; a body's surface is tested at points, and may touch between them


class Fault(NamedTuple):
    """What fails a route though the robot stays up."""

    label: str  # of its rate
    ruled_out: str  # in a certificate
    evidence: str | None  # in a failed trial's account, unless that gives a figure


FAULTS = {
    "step_violations": Fault(
        "Footsteps over the height limit", "no step over the height limit", None
    ),
    "constraint_violations": Fault(
        "Footsteps against your constraints", "no step against a constraint of yours", None
    ),
    "hole_landings": Fault("Footsteps in a hole", "no foot in a hole", "a foot landed in a hole"),
    "shin_strikes": Fault(
        "Steps with a shin on the ground", "no shin on the ground", "a shin struck the ground"
    ),
    "body_strikes": Fault(
        "Steps with the body on the ground",
        "no other shape of the model but its feet on the ground or an obstacle",
        "the body struck the ground",
    ),
    "leg_collisions": Fault(
        "Steps with the legs colliding", "no collision of the legs", "the legs collided"
    ),
}


def violations(records: Records) -> dict[str, np.ndarray]:
    """The steps with each of the FAULTS that these records were checked for."""
    limit = np.asarray(records["max_step_height"])[..., None]
    found = {"step_violations": np.abs(records["height_change"]) > limit}
    if "constraint_slack" in records:
        found["constraint_violations"] = records["constraint_slack"] < 0
    if "in_hole" in records:
        found["hole_landings"] = records["in_hole"]
    # A robot that falls hits everything.
    for name, gap in (("shin_strikes", "shin_clearance"), ("leg_collisions", "leg_clearance")):
        if gap in records:
            found[name] = (records[gap] < 0) & ~records["fell"]
    found = {name: records["landed"] & steps for name, steps in found.items()}
    if "body_clearance" in records:  # whether or not a foot landed
        found["body_strikes"] = (records["body_clearance"] < GRAZING) & ~records["fell"]
    return found


def succeeded(records: Records) -> np.ndarray:
    """For each trial: it reached its goal with no fall and no fault."""
    faulty = np.any([records["fell"], *violations(records).values()], axis=(0, 2))
    return (records["ending"] == Ending.REACHED) & ~faulty


def definition(checked: Collection[str]) -> str:
    """In words, from the faults that were `checked` for and no others."""
    *first, last = "no fall", *(f.ruled_out for name, f in FAULTS.items() if name in checked)
    return f"A route succeeds if the goal is reached with {', '.join(first)}, and {last}."
