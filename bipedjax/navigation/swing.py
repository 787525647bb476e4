"""A swing path that keeps the whole sole above the mapped ground."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, floats
from bipedjax.kernels.hints import each
from bipedjax.lipm.command import RAYS, Swing
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.terrain.footholds import Footholds, Rest
from bipedjax.terrain.map import TerrainMap

ENOUGH = 0.02  # m of clearance
# (departure, summit, arrival, m above the highest ground), the gentlest first.
_SHAPES = np.array(
    [
        (*timing, height)
        for height in (0.07, 0.11)
        for timing in ((0, 0.5, 0.84), (0, 0.48, 0.74), (0.1, 0.45, 0.84), (0.2, 0.42, 0.82))
    ]
)
UNPLANNED = np.array([(0, 0.5, 0.8, 0.12)])  # Digit's swing when it is given none
_LIFT_OFF, _TOUCHDOWN = 0.04, 0.97  # shares of the step
_TIMES = np.linspace(0.22, 0.82, 16)  # outside these the foot is only leaving or meeting the ground
_PATH = np.linspace(0, 1, 17)
_OUTLINE = np.stack(np.meshgrid(np.linspace(-0.5, 0.5, 5), (-0.5, 0.5)), -1).reshape(-1, 2)
_BERTH = 0.02  # m, added to the sole's length and width
_BEHIND, _STRETCH = 0.22, 0.04  # m
_OUTWARD = 0.012  # m, at most
_ROOM = np.arange(1, 21) * 0.01  # m; a sole that is safe this far off is not confined


def plan_swing(
    gait: Gait,
    terrain_map: TerrainMap,
    ends: Float[Array, "2 3"],
    rests: Rest,
    heading: Float[Array, ""],
    shapes: np.ndarray = _SHAPES,
) -> tuple[Float[Array, "3"], Float[Array, ""], Float[Array, ""]]:
    """The timing, apex and least clearance of a swing between two resting soles."""
    slopes = rests.slope(heading)
    size = jnp.stack([gait.sole_length, gait.sole_width]) + _BERTH
    outline, path = apply(rotation(heading), floats(_OUTLINE) * size), floats(_PATH)[:, None]
    centres, tilts = (
        ends[0] + path * (ends[1] - ends[0]),
        slopes[0] + path * (slopes[1] - slopes[0]),
    )
    # How high the sole's centre must be at each point of the path, for all of it to pass.
    under = terrain_map.mean.at(centres[:, None, :2] + outline)
    needed = jnp.max(under - apply(outline, tilts), 1)
    highest, times = jnp.maximum(needed.max(), ends[:, 2].max()), floats(_TIMES)

    def clearance(shape: Float[Array, "4"]) -> Float[Array, ""]:
        departure, summit, arrival, lift = shape
        apex = highest + lift
        rising = ends[0, 2] + (apex - ends[0, 2]) * _ease(times, _LIFT_OFF, summit)
        heights = rising + (ends[1, 2] - apex) * _ease(times, summit, _TOUCHDOWN)
        return jnp.min(heights - jnp.interp(_ease(times, departure, arrival), path[:, 0], needed))

    family = floats(shapes)
    clearances = each(clearance)(family)
    best = jnp.argmax(jnp.minimum(clearances, ENOUGH))
    return family[best, :3], highest + family[best, 3], clearances[best]


def make_swing(
    footholds: Footholds,
    timing: Array,
    apex: Array,
    stance: Array,
    landing: Array,
    heading: Array,
    uncertainty: Array,
) -> Swing:
    """With the body's height, and the room that the walker has for correcting its foothold."""
    point, back = landing[:2], _BEHIND * rotation(heading)[:, 0]
    # Straighter legs keep the shins off a riser behind them, but a step down needs its reach.
    riser = footholds.read(footholds.obstacles, stance[:2] - back) - stance[2]
    stretch = jnp.clip(riser - 2 * _STRETCH, 0, _STRETCH) * (landing[2] > stance[2] - _STRETCH)
    places = point + apply(rotation(heading), RAYS)[:, None] * floats(_ROOM)[:, None]
    margins = each(lambda place: footholds.margin(place, heading))(places.reshape(-1, 2))
    # It keeps half of its margin, up to a centimetre for the error of the landing itself and one
    # standard deviation for that of its place on the map.
    least = jnp.minimum(footholds.margin(point, heading) / 2, 0.01 + uncertainty)
    safe = jnp.cumprod(margins.reshape(len(RAYS), -1) >= least, -1)
    room = jnp.where(safe[..., -1], 1.0, _ROOM[0].item() * (safe.sum(-1) + 0.5))
    # A step that is too wide can be mended by the next. One that is too narrow may have no room to.
    outward = jnp.minimum(uncertainty, _OUTWARD)
    return Swing(timing[0], timing[1], timing[2], apex, stretch, room, outward)


def _ease(times: Array, first: Array | float, last: Array | float) -> Array:
    """The cubic from rest at 0 to rest at 1."""
    share = jnp.clip((times - first) / (last - first), 0, 1)
    return share**2 * (3 - 2 * share)
