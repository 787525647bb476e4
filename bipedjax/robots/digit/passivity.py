"""The paper's low-level controller: passivity-based tracking of joint references.

With e the motors' errors from their references, and the sliding variable s = ė + λe,

    torque = B̄⁻¹ (M̄ (q̈_d − λė) + H̄) − K s,

where the bars mark the dynamics with the contact forces and the pendulum's two unactuated
coordinates eliminated. The references come from the gait's targets by one step of inverse
kinematics. A planted foot's ankle follows no reference: it gives only the ankle torque.
"""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, attitude, attitude_error, floats, product
from bipedjax.lipm.gait import rotation
from bipedjax.robots.digit.controller import Controller
from bipedjax.robots.digit.dynamics import Dynamics
from bipedjax.robots.digit.parameters import MOTORS
from bipedjax.robots.digit.stepping import Stepping
from bipedjax.robots.digit.whole_body import PEAK_TORQUES, Targets, motor_torques
from bipedjax.robots.signals import Action, FootholdCommand, Observation

ANKLE_PITCH, ANKLE_ROLL = 20.0, 6.0  # N m, the most that the stance ankle is asked for
_TOES = np.array([name.startswith("toe") for name in MOTORS])


class PassivityController(Controller):
    """The same gait as `Controller`, tracked in the space of the motors."""

    rate: Float[Array, ""] = eqx.field(default=20.0, converter=floats)  # λ, 1/s
    # K of each motor, N m s/rad. At 200 Hz the rotors' inertias allow about twice as much.
    damping: Float[Array, "6"] = eqx.field(default=(25, 10, 20, 20, 2, 2), converter=floats)

    def act(
        self, memory: Stepping, observation: Observation, command: FootholdCommand
    ) -> tuple[Stepping, Action]:
        plan = command.plan
        limit = jnp.minimum(plan.torque_limit, jnp.where(plan.external, jnp.inf, ANKLE_PITCH))
        limited = replace(command, plan=replace(plan, torque_limit=limit))
        return super().act(memory, observation, limited)

    def track(self, body: Dynamics, targets: Targets) -> Float[Array, "2 6"]:
        frame = rotation(jnp.sum(targets.load * targets.feet[0, :, 3]))
        limits = jnp.array([ANKLE_ROLL, ANKLE_PITCH])
        moment = apply(frame, jnp.clip(apply(frame.T, targets.ankle_moment), -limits, limits))
        # Inverse dynamics whose only feedback is −λė gives the first term.
        only_rate = jnp.stack([0 * self.rate, self.rate])
        gains = replace(
            self.gains,
            swing=only_rate,
            torso=only_rate,
            height=only_rate,
            swing_attitude=jnp.zeros((2, 2)),
            counter_swing=jnp.zeros(2),
            spring_damping=0,
        )
        feedforward = motor_torques(gains, body, replace(targets, ankle_moment=moment))
        # Two batched factorisations that do not wait for each other can deadlock a CPU's threads.
        body = replace(body, jacobian=body.jacobian + 0 * feedforward[..., None])
        error, rate_error = motor_errors(body, targets)
        tracked = ~(targets.planted[:, None] & _TOES[None])
        torques = feedforward - tracked * self.damping[None] * (rate_error + self.rate * error)
        return jnp.clip(torques, -floats(PEAK_TORQUES), floats(PEAK_TORQUES))


def motor_errors(body: Dynamics, targets: Targets) -> Float[Array, "2 2 6"]:
    """(e, ė): each motor's angle and rate, less those that put the torso and the feet on target."""
    (value, rate, _), (yaw, yaw_rate, _) = targets.feet, targets.feet[..., 3].mean(-1)
    up, zero = jnp.array([0.0, 0.0, 1.0]), jnp.zeros_like(body.soles)

    def twist(angular: Array, linear: Array) -> Array:
        return jnp.hstack([angular, linear - jnp.cross(angular, body.soles)])

    turn = attitude_error(jax.vmap(attitude)(value[:, 3], targets.slopes), body.sole_axes)
    free = ~targets.planted[:, None]
    feet = free * twist(turn, value[:, :3] - body.com - body.soles)
    # The springs' share of a foot's motion is left out: damping it would make them ring.
    feet_rate = twist(zero + rate[:, 3:] * up[None], rate[:, :3])
    feet_rate -= body.measured_twists - body.spring_twists

    tilt = attitude_error(attitude(yaw, jnp.zeros(2)), body.torso_axes)
    torso = jnp.append(tilt, up * (targets.height[0] - body.com[2]))
    climb = targets.height[1] - body.momentum[5] / body.mass
    torso_rate = jnp.append(up * yaw_rate - body.torso_spin, up * climb)

    normal = product(body.jacobian.mT, body.jacobian) + 1e-4 * jnp.eye(6)[None]
    wanted = jnp.stack([torso[None] - feet, torso_rate[None] - feet_rate], -1)
    return jnp.moveaxis(jnp.linalg.solve(normal, product(body.jacobian.mT, wanted)), -1, 0)
