"""`bipedjax inspect`."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from bipedjax.cli.display import say
from bipedjax.cli.options import Reading, parse
from bipedjax.config import READING
from bipedjax.errors import InputError
from bipedjax.io.storage import atomic, require_writable


@dataclass(frozen=True, kw_only=True)
class Inspect(Reading):
    """Show what is read from an elevation file, and what was assumed or dropped."""

    file: tyro.conf.Positional[Path]
    """The elevation file."""
    json: bool = False
    """Print JSON."""
    plot: Annotated[Path | None, tyro.conf.arg(metavar="FILE.png")] = None
    """Draw what was kept and what was dropped."""
    overwrite: bool = False
    """Replace the plot if it exists."""


def main(arguments: list[str]) -> None:
    command = parse(Inspect, "inspect", arguments)
    from bipedjax.io.elevation.elevation import describe, stretched
    from bipedjax.io.elevation.raw import ReadOptions
    from bipedjax.io.elevation.read import read_with

    if command.plot is not None:
        _check_plot(command, command.plot)
    options = ReadOptions(**{key: getattr(command, key) for key in READING})
    elevation = stretched(read_with(command.file, options), command.size, command.relief)
    if command.plot is not None:
        from bipedjax.report.elevation import elevation_figure

        command.plot.parent.mkdir(parents=True, exist_ok=True)
        with atomic(command.plot) as file:
            elevation_figure(elevation, command.file.name).savefig(file, format="png", dpi=110)
    found = describe(elevation)
    if command.json:
        print(json.dumps(found, indent=2))
        return
    say(f"{command.file}: {found['format']}, {found['points']:,} points")
    if grid := found["grid"]:
        (rows, columns), (dx, dy) = grid["shape"], grid["spacing"]
        say(
            f"Grid: {rows} rows, {columns} columns, {dx:.4g} by {dy:.4g} m, {grid['holes']:,} empty"
        )
    if found["crs"]:
        say(f"Coordinates: {found['crs']}")
    units = [found["file_units"][axes] for axes in ("xy", "xy", "z")]
    for axis, (low, high), own, unit in zip(
        "xyz", found["bounds"], found["file_bounds"], units, strict=True
    ):
        in_file = (
            "" if [low, high] == own else f"; in the file {own[0]:.9g} to {own[1]:.9g} ({unit})"
        )
        say(f"{axis}: {low:.3f} to {high:.3f} m, a span of {high - low:.3f} m{in_file}")
    for note in found["notes"]:
        say(f"Note: {note}")
    if elevation.no_area and elevation.no_area not in found["notes"]:
        say(f"Cannot be mapped: {elevation.no_area}")
    if command.plot is not None:
        say(f"Wrote {command.plot}.")


def _check_plot(command: Inspect, plot: Path) -> None:
    if plot.suffix.lower() != ".png" or plot.resolve() == command.file.resolve():
        raise InputError(f"--plot must name a new .png file, not {plot}.")
    require_writable(plot, "--plot")
    if plot.exists() and not command.overwrite:
        raise InputError(
            f"{plot} exists. Choose another --plot, or pass --overwrite to replace it."
        )
