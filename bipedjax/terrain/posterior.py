"""The GP posterior's grounds, which a run of format 1 walked on and its replay must draw again.

A draw is the map's mean, plus the error that the GP makes on a ground drawn from its prior
(Matheron's rule). The GP's noise term is kept as relief, smooth over the map's correlation
length: in a sparse survey it is mostly real ground between the points, and leaving it out would
make the draws easier than the calibration says. So a draw does not pass exactly through the
surveyed points. Its spread is `TerrainMap.std` times `widening`, since a fitted GP tends to be
overconfident. It is still Gaussian: it has no rock or ditch that the survey gave no hint of.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from gpjax.parameters import val
from jaxtyping import Array, Float, Int, PRNGKeyArray
from scipy import spatial

from bipedjax.config import SurveyConfig
from bipedjax.terrain import gp, gridding
from bipedjax.terrain.fit import fit_process
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.kernel import AttentiveKernel
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.spline import Spline
from bipedjax.terrain.survey import Survey

NEIGHBOURS = 24  # in a survey too large for an exact GP, each knot is conditioned on this many

Roots = tuple[Array, Array]  # square roots of an RBF's correlations along y, and along x


class Posterior(eqx.Module):
    """Everything that a draw needs, on the map's knots. `draw` works under jit and vmap."""

    mean: Spline
    extent: Float[Array, "2"]
    roots: tuple[Roots, ...]  # one pair for each length-scale
    weights: Float[Array, "scales rows columns"]  # m, amplitude of each length-scale
    memberships: Float[Array, "regions rows columns"]
    points: Float[Array, "n 2"]  # m, the training points
    gains: Float[Array, "knots k"]  # the GP's mean at each knot, as a sum over points
    neighbours: Int[Array, "knots k"] | None  # those points; None for all of them
    noise: Float[Array, ""]  # m, standard deviation
    noise_roots: Roots
    widening: Float[Array, ""]  # held-out errors over what the GP expects of them, at least 1
    shape: tuple[int, int] = eqx.field(static=True)  # of a drawn ground

    def draw(self, key: PRNGKeyArray) -> Ground:
        noise_key, relief_key, *keys = jax.random.split(key, 2 + len(self.roots))
        regions = len(self.memberships)
        prior = jnp.zeros_like(self.weights[0])
        for part, roots, weight in zip(keys, self.roots, self.weights, strict=True):
            prior += weight * jnp.sum(self.memberships * _fields(part, roots, regions), axis=0)
        seen = Spline.through(prior, self.extent).at(self.points)
        seen += self.noise * jax.random.normal(noise_key, seen.shape, seen.dtype)
        if self.neighbours is None:
            fitted = jnp.matmul(self.gains, seen, precision="highest")
        else:
            fitted = jnp.sum(self.gains * seen[self.neighbours], axis=1)
        relief = self.noise * _fields(relief_key, self.noise_roots, 1)[0]
        error = Spline.through(prior - fitted.reshape(prior.shape) + relief, self.extent)
        surface = Spline(
            self.mean.coefficients + self.widening * error.coefficients, self.mean.spacing
        )
        nodes = jnp.asarray(gridding.grid_nodes(np.ones(2), self.shape), prior.dtype)
        return Ground(surface.at(nodes * self.extent[None, None]), self.extent)


def fit_posterior(
    terrain_map: TerrainMap, survey: Survey, config: SurveyConfig | None = None, seed: int = 0
) -> Posterior:
    """The posterior of `fit_map(survey, config, seed)`. A map holds no GP, so it is retrained."""
    process = fit_process(survey, config, seed)
    scores = jnp.abs(terrain_map.residuals) / terrain_map.std.at(survey.calibration[:, :2])
    extent = np.asarray(terrain_map.extent, float)
    rows, columns = (size - 2 for size in terrain_map.mean.coefficients.shape)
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

    def roots(length: float) -> Roots:
        return _root(extent[1], rows, length), _root(extent[0], columns, length)

    return Posterior(
        mean=terrain_map.mean,
        extent=terrain_map.extent,
        roots=tuple(roots(process.length * length) for length in lengths),
        weights=jnp.asarray(amplitude * weights.T.reshape(-1, rows, columns), float),
        memberships=jnp.asarray(memberships.T.reshape(-1, rows, columns), float),
        points=jnp.asarray(process.points[:, :2], float),
        gains=jnp.asarray(gains, float),
        neighbours=None if neighbours is None else jnp.asarray(neighbours, jnp.int32),
        noise=jnp.asarray(np.float64(noise), float),
        noise_roots=roots(float(terrain_map.correlation_length)),
        widening=jnp.maximum(jnp.mean(scores) / (2 / np.pi) ** 0.5, 1),
        shape=(survey.known.shape[0], survey.known.shape[1]),
    )


def _fields(key: PRNGKeyArray, roots: Roots, count: int) -> Float[Array, "count rows columns"]:
    """Independent unit-variance RBF fields. The RBF is separable, so each costs two products."""
    down, across = roots
    white = jax.random.normal(key, (count, down.shape[1], across.shape[1]), down.dtype)
    return jnp.einsum("ia,cab,jb->cij", down, white, across, precision="highest")


def _root(side: float, count: int, length: float) -> Array:
    axis = np.linspace(0, side, count)
    values, vectors = np.linalg.eigh(np.exp(-((axis[:, None] - axis) ** 2) / (2 * length**2)))
    keep = values > 1e-8 * values[-1]
    return jnp.asarray(vectors[:, keep] * np.sqrt(values[keep]), float)


def _gains(process: gp.Process, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    model, x = process.model, process.inputs(process.points)
    padded = np.resize(knots, (-(-len(knots) // gp.CHUNK), gp.CHUNK, 2))
    if len(process.tiles) == 1:
        inverse = np.asarray(gp.condition(model, *process.data(process.tiles[0]))[0])
        cross = np.concatenate([_cross(model.prior.kernel, chunk, x) for chunk in padded])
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
def _cross(kernel: Any, left: Any, right: Any) -> Array:
    return kernel.cross_covariance(left, right)


@eqx.filter_jit
def _grams(kernel: Any, groups: Any) -> Array:
    return jax.vmap(kernel.cross_covariance)(groups, groups)
