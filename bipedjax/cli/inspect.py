"""`bipedjax inspect`."""

import json
from dataclasses import dataclass
from pathlib import Path

import tyro

from bipedjax.cli.options import parse


@dataclass(frozen=True)
class Inspect:
    """Show what is read from an elevation file, and what was assumed or dropped."""

    file: tyro.conf.Positional[Path]
    """The elevation file."""
    crop: tuple[float, float, float, float] | None = None
    """Window X0 Y0 X1 Y1, in the file's own coordinates."""
    json: bool = False
    """Print JSON."""


def main(arguments: list[str]) -> None:
    command = parse(Inspect, "inspect", arguments)
    from bipedjax.cli.display import say
    from bipedjax.io.elevation.elevation import describe
    from bipedjax.io.elevation.read import read_elevation

    elevation = read_elevation(command.file, crop=command.crop)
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
