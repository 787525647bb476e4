"""What a survey that does not resolve a foot leaves open: the range of outcomes, and where."""

from dataclasses import replace
from typing import Any

import numpy as np

from bipedjax.runtime.arrays import Arrays
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import cached_store, evaluate
from bipedjax.study.experiment import Experiment
from bipedjax.study.runner import Runner
from bipedjax.study.scene import Scene, surveyed_grounds
from bipedjax.study.statistics import summarise
from bipedjax.terrain.footholds import TOUCHING

SMOOTH_TRIALS = 16  # or a quarter of a run's trials, if that is more. A certificate walks them all.
_PLACES, _APART = 3, 1.5  # named, and m between them


def sensitivity_run(experiment: Experiment, runner: Runner) -> dict[str, Any] | None:
    """The other end of the range: the run's first trials again, on smooth grounds."""
    config, scene = experiment.config, experiment.scene
    if not scene.sampled or scene.terrain_map.resolves_a_foot:
        return None
    trials = max(min(config.trials, SMOOTH_TRIALS), config.trials // 4)
    trials = config.trials if experiment.stream == Stream.CERTIFY else trials
    smooth = replace(experiment, ground=surveyed_grounds(scene, rough=False), traces=frozenset())
    with cached_store(runner) as store:
        records = evaluate(smooth, trials, store, "Walking smooth grounds").records()
    succeeded = summarise(records)["intervals"]["succeeded"]
    return {"smooth": succeeded} | _unseen(scene, records, config.delta)


def sensitivity_notes(summary: dict[str, Any]) -> list[str]:
    if not (found := summary["outlook"]):
        return []
    smooth, rough = found["smooth"], summary["intervals"]["succeeded"]
    note = (
        f"The survey cannot tell a swell from a rock between its points. If what it missed is "
        f"smooth, {smooth['count']} of {smooth['total']} routes succeed. If it is bumps and "
        f"ledges, {rough['count']:,} of {rough['total']:,} do, and only the worse end is certified."
    )
    if places := ", ".join("({:.10g}, {:.10g})".format(*place) for place in found["places"]):
        note += (
            f" The survey is too sparse under {found['unseen_share']:.0%} of the footsteps, most "
            f"of all near {places}, where the ground may be {found['half_width']:.2f} m off the "
            "map. `bipedjax refine` says where to measure."
        )
    return [note]


def _unseen(scene: Scene, records: Arrays, delta: float) -> dict[str, Any]:
    """The places on the way where the map's error could tip a sole."""
    feet = records["foothold"][records["landed"]][:, :2]
    feet = np.concatenate([feet, records["start"], records["goal"]])
    terrain_map, places = scene.terrain_map, []
    widths = float(terrain_map.multiplier(delta)) * np.asarray(terrain_map.scale.at(feet))
    left = unseen = widths > TOUCHING
    while left.any() and len(places) < _PLACES:
        places.append(feet[np.argmax(widths * left)].astype(float))
        left = left & (np.linalg.norm(feet - places[-1], axis=1) > _APART)
    return {
        "unseen_share": float(unseen.mean()),
        "half_width": float(widths.max()),
        "places": [scene.frame.rounded(place, 1).tolist() for place in places],
    }
