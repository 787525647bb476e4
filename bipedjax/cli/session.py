"""What `run`, `certify` and `report` share."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from bipedjax.cli.display import Terminal, say
from bipedjax.cli.options import Simulating
from bipedjax.cli.summary import show_failures, show_figures, show_verdict
from bipedjax.engines import ENGINES
from bipedjax.io.folder import fresh_folder
from bipedjax.runtime.pool import start_first_worker
from bipedjax.validate import validate

if TYPE_CHECKING:
    from bipedjax.study.result import Result


def output_folder(command: Simulating, name: str) -> Path:
    """Also refuses a bad config and starts a worker, while JAX is still to be imported."""
    config = validate(command.settings)
    if ENGINES[config.sim].has_body and command.workers != 0 and command.scheduler is None:
        start_first_worker("bipedjax.study.precompilation")
    if command.out is not None:
        return command.out
    stem = Path("results", f"{name}-{Path(config.survey or config.terrain).stem}-{config.sim}")
    return stem if command.overwrite else fresh_folder(stem, asdict(config))


def finish(result: "Result", verbose: bool) -> None:
    assert result.directory is not None
    show_verdict(result.summary, result.config, verbose)
    show_failures(result)
    if verbose:
        show_figures(result.summary, result.config)
    with Terminal().stage("Drawing the report"):
        from bipedjax.report.html import write_report

        write_report(result, result.directory)
    more = (
        "" if verbose else f" `bipedjax report {result.directory} --verbose` prints every figure."
    )
    say(f"Results are in {result.directory}. Open {result.directory / 'report.html'}.{more}")
