"""What a survey that does not resolve a foot leaves open: the range of outcomes, and where."""

import shutil
from dataclasses import replace
from typing import Any

import numpy as np

from bipedjax.runtime.arrays import Arrays, join
from bipedjax.runtime.cache import cache_dir, digest
from bipedjax.runtime.chunks import Chunks
from bipedjax.study.batch import Job
from bipedjax.study.outputs import for_user
from bipedjax.study.runner import Runner
from bipedjax.study.scene import Scene, surveyed_grounds
from bipedjax.study.statistics import summarise
from bipedjax.terrain.sole import TOUCHING

SMOOTH_TRIALS = 16  # or a quarter of the trials, if that is more
_PLACES, _APART = 3, 1.5  # named, and m between them


def walk_outlook(job: Job, scene: Scene, runner: Runner, identity: Any) -> dict[str, Any]:
    """The other end of the range: the run's first trials again, on smooth grounds."""
    trials = max(min(job.config.trials, SMOOTH_TRIALS), job.config.trials // 4)
    chunks = Chunks(cache_dir("calibrations") / digest("smooth", identity))
    chunks.folder.mkdir(parents=True, exist_ok=True)
    smooth = replace(job, ground=surveyed_grounds(scene, rough=False), traces=frozenset())
    runner.walk(smooth, trials, chunks, "Walking smooth grounds", for_user(scene, job))
    records = join(list(chunks))
    shutil.rmtree(chunks.folder)
    succeeded = summarise(records)["intervals"]["succeeded"]
    return {"smooth": succeeded} | _unseen(scene, records, job.config.delta)


def outlook_note(outlook: dict[str, Any], rough: dict[str, Any]) -> str:
    smooth = outlook["smooth"]
    note = (
        f"The survey cannot tell a swell from a rock between its points. If what it missed is "
        f"smooth, {smooth['count']} of {smooth['total']} routes succeed. If it is bumps and "
        f"ledges, {rough['count']:,} of {rough['total']:,} do, and only the worse end is certified."
    )
    if not outlook["places"]:
        return note
    places = ", ".join("({:.10g}, {:.10g})".format(*place) for place in outlook["places"])
    return (
        f"{note} The survey is too sparse under {outlook['unseen_share']:.0%} of the footsteps, "
        f"most of all near {places}, where the ground may be {outlook['half_width']:.2f} m off the "
        "map. `bipedjax refine` says where to measure."
    )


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
        "places": [scene.frame.to_user(place.round(1)).tolist() for place in places],
    }
