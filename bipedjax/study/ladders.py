"""The faults that `margins` tries, each with its levels, mildest first. Imports no JAX."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.presets import hardware
from bipedjax.study.scope import WORDINGS, Wording
from bipedjax.validate import validate

TRIALS = 32  # at each level: the fewest whole vectors of lanes that can confirm 90%


class Ladder(NamedTuple):
    label: str
    key: str  # of `[vary]`. A level is its value, or both ends of its range.
    levels: tuple[float, ...]
    falling: bool = False  # less is the fault
    # Keys that grow with it, as multiples of the level. They never go below the run's own.
    along: tuple[tuple[str, float], ...] = ()

    @property
    def wording(self) -> Wording:
        return WORDINGS[self.key]

    def own(self, config: Config) -> Any:
        """The run's own value or range."""
        return getattr(hardware(config), self.key)

    def settings(self, config: Config, level: float) -> dict[str, Any]:
        vary, ranged = hardware(config), isinstance(self.own(config), tuple)
        others = {
            key: max(getattr(vary, key), round(times * level, 9)) for key, times in self.along
        }
        return {self.key: (level, level) if ranged else level} | others

    def at(self, config: Config, level: float) -> Config:
        return validate(replace(config, vary=replace(config.vary, **self.settings(config, level))))


# Delays take two sizes of the motors' memory, and each delay of the fix is a program of its own.
LADDERS = {
    "delay": Ladder("Delay", "delay", (0.0025, 0.005, 0.0075, 0.01, 0.015, 0.02, 0.03, 0.04)),
    "motor-lag": Ladder("Motor lag", "motor_lag", (0.0025, 0.005, 0.01, 0.02, 0.04)),
    "strength": Ladder("Motor strength", "strength", (0.9, 0.8, 0.7, 0.6, 0.5), falling=True),
    "link-mass": Ladder("Link mass error", "link_mass", (0.1, 0.2, 0.35, 0.5)),
    "com": Ladder("Torso CoM error", "com", (0.02, 0.05, 0.1, 0.15)),
    "friction": Ladder("Friction", "ground_friction", (0.5, 0.4, 0.3, 0.2, 0.1), falling=True),
    "joint-bias": Ladder("Joint bias", "joint_bias", (0.005, 0.015, 0.03, 0.06)),
    "joint-noise": Ladder("Joint angle noise", "joint_noise", (0.003, 0.01, 0.03, 0.1)),
    "joint-rate-noise": Ladder("Joint rate noise", "joint_rate_noise", (0.1, 0.3, 1.0, 3.0)),
    "imu-tilt": Ladder("IMU tilt", "tilt_bias", (1.0, 2.0, 4.0, 8.0)),
    "imu-noise": Ladder(
        "IMU noise", "gyro_noise", (0.05, 0.1, 0.3, 1.0), along=(("accelerometer_noise", 10),)
    ),
    "fix-error": Ladder(
        "Fix error",
        "fix_across",
        (0.05, 0.1, 0.2, 0.4),
        along=(("fix_height", 0.5), ("fix_yaw", 25)),
    ),
    "fix-delay": Ladder("Fix delay", "fix_delay", (0.05, 0.15, 0.4)),
    "push": Ladder("Push", "push", (50.0, 100.0, 200.0, 300.0, 400.0)),
    "map-offset": Ladder("Map offset", "offset", (0.05, 0.1, 0.2, 0.4)),
}
_OF_THE_PENDULUM = "push", "map-offset"


def choose_ladders(
    config: Config, faults: Sequence[str] = (), levels: Sequence[float] = (), timestep: float = 0
) -> dict[str, Ladder]:
    """With the given `levels`, or else with their own that lie beyond the run's hardware."""
    if unknown := [name for name in faults if name not in LADDERS]:
        raise InputError(f"There is no fault {unknown[0]!r}. Choose from {', '.join(LADDERS)}.")
    if len(levels) and len(faults) != 1:
        raise InputError("--levels are of one fault. Name just that one with --faults.")
    chosen = {}
    for name in faults or (LADDERS if ENGINES[config.sim].has_body else _OF_THE_PENDULUM):
        ladder = LADDERS[name]
        # Within a range, one fixed value may still fail where the mixture passes.
        least = 0 if isinstance(own := ladder.own(config), tuple) else own
        shortest = timestep if name == "delay" else 0
        usual = [level for level in ladder.levels if level > least and level >= shortest]
        tried = sorted({*map(float, levels)} or usual, reverse=ladder.falling)
        chosen[name] = ladder._replace(levels=tuple(tried))
    return chosen
