"""What a run says of a user's robot: what was inferred, what it saw, and why none arrived."""

import numpy as np

from bipedjax.config import Config
from bipedjax.presets import scan_noise
from bipedjax.runtime.progress import Observer
from bipedjax.sim.records import Ending
from bipedjax.study.plants import Robot, find_walker

_SCANS = {
    "map": "The height scan read its own map, at the pose that the robot estimated",
    "truth": "The height scan read the true ground, which no real robot can",
    "level": "The height scan read level ground, whatever lay there",
}
UNCALIBRATED = "No pilot trial reached its goal, so the intervals are not calibrated."
_BLAMELESS = "So the ground, the route or the hardware is too much for it."


def robot_notes(config: Config, robot: Robot) -> list[str]:
    if robot is None:
        return []
    walker = find_walker(config, robot)
    return walker.all_notes + [scan_note(config)] * bool(walker.scans)


def scan_note(config: Config) -> str:
    noise = scan_noise(config)
    return _SCANS[config.scan] + (f", with noise of {noise:g} m." if noise else ".")


def can_diagnose(config: Config, robot: Robot) -> bool:
    return robot is not None and find_walker(config, robot).takes == "velocity"


def failure_notes(
    config: Config, robot: Robot, endings: np.ndarray, uncalibrated: bool, observer: Observer
) -> list[str]:
    """If no trial or no pilot trial arrived, whether the robot can walk on level ground."""
    failed = Ending.REACHED not in endings and np.any(endings != Ending.REFUSED)
    if not (uncalibrated or (failed and can_diagnose(config, robot))):
        return []
    from bipedjax.robots.diagnosis import diagnose

    with observer.stage("Checking the robot"):
        found = diagnose(find_walker(config, robot))
    first = UNCALIBRATED if uncalibrated else "No trial reached its goal."
    return [" ".join([first, found.verdict, *[_BLAMELESS] * found.walks, *found.remarks])]
