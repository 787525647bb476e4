"""The change of feet, and what it does to a small error."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.dynamics import augmented_dynamics
from bipedjax.lipm.gait import Gait


def reset_map(
    state: Float[Array, "2"], step_length: Float[Array, ""] | float, switch_time: float = 0.0
) -> Float[Array, "2"]:
    """The state seen from a foot `step_length` further on, after coasting for `switch_time`."""
    position, velocity = state
    return jnp.stack([position + velocity * switch_time - step_length, velocity])


def guard_saltation(
    omega: Float[Array, ""],
    state: Float[Array, "2"],
    step_length: Float[Array, ""] | float,
    switch_time: float = 0.0,
) -> Float[Array, "2 2"]:
    """The paper's saltation matrix, for feet that change when the CoM reaches `state`'s position.

    It grows without bound as the velocity goes to zero.
    """
    jacobian = jnp.array([[1.0, switch_time], [0.0, 1.0]], state.dtype)
    before = augmented_dynamics(omega, state)
    after = augmented_dynamics(omega, reset_map(state, step_length, switch_time))
    jump = after - jnp.sum(jacobian * before[None], 1)
    return jacobian.at[:, 0].add(jump / before[0])


def clock_saltation(gait: Gait) -> Float[Array, "2 2"]:
    """The saltation matrix of a gait that changes feet on the clock and steps by `place_foot`.

    An error cannot move the instant of the change, so this is the Jacobian of the reset.
    """
    return jnp.array([[0, gait.placement_gain], [0, 1]])
