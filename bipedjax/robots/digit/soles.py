"""Where a flat sole meets a height field, for an engine that takes a fixed number of contacts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import floats, select
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.terrain.ground import Ground

CONTACTS = 4  # of each sole: one in each quarter
_QUARTER = np.stack(np.meshgrid(np.linspace(1, 1 / 9, 5), (1, 1 / 3), [0]), -1).reshape(-1, 3)
_SIGNS = np.array([(1, 1, 0), (1, -1, 0), (-1, 1, 0), (-1, -1, 0)])
# (quarters, points, 3) m, in the sole's frame, 2.6 cm apart. Each quarter begins with its corner.
POINTS = _SIGNS[:, None] * _QUARTER * FOOT_SIZE
# A point further in takes over only if it is this much deeper for each metre. On level ground the
# corners then carry the foot, however it rocks.
_OUTWARD = 0.03
_SPACING = 2 / 9 * FOOT_SIZE[0]  # m, along the sole
_BISECTIONS = 4


class _Probe(NamedTuple):
    """The ground under one point of a sole."""

    along: Float[Array, ""]  # m, forward of the sole's centre
    gap: Float[Array, ""]  # m, straight down
    slope: Float[Array, "2"]  # the ground's gradient

    @property
    def upward(self) -> Float[Array, ""]:
        return jax.lax.rsqrt(1 + jnp.sum(self.slope**2, -1))


def sole_contacts(
    ground: Ground,
    origin: Float[Array, "3"],
    centre: Float[Array, "3"],
    axes: Float[Array, "3 3"],
) -> tuple[Float[Array, "4 3"], Float[Array, "4 3"], Float[Array, "4"]]:
    """Each quarter's contact: its place from `origin`, the ground's normal, and the distance."""
    forward, left, _ = axes.T

    def probe(along: Array, across: Array) -> _Probe:
        point = centre + along * forward + across * left
        height, slope = ground.facet(origin[:2] + point[:2])
        return _Probe(along, point[2] + (origin[2] - height), slope)

    def contact(points: Float[Array, "points 3"]) -> tuple[Array, Array, Array]:
        probes, sense = jax.vmap(probe)(points[:, 0], points[:, 1]), jnp.sign(points[0, 0])
        distances, outward = probes.gap * probes.upward, _OUTWARD * jnp.abs(points).sum(-1)
        best = jnp.argmin(jnp.where(distances < 0, distances - outward, distances))
        found, across = jax.tree.map(lambda x: x[best], probes), points[best, 1]
        edge = _edge_beside(found, lambda along: probe(along, across), forward)
        inward = sense * (found.along - edge.along)
        found = select(edge.gap + _OUTWARD * inward < found.gap, edge, found)
        normal = jnp.append(-found.slope, 1) * found.upward
        return centre + found.along * forward + across * left, normal, found.gap * found.upward

    return jax.vmap(contact)(floats(POINTS))


def _edge_beside(start: _Probe, probe: Callable[[Array], _Probe], forward: Array) -> _Probe:
    """Where the sole crosses an edge of the ground, between `start` and the next point, if it does.

    Points alone would hook over the edge of a stair like the teeth of a rack, where a flat sole
    slides. The edge is bracketed by bisection, and then lies where its two facets meet.
    """

    def rate(at: _Probe) -> Array:
        """Of the gap, along the sole."""
        return forward[2] - jnp.sum(at.slope * forward[:2])

    way = jnp.where(rate(start) < 0, 1, -1)
    near, far = start, start
    for halvings in range(1, 1 + _BISECTIONS):
        along = near.along + way * _SPACING / 2**halvings
        middle = probe(jnp.clip(along, -FOOT_SIZE[0], FOOT_SIZE[0]))
        before = (way * rate(middle) < 0) & (middle.gap <= near.gap)
        near, far = select(before, middle, near), select(before, far, middle)
    crossed = way * rate(far) > 1e-4
    bend = jnp.where(crossed, rate(far) - rate(near), 1)
    span = far.along - near.along
    run = (near.gap - far.gap + rate(far) * span) / bend
    run = jnp.clip(run, jnp.minimum(span, 0), jnp.maximum(span, 0))
    # Between the facets' normals lies the one that is square to the sole's length.
    slope = (rate(far) * near.slope - rate(near) * far.slope) / bend
    return select(crossed, _Probe(near.along + run, near.gap + rate(near) * run, slope), near)
