"""Every reported figure, from the per-step records alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.sim.records import Ending
from bipedjax.study import intervals
from bipedjax.study.intervals import Estimate
from bipedjax.study.success import FAULTS, Records, succeeded, violations

# For each figure, a (trials, 2) array: each trial's sum, and the number of things summed.
Tally = dict[str, np.ndarray]

ENDINGS = tuple(ending for ending in Ending if ending != Ending.RUNNING)
TRIAL_RATES = (*(ending.name.lower() for ending in ENDINGS), "succeeded", "certified")
STEP_RATES = (
    "coverage",
    "tube_invariance",
    "tube_invariance_lateral",
    "warned_falls",
    "harmless_exits",
    "conditional_invariance",
    "positive_energy",
    "capturable",
    "measured_energy",
    "infeasible",
    *FAULTS,
)
_CONTROLLED = "coverage", "tube_invariance", "tube_invariance_lateral"  # by calibration
_HARM_WITHIN = 3  # steps after leaving a tube, in which a fall is put down to that
# The estimator's errors: their words, their columns in the records, and the factor to their unit.
_ESTIMATED = {
    "estimate_across": ("across, m", slice(0, 2), 1.0),
    "estimate_height": ("in height, m", slice(2, 3), 1.0),
    "estimate_yaw": ("in yaw, degrees", slice(3, 4), 180 / np.pi),
    "estimate_velocity": ("in velocity, m/s", slice(4, 7), 1.0),
}
ESTIMATOR_LABELS = {
    name + suffix: label
    for name, (words, *_) in _ESTIMATED.items()
    for suffix, label in (
        ("", f"Estimator's RMS error {words}"),
        ("_ratio", f"  {words.split(',')[0]}, over its own deviation"),
    )
}


def summarise(records: Records) -> dict[str, Any]:
    """The figures of summary.json, from `Result.records` or `numpy.load("trials.npz")`."""
    return summarise_tally(tally(records))


def summarise_surveys(runs: Sequence[Records]) -> dict[str, Any]:
    """`summarise` over runs on different surveys. Each interval takes a whole run as one draw."""
    tallies = [tally(records) for records in runs]
    sums = {name: np.stack([each[name].sum(0) for each in tallies]) for name in tallies[0]}
    return summarise_tally(sums, clustered=True)


def durations(records: Records) -> np.ndarray:
    """Of each step, s, and zero after a trial's end."""
    each = records["duration"] if "duration" in records else records["step_time"][:, None]
    return np.where(records["active"], each.astype(float), 0)


def tally(records: Records) -> Tally:
    """Reduce the steps to a few sums per trial, so that chunks can be summarised as they come."""
    active, landed, fell, phase = (records[key] for key in ("active", "landed", "fell", "phase"))
    ending, threshold, error = records["ending"], records["threshold"], records["error"]
    # The pendulum does not describe a robot on two feet, but a fall always counts.
    tracked = active & (~records["standing"] | fell) & np.isfinite(records["tube_radius"])
    inside = ~fell & (records["tube_peak"] <= 1)
    covered = np.abs(records["true_height"] - records["centre"]) <= records["half_width"]
    # The theorem is about the certified tube, whose scale is 1 whatever calibration reports.
    needed = records["tube_score"]
    promised = records["tube_start"] * needed <= records["tube_peak"]
    promised &= np.abs(records["terrain_error"]) <= threshold[:, None]
    positive = records["energy_margin"] > 0
    reached, everyone = ending == Ending.REACHED, np.ones(len(ending), bool)
    unsafe = violations(records)
    per_step = {
        "coverage": (covered, landed),
        **{
            name: (steps, active if name == "body_strikes" else landed)
            for name, steps in unsafe.items()
        },
        "tube_invariance": (inside, tracked),
        "conditional_invariance": (~fell & (needed <= 1), tracked & promised),
        "positive_energy": (positive, tracked & (phase == Phase.WALK)),
        "infeasible": (records["fallback"] > Fallback.NONE, active & (records["status"] >= 0)),
        "half_width": (records["half_width"], landed),
        "tube_radius": (records["tube_radius"], tracked),
        "ane": (error, tracked),
        "ane_momentum": (records["error_momentum"], tracked),
        "torque_rms": (records["torque_rms"], tracked),
    }
    if "orbital_energy" in records:
        per_step["measured_energy"] = ~fell & (records["orbital_energy"] > 0), tracked
    if "capture_margin" in records:
        per_step["capturable"] = records["capture_margin"] > 0, tracked
    if "lateral_peak" in records:
        per_step |= _both_tubes(records, tracked, inside)
    per_step |= {name: (each, active & ~fell) for name, each in _squared_errors(records).items()}
    sums = {name: _sum(*pair) for name, pair in per_step.items()}
    for kind in Phase:
        steps = tracked & (phase == kind)
        for name, values in (("tube_invariance", inside), ("positive_energy", positive)):
            sums[f"{kind.name.lower()}/{name}"] = _sum(values, steps)
        sums[f"{kind.name.lower()}/ane"] = _sum(error, steps)
    per_trial = {kind.name.lower(): (ending == kind, everyone) for kind in ENDINGS} | {
        "succeeded": (succeeded(records), everyone),
        "certified": (records["certified"], everyone),
        "threshold": (threshold, everyone),
        "gp_threshold": (records["gp_threshold"], everyone),
        "steps_mean": (landed.sum(axis=1), reached),
        "sim_time_mean": (durations(records).sum(axis=1), reached),
    }
    if "tube_torque" in records:
        per_trial["tube_torque"] = records["tube_torque"], everyone
    for name in (name for name in _CONTROLLED if name in sums):
        hits, steps = sums[name].T
        per_trial[f"{name}_per_trial"] = (hits / np.maximum(steps, 1), steps > 0)
    return sums | {name: _sum(a[:, None], b[:, None]) for name, (a, b) in per_trial.items()}


def summarise_tally(sums: Tally, clustered: bool = False) -> dict[str, Any]:
    estimates = {
        name: _estimate(name, pair[:, 0], pair[:, 1], clustered) for name, pair in sums.items()
    }
    overall = {name: estimate for name, estimate in estimates.items() if "/" not in name}
    by_phase: dict[str, dict[str, Any]] = {}
    for name, estimate in estimates.items():
        if "/" in name and estimate.total:
            phase, figure = name.split("/")
            by_phase.setdefault(phase, {})[figure] = estimate._asdict()
    return {
        "trials": overall["reached"].total,
        **{name: overall[name].count for name in TRIAL_RATES},
        **{name: figure.value for name, figure in overall.items() if name not in TRIAL_RATES},
        "intervals": {name: estimate._asdict() for name, estimate in overall.items()},
        "by_phase": by_phase,
    }


def per_trial_rate(summary: dict[str, Any], name: str) -> dict[str, Any]:
    """The mean of each trial's own rate, which calibration controls, with the pooled count.

    Trials that all agree give a t interval of no width. The pooled one allows for that.
    """
    mean, pooled = summary["intervals"][f"{name}_per_trial"], summary["intervals"][name]
    bounds = pooled if mean["low"] is None or mean["high"] - mean["low"] < 1e-9 else mean
    return pooled | {"value": mean["value"], "low": bounds["low"], "high": bounds["high"]}


def _both_tubes(records: Records, tracked: np.ndarray, forward: np.ndarray) -> dict[str, tuple]:
    """Only the step just before a fall counts as its warning: a long walk always has some exit."""
    fell = records["fell"]
    inside = ~fell & (records["lateral_peak"] <= 1)
    left = tracked & ~fell & ~(forward & inside)
    later = np.pad(fell, ((0, 0), (0, _HARM_WITHIN)))
    harmed = np.any([later[:, k : k + fell.shape[1]] for k in range(1, _HARM_WITHIN + 1)], 0)
    return {
        "tube_invariance_lateral": (inside, tracked),
        "tube_radius_lateral": (records["lateral_radius"], tracked),
        "warned_falls": (np.pad(left, ((0, 0), (1, 0)))[:, :-1], fell),
        "harmless_exits": (~harmed, left),
    }


def _squared_errors(records: Records) -> dict[str, np.ndarray]:
    """At the end of each step. A consistent estimator's ratios have a mean of 1."""
    if "estimate_error" not in records:
        return {}
    errors, squares = records["estimate_error"].astype(float), {}
    for name, (_, columns, factor) in _ESTIMATED.items():
        squares[name] = np.sum((factor * errors[..., columns]) ** 2, axis=-1)
    if "estimate_std" in records:
        ratios = errors / np.maximum(records["estimate_std"], 1e-9)
        for name, (_, columns, _) in _ESTIMATED.items():
            squares[f"{name}_ratio"] = np.mean(ratios[..., columns] ** 2, axis=-1)
    return squares


def _sum(values: np.ndarray, counted: np.ndarray) -> np.ndarray:
    counted = counted & np.isfinite(values)  # a step that diverged has no error to average
    total = np.where(counted, values, 0).sum(axis=1, dtype=np.float64)
    return np.stack([total, counted.sum(axis=1)], axis=1)


def _estimate(name: str, sums: np.ndarray, totals: np.ndarray, clustered: bool) -> Estimate:
    if name in TRIAL_RATES and not clustered:
        return intervals.trial_rate(int(sums.sum()), int(totals.sum()))
    if name.rpartition("/")[2] in STEP_RATES + TRIAL_RATES:
        return intervals.step_rate(sums, totals)
    estimate = intervals.mean(sums, totals)
    ceiling = 1 if name.endswith("_per_trial") else np.inf
    low, high = np.clip([estimate.low, estimate.high], 0, ceiling).tolist()
    if name in ESTIMATOR_LABELS:  # these were summed as squares
        return Estimate(estimate.value**0.5, low**0.5, high**0.5, estimate.total)
    return estimate._replace(low=low, high=high)
