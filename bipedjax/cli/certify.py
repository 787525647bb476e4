"""`bipedjax certify`."""

import math
from dataclasses import dataclass
from typing import Any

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

    result = certify(command.settings, out, command.confidence, **command.options())
    finish(result, verdict(result.summary["certificate"]))


def verdict(certificate: dict[str, Any]) -> str:
    def floor(key: str) -> str:  # rounding a lower bound up would overstate it
        return f"{math.floor(certificate[key] * 1e4) / 1e4:.2%}"

    lines = [
        f"\nWith {100 * certificate['confidence']:g}% confidence, a route succeeds with "
        f"probability at least {floor('lower_bound')}: {certificate['successes']:,} of "
        f"{certificate['trials']:,} did. These trials can show {floor('best_possible')} at best.",
        certificate["covers"],
    ]
    if certificate["steps"] is not None:
        lines.append(
            f"For comparison, over {certificate['steps']:.0f} steps the paper's (1 - delta)^i is "
            f"{certificate['independent_steps_bound']:.3g}, and the union bound 1 - i delta, which "
            f"needs no independence, gives {certificate['union_bound']:.3g}."
        )
    return "\n".join(lines)
