"""Digit has no sensor under its feet. It feels the ground by how far its leaf springs bend.

Bend both springs of a leg a little, with its motors held. The work of that is done by the force on
the foot, and by the inertia and the weight of the links that move. All but the force can be
measured, so even a fast swing or a ringing spring is not taken for a touch.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, floats, length, product, quaternion_matrix
from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.digit.dynamics import ARMATURE, DAMPING
from bipedjax.robots.digit.kinematics import (
    DIRECTIONS,
    FOOT_LINK,
    LINKS,
    MOVES,
    Robot,
    forward_kinematics,
)
from bipedjax.robots.digit.parameters import HINGES
from bipedjax.robots.sensing.estimator import Estimate, angle_gain
from bipedjax.robots.sensing.instruments import Datasheet
from bipedjax.robots.sensing.onboard import ContactDetector

_SHIN, _TARSUS, _HEEL = (LINKS.index(name) for name in ("shin", "tarsus", "heel-spring"))
_STIFFNESS = np.array([HINGES[name].stiffness for name in LINKS])
# rad of each spring of the (left, right) leg that lift a standing foot by about a metre.
_BEND = np.outer([-1, 1], 1.2 * np.eye(len(LINKS))[_SHIN] + 2.1 * np.eye(len(LINKS))[_HEEL])
_PER_RADIAN = float(np.linalg.norm(_BEND[0] * _STIFFNESS))  # N, of an encoder's error
_UNSPRUNG = 0.8  # kg m, about, that a joint's rate of 1 rad/s stands for
_HALF_WEIGHT = 235.0  # N
_MISFIT = 6.0  # N, standard deviation of what the model leaves out
_SURE = 3.5  # standard deviations of the force that count as a touch
_REMEMBERED = 60  # periods of swinging, over which the reading with no load is averaged


class Loads(eqx.Module):
    """Arrays run (left, right). The first three are of a period ago."""

    momenta: Float[Array, "2 11 6"]  # of each link, about its own centre
    rates: Float[Array, "2 11"]
    passive: Float[Array, "2 11"]  # N m, of the springs and the dampers
    zero: Float[Array, "2"]  # N, the reading with no load, which the encoders' biases shift
    swung: Float[Array, "2"]  # periods in that mean


class SpringContact(ContactDetector):
    robot: Robot

    def init(self, sheet: Datasheet, estimate: Estimate) -> Loads:
        still = jnp.zeros((2, len(LINKS), 6))
        passive = floats(_STIFFNESS) * estimate.angles.reshape(2, -1)
        return Loads(still, still[..., 0], passive, *jnp.zeros((2, 2)))

    def __call__(self, sheet: Datasheet, last: Loads, estimate: Estimate) -> tuple[Loads, Array]:
        angles, rates = estimate.angles.reshape(2, -1), estimate.rates.reshape(2, -1)
        momenta, bend, twists, lift = self._motions(estimate)
        weights = GRAVITY * self.robot.links.mass * twists[..., 5]
        inertial = jnp.sum(twists * (momenta - last.momenta), -1) / sheet.period + weights
        passive = floats(_STIFFNESS) * angles + floats(DAMPING) * rates
        torques = passive + sheet.newer * (last.passive - passive)  # between the two rates' times
        torques += floats(ARMATURE) * (rates - last.rates) / sheet.period
        load = jnp.sum(inertial + bend * torques, -1) - last.zero

        noise = _MISFIT**2 + (_PER_RADIAN * sheet.joint_noise) ** 2 * angle_gain(sheet) / 2
        noise += (_UNSPRUNG * sheet.joint_rate_noise / sheet.period) ** 2
        unknown = 1 / (1 / ((_PER_RADIAN * sheet.joint_bias) ** 2 + noise) + last.swung / noise)
        touching = load > _SURE * jnp.sqrt(noise + unknown)
        swinging = (estimate.still < 0.05) & ~touching
        zero = last.zero + swinging * unknown / (unknown + noise) * load
        swung = jnp.minimum(last.swung + swinging, _REMEMBERED)
        # Until a foot has swung, its springs' zero is unknown. But the robot began by standing.
        standing = (swung == 0) & (estimate.still > 0.5)
        force = jnp.where(touching, load / lift, standing * _HALF_WEIGHT)
        return Loads(momenta, rates, passive, zero, swung), force

    def _motions(self, estimate: Estimate) -> tuple[Array, Array, Array, Array]:
        """The links' momenta. Then the bend, the links' twists in it, and each foot's travel."""
        qpos, qvel = estimate.qpos, estimate.qvel
        axes = quaternion_matrix(qpos[3:7])
        pose = forward_kinematics(self.robot, axes, estimate.angles.reshape(2, -1))
        links = self.robot.links.moved(pose.origins, pose.axes)
        hinges = pose.axes[..., 2] * floats(DIRECTIONS)[:, None]

        def twists(rates: Array, spin: Array, velocity: Array) -> tuple[Array, Array]:
            turns = hinges * rates[..., None]
            spins = spin[None, None] + product(MOVES, turns)
            swept = velocity[None, None] + product(MOVES, jnp.cross(pose.origins, turns))
            return spins, swept + jnp.cross(spins, links.centre)

        spins, velocities = twists(qvel[6:].reshape(2, -1), apply(axes, qvel[3:6]), qvel[:3])
        momenta = apply(links.tensor, spins), links.mass[..., None] * velocities
        # The tarsus turns as far as keeps the length of the Achilles rod.
        top, bottom = pose.rod_ends[:, 0, :1], pose.rod_ends[:, 0, 1:]
        stretch = jnp.sum(jnp.cross(hinges, bottom - pose.origins) * (bottom - top), -1)
        tarsus = -jnp.sum(stretch * floats(_BEND), -1) / stretch[:, _TARSUS]
        bend = floats(_BEND).at[:, _TARSUS].set(tarsus)
        moved = jnp.concatenate(twists(bend, jnp.zeros(3), jnp.zeros(3)), -1)
        return jnp.concatenate(momenta, -1), bend, moved, length(moved[:, FOOT_LINK, 3:])
