"""Grounds that a survey cannot tell from the real one, to walk on when that is unknown.

A draw is the map's mean plus an error. The held-out points give that error's distribution, heavy
tails and all, and the map's `scale` its size from place to place. They cannot give its shape
between the points, so there are two kinds of draw. A smooth one has the spectrum that fits the
survey best. A rough one makes it bumps the size of a foot, and ledges.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32
from scipy import spatial, special

from bipedjax.terrain.coverage import densely_surveyed
from bipedjax.terrain.gridding import grid_nodes, is_known, point_spacing
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import PIT, TerrainMap
from bipedjax.terrain.outliers import find_strips
from bipedjax.terrain.spectrum import error_spectrum
from bipedjax.terrain.survey import Survey
from bipedjax.xla import COMPILE_QUICKLY

BUMP = 0.1  # m, correlation length of rough ground: a bump is about as long as a sole
_LEDGES = 2.5  # correlation lengths between ledges
_NEIGHBOURS = 6
_KRIGED, _NUGGET = 4, 0.003  # points that a node is conditioned on; their noise's share of variance
_SOLID = 0.15  # m above the map, at which measured ground in a hole is an obstacle
_PIECE_NODES = 2**22  # drawn in one call on an accelerator; each takes some 60 bytes meanwhile
_PIECE_GROUNDS = 64  # at most


class Law(NamedTuple):
    """The distribution of a ground. All is data, so one program draws any of the same shape."""

    mean: Float[Array, "rows columns"]  # m, as are the next three
    scale: Float[Array, "rows columns"]
    lowest: Float[Array, "rows columns"]
    highest: Float[Array, "rows columns"]
    scores: Float[Array, " points"]  # sorted
    ranks: Float[Array, " points"]  # the unit Gaussian's quantile at each score
    spectra: Float[Array, "2 rows columns"]  # of the error, and of the ledges' winding
    length: Float[Array, "2"]  # cells along y and x, over which the map's errors correlate
    rough: Bool[Array, ""]


@dataclass(frozen=True, eq=False)
class SampledGrounds:
    """Grids are on the nodes of a drawn ground. Heights are in m."""

    mean: np.ndarray
    scale: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    scores: np.ndarray  # held-out errors over their scale, sorted
    extent: np.ndarray
    length: float  # m, over which the map's errors correlate
    spectrum: np.ndarray | None  # of a smooth draw's error; None for a rough one

    @property
    def rough(self) -> bool:
        return self.spectrum is None

    def draw(self, key: np.ndarray) -> Ground:
        """The ground of one key, which is two 32-bit words, in NumPy's arrays."""
        heights = np.array(self.draw_heights(np.asarray(key)[None]))[0]
        return Ground(heights, np.float32(self.extent))  # pyright: ignore[reportArgumentType]

    def draw_heights(
        self, keys: UInt32[np.ndarray, "grounds 2"], accelerator: Any = None
    ) -> Float[Array | np.ndarray, "grounds rows columns"]:
        """Drawn and left on `accelerator`, or else drawn one by one into the host's memory.

        The program takes a fixed number of keys, so that no number of grounds compiles it anew.
        """
        law, keys = self.law(), keys.astype(np.uint32)
        if accelerator is None:
            heights = np.empty((len(keys), *self.mean.shape), np.float32)
            for index, key in enumerate(keys):
                heights[index] = np.asarray(_program()(law, key[None]))[0]
            return heights
        law = jax.device_put(law, accelerator)
        size = min(_PIECE_GROUNDS, max(1, _PIECE_NODES // self.mean.size))
        pieces = np.resize(keys, (-(-len(keys) // size), size, 2))
        *whole, last = (_program()(law, piece) for piece in pieces)
        return jnp.concatenate([*whole, last[: len(keys) - size * len(whole)]])

    def law(self) -> Law:
        shape, count = self.mean.shape, len(self.scores)
        cell = self.extent[::-1] / (np.array(shape) - 1)
        bumps, winding = (
            np.outer(*map(_spectrum, shape, length / cell))
            for length in (min(BUMP, self.length), self.length)
        )
        spectra = bumps if self.rough else self.spectrum, winding
        ranks = special.ndtri(np.arange(1, count + 1) / (count + 1))
        grids = self.mean, self.scale, self.lowest, self.highest
        numbers = *grids, self.scores, ranks, spectra, self.length / cell
        arrays = [np.asarray(each, np.float32) for each in numbers]
        return Law._make([*arrays, np.asarray(self.rough)])


def drawn_heights(law: Law, key: UInt32[Array, "2"]) -> Float[Array, "rows columns"]:
    """One ground, in m."""
    shape, nodes = law.mean.shape, law.mean.size
    stream = jax.random.wrap_key_data(key, impl="threefry2x32")
    extra = nodes // 3 + 2  # numbers drawn with each field, for the terraces' levels and shift

    def add_field(index: Array, drawn: tuple[Array, Array]) -> tuple[Array, Array]:
        noise = jax.random.normal(jax.random.fold_in(stream, index), (nodes + extra,), jnp.float32)
        # The Hartley transform of white noise, shaped by an even spectrum, is a stationary field.
        spectrum = law.spectra[jnp.minimum(index, 1)]
        waves = jnp.fft.fft2(noise[:nodes].reshape(shape) * spectrum)
        fields, spare = drawn
        return fields.at[index].set(waves.real + waves.imag), spare.at[index].set(noise[nodes:])

    # A loop compiles the generator once, and spares a smooth ground the last two fields.
    empty = jnp.zeros((3, *shape), jnp.float32), jnp.zeros((3, extra), jnp.float32)
    fields, spare = jax.lax.fori_loop(0, jnp.where(law.rough, 3, 1), add_field, empty)

    def rough() -> Array:
        levels, shift = spare.ravel()[:nodes].reshape(shape), _normal_cdf(spare[-1, -2:])
        return (fields[0] + _terraces(levels, fields[1:], shift, law.length)) / 2**0.5

    normal = jax.lax.cond(law.rough, rough, lambda: fields[0])
    return jnp.clip(law.mean + law.scale * _score(law, normal), law.lowest, law.highest)


def sampled_grounds(
    terrain_map: TerrainMap, survey: Survey, measured: Ground, rough: bool = True
) -> SampledGrounds:
    """Draws have the nodes of `measured`, which is read only for obstacles in the survey's holes.

    Where the survey resolves a foot, nothing is taken to hide between its points, so a draw stays
    within the range of the nearest ones. An edge is then ragged, and a tread stays level.
    Elsewhere a rough draw passes through the surveyed heights. It also has a pit wherever the
    ground was not seen, and a trench or a kerb where outliers line up.
    """
    extent = np.asarray(terrain_map.extent, float)
    nodes = grid_nodes(extent, measured.heights.shape)
    mean, scale = (np.array(spline.at(nodes)) for spline in (terrain_map.mean, terrain_map.scale))
    points, tops = np.concatenate([survey.train, survey.calibration]), np.asarray(measured.heights)
    solid = (np.asarray(terrain_map.clearance.at(nodes)) < -1e-3) & (tops > mean + _SOLID)
    lowest, highest = np.full_like(mean, -np.inf), np.full_like(mean, np.inf)
    fixed = np.full_like(mean, np.nan)
    if (dense := terrain_map.resolves(nodes)).any():
        dense &= densely_surveyed(points, nodes)
        around = points[spatial.KDTree(points[:, :2]).query(nodes[dense], _NEIGHBOURS)[1], 2]
        lowest[dense] = np.minimum(around.min(1), mean[dense])
        highest[dense] = np.maximum(around.max(1), mean[dense])
    known = is_known(survey.known, extent, nodes)
    if rough and (sparse := ~dense & known).any():
        shift, spread = _given_heights(terrain_map, points, nodes[sparse])
        mean[sparse] += shift
        scale[sparse] *= spread
    if rough:
        for strip in [] if terrain_map.resolves_a_foot else find_strips(points):
            fixed = strip.carve(fixed, nodes)
        fixed = np.where(known, np.where(dense, np.nan, fixed), mean - PIT)
    fixed = np.where(solid, tops, fixed)
    lowest, highest = (np.where(np.isnan(fixed), bound, fixed) for bound in (lowest, highest))
    scores = np.asarray(jnp.sort(terrain_map.residuals / terrain_map.residual_scales))
    length = float(terrain_map.correlation_length)
    spectrum = None if rough else _fitted_spectrum(terrain_map, survey, points, mean.shape)
    return SampledGrounds(mean, scale, lowest, highest, scores, extent, length, spectrum)


def _fitted_spectrum(
    terrain_map: TerrainMap, survey: Survey, points: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    cell = np.asarray(survey.extent, float)[::-1] / (np.array(shape) - 1)
    along_y, along_x = (2 * np.pi * each for each in map(np.fft.fftfreq, shape, cell))
    error = float(np.sqrt(np.mean(np.square(terrain_map.residuals))))
    waves = along_y[:, None] ** 2 + along_x**2
    return error_spectrum(points, point_spacing(survey.train), error, BUMP, waves)


def _given_heights(
    terrain_map: TerrainMap, points: np.ndarray, places: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The map's expected error at (n, 2) `places`, m, and its spread over the map's `scale`.

    Both are kriged from its errors at the nearest points.
    """
    errors = points[:, 2] - np.asarray(terrain_map.mean.at(points[:, :2]))
    tree, length = spatial.KDTree(points[:, :2]), float(terrain_map.correlation_length)
    shifts, variances = [], []
    for chunk in np.array_split(places, 1 + len(places) // 50_000):
        distances, index = map(np.asarray, tree.query(chunk, _KRIGED))
        near, around = points[index, :2] @ np.array([1, 1j]), errors[index]
        among = np.exp(-(np.abs(near[:, None] - near[..., None]) ** 2) / (2 * length**2))
        shared = np.exp(-(distances**2) / (2 * length**2))
        weights = np.linalg.solve(among + _NUGGET * np.eye(_KRIGED), shared[..., None])[..., 0]
        # Two close points on either side of a ledge would make it overshoot.
        bounds = around.min(1, initial=0), around.max(1, initial=0)
        shifts.append(np.clip(np.sum(weights * around, 1), *bounds))
        variances.append(1 - np.sum(weights * shared, 1))
    variance = np.concatenate(variances)
    # The held-out errors are an average over places near to points and far from them. What the
    # near ones lose, the far ones gain, or else knowing the heights would make the ground kinder.
    return np.concatenate(shifts), np.sqrt(variance / max(variance.mean(), 0.25))


@cache
def _program() -> Callable:
    options = COMPILE_QUICKLY if jax.default_backend() == "cpu" else None
    return jax.jit(jax.vmap(drawn_heights, (None, 0)), compiler_options=options)


def _spectrum(nodes: int, length: float) -> Float[np.ndarray, " nodes"]:
    """Of unit Gaussians on a ring that correlate as exp(−d² / 2 length²), with both in cells."""
    width = length / np.sqrt(2)
    reach = int(np.ceil(4 * width))
    offsets = np.arange(-reach, reach + 1)
    weights = np.exp(-((offsets / width) ** 2) / 2)
    kernel = np.bincount(offsets % nodes, weights / np.linalg.norm(weights), nodes)
    return np.fft.fft(kernel).real / np.sqrt(nodes)


def _terraces(
    levels: Float[Array, "rows columns"],
    winding: Float[Array, "2 rows columns"],
    shift: Float[Array, "2"],
    length: Float[Array, "2"],
) -> Float[Array, "rows columns"]:
    """Level patches with winding borders, each at the height of one of `levels`."""
    bent = jnp.indices(levels.shape, jnp.float32) / length[:, None, None] + winding / 2
    patch = jnp.floor(bent / _LEDGES + shift[:, None, None]).astype(jnp.int32)
    return levels[patch[0] % levels.shape[0], patch[1] % levels.shape[1]]


def _score(law: Law, normal: Float[Array, "*n"]) -> Float[Array, "*n"]:
    """The held-out score of the same rank. Past the last, they grow as a Gaussian's would."""
    count = len(law.scores)
    # Ranks are evenly spaced in probability, so finding the one below takes no search.
    below = jnp.clip((_normal_cdf(normal) * (count + 1)).astype(jnp.int32) - 1, 0, count - 2)
    low, high = law.ranks[below], law.ranks[below + 1]
    part = jnp.clip((normal - low) / (high - low), 0, 1)
    score = (1 - part) * law.scores[below] + part * law.scores[below + 1]
    return score * jnp.maximum(jnp.abs(normal) / law.ranks[-1], 1)


def _normal_cdf(normal: Float[Array, "*n"]) -> Float[Array, "*n"]:
    return (1 + jax.lax.erf(normal / 2**0.5)) / 2
