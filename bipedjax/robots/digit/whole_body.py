"""Inverse dynamics: from the wanted motion and centre of pressure to motor torques."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply, attitude, attitude_error, eliminate, floats, product
from bipedjax.kernels.hints import sparse
from bipedjax.lipm.gait import GRAVITY
from bipedjax.robots.digit.dynamics import Dynamics
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.parameters import HINGES, MOTORS
from bipedjax.tube.lateral import ROLL_LIMIT

PEAK_TORQUES = np.array([HINGES[name].peak_torque for name in MOTORS])
KNEE = MOTORS.index("knee")
PRESSURE_LIMITS = np.array([0.1, ROLL_LIMIT])  # m from the sole's centre, inside its edges
FRICTION_LIMIT = 0.62  # about the least of the usual grounds
# It is lowered by this much for each m/s at which the foot slides, between these speeds.
EASING, SLIDING = 0.5, (0.05, 0.45)
FRICTION_GAMBLE = 14.0  # added per unit of 1 - cos(torso tilt): a slip is better than toppling
TWIST_ARM = 0.07  # m, the lever by which friction resists a foot's yaw
LEAST_WEIGHT, MOST_WEIGHT = 0.4, 1.8  # of the robot's own, on the ground
PRELOAD = 20.0  # N, on a foot that waits for its turn


class Targets(eqx.Module):
    """What the gait wants in this control period. Arrays over feet run (left, right)."""

    planted: Bool[Array, "2"]
    load: Float[Array, "2"]  # share of the ground force on each foot
    feet: Float[Array, "3 2 4"]  # (value, rate, acceleration) of each sole's (x, y, z, yaw)
    slopes: Float[Array, "2 2"]  # gradient for each free sole to lie on
    height: Float[Array, "3"]  # (value, rate, acceleration) of the CoM's z
    ankle_moment: Float[Array, "2"]  # N m about world x and y, from the ground
    external_moment: Float[Array, "2"]  # N m about world x and y, on the torso
    pitch_axis: Float[Array, "3"]
    # kg m²/s to add about the CoM, for its velocity to equal the pendulum's.
    pitch_momentum: Float[Array, ""]
    standing: Bool[Array, ""] | bool = False  # both feet stay down


@sparse()
def motor_torques(gains: Gains, body: Dynamics, targets: Targets) -> Float[Array, "2 6"]:
    """Torques within the motors' limits, from ground forces within friction and the soles."""
    # The ground holds a planted foot still, so it is the rigid motion that would seem to shake.
    planted = targets.planted[:, None]
    twists = jnp.where(planted, body.measured_twists, body.foot_twists)
    wanted, turn = _foot_accelerations(gains, body, targets, twists)
    # Damped least squares keeps a leg near full stretch from asking for unbounded torque.
    normal = product(body.jacobian.mT, body.jacobian) + 1e-5 * jnp.eye(6)[None]
    inverse = eliminate(normal, body.jacobian.mT)
    free_motion = apply(inverse, wanted - body.foot_bias)

    # With the feet's motion fixed, the net wrench is affine in the base's acceleration.
    matrix = body.inertia - product(body.coupling, inverse).sum(0)
    offset = body.bias + apply(body.coupling, free_motion).sum(0)
    base = _base_acceleration(gains, body, targets, matrix, offset)
    wrenches = foot_wrenches(body, targets, apply(matrix, base) + offset)

    # A free foot is so light that motor friction would swamp an acceleration task.
    level = body.sole_axes[:, :2, :2]
    stiffness, damping = gains.swing_attitude[:, None]
    guide = stiffness * apply(level.mT, turn[:, :2]) - damping * apply(level.mT, twists[:, :2])
    # A planted one can tip over a bump, and the ankle's torque would then fling it.
    steady = -gains.rocking_damping[None] * apply(level.mT, twists[:, :2])
    wrenches = wrenches.at[:, :2].add(-apply(level, jnp.where(planted, steady, guide)))
    torques = (
        apply(body.coupling.mT, base)
        + apply(body.motor_inertia, free_motion - apply(inverse, base))
        + body.motor_bias
        - apply(body.jacobian.mT, wrenches)
    )
    # A loaded leg would ring on its springs, so the knee gives way as they bend.
    ringing = jnp.sum(inverse[:, KNEE] * body.spring_twists, -1) * targets.planted
    torques = torques.at[:, KNEE].add(gains.spring_damping * ringing)
    return jnp.clip(torques, -floats(PEAK_TORQUES), floats(PEAK_TORQUES))


def foot_wrenches(body: Dynamics, targets: Targets, net: Float[Array, "6"]) -> Float[Array, "2 6"]:
    """As much of the net wrench as the ground can give, shared between the feet."""
    normal = _by_load(targets, body.sole_axes[..., 2])
    normal /= jnp.linalg.norm(normal)
    pressing = jnp.sum(net[3:] * normal)
    shear = net[3:] - pressing * normal
    shear_size = jnp.sqrt(jnp.sum(shear**2) + 1e-6)
    friction = FRICTION_LIMIT + FRICTION_GAMBLE * (1 - body.torso_axes[2, 2])
    spin, velocity = jnp.split(body.measured_twists, 2, -1)
    sliding = -jnp.sum(_by_load(targets, velocity + jnp.cross(spin, body.soles)) * shear)
    friction -= EASING * (jnp.clip(sliding / shear_size, *SLIDING) - SLIDING[0])
    grip = friction * jnp.maximum(pressing, 1)
    force = pressing * normal + shear * jnp.minimum(grip / shear_size, 1)

    # Where friction cut the force, the ankle makes up what it can, and the torso tilts by the rest.
    moment = net[:3] - jnp.cross(_by_load(targets, body.soles), force)
    twist = TWIST_ARM * jnp.sqrt(jnp.maximum(grip**2 - shear_size**2, (0.2 * grip) ** 2))
    tipping = _under_sole(body, targets, moment[:2] - targets.external_moment, net[5])
    moment = jnp.append(tipping, jnp.clip(moment[2], -twist, twist))

    load = targets.load[:, None]
    forces = (load * force).at[:, 2].add(PRELOAD * (targets.planted & (targets.load == 0)))
    return jnp.hstack([load * moment + jnp.cross(body.soles, forces), forces])


def _foot_accelerations(
    gains: Gains, body: Dynamics, targets: Targets, twists: Float[Array, "2 6"]
) -> tuple[Float[Array, "2 6"], Float[Array, "2 3"]]:
    """Each foot's wanted spatial acceleration, and its attitude error."""
    value, rate, acceleration = targets.feet
    stiffness, damping = gains.swing
    spin = twists[:, :3]
    velocity = twists[:, 3:] + jnp.cross(spin, body.soles)
    turn = attitude_error(jax.vmap(attitude)(value[:, 3], targets.slopes), body.sole_axes)
    yawing = acceleration[:, 3] + damping * rate[:, 3]
    angular = (stiffness * turn - damping * spin).at[:, 2].add(yawing)
    linear = (
        acceleration[:, :3]
        + stiffness * (value[:, :3] - body.com - body.soles)
        + damping * (rate[:, :3] - velocity)
    )
    holding = jnp.where(targets.standing, gains.standing_damping, gains.planted_damping)
    angular = jnp.where(targets.planted[:, None], -holding * spin, angular)
    linear = jnp.where(targets.planted[:, None], -holding * velocity, linear)
    linear -= jnp.cross(angular, body.soles) + jnp.cross(spin, velocity)
    return jnp.hstack([angular, linear]), turn


def _base_acceleration(
    gains: Gains,
    body: Dynamics,
    targets: Targets,
    matrix: Float[Array, "6 6"],
    offset: Float[Array, "6"],
) -> Float[Array, "6"]:
    """Solve for torso attitude, CoM height, and the two moments that the ground can give."""
    yaw, yaw_rate, _ = targets.feet[..., 3].mean(-1)
    error = attitude_error(attitude(yaw, jnp.zeros(2)), body.torso_axes)
    upright = gains.torso[0] * error + gains.torso[1] * (-body.torso_spin).at[2].add(yaw_rate)

    # In pitch the torso is half as stiff, and leans against the swing leg's momentum.
    axis, (share, rate) = targets.pitch_axis, gains.counter_swing
    counter = share * (rate * targets.pitch_momentum - jnp.sum(axis * offset[:3]))
    attitude_goal = upright + axis * (counter - jnp.sum(axis * upright) / 2)
    attitude_rows = jnp.eye(3, 6) + share * jnp.outer(axis, apply(matrix[:3].T, axis))

    height, climb, lift = targets.height
    lift += gains.height[0] * (height - body.com[2])
    lift += gains.height[1] * (climb - body.momentum[5] / body.mass)
    weight = body.mass * GRAVITY * jnp.clip(1 + lift / GRAVITY, LEAST_WEIGHT, MOST_WEIGHT)

    x, y, z = _by_load(targets, body.soles)
    # The moment about y comes first, as it is what accelerates the base along x.
    about_soles = jnp.array([[0, 1, 0, -z, 0, x], [1, 0, 0, 0, z, -y], [0, 0, 0, 0, 0, 1]])
    moment = _under_sole(body, targets, targets.ankle_moment, weight) + targets.external_moment
    rows = jnp.vstack([attitude_rows, product(about_soles, matrix)])
    goal = jnp.append(moment[::-1], weight) - apply(about_soles, offset)
    return eliminate(rows, jnp.concatenate([attitude_goal, goal])[:, None])[:, 0]


def _under_sole(
    body: Dynamics, targets: Targets, moment: Float[Array, "2"], weight: Float[Array, ""]
) -> Float[Array, "2"]:
    """As much of an ankle moment as keeps the centre of pressure under the sole."""
    forward = _by_load(targets, body.sole_axes[:, :2, 0])
    forward /= jnp.linalg.norm(forward)
    axes = jnp.array([[-forward[1], forward[0]], [forward[0], forward[1]]])
    limits = weight * floats(PRESSURE_LIMITS)
    return apply(axes.T, jnp.clip(apply(axes, moment), -limits, limits))


def _by_load(targets: Targets, vectors: Float[Array, "2 n"]) -> Float[Array, " n"]:
    return jnp.sum(targets.load[:, None] * vectors, 0)
