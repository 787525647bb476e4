"""`bipedjax certify`."""

from dataclasses import dataclass

from bipedjax.cli.options import Simulating, parse
from bipedjax.cli.session import finish, output_folder
from bipedjax.config import Config

TRIALS = 64  # the fewest whole batches that can certify 95% at 95% confidence


@dataclass(frozen=True, kw_only=True)
class Certify(Simulating):
    """Bound the probability that a whole route succeeds, from fresh trials."""

    confidence: float = 0.95
    """Confidence with which the bound holds."""


def main(arguments: list[str]) -> None:
    command = parse(Certify, "certify", arguments, Config(trials=TRIALS))
    out = output_folder(command, "certify")
    from bipedjax.study.run import certify

    finish(certify(command.settings, out, command.confidence, **command.options()))
