"""`bipedjax report`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import tyro

from bipedjax.cli.options import WithTable, parse
from bipedjax.cli.session import finish


@dataclass(frozen=True, kw_only=True)
class Report(WithTable):
    """Print a stored run's verdict, and draw its report again. Nothing is walked."""

    directory: Annotated[tyro.conf.Positional[Path], tyro.conf.arg(metavar="DIR")]
    """The folder of a finished run. Its report.html and overview.png are replaced."""


def main(arguments: list[str]) -> None:
    command = parse(Report, "report", arguments)
    from bipedjax.study.result import load_result

    finish(load_result(command.directory), command.verbose)
