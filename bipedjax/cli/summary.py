"""A run's figures, as a table."""

from typing import Any

from bipedjax.cli.display import say, show_table

# Key, label and number format.
ROWS = (
    ("coverage", "Inside the interval, mean over trials", ".1%"),
    ("half_width", "  its half-width, m", ".3f"),
    ("tube_invariance", "Inside the tube, mean over trials", ".1%"),
    ("tube_radius", "  its radius", ".4f"),
    ("tube_torque", "  the torque that it needs, N m", ".1f"),
    ("positive_energy", "Positive energy, planned", ".1%"),
    ("measured_energy", "Positive energy, measured", ".1%"),
    ("infeasible", "Infeasible solves", ".2%"),
    ("threshold", "Conformal bound C, m", ".3f"),
    ("gp_threshold", "The model's own Gaussian bound, m", ".3f"),
    ("ane", "Tracking error (CoM velocity)", ".4f"),
    ("ane_momentum", "Tracking error (momentum)", ".4f"),
    ("steps_mean", "Footsteps to the goal", ".1f"),
    ("sim_time_mean", "Time to the goal, s", ".1f"),
)
FAILURES = ("fell", "stuck", "timed_out", "left_map", "diverged", "refused")


def show_summary(summary: dict[str, Any]) -> None:
    from bipedjax.study.statistics import ESTIMATOR_LABELS, per_trial_rate
    from bipedjax.study.success import FAULTS

    config = summary["config"]
    endings = [
        ("succeeded", "Routes that succeeded", ".1%"),
        ("reached", "Reached the goal", ".1%"),
    ]
    endings += [
        (key, key.replace("_", " ").capitalize(), ".1%") for key in FAILURES if summary[key]
    ]
    if summary.get("certified", summary["trials"]) < summary["trials"]:
        endings.append(("certified", "Tube within the torque limit", ".1%"))
    endings += [(key, fault.label, ".2%") for key, fault in FAULTS.items()]
    ground, promise = config["survey"] or config["terrain"], 100 - 100 * config["delta"]
    rates = {
        key: per_trial_rate(summary, key)
        for key in ("coverage", "tube_invariance")
        if key in summary
    }
    estimator = [(key, label, ".3f") for key, label in ESTIMATOR_LABELS.items()]
    figures = summary["intervals"] | rates
    show_table(
        f"{ground}: {config['method']} in {config['sim']}, 1 - delta = {promise:g}%",
        ("", "Value", "95% interval", "Count"),
        (
            _row(figures[key], label, style)
            for key, label, style in (*endings, *ROWS, *estimator)
            if key in figures
        ),
    )
    say("Intervals are over trials, because the steps of one trial are correlated.")
    say(
        f"Prepared in {summary['prepare_s']:.1f} s, compiled in {summary['compile_s']:.1f} s, "
        f"calibrated in {summary['calibrate_s']:.1f} s, walked in {summary['run_s']:.1f} s. "
        f"Device: {summary['device']['name']}. Back end: {summary['backend']}."
    )


def _row(estimate: dict[str, Any], label: str, style: str) -> tuple[str, ...]:
    value, low, high, total, count = (
        estimate[key] for key in ("value", "low", "high", "total", "count")
    )
    if value is None:
        return label, "-", "", "0"
    interval = "" if low is None else f"{low:{style}} to {high:{style}}"
    over = f"{total:,}" if count is None else f"{count:,}/{total:,}"
    return label, f"{value:{style}}", interval, over
