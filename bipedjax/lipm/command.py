"""What the planner asks of a walker for one step, and what the walker reports back."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import floats
from bipedjax.lipm.gait import Step, in_frame, rotation

# Unit vectors (forward, left), anticlockwise.
RAYS = np.stack([way(np.arange(24) * np.pi / 12) for way in (np.cos, np.sin)], 1)
_ALONG = 0.3  # what a miss along the foot counts, against one across it
_TURN_GAIN = 2.0  # 1/s, yaw rate per heading error


class Swing(eqx.Module):
    """The swing foot's path over mapped ground. Times are shares of the step."""

    departure: Float[Array, ""]  # until then it only rises
    summit: Float[Array, ""]  # it is highest
    arrival: Float[Array, ""]  # it is over its foothold
    apex: Float[Array, ""]  # m, its greatest height
    stretch: Float[Array, ""]  # m, added to the CoM's height by the end of the step
    # m from the foothold along each of the RAYS, within which the sole is still safe.
    room: Float[Array, " rays"]
    outward: Float[Array, ""] | float = 0.0  # m, to land wider than balance asks

    def confine(self, command: "Command", point: Float[Array, "2"]) -> Float[Array, "2"]:
        """The best place on the chosen tread, if `point` is not on it.

        An ankle can make up a miss along the foot far better than one across it.
        """
        frame, aim = rotation(command.following.heading), command.foothold[:2]
        weights = jnp.array([_ALONG, 1])
        corners = self.room[:, None] * floats(RAYS) * weights[None]
        wanted, sides = in_frame(frame, point - aim) * weights, jnp.roll(corners, -1, 0) - corners
        along = jnp.sum((wanted[None] - corners) * sides, 1) / (jnp.sum(sides**2, 1) + 1e-12)
        nearest = corners + jnp.clip(along, 0, 1)[:, None] * sides
        best = nearest[jnp.argmin(jnp.sum((nearest - wanted[None]) ** 2, 1))]
        turns = _cross(corners, wanted[None])
        between = (turns >= 0) & (jnp.roll(turns, -1) <= 0)
        inside = between & (_cross(sides, wanted[None] - corners) >= 0)
        return jnp.where(inside.any(), point, aim + in_frame(frame.T, best / weights))


def _cross(first: Float[Array, "n 2"], second: Float[Array, "n 2"]) -> Float[Array, " n"]:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


class Command(eqx.Module):
    """Issued once the stance foot has landed. Holds nothing of the true terrain."""

    step: Step  # under way; the previous command's `following`
    following: Step  # begins when the swing foot lands
    foothold: Float[Array, "3"]  # m, where the swing foot should land, at the expected height
    slope: Float[Array, "2"]  # expected gradient of the ground there, in world axes
    clearance_height: Float[Array, ""]  # m, highest expected ground under the swing
    gain: Float[Array, "2"]  # pitch torque = gain · (state - reference); zero for no torque
    torque_limit: Float[Array, ""]  # N m
    external: Bool[Array, ""]  # the paper's flywheel applies the torque, not the ankle
    # These two are given where the map resolves a foot.
    swing: Swing | None = None
    upcoming: "Command | None" = None  # the command that will probably follow

    def shifted(self, offset: Float[Array, "3"]) -> "Command":
        upcoming = self.upcoming and self.upcoming.shifted(offset)
        swing = self.swing and replace(self.swing, apex=self.swing.apex + offset[2])
        places = {"foothold": self.foothold + offset, "clearance_height": self.crest + offset[2]}
        return replace(self, **places, swing=swing, upcoming=upcoming)

    @property
    def stride(self) -> Step:
        """Another name for `step`."""
        return self.step

    @property
    def crest(self) -> Float[Array, ""]:
        """Another name for `clearance_height`."""
        return self.clearance_height


class VelocityCommand(eqx.Module):
    """Where to go for one step, for a walker that picks its own footholds."""

    direction: Float[Array, ""]  # rad, in the world
    speed: Float[Array, ""]  # m/s; zero to stand
    trim: Float[Array, "2"]  # m/s in the world, to cancel a drift such as a slope causes
    pace: Float[Array, "3"]  # the most (forward, sideways, yaw rate)

    def shifted(self, offset: Float[Array, "3"]) -> "VelocityCommand":
        return self

    def facing(self, heading: Float[Array, ""]) -> Float[Array, "3"]:
        """(forward m/s, left m/s, yaw rate rad/s) for a robot that now has this heading."""
        cos, sin = jnp.cos(self.direction - heading), jnp.sin(self.direction - heading)
        turn = _TURN_GAIN * jnp.arctan2(sin, cos) * (self.speed > 0)
        wanted = self.speed * jnp.stack([jnp.maximum(cos, 0), sin])
        wanted += in_frame(rotation(heading), self.trim)
        return jnp.clip(jnp.append(wanted, turn), -self.pace, self.pace)


class Departure(eqx.Module):
    """How far a walker finds itself from the reference, early in a step."""

    capture: Float[Array, "2"]  # m, error of the capture point, (forward, left)
    time: Float[Array, ""]  # s since the step began


class Measurement(eqx.Module):
    """What a planner is told after a step, in the map's places."""

    foot: Float[Array, "3"]  # m, of the last sole to land
    slope: Float[Array, "2"] | None = None  # its gradient
    # These are given by a walker that picks its own footholds.
    com: Any = None  # m
    heading: Any = None  # rad
    landed: Any = None  # a foot came down in this step
    deviations: Float[Array, "3"] | None = None  # m, of its places, if they are estimated
    departure: Departure | None = None  # in the step that has just begun

    def shifted(self, offset: Float[Array, "3"]) -> "Measurement":
        com = None if self.com is None else self.com + offset[:2]
        return replace(self, foot=self.foot + offset, com=com)


class Belief(eqx.Module):
    """A step as the robot's own sensors showed it."""

    measured: Measurement
    # Of the base's (x, y, z, yaw) and velocity at the end: the estimate less the truth, and the
    # standard deviations that the estimator gives, if there is one.
    error: Float[Array, "7"]
    deviations: Float[Array, "7"] | None


class Symptoms(eqx.Module):
    """What shows a step going wrong. A `Record` has the same fields, and gives their meanings."""

    push: Float[Array, ""]
    saturation: Float[Array, ""]
    # These are given by a walker that has a body.
    saturated_motor: Int[Array, ""] | None = None
    slip: Float[Array, "2"] | None = None
    slip_place: Float[Array, "2"] | None = None
    foot_tilt: Float[Array, "2"] | None = None
    scuff: Float[Array, "2"] | None = None
    scuff_place: Float[Array, "2"] | None = None


class Outcome(eqx.Module):
    """One whole step as it really went, at its `sample_times`."""

    position: Float[Array, " ticks"]  # m, CoM - stance foot along the heading
    velocity: Float[Array, " ticks"]  # m/s, of the CoM along the heading
    momentum_velocity: Float[Array, " ticks"]  # m/s, momentum about the foot / (mass · height)
    torque: Float[Array, " ticks"]  # N m, from the torque law
    foothold: Float[Array, "3"]  # m, centre of the sole that carries the following step
    com: Float[Array, "2"]  # m, world position at the end
    speed: Float[Array, ""]  # m/s, horizontal, at the end
    fell: Bool[Array, ""]
    slope: Float[Array, "2"] | None = None  # gradient of that sole, if the walker has soles
    # m, the least distances in this step, if the walker has legs. Negative is a collision.
    shin_clearance: Float[Array, ""] | None = None  # from the lower legs to the ground
    leg_clearance: Float[Array, ""] | None = None  # from one leg to the other
    body_clearance: Float[Array, ""] | None = None  # from the rest of the body to the ground
    # These are given if the robot's senses are not perfect.
    stance: Float[Array, "3"] | None = None  # m, centre of the sole that carried this step
    belief: Belief | None = None
    symptoms: Symptoms | None = None
    lateral: Float[Array, "ticks 2"] | None = None  # (position, momentum velocity) to the left
    departure: Departure | None = None  # as the controller sensed it; no record reads this

    @property
    def measurement(self) -> Measurement:
        seen = self.belief.measured if self.belief else Measurement(self.foothold, self.slope)
        return replace(seen, departure=self.departure)
