"""`bipedjax calibrate`."""

from dataclasses import dataclass, replace
from pathlib import Path

import tyro

from bipedjax.cli.display import say
from bipedjax.cli.options import Walking, WithWorkers, parse
from bipedjax.config import Config
from bipedjax.errors import InputError

TRIALS = 4  # on each site: more sites tighten the bound, and more trials hardly do


@dataclass(frozen=True, kw_only=True)
class Calibrate(WithWorkers, Walking):
    """Calibrate on many sites, for use on another with --calibration.

    --trials is for each site, and is 4 by default.
    """

    sites: tyro.conf.Positional[tuple[str, ...]] = ()
    """True grounds: elevation files or built-in terrains. Each is surveyed, mapped and walked."""
    out: Path = Path("calibration.json")
    """The file to write."""


def main(arguments: list[str]) -> None:
    command = parse(Calibrate, "calibrate", arguments, Config(trials=TRIALS))
    config = command.settings
    if config.survey or config.truth or config.terrain != Config.terrain:
        raise InputError(
            "Name the sites after `calibrate`, without --terrain, --survey or --truth."
        )
    if command.terms or command.map_model:
        raise InputError("--terms and --map-model belong to one site. Leave them out.")
    from bipedjax.study.sites import calibrate

    sites = [replace(config, terrain=s, seed=config.seed + i) for i, s in enumerate(command.sites)]
    options = command.options()
    del options["terms"], options["map_model"]
    content = calibrate(sites, command.out, **options)
    say(
        f"Calibrated on {len(content['sites'])} sites, after a pilot on others. {content['covers']}"
    )
    say(f"Wrote {command.out}. Give it to `run` or `certify` as --calibration.")
