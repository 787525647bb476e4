"""A finished run, as its folder holds it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.storage import open_arrays, read_arrays, read_json
from bipedjax.io.tables import data_frame
from bipedjax.mpc.export import export_terms
from bipedjax.mpc.terms import Constraint, Cost, Terms
from bipedjax.navigation.setup import Setup
from bipedjax.study.calibration import parse_calibration
from bipedjax.study.drawings import load_drawing
from bipedjax.study.draws import for_population
from bipedjax.study.experiment import Parts, assemble, terms_hash
from bipedjax.study.guarantees import has_tube
from bipedjax.study.planners import OwnPlanner, planner_hash
from bipedjax.study.plants import EXPORTED, Robot, robot_digest
from bipedjax.study.scene import Scene, load_scene
from bipedjax.study.tables import step_columns, trial_columns
from bipedjax.terrain.map import NO_GUARANTEE
from bipedjax.tube.contraction import Metric
from bipedjax.validate import from_dict

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A finished run. Its `scene` holds the `ground`, `survey`, `terrain_map` and `frame`."""

    config: Config
    summary: dict[str, Any]  # as in summary.json
    records: Mapping[str, np.ndarray]  # as in trials.npz, from which each access reads
    traces: dict[int, dict[str, np.ndarray]]  # by trial, then by field of `Trace`
    scene: Scene
    metric: Metric
    directory: Path | None
    terms: Terms = ()  # users' costs and constraints, which are never stored
    robot: Robot = None  # likewise
    drawing: str | None = None  # an MJCF of the shapes of a user's robot
    planner: OwnPlanner = None  # never stored

    @property
    def certificate(self) -> dict[str, Any] | None:
        """From `certify`: `lower_bound`, `successes`, `trials`, and what it `holds_for`."""
        return self.summary.get("certificate")

    @property
    def setup(self) -> Setup:
        """What a `Planner` needs to plan as this run did, with its calibrated sizes."""
        if terms_hash(self.terms).get("terms") != self.summary["hashes"].get("terms"):
            names = ", ".join(term["name"] for term in self.summary.get("terms", ())) or "none"
            raise InputError(
                f"This run's own terms were {names}, and a folder holds no code. Pass the same "
                "ones to load_result, or repeat the run with --traces for the trials to replay."
            )
        robot = self.robot if self.summary.get("robot") else None
        if (
            robot == EXPORTED
            and robot_digest(self.config, robot) != self.summary["hashes"]["robot"]
        ):
            raise InputError("This run's model or policy has changed since. Repeat the run.")
        if self.summary.get("robot") and (
            robot is None or robot_digest(self.config, robot) != self.summary["hashes"]["robot"]
        ):
            raise InputError(
                "This run walked your own robot, and a folder holds no code. Give the same "
                "--robot again, or repeat the run with --traces for the trials to replay."
            )
        if planner_hash(self.planner).get("planner") != self.summary["hashes"].get("planner"):
            raise InputError(
                f"This run's own planner was {self.summary.get('planner') or 'none'}, and a folder "
                "holds no code. Give the same --planner again, or repeat the run with --traces."
            )
        parts = Parts(self.terms, robot, self.planner)
        setup = assemble(self.config, self.scene.terrain_map, parts, self.metric)
        setup = for_population(setup, self.scene, self.config)
        if stored := self.summary["calibration"]:
            return jax.device_put(parse_calibration(stored, "summary.json").applied(setup))
        return setup

    def trials_table(self) -> "pandas.DataFrame":
        """A row for each trial, as in trials.csv. It needs the extra `tables`."""
        return data_frame(trial_columns(self.records, self.scene.frame, has_tube(self.summary)))

    def steps_table(self) -> "pandas.DataFrame":
        """A row for each step of each trial. It needs the extra `tables`."""
        return data_frame(step_columns(self.records, self.scene.frame))

    def __repr__(self) -> str:
        return f"<Result: {self.summary['reached']} of {self.summary['trials']} reached the goal>"


def load_result(
    directory: str | Path,
    terms: Sequence[Cost | Constraint] = (),
    robot: Robot = None,
    planner: OwnPlanner = None,
) -> Result:
    """Read what `run` or `certify` wrote. Needs neither the terrain file nor the cache.

    It runs no code from the folder. To plan or walk as a run with `terms`, a `robot` or a
    `planner` did, give them again.
    """
    directory = Path(directory)
    if not (directory / "summary.json").is_file():
        unfinished = (directory / "chunks").is_dir()
        remedy = "Repeat its command to finish it." if unfinished else "Give the --out of a run."
        raise InputError(f"{directory} holds no finished run. {remedy}")
    summary = read_json(directory / "summary.json")
    if not {"config", "metric", "intervals"} <= summary.keys():
        raise InputError(f"{directory / 'summary.json'} is not the summary of a run.")
    scene = load_scene(directory)
    if not scene.terrain_map.conformal and NO_GUARANTEE not in summary["notes"]:  # format 1
        summary["map"]["conformal"] = False
        summary["notes"].append(NO_GUARANTEE)
    metric = {key: jnp.asarray(value, jnp.float32) for key, value in summary["metric"].items()}
    with jax.enable_x64(False):
        terms = export_terms(terms)
    traced = read_arrays(directory / "traces.npz")
    return Result(
        config=from_dict(summary["config"]),
        summary=summary,
        records=open_arrays(directory / "trials.npz"),
        traces=group_traces(traced),
        scene=scene,
        metric=Metric(**metric),
        directory=directory,
        terms=terms,
        robot=robot or (EXPORTED if (directory / "used-policy.toml").is_file() else None),
        planner=planner,
        drawing=load_drawing(traced),
    )


def group_traces(arrays: dict[str, np.ndarray]) -> dict[int, dict[str, np.ndarray]]:
    traces: dict[int, dict[str, np.ndarray]] = {}
    for key, values in arrays.items():
        if key.startswith("trace/"):
            _, index, name = key.split("/")
            traces.setdefault(int(index), {})[name] = values
    return traces
