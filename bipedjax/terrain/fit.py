"""From a survey to a calibrated map."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from bipedjax.config import SurveyConfig
from bipedjax.terrain import gridding, residuals
from bipedjax.terrain.calibrate import knot_shape, score_grids
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.survey import Survey

if TYPE_CHECKING:
    from bipedjax.terrain.gp import Process


def fit_map(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> TerrainMap:
    """Fit a GP to the training points, and score its mean on the calibration points."""
    from bipedjax.terrain.gp import predict

    extent, train = survey.extent, survey.train
    spacing = gridding.point_spacing(train)
    shape = knot_shape(extent, spacing, len(train))
    process = fit_process(survey, config, seed)
    with jax.enable_x64():
        prediction = predict(process, gridding.grid_nodes(extent, shape))
    if not np.isfinite(prediction.mean).all():
        raise FloatingPointError("The Gaussian process did not converge on this survey.")
    sizes = residuals.local_size(train, prediction.left_out, extent, shape)
    grids = prediction.mean, sizes, prediction.std
    return score_grids(*grids, survey.calibration, extent, survey.known, spacing)


def fit_process(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> "Process":
    """The trained GPJax model behind `fit_map`. Its arrays are float64."""
    # GPJax and Flax take seconds to import, and a stored map needs neither.
    from bipedjax.terrain.gp import train, untrained

    config = config or SurveyConfig()
    seed = seed if config.seed is None else config.seed
    gridding.require_area(survey.train)
    with jax.enable_x64():
        return train(untrained(survey.train, survey.extent, config.kernel, seed), seed)
