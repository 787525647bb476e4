"""Where a foot meets a height field, for an engine that takes a fixed number of contacts."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import apply, length, select
from bipedjax.terrain.ground import Ground

# A point further in takes over only if it is this much deeper for each metre. On level ground the
# corners then carry the foot, however it rocks.
_OUTWARD = 0.03
_BISECTIONS = 4


class _Probe(NamedTuple):
    """The ground under one point of a foot."""

    along: Float[Array, ""]  # m, from one of the pad's own points towards a neighbour
    gap: Float[Array, ""]  # m, straight down
    slope: Float[Array, "2"]  # the ground's gradient

    @property
    def upward(self) -> Float[Array, ""]:
        return jax.lax.rsqrt(1 + jnp.sum(self.slope**2, -1))


def pad_contact(
    ground: Ground,
    origin: Float[Array, "3"],
    centre: Float[Array, "3"],
    axes: Float[Array, "3 3"],
    balls: Float[Array, "points 3"],
    neighbours: Float[Array, "points 2 3"],
    radius: Float[Array, ""],
) -> tuple[Float[Array, "3"], Float[Array, "2"], Float[Array, ""]]:
    """The centre of the ball that bears, the gradient that it bears on, and its distance.

    The last three arguments are a `Pad`'s, whose geom has this `centre` and these `axes`. Places
    are taken from `origin`.
    """

    def probe(point: Array, along: Array) -> _Probe:
        height, slope = ground.facet(origin[:2] + point[:2])
        return _Probe(along, point[2] + (origin[2] - height), slope)

    points = centre + apply(axes, balls)
    probes = jax.vmap(probe)(points, jnp.zeros(len(balls)))
    distances, inward = probes.gap * probes.upward - radius, jnp.abs(balls - balls[0]).sum(-1)
    best = jnp.argmin(jnp.where(distances < 0, distances + _OUTWARD * inward - 1, distances))
    found, point = jax.tree.map(lambda x: x[best], (probes, points))
    if len(balls) > 1:
        outer, inner = apply(axes, neighbours[best])
        inwards = _rate(found, inner) < 0
        step = jnp.where(inwards, inner, outer)
        way = step / length(step)
        edge = _edge_beside(found, lambda along: probe(point + along * way, along), step)
        deeper = edge.gap + _OUTWARD * jnp.where(inwards, edge.along, -edge.along) < found.gap
        found = select(deeper, edge, found)
        point += found.along * way
    return point, found.slope, found.gap * found.upward - radius


def _rate(at: _Probe, way: Float[Array, "3"]) -> Float[Array, ""]:
    """Of the gap, along `way`."""
    return way[2] - jnp.sum(at.slope * way[:2])


def _edge_beside(start: _Probe, probe: Callable[[Array], _Probe], step: Array) -> _Probe:
    """Where the foot crosses an edge of the ground within `step` of `start`, if it does.

    Points alone would hook over the edge of a stair like the teeth of a rack, where a flat sole
    slides. The edge is bracketed by bisection, and then lies where its two facets meet.
    """
    near, far, way = start, start, step / length(step)
    for halvings in range(1, 1 + _BISECTIONS):
        middle = probe(near.along + length(step) / 2**halvings)
        before = (_rate(middle, way) < 0) & (middle.gap <= near.gap)
        near, far = select(before, middle, near), select(before, far, middle)
    falling, rising = _rate(near, way), _rate(far, way)
    crossed, span = rising > 1e-4, far.along - near.along
    bend = jnp.where(crossed, rising - falling, 1)
    run = jnp.clip((near.gap - far.gap + rising * span) / bend, 0, jnp.maximum(span, 0))
    # Between the facets' normals lies the one that is square to the foot's length.
    slope = (rising * near.slope - falling * far.slope) / bend
    edge = _Probe(near.along + run, near.gap + falling * run, slope)
    return select(crossed & (falling < 0), edge, near)
