"""Flags from the config's types, laid over an optional TOML file."""

import argparse
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Annotated, Any, TypeVar

import tyro

from bipedjax.cli.display import Terminal
from bipedjax.config import Axis, Config, GaitConfig, SurveyConfig
from bipedjax.engines import Backend
from bipedjax.errors import InputError
from bipedjax.io.configs import load_config
from bipedjax.io.plugins import load_object, with_arguments
from bipedjax.validate import validate

T = TypeVar("T")
Code = Annotated[str | None, tyro.conf.arg(metavar="FILE.py:NAME")]
Pairs = Annotated[tuple[str, ...], tyro.conf.UseAppendAction, tyro.conf.arg(metavar="NAME=VALUE")]


@dataclass(frozen=True, kw_only=True)
class WithRobot:
    robot: Annotated[str | None, tyro.conf.arg(metavar="FILE.py:FUNCTION")] = None
    """Run this file, and walk what its function makes of --model and --policy, not Digit."""
    robot_arg: Pairs = ()
    """An argument for that function. Repeat the flag for more."""

    @property
    def walker(self) -> str | None:
        return with_arguments(self.robot, self.robot_arg)


@dataclass(frozen=True, kw_only=True)
class WithBackend:
    backend: Backend = "auto"
    """On a CPU, `auto` runs mjx and lipm as SIMD kernels where it can. `xla` never does."""


@dataclass(frozen=True, kw_only=True)
class WithWorkers:
    workers: int | None = None
    """CPU worker processes. By default one for each core; 0 runs in this process."""
    scheduler: str | None = None
    """Address of a dask.distributed scheduler that is to run the trials."""


@dataclass(frozen=True, kw_only=True)
class WithTable:
    verbose: bool = False
    """Print a table of every figure after the verdict."""


@dataclass(frozen=True, kw_only=True)
class Walking(WithRobot):
    """The base of every command that walks trials. Fields named as in `Options` are passed on."""

    settings: Annotated[Config, tyro.conf.arg(name="")] = field(default_factory=Config)
    config: Path | None = None
    """A TOML file of these options. Flags override it."""
    overwrite: bool = False
    """Replace what --out holds."""
    terms: Code = None
    """Run this file, and add its list of costs and constraints to the MPC."""
    map_model: Code = None
    """Run this file, and fit the map with its function in place of the GP."""

    def options(self) -> Any:
        """With the user's own code. Only a flag can name that, so a config file never runs any."""
        from bipedjax.study.experiment import Options

        found = {key: value for key, value in vars(self).items() if key in Options.__annotations__}
        found["terms"] = load_object(self.terms) if self.terms else ()
        found["map_model"] = load_object(self.map_model) if self.map_model else None
        return found | {"robot": self.walker, "observer": Terminal()}


@dataclass(frozen=True, kw_only=True)
class Simulating(WithBackend, WithWorkers, Walking):
    """The base of the commands that store a run."""

    planner: Code = None
    """Run this file, and let its local planner choose the steps."""
    out: Path | None = None
    """Folder for the results. By default a new one under results/."""
    traces: tuple[int, ...] | None = None
    """Trials to keep at the control rate. By default the first four."""
    calibration: Path | None = None
    """From `bipedjax calibrate` or an earlier run. By default from the cache, or made anew."""
    batch: int | None = None
    """Trials that walk at once. By default it suits the device, and the number of trials."""


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The base of the commands that read an elevation file."""

    size: float | None = Config.size
    """Stretch the longer side to this many metres."""
    relief: float | None = Config.relief
    """Stretch the heights to between 0 and this many metres."""
    crop: tuple[float, float, float, float] | None = Config.crop
    """Window X0 Y0 X1 Y1, in the file's own coordinates."""
    units: str | None = Config.units
    """The file's unit, if it states none: mm, cm, ft, us-ft, or a pair such as m,ft."""
    up: Axis | None = Config.up
    """The file's upward axis. By default z, and y in a GLB file."""
    columns: str | None = Config.columns
    """A table's x, y and z by name or number, or what its columns hold, such as PNEZD."""
    floor: int | None = Config.floor
    """Which of a scan's floors to walk on, counted from 1, the lowest."""
    topic: str | None = Config.topic
    """Which topic of a ROS recording to read. TOPIC:LAYER also names a GridMap's layer."""
    level: bool = Config.level
    """Turn a tilted scan until its walls are plumb."""


@dataclass(frozen=True, kw_only=True)
class Mapping(Reading):
    """The base of the commands that map a file. Fields named as in `Config` are part of it."""

    delta: float = Config.delta
    """Share of steps that may leave the tube, or land outside their height interval."""
    seed: int = Config.seed
    """Seed of the split into training and calibration points, and of the fit."""
    mapping: SurveyConfig = field(default_factory=SurveyConfig)
    config: Path | None = None
    """A TOML file of these options. Flags override it."""
    overwrite: bool = False
    """Replace what --out holds."""

    @property
    def settings(self) -> Config:
        return validate(Config(**_shared(self, Config)))


@dataclass(frozen=True, kw_only=True)
class Routing(Mapping):
    """The base of the commands that take one route across a map."""

    file: tyro.conf.Positional[str]
    """A map from `bipedjax map`, an elevation file, or a built-in terrain."""
    start: tuple[float, float] | None = None
    """Where the walk starts, in the file's own coordinates. Required."""
    goal: tuple[float, float] | None = None
    """Where it ends. Required."""
    gait: GaitConfig = field(default_factory=GaitConfig)

    def ends(self, name: str) -> tuple[tuple[float, float], tuple[float, float]]:
        if self.start is None or self.goal is None:
            raise InputError(
                f"{name} needs --start X Y and --goal X Y, in the file's own coordinates."
            )
        return self.start, self.goal


def parse(command: type[T], name: str, arguments: list[str], config: Config | None = None) -> T:
    """Fill a dataclass from flags. The --config file, or else `config`, gives the defaults."""
    options: Any = command
    default = tyro.MISSING_NONPROP
    if issubclass(command, Walking | Mapping):
        finder = argparse.ArgumentParser(f"bipedjax {name}", add_help=False, allow_abbrev=False)
        finder.add_argument("--config")
        if (path := finder.parse_known_args(arguments)[0].config) is not None:
            config = load_config(path)
        config = config or Config()
        required = {
            option.name: tyro.MISSING
            for option in fields(options)
            if option.default is option.default_factory is MISSING
        }
        given = _shared(config, command) if issubclass(command, Mapping) else {"settings": config}
        default = options(**required | given)
    return tyro.cli(
        options,
        prog=f"bipedjax {name}",
        args=arguments,
        default=default,
        config=(tyro.conf.FlagCreatePairsOff,),
    )


def _shared(source: Any, target: Any) -> dict[str, Any]:
    names = {option.name for option in fields(source)} & {option.name for option in fields(target)}
    return {name: getattr(source, name) for name in names}
