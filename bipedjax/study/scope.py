"""For what robot a run's figures hold, in plain words."""

from dataclasses import asdict
from typing import Any, NamedTuple

from bipedjax.config import Config, VariationConfig
from bipedjax.engines import ENGINES
from bipedjax.presets import estimates, hardware


class Wording(NamedTuple):
    phrase: str  # around the amount
    unit: str = ""  # in which people read it
    scale: float = 1  # of those in one of the config's

    def amount(self, value: float | tuple[float, float]) -> str:
        ends = dict.fromkeys(value if isinstance(value, tuple) else [value])
        space = "" if self.unit in ("", "%", "°") else " "
        return " to ".join(f"{self.scale * end:g}" for end in ends) + space + self.unit


# For each key of `[vary]`.
WORDINGS = {
    "mass": Wording("a mass off by up to {}", "%", 100),
    "friction": Wording("friction off by up to {}", "%", 100),
    "noise": Wording("{} of noise on its velocity", "m/s"),
    "push": Wording("pushes of up to {}", "N"),
    "offset": Wording("a map off by {}", "cm", 100),
    "push_time": Wording("just one push at {}", "s"),
    "push_direction": Wording("every push {} to the left of ahead", "°"),
    "delay": Wording("a delay of {}", "ms", 1000),
    "motor_lag": Wording("a motor lag of {}", "ms", 1000),
    "strength": Wording("motors at {} of their strength", "%", 100),
    "link_mass": Wording("each link's mass off by up to {}", "%", 100),
    "com": Wording("the torso's centre of mass off by up to {}", "cm", 100),
    "ground_friction": Wording("a coefficient of friction of {}"),
    "joint_bias": Wording("encoders off by up to {}", "mrad", 1000),
    "joint_noise": Wording("{} of noise on joint angles", "mrad", 1000),
    "joint_rate_noise": Wording("{} of noise on joint rates", "rad/s"),
    "tilt_bias": Wording("an IMU askew by up to {}", "°"),
    "gyro_bias": Wording("a gyro bias of up to {}", "rad/s"),
    "gyro_noise": Wording("{} of gyro noise", "rad/s"),
    "accelerometer_noise": Wording("{} of accelerometer noise", "m/s²"),
    "fix_rate": Wording("position fixes at {}", "Hz"),
    "fix_delay": Wording("fixes late by {}", "ms", 1000),
    "fix_across": Wording("fixes off by {} across", "cm", 100),
    "fix_height": Wording("fixes off by {} in height", "cm", 100),
    "fix_yaw": Wording("fixes off by {} in yaw", "°"),
    "fix_wander": Wording("fixes whose error wanders over {}", "s"),
    "scan_noise": Wording("{} of noise on its height scan", "cm", 100),
}


def holds_for(config: Config, robot: dict[str, Any] | None = None) -> str:
    """What follows "for" in a verdict. `robot` is the summary's."""
    defaults, delay = asdict(VariationConfig()), hardware(config).delay
    given = {key: value for key, value in asdict(config.vary).items() if value != defaults[key]}
    changes = [_phrase(key, value) for key, value in given.items()]
    own = (robot or {}).get("own_hardware")  # which may add any noise or delay
    traits = []
    if estimates(config):
        traits.append("a state estimator")
    elif not (own or config.vary.noise):
        traits.append("perfect sensing")
    if not (own or "delay" in given):
        traits.append(_phrase("delay", delay) if delay[1] else "no delay")
    has_body = ENGINES[config.sim].has_body
    words = f"a robot with {config.hardware} hardware" if has_body else "the pendulum"
    words += f" ({' and '.join(traits)})" if traits else ""
    if changes := changes + ["its own sensors or actuators"] * bool(own):
        words += f", but with {', '.join(changes[:-1])}{' and ' * (len(changes) > 1)}{changes[-1]}"
    return words


def _phrase(key: str, value: Any) -> str:
    return WORDINGS[key].phrase.format(WORDINGS[key].amount(value))
