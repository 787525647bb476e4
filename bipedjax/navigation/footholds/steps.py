"""The limits of one step among footholds. The search and the route both keep to these."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import length
from bipedjax.lipm.gait import TRAILING, Gait, in_frame, rotation
from bipedjax.mpc.terms import Footstep, Terms, least_slack
from bipedjax.terrain.footholds import GRIP, HEADINGS, Footholds

NARROWEST, WIDEST, BACKWARDS = 0.15, 0.37, 0.15  # m, from one foot to the next
_SLIPPING = 50.0  # times the square of the share of GRIP used, beyond three quarters


class Foot(NamedTuple):
    point: Float[Array, "2"]  # m
    height: Float[Array, ""]  # m
    heading: Float[Array, ""]  # rad
    side: Float[Array, ""]


class Rules(eqx.Module):
    """All that a step's limits depend on. Each is the m by which it is broken, if positive."""

    gait: Gait
    footholds: Footholds
    terms: Terms

    def excess(self, before: Foot, stance: Foot, foot: Foot) -> Float[Array, ""]:
        """How far the swing from `before` to `foot` breaks its worst limit."""
        limits = *self.step_limits(stance, foot), *self.swing_limits(before, stance, foot)
        return functools.reduce(jnp.maximum, limits)

    def step_limits(self, stance: Foot, foot: Foot) -> list[Float[Array, ""]]:
        gait, ground = self.gait, self.footholds
        forward, left = in_frame(rotation(foot.heading), foot.point - stance.point)
        allowed = gait.max_step_height - ground.read(ground.half_widths, foot.point)
        trailing = TRAILING * jnp.maximum(foot.side * (foot.heading - stance.heading), 0)
        limits = [
            -ground.margin(foot.point, foot.heading),
            jnp.abs(foot.height - stance.height) - allowed,
            NARROWEST + trailing - foot.side * left,
            foot.side * left - WIDEST,
            forward - gait.max_step_length,
            -forward - BACKWARDS,
            (self.friction(stance, foot) - GRIP) * gait.height,
        ]
        if self.terms:
            limits.append(-least_slack(self.terms, self.footstep(stance, foot)))
        return limits

    def swing_limits(self, before: Foot, stance: Foot, foot: Foot) -> list[Float[Array, ""]]:
        gait, ground, ahead = self.gait, self.footholds, rotation(foot.heading)[:, 0]
        forward = jnp.sum(ahead * (foot.point - stance.point))
        behind = jnp.sum(ahead * (stance.point - before.point))
        # The CoM's speed at touchdown, were the later steps like the last.
        speed = gait.omega / 2 * (forward + 2 * behind / jnp.expm1(gait.omega * gait.duration))
        passed = (before.point + share * (foot.point - before.point) for share in (0.3, 0.5, 0.7))
        top = functools.reduce(jnp.maximum, (ground.read(ground.obstacles, at) for at in passed))
        return [
            # The swing too rises by one step's limit at most, so both feet meet on a high tread.
            jnp.abs(foot.height - before.height) - gait.max_step_height - 0.02,
            top - jnp.minimum(before.height, foot.height) - gait.max_step_height - 0.04,
            (speed - gait.max_speed) / gait.omega,
        ]

    def friction(self, stance: Foot, foot: Foot) -> Float[Array, ""]:
        """Shear over normal force as the feet change, when each leg leans by half of the step."""
        ground, lean = self.footholds, (foot.point - stance.point) / (2 * self.gait.height)
        pushing, braking = (ground.read(ground.slopes, one.point) for one in (stance, foot))
        return jnp.maximum(
            length(pushing + lean) / jnp.maximum(1 - jnp.sum(pushing * lean), 0.1),
            length(braking - lean) / jnp.maximum(1 + jnp.sum(braking * lean), 0.1),
        )

    def slipping(self, stance: Foot, foot: Foot) -> Float[Array, ""]:
        """The cost of the friction that a step uses."""
        return _SLIPPING * jnp.maximum(self.friction(stance, foot) / GRIP - 0.75, 0) ** 2

    def body(self, foot: Foot) -> Float[Array, "2"]:
        return foot.point - foot.side * self.gait.width / 2 * rotation(foot.heading)[:, 1]

    def turned(self, heading: Array, turn: Array) -> Array:
        """Towards one of the headings at which the sole was tested."""
        unit = 2 * jnp.pi / HEADINGS
        wanted = (jnp.round(heading / unit) + turn) * unit
        return jnp.clip(wanted, heading - self.gait.max_turn, heading + self.gait.max_turn)

    def footstep(self, stance: Foot, foot: Foot) -> Footstep:
        """As users' terms see it. The CoM and speed are those of a steady walk of such steps."""
        gait, ground, frame = self.gait, self.footholds, rotation(foot.heading)
        forward = in_frame(frame, foot.point - stance.point)[0]
        shifts = jnp.eye(2) * gait.sole_width / 2
        rises = [[ground.read(ground.heights, foot.point + s * d) for d in shifts] for s in (1, -1)]
        return Footstep(
            foothold=jnp.append(foot.point, foot.height),
            previous=jnp.append(stance.point, stance.height),
            slope=(jnp.stack(rises[0]) - jnp.stack(rises[1])) / gait.sole_width,
            com=self.body(foot) + forward / 2 * frame[:, 0],
            speed=forward * gait.omega / (2 * jnp.tanh(gait.omega * gait.duration / 2)),
            turn=foot.heading - stance.heading,
            heading=foot.heading,
            side=foot.side,
        )
