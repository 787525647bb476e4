"""How much of each fault a route bears. Every level is walked, since more is not always worse."""

import csv
import io
import shutil
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import jax

from bipedjax.config import Config
from bipedjax.engines import ENGINES, NO_KERNELS
from bipedjax.errors import InputError
from bipedjax.io.configs import save_config
from bipedjax.io.folder import locked
from bipedjax.io.storage import atomic, refuse_overwrite
from bipedjax.runtime.progress import Observer
from bipedjax.study.calibration import calibrated, given_calibration, pilot_trials, require_fresh
from bipedjax.study.checks import require_routes
from bipedjax.study.evaluate import Store, evaluate, open_store
from bipedjax.study.execute import scene_notes
from bipedjax.study.experiment import Experiment, Options, load_parts, make_experiment
from bipedjax.study.intervals import lower_bound
from bipedjax.study.ladders import TRIALS, Ladder, choose_ladders
from bipedjax.study.plants import describe_robot, engine_notes, find_fleet, find_walker
from bipedjax.study.precompilation import precompile
from bipedjax.study.scene import prepare_scene
from bipedjax.study.scope import holds_for
from bipedjax.validate import validate

CONFIDENCE = 0.95  # of each bound by itself, as of a certificate
TABLE, FIGURE, SETTINGS, ROLLOUTS = "margins.csv", "margins.png", "margins.toml", "margins-rollouts"


class Rung(NamedTuple):
    """The trials at one level."""

    level: float | None  # in the config's units; None for the run's own hardware
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    trials: int

    @property
    def share(self) -> float:
        return self.count / self.trials

    @property
    def low(self) -> float:
        return lower_bound(self.count, self.trials, CONFIDENCE)

    @property
    def high(self) -> float:
        return 1 - lower_bound(self.trials - self.count, self.trials, CONFIDENCE)


class Margin(NamedTuple):
    """One fault. Its rungs begin with the run's own hardware."""

    ladder: Ladder
    rungs: list[Rung]
    borne: Rung | None  # the last before the first that falls short
    confirmed: Rung | None  # the last before the first whose lower bound does
    short: Rung | None  # the first that falls short
    again: list[Rung]  # later ones that do not

    @classmethod
    def of(cls, ladder: Ladder, rungs: list[Rung], rate: float) -> "Margin":
        passed = list(takewhile(lambda rung: rung.share >= rate, rungs))
        # Tests in a fixed order that stop at the first failure need no allowance for their number.
        sure = list(takewhile(lambda rung: rung.low >= rate, rungs))
        short, *later = rungs[len(passed) :] or [None]
        again = [rung for rung in later if rung and rung.share >= rate]
        return cls(ladder, rungs, [None, *passed][-1], [None, *sure][-1], short, again)


@dataclass(frozen=True)
class Margins:
    config: Config
    rate: float
    holds_for: str  # the robot that each ladder starts from
    calibrated: bool  # once, for that robot
    own: Rung
    faults: dict[str, Margin]


def margins(
    config: Config | None = None,
    out: str | Path | None = None,
    *,
    rate: float = 0.9,
    faults: Sequence[str] = (),
    levels: Sequence[float] = (),
    **options: Unpack[Options],
) -> Margins:
    """How much of each fault, added alone to the config's hardware, leaves `rate` of the successes.

    Each level walks the same `config.trials` trials, with the planner as it was calibrated for the
    config's own hardware. `levels` replace those of a single fault. With `out`, every level is
    written to margins.csv there, and the same call resumes after an interruption.

    In the result's `faults`, each has its `rungs`, which are its levels. Among them are the last
    `borne`, the last `confirmed`, the first that falls `short`, and those that pass `again`.
    """
    if unknown := options.keys() - (Options.__optional_keys__ - {"traces"}):
        raise TypeError(f"Unexpected keyword argument {min(unknown)!r}.")
    config = validate(config or Config(terrain="T4", trials=TRIALS))
    if not 0 < rate < 1:
        raise InputError(f"rate must lie between 0 and 1, not {rate}. For 90%, use 0.9.")
    folder = None if out is None else Path(out)
    if folder:
        require_unused(folder, options.get("overwrite", False))
    parts, path = load_parts(config, options), options.get("calibration")
    given = None if path is None else given_calibration(config, parts.robot, path)
    with jax.enable_x64(False):
        walker = find_walker(config, parts.robot) if ENGINES[config.sim].has_body else None
        timestep = walker.anatomy.model.opt.timestep if walker else 0
        ladders = choose_ladders(config, faults, levels, timestep)
        # Before the map is fitted, since a level may be refused.
        configs = {
            name: [each.at(config, x) for x in each.levels] for name, each in ladders.items()
        }
        fleets = {each: find_fleet(each, parts.robot) for row in configs.values() for each in row}
    with jax.enable_x64(False), open_store(config, options, folder and folder / ROLLOUTS) as store:
        runner, observer = store.runner, store.runner.observer
        scene = prepare_scene(config, observer, options.get("map_model"))
        runner.observer = notices = _Notices(observer)
        for note in scene_notes(config, scene, parts):
            notices.notice(note)
        base = make_experiment(config, scene, parts)
        precompile(runner, base)
        require_routes(base, pilot_trials(base))
        if given:
            require_fresh(given, base, path)
        with locked(folder) if folder else nullcontext():
            store.folder.mkdir(exist_ok=True)
            with observer.stage("The run's own hardware"):
                base, calibration = calibrated(base, runner, given, store.folder)
                own, found = _rung(base, None, store), {}
            for note in calibration.notes(base.setup) if calibration else ():
                notices.notice(note)
            for name, ladder in ladders.items():
                rungs = [own]
                with observer.stage(ladder.label, len(ladder.levels)) as advance:
                    for level, each in zip(ladder.levels, configs[name], strict=True):
                        source = replace(base.population, vary=each.vary, fleet=fleets[each])
                        rungs += [
                            _rung(replace(base, config=each, population=source), level, store)
                        ]
                        advance(len(rungs) - 1)
                found[name] = Margin.of(ladder, rungs, rate)
            robot = holds_for(config, describe_robot(config, parts.robot))
            result = Margins(config, rate, robot, calibration is not None, own, found)
            if folder:
                _write(result, folder)
    return result


def require_unused(folder: Path, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give --out a folder.")
    for name in (TABLE, FIGURE):
        refuse_overwrite(folder / name, overwrite)


def _rung(experiment: Experiment, level: float | None, store: Store) -> Rung:
    config = experiment.config
    chunks = evaluate(experiment, config.trials, store)
    obstacles = map(NO_KERNELS.format, chunks.texts("backend/obstacle"))
    for note in (*engine_notes(config, chunks), *obstacles):
        store.runner.observer.notice(note)
    return Rung(level, int(chunks.column("succeeded").sum()), config.trials)


def _write(result: Margins, folder: Path) -> None:
    def row(name: str, rung: Rung, settings: dict[str, Any]) -> tuple:
        flags = [
            str(word)
            for key, x in settings.items()
            for word in (f"--vary.{key.replace('_', '-')}", *(x if isinstance(x, tuple) else [x]))
        ]
        bounds = round(rung.low, 6), round(rung.high, 6)
        return name, *rung, *bounds, int(rung.share >= result.rate), " ".join(flags)

    rows = [("fault", *Rung._fields, "low", "high", "passed", "flags"), row("none", result.own, {})]
    for name, (ladder, rungs, *_) in result.faults.items():
        for level, rung in zip(ladder.levels, rungs[1:], strict=True):
            rows.append(row(name, rung, ladder.settings(result.config, level)))
    csv.writer(text := io.StringIO()).writerows(rows)
    (folder / FIGURE).unlink(missing_ok=True)  # it would be of the table that is replaced
    save_config(result.config, folder / SETTINGS)
    with atomic(folder / TABLE) as file:
        file.write(text.getvalue().encode())
    shutil.rmtree(folder / ROLLOUTS, ignore_errors=True)


class _Notices(Observer):
    """Passes each notice on once, and shows no progress of its own for each level."""

    def __init__(self, observer: Observer) -> None:
        self.observer, self.told = observer, set[str]()

    def notice(self, message: str) -> None:
        if message not in self.told:
            self.told.add(message)
            self.observer.notice(message)
