"""Tune a config by gradient for its own plant, and keep it only if fresh trials find it better."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from filelock import FileLock, Timeout

from bipedjax.config import DEFAULT_READING, Config
from bipedjax.engines import ENGINES, Sim
from bipedjax.errors import InputError
from bipedjax.io.configs import save_config
from bipedjax.io.sites import is_built_in
from bipedjax.io.storage import plain, refuse_overwrite, require_writable, write_json
from bipedjax.mpc.export import export_terms
from bipedjax.mpc.terms import Constraint, Cost
from bipedjax.runtime.cache import digest, keep_compiled_code, versions
from bipedjax.runtime.progress import Observer
from bipedjax.study.experiment import terms_hash
from bipedjax.study.plants import Robot, find_fleet, find_robot, find_walker, robot_digest
from bipedjax.terrain.calibrate import MapModel
from bipedjax.tuning.checkpoint import Checkpoint, loss_digest
from bipedjax.tuning.evaluator import open_evaluator
from bipedjax.tuning.objective import Loss, TimeAndEffort
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.pendulum import PendulumProblem, has_gradient
from bipedjax.tuning.problem import TuningProblem, load_terrain
from bipedjax.tuning.search import search_pendulum, search_plant
from bipedjax.tuning.verdict import Tuning, conclude
from bipedjax.validate import validate

RESULTS = ("tuned.toml", "tuning.json")
CHECKPOINT, ROLLOUTS = "checkpoint.json", "tuning-rollouts"


def tune(
    config: Config | None = None,
    out: str | Path | None = None,
    *,
    loss: Loss | None = None,
    overwrite: bool = False,
    observer: Observer | None = None,
    terms: Sequence[Cost | Constraint] = (),
    map_model: MapModel | None = None,
    robot: Robot = None,
    **options: Any,
) -> Tuning:
    """Minimise `loss(walks)` over δ, the MPC's weights and the metric, within a risk of failure.

    The plant is `config.sim`. `options` are the flags of `bipedjax tune`: `risk`, `effort_weight`,
    `curve`, `also`, `held_out`, `fixed`, `sweep`, `rounds`, `iterations`, `batch`, `memory`,
    `validation`, `report` and `with_gains`. With `out`, the results are written there, and the
    same call resumes after an interruption. `terms`, `map_model` and `robot` are as in `run`.
    """
    config, settings = validate(config or Config()), TuningConfig(**options)
    if loss is not None and not callable(loss):
        raise InputError(f"loss must be a function from Walks to a number, not {loss!r}.")
    has_body = ENGINES[config.sim].has_body
    if settings.with_gains and (robot or config.policy or not has_body):
        raise InputError("--with-gains tunes Digit's controller. Use Digit, in mjx or mujoco.")
    observer, own = observer or Observer(), _robot_hash(config, find_robot(config, robot))
    with jax.enable_x64(False):
        find_fleet(config, robot)  # refuses hardware that this robot cannot have
    with _claimed(out, overwrite) as folder:
        keep_compiled_code()
        parts: dict[str, Any] = dict(terms=export_terms(terms), map_model=map_model, robot=robot)
        sized = settings.for_digit() if has_body else settings
        problem = make_problem(config, sized, loss, observer, **parts)
        held_out = (on_terrain(config, name) for name in settings.held_out)
        others = [load_terrain(each, observer, **parts) for each in held_out]
        grounds = [jax.tree.leaves((t.scene.ground, t.scene.terrain_map)) for t in problem.terrains]
        hashes = {"loss": loss_digest(loss), "terrain": digest(grounds)} | own
        identity = plain(
            asdict(config) | asdict(settings) | {"hashes": hashes | terms_hash(parts["terms"])}
        )
        checkpoint = Checkpoint(folder and folder / CHECKPOINT, identity)
        rollouts, searched = folder and folder / ROLLOUTS, 0
        with open_evaluator(problem, terms, rollouts, observer) as evaluator:
            if has_gradient(problem):
                found = search_pendulum(PendulumProblem(problem), checkpoint, observer)
            else:
                sim = _quickest_engine(config, robot)
                with open_evaluator(problem, terms, rollouts, observer, sim) as prober:
                    found = search_plant(problem, prober, checkpoint, observer)
                    searched = prober.rollouts
            result = conclude(problem, evaluator, found, others)
        result = replace(result, rollouts=result.rollouts + searched)
        if folder is not None:
            save_config(result.config, folder / "tuned.toml")
            about = {"versions": versions(), "settings": identity}
            write_json(folder / "tuning.json", result.to_json() | about)
            (folder / CHECKPOINT).unlink(missing_ok=True)
    return result


def make_problem(
    config: Config,
    options: TuningConfig,
    loss: Loss | None = None,
    observer: Observer | None = None,
    **parts: Any,
) -> TuningProblem:
    configs = [config, *(on_terrain(config, name) for name in options.also)]
    if loss is None:
        loss = TimeAndEffort(jax.numpy.asarray(np.float64(options.effort_weight), float))
    return TuningProblem([load_terrain(each, observer, **parts) for each in configs], options, loss)


def on_terrain(config: Config, name: str) -> Config:
    """Places belong to the first terrain. Other files share its scaling, and built-ins do not."""
    unset = DEFAULT_READING if is_built_in(name) else dict.fromkeys(("crop", "floor", "topic"))
    return replace(config, terrain=name, survey=None, truth=None, start=None, goal=None, **unset)


def _quickest_engine(config: Config, robot: Robot) -> Sim:
    """For the probes. Only the config's own engine judges what they find."""
    if not ENGINES[config.sim].on_host:
        return config.sim
    try:
        with jax.enable_x64(False):
            robot_digest(replace(config, sim="mjx"), robot)
    except InputError:  # a controller in plain Python, or a model that MJX cannot walk
        return config.sim
    return "mjx"


def _robot_hash(config: Config, robot: Robot) -> dict[str, str]:
    if robot is None:
        return {}
    with jax.enable_x64(False):
        if find_walker(config, robot).takes != "footholds":
            raise InputError(
                "This robot takes velocities, so it follows neither the MPC nor the metric that "
                "tuning changes. Compare values of delta with `bipedjax certify`."
            )
        return {"robot": robot_digest(config, robot)}


@contextmanager
def _claimed(out: str | Path | None, overwrite: bool) -> Iterator[Path | None]:
    """The folder, locked, and holding no finished tuning that would be lost."""
    if out is None:
        yield None
        return
    folder = Path(out)
    require_writable(folder / CHECKPOINT)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder / ".lock", timeout=0):
            if overwrite:
                (folder / CHECKPOINT).unlink(missing_ok=True)
                shutil.rmtree(folder / ROLLOUTS, ignore_errors=True)
            for name in RESULTS:
                refuse_overwrite(folder / name, overwrite or (folder / CHECKPOINT).exists())
            yield folder
    except Timeout:
        raise InputError(f"Another process is using {folder}. Choose another --out.") from None
