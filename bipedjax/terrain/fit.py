"""From a survey to a calibrated map."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from scipy import spatial

from bipedjax.config import SurveyConfig
from bipedjax.terrain import gridding, residuals
from bipedjax.terrain.calibrate import knot_shape, score_grids
from bipedjax.terrain.map import FOOT_SCALE, TerrainMap
from bipedjax.terrain.survey import Survey
from bipedjax.xla import COMPILE_QUICKLY, COMPILER_OPTIONS

if TYPE_CHECKING:
    from bipedjax.terrain.gp import Process

_NEIGHBOURS = 8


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
    mean, left_out = prediction.mean, prediction.left_out
    if spacing <= FOOT_SCALE:
        mean = within_neighbours(train, gridding.grid_nodes(extent, shape), mean)
        left_out = train[:, 2] - within_neighbours(train, train[:, :2], train[:, 2] - left_out, 1)
    grids = mean, residuals.local_size(train, left_out, extent, shape), prediction.std
    return score_grids(*grids, survey.calibration, extent, survey.known, spacing)


def within_neighbours(
    points: np.ndarray, places: np.ndarray, heights: np.ndarray, skip: int = 0
) -> np.ndarray:
    """`heights`, kept within the range of the points nearest to each place, less the first `skip`.

    A GP overshoots beside an edge, by a sixth of its height. A sole would seem to rest on that.
    """
    nearest = spatial.KDTree(points[:, :2]).query(places, skip + _NEIGHBOURS)[1]
    around = points[np.asarray(nearest)[..., skip:], 2]
    return np.clip(heights, around.min(-1), around.max(-1))


def fit_process(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> "Process":
    """The trained GPJax model behind `fit_map`. Its arrays are float64."""
    # GPJax and Flax take seconds to import, and a stored map needs neither.
    from bipedjax.terrain.gp import train, untrained

    config = config or SurveyConfig()
    seed = seed if config.seed is None else config.seed
    gridding.require_area(survey.train)
    with jax.enable_x64():
        process = untrained(survey.train, survey.extent, config.kernel, seed)
        # One tile takes longer to compile than to fit.
        brief = len(process.tiles) == 1 and jax.default_backend() == "cpu"
        return train(process, seed, options=COMPILER_OPTIONS | (COMPILE_QUICKLY if brief else {}))
