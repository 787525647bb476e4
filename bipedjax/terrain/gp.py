"""Train a GPJax model on a survey, and predict with it. Call these under `jax.enable_x64`.

A large survey is cut into tiles: overlapping neighbourhoods, each small enough for an exact GP.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import gpjax as gpx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from gpjax.parameters import val
from jaxtyping import Array
from threadpoolctl import ThreadpoolController, threadpool_limits

from bipedjax.config import SurveyConfig
from bipedjax.errors import InputError
from bipedjax.terrain.gridding import require_area
from bipedjax.terrain.kernel import AttentiveKernel
from bipedjax.terrain.objective import inverses, negative_evidence, noise_variance
from bipedjax.terrain.survey import Survey
from bipedjax.xla import COMPILE_QUICKLY, COMPILER_OPTIONS, brief_jit

EXACT = 700  # a survey with no more training points than this is a single tile
MEMBERS = 448  # points in a tile
OWNED = 220  # at most this many of them lie in its box; the rest surround it
STEPS = 80
LEARNING_RATES = 0.01, 0.1  # of the network, and of the variances and any length-scale
JITTER = 1e-4  # noise floor, as a variance of standardised heights; keeps K well conditioned
CHUNK = 512  # points predicted at once; one size, so that it compiles once


class Tile(NamedTuple):
    members: np.ndarray  # indices of its points
    box: np.ndarray  # (2, 2) m, low and high corner; the boxes partition the map
    reach: float  # m; every point this close to the box is a member

    def distance(self, points: np.ndarray) -> np.ndarray:
        outside = np.maximum(self.box[0] - points, points - self.box[1])
        return np.hypot(*np.moveaxis(np.maximum(outside, 0), -1, 0))

    def weight(self, points: np.ndarray) -> np.ndarray:
        """One in the box, falling smoothly to zero halfway out to the furthest member."""
        near = np.clip(1 - self.distance(points) / (self.reach / 2), 0, 1)
        return near * near * (3 - 2 * near)


def make_tiles(points: np.ndarray, extent: np.ndarray) -> list[Tile]:
    """Halve the map at the median point until each box is small, so dense parts get more tiles."""
    whole = np.stack([np.zeros(2), extent])
    if len(points) <= EXACT:
        return [Tile(np.arange(len(points)), whole, np.inf)]
    tiles, pending = [], [(np.arange(len(points)), whole)]
    while pending:
        owned, box = pending.pop()
        if len(owned) <= OWNED:
            distance = Tile(owned, box, 0.0).distance(points)
            members = np.sort(np.argpartition(distance, MEMBERS - 1)[:MEMBERS])
            tiles.append(Tile(members, box, max(float(distance[members].max()), 1e-9)))
            continue
        axis = np.ptp(points[owned], axis=0).argmax()
        owned, half = owned[np.argsort(points[owned, axis], kind="stable")], len(owned) // 2
        low, high = box.copy(), box.copy()
        low[1, axis] = high[0, axis] = points[owned[half], axis]
        pending += [(owned[:half], low), (owned[half:], high)]
    return tiles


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


def fit_process(survey: Survey, config: SurveyConfig | None = None, seed: int = 0) -> Process:
    """The trained GPJax model behind `fit_map`. Its arrays are float64."""
    config = config or SurveyConfig()
    seed = seed if config.seed is None else config.seed
    require_area(survey.train)
    with jax.enable_x64():
        process = untrained(survey.train, survey.extent, config.kernel, seed)
        # One tile takes longer to compile than to fit.
        brief = len(process.tiles) == 1 and jax.default_backend() == "cpu"
        return train(process, seed, options=COMPILER_OPTIONS | (COMPILE_QUICKLY if brief else {}))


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
    sums, left_out = np.zeros((3, len(flat))), np.zeros((2, len(process.points)))
    axis = int(process.centre.argmax())  # the map's longer side
    order = np.argsort(flat[:, axis], kind="stable")
    along = flat[order, axis]
    blas = ThreadpoolController().select(user_api="blas")
    for tile in process.tiles:
        x, y = process.data(tile)
        with blas.limit(limits=1):
            inverse, alpha, precision = jax.block_until_ready(condition(process.model, x, y))
        weight = tile.weight(process.points[tile.members, :2])
        errors = np.asarray(alpha) / precision
        left_out[:, tile.members] += weight * np.stack([errors, np.ones(len(x))])
        band = order[slice(*np.searchsorted(along, tile.box[:, axis] + (-tile.reach, tile.reach)))]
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
    return Prediction(mean, std, process.spread * left_out[0] / left_out[1])


@brief_jit
def condition(model: Any, x: Any, y: Any) -> tuple[Array, Array, Array]:
    """L⁻¹ for K = LLᵀ, K⁻¹y, and the diagonal of K⁻¹."""
    posterior = model.condition(gpx.Dataset(X=x, y=y))
    inverse = inverses(posterior.cholesky_factor)[0]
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
