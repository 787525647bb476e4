"""From a survey to a calibrated map."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.config import SurveyConfig
from bipedjax.terrain import gridding, residuals
from bipedjax.terrain.map import TerrainMap, clearance
from bipedjax.terrain.spline import Spline
from bipedjax.terrain.survey import Survey

if TYPE_CHECKING:
    from bipedjax.terrain.gp import Process

KNOTS = 129, 257, 513  # along each side; few sizes, since each one compiles the planner


def fit_map(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> TerrainMap:
    """Fit a GP to the training points, and score its mean on the calibration points."""
    from bipedjax.terrain.gp import predict

    extent, train = survey.extent, survey.train
    spacing = gridding.point_spacing(train)
    knots = next((n for n in KNOTS if extent.max() / (n - 1) < spacing / 3), KNOTS[-1])
    shape = (KNOTS[0], KNOTS[0]) if len(train) <= 700 else (knots, knots)
    process = fit_process(survey, config, seed)
    with jax.enable_x64():
        prediction = predict(process, gridding.grid_nodes(extent, shape))
    if not np.isfinite(prediction.mean).all():
        raise FloatingPointError("The Gaussian process did not converge on this survey.")
    mean = Spline.through(prediction.mean, extent)
    scale = Spline.within(residuals.local_size(train, prediction.left_out, extent, shape), extent)
    # Scored on the spline, not the GP: the guarantee is then about what the planner reads.
    errors, scales = _score(mean, scale, survey.calibration)
    length = residuals.correlation_length(survey.calibration, errors / scales, spacing)
    return TerrainMap(
        mean=mean,
        scale=scale,
        clearance=clearance(survey.known, extent, shape),
        std=Spline.within(prediction.std, extent),
        extent=jnp.asarray(extent, float),
        residuals=jnp.asarray(errors, float),
        residual_scales=jnp.asarray(scales, float),
        correlation_length=jnp.asarray(np.float64(length), float),
    )


def fit_process(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> "Process":
    """The trained GPJax model behind `fit_map`. Its arrays are float64."""
    # GPJax and Flax take seconds to import, and a stored map needs neither.
    from bipedjax.terrain.gp import train, untrained

    config = config or SurveyConfig()
    seed = seed if config.seed is None else config.seed
    gridding.require_area(survey.train)
    with jax.enable_x64():
        return train(untrained(survey.train, survey.extent, config.kernel, seed), seed)


def calibration_pool(terrain_map: TerrainMap, survey: Survey) -> tuple[np.ndarray, np.ndarray]:
    """Residuals and scales (m) at every point that the fit did not see.

    Any random k of them are as valid a calibration sample as the survey's own.
    """
    points = np.concatenate([survey.calibration, survey.spare])
    return _score(terrain_map.mean, terrain_map.scale, points)


def _score(mean: Spline, scale: Spline, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    predicted = np.asarray(mean.at(points[:, :2]))
    return (points[:, 2] - predicted).astype(predicted.dtype), np.asarray(scale.at(points[:, :2]))
