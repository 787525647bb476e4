"""The standing posture in which a trial begins."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, attitude, attitude_error
from bipedjax.kernels.hints import sparse
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.robots.digit.kinematics import (
    DRIVEN_LINKS,
    LINKS,
    MOTOR_LINKS,
    Robot,
    forward_kinematics,
)
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.robots.feet import GRID
from bipedjax.terrain.ground import Ground

_FREE = np.eye(len(LINKS))[:, np.concatenate([MOTOR_LINKS, DRIVEN_LINKS])]
_TORSO_FROM_COM = np.array([0.022, 0, 0.033])  # m, when standing
_SOLE = np.pad(GRID.reshape(-1, 2), ((0, 0), (0, 1))) * FOOT_SIZE
_STEEPEST = 0.4  # gradient beyond which a foot starts on its edge, to spare the ankle's limits
# m. A sole at exactly no distance touches or not as rounding has it, which spoils finite
# differences. Those need float64, and float32 cannot hold so small a gap.
_HOVER = 1e-10


@sparse()
def standing_posture(
    robot: Robot, gait: Gait, ground: Ground, position: Float[Array, "2"], heading: Float[Array, ""]
) -> tuple[Float[Array, "29"], Float[Array, "2 3"]]:
    """`qpos` with both feet resting on the ground either side of `position`, and the two soles."""

    def rest(point: Float[Array, "2"]) -> tuple[Float[Array, "3"], Float[Array, "3 3"]]:
        spread = apply(rotation(heading), _SOLE[:, :2])
        heights = jax.vmap(ground.height)(point + spread)
        slope = apply(rotation(heading), apply(np.linalg.pinv(_SOLE[:, :2]), heights))
        axes = attitude(heading, jnp.clip(slope, -_STEEPEST, _STEEPEST))
        under = apply(axes, _SOLE)
        lifts = jax.vmap(ground.height)(point + under[:, :2]) - under[:, 2]
        lift = lifts.max() + _HOVER if lifts.dtype == np.float64 else lifts.max()
        return jnp.append(point, lift), axes

    across = rotation(heading)[:, 1] * gait.width / 2
    soles, sole_axes = jax.vmap(rest)(position + jnp.stack([across, -across]))
    torso_axes = attitude(heading, jnp.zeros(2))
    base = jnp.append(position, soles[:, 2].mean() + gait.height)
    base += apply(torso_axes, _TORSO_FROM_COM)

    def residual(free: Float[Array, "2 9"]) -> Float[Array, "2 9"]:
        pose = forward_kinematics(robot, torso_axes, apply(_FREE, free))
        lengths = jnp.linalg.norm(pose.rod_ends[:, :, 1] - pose.rod_ends[:, :, 0], axis=-1)
        turn = attitude_error(sole_axes, pose.sole_axes)
        return jnp.hstack([pose.soles - (soles - base), turn, lengths - robot.rod_lengths])

    def newton_step(_: int, free: Float[Array, "2 9"]) -> Float[Array, "2 9"]:
        # The legs are independent, so one shift applied to both gives each its own Jacobian.
        jacobian, error = jax.jacfwd(lambda shift: (residual(free + shift),) * 2, has_aux=True)(
            jnp.zeros(9)
        )
        return free - jnp.clip(jnp.linalg.solve(jacobian, error[..., None])[..., 0], -0.3, 0.3)

    free = jax.lax.fori_loop(0, 8, newton_step, jnp.zeros((2, 9)))
    quaternion = jnp.array([jnp.cos(heading / 2), 0, 0, jnp.sin(heading / 2)])
    return jnp.concatenate([base, quaternion, apply(_FREE, free).ravel()]), soles
