"""`bipedjax map`."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import tyro

from bipedjax.cli.display import Terminal, say
from bipedjax.cli.options import Mapping, parse
from bipedjax.config import DEFAULT_READING
from bipedjax.errors import InputError
from bipedjax.io.storage import refuse_overwrite

if TYPE_CHECKING:
    from bipedjax.io.maps import StoredMap


@dataclass(frozen=True, kw_only=True)
class Map(Mapping):
    """Fit, calibrate and store a map of an elevation file."""

    file: tyro.conf.Positional[str]
    """The elevation file, or a built-in terrain. With --add, a stored map."""
    out: Path | None = None
    """The map file to write. By default NAME.map.npz in this folder."""
    add: Path | None = None
    """More heights in the same coordinates, which the map takes without a new fit."""


def main(arguments: list[str]) -> None:
    command = parse(Map, "map", arguments)
    config, terminal = command.settings, Terminal()
    out = command.out or Path(f"{Path(command.file).stem}.map.npz")
    if out.is_dir() or out.resolve() == Path(command.file).resolve():
        raise InputError(f"--out must name a new map file, such as site.map.npz, not {out}.")
    refuse_overwrite(out, command.overwrite)
    from bipedjax.io.maps import save_map
    from bipedjax.study.plan import map_file
    from bipedjax.terrain.conformal import gaussian_bound

    if command.add is None:
        stored = map_file(command.file, config, terminal)
    else:
        stored = _with_heights(command, command.add, terminal)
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


def open_map(command: Mapping, file: str, observer: Terminal) -> "StoredMap":
    """A stored map, or else the map of an elevation file."""
    from bipedjax.io.maps import is_stored_map, load_map
    from bipedjax.study.plan import map_file

    if not is_stored_map(file):
        return map_file(file, command.settings, observer)
    if not command.config and any(getattr(command, k) != v for k, v in DEFAULT_READING.items()):
        raise InputError(
            "A stored map cannot be stretched, cropped or read anew. Do so in `bipedjax map`."
        )
    return load_map(file)


def _with_heights(command: Map, path: Path, observer: Terminal) -> "StoredMap":
    import numpy as np

    from bipedjax.io.elevation.read import read_elevation
    from bipedjax.io.maps import is_stored_map, load_map
    from bipedjax.study.refine import add_heights

    if not is_stored_map(command.file):
        raise InputError(f"--add needs a stored map. Run `bipedjax map {command.file}` first.")
    if command.size or command.relief or command.level:
        raise InputError(
            "Added heights are in the map's own coordinates. Drop --size, --relief and --level."
        )
    stored = load_map(command.file)
    given = command.crop, command.units, command.up, command.columns
    read = read_elevation(path, *given, topic=command.topic)
    for note in read.notes:
        observer.notice(f"{path.name}: {note}")
    spikes = read.dropped.get("spikes", np.empty((0, 3)))
    if len(spikes):  # one height may be all that a narrow rock shows
        observer.notice("--add keeps those spikes. Delete any that are false from the file.")
    points = read.to_file(np.concatenate([read.points, read.obstacles, spikes]))
    return add_heights(stored, points, command.seed)
