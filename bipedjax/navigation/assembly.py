"""Make the `Setup` of a config and a map, with the local planner that suits them."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace

import jax.numpy as jnp

from bipedjax.algebra import floats
from bipedjax.autodiff import is_traced, needs_numbers
from bipedjax.config import Config
from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.problem import Weights
from bipedjax.mpc.terms import Constraint, Cost, as_terms
from bipedjax.navigation.footholds.planner import FootholdPlanner
from bipedjax.navigation.limits import keep_out
from bipedjax.navigation.local import LocalPlanner
from bipedjax.navigation.setup import Method, ScaleFactors, Setup
from bipedjax.navigation.smooth.planner import SmoothPlanner
from bipedjax.presets import estimates, hardware
from bipedjax.terrain.conformal import require_enough
from bipedjax.terrain.footholds import map_footholds
from bipedjax.terrain.map import NO_GUARANTEE, TerrainMap
from bipedjax.terrain.traversability import with_friction
from bipedjax.tube.contraction import Metric
from bipedjax.tube.lateral import lateral_tube
from bipedjax.tube.metric import synthesise_metric
from bipedjax.validate import flatten, validate

_MOST_MARGIN = 0.15  # of the step height limit
_UNTIMED = (
    "Only the search among footholds times its steps, and it needs a dense survey. "
    "gait.step_times is not used here, and every step takes gait.step_time."
)


@needs_numbers(
    "Make the map inside the traced function, and give a `metric`. Footholds are tested outside "
    'JAX, so a map that resolves a foot needs without=("footholds",).'
)
def make_setup(
    config: Config,
    terrain_map: TerrainMap,
    metric: Metric | None = None,
    planning: ScaleFactors | None = None,
    reported: ScaleFactors | None = None,
    *,
    terms: Sequence[Cost | Constraint] = (),
    smooth: bool = False,
    planner: LocalPlanner | None = None,
) -> Setup:
    """All that the navigator is given, from a config and a map.

    By default the metric is synthesised for the map's own C, and the scales are uncalibrated.
    `terms` are added to the MPC, and `planner` takes its place. With `smooth`, the bounds have a
    gradient in `delta` and guarantee nothing. Change the result with `equinox.tree_at`; the metric,
    and the ground that routes avoid, then stay as they were made here. Given a `metric`, it can be
    differentiated by the map.
    """
    if is_traced(*flatten(asdict(config)).values()):
        raise InputError("A config holds plain numbers. Trace the setup's, with equinox.tree_at.")
    config = validate(config)
    if not isinstance(planner, LocalPlanner | None):
        raise InputError(
            f"The planner is a {type(planner).__name__}. Give an instance of a subclass of "
            "navigation.LocalPlanner."
        )
    if not terrain_map.conformal:
        logging.getLogger("bipedjax").warning(NO_GUARANTEE)
    terms = as_terms(terms)
    require_enough(terrain_map.calibration_points, config.delta)
    gait, error = Gait.from_config(config.gait), terrain_map.threshold(config.delta)
    if metric is None:
        metric = synthesise_metric(gait, config.tube, float(error))
    has_body, traced = ENGINES[config.sim].has_body, is_traced(gait, metric, error)
    lateral = None if traced else lateral_tube(gait, metric, float(error), roll=has_body)
    planning = ScaleFactors.of() if planning is None else planning
    planner = _built_in(config, gait, terrain_map) if planner is None else planner
    if gait.span and isinstance(planner, SmoothPlanner):
        logging.getLogger("bipedjax").warning(_UNTIMED)
        gait = replace(gait, span=None)
    if estimates(config) and isinstance(planner, SmoothPlanner):
        # On a gradient of a half, two standard deviations of a foot's place are one of its height.
        margin = min(hardware(config).fix_across, _MOST_MARGIN * config.gait.max_step_height)
        gait = replace(gait, max_step_height=gait.max_step_height - margin)
    ground = planner.traversability(gait, terrain_map)
    if frictions := hardware(config).ground_friction:
        ground = with_friction(gait, ground, frictions[0])
    return Setup(
        gait=gait,
        method=Method.from_config(config),
        weights=Weights.from_config(config.mpc),
        planner=planner,
        metric=metric,
        torque_limit=floats(config.tube.torque_limit),
        delta=floats(config.delta),
        terrain_map=terrain_map,
        traversability=keep_out(ground, gait, terrain_map, terms),
        planning=planning,
        reported=planning if reported is None else reported,
        horizon=config.mpc.horizon,
        solver=config.mpc.solver,
        terms=terms,
        smooth=jnp.array(True) if smooth else None,
        lateral=lateral,
    )


def retuned(setup: Setup, config: Config, metric: Metric) -> Setup:
    """With the weights of a config and another metric. Nothing else of a setup depends on those."""
    error, has_body = float(setup.terrain_map.threshold(config.delta)), ENGINES[config.sim].has_body
    lateral = lateral_tube(Gait.from_config(config.gait), metric, error, roll=has_body)
    return replace(setup, weights=Weights.from_config(config.mpc), metric=metric, lateral=lateral)


def _built_in(config: Config, gait: Gait, terrain_map: TerrainMap) -> LocalPlanner:
    chooses = config.method == "calibrated" and "footholds" not in config.without
    if chooses and terrain_map.resolves_a_foot:
        multiplier = float(terrain_map.multiplier(config.delta))
        return FootholdPlanner(map_footholds(gait, terrain_map, multiplier))
    return SmoothPlanner(floats(config.mpc.swerve_weight) if ENGINES[config.sim].has_body else None)
