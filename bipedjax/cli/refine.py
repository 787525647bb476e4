"""`bipedjax refine`."""

from dataclasses import dataclass
from pathlib import Path

from bipedjax.cli.display import Terminal, say
from bipedjax.cli.map import open_map
from bipedjax.cli.options import Routing, parse
from bipedjax.errors import InputError
from bipedjax.io.storage import atomic, refuse_overwrite


@dataclass(frozen=True, kw_only=True)
class Refine(Routing):
    """Write the places whose heights would most firm up a route, the most useful first."""

    points: int = 1000
    """How many heights you can still measure."""
    out: Path = Path("places.csv")
    """The table of x and y to write."""


def main(arguments: list[str]) -> None:
    command = parse(Refine, "refine", arguments)
    config, ends = command.settings, command.ends("refine")
    if command.out.is_dir() or command.out.resolve() == Path(command.file).resolve():
        raise InputError(f"--out must name a new table, such as places.csv, not {command.out}.")
    refuse_overwrite(command.out, command.overwrite)
    from bipedjax.study.refine import next_places

    stored = open_map(command, command.file, Terminal())
    places, coarse, needed = next_places(stored, *ends, command.points, config)
    if not len(places):
        say(
            "The route is measured closely enough already, and can be planned. Nothing was written."
        )
        return
    command.out.parent.mkdir(parents=True, exist_ok=True)
    with atomic(command.out) as file:
        file.write("".join(["x,y\n", *(f"{x:.12g},{y:.12g}\n" for x, y in places)]).encode())
    say(f"Wrote {len(places):,} places to {command.out}. The route needs about {needed:,} in all.")
    if 0 < coarse < len(places):
        say(f"The first {coarse:,} are a coarse look. Add those and ask again: the way may change.")
    say("Give each a z, and then run `bipedjax map MAP --add FILE --out NEW`.")
