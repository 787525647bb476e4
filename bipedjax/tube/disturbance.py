"""What an error in the ground's height does to the pendulum."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.lipm.gait import GRAVITY, Gait

# A perfect map would give a tube of no size, which rounding alone would leave.
LEAST_HEIGHT_ERROR = 1e-3  # m


def stiffness_errors(gait: Gait, height_error: Float[Array, ""] | float) -> Float[Array, "2"]:
    """Least and greatest true ω² minus the nominal one, when the ground is off by up to this."""
    error = jnp.clip(height_error, LEAST_HEIGHT_ERROR, 0.9 * gait.height)
    return GRAVITY / (gait.height + jnp.stack([error, -error])) - gait.omega**2


def disturbance_bound(
    gait: Gait,
    height_error: Float[Array, ""] | float,
    reach: Float[Array, ""] | float,
    torque: Float[Array, ""] | float,
) -> Float[Array, ""]:
    """Largest |w| = |Δω² (x − τ/mg)| in m/s², for |x| up to `reach` and |τ| up to `torque`."""
    return stiffness_errors(gait, height_error)[1] * (reach + torque / gait.weight)
