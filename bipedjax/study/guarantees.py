"""When a rate in a summary is a promise, and when a tube is of any use."""

from typing import Any

LEAST_POSITIVE = 0.99  # share of the planned walking steps
# The figures of a walker that follows a reference.
TRACKING = (
    *("certified", "tube_invariance", "tube_invariance_per_trial", "conditional_invariance"),
    *("tube_radius", "tube_torque", "positive_energy", "measured_energy", "capturable"),
    *("infeasible", "ane", "ane_momentum", "torque_rms"),
)


def has_tube(summary: dict[str, Any]) -> bool:
    return (summary.get("robot") or {}).get("takes") != "velocity"


def without_tube(summary: dict[str, Any]) -> dict[str, Any]:
    def kept(figures: dict[str, Any]) -> dict[str, Any]:
        return {key: value for key, value in figures.items() if key not in TRACKING}

    return kept(summary) | {"intervals": kept(summary["intervals"]), "by_phase": {}}


def tube_faults(summary: dict[str, Any]) -> list[str]:
    """Why the reported tube certifies nothing, whatever share of the steps it holds."""
    faults, energy = [], summary["positive_energy"]
    needed = f"short of {LEAST_POSITIVE:.0%}"
    if missing := summary["trials"] - summary["certified"]:
        needs = summary.get("tube_torque") or 0
        limit = summary["config"]["tube"]["torque_limit"]
        faults.append(
            f"it asks for {needs:.0f} N m at its edge, and cannot be held with {limit:g}"
            if needs > limit
            else f"in {missing:,} of {summary['trials']:,} trials it breaks the torque limit or "
            "does not contract"
        )
    if (capturable := summary.get("capturable")) is not None:  # among footholds, that is the test
        if capturable < LEAST_POSITIVE:
            faults.append(f"{capturable:.1%} of footholds have the room that it needs, {needed}")
    elif energy is not None and energy < LEAST_POSITIVE:
        faults.append(
            f"all of it has positive orbital energy in {energy:.1%} of planned steps, {needed}"
        )
    return faults


def tube_notes(summary: dict[str, Any]) -> list[str]:
    if summary["config"]["method"] not in ("paper", "calibrated") or not has_tube(summary):
        return []
    faults = tube_faults(summary)
    note = f"No useful tube exists here: {', and '.join(faults)}."
    return [f"{note} The rate of success does not depend on the tube."] * bool(faults)


def calibration_holds(summary: dict[str, Any]) -> bool:
    """Whether the trials' grounds were drawn as the calibration's were."""
    ground = summary["calibration"].get("ground", "truth")
    if ground == "survey":
        return summary["ground"] == "posterior" and summary["map"]["resolves_a_foot"]
    return ground != "sites"  # that one promises a mean over sites, and nothing of a single one
