"""`bipedjax tune`."""

import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from bipedjax.cli.display import say, show_table
from bipedjax.cli.options import Walking, parse
from bipedjax.engines import ENGINES
from bipedjax.tuning.options import TuningConfig
from bipedjax.validate import flatten, validate

if TYPE_CHECKING:
    from bipedjax.config import Config
    from bipedjax.tuning.metrics import Metrics
    from bipedjax.tuning.verdict import Tuning

_HEADER = "", "Objective", "Time, s", "Effort, N² m² s", "Failed (95% interval)"


@dataclass(frozen=True, kw_only=True)
class Tune(Walking):
    """Tune delta, the MPC's weights and the metric by gradient, within a risk of failure."""

    out: Path = Path("results", "tune")
    """Folder for tuned.toml, tuning.json and the plots."""
    tuning: Annotated[TuningConfig, tyro.conf.arg(name="")] = field(default_factory=TuningConfig)


def main(arguments: list[str]) -> None:
    command = parse(Tune, "tune", arguments)
    config, out = validate(command.settings), command.out
    from bipedjax.report.tuning import plot_tuning
    from bipedjax.tuning.metrics import allowed_failures
    from bipedjax.tuning.tune import tune

    result = tune(config, out, **asdict(command.tuning), **command.options())
    plot_tuning(result, out)
    _show(config, result)
    say(f"Results are in {out}. Try them with: bipedjax run --config {out / 'tuned.toml'}")
    for name, reason in result.refusals.items():
        say(f"On {name}, the config is refused. {reason}")
    for name, (_, after) in result.held_out.items():
        if after.risk > result.risk and name not in result.refusals:
            say(f"On {name}, {after.risk:.1%} of routes failed, over the target. Tune with --also.")
    if result.stopped:
        say(f"Stopped early, keeping the best result so far. {result.stopped}")
    if not result.met:
        failures, trials = result.after.failures, result.after.trials
        say(
            f"The risk target of {result.risk:g} was not reached: {failures} of {trials} fresh "
            "trials failed with the best config found. Allowing for chance, at most "
            f"{allowed_failures(result.risk, trials)} may. Raise --risk, --validation or --report, "
            "survey more points, or choose an easier route."
        )
    if result.stopped or not result.met:
        raise SystemExit(1)


def _show(config: "Config", result: "Tuning") -> None:

    if sweep := result.sweep:
        rows = [_row(f"δ = {delta:.3g}", metrics) for delta, metrics in sweep.metrics.items()]
        show_table("The tuned config at each δ", _HEADER, rows)
        best = ", ".join(f"{delta:.3g}" for delta in sweep.region) or "none"
        finding = "The sweep is flat" if sweep.flat else f"The best of the sweep: {best}"
        action = "is left at" if sweep.chosen == config.delta else "becomes"
        say(
            f"The gradient gave δ = {sweep.gradient:.3g}. {finding}. δ {action} {sweep.chosen:.3g}."
        )
    rows = [_row("before", result.before)]
    rows += [_row(f"tuned for {level:.3g}", metrics) for level, metrics in result.curve.items()]
    rows += [_row("rejected", result.rejected)] if result.rejected else []
    several = result.terrains if len(result.terrains) > 1 else {}
    for name, (before, after) in (several | result.held_out).items():
        rows += [_row(f"{name}, before", before), _row(f"{name}, tuned", after)]
    show_table(f"Fresh trials: {ENGINES[config.sim].title}", _HEADER, rows)
    if result.model_error is not None:
        say(
            f"The probes forecast each step's objective to {result.model_error:.1%} on average. "
            f"{result.rollouts:,} trials were walked in all."
        )

    def shown(value: object) -> str:
        numbers = value if isinstance(value, list) else [value]
        return "synthesised" if value is None else " ".join(f"{x:.3g}" for x in numbers)

    old, new = flatten(asdict(config)), flatten(asdict(result.config))
    if change := result.change:
        changed = [(key, shown(old[key]), shown(new[key])) for key in old if old[key] != new[key]]
        show_table("Config", ("", "Before", "Tuned"), changed)
        if result.before.sound:
            say(
                f"The objective {'fell' if result.gain >= 0 else 'rose'} by {abs(result.gain):.1%}"
                f": a change of {change.low:+.3g} to {change.high:+.3g}, at 95% confidence."
            )
    else:
        say("Nothing was shown to be better than the starting config, which is kept.")


def _row(name: str, metrics: "Metrics") -> tuple[str, ...]:
    from bipedjax.study.intervals import trial_rate

    if math.isinf(metrics.time):
        return name, "refused", "", "", ""
    risk = trial_rate(metrics.failures, metrics.trials)
    failed = f"{risk.count} of {risk.total} ({risk.low:.1%} to {risk.high:.1%})"
    means = metrics.objective, metrics.time, metrics.effort
    return name, *(f"{mean:.1f}" for mean in means), failed
