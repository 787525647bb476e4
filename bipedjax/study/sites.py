"""A calibration for sites that were never walked. The site is the exchangeable unit."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.configs import differences
from bipedjax.io.storage import refuse_overwrite, write_json
from bipedjax.runtime.progress import Observer
from bipedjax.study import calibration as calibrating
from bipedjax.study.calibration import Calibration, Quantile
from bipedjax.study.checks import require_routes
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import Store, cached_store, evaluate, open_store
from bipedjax.study.experiment import Options, load_parts, make_experiment
from bipedjax.study.plants import Robot
from bipedjax.study.risk import allowed_loss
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
    first, described = configs[0], []
    options = Options(workers=workers, scheduler=scheduler, observer=observer, robot=robot)
    code = load_parts(first, options)
    if not (parts := calibrating.calibrated_parts(first, code.robot)):
        raise InputError("This method and robot use no calibration. Drop --without intervals.")
    judged = dict.fromkeys(calibrating.with_lateral(parts), 1.0)
    order = [configs[i] for i in np.random.default_rng(first.seed).permutation(len(configs))]
    pilots = math.ceil(len(order) / PILOT_EVERY)

    def walk(config: Config, store: Store, frozen: Calibration | None = None) -> Needed:
        name, scene = config.survey or config.terrain, prepare_scene(config, observer)
        try:
            site = replace(make_experiment(config, scene, code), stream=Stream.CALIBRATION)
            require_routes(site, calibrating.pilot_trials(site))
        except InputError as error:  # such a site takes no step, here or later
            observer.notice(f"{name} is left out: {error}")
            return {part: [] for part in judged}
        site = calibrating.freeze(site, frozen.scales("planning", site.setup)) if frozen else site
        records = evaluate(site, config.trials, store, f"Walking {Path(name).name[-20:]}").records()
        if frozen and records["steps"].any():
            described.append({"name": Path(name).name} | describe_survey(scene.terrain_map))
        units = judged | {"tube": calibrating.site_unit(site.setup)}
        return {p: [row / units[p] for row in calibrating.scores(records, p)] for p in judged}

    def calibration(sizes: dict[str, Quantile]) -> Calibration:
        current = calibrating.portable(first, code.hashes)
        tube, interval, lateral = map(sizes.get, calibrating.PARTS)
        return Calibration(tube, interval, current, "sites", described, lateral)

    with (
        jax.enable_x64(False),
        open_store(first, options) as scratch,
        cached_store(scratch.runner) as store,
    ):
        piloted = [walk(config, store) for config in order[:pilots]]
        pooled = {part: [row for each in piloted for row in each[part]] for part in judged}
        loss = allowed_loss(len(order) - pilots, first.delta)
        planning = {part: calibrating.planning_size(pooled[part], loss) for part in judged}
        frozen = calibration({p: Quantile(size, size, False, 0) for p, size in planning.items()})
        walked = [walk(config, store, frozen) for config in order[pilots:]]
        if not described:
            raise InputError("No trial took a step on these sites. Choose ones that have a route.")
        needed = {part: [each[part] for each in walked] for part in judged}
        result = calibration(
            {p: calibrating.conformal_quantile(needed[p], planning[p], first.delta) for p in judged}
        )
        write_json(Path(out), result.to_json())
    for warning in result.warnings():
        observer.notice(warning)
    return result.to_json()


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
        if changes := differences(*(calibrating.portable(c, {}) for c in (configs[0], config))):
            raise InputError(f"All sites need the same settings, but {'; '.join(changes)}.")
    return configs
