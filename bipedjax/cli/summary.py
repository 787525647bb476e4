"""A run's figures, as a table."""

from typing import Any

from bipedjax.cli.display import say, show_table

# Key, label and number format.
ROWS = (
    ("coverage", "Footsteps inside the interval", ".1%"),
    ("step_violations", "Footsteps over the height limit", ".2%"),
    ("constraint_violations", "Footsteps against your constraints", ".2%"),
    ("hole_landings", "Footsteps in a hole", ".2%"),
    ("shin_strikes", "Steps with a shin on the ground", ".2%"),
    ("leg_collisions", "Steps with the legs colliding", ".2%"),
    ("tube_invariance", "Steps inside the tube", ".1%"),
    ("positive_energy", "Walking steps at positive energy", ".1%"),
    ("infeasible", "Infeasible solves", ".2%"),
    ("threshold", "Conformal bound C, m", ".3f"),
    ("gp_threshold", "The model's own Gaussian bound, m", ".3f"),
    ("half_width", "Half-width at the feet, m", ".3f"),
    ("tube_radius", "Tube radius", ".4f"),
    ("ane", "Tracking error (CoM velocity)", ".4f"),
    ("ane_momentum", "Tracking error (momentum)", ".4f"),
    ("steps_mean", "Footsteps to the goal", ".1f"),
    ("sim_time_mean", "Time to the goal, s", ".1f"),
)
FAILURES = ("fell", "stuck", "timed_out", "left_map", "diverged", "refused")


def show_summary(summary: dict[str, Any]) -> None:
    config = summary["config"]
    endings = [("reached", "Reached the goal", ".1%"), ("succeeded", "With no unsafe step", ".1%")]
    endings += [
        (key, key.replace("_", " ").capitalize(), ".1%") for key in FAILURES if summary[key]
    ]
    if summary["certified"] < summary["trials"]:
        endings.append(("certified", "Tube certified at the trial's C", ".1%"))
    ground, promise = config["survey"] or config["terrain"], 100 - 100 * config["delta"]
    show_table(
        f"{ground}: {config['method']} in {config['sim']}, 1 - delta = {promise:g}%",
        ("", "Value", "95% interval", "Count"),
        (
            _row(summary["intervals"][key], label, style)
            for key, label, style in (*endings, *ROWS)
            if key in summary["intervals"]
        ),
    )
    say("Intervals are over trials, because the steps of one trial are correlated.")
    say(
        f"Prepared in {summary['prepare_s']:.1f} s, compiled in {summary['compile_s']:.1f} s, "
        f"calibrated in {summary['calibrate_s']:.1f} s, walked in {summary['run_s']:.1f} s."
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
