"""`bipedjax refine`."""

from dataclasses import dataclass, field
from pathlib import Path

import tyro

from bipedjax.cli.options import Mapping, parse
from bipedjax.config import GaitConfig
from bipedjax.errors import InputError


@dataclass(frozen=True, kw_only=True)
class Refine(Mapping):
    """Write the places whose heights would most firm up a route, the most useful first."""

    file: tyro.conf.Positional[str]
    """A map from `bipedjax map`, an elevation file, or a built-in terrain."""
    start: tuple[float, float] | None = None
    """Where the walk starts, in the file's own coordinates. Required."""
    goal: tuple[float, float] | None = None
    """Where it ends. Required."""
    points: int = 1000
    """How many heights you can still measure."""
    out: Path = Path("places.csv")
    """The table of x and y to write."""
    gait: GaitConfig = field(default_factory=GaitConfig)


def main(arguments: list[str]) -> None:
    command = parse(Refine, "refine", arguments)
    from bipedjax.cli.display import Terminal, say
    from bipedjax.io.storage import atomic, refuse_overwrite
    from bipedjax.validate import validate

    config = validate(command.settings)
    if config.start is None or config.goal is None:
        raise InputError("refine needs --start X Y and --goal X Y, in the file's own coordinates.")
    if command.out.is_dir() or command.out.resolve() == Path(command.file).resolve():
        raise InputError(f"--out must name a new table, such as places.csv, not {command.out}.")
    refuse_overwrite(command.out, command.overwrite)
    from bipedjax.cli.map import open_map
    from bipedjax.study.refine import next_places

    stored = open_map(command, command.file, Terminal())
    places, coarse, needed = next_places(stored, config.start, config.goal, command.points, config)
    command.out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(command.out) as file:
        file.write("".join(["x,y\n", *(f"{x:.12g},{y:.12g}\n" for x, y in places)]).encode())
    say(f"Wrote {len(places):,} places to {command.out}. The route needs about {needed:,} in all.")
    if 0 < coarse < len(places):
        say(f"The first {coarse:,} are a coarse look. Add those and ask again: the way may change.")
    say("Give each a z, and then run `bipedjax map MAP --add FILE --out NEW`.")
