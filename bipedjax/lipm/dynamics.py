"""The sagittal pendulum: its torque and disturbance, its energy, and the paper's step map."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.gait import GRAVITY, MASS, Gait, flow


def state_space(omega: Float[Array, ""]) -> tuple[Float[Array, "2 2"], Float[Array, "2"]]:
    """A and B of the augmented pendulum, whose input is the pitch torque in N m."""
    return jnp.array([[0, 1], [omega**2, 0]]), jnp.array([0, -(omega**2) / (MASS * GRAVITY)])


def augmented_dynamics(
    omega: Float[Array, ""],
    state: Float[Array, "2"],
    torque: Float[Array, ""] | float = 0.0,
    disturbance: Float[Array, ""] | float = 0.0,
) -> Float[Array, "2"]:
    """Rate of (position, velocity) under a pitch torque and a disturbing acceleration."""
    position, velocity = state
    return jnp.stack([velocity, omega**2 * (position - torque / (MASS * GRAVITY)) + disturbance])


def orbital_energy(
    omega: Float[Array, ""], state: Float[Array, "*axes 2"]
) -> Float[Array, " *axes"]:
    """Energy per unit mass; positive when the CoM passes over the foot."""
    return (state[..., 1] ** 2 - (omega * state[..., 0]) ** 2) / 2


def global_step(
    gait: Gait, state: Float[Array, "5"], control: Float[Array, "2"], slope: Float[Array, "2"]
) -> Float[Array, "5"]:
    """The paper's step map, which has no lateral motion.

    `state` is the CoM's (x, y, z), its forward velocity and the heading. `control` is the foot's
    lead over the CoM and the change of heading. `slope` is the ground's gradient under the CoM.
    """
    speed, heading = state[3:]
    lead, turn = control
    offset, speed = flow(gait.omega, jnp.stack([-lead, speed]), gait.duration)
    advance = (offset + lead) * jnp.stack([jnp.cos(heading), jnp.sin(heading)])
    rest = jnp.stack([state[2] + jnp.sum(slope * advance), speed, heading + turn])
    return jnp.concatenate([state[:2] + advance, rest])
