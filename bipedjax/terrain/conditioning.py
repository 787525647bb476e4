"""The GP's calibrated map as a pure function of the surveyed heights and the hyperparameters."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from gpjax.parameters import val
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float

from bipedjax.algebra import floats
from bipedjax.autodiff import is_traced, needs_numbers
from bipedjax.config import SurveyConfig
from bipedjax.errors import InputError
from bipedjax.terrain import gp, gridding
from bipedjax.terrain.calibrate import knot_shape, local_size, score_grids
from bipedjax.terrain.kernel import Attention, AttentiveKernel, mixture
from bipedjax.terrain.map import FOOT_SCALE, TerrainMap
from bipedjax.terrain.objective import noise_variance
from bipedjax.terrain.survey import Survey


class Hyperparameters(eqx.Module):
    """Of the GP, in metres. Without a `network` its kernel is an RBF."""

    lengthscale: Float[ArrayLike, ""]  # of the attentive kernel, the longest of its ten
    amplitude: Float[ArrayLike, ""]  # the prior's standard deviation of the ground's height
    noise: Float[ArrayLike, ""]  # standard deviation of a measurement
    network: Any = None  # the attentive kernel's Flax parameters


@needs_numbers("Training has no derivative. Call it first, and differentiate map_from_survey.")
def fit_hyperparameters(
    survey: Survey, config: SurveyConfig | None = None, seed: int = 0
) -> Hyperparameters:
    """Those that `fit_map` trains, as NumPy's float64."""
    process = gp.fit_process(survey, config, seed)
    with jax.enable_x64():
        kernel = process.model.prior.kernel
        attentive = isinstance(kernel, AttentiveKernel)
        found = Hyperparameters(
            lengthscale=process.length * (kernel.longest if attentive else val(kernel.lengthscale)),
            amplitude=process.spread * val(kernel.variance) ** 0.5,
            noise=process.spread * noise_variance(process.model) ** 0.5,
            network=kernel.network if attentive else None,
        )
        return jax.tree.map(np.asarray, found)


@needs_numbers("The survey's places are constants. Give the heights to differentiate as `heights`.")
def map_from_survey(
    survey: Survey, hyperparameters: Hyperparameters, heights: ArrayLike | None = None
) -> TerrainMap:
    """The map that `fit_map` makes of a sparse survey, given its GP's hyperparameters.

    `heights`, m, replace the survey's own: those of `train`, and then those of `calibration`.
    Inside `jax.enable_x64()`, it works under `jit` and `grad` in them and in the hyperparameters.
    """
    if jnp.result_type(float) != np.float64:
        raise InputError(
            "A GP needs float64. Call map_from_survey inside `with jax.enable_x64():`."
        )
    train, held_out, extent = map(np.asarray, (survey.train, survey.calibration, survey.extent))
    heights = floats(np.append(train[:, 2], held_out[:, 2]) if heights is None else heights)
    if heights.shape != (count := len(train) + len(held_out),):
        raise InputError(
            f"heights has shape {heights.shape}. Give {count}: one for each training point, and "
            "then one for each calibration point."
        )
    if not is_traced(heights) and not np.isfinite(heights).all():
        raise InputError("Some heights are not finite. Leave those points out of the survey.")
    if (spacing := gridding.point_spacing(train)) <= FOOT_SCALE:
        raise InputError(
            f"These points are {spacing:.2g} m apart. The map of a survey so dense is not a GP's "
            "alone, and has no derivative. Use fit_map, or fewer points."
        )
    shape = knot_shape(extent, spacing, len(train))
    nodes = gridding.grid_nodes(extent, shape).reshape(-1, 2)
    given = jax.tree.map(floats, hyperparameters), train[:, :2], heights[: len(train)]
    moments, left_out = _posterior(*given, nodes, extent)
    if not is_traced(moments) and not np.isfinite(moments).all():
        raise InputError("The GP's map is not finite. Use a positive lengthscale, and more noise.")
    mean, std = moments.reshape(2, *shape)
    grids = mean, local_size(train, left_out, extent, shape), std
    return score_grids(*grids, held_out, extent, survey.known, spacing, heights[len(train) :])


def _posterior(
    parameters: Hyperparameters,
    places: np.ndarray,
    heights: Float[Array, " n"],
    nodes: np.ndarray,
    extent: np.ndarray,
) -> tuple[Float[Array, "2 nodes"], Float[Array, " n"]]:
    """As `gp.predict`: the mean and std at the nodes, and each point's error when left out."""
    tiles = gp.make_tiles(places, extent)
    members = np.stack([tile.members for tile in tiles])
    own = np.stack([tile.weight(places[tile.members]) for tile in tiles])
    # Each tile predicts as many nodes as the largest needs, and the spare ones have no weight.
    count = max(np.count_nonzero(tile.weight(nodes)) for tile in tiles)
    near = np.stack([np.argpartition(-tile.weight(nodes), count - 1)[:count] for tile in tiles])
    shares = np.stack([tile.weight(nodes[row]) for tile, row in zip(tiles, near, strict=True)])

    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def predict(tile: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, y, queries = tile
        gram = _covariance(parameters, extent, x, x) + parameters.noise**2 * jnp.eye(len(x))
        inverse = solve_triangular(jnp.linalg.cholesky(gram), jnp.eye(len(x)), lower=True)
        alpha = inverse.T @ (inverse @ (y - y.mean()))
        cross = _covariance(parameters, extent, x, queries)
        latent = parameters.amplitude**2 - jnp.sum((inverse @ cross) ** 2, 0)
        std = jnp.sqrt(jnp.maximum(latent, 0) + parameters.noise**2)
        return y.mean() + alpha @ cross, std, alpha / jnp.sum(inverse**2, 0)

    def blend(values: Array, weights: np.ndarray, index: np.ndarray) -> Array:
        totals = np.bincount(index.ravel(), weights.ravel())
        return jnp.zeros(len(totals)).at[index].add(values * weights) / totals

    *moments, errors = jax.lax.map(predict, (places[members], heights[members], nodes[near]))
    return jnp.stack([blend(part, shares, near) for part in moments]), blend(errors, own, members)


def _covariance(
    parameters: Hyperparameters,
    extent: np.ndarray,
    x: Float[Array, "n 2"],
    y: Float[Array, "m 2"],
) -> Float[Array, "n m"]:
    squared = sum((x[:, None, axis] - y[None, :, axis]) ** 2 for axis in (0, 1))
    correlation = jnp.exp(-squared / (2 * parameters.lengthscale**2))
    if parameters.network is not None:
        attend: Any = functools.partial(Attention().apply, parameters.network)
        (w, z), (v, u) = (attend((each - extent / 2) / (extent.max() / 2)) for each in (x, y))
        correlation = z @ u.T * mixture(correlation, w, v)
    return correlation * parameters.amplitude**2
