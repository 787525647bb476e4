"""The whole study in one call, and its stages one by one."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Unpack

import numpy as np

from bipedjax.config import DEFAULT_READING, Config
from bipedjax.errors import InputError
from bipedjax.navigation.assembly import make_setup
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.progress import Observer
from bipedjax.study.execute import execute
from bipedjax.study.experiment import Options
from bipedjax.study.resimulation import retrace
from bipedjax.study.result import Result
from bipedjax.study.scene import make_scene
from bipedjax.study.target import planned
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.site import Site
from bipedjax.terrain.survey import Survey
from bipedjax.tube.tube import Tube, make_tube
from bipedjax.validate import validate


def run(
    config: Config | None = None, out: str | Path | None = None, **options: Unpack[Options]
) -> Result:
    """Survey, map, calibrate and walk. With `out`, the run is stored there and can resume."""
    return execute(config or Config(), out, options)


def certify(
    config: Config,
    out: str | Path | None = None,
    confidence: float = 0.95,
    *,
    target: float | None = None,
    **options: Unpack[Options],
) -> Result:
    """Walk trials that no run, calibration or tuning uses. The bound is in `Result.certificate`.

    With a `target`, it walks enough trials to show that rate, and stops once they cannot.
    """
    config = planned(validate(config), confidence, target)
    return execute(config, out, options, confidence=confidence, target=target)


def design_tube(terrain_map: TerrainMap, config: Config | None = None) -> Tube:
    """The certified tube for the map's error bound, before any calibration on rollouts."""
    setup = make_setup(validate(config or Config()), terrain_map)
    return make_tube(
        setup.gait, setup.metric, setup.torque_limit, terrain_map.threshold(setup.delta)
    )


def simulate(
    site: Site,
    survey: Survey,
    terrain_map: TerrainMap,
    tube: Tube | None = None,
    config: Config | None = None,
    out: str | Path | None = None,
    **options: Unpack[Options],
) -> Result:
    """`run` on stages that you made yourself, which take the place of the config's terrain.

    Trials keep the tube's metric, and size the tube by their own calibration sample.
    """
    if not np.allclose(site.extent, terrain_map.extent, rtol=1e-5):
        raise InputError("The map and the site differ in size. Fit the map to this site's survey.")
    scene, metric = make_scene(site, survey, terrain_map), tube and tube.metric
    config = replace(
        config or Config(),
        terrain="custom",
        survey=None,
        truth=None,
        refine=0,
        **DEFAULT_READING,
    )
    return execute(config, out, options, scene, metric)


def rerun(result: Result, index: int) -> tuple[Arrays, Ground]:
    """Any trial's full-rate trace and its true ground. It is walked again if it was not kept.

    On a GPU or another device the new walk may drift from the record. A warning then says so.
    """
    trace, ground, _ = retrace(result, index, _Warnings())
    return trace, ground


class _Warnings(Observer):
    def notice(self, message: str) -> None:
        logging.getLogger("bipedjax").warning(message)
