"""How likely is the robot to cross this ground safely? A bound from fresh trials."""

from dataclasses import asdict
from typing import Any

from bipedjax.config import Config
from bipedjax.presets import hardware
from bipedjax.study.intervals import lower_bound
from bipedjax.study.own_robot import scan_note
from bipedjax.study.scope import holds_for
from bipedjax.study.success import definition
from bipedjax.study.target import for_one_ground

COVERS = (
    "{} The bound is for trials drawn as these were, in this simulator, with this map, {}. A trial "
    "that was refused counts as a failure."
)
LOWERED = " The trials on smooth grounds have the lower bound, so that is the one given."
DOUBLED = (
    " The survey is sparse, and the real ground may be worse than the average drawn one. So the "
    "bound allows for twice their rate of failure."
)
GROUNDS = {
    "true": "on this true ground",
    "posterior": "on grounds as rough as the survey allows. It cannot cover a kind of hazard that "
    "no point of the survey met",
}


def certificate(summary: dict[str, Any], config: Config, confidence: float) -> dict[str, Any]:
    successes, trials, steps = summary["succeeded"], summary["trials"], summary["steps_mean"]
    known = summary["reached"] > 0  # otherwise no route has a length
    bound = lower_bound(successes, trials, confidence)
    # A long swell can be the worse of the two, as when it steepens a slope. The lesser bound is
    # too high only if that of the worse kind is, so the confidence need not be split between them.
    smooth = (summary.get("outlook") or {}).get("smooth") or {"count": successes, "total": trials}
    cap, fewest = (
        lower_bound(smooth["count"], smooth["total"], confidence),
        min(trials, smooth["total"]),
    )
    sparse = summary["ground"] == "posterior" and not summary["map"]["resolves_a_foot"]
    given = for_one_ground if sparse else float
    return {
        "holds_for": holds_for(config, summary.get("robot")),
        "hardware": config.hardware,
        "successes": successes,
        "trials": trials,
        "confidence": confidence,
        "lower_bound": given(min(bound, cap)),
        "mean_lower_bound": min(bound, cap),
        "best_possible": given(lower_bound(fewest, fewest, confidence)),
        "steps": steps,
        "independent_steps_bound": (1 - config.delta) ** steps if known else None,
        "union_bound": max(0.0, 1 - steps * config.delta) if known else None,
        "variations": asdict(hardware(config)),
        "covers": COVERS.format(definition(summary["intervals"]), GROUNDS[summary["ground"]])
        + LOWERED * (cap < bound)
        + DOUBLED * sparse
        + f" {scan_note(config)}" * ("scan" in (summary.get("robot") or {})),
    }
