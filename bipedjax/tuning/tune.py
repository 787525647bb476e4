"""Tune a config by gradient, and report it against the original on fresh trials."""

import inspect
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from filelock import FileLock, Timeout

from bipedjax.config import READING, Config
from bipedjax.errors import InputError
from bipedjax.io.configs import differences, from_dict, save_config
from bipedjax.io.sites import is_built_in
from bipedjax.io.storage import FORMAT, plain, read_json, refuse_overwrite, write_json
from bipedjax.io.validate import validate
from bipedjax.mpc.export import export_terms
from bipedjax.mpc.terms import Constraint, Cost
from bipedjax.runtime.cache import digest, versions
from bipedjax.runtime.progress import Observer
from bipedjax.study.intervals import trial_rate
from bipedjax.study.result import terms_hash
from bipedjax.terrain.calibrate import MapModel
from bipedjax.tuning import descent
from bipedjax.tuning.descent import Descent, NonFiniteError
from bipedjax.tuning.objective import Loss, TimeAndEffort
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.problem import Figures, Terrain, TuningProblem, Use
from bipedjax.tuning.tunables import NAMES, to_config

RESULTS = ("tuned.toml", "tuning.json")
CHECKPOINT = "checkpoint.json"


@dataclass(frozen=True)
class Tuning:
    """Every figure is exact, from trials and calibration points that tuning never saw."""

    config: Config  # tuned for the target risk
    risk: float  # the target
    met: bool  # validation and the fresh trials both put the risk within it
    stopped: str | None  # why the descent ended early
    before: Figures
    after: Figures
    curve: dict[float, Figures]  # for each risk level
    held_out: dict[str, tuple[Figures, Figures]]  # before and after, on other terrains
    history: list[dict[str, Any]]  # each iteration's batch, with one value for each level

    @property
    def gain(self) -> float:
        """The share by which the objective fell."""
        return (self.before.objective - self.after.objective) / (abs(self.before.objective) or 1)


def tune(
    config: Config | None = None,
    out: str | Path | None = None,
    *,
    loss: Loss | None = None,
    overwrite: bool = False,
    observer: Observer | None = None,
    terms: Sequence[Cost | Constraint] = (),
    map_model: MapModel | None = None,
    **options: Any,
) -> Tuning:
    """Minimise `loss(walks)` over δ, the MPC's weights and the metric, within a risk of failure.

    `options` are the fields of `TuningConfig`. With `out`, the results are written there, and
    the same call resumes after an interruption. `terms` and `map_model` are as in `run`.
    """
    config, settings = validate(config or Config()), TuningConfig(**options)
    if loss is not None and not callable(loss):
        raise InputError(f"loss must be a function from Walks to a number, not {loss!r}.")
    observer = observer or Observer()
    parts = {"terms": export_terms(terms), "map_model": map_model}
    if out is None:
        return _tune(config, settings, loss, None, observer, parts)
    folder = Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder / ".lock", timeout=0):
            if overwrite:
                (folder / CHECKPOINT).unlink(missing_ok=True)
            for name in RESULTS:
                refuse_overwrite(folder / name, overwrite or (folder / CHECKPOINT).exists())
            return _tune(config, settings, loss, folder, observer, parts)
    except Timeout:
        raise InputError(f"Another process is using {folder}. Choose another --out.") from None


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
    return TuningProblem(
        [Terrain(each, observer, **parts) for each in configs], config, options, loss
    )


def on_terrain(config: Config, name: str) -> Config:
    """Places belong to the first terrain. Other files share its scaling, and built-ins do not."""
    unset = dict.fromkeys(READING if is_built_in(name) else ("crop", "floor"))
    return replace(config, terrain=name, survey=None, truth=None, start=None, goal=None, **unset)


def _tune(
    config: Config,
    options: TuningConfig,
    loss: Loss | None,
    folder: Path | None,
    observer: Observer,
    parts: dict[str, Any],
) -> Tuning:
    problem = make_problem(config, options, loss, observer, **parts)
    others = [Terrain(on_terrain(config, name), observer, **parts) for name in options.held_out]
    hashes = {"loss": _loss_digest(loss), "terrain": digest([t.course for t in problem.terrains])}
    hashes |= terms_hash(parts["terms"])
    identity = plain(asdict(config) | asdict(options) | {"hashes": hashes})
    checkpoint = None if folder is None else folder / CHECKPOINT
    state, stopped = _descend(problem, checkpoint, identity, observer)

    # Rounded as in the config file, so that the figures are those of what is written.
    vectors = [problem.start, *(np.round(candidate.vector, 6) for candidate in state.best)]
    with observer.stage("Walking fresh trials"):
        before, *curve = problem.judge(vectors, Use.REPORT, options.report_trials)
        held_out = {}
        for terrain in others:
            old, new = problem.judge(vectors[:2], Use.REPORT, options.report_trials, [terrain])
            held_out[terrain.name] = old, new
    chosen = state.best[0]
    result = Tuning(
        config=to_config(config, vectors[1]) if chosen.iteration else config,
        risk=options.risk,
        met=descent.within(chosen.figures, options.risk) and curve[0].risk <= options.risk,
        stopped=stopped,
        before=before,
        after=curve[0],
        curve=dict(zip(options.levels, curve, strict=True)),
        held_out=held_out,
        history=state.history,
    )
    if folder is not None:
        configs = [asdict(to_config(config, vector)) for vector in vectors[1:]]
        save_config(result.config, folder / "tuned.toml")
        write_json(folder / "tuning.json", _summary(result, configs) | {"settings": identity})
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return result


def _descend(
    problem: TuningProblem, checkpoint: Path | None, identity: dict[str, Any], observer: Observer
) -> tuple[Descent, str | None]:
    if checkpoint is not None and checkpoint.exists():
        state = _resume(problem, checkpoint, identity)
        observer.notice(f"Resuming after iteration {state.iteration}.")
    else:
        with observer.stage("Walking the starting config"):
            state = descent.begin(problem)
    with observer.stage("Compiling, then descending", problem.options.iterations) as progress:
        while state.iteration < problem.options.iterations:
            try:
                state = descent.step(problem, state)
            except NonFiniteError as error:
                if state.history:  # the iterate before this one was still sound
                    last = np.array(state.history[-1]["vector"])
                    state = descent.check(problem, replace(state, vectors=last))
                return state, str(error)
            if descent.check_is_due(problem, state):
                state = descent.check(problem, state)
            if checkpoint is not None:
                write_json(checkpoint, {"settings": identity, "state": state.to_json()})
            progress(state.iteration)
    return state, None


def _resume(problem: TuningProblem, checkpoint: Path, identity: dict[str, Any]) -> Descent:
    stored = read_json(checkpoint)
    try:
        if earlier := stored["format"] < FORMAT:
            stored["settings"] = _with_new_keys(stored["settings"], identity)
        changes, state = (
            differences(stored["settings"], identity),
            Descent.from_json(stored["state"]),
        )
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InputError(f"{checkpoint} is damaged. Pass --overwrite to start again.") from None
    if changes:
        raise InputError(
            f"{checkpoint.parent} holds an unfinished tuning, in which {'; '.join(changes)}. "
            "Repeat its command, choose another --out, or pass --overwrite."
        )
    return descent.judge_again(problem, state) if earlier else state


def _with_new_keys(settings: dict[str, Any], identity: dict[str, Any]) -> dict[str, Any]:
    """An earlier release's settings. Its hash of the terrain also covered that release's code."""
    known = {field.name for field in fields(Config)}
    config = from_dict({key: value for key, value in settings.items() if key in known})
    hashes = settings["hashes"] | {"terrain": identity["hashes"]["terrain"]}
    return plain(settings | asdict(config) | {"hashes": hashes})


def _loss_digest(loss: Loss | None) -> str:
    """Its source and the numbers it closes over. What it calls is not followed."""
    function = loss if inspect.isfunction(loss) else type(loss)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = getattr(function, "__qualname__", "")
    held = inspect.getclosurevars(loss) if inspect.isfunction(loss) else None
    leaves = jax.tree.leaves(loss if held is None else [dict(held.nonlocals), dict(held.globals)])
    return digest(source, [x for x in leaves if eqx.is_array(x) or isinstance(x, int | float)])


def _summary(result: Tuning, configs: list[dict[str, Any]]) -> dict[str, Any]:
    def described(figures: Figures) -> dict[str, Any]:
        return asdict(figures) | {"risk": trial_rate(figures.failures, figures.trials)._asdict()}

    return {
        "risk": result.risk,
        "met": result.met,
        "stopped": result.stopped,
        "gain": result.gain,
        "before": described(result.before),
        "after": described(result.after),
        "curve": [
            {"level": level, **described(figures), "config": config}
            for (level, figures), config in zip(result.curve.items(), configs, strict=True)
        ],
        "held_out": {
            name: {"before": described(before), "after": described(after)}
            for name, (before, after) in result.held_out.items()
        },
        "vector_names": NAMES,
        "history": result.history,
        "versions": versions(),
    }
