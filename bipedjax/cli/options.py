"""Flags from the config's types, laid over an optional TOML file."""

import argparse
from dataclasses import MISSING, dataclass, field, fields
from pathlib import Path
from typing import Annotated, TypeVar

import tyro

from bipedjax.config import Config

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Configured:
    """The base of every command that takes `run`'s options."""

    settings: Annotated[Config, tyro.conf.arg(name="")] = field(default_factory=Config)
    config: Path | None = None
    """A TOML file of these options. Flags override it."""
    overwrite: bool = False
    """Replace what --out holds."""


@dataclass(frozen=True, kw_only=True)
class Simulating(Configured):
    """The base of the commands that run trials."""

    calibration: Path | None = None
    """The calibration.json of an earlier run. By default from the cache, or made anew."""
    workers: int | None = None
    """CPU worker processes. By default one for each core; 0 runs in this process."""
    scheduler: str | None = None
    """Address of a dask.distributed scheduler that is to run the trials."""


def parse(command: type[T], name: str, arguments: list[str], config: Config | None = None) -> T:
    """Fill a dataclass from flags. The --config file, or else `config`, gives the defaults."""
    default = tyro.MISSING_NONPROP
    if issubclass(command, Configured):
        finder = argparse.ArgumentParser(f"bipedjax {name}", add_help=False, allow_abbrev=False)
        finder.add_argument("--config")
        if (path := finder.parse_known_args(arguments)[0].config) is not None:
            from bipedjax.study.settings import load_config

            config = load_config(path)
        required = {
            option.name: tyro.MISSING
            for option in fields(command)
            if option.default is option.default_factory is MISSING
        }
        default = command(settings=config or Config(), **required)
    return tyro.cli(
        command,
        prog=f"bipedjax {name}",
        args=arguments,
        default=default,
        config=(tyro.conf.FlagCreatePairsOff,),
    )
