"""`bipedjax map`."""

from dataclasses import dataclass
from pathlib import Path

import tyro

from bipedjax.cli.options import Mapping, parse
from bipedjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Map(Mapping):
    """Fit, calibrate and store a map of an elevation file."""

    file: tyro.conf.Positional[str]
    """The elevation file, or a built-in terrain."""
    out: Path | None = None
    """The map file to write. By default NAME.map.npz in this folder."""


def main(arguments: list[str]) -> None:
    command = parse(Map, "map", arguments)
    from bipedjax.cli.display import Terminal, say
    from bipedjax.io.storage import refuse_overwrite
    from bipedjax.io.validate import validate

    config, terminal = validate(command.settings), Terminal()
    out = command.out or Path(f"{Path(command.file).stem}.map.npz")
    if out.is_dir() or out.resolve() == Path(command.file).resolve():
        raise InputError(f"--out must name a new map file, such as site.map.npz, not {out}.")
    refuse_overwrite(out, command.overwrite)
    from bipedjax.io.maps import save_map
    from bipedjax.study.plan import map_file
    from bipedjax.terrain.conformal import gaussian_bound

    stored = map_file(command.file, config, terminal)
    save_map(out, stored, command.overwrite)
    for note in stored.notes:
        terminal.notice(note)
    fitted, points = stored.terrain_map, stored.survey
    bound = fitted.threshold(config.delta)
    own = gaussian_bound(fitted.std.at(points.calibration[:, :2]).mean(), config.delta)
    say(
        f"Mapped {points.extent[0]:.4g} m by {points.extent[1]:.4g} m from {len(points.train):,} "
        f"points, and calibrated on {len(points.calibration):,} others.\n"
        f"At {100 - 100 * config.delta:g}%, heights are within {bound:.3f} m "
        f"of the map (the GP's own bound is {own:.3f} m).\nWrote {out}."
    )
