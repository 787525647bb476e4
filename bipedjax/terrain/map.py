"""What the planner knows of the ground."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy import ndimage
from scipy.special import ndtri

from bipedjax.autodiff import constant, needs_numbers
from bipedjax.terrain.conformal import conformal_bound
from bipedjax.terrain.spline import Spline

NO_GUARANTEE = (
    "This map's errors were assumed and not measured, so its bounds, and all that is made from "
    "them, carry no guarantee. Use calibrate_map with held-out points for conformal bounds."
)
COARSE = (
    "The survey is too sparse or too noisy to show the ground under a sole, so footholds were not "
    "checked for edges or stones. That needs heights about 5 cm apart and good to 2 cm. "
    "`bipedjax refine` says where to measure them."
)
FOOT_SCALE = 0.08  # m between heights: three along a sole
# A refined map shows the ground under a sole where its fourth-nearest point is within this many m.
GAP_NEIGHBOUR, WIDEST_GAP = 4, 0.115
_FOOT_ERROR = 0.012  # m, the largest error at which a sole's support can be judged
THINNEST = 0.15  # m, the least half-width of an obstacle's hole. A narrower hole is unseen ground.
PIT = 0.4  # m, the depth that unseen ground is taken to have
ASSUMED_ERRORS = ndtri((np.arange(210) + 0.5) / 210)  # quantiles of a unit Gaussian


class TerrainMap(eqx.Module):
    """A fitted, calibrated elevation map. The four splines share their knots."""

    mean: Spline  # m, the predicted height
    scale: Spline  # m, positive local size of the mean's error, from training points only
    clearance: Spline  # m to the nearest hole or edge; negative in a hole
    std: Spline  # m, the model's own standard deviation of a measured height
    extent: Float[Array, "2"] = eqx.field(converter=constant)  # m
    residuals: Float[Array, " k"]  # m, true height minus mean at the calibration points
    residual_scales: Float[Array, " k"]  # m, `scale` at those points
    correlation_length: Float[Array, ""]  # m; errors d apart correlate as exp(−d² / 2 length²)
    # False if the residuals are an assumed distribution, and so no bound guarantees anything.
    conformal: Bool[Array, ""] = eqx.field(
        default=True, converter=lambda flag: constant(flag, bool)
    )
    # m between the heights that it was made from.
    resolution: Float[Array, ""] = eqx.field(default=np.inf, converter=constant)
    # Only once heights were added: m to the GAP_NEIGHBOUR-th training point, and how many of the
    # last residuals are of added points.
    gaps: Spline | None = None
    added: int = eqx.field(default=0, static=True)
    # m, the mean size of a dense survey's noise, where flat ground showed it. `mean` is rid of it.
    noise: Float[Array, ""] | None = None

    @property
    def resolves_a_foot(self) -> bool:
        """Whether it can show edges and stones under a sole. Not for use inside `jit`."""
        if float(self.resolution) > FOOT_SCALE:
            return False
        spacing = 1.5 * float(np.max(self.mean.spacing))
        # Roughness raises the error in places, and a noisy survey raises it everywhere.
        error = float(np.quantile(self.residual_scales, 0.1))
        averaged = 0 if self.noise is None else min(float(self.noise), _FOOT_ERROR)
        return spacing <= FOOT_SCALE and error <= _FOOT_ERROR + averaged

    def resolves(self, places: np.ndarray) -> np.ndarray:
        """At which of the (..., 2) places it does so. A refined map does only along its route."""
        if self.gaps is None or not self.resolves_a_foot:
            return np.full(places.shape[:-1], self.resolves_a_foot)
        return np.asarray(self.gaps.at(places)) <= WIDEST_GAP

    @property
    def calibration_points(self) -> int:
        """In the smaller of its groups, which sets the least δ."""
        return min(len(self.residuals) - self.added, self.added or len(self.residuals))

    def bound(
        self, scores: Float[Array, " k"], delta: ArrayLike, rule: Callable = conformal_bound
    ) -> Float[Array, ""]:
        """The conformal bound. Added points are exchangeable only among themselves."""
        if not self.added:
            return rule(scores, delta)
        groups = scores[: -self.added], scores[-self.added :]
        return jnp.maximum(*(rule(group, delta) for group in groups))

    def in_hole(self, point: Float[Array, "2"]) -> Bool[Array, ""]:
        return self.clearance(point) < -1e-3  # the edge, at zero, is not one

    def threshold(self, delta: ArrayLike) -> Float[Array, ""]:
        """The paper's C: one half-width for the whole map, m."""
        return self.bound(jnp.abs(self.residuals), delta)

    def half_width(self, point: Float[Array, "2"], delta: ArrayLike) -> Float[Array, ""]:
        """Half-width of the interval that follows the map's local error, m."""
        return self.multiplier(delta) * self.scale(point)

    def multiplier(self, delta: ArrayLike) -> Float[Array, ""]:
        return self.bound(jnp.abs(self.residuals) / self.residual_scales, delta)


@needs_numbers("Only `heights` may be traced.")
def map_from_heights(
    heights: ArrayLike,
    extent: ArrayLike,
    error: ArrayLike = 0.02,
    known: np.ndarray | None = None,
    correlation_length: float = 0.5,
) -> TerrainMap:
    """A map from a grid of heights (rows up in y) that some other tool has estimated.

    Its error is taken to be Gaussian with standard deviation `error` (m, a number or a grid),
    so its bounds are that assumption's quantiles and have no conformal guarantee.
    """
    shape = np.shape(heights)
    errors = np.maximum(np.broadcast_to(np.asarray(error, float), shape), 1e-6)
    scale = Spline.within(errors, extent)
    return TerrainMap(
        mean=Spline.through(heights, extent),
        scale=scale,
        clearance=clearance(np.ones(shape, bool) if known is None else known, extent, shape),
        std=scale,
        extent=extent,
        residuals=jnp.asarray(ASSUMED_ERRORS * errors.mean(), float),
        residual_scales=jnp.asarray(np.full(len(ASSUMED_ERRORS), errors.mean()), float),
        correlation_length=jnp.asarray(np.float64(correlation_length), float),
        conformal=False,
        resolution=np.max(np.divide(extent, np.array(shape[::-1]) - 1)),
    )


def clearance(known: np.ndarray, extent: ArrayLike, shape: tuple[int, ...]) -> Spline:
    """Signed distance to the nearest unknown node or edge, on a grid of `shape` nodes."""
    width, height = np.asarray(extent, float)
    x, y = np.meshgrid(np.linspace(0, width, shape[1]), np.linspace(0, height, shape[0]))
    distance = np.minimum(np.minimum(x, width - x), np.minimum(y, height - y))
    if not known.all():
        cell = height / (known.shape[0] - 1), width / (known.shape[1] - 1)
        outside, inside = (
            np.asarray(ndimage.distance_transform_edt(mask, cell)) for mask in (known, ~known)
        )
        # A hole is taken to reach as far as the known nodes around it.
        signed = np.where(known, outside - max(cell), -inside)
        to_hole = ndimage.map_coordinates(
            signed, [y / cell[0], x / cell[1]], order=1, mode="nearest"
        )
        distance = np.minimum(distance, to_hole)
    return Spline.through(distance, extent)
