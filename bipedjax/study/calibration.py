"""Size the tube and the intervals on rollouts of the run's own plant."""

import math
import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from filelock import FileLock

from bipedjax.config import READING, Config
from bipedjax.errors import InputError, RefusalError
from bipedjax.io.configs import differences
from bipedjax.io.storage import EARLIER_RELEASE, FORMAT, plain, read_json, write_json
from bipedjax.lipm.steps import least_walking_speed, top_speed
from bipedjax.navigation.setup import Scales, Setup, make_task
from bipedjax.runtime.arrays import Arrays, join
from bipedjax.runtime.cache import cache_dir, digest
from bipedjax.runtime.chunks import Chunks
from bipedjax.sim.records import Ending
from bipedjax.study.arrival import require_an_arrival
from bipedjax.study.batch import Job
from bipedjax.study.draws import Stream
from bipedjax.study.plants import Robot, engine_notes, find_walker
from bipedjax.study.risk import allowed_loss, controlled_size, least_size
from bipedjax.study.runner import Runner
from bipedjax.study.scene import Scene, map_seed, surveyed_grounds
from bipedjax.study.shift import FEATURES

PLANNING_MARGIN = 1.15  # over the pilot's estimate, so that the reported size is seldom larger
HURRY = 0.65  # the share of its top speed that the planner's tube may force the robot to
COVERS = (
    "For a new trial {}, with the same robot, controller and config, and starts, goals and "
    "variations drawn alike, the expected share of its steps outside the tube is at most delta, "
    "and so is that of its footsteps outside the interval. The expectation is over that trial and "
    "the calibration. A fall counts as outside. {}It does not bound the chance that a whole route "
    "succeeds; `bipedjax certify` does."
)
SCOPES = {
    "truth": ("on this very ground and map", ""),
    "survey": (
        "on a ground drawn from this survey as the calibration's were",
        "On any other ground, the real one included, those rates are only an aim. ",
    ),
    "sites": (
        "on a new site that is exchangeable with these, is surveyed as they were and has a route",
        "That is a mean over sites, and one site can fall far short. ",
    ),
}
MODEL_ERROR = 0.05  # m of terrain error that stand for the pendulum's own, on smooth ground
# What may differ between the sites of a calibration.
_OF_THE_SITE = (*READING, "start", "goal", "mapping", "calibrate", "refine")


@dataclass(frozen=True)
class Size:
    """A tube scale or an interval multiplier."""

    planning: float  # from the pilot; the planner works with it
    reported: float  # from the calibration trials; steps are judged against it
    guaranteed: bool  # False if no size gives the guarantee; `reported` is then the largest seen
    trials: int  # calibration trials that walked


@dataclass(frozen=True)
class Calibration:
    tube: Size | None  # None if the method leaves that part out
    interval: Size | None
    fingerprint: dict[str, Any]
    ground: str = "truth"  # what its trials walked on: a key of SCOPES
    sites: list[dict[str, Any]] | None = None  # with `describe_survey` of each

    def scales(self, use: str, setup: Setup) -> Scales:
        sizes = {name: size for name in ("tube", "interval") if (size := getattr(self, name))}
        values = {name: getattr(size, use) for name, size in sizes.items()}
        if self.ground == "sites" and self.tube:
            values["tube"] *= site_unit(setup)
            if use == "planning":
                values["tube"] = _walkable(values["tube"], setup)
        return Scales.of(**values)

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"covers": COVERS.format(*SCOPES[self.ground])}

    def warnings(self, steers: bool = True) -> list[str]:
        found = []
        for name, size in (("tube", self.tube), ("interval", self.interval)):
            if size and not size.guaranteed:
                found.append(
                    f"No {name} size gives the guarantee: too many calibration trials fell or too "
                    f"few walked ({size.trials}). The largest size seen is reported, with no "
                    "promise. Raise delta, or calibrate on more trials or sites."
                )
            elif steers and size and size.reported > size.planning:
                more = "sites" if self.ground == "sites" else "calibrate.pilot trials"
                found.append(
                    f"The calibrated {name} (size {size.reported:.3g}) is wider than the one that "
                    f"the planner allows for ({size.planning:.3g}). The planner's margins do not "
                    f"cover it. If the two are close, more {more} help; if not, the ground is too "
                    "rough for this delta."
                )
        return found


def calibrated_parts(config: Config, robot: Robot = None) -> list[str]:
    parts = {"tube": "tube", "interval": "intervals"} if config.method == "calibrated" else {}
    if robot is not None and find_walker(config, robot).takes == "velocity":
        parts.pop("tube", None)  # it follows no reference
    return [name for name, part in parts.items() if part not in config.without]


def calibration_trials(config: Config) -> int:
    """Of delta, 1 / (n + 1) goes to the guarantee itself; the default keeps that below half."""
    return config.calibrate.trials or max(32, 16 * math.ceil(2 / config.delta / 16 - 1e-9))


def pilot_trials(config: Config) -> int:
    """A smaller delta is a rarer event, whose size takes more trials to estimate."""
    return config.calibrate.pilot or 8 * math.ceil(calibration_trials(config) / 64)


def fingerprint(config: Config, hashes: dict[str, str]) -> dict[str, Any]:
    """All that a calibration depends on. Files count by content, so they may be moved."""
    table = asdict(replace(config, mapping=replace(config.mapping, seed=map_seed(config))))
    for key in ("trials", "seed", "terrain", "survey", "truth", "model", "policy"):
        del table[key]
    return plain(table | {"without": sorted(set(config.without)), "hashes": hashes})


def portable(config: Config, hashes: dict[str, str]) -> dict[str, Any]:
    """The `fingerprint` of a calibration over sites, which leaves the site out."""
    kept = {key: value for key, value in hashes.items() if key not in ("terrain", "map")}
    return {k: v for k, v in fingerprint(config, kept).items() if k not in _OF_THE_SITE}


def site_unit(setup: Setup) -> float:
    """The tube scale that counts as 1 across sites. A tube in proportion to C alone would vanish
    on smooth ground, where the robot still differs from the pendulum."""
    return 1 + MODEL_ERROR / max(float(setup.terrain_map.threshold(setup.delta)), 1e-6)


def load_calibration(path: Path) -> Calibration:
    content = read_json(path)
    calibration = parse_calibration(content, path)
    if content["format"] < FORMAT:
        raise InputError(
            f"The calibration {path} does not match this run: {EARLIER_RELEASE}. "
            "Leave --calibration out to calibrate anew."
        )
    return calibration


def parse_calibration(content: dict[str, Any], path: Path | str) -> Calibration:
    try:
        sizes = [content[name] and Size(**content[name]) for name in ("tube", "interval")]
        if all(size is None or (size.planning >= 0 and size.reported >= 0) for size in sizes):
            ground, sites = content.get("ground", "truth"), content.get("sites")
            complete = sites and all(float(site[key]) >= 0 for site in sites for key in FEATURES)
            if ground in SCOPES and (ground != "sites" or complete):
                return Calibration(sizes[0], sizes[1], dict(content["fingerprint"]), ground, sites)
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{path} is not a calibration. Give the calibration.json of a run.")


def require_fresh(calibration: Calibration, current: dict[str, Any], path: Path) -> None:
    if changes := differences(calibration.fingerprint, current):
        raise InputError(
            f"The calibration {path} does not match this run: {'; '.join(changes)}. "
            "Leave --calibration out to calibrate anew."
        )


def require_same(first: dict[str, Any], other: dict[str, Any]) -> None:
    if changes := differences(first, other):
        raise InputError(f"All sites need the same settings, but {'; '.join(changes)}.")


def with_scales(job: Job, planning: Scales, reported: Scales) -> Job:
    scales = jax.device_get((planning, reported))
    return replace(job, setup=eqx.tree_at(lambda s: (s.planning, s.reported), job.setup, scales))


def pilot_job(job: Job, scene: Scene) -> Job:
    """Its trials belong to the survey, and meet the truth only if the config asks for that."""
    on_truth = job.config.calibrate.ground == "truth"
    ground = job.ground if on_truth else surveyed_grounds(scene, rough=False)
    seed = map_seed(job.config)
    return replace(job, ground=ground, seed=seed, stream=Stream.PILOT, traces=frozenset())


def run_calibration(
    config: Config,
    job: Callable[[], Job],
    current: dict[str, Any],
    runner: Runner,
    given: Calibration | None,
    chunks: Path,
) -> Calibration:
    """From its `pilot_job`. It is kept with the chunks, so that a resumed run uses the same."""
    kept = chunks / "calibration.json"
    if not Chunks(chunks).finished():
        calibration = given or _cached(config, job, current, runner)
        write_json(kept, calibration.to_json())
        return calibration
    calibration = load_calibration(kept)
    if given and given != calibration:
        raise InputError("This run began with another calibration. Leave --calibration out.")
    return calibration


def _cached(
    config: Config, job: Callable[[], Job], current: dict[str, Any], runner: Runner
) -> Calibration:
    """The stored calibration if it still matches; otherwise a new one, which is then stored."""
    folder, names = (
        cache_dir("calibrations"),
        (config.terrain, config.survey, config.model, config.policy),
    )
    path = folder / f"{digest(current | {'hashes': None}, names)}.json"
    with FileLock(path.with_suffix(".lock")):
        try:
            stored = load_calibration(path)
            if not (changes := differences(stored.fingerprint, current)):
                return stored
            runner.observer.notice(f"Calibrating anew, because {'; '.join(changes)}.")
        except InputError:
            pass  # absent or damaged
        rollouts = folder / digest(current, names)
        calibration = Calibration(
            *_calibrate(job(), runner, rollouts), current, config.calibrate.ground
        )
        write_json(path, calibration.to_json())
        shutil.rmtree(rollouts)
    return calibration


def scores(records: Arrays, part: str) -> list[np.ndarray]:
    """For each trial that walked, the size that each of its steps needed."""
    if part == "tube":
        counted = records["active"] & (~records["standing"] | records["fell"])
        needed = np.where(records["fell"], np.inf, records["tube_score"])
    else:
        counted, needed = records["landed"], records["score"]
    return [row[mask] for row, mask in zip(needed, counted, strict=True) if mask.any()]


def needed_sizes(job: Job, pilot: Arrays) -> dict[str, float]:
    """By part, from the records of the pilot trials."""
    config, parts = job.config, calibrated_parts(job.config, job.robot)
    if Ending.REACHED not in pilot["ending"] and (notes := engine_notes(config, [pilot])):
        raise InputError(" ".join(["No pilot trial reached its goal.", *notes]))
    require_an_arrival(pilot, config.gait.max_step_height)
    loss = allowed_loss(calibration_trials(config), config.delta)
    return {part: planning_size(scores(pilot, part), loss) for part in parts}


def planning_sizes(job: Job, pilot: Arrays) -> dict[str, float]:
    """The sizes that steer the walks: those that are needed, if the robot can walk within them."""
    planning = needed_sizes(job, pilot)
    if "tube" in planning:
        planning["tube"] = _walkable(planning["tube"], job.setup)
    return planning


def _calibrate(job: Job, runner: Runner, folder: Path) -> tuple[Size | None, Size | None]:
    config, parts = job.config, calibrated_parts(job.config, job.robot)
    count = calibration_trials(config)

    def walk(job: Job, stream: Stream, trials: int, title: str) -> Arrays:
        chunks = Chunks(folder / stream.name.lower())
        chunks.folder.mkdir(parents=True, exist_ok=True)
        runner.walk(replace(job, stream=stream), trials, chunks, title)
        return join(list(chunks))

    pilot = walk(job, Stream.PILOT, pilot_trials(config), "Pilot trials")
    planning = planning_sizes(job, pilot)
    # From here on the planner is frozen, so these trials and later ones are exchangeable.
    frozen = with_scales(job, Scales.of(**planning), Scales.of(**planning))
    records = walk(frozen, Stream.CALIBRATION, count, "Calibration trials")
    sizes = {part: _size(scores(records, part), planning[part], config.delta) for part in parts}
    return sizes.get("tube"), sizes.get("interval")


def planning_size(needed: list[np.ndarray], loss: float) -> float:
    """From the steps of the pilot trials on which the robot stayed up."""
    usable = [row[np.isfinite(row)] for row in needed if np.isfinite(row).any()]
    if not usable:
        raise RefusalError(
            "No pilot trial took a step, so nothing can be calibrated. Choose a start and a goal "
            "further apart, with a route between them."
        )
    return PLANNING_MARGIN * least_size(usable, loss)


def _walkable(scale: float, setup: Setup) -> float:
    """Past the largest, hurrying would widen the tube further, and never catch up."""
    return 1.0 if setup.planner.uses_tube and scale > largest_planning_tube(setup) else scale


def largest_planning_tube(setup: Setup) -> float:
    """The scale beyond which positive orbital energy would need too fast a walk."""
    setup = jax.device_put(setup)
    margins = make_task(setup, setup.terrain_map.extent / 2).tube.margins(setup.gait.omega)
    return max(1.0, float(HURRY * top_speed(setup.gait) / least_walking_speed(setup.gait, margins)))


def _size(needed: list[np.ndarray], planning: float, delta: float) -> Size:
    return checked_size(planning, controlled_size(needed, delta), needed)


def checked_size(planning: float, reported: float, needed: list[np.ndarray]) -> Size:
    if math.isfinite(reported):
        return Size(planning, reported, True, len(needed))
    seen = [float(row[np.isfinite(row)].max(initial=0)) for row in needed]
    return Size(planning, max(seen, default=planning), False, len(needed))
