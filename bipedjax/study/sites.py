"""A calibration for sites that were never walked. The site is the exchangeable unit."""

import math
import shutil
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.storage import refuse_overwrite, write_json
from bipedjax.runtime.arrays import join
from bipedjax.runtime.cache import cache_dir, digest, keep_compiled_code
from bipedjax.runtime.chunks import Chunks
from bipedjax.runtime.progress import Observer
from bipedjax.study import calibration as calibrating
from bipedjax.study.calibration import Calibration, Size
from bipedjax.study.checks import checked_job
from bipedjax.study.draws import Stream
from bipedjax.study.plants import Robot, controller_digest, for_workers, robot_digest
from bipedjax.study.risk import allowed_loss, least_size
from bipedjax.study.runner import Runner, open_executor
from bipedjax.study.scene import prepare_scene
from bipedjax.study.shift import describe_survey
from bipedjax.validate import least_calibration_trials, validate

PILOT_EVERY = 6  # one site in this many fixes the planner's sizes

Needed = dict[str, list[np.ndarray]]  # by part, the size that each step of each trial needed


def calibrate(
    sites: Sequence[Config],
    out: str | Path,
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    observer: Observer | None = None,
    robot: Robot = None,
) -> dict[str, Any]:
    """Survey and walk many true grounds, and write to `out` a calibration for others like them.

    The configs may differ only in their ground, survey, ends, seed and number of trials.
    """
    configs, observer = _checked([validate(site) for site in sites]), observer or Observer()
    refuse_overwrite(Path(out), overwrite)
    Path(out).parent.mkdir(parents=True, exist_ok=True)
    first, (robot, workers) = configs[0], for_workers(robot, workers, scheduler)
    with jax.enable_x64(False):
        hashes = {"robot": robot_digest(first, robot), "controller": controller_digest(first)}
    fingerprint, parts = (
        calibrating.portable(first, hashes),
        calibrating.calibrated_parts(first, robot),
    )
    if not parts:
        raise InputError("This method and robot use no calibration. Drop --without intervals.")
    order = np.random.default_rng(first.seed).permutation(len(configs)).tolist()
    pilots, folders, described = math.ceil(len(order) / PILOT_EVERY), [], []
    keep_compiled_code()

    def walk(config: Config, planner: Calibration | None, runner: Runner) -> Needed:
        name = config.survey or config.terrain
        scene = prepare_scene(config, observer)
        try:
            job = checked_job(config, scene, None, (), robot)
        except InputError as error:  # such a site takes no step, here or later
            observer.notice(f"{name} is left out: {error}")
            return {part: [] for part in parts}
        job = replace(job, stream=Stream.CALIBRATION)
        if planner is not None:
            scales = planner.scales("planning", job.setup)
            job = calibrating.with_scales(job, scales, scales)
        identity = calibrating.fingerprint(config, hashes), config.seed, config.trials
        folders.append(cache_dir("calibrations") / digest(identity, job.setup, job.ground))
        folders[-1].mkdir(exist_ok=True)
        runner.walk(job, config.trials, Chunks(folders[-1]), f"Walking {Path(name).name[-20:]}")
        records = join(list(Chunks(folders[-1])))
        if planner is not None and records["steps"].any():
            described.append({"name": Path(name).name} | describe_survey(scene.terrain_map))
        units = {"tube": calibrating.site_unit(job.setup), "interval": 1.0}
        return {p: [row / units[p] for row in calibrating.scores(records, p)] for p in parts}

    with jax.enable_x64(False), open_executor(first, workers, scheduler) as executor:
        runner, loss = Runner(executor, observer), allowed_loss(len(order) - pilots, first.delta)
        piloted = [walk(configs[index], None, runner) for index in order[:pilots]]
        pooled = {part: [row for each in piloted for row in each[part]] for part in parts}
        planning = {part: calibrating.planning_size(pooled[part], loss) for part in parts}
        frozen = {part: Size(size, size, False, 0) for part, size in planning.items()}
        planner = Calibration(frozen.get("tube"), frozen.get("interval"), fingerprint, "sites")
        walked = [walk(configs[index], planner, runner) for index in order[pilots:]]
    if not described:
        raise InputError("No trial took a step on these sites. Choose ones that have a route.")
    sizes = {p: _size([each[p] for each in walked], planning[p], first.delta) for p in parts}
    result = replace(planner, tube=sizes.get("tube"), interval=sizes.get("interval"))
    content = replace(result, sites=described).to_json()
    write_json(Path(out), content)
    for warning in result.warnings():
        observer.notice(warning)
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)
    return content


def least_sites(delta: float) -> int:
    count = least_calibration_trials(delta)
    return count + math.ceil(count / (PILOT_EVERY - 1))


def _checked(configs: list[Config]) -> list[Config]:
    if len(configs) < (least := least_sites(configs[0].delta if configs else Config.delta)):
        raise InputError(
            f"At this delta a calibration needs at least {least} sites, not {len(configs)}. Give "
            "more sites, or raise delta."
        )
    if not calibrating.calibrated_parts(configs[0]):
        raise InputError("This method uses no calibration. Use --method calibrated.")
    grounds = [(c.truth or c.terrain, c.crop, c.size, c.relief) for c in configs]
    for config, ground in zip(configs, grounds, strict=True):
        if config.survey is not None and config.truth is None:
            raise InputError(f"{config.survey} has no truth to walk on. Give each site one.")
        if grounds.count(ground) > 1:
            raise InputError(f"{ground[0]} is given twice. Each site must be another ground.")
        calibrating.require_same(*(calibrating.portable(c, {}) for c in (configs[0], config)))
    return configs


def _size(sites: list[list[np.ndarray]], planning: float, delta: float) -> Size:
    """A site's loss is the mean of its trials' losses."""
    sites = [site for site in sites if site]
    trials = [trial for site in sites for trial in site]
    shares = [1 / len(site) / len(sites) for site in sites for _ in site]
    reported = least_size(trials, allowed_loss(len(sites), delta), shares)
    return calibrating.checked_size(planning, reported, trials)
