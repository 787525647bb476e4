"""Size the tube and the intervals on rollouts of the run's own plant."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
from filelock import FileLock

from bipedjax.config import READING, Config
from bipedjax.errors import InputError, RefusalError
from bipedjax.io.configs import differences
from bipedjax.io.storage import EARLIER_RELEASE, FORMAT, plain, read_json, write_json
from bipedjax.lipm.steps import least_walking_speed, top_speed
from bipedjax.navigation.setup import ScaleFactors, Setup, make_task
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.cache import cache_dir, digest
from bipedjax.runtime.chunks import Chunks
from bipedjax.study.checks import NoArrivalError, require_an_arrival, require_routes
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import Store, cached_store, evaluate
from bipedjax.study.experiment import Experiment
from bipedjax.study.own_robot import can_diagnose
from bipedjax.study.plants import Robot, find_walker
from bipedjax.study.risk import allowed_loss, controlled_size, least_size
from bipedjax.study.runner import Runner
from bipedjax.study.scene import map_seed, surveyed_grounds
from bipedjax.study.shift import FEATURES, shift_notes
from bipedjax.tube.contraction import LEAST_HEIGHT_ERROR

PARTS = "tube", "interval", "lateral"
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
STALE = "The calibration {} does not match this run: {}. Leave --calibration out to calibrate anew."
MODEL_ERROR = 0.05  # m of terrain error that stand for the pendulum's own, on smooth ground
# What may differ between the sites of a calibration.
_OF_THE_SITE = (*READING, "start", "goal", "mapping", "calibrate", "refine")


@dataclass(frozen=True)
class Quantile:
    """The conformal quantile that sizes a part: a tube's scale, or an interval's multiplier."""

    planning: float  # from the pilot; the planner works with it
    reported: float  # from the calibration trials; steps are judged against it
    bounded: bool  # False if no size meets δ on its trials; `reported` is then the largest seen
    trials: int  # calibration trials that walked


@dataclass(frozen=True)
class Calibration:
    tube: Quantile | None  # None if the method leaves that part out
    interval: Quantile | None
    fingerprint: dict[str, Any]
    ground: str = "truth"  # what its trials walked on: a key of SCOPES
    sites: list[dict[str, Any]] | None = None  # with `describe_survey` of each
    lateral: Quantile | None = None  # with the tube

    def scales(self, use: str, setup: Setup) -> ScaleFactors:
        sizes = {name: size for name in PARTS if (size := getattr(self, name))}
        values = {name: getattr(size, use) for name, size in sizes.items()}
        if self.ground == "sites" and self.tube:
            values["tube"] *= site_unit(setup)
            if use == "planning":
                values["tube"] = _walkable(values["tube"], setup)
        return ScaleFactors.of(**values)

    def applied(self, setup: Setup) -> Setup:
        return with_scales(setup, self.scales("planning", setup), self.scales("reported", setup))

    def to_json(self) -> dict[str, Any]:
        content = asdict(self)
        for size in (content[name] for name in PARTS if content[name]):
            # Drawn grounds are not exchangeable with the real one.
            size["guaranteed"] = size["bounded"] and self.ground != "survey"
        return content | {"covers": COVERS.format(*SCOPES[self.ground])}

    def warnings(self, steers: bool = True) -> list[str]:
        found = []
        for name, size in (("tube", self.tube), ("interval", self.interval)):
            if size and not size.bounded:
                found.append(
                    f"No {name} size gives the guarantee: too many calibration trials fell or too "
                    f"few walked ({size.trials}). The largest size seen is reported, with no "
                    "promise. Raise delta, or calibrate on more trials or sites."
                )
            elif steers and size and size.reported > size.planning:
                more = "sites" if self.ground == "sites" else "calibrate.pilot trials"
                errors = "Tracking" if name == "tube" else "Height"
                excess = size.reported / max(size.planning, 1e-9) - 1
                found.append(
                    f"{errors} errors were {max(excess, 0.01):.0%} larger than the planner allowed "
                    f"for. More {more} should close a gap of a few percent. One that stays wide "
                    "means that the ground is too rough for this delta."
                )
        return found

    def notes(self, setup: Setup) -> list[str]:
        """For a run that uses it."""
        unlike = shift_notes(setup.terrain_map, self.sites) if self.sites else []
        return self.warnings(steers=setup.planner.uses_tube) + unlike


def calibrated_parts(config: Config, robot: Robot = None) -> list[str]:
    parts = {"tube": "tube", "interval": "intervals"} if config.method == "calibrated" else {}
    if robot is not None and find_walker(config, robot).takes == "velocity":
        parts.pop("tube", None)  # it follows no reference
    return [name for name, part in parts.items() if part not in config.without]


def calibration_trials(config: Config) -> int:
    """Of delta, 1 / (n + 1) goes to the guarantee itself; the default keeps that below half."""
    return config.calibrate.trials or max(32, 16 * math.ceil(2 / config.delta / 16 - 1e-9))


def pilot_trials(experiment: Experiment) -> int:
    """A smaller delta is a rarer event, whose size takes more trials to estimate."""
    config = experiment.config
    if not calibrated_parts(config, experiment.robot):
        return 0
    return config.calibrate.pilot or 8 * math.ceil(calibration_trials(config) / 64)


def fingerprint(config: Config, hashes: dict[str, str]) -> dict[str, Any]:
    """All that a calibration depends on. Files count by content, so they may be moved."""
    table = asdict(replace(config, mapping=replace(config.mapping, seed=map_seed(config))))
    for key in ("trials", "seed", "terrain", "survey", "truth", "model", "policy", "policy_config"):
        del table[key]
    if config.calibrate.ground != "truth":  # its trials never meet it
        hashes = {key: value for key, value in hashes.items() if key != "truth"}
    return plain(table | {"without": sorted(set(config.without)), "hashes": hashes})


def portable(config: Config, hashes: dict[str, str]) -> dict[str, Any]:
    """The `fingerprint` of a calibration over sites, which leaves the site out."""
    kept = {key: value for key, value in hashes.items() if key not in ("terrain", "map", "truth")}
    return {k: v for k, v in fingerprint(config, kept).items() if k not in _OF_THE_SITE}


def site_unit(setup: Setup) -> float:
    """The tube scale that counts as 1 across sites. A tube in proportion to C alone would vanish
    on smooth ground, where the robot still differs from the pendulum."""
    error = max(float(setup.terrain_map.threshold(setup.delta)), LEAST_HEIGHT_ERROR)
    return 1 + MODEL_ERROR / error


def given_calibration(config: Config, robot: Robot, path: str | Path) -> Calibration:
    if not calibrated_parts(config, robot):
        raise InputError("This method uses no calibration. Leave --calibration out.")
    return load_calibration(Path(path))


def load_calibration(path: Path) -> Calibration:
    content = read_json(path)
    calibration = parse_calibration(content, path)
    if content["format"] < FORMAT:
        raise InputError(STALE.format(path, EARLIER_RELEASE))
    return calibration


def parse_calibration(content: dict[str, Any], path: Path | str) -> Calibration:
    try:
        sizes = [content.get(name) and _parse_quantile(**content[name]) for name in PARTS]
        if all(size is None or (size.planning >= 0 and size.reported >= 0) for size in sizes):
            ground, sites = content.get("ground", "truth"), content.get("sites")
            complete = sites and all(float(site[key]) >= 0 for site in sites for key in FEATURES)
            if ground in SCOPES and (ground != "sites" or complete):
                tube, interval, lateral = sizes
                return Calibration(
                    tube, interval, dict(content["fingerprint"]), ground, sites, lateral
                )
    except (KeyError, TypeError, ValueError):
        pass
    raise InputError(f"{path} is not a calibration. Give the calibration.json of a run.")


def _parse_quantile(guaranteed: bool, **fields: Any) -> Quantile:
    return Quantile(**{"bounded": guaranteed} | fields)  # all that it meant before format 3


def require_fresh(calibration: Calibration, experiment: Experiment, path: Any) -> None:
    current = (portable if calibration.sites else fingerprint)(experiment.config, experiment.hashes)
    if changes := differences(calibration.fingerprint, current):
        raise InputError(STALE.format(path, "; ".join(changes)))


def with_scales(setup: Setup, planning: ScaleFactors, reported: ScaleFactors) -> Setup:
    return replace(setup, planning=jax.device_get(planning), reported=jax.device_get(reported))


def freeze(experiment: Experiment, planning: ScaleFactors) -> Experiment:
    """From here on the planner stays as it is, so all later trials are exchangeable."""
    return replace(experiment, setup=with_scales(experiment.setup, planning, planning))


def pilot_experiment(experiment: Experiment) -> Experiment:
    """Its trials belong to the survey, and meet the truth only if the config asks for that."""
    config, ground = experiment.config, experiment.ground
    if config.calibrate.ground != "truth":
        ground = surveyed_grounds(experiment.scene, rough=False)
    seed = map_seed(config)
    return replace(experiment, ground=ground, seed=seed, stream=Stream.PILOT, traces=frozenset())


def calibrated(
    experiment: Experiment, runner: Runner, given: Calibration | None, chunks: Path
) -> tuple[Experiment, Calibration | None]:
    """The calibration is kept with a run's `chunks`, so that a resumed run uses the same.

    A user's robot whose pilot trials all fail walks on with none, to show where it fails.
    """
    if not calibrated_parts(experiment.config, experiment.robot):
        return experiment, None
    if Chunks(chunks).finished():
        try:
            calibration = load_calibration(chunks / "calibration.json")
        except InputError:  # `require_own_trials` then checks that it is the one that they used
            calibration = given or _if_any_arrives(experiment, runner)
        if given and given != calibration:
            raise InputError("This run began with another calibration. Leave --calibration out.")
    else:
        if calibration := given or _if_any_arrives(experiment, runner):
            write_json(chunks / "calibration.json", calibration.to_json())
    if calibration is None:
        return experiment, None
    experiment = replace(experiment, setup=calibration.applied(experiment.setup))
    require_routes(experiment)
    return experiment, calibration


def _if_any_arrives(experiment: Experiment, runner: Runner) -> Calibration | None:
    try:
        return _cached(experiment, runner)
    except NoArrivalError:
        if can_diagnose(experiment.config, experiment.robot):
            return None
        raise


def _cached(experiment: Experiment, runner: Runner) -> Calibration:
    """The stored calibration if it still matches; otherwise a new one, which is then stored."""
    config = experiment.config
    current = fingerprint(config, experiment.hashes)
    names = config.terrain, config.survey, config.model, config.policy
    path = cache_dir("calibrations") / f"{digest(current | {'hashes': None}, names)}.json"
    with FileLock(path.with_suffix(".lock")), cached_store(runner) as store:
        with suppress(InputError):  # absent or damaged
            stored = load_calibration(path)
            if not (changes := differences(stored.fingerprint, current)):
                return stored
            runner.observer.notice(f"Calibrating anew, because {'; '.join(changes)}.")
        tube, interval, lateral = map(_calibrate(pilot_experiment(experiment), store).get, PARTS)
        calibration = Calibration(tube, interval, current, config.calibrate.ground, None, lateral)
        write_json(path, calibration.to_json())
    return calibration


def _calibrate(pilot: Experiment, store: Store) -> dict[str, Quantile]:
    records = evaluate(pilot, pilot_trials(pilot), store, "Pilot trials").records()
    config, planning = pilot.config, planning_sizes(pilot, records)
    frozen = replace(freeze(pilot, ScaleFactors.of(**planning)), stream=Stream.CALIBRATION)
    records = evaluate(frozen, calibration_trials(config), store, "Calibration trials").records()
    return {
        part: conformal_quantile([[trial] for trial in scores(records, part)], size, config.delta)
        for part, size in planning.items()
    }


def with_lateral(parts: list[str]) -> list[str]:
    """The lateral tube is calibrated whenever the forward one is."""
    return parts + ["lateral"] * ("tube" in parts)


def scores(records: Arrays, part: str) -> list[np.ndarray]:
    """For each trial that walked, the size that each of its steps needed."""
    if part != "interval":
        counted = records["active"] & (~records["standing"] | records["fell"])
        needed = np.where(records["fell"], np.inf, records[f"{part}_score"])
    else:
        counted, needed = records["landed"], records["score"]
    return [row[mask] for row, mask in zip(needed, counted, strict=True) if mask.any()]


def needed_sizes(experiment: Experiment, pilot: Arrays) -> dict[str, float]:
    """By part, from the records of the pilot trials."""
    config, parts = experiment.config, calibrated_parts(experiment.config, experiment.robot)
    require_an_arrival(experiment, pilot)
    loss = allowed_loss(calibration_trials(config), config.delta)
    return {part: planning_size(scores(pilot, part), loss) for part in with_lateral(parts)}


def planning_sizes(experiment: Experiment, pilot: Arrays) -> dict[str, float]:
    """The sizes that steer the walks: those that are needed, if the robot can walk within them."""
    planning = needed_sizes(experiment, pilot)
    if "tube" in planning:
        planning["tube"] = _walkable(planning["tube"], experiment.setup)
    return planning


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


def conformal_quantile(units: list[list[np.ndarray]], planning: float, delta: float) -> Quantile:
    """`units` has the `scores` of each trial alone, or of each site's trials together."""
    trials, reported = [trial for unit in units for trial in unit], controlled_size(units, delta)
    if math.isfinite(reported):
        return Quantile(planning, reported, True, len(trials))
    seen = [float(row[np.isfinite(row)].max(initial=0)) for row in trials]
    return Quantile(planning, max(seen, default=planning), False, len(trials))
