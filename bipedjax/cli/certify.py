"""`bipedjax certify`."""

from dataclasses import dataclass, replace

from bipedjax.cli.options import Simulating, WithTable, parse
from bipedjax.cli.session import finish, output_folder
from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.folder import awaits_report
from bipedjax.validate import validate

TRIALS = 64  # the fewest whole batches that can certify 95% at 95% confidence


@dataclass(frozen=True, kw_only=True)
class Certify(WithTable, Simulating):
    """Bound the probability that a whole route succeeds, from fresh trials (64 by default)."""

    confidence: float = 0.95
    """Confidence with which the bound holds."""
    target: float | None = None
    """A rate of success to show, such as 0.99. Walks enough trials, and exits with 3 if not."""


def main(arguments: list[str]) -> int:
    if arguments and not arguments[0].startswith("-"):
        raise InputError(f"Give {arguments[0]} as --survey, or as --terrain if it is the truth.")
    command = parse(Certify, "certify", arguments, Config(trials=TRIALS))
    from bipedjax.study.target import planned

    config = planned(validate(command.settings), command.confidence, command.target)
    out = output_folder(replace(command, settings=config), "certify")
    from bipedjax.study.run import certify

    options = command.options() | {"reuse": awaits_report(out)}
    result = certify(config, out, command.confidence, target=command.target, **options)
    finish(result, command.verbose)
    return 0 if result.summary["certificate"].get("shown", True) else 3
