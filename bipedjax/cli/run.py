"""`bipedjax run`."""

from dataclasses import dataclass

from bipedjax.cli.options import Simulating, WithTable, parse
from bipedjax.cli.session import finish, output_folder
from bipedjax.io.folder import awaits_report


@dataclass(frozen=True, kw_only=True)
class Run(WithTable, Simulating):
    """Walk a batch of robots over a terrain, and report what happened."""


def main(arguments: list[str]) -> None:
    command = parse(Run, "run", arguments)
    out = output_folder(command, "run")
    from bipedjax.study.run import run

    result = run(command.settings, out, reuse=awaits_report(out), **command.options())
    finish(result, command.verbose)
