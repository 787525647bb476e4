"""A finished run, as its folder holds it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.configs import from_dict
from bipedjax.io.storage import open_arrays, read_arrays, read_json
from bipedjax.navigation.setup import Setup, make_setup
from bipedjax.study.calibration import parse_calibration
from bipedjax.study.scene import Scene, load_scene
from bipedjax.tube.contraction import Metric


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    config: Config
    summary: dict[str, Any]  # as in summary.json
    records: Mapping[str, np.ndarray]  # as in trials.npz, from which each access reads
    traces: dict[int, dict[str, np.ndarray]]  # by trial, then by field of `Trace`
    scene: Scene
    metric: Metric
    directory: Path | None

    @property
    def certificate(self) -> dict[str, Any] | None:
        return self.summary.get("certificate")

    @property
    def setup(self) -> Setup:
        """What a `Planner` needs to plan as this run did, with its calibrated sizes."""
        planning = reported = None
        if self.summary["calibration"]:
            calibration = parse_calibration(self.summary["calibration"], "summary.json")
            planning, reported = calibration.scales("planning"), calibration.scales("reported")
        return make_setup(self.config, self.scene.terrain_map, self.metric, planning, reported)

    def __repr__(self) -> str:
        return f"<Result: {self.summary['reached']} of {self.summary['trials']} reached the goal>"


def load_result(directory: str | Path) -> Result:
    """Read what `run` or `certify` wrote. Needs neither the terrain file nor the cache."""
    directory = Path(directory)
    if not (directory / "summary.json").is_file():
        unfinished = (directory / "chunks").is_dir()
        remedy = "Repeat its command to finish it." if unfinished else "Give the --out of a run."
        raise InputError(f"{directory} holds no finished run. {remedy}")
    summary = read_json(directory / "summary.json")
    if not {"config", "metric", "intervals"} <= summary.keys():
        raise InputError(f"{directory / 'summary.json'} is not the summary of a run.")
    metric = {key: jnp.asarray(value, jnp.float32) for key, value in summary["metric"].items()}
    return Result(
        config=from_dict(summary["config"]),
        summary=summary,
        records=open_arrays(directory / "trials.npz"),
        traces=group_traces(read_arrays(directory / "traces.npz")),
        scene=load_scene(directory),
        metric=Metric(**metric),
        directory=directory,
    )


def group_traces(arrays: dict[str, np.ndarray]) -> dict[int, dict[str, np.ndarray]]:
    traces: dict[int, dict[str, np.ndarray]] = {}
    for key, values in arrays.items():
        if key.startswith("trace/"):
            _, index, name = key.split("/")
            traces.setdefault(int(index), {})[name] = values
    return traces
