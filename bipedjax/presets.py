"""The hardware that a run's robot has: a preset, and the keys of `[vary]` that override it."""

from dataclasses import replace
from typing import Any

from bipedjax.config import Config, VariationConfig

GROUND_FRICTION = 0.7
# (ideal, typical, harsh). The last follows the ranges in which public policies are trained.
_BODY = {
    "delay": ((0.0, 0.0), (0.0, 0.01), (0.0, 0.02)),
    "motor_lag": ((0.0, 0.0), (0.0, 0.003), (0.0, 0.005)),
    "strength": ((1.0, 1.0), (0.95, 1.0), (0.9, 1.0)),
    "link_mass": (0.0, 0.05, 0.1),
    "com": (0.0, 0.01, 0.03),
    "ground_friction": ((GROUND_FRICTION, GROUND_FRICTION), (0.6, 0.9), (0.5, 1.0)),
}
_SENSORS = {
    "joint_bias": (0.0, 0.003, 0.015),
    "joint_noise": (0.0, 0.001, 0.01),
    "joint_rate_noise": (0.0, 0.05, 0.1),
    "tilt_bias": (0.0, 0.5, 1.0),
    "gyro_bias": (0.0, 0.0, 0.0),
    "gyro_noise": (0.0, 0.02, 0.05),
    "accelerometer_noise": (0.0, 0.2, 0.5),
    "fix_rate": (10.0, 10.0, 10.0),
    "fix_delay": (0.0, 0.05, 0.05),
    "fix_across": (0.0, 0.02, 0.05),
    "fix_height": (0.0, 0.01, 0.02),
    "fix_yaw": (0.0, 0.5, 1.0),
    "fix_wander": (2.0, 2.0, 2.0),
}
_SCAN_NOISE = 0.0, 0.01, 0.02
_NAMES = "ideal", "typical", "harsh"
PRESETS = {
    name: {key: values[column] for key, values in (_BODY | _SENSORS).items()}
    for column, name in enumerate(_NAMES)
}


def hardware(config: Config) -> Any:
    """`config.vary`, with the preset's value for each key that it leaves out."""
    vary, preset = config.vary, PRESETS[config.hardware]
    if vary.friction:
        preset = preset | {"ground_friction": PRESETS["ideal"]["ground_friction"]}
    return replace(vary, **{key: v for key, v in preset.items() if getattr(vary, key) is None})


def overrides(vary: VariationConfig) -> dict[str, Any]:
    """The keys of the presets that are given."""
    return {key: v for key in PRESETS["ideal"] if (v := getattr(vary, key)) is not None}


def estimates(config: Config) -> bool:
    """Whether the robot knows its state only from its own sensors, through the estimator."""
    return config.hardware != "ideal" or not _SENSORS.keys().isdisjoint(overrides(config.vary))


def scan_noise(config: Config) -> float:
    given = config.vary.scan_noise
    return _SCAN_NOISE[_NAMES.index(config.hardware)] if given is None else given


def is_ideal(config: Config) -> bool:
    return config.hardware == "ideal" and not overrides(config.vary)
