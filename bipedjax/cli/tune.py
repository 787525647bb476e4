"""`bipedjax tune`."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import tyro

from bipedjax.cli.options import Configured, parse
from bipedjax.tuning.options import TuningConfig

if TYPE_CHECKING:
    from bipedjax.config import Config
    from bipedjax.tuning.problem import Figures
    from bipedjax.tuning.tune import Tuning


@dataclass(frozen=True, kw_only=True)
class Tune(Configured):
    """Tune delta, the MPC's weights and the metric by gradient, within a risk of failure."""

    out: Path = Path("results", "tune")
    """Folder for tuned.toml, tuning.json and the plots."""
    tuning: Annotated[TuningConfig, tyro.conf.arg(name="")] = field(default_factory=TuningConfig)


def main(arguments: list[str]) -> None:
    command = parse(Tune, "tune", arguments)
    from bipedjax.cli.display import Terminal, say
    from bipedjax.io.validate import validate

    config, out = validate(command.settings), command.out
    from bipedjax.report.tuning import plot_tuning
    from bipedjax.tuning.tune import tune

    options = asdict(command.tuning) | command.parts()
    result = tune(config, out, overwrite=command.overwrite, observer=Terminal(), **options)
    plot_tuning(result, out)
    _show(config, result)
    say(f"Results are in {out}. Try them with: bipedjax run --config {out / 'tuned.toml'}")
    for name, (_, after) in result.held_out.items():
        if after.risk > result.risk:
            say(f"On {name}, {after.risk:.1%} of routes failed, over the target. Tune with --also.")
    if result.stopped:
        say(f"Stopped early, keeping the best result so far. {result.stopped}")
    if not result.met:
        say(
            f"The risk target of {result.risk:g} was not reached: {result.after.failures} of "
            f"{result.after.trials} fresh trials failed with the best config found. Raise --risk "
            "or --iterations, survey more points, or choose an easier route."
        )
    if result.stopped or not result.met:
        raise SystemExit(1)


def _show(config: "Config", result: "Tuning") -> None:
    from bipedjax.cli.display import say, show_table
    from bipedjax.io.configs import flatten
    from bipedjax.study.intervals import trial_rate

    def row(name: str, figures: "Figures") -> tuple[str, ...]:
        risk = trial_rate(figures.failures, figures.trials)
        failed = f"{risk.count} of {risk.total} ({risk.low:.1%} to {risk.high:.1%})"
        means = figures.objective, figures.time, figures.effort
        return name, *(f"{mean:.1f}" for mean in means), failed

    rows = [row("before", result.before)]
    rows += [row(f"tuned for {level:.3g}", figures) for level, figures in result.curve.items()]
    for name, (before, after) in result.held_out.items():
        rows += [row(f"{name}, before", before), row(f"{name}, tuned", after)]
    header = "", "Objective", "Time, s", "Effort", "Failed (95% interval)"
    show_table("Fresh trials on the pendulum", header, rows)

    def shown(value: object) -> str:
        numbers = value if isinstance(value, list) else [value]
        return "synthesised" if value is None else " ".join(f"{x:.3g}" for x in numbers)

    old, new = flatten(asdict(config)), flatten(asdict(result.config))
    if changed := [(key, shown(old[key]), shown(new[key])) for key in old if old[key] != new[key]]:
        show_table("Config", ("", "Before", "Tuned"), changed)
        say(f"The objective {'fell' if result.gain >= 0 else 'rose'} by {abs(result.gain):.1%}.")
    else:
        say("No iterate did better than the starting config, which is kept.")
