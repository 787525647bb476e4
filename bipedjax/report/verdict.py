"""What a run shows, in plain words. A promise is judged by the interval, never by the estimate."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.navigation.setup import Method
from bipedjax.study.guarantees import calibration_holds, has_tube, tube_faults
from bipedjax.study.scope import holds_for
from bipedjax.study.statistics import per_trial_rate
from bipedjax.study.success import FAULTS

Finding = Literal["kept", "missed", "undecided", "no data", "not promised", "no useful tube"]
Summary = dict[str, Any]

ENDINGS = {
    "fell": "fell",
    "stuck": "got stuck",
    "timed_out": "timed out",
    "left_map": "left the map",
    "diverged": "diverged",
    "refused": "had no safe route",
}
CALIBRATED_ON = {
    "truth": "The calibration walked the very ground that was then tested, as no real user can.",
    "survey": "The calibration saw only grounds drawn from the survey, and promises nothing on "
    "any other.",
    "sites": "The calibration was made on other sites. It promises a mean over such sites, and "
    "nothing of this one alone.",
}


class Rate(NamedTuple):
    label: str
    estimate: dict[str, Any]  # value, low, high, total and count, as in the summary
    promise: float | None = None  # the least share
    status: Finding = "not promised"
    size: str = ""  # of the tube or interval, without which its rate says little
    aim: float | None = None  # the share that it was calibrated for, on other ground


def percent(share: float, rounding: Callable[[float], int] = round, digits: int = 1) -> str:
    """With as many digits as it takes not to pass for 0% or 100%."""
    if share in (0, 1):
        return f"{share:.0%}"
    digits = min(6, max(digits, math.ceil(-math.log10(min(share, 1 - share)) - 1e-9) - 2))
    return f"{rounding(round(share * 10 ** (digits + 2), 6)) / 10**digits:.{digits}f}%"


def span(estimate: dict[str, Any]) -> str:
    """Rounded outwards, so that it claims no more than the interval does."""
    return f"{percent(estimate['low'], math.floor)} to {percent(estimate['high'], math.ceil)}"


def number(value: float) -> str:
    return f"{value:#.3g}" if value < 10 else f"{value:,.1f}"


def mean_span(estimate: dict[str, Any]) -> str:
    """Empty if there is no interval, or if it is too narrow to show in the digits of its mean."""
    if estimate["low"] is None:
        return ""
    low, high = number(estimate["low"]), number(estimate["high"])
    return "" if low == high else f"{low} to {high}"


def judge(estimate: dict[str, Any], promise: float | None) -> Finding:
    if estimate["value"] is None:
        return "no data"
    if promise is None:
        return "not promised"
    if promise == 1:  # a theorem: one exception breaks it
        return "kept" if estimate["count"] == estimate["total"] else "missed"
    if estimate["low"] >= promise:
        return "kept"
    return "missed" if estimate["high"] < promise else "undecided"


def promised_rates(summary: Summary, config: Config) -> list[Rate]:
    """Coverage and tube invariance, each in the form in which this method promises it."""
    method, calibration = Method.from_config(config), summary["calibration"] or {}
    rates, conformal = [], summary["map"].get("conformal", True)
    for key, part, label, promised in (
        ("coverage", "interval", "Footsteps inside the height interval", conformal),
        ("tube_invariance", "tube", "Steps inside the tube", conformal and bool(method.torque)),
    ):
        if key not in summary:
            continue
        estimate, size = summary["intervals"][key], calibration.get(part)
        aim = None
        if size:
            bounded = size.get("bounded", size["guaranteed"])
            label, promised = f"{label}, mean over trials", conformal and bounded
            estimate = per_trial_rate(summary, key)
            if promised and not calibration_holds(summary):
                promised, aim = False, 1 - config.delta
        rate = _rate(label, estimate, 1 - config.delta if promised else None)
        if part == "tube" and method.torque and rate.status != "missed" and tube_faults(summary):
            rate = rate._replace(promise=None, status="no useful tube")
        rates.append(rate._replace(size=_size(summary, part), aim=aim))
    return rates


def _lateral_rates(summary: Summary, config: Config) -> list[Rate]:
    if "tube_invariance_lateral" not in summary:
        return []
    size, figures = (summary["calibration"] or {}).get("lateral"), summary["intervals"]
    promised = (
        size and size["bounded"] and summary["map"]["conformal"] and calibration_holds(summary)
    )
    label, estimate = (
        "Steps inside the lateral tube, mean over trials",
        per_trial_rate(summary, "tube_invariance_lateral"),
    )
    return [
        _rate(label, estimate, 1 - config.delta if promised else None),
        _rate("Falls whose step before left a tube", figures["warned_falls"]),
        _rate("Steps that left a tube with no fall in the next three", figures["harmless_exits"]),
    ]


def other_rates(summary: Summary, config: Config) -> list[Rate]:
    method, figures = Method.from_config(config), summary["intervals"]
    labels = {
        "positive_energy": "Planned steps with the whole tube at positive energy",
        "capturable": "Footholds with the room to be captured from all of both tubes",
        "measured_energy": "All steps whose measured energy stayed positive",
        **{name: fault.label for name, fault in FAULTS.items()},
        "infeasible": "Infeasible solves",
        "reached": "Trials that reached the goal",
        "succeeded": "Trials that reached it with no unsafe step",
    }
    rates = [_rate(label, figures[key]) for key, label in labels.items() if key in figures]
    rates += _lateral_rates(summary, config)
    # Under a calibrated tube the theorem is about another tube, and would read as a contradiction.
    if method.scaled_tube or not has_tube(summary):
        return rates
    # It is for the pendulum under the map's error alone, in the certified tube itself.
    proved = (
        not ENGINES[config.sim].has_body
        and bool(method.torque)
        and not (config.vary.mass or config.vary.noise or config.vary.push)
        and summary["certified"] == summary["trials"]
    )
    label = "Of steps that began inside the tube on ground within C of the map, those that stayed"
    return [_rate(label, figures["conditional_invariance"], 1 if proved else None), *rates]


def headline(summary: Summary, config: Config) -> str:
    trials, safe = summary["trials"], summary["succeeded"]
    if trials == 1:
        count = f"The one route {'succeeded' if safe else 'failed'}"
    elif safe in (0, trials):
        count = f"{'All' if safe else 'None of the'} {trials:,} routes succeeded"
    else:
        count = f"{safe:,} of {trials:,} routes succeeded"
    return f"{count}, for {holds_for(config, summary.get('robot'))}."


def method_name(config: Config) -> str:
    return config.method + (f" without {', '.join(config.without)}" if config.without else "")


def outcome(summary: Summary) -> str:
    ended = [f"{summary[key]:,} {words}" for key, words in ENDINGS.items() if summary[key]]
    sentences = [f"{', '.join(ended)}."] if ended else []
    if over := summary["reached"] - summary["succeeded"]:
        sentences.append(f"{over:,} arrived only after an unsafe step.")
    sentences.append(
        "The chance that such a trial arrives with no fall and no unsafe step is "
        f"{span(summary['intervals']['succeeded'])}, at 95% confidence."
    )
    return " ".join(sentences)


def finding(rate: Rate) -> str:
    if rate.estimate["value"] is None:
        return f"{rate.label}: there were none to measure."
    seen = f"{rate.label}: {percent(rate.estimate['value'])} ({span(rate.estimate)})"
    seen += f", at a {rate.size}." if rate.size else "."
    if rate.status == "no useful tube":
        return f"{seen} That tube certifies nothing, and a note says why."
    if rate.aim is not None:
        aim = f"It was calibrated for {100 * rate.aim:.4g}% on drawn grounds or other sites"
        return f"{seen} {aim}, which is no promise for this ground."
    if rate.promise is None:
        return f"{seen} This run promises no rate."
    promise = f"the promised {100 * rate.promise:g}%"
    if rate.status == "undecided":
        return f"{seen} The interval includes {promise}: too few trials to confirm or refute it."
    return (
        f"{seen} The whole interval is {'above' if rate.status == 'kept' else 'below'} {promise}."
    )


def caveats(summary: Summary, config: Config) -> list[str]:
    """What a reader must know before taking these figures for a robot's."""
    method, found = Method.from_config(config), []
    if not ENGINES[config.sim].has_body:
        found.append(
            "The plant was the pendulum, not Digit. It has no legs, contacts or motors, so these "
            "figures test the planner and the tube, and say little about a robot's falls."
        )
    else:
        found.append("The robot was simulated. Nothing here covers the gap to a real one.")
    if not has_tube(summary):
        found.append("It took velocity commands and chose its own footholds, so no tube applies.")
    elif method.external:
        found.append(
            "The pitch torque was external, as in the paper. No real robot can apply one. The "
            "method calibrated uses the ankle."
        )
    elif not method.torque:
        found.append("No torque acted, so the tube is only a yardstick.")
    if not method.height:
        found.append("The planner had no height or energy constraint.")
    if summary["ground"] == "posterior":
        found.append(
            "The grounds were drawn from the survey. The real one may hold a kind of "
            "hazard that no point of the survey met."
        )
    if not method.adaptive:
        found.append(
            "The interval's guarantee is for places drawn like the survey's. Footsteps that a "
            "planner chose are not, so they can be covered less often."
        )
    if calibration := summary["calibration"]:
        ground = calibration.get("ground", "truth" if summary["ground"] == "true" else "survey")
        found.append(CALIBRATED_ON[ground])
        found.append(
            "A calibrated rate is promised on average over calibrations, and aims just above "
            "1 − δ. One calibration can fall a little short."
        )
    return found


def certificate_text(summary: Summary, config: Config) -> list[str]:
    """Its paragraphs, or none if the run is no certificate."""
    if not (certificate := summary.get("certificate")):
        return []
    lower, best = (percent(certificate[k], math.floor, 2) for k in ("lower_bound", "best_possible"))
    paragraphs = [
        f"With {100 * certificate['confidence']:g}% confidence, a route succeeds with probability "
        f"at least {lower}, for {holds_for(config, summary.get('robot'))}.",
        f"{certificate['successes']:,} of {certificate['trials']:,} fresh trials succeeded. This "
        f"many trials can show {best} at best. {certificate['covers']}",
    ]
    if target := certificate.get("target"):
        shown = "shown" if certificate["shown"] else "not shown"
        paragraphs[0] = f"The target of {100 * target:g}% was {shown}. {paragraphs[0]}"
    if certificate["steps"] is not None:
        paragraphs.append(
            f"For comparison, over {certificate['steps']:.0f} steps the paper's (1 − δ)ⁱ is "
            f"{certificate['independent_steps_bound']:.3g}, and the union bound 1 − iδ, which "
            f"needs no independence, gives {certificate['union_bound']:.3g}."
        )
    return paragraphs


def _rate(label: str, estimate: dict[str, Any], promise: float | None = None) -> Rate:
    return Rate(label, estimate, promise, judge(estimate, promise))


def _size(summary: Summary, part: str) -> str:
    key, words = {
        "tube": ("tube_radius", "mean radius of {:.3g}"),
        "interval": ("half_width", "mean half-width of {:.3g} m"),
    }[part]
    return "" if summary[key] is None else words.format(summary[key])
