"""A run's verdict and its figures, in the report's own words and intervals."""

from typing import TYPE_CHECKING, Any

from bipedjax.cli.display import say, show_table
from bipedjax.config import Config

if TYPE_CHECKING:
    from bipedjax.study.result import Result

WORST_PLACES = 3
LABELS = {
    "positive_energy": "Positive energy, planned",
    "capturable": "Footholds with room for the tubes",
    "measured_energy": "Positive energy, measured",
    "infeasible": "Infeasible solves",
    "half_width": "Half-width at the feet, m",
    "tube_radius": "Tube radius",
    "tube_torque": "  the torque that it needs, N m",
    "tube_invariance_lateral": "Steps inside the lateral tube",
    "tube_radius_lateral": "  its radius",
    "threshold": "Conformal bound C, m",
    "gp_threshold": "The model's own Gaussian bound, m",
    "ane": "Tracking error (CoM velocity)",
    "ane_momentum": "Tracking error (momentum)",
    "steps_mean": "Footsteps to the goal",
    "sim_time_mean": "Time to the goal, s",
}


def show_verdict(summary: dict[str, Any], config: Config, verbose: bool) -> None:
    """A line each for the routes, the height interval and the tube, and for any other miss."""
    from bipedjax.report import verdict

    routes = verdict.certificate_text(summary, config)[: None if verbose else 2]
    routes = routes or [f"{verdict.headline(summary, config)} {verdict.outcome(summary)}"]
    missed = [rate for rate in verdict.other_rates(summary, config) if rate.status == "missed"]
    findings = map(verdict.finding, verdict.promised_rates(summary, config) + missed)
    say("\n".join(["", *routes, *findings, ""]))


def show_failures(result: "Result") -> None:
    """How many failed of each cause, and the worst places with a remedy for each."""
    from bipedjax.report import failures

    if not (found := failures.failures(result)):
        return
    counts = (f"{n:,} {failures.in_words(c)}" for c, n in failures.count_causes(found).items())
    some = len(found) < result.summary["trials"] - result.summary["succeeded"]
    lines = [f"{f'The first {len(found):,} failures' * some or 'Failures'}: {', '.join(counts)}."]
    for number, place in enumerate(failures.worst_places(found, WORST_PLACES), 1):
        example, plural = place.example, "s" * (place.trials > 1)
        where = failures.coordinates(result.scene.frame, example.place)
        lines += [
            f"{number}. {place.name} at ({where}), in {place.trials:,} trial{plural}.",
            f"   Trial {example.trial}: {example.evidence}",
            f"   {place.remedy}",
        ]
    say("\n".join([*lines, ""]))


def show_figures(summary: dict[str, Any], config: Config) -> None:
    from bipedjax.report import verdict
    from bipedjax.study.statistics import ESTIMATOR_LABELS
    from bipedjax.study.success import FAULTS

    routes = {"succeeded": "Routes that succeeded", "reached": "Reached the goal"}
    routes |= {key: key.replace("_", " ").capitalize() for key in verdict.ENDINGS if summary[key]}
    if summary.get("certified", summary["trials"]) < summary["trials"]:
        routes["certified"] = "Tube held within the torque limit"
    routes |= {key: fault.label for key, fault in FAULTS.items()}

    def rows(labels: dict[str, str]) -> list[tuple[str, ...]]:
        figures = summary["intervals"]
        return [_row(label, figures[key]) for key, label in labels.items() if key in figures]

    promised = [_row(each.label, each.estimate) for each in verdict.promised_rates(summary, config)]
    ground, promise = config.survey or config.terrain, 100 - 100 * config.delta
    show_table(
        f"{ground}: {config.method} in {config.sim}, 1 - delta = {promise:g}%",
        ("", "Value", "95% interval", "Count"),
        [*rows(routes), *promised, *rows(LABELS | ESTIMATOR_LABELS)],
    )
    say("Intervals are over trials, because the steps of one trial are correlated.")
    if "backend" in summary:  # earlier releases did not record all of these
        say(
            f"Prepared in {summary['prepare_s']:.1f} s, compiled in {summary['compile_s']:.1f} s, "
            f"calibrated in {summary['calibrate_s']:.1f} s, walked in {summary['run_s']:.1f} s. "
            f"Device: {summary['device']['name']}. Back end: {summary['backend']}."
        )


def _row(label: str, estimate: dict[str, Any]) -> tuple[str, ...]:
    from bipedjax.report.verdict import mean_span, number, percent, span

    value, total, count = (estimate[key] for key in ("value", "total", "count"))
    if value is None:
        return label, "-", "", "0"
    if count is None:
        return label, number(value), mean_span(estimate), f"{total:,}"
    return label, percent(value), span(estimate), f"{count:,}/{total:,}"
