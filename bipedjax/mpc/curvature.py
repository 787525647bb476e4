"""The Lagrangian's second derivatives, beyond the products of first ones."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.mpc.horizon import (
    CLEAR,
    DOWN,
    LEAD,
    UP,
    Evaluation,
    Horizon,
    Rows,
    speed_weights,
)
from bipedjax.mpc.jacobians import Directions, Jacobians, pull_ground, pull_pendulum, pull_points
from bipedjax.mpc.lanes import hold, total


class Curvature(NamedTuple):
    """Each is the second derivative by the variables named."""

    bend: Float[Array, "3 1 horizon lanes"]  # a foothold's xx, xy and yy
    arc: Directions  # heading twice: turning swings a velocity round an arc
    twist: Directions  # speed and heading
    entry: tuple[Directions, Directions] | None  # turn twice; turn and the previous speed


def positive_curvature(
    horizon: Horizon, at: Evaluation, jacobians: Jacobians, multipliers: Rows
) -> Curvature:
    """As much of the curvature as keeps the model convex, for the search."""
    (xx, xy, yy), arc, twist = _main_terms(horizon, at, jacobians, multipliers)
    mean, skew = (xx + yy) / 2, (xx - yy) / 2
    spread = jnp.sqrt(skew**2 + xy**2) + 1e-9
    high, low = jnp.maximum(mean + spread, 0), jnp.maximum(mean - spread, 0)
    mean, share = (high + low) / 2, (high - low) / (2 * spread)
    bend = jnp.stack([mean + share * skew, share * xy, mean - share * skew])

    # The turn cost gives even the smoothest change of headings this much stiffness.
    steps = multipliers.shape[1]
    arc, least = jnp.maximum(arc, 0), 2 * horizon.weights.turn[None, None] / steps**2
    room = 0.8 * jnp.sqrt(2 * speed_weights(horizon)[None] * (arc + least))
    return Curvature(hold(bend)[:, None], hold(arc), hold(jnp.clip(twist, -room, room)), None)


def exact_curvature(
    horizon: Horizon, at: Evaluation, jacobians: Jacobians, multipliers: Rows
) -> Curvature:
    """All of it, for derivatives of the solution. The map must be sampled to third order."""
    main, arc, twist = _main_terms(horizon, at, jacobians, multipliers)
    x, y = 2 * horizon.weights.slope[None, None] * at.ground.gradient[:, 0]
    half_width, third = (multipliers[UP] + multipliers[DOWN]) * horizon.spread, at.ground.third
    bend = [
        main[i]
        + x * third[i]
        + y * third[i + 1]
        + half_width * scale
        + multipliers[CLEAR] * clearance
        for i, (_, scale, clearance) in enumerate(at.ground.second)
    ]
    on_entry, _ = pull_pendulum(jacobians, list(multipliers[LEAD:UP, None]))
    entry = -on_entry * at.motion.entry[:1], -on_entry * at.motion.turning[1:]
    return Curvature(hold(jnp.stack(bend))[:, None], hold(arc), hold(twist), entry)


def _main_terms(
    horizon: Horizon, at: Evaluation, jacobians: Jacobians, multipliers: Rows
) -> tuple[list[Array], Directions, Directions]:
    xx, xy, yy = (layers[0] for layers in at.ground.second)
    weight = 2 * horizon.weights.slope[None]
    pressure, on_feet = pull_ground(jacobians, list(multipliers[UP:, None]))
    bend = [
        weight * (xx**2 + xy**2) + pressure[0] * xx,
        weight * xy * (xx + yy) + pressure[0] * xy,
        weight * (xy**2 + yy**2) + pressure[0] * yy,
    ]
    force = pull_points(horizon, jacobians.on_feet + on_feet, jacobians.on_com)
    cos, sin = jacobians.forward
    return bend, -total(force * at.motion.velocity[:, None]), force[1] * cos - force[0] * sin
