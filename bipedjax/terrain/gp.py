"""Train a GPJax model on a survey, and predict with it. Call these under `jax.enable_x64`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import gpjax as gpx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from gpjax.parameters import val
from jaxtyping import Array, Float
from threadpoolctl import ThreadpoolController, threadpool_limits

from bipedjax.errors import InputError
from bipedjax.terrain.kernel import AttentiveKernel
from bipedjax.terrain.objective import invert_lower, negative_evidence
from bipedjax.terrain.tiles import Tile, make_tiles
from bipedjax.xla import COMPILER_OPTIONS, brief_jit

STEPS = 80
LEARNING_RATES = 0.01, 0.1  # of the network, and of the variances and any length-scale
JITTER = 1e-4  # noise floor, as a variance of standardised heights; keeps K well conditioned
CHUNK = 512  # points predicted at once; one size, so that it compiles once


class Process(NamedTuple):
    """A trained GP, and the scaling between its units and metres."""

    model: Any  # a GPJax prior times likelihood, shared by the tiles
    points: np.ndarray  # (n, 3) m
    tiles: list[Tile]
    centre: np.ndarray  # (2,) m
    length: float  # m per unit of input
    spread: float  # m per unit of output

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return (points[..., :2] - self.centre) / self.length

    def level(self, tile: Tile) -> float:
        return float(self.points[tile.members, 2].mean())

    def data(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        points = self.points[tile.members]
        return self.inputs(points), (points[:, 2:] - self.level(tile)) / self.spread


class Prediction(NamedTuple):
    mean: np.ndarray  # m, at the nodes
    std: np.ndarray  # m, of a measurement at the nodes, so with the noise
    left_out: np.ndarray  # (n,) m, error at each training point when predicted from the others
    left_out_std: np.ndarray  # (n,) m, the GP's own size of that error


def untrained(points: np.ndarray, extent: np.ndarray, kernel: str, seed: int) -> Process:
    tiles = make_tiles(points[:, :2], extent)
    side = float(extent.max())
    # A tile sees nothing longer than itself. Few distinct values, since each compiles anew.
    seen = np.median([np.ptp(points[tile.members, :2], axis=0).max() for tile in tiles])
    longest = 0.5 if len(tiles) == 1 else 0.5 * 2.0 ** round(np.log2(seen / side))
    if kernel == "attentive":
        covariance = AttentiveKernel(jax.random.key(seed), longest=longest)
    elif kernel == "rbf":
        length: Any = jnp.asarray(np.float64(longest / 4))
        covariance = gpx.kernels.RBF(lengthscale=length)
    else:
        raise InputError(f"Unknown kernel {kernel!r}. Use attentive or rbf.")
    prior = gpx.gps.Prior(kernel=covariance, mean_function=gpx.mean_functions.Zero(), jitter=JITTER)
    model = prior * gpx.likelihoods.Gaussian(obs_stddev=0.2)
    spread = np.sqrt(np.mean([points[tile.members, 2].var() for tile in tiles]))
    return Process(model, points, tiles, extent / 2, side / 2, max(float(spread), 1e-6))


def train(
    process: Process,
    seed: int,
    objective: Callable = negative_evidence,
    options: Any = COMPILER_OPTIONS,
) -> Process:
    """Maximise the evidence with Adam. With several tiles, each step takes one at random."""
    x, y = (np.stack(part) for part in zip(*map(process.data, process.tiles), strict=True))
    if len(x) > 1:
        order = np.resize(np.random.default_rng(seed).permutation(len(x)), 2 * STEPS)
        x, y = x[order], y[order]
    # On a busy machine, BLAS threads waiting for each other make small factorisations crawl.
    with threadpool_limits(1, "blas"):
        descend = eqx.filter_jit(_descend, **{"compiler_options": options})
        model = jax.block_until_ready(descend(process.model, x, y, objective))
    return process._replace(model=model)


def predict(process: Process, nodes: np.ndarray) -> Prediction:
    """The posterior at (..., 2) nodes. Where tiles overlap, their predictions are blended."""
    flat = nodes.reshape(-1, 2)
    sums, left_out = np.zeros((3, len(flat))), np.zeros((3, len(process.points)))
    by_y = np.argsort(flat[:, 1], kind="stable")
    sorted_y = flat[by_y, 1]
    blas = ThreadpoolController().select(user_api="blas")
    for tile in process.tiles:
        x, y = process.data(tile)
        with blas.limit(limits=1):
            inverse, alpha, precision = jax.block_until_ready(condition(process.model, x, y))
        weight = tile.weight(process.points[tile.members, :2])
        errors = [np.asarray(alpha) / precision, np.asarray(precision) ** -0.5, np.ones(len(x))]
        left_out[:, tile.members] += weight * np.stack(errors)
        band = by_y[slice(*np.searchsorted(sorted_y, tile.box[:, 1] + (-tile.reach, tile.reach)))]
        weights = tile.weight(flat[band])
        near, weights = band[weights > 0], weights[weights > 0]
        for first in range(0, len(near), CHUNK):
            chunk, weight = near[first : first + CHUNK], weights[first : first + CHUNK]
            queries = np.resize(process.inputs(flat[chunk]), (CHUNK, 2))
            mean, std = np.asarray(_moments(process.model, x, inverse, alpha, queries))
            mean = process.level(tile) + process.spread * mean[: len(chunk)]
            std = process.spread * std[: len(chunk)]
            sums[:, chunk] += weight * np.stack([mean, std, np.ones_like(mean)])
    mean, std = (sums[:2] / sums[2]).reshape(2, *nodes.shape[:-1])
    return Prediction(mean, std, *(process.spread * left_out[:2] / left_out[2]))


def noise_variance(model: Any) -> Float[Array, ""]:
    return val(model.likelihood.obs_stddev) ** 2 + model.prior.jitter


@brief_jit
def condition(model: Any, x: Any, y: Any) -> tuple[Array, Array, Array]:
    """L⁻¹ for K = LLᵀ, K⁻¹y, and the diagonal of K⁻¹."""
    posterior = model.condition(gpx.Dataset(X=x, y=y))
    inverse = invert_lower(posterior.cholesky_factor)
    return inverse, posterior.representer_weights[:, 0], jnp.sum(inverse**2, axis=0)


@eqx.filter_jit
def _moments(model: Any, x: Any, inverse: Array, alpha: Array, queries: Any) -> Array:
    kernel = model.prior.kernel
    cross = kernel.cross_covariance(x, queries)
    # Both kernels have the same variance everywhere.
    latent = val(kernel.variance) - jnp.sum((inverse @ cross) ** 2, axis=0)
    return jnp.stack([alpha @ cross, jnp.sqrt(jnp.maximum(latent, 0) + noise_variance(model))])


def _descend(model: Any, x: Any, y: Any, objective: Callable) -> Any:
    steps = STEPS if len(x) == 1 else len(x)
    parameters, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, layout = jax.tree.flatten(parameters)
    slow, fast = LEARNING_RATES
    rates = [slow if leaf.ndim else fast for leaf in leaves]
    optimiser = optax.adam(optax.cosine_decay_schedule(1.0, steps, alpha=0.1), b2=0.99)

    def loss(leaves: list[Array], index: Array) -> Array:
        tile = index if len(x) > 1 else 0
        model = eqx.combine(jax.tree.unflatten(layout, leaves), rest)
        return objective(model, gpx.Dataset(X=x[tile], y=y[tile]))

    def step(carry: tuple[list[Array], Any], index: Array) -> tuple[Any, None]:
        leaves, state = carry
        updates, state = optimiser.update(jax.grad(loss)(leaves, index), state)
        moved = [a + rate * b for a, rate, b in zip(leaves, rates, updates, strict=True)]  # pyright: ignore
        return (moved, state), None

    (leaves, _), _ = jax.lax.scan(step, (leaves, optimiser.init(leaves)), jnp.arange(steps))
    return eqx.combine(jax.tree.unflatten(layout, leaves), rest)
