"""`bipedjax run`."""

from dataclasses import dataclass

from bipedjax.cli.options import Simulating, parse
from bipedjax.cli.session import finish, output_folder


@dataclass(frozen=True, kw_only=True)
class Run(Simulating):
    """Walk a batch of robots over a terrain, and report what happened."""


def main(arguments: list[str]) -> None:
    command = parse(Run, "run", arguments)
    out = output_folder(command, "run")
    from bipedjax.study.run import run

    finish(run(command.settings, out, **command.options()))
