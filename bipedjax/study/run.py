"""The whole study in one call, and its stages one by one."""

from dataclasses import replace
from pathlib import Path
from typing import Unpack

import jax.numpy as jnp
import numpy as np

from bipedjax.config import READING, Config
from bipedjax.errors import InputError
from bipedjax.io.storage import EARLIER_RELEASE, FORMAT
from bipedjax.io.validate import validate
from bipedjax.navigation.setup import make_setup
from bipedjax.runtime.arrays import Arrays
from bipedjax.study.batch import make_job, walk_chunk
from bipedjax.study.draws import Stream, terrain_key
from bipedjax.study.execute import Options, execute
from bipedjax.study.plants import batch_lanes
from bipedjax.study.result import Result, group_traces
from bipedjax.study.runner import open_executor
from bipedjax.study.scene import make_scene
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.site import Site
from bipedjax.terrain.survey import Survey
from bipedjax.tube.tube import Tube, make_tube


def run(
    config: Config | None = None, out: str | Path | None = None, **options: Unpack[Options]
) -> Result:
    """Survey, map, calibrate and walk. With `out`, the run is stored there and can resume."""
    return execute(config or Config(), out, Stream.RUN, **options)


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
        **dict.fromkeys(READING),
    )
    return execute(config, out, Stream.RUN, scene, metric, **options)


def rerun(result: Result, index: int) -> tuple[Arrays, Ground]:
    """Any trial's full-rate trace and its true ground. It is walked again if it was not kept."""
    config, summary = result.config, result.summary
    if not 0 <= index < config.trials:
        raise InputError(f"This run has trials 0 to {config.trials - 1}, not {index}.")
    stream = Stream[summary["stream"].upper()]
    if index in result.traces:
        return _with_ground(result, stream, index, result.traces[index])
    if summary["format"] < FORMAT:
        raise InputError(
            f"Trial {index} was not traced, and cannot be walked again: {EARLIER_RELEASE}. "
            f"Choose one of {sorted(result.traces)}, or repeat the run with --traces {index}."
        )
    robot = result.robot if summary.get("robot") else None
    job = make_job(config, result.scene, result.setup, robot)
    job = replace(job, stream=stream, traces=frozenset({index}))
    # In its own lane of the batch, since rounding can differ between lanes.
    task = (walk_chunk, (job, index - index % batch_lanes(config), index + 1))
    with open_executor(replace(config, trials=1), 0 if robot else None, None) as executor:
        [(_, arrays)] = executor.map([task], lambda *news: None)
    steps = result.records["steps"][index]
    walked, stored = arrays["foothold"][-1, :steps], result.records["foothold"][index, :steps]
    if arrays["steps"][-1] != steps or not np.allclose(walked, stored, atol=1e-3, equal_nan=True):
        raise InputError(
            f"Trial {index} no longer walks as it did: the code or the machine has changed. "
            f"Repeat the run with --traces {index}."
        )
    return _with_ground(result, stream, index, group_traces(arrays)[index])


def _with_ground(result: Result, stream: Stream, index: int, kept: Arrays) -> tuple[Arrays, Ground]:
    trace = dict(kept)
    if "ground" in trace:
        return trace, Ground(jnp.asarray(trace.pop("ground")), result.scene.ground.extent)
    scene, config = result.scene, result.config
    if not scene.sampled:
        return trace, scene.ground
    # Format 1 kept no drawn ground, and drew from the GP's posterior.
    from bipedjax.terrain.posterior import fit_posterior

    posterior = fit_posterior(scene.terrain_map, scene.survey, config.mapping, config.seed)
    return trace, posterior.draw(jnp.asarray(terrain_key(config.seed, stream, index)))
