"""How a flat sole rests on the mapped ground, and whether it may stand there."""

import functools
import itertools
import operator
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply, floats, length
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.terrain.map import TerrainMap

LEAST_SUPPORT = 0.7  # share of the sole
TOUCHING = 0.015  # m; ground this near the sole supports it
STEEPEST = 0.55  # gradient; friction of 0.7 needs the rest for pushing and braking
GRIP = 0.62  # shear over normal force that a planned step may ask of a sole
STEEPEST_ROLL = 0.4  # gradient across the sole; the leg's lean needs the rest of the ankle's range
WIDEST_BOUND = 0.03  # m; under a wider interval, the map does not show what the sole stands on


def _grid(along: tuple | np.ndarray, across: tuple) -> np.ndarray:
    return np.stack(np.meshgrid(along, across), -1).reshape(-1, 2)


# Places are a share of the sole's size, plus some metres.
_STATIONS = 11
_UNDER = _grid(np.linspace(-0.48, 0.48, _STATIONS), (-0.45, 0, 0.45))
_MIDDLE = np.abs(_UNDER[:, 0]) < 0.25  # sets the plane, so that an overhanging end does not tilt it
_RIM = np.vstack([_grid((-0.5, 0.5), (-0.5, 0, 0.5)), _grid((-0.25, 0, 0.25), (-0.5, 0.5))])
_AROUND = 0.01 * np.sign(_RIM) * (np.abs(_RIM) == 0.5)
_RIM_HEIGHT = 0.03  # m, that the ground there may stand above the sole
# The toe's rods rise behind the heel at about 42°, to either side of its middle.
_BEHIND = _grid((-0.06, -0.085, -0.11, -0.135), (-0.03, 0.03))
_SHARES = np.vstack([_UNDER, _RIM, [(-0.5, 0)] * len(_BEHIND)])
_METRES = np.vstack([0 * _UNDER, _AROUND, _BEHIND])
_ALLOWED = np.concatenate([np.full(len(_RIM), _RIM_HEIGHT), 0.06 - 0.9 * _BEHIND[:, 0]])


class Rest(eqx.Module):
    """A sole lying on the highest ground under it."""

    height: Float[Array, "*places"]  # m, of its centre
    pitch: Float[Array, "*places"]  # gradient along it
    roll: Float[Array, "*places"]  # gradient across it, to the left
    support: Float[Array, "*places"]  # share of it that is on, or between, ground within TOUCHING
    obstruction: Float[Array, "*places"]  # m by which the ground around it is too high, if positive

    def slope(self, heading: Float[Array, ""]) -> Float[Array, "*places 2"]:
        """Its gradient in world axes."""
        return apply(rotation(heading), jnp.stack([self.pitch, self.roll], -1))

    @property
    def tilt(self) -> Float[Array, "*places"]:
        return length(jnp.stack([self.pitch, self.roll], -1))

    @property
    def usage(self) -> Float[Array, "*places"]:
        """The largest share of a limit on support or tilt that it takes."""
        tilt = jnp.maximum(self.tilt / STEEPEST, jnp.abs(self.roll) / STEEPEST_ROLL)
        return jnp.maximum(tilt, (1 - self.support) / (1 - LEAST_SUPPORT))

    @property
    def safe(self) -> Bool[Array, "*places"]:
        return (self.usage <= 1) & (self.obstruction <= 0)


def rest_sole(
    gait: Gait, terrain_map: TerrainMap, point: Float[Array, "2"], heading: Float[Array, ""]
) -> Rest:
    """The sole centred on `point` and facing `heading`, on the map's mean."""
    return rest_on(gait, heading, lambda offsets: terrain_map.mean.at(point + offsets))


def rest_on(
    gait: Gait, heading: Float[Array, ""], heights_at: Callable[[Array], Float[Array, "n *places"]]
) -> Rest:
    """`heights_at` gives the ground at (n, 2) offsets from the centre, for any number of places."""
    local = floats(_SHARES) * jnp.stack([gait.sole_length, gait.sole_width]) + floats(_METRES)
    heights, count = heights_at(apply(rotation(heading), local)), len(_UNDER)
    middle = np.flatnonzero(_MIDDLE).tolist()
    # Written out over the samples, so that a whole map of places needs no array of them all.
    pitch, roll = (
        sum(heights[i] * local[i, axis] for i in middle) / sum(local[i, axis] ** 2 for i in middle)
        for axis in (0, 1)
    )
    level = [heights[i] - pitch * local[i, 0] - roll * local[i, 1] for i in range(len(_SHARES))]
    height = functools.reduce(jnp.maximum, level[:count])
    touching, borne = [height - each <= TOUCHING for each in level[:count]], 0
    # A rigid sole bridges a hollow, so along each line all between two touches is borne.
    for first in range(0, count, _STATIONS):
        line = touching[first : first + _STATIONS]
        behind, ahead = (
            list(itertools.accumulate(way, operator.or_)) for way in (line, line[::-1])
        )
        borne += sum((a & b).astype(height.dtype) for a, b in zip(behind, ahead[::-1], strict=True))
    around = (each - float(allowed) for each, allowed in zip(level[count:], _ALLOWED, strict=True))
    obstruction = functools.reduce(jnp.maximum, around) - height
    return Rest(height, pitch, roll, borne / count, obstruction)  # pyright: ignore[reportArgumentType]
