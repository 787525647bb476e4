"""Robots, with their controllers and plants. Each name is imported when it is first used."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bipedjax.navigation.limits import Limits
    from bipedjax.robots.digit.walker import digit_walker
    from bipedjax.robots.hardware import Actuator, Sensor
    from bipedjax.robots.policies import policy_walker
    from bipedjax.robots.sensing.scan import HeightScan
    from bipedjax.robots.signals import Action, FootholdCommand, Observation, Policy, Stance
    from bipedjax.robots.walker import Walker

    measure_limits: Any

_HOMES = {
    "navigation.limits": "Limits",
    "robots.digit.walker": "digit_walker",
    "robots.hardware": "Actuator Sensor",
    "study.capability": "measure_limits",  # it walks trials, and so lives above this layer
    "robots.policies": "policy_walker",
    "robots.sensing.scan": "HeightScan",
    "robots.signals": "Action FootholdCommand Observation Policy Stance",
    "robots.walker": "Walker",
}

__all__ = [
    "Action",
    "Actuator",
    "FootholdCommand",
    "HeightScan",
    "Limits",
    "Observation",
    "Policy",
    "Sensor",
    "Stance",
    "Walker",
    "digit_walker",
    "measure_limits",
    "policy_walker",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"bipedjax.{home}"), name)
    raise AttributeError(f"module 'bipedjax.robots' has no attribute {name!r}")
