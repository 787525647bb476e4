"""Refuse a config that cannot work, before anything is fitted or compiled. Imports no JAX."""

import difflib
import math
from collections.abc import Callable
from dataclasses import asdict, is_dataclass
from functools import cache
from numbers import Integral, Real
from os import PathLike, fspath
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from bipedjax.config import Config, GainsConfig
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.presets import is_ideal

Rule = tuple[Callable[[Any], bool], str]
_hints = cache(get_type_hints)

POSITIVE: Rule = (lambda value: value > 0, "above 0")
NOT_NEGATIVE: Rule = (lambda value: value >= 0, "0 or more")
SHARE: Rule = (lambda value: 0 < value < 1, "between 0 and 1, both excluded")
SPREAD: Rule = (lambda value: 0 <= value < 1, "at least 0 and below 1")
GAIN_RANGE = 0.25, 4


def _within(low: float, high: float) -> Rule:
    return lambda value: low <= value <= high, f"between {low} and {high}"


def _range(low: float, high: float) -> Rule:
    return lambda ends: low <= ends[0] <= ends[1] <= high, f"MIN and then MAX, from {low} to {high}"


RULES: dict[str, Rule] = {
    "size": POSITIVE,
    "relief": NOT_NEGATIVE,
    "delta": SHARE,
    "trials": _within(1, 10**8),
    "seed": _within(0, 2**31 - 1),
    "refine": _within(0, 10**5),
    "mapping.points": _within(10, 10**6),
    "mapping.grid": _within(4, 2000),
    "mapping.calibration_share": SHARE,
    "mapping.seed": _within(0, 2**31 - 1),
    "gait.step_time": _within(0.2, 1.0),
    "gait.step_times": _range(0.2, 1.0),
    "gait.com_height": POSITIVE,
    "gait.step_width": POSITIVE,
    "gait.max_step_height": POSITIVE,
    "gait.max_speed": POSITIVE,
    "gait.max_turn": (lambda value: 0 < value <= 90, "above 0 and at most 90 degrees"),
    "gait.min_reach": (lambda value: value <= 0, "0 or less"),
    "gait.max_reach": POSITIVE,
    "gait.mass": POSITIVE,
    "gait.sole_length": _within(0.05, 0.5),
    "gait.sole_width": _within(0.02, 0.3),
    "gait.max_step_length": _within(0.1, 1.0),
    "mpc.horizon": _within(2, 30),
    "mpc.goal_weight": POSITIVE,
    "mpc.heading_weight": NOT_NEGATIVE,
    "mpc.slope_weight": NOT_NEGATIVE,
    "mpc.speed_weight": NOT_NEGATIVE,
    "mpc.turn_weight": NOT_NEGATIVE,
    "mpc.swerve_weight": NOT_NEGATIVE,
    "tube.rate": POSITIVE,
    "tube.torque_limit": POSITIVE,
    "tube.gain_limit": POSITIVE,
    **{f"gains.{name}": _within(*GAIN_RANGE) for name in asdict(GainsConfig())},
    "vary.mass": SPREAD,
    "vary.friction": SPREAD,
    "vary.noise": NOT_NEGATIVE,
    "vary.push": NOT_NEGATIVE,
    "vary.offset": _within(0, 0.5),
    "vary.push_time": NOT_NEGATIVE,
    "vary.delay": _range(0, 0.2),
    "vary.motor_lag": _range(0, 0.2),
    "vary.strength": _range(0, 2),
    "vary.link_mass": SPREAD,
    "vary.com": _within(0, 0.5),
    "vary.ground_friction": _range(0.01, 5),
    **{f"vary.joint_{name}": _within(0, 1) for name in ("bias", "noise")},
    **{f"vary.{name}_noise": NOT_NEGATIVE for name in ("joint_rate", "gyro", "accelerometer")},
    "vary.tilt_bias": _within(0, 20),
    "vary.gyro_bias": _within(0, 1),
    **{f"vary.fix_{name}": NOT_NEGATIVE for name in ("rate", "across", "height", "yaw")},
    "vary.fix_delay": _within(0, 1),
    "vary.fix_wander": POSITIVE,
    "vary.scan_noise": _within(0, 1),
    "limits.slope": NOT_NEGATIVE,
    "limits.ledge": NOT_NEGATIVE,
    "limits.roughness": NOT_NEGATIVE,
    "calibrate.pilot": _within(1, 10**6),
    "calibrate.trials": _within(1, 10**6),
}


def validate(config: Config) -> Config:
    """The config with plain types throughout, or an InputError that names the bad value."""
    config = from_dict(asdict(config))
    for name, value in flatten(asdict(config)).items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, float) and not math.isfinite(item):
                raise InputError(f"{name} must be finite, not {item}.")
        if value == "":
            raise InputError(f"{name} is empty. Give a name, or leave it out.")
        if value is not None and name in RULES and not RULES[name][0](value):
            raise InputError(f"{name} must be {RULES[name][1]}, not {value}.")
    if config.controller != Config.controller and not ENGINES[config.sim].has_body:
        raise InputError("The pendulum has no --controller. Add --sim mujoco or --sim mjx.")
    if config.gains != GainsConfig() and not ENGINES[config.sim].has_body:
        raise InputError("The pendulum has no --gains. Add --sim mujoco or --sim mjx.")
    shortest, longest = config.gait.step_times or (0, 1)
    if not shortest <= config.gait.step_time <= longest:
        raise InputError(
            f"gait.step_time, {config.gait.step_time:g} s, is the usual duration of a step. "
            "Choose gait.step_times that include it."
        )
    directed = (config.vary.push_time, config.vary.push_direction) != (None, None)
    if (directed or not is_ideal(config)) and not ENGINES[config.sim].has_body:
        raise InputError(
            "The pendulum has no hardware, and takes only random pushes. Use --sim mjx or mujoco."
        )
    if directed and not config.vary.push:
        raise InputError("A push's time and direction need its force. Add --vary.push, in newtons.")
    if config.without and config.method != "calibrated":
        raise InputError("--without removes parts of the method calibrated. Drop it or --method.")
    if config.truth is not None and config.survey is None:
        raise InputError("--truth goes with --survey. For ground with no survey, use --terrain.")
    if config.survey is not None and config.terrain != Config.terrain:
        raise InputError(
            "Give --terrain (the true ground) or --survey (measurements), not both. "
            "Beside --survey, the true ground is --truth."
        )
    if config.survey is not None and config.truth is None:
        if config.refine:
            raise InputError("--refine measures on --truth. Without one, use `bipedjax refine`.")
        if config.calibrate.ground == "truth":
            raise InputError("--calibrate.ground truth needs --truth beside --survey.")
    least = least_calibration_trials(config.delta)
    if config.calibrate.trials is not None and config.calibrate.trials < least:
        raise InputError(
            f"delta={config.delta} needs at least {least} calibration trials, not "
            f"{config.calibrate.trials}. Raise calibrate.trials or delta."
        )
    return config


def least_calibration_trials(delta: float) -> int:
    """The smallest n with 1 / (n + 1) <= delta."""
    return max(1, math.ceil(1 / delta - 1 - 1e-9))


def from_dict(table: dict[str, Any]) -> Config:
    """A config from nested plain values, with every key and type checked."""
    return _convert(Config, table, "")


def flatten(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, with keys such as `gait.max_speed`."""
    flat = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = list(value) if isinstance(value, tuple) else value
    return flat


def _convert(kind: Any, value: Any, name: str) -> Any:
    origin, arguments = get_origin(kind), get_args(kind)
    if is_dataclass(kind):
        return _convert_table(kind, value, name)
    if origin in (Union, UnionType) and NoneType in arguments:
        return None if value is None else _convert(arguments[0], value, name)
    if origin is Literal:
        if isinstance(value, str) and value in arguments:
            return value
        wanted = "one of " + ", ".join(arguments)
    elif origin is tuple:
        items = value.tolist() if hasattr(value, "tolist") else value
        any_length = arguments[-1] is Ellipsis
        if isinstance(items, list | tuple) and (any_length or len(items) == len(arguments)):
            return tuple(_convert(arguments[0], item, name) for item in items)
        wanted = "a list" if any_length else f"a list of {len(arguments)} numbers"
    elif kind is str:
        if isinstance(value, str | PathLike):
            return fspath(value)
        wanted = "text in quotes"
    else:
        accepted, wanted = {
            bool: (bool, "true or false"),
            int: (Integral, "a whole number"),
            float: (Real, "a number"),
        }[kind]
        if isinstance(value, accepted) and isinstance(value, bool) == (kind is bool):
            return kind(value)
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def _convert_table(kind: Any, table: Any, name: str) -> Any:
    if not isinstance(table, dict):
        raise InputError(f"{name} must be a table, [{name}], not {table!r}.")
    hints, prefix = _hints(kind), f"{name}." if name else ""
    for key in table:
        if key not in hints:
            known = list(flatten(asdict(Config())))
            close = [full for full in known if full.rpartition(".")[2] == key]
            close = close or difflib.get_close_matches(prefix + key, known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"Known keys: {', '.join(hints)}."
            raise InputError(f"unknown key {prefix}{key}. {hint}")
    return kind(**{key: _convert(hints[key], item, prefix + key) for key, item in table.items()})
