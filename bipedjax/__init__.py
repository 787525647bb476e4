"""Safe biped navigation over uncertain terrain. Each name is imported when it is first used."""

import time
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bipedjax import lipm, mpc, navigation, robots, sim, terrain, tube
    from bipedjax.config import (
        CalibrationConfig,
        Config,
        GaitConfig,
        LimitsConfig,
        MpcConfig,
        SurveyConfig,
        TubeConfig,
        VariationConfig,
    )
    from bipedjax.errors import InputError
    from bipedjax.io.configs import load_config, save_config
    from bipedjax.io.elevation.read import read_elevation
    from bipedjax.io.maps import load_map, save_map
    from bipedjax.io.sites import load_site, site_from_heights
    from bipedjax.kernels.batches import vectorize
    from bipedjax.navigation.assembly import make_setup
    from bipedjax.navigation.online import Planner
    from bipedjax.report.html import write_report
    from bipedjax.report.overview import overview
    from bipedjax.report.replay import replay
    from bipedjax.report.tuning import plot_tuning
    from bipedjax.robots.digit.mjx_plant import MjxPlant
    from bipedjax.runtime.pool import close_workers
    from bipedjax.runtime.progress import Observer
    from bipedjax.sim.scan import rollout
    from bipedjax.study.certify import certify
    from bipedjax.study.plan import map_file, plan
    from bipedjax.study.refine import add_heights, refine
    from bipedjax.study.result import Result, load_result
    from bipedjax.study.run import design_tube, rerun, run, simulate
    from bipedjax.study.sites import calibrate
    from bipedjax.study.statistics import summarise
    from bipedjax.terrain.calibrate import calibrate_map
    from bipedjax.terrain.fit import fit_map
    from bipedjax.terrain.kernel import AttentiveKernel
    from bipedjax.terrain.map import TerrainMap, map_from_heights
    from bipedjax.terrain.survey import split_survey, survey
    from bipedjax.tuning.objective import TimeAndEffort, Walks
    from bipedjax.tuning.sensitivity import sensitivities
    from bipedjax.tuning.tune import tune

_IMPORTED = time.time()
_HOMES = {
    "config": (
        "CalibrationConfig Config GaitConfig LimitsConfig MpcConfig SurveyConfig TubeConfig "
        "VariationConfig"
    ),
    "errors": "InputError",
    "io.configs": "load_config save_config",
    "io.elevation.read": "read_elevation",
    "io.maps": "load_map save_map",
    "io.sites": "load_site site_from_heights",
    "kernels.batches": "vectorize",
    "navigation.online": "Planner",
    "navigation.assembly": "make_setup",
    "report.html": "write_report",
    "report.overview": "overview",
    "report.replay": "replay",
    "report.tuning": "plot_tuning",
    "robots.digit.mjx_plant": "MjxPlant",
    "runtime.pool": "close_workers",
    "runtime.progress": "Observer",
    "sim.scan": "rollout",
    "study.certify": "certify",
    "study.plan": "map_file plan",
    "study.refine": "add_heights refine",
    "study.sites": "calibrate",
    "study.result": "Result load_result",
    "study.run": "design_tube rerun run simulate",
    "study.statistics": "summarise",
    "terrain.calibrate": "calibrate_map",
    "terrain.fit": "fit_map",
    "terrain.kernel": "AttentiveKernel",
    "terrain.map": "TerrainMap map_from_heights",
    "terrain.survey": "split_survey survey",
    "tuning.objective": "TimeAndEffort Walks",
    "tuning.sensitivity": "sensitivities",
    "tuning.tune": "tune",
}
_PACKAGES = ("lipm", "terrain", "tube", "mpc", "navigation", "sim", "robots")

__all__ = [
    "AttentiveKernel",
    "CalibrationConfig",
    "Config",
    "GaitConfig",
    "InputError",
    "LimitsConfig",
    "MjxPlant",
    "MpcConfig",
    "Observer",
    "Planner",
    "Result",
    "SurveyConfig",
    "TerrainMap",
    "TimeAndEffort",
    "TubeConfig",
    "VariationConfig",
    "Walks",
    "add_heights",
    "calibrate",
    "calibrate_map",
    "certify",
    "close_workers",
    "design_tube",
    "fit_map",
    "lipm",
    "load_config",
    "load_map",
    "load_result",
    "load_site",
    "make_setup",
    "map_file",
    "map_from_heights",
    "mpc",
    "navigation",
    "overview",
    "plan",
    "plot_tuning",
    "read_elevation",
    "refine",
    "replay",
    "rerun",
    "robots",
    "rollout",
    "run",
    "save_config",
    "save_map",
    "sensitivities",
    "sim",
    "simulate",
    "site_from_heights",
    "split_survey",
    "summarise",
    "survey",
    "terrain",
    "tube",
    "tune",
    "vectorize",
    "write_report",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"bipedjax.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"bipedjax.{home}"), name)
    raise AttributeError(f"module 'bipedjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
