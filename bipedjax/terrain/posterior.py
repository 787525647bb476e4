"""The GP posterior's grounds, which a run of format 1 walked on and its replay must draw again.

A draw is the map's mean, plus the error that the GP makes on a ground drawn from its prior
(Matheron's rule). The GP's noise term is kept as relief, smooth over the map's correlation
length: in a sparse survey it is mostly real ground between the points, and leaving it out would
make the draws easier than the calibration says. So a draw does not pass exactly through the
surveyed points. Its spread is `TerrainMap.std` times `widening`, since a fitted GP tends to be
overconfident. It is still Gaussian: it has no rock or ditch that the survey gave no hint of.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from gpjax.parameters import val
from jaxtyping import Array, Float, PRNGKeyArray
from scipy import spatial

from bipedjax.algebra import floats
from bipedjax.config import SurveyConfig
from bipedjax.terrain import gp, gridding
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.kernel import AttentiveKernel
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.spline import Spline
from bipedjax.terrain.survey import Survey

NEIGHBOURS = 24  # in a survey too large for an exact GP, each knot is conditioned on this many


def fit_posterior(
    terrain_map: TerrainMap, survey: Survey, config: SurveyConfig | None = None, seed: int = 0
) -> Callable[[PRNGKeyArray], Ground]:
    """Draws from the posterior of `fit_map(survey, config, seed)`, whose GP is trained again."""
    process = gp.fit_process(survey, config, seed)
    scores = jnp.abs(terrain_map.residuals) / terrain_map.std.at(survey.calibration[:, :2])
    widening = jnp.maximum(jnp.mean(scores) / (2 / np.pi) ** 0.5, 1)  # over what the GP expects
    extent = np.asarray(terrain_map.extent, float)
    correlation_length = float(terrain_map.correlation_length)
    rows, columns = terrain_map.mean.shape
    knots = process.inputs(gridding.grid_nodes(extent, (rows, columns))).reshape(-1, 2)
    with jax.enable_x64():
        kernel = process.model.prior.kernel
        if isinstance(kernel, AttentiveKernel):
            lengths = kernel.lengthscales
            weights, memberships = map(np.asarray, eqx.filter_jit(kernel.attend)(jnp.array(knots)))
        else:
            lengths = np.atleast_1d(val(kernel.lengthscale))
            weights = memberships = np.ones((len(knots), 1))
        amplitude = process.spread * float(val(kernel.variance)) ** 0.5
        noise = process.spread * float(gp.noise_variance(process.model)) ** 0.5
        gains, neighbours = _gains(process, knots)
    weights, memberships = (
        floats(each.T.reshape(-1, rows, columns)) for each in (amplitude * weights, memberships)
    )
    gains, noise, sides = floats(gains), floats(noise), terrain_map.extent

    def fields(key: PRNGKeyArray, length: float, count: int) -> Float[Array, "count rows columns"]:
        """Independent unit-variance RBF fields. An RBF is separable, so each costs two products."""
        down, across = _root(extent[1], rows, length), _root(extent[0], columns, length)
        white = jax.random.normal(key, (count, down.shape[1], across.shape[1]), down.dtype)
        return jnp.einsum("ia,cab,jb->cij", down, white, across, precision="highest")

    def draw(key: PRNGKeyArray) -> Ground:
        noise_key, relief_key, *keys = jax.random.split(key, 2 + len(lengths))
        prior = jnp.zeros_like(weights[0])
        for part, length, weight in zip(keys, lengths, weights, strict=True):
            regions = fields(part, process.length * length, len(memberships))
            prior += weight * jnp.sum(memberships * regions, axis=0)
        seen = Spline.through(prior, sides).at(process.points[:, :2])
        seen += noise * jax.random.normal(noise_key, seen.shape, seen.dtype)
        if neighbours is None:
            fitted = jnp.matmul(gains, seen, precision="highest")
        else:
            fitted = jnp.sum(gains * seen[neighbours], axis=1)
        relief = noise * fields(relief_key, correlation_length, 1)[0]
        error = Spline.through(prior - fitted.reshape(prior.shape) + relief, sides)
        mean = terrain_map.mean
        surface = Spline(mean.coefficients + widening * error.coefficients, mean.spacing)
        nodes = floats(gridding.grid_nodes(np.ones(2), survey.known.shape))
        return Ground(surface.at(nodes * sides[None, None]), sides)

    return draw


def _root(side: float, count: int, length: float) -> Array:
    """A square root of an RBF's correlations along one axis."""
    axis = np.linspace(0, side, count)
    values, vectors = np.linalg.eigh(np.exp(-((axis[:, None] - axis) ** 2) / (2 * length**2)))
    keep = values > 1e-8 * values[-1]
    return jnp.asarray(vectors[:, keep] * np.sqrt(values[keep]), float)


def _gains(process: gp.Process, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The GP's mean at each knot as a sum over points, and those points unless they are all."""
    model, x = process.model, process.inputs(process.points)
    padded = np.resize(knots, (-(-len(knots) // gp.CHUNK), gp.CHUNK, 2))
    if len(process.tiles) == 1:
        inverse = np.asarray(gp.condition(model, *process.data(process.tiles[0]))[0])
        covariance = eqx.filter_jit(model.prior.kernel.cross_covariance)
        cross = np.concatenate([covariance(chunk, x) for chunk in padded])
        return cross[: len(knots)] @ (inverse.T @ inverse), None
    near = np.asarray(spatial.KDTree(x).query(padded, NEIGHBOURS)[1])
    noise = float(gp.noise_variance(model)) * np.eye(NEIGHBOURS)
    gains = []
    for chunk, indices in zip(padded, near, strict=True):
        groups = np.concatenate([chunk[:, None], x[indices]], axis=1)
        joint = np.asarray(_grams(model.prior.kernel, groups))
        # Solved in NumPy: batched factorisations can deadlock XLA's thread pool on few cores.
        gains.append(np.linalg.solve(joint[:, 1:, 1:] + noise, joint[:, 1:, :1])[..., 0])
    return np.concatenate(gains)[: len(knots)], near.reshape(-1, NEIGHBOURS)[: len(knots)]


@eqx.filter_jit
def _grams(kernel: Any, groups: Any) -> Array:
    return jax.vmap(kernel.cross_covariance)(groups, groups)
