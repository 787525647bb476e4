"""Find the metric with the narrowest tube by gradient descent, then verify it."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from bipedjax.config import TubeConfig
from bipedjax.errors import InputError, RefusalError
from bipedjax.lipm.gait import GRAVITY, TICK, Gait
from bipedjax.tube.contraction import LEAST_HEIGHT_ERROR, Metric, metric_from_parameters
from bipedjax.tube.tube import HELD, make_tube, step_gain
from bipedjax.xla import OLDER_EMITTERS

_STEPS = 3000
_CLEARANCE = 1e-3  # share of each limit left unused, so that rounding cannot cross it
_PENALTY = 10.0  # above any limit's multiplier, which makes the penalty exact
# The descent runs in milliseconds, so nearly all of its cost is compilation.
_COMPILE_QUICKLY = {"xla_backend_optimization_level": 0} | OLDER_EMITTERS


def synthesise_metric(gait: Gait, config: TubeConfig, height_error: float) -> Metric:
    """A certified metric for every height error up to `height_error`, or an InputError."""
    parameters = jnp.asarray(metric_parameters(gait, config, height_error), gait.height.dtype)
    metric = jax.jit(metric_from_parameters)(gait, config.rate, parameters, float(height_error))
    verify_metric(gait, metric, config, height_error)
    return metric


def metric_parameters(
    gait: Gait, config: TubeConfig, height_error: float
) -> tuple[float, float, float]:
    """For `metric_from_parameters`: those in the config, or else the best that descent finds."""
    for name in ("rate", "torque_limit", "gain_limit"):
        if not 0 < getattr(config, name) < math.inf:
            raise InputError(f"tube.{name} must be positive, not {getattr(config, name)}.")
    if not 0 <= height_error < 0.9 * float(gait.height):
        raise RefusalError(
            f"No tube covers a height error of {height_error:.3g} m. "
            "Check the file's units with `bipedjax inspect`, survey more points, or raise delta."
        )
    if config.metric is not None:
        if len(config.metric) != 3 or not np.isfinite(config.metric).all():
            raise InputError("tube.metric must be three finite numbers. Remove it to synthesise.")
        return config.metric
    settings = np.array([config.rate, config.torque_limit, config.gain_limit, height_error], float)
    with jax.enable_x64():
        found = _descend(jax.tree.map(lambda leaf: np.asarray(leaf, float), gait), settings)
        return tuple(found.tolist())


def limit_usage(
    gait: Gait,
    metric: Metric,
    torque_limit: Float[Array, ""] | float,
    gain_limit: Float[Array, ""] | float,
    height_error: Float[Array, ""] | float,
) -> Float[Array, "3"]:
    """Step gain, peak torque and velocity gain, over their limits. All must be below 1."""
    peak = make_tube(gait, metric, torque_limit, height_error).peak_torque
    return jnp.stack([step_gain(gait, metric), peak / torque_limit, metric.gain[1] / gain_limit])


def verify_metric(gait: Gait, metric: Metric, config: TubeConfig, height_error: float) -> None:
    """Check a metric by eigenvalues in float64, sharing no algebra with the search."""
    matrix, gain = np.asarray(metric.matrix, float), np.asarray(metric.gain, float)
    rate, height, reach = float(metric.rate), float(gait.height), float(gait.max_reach)
    weight = float(gait.weight)

    def refuse(cause: str, remedy: str) -> RefusalError:
        if config.metric is not None:
            remedy = "Remove tube.metric from the config to synthesise one"
        return RefusalError(
            f"No tube at rate {rate:.3g}/s for a height error of {height_error:.3g} m: "
            f"{cause}. {remedy}."
        )

    if not np.isfinite([*matrix.flat, *gain]).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
        raise refuse("the metric is not positive definite", "Use a tube.rate near 3")
    steady = 0.0  # eᵀMe that an endless step settles to
    grounds = []  # the extremes of the true ω², each with the disturbance that drives the error
    for sign in (-1, 1):
        stiffness = GRAVITY / (height + sign * max(height_error, LEAST_HEIGHT_ERROR))
        closed = np.array([[0, 1], stiffness * ([1, 0] - gain / weight)])
        spare = -(closed.T @ matrix + matrix @ closed) / 2 - rate * matrix
        if np.linalg.eigvalsh(spare)[0] <= 0:
            raise refuse("the metric does not contract", "Use a tube.rate near 3")
        drive = (stiffness - GRAVITY / height) * reach
        grounds.append((stiffness, drive))
        forcing = drive * matrix[1]
        steady = max(steady, forcing @ np.linalg.solve(spare, forcing) / (4 * HELD * rate))

    omega = math.sqrt(GRAVITY / height)
    reset = np.array([[0, -1 / (omega * math.tanh(omega * gait.duration))], [0, 1]])
    stretch = np.linalg.eigvals(np.linalg.solve(matrix, reset.T @ matrix @ reset)).real.max()
    decay = math.exp(-2 * HELD * rate * gait.duration)
    if stretch * decay >= 1:
        raise refuse("errors grow from step to step", "Raise tube.rate or tube.gain_limit")
    if gain[1] > config.gain_limit:
        raise refuse(
            f"it needs a gain of {gain[1]:.0f} N m s/m, over the limit of {config.gain_limit:g}",
            "Raise tube.gain_limit or lower tube.rate",
        )
    start = stretch * steady * (1 - decay) / (1 - stretch * decay)
    peak = math.sqrt(start * gain @ np.linalg.solve(matrix, gain))
    if peak > config.torque_limit:
        raise refuse(
            f"it needs {peak:.1f} N m, over the limit of {config.torque_limit:g}",
            "Check the file's units with `bipedjax inspect`. If they are right, survey more "
            "points, or raise tube.torque_limit or delta",
        )
    decays = np.exp(-2 * HELD * rate * TICK * np.arange(gait.ticks + 1))
    sizes = np.sqrt(start * decays + steady * (1 - decays))
    if not all(_holds_between_ticks(matrix, gain / weight, sizes, *ground) for ground in grounds):
        raise refuse("the gain is too high for control at 200 Hz", "Lower tube.gain_limit")


def _holds_between_ticks(
    matrix: np.ndarray, shift: np.ndarray, sizes: np.ndarray, stiffness: float, drive: float
) -> bool:
    """Whether the tube's rim stays inside over each control period, with the torque held.

    `shift` is the gain over the weight: how far an error moves the centre of pressure.
    """
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    root = np.linalg.cholesky(matrix)
    rim = np.stack([np.cos(angles), np.sin(angles)], 1) @ np.linalg.inv(root)
    errors = sizes[:-1, None, None] * rim
    push = drive - stiffness * (errors @ shift)
    omega = math.sqrt(stiffness)
    cosh, sinh = math.cosh(omega * TICK), math.sinh(omega * TICK)
    after = errors @ np.array([[cosh, omega * sinh], [sinh / omega, cosh]])
    after += push[..., None] * np.array([(cosh - 1) / stiffness, sinh / omega])
    return bool((np.linalg.norm(after @ root, axis=-1).max(1) <= sizes[1:]).all())


@functools.partial(jax.jit, compiler_options=_COMPILE_QUICKLY)
def _descend(gait: Gait, settings: Float[Array, "4"]) -> Float[Array, "3"]:
    rate, torque_limit, gain_limit, height_error = settings

    def loss(parameters: Float[Array, "3"]) -> Float[Array, ""]:
        metric = metric_from_parameters(gait, rate, parameters, height_error)
        radius = make_tube(gait, metric, torque_limit, height_error).radius(0.0)
        usage = limit_usage(gait, metric, torque_limit, gain_limit, height_error)
        # The gain weighs most, so that limits that cannot all be met are reported as torque.
        excess = jnp.maximum(jnp.log(usage) + _CLEARANCE, 0) * jnp.array([3, 1, 3])
        return jnp.log(radius) + _PENALTY * jnp.sum(excess)

    optimiser = optax.adam(optax.exponential_decay(0.1, _STEPS, 1e-3), b2=0.99)

    def step(_: int, carry: tuple) -> tuple:
        parameters, state, best, least = carry
        value, gradient = jax.value_and_grad(loss)(parameters)
        updates, state = optimiser.update(gradient, state)
        best = jnp.where(value < least, parameters, best)
        return optax.apply_updates(parameters, updates), state, best, jnp.fmin(value, least)

    first = jnp.array([0.0, 1.0, 1.0])
    carry = first, optimiser.init(first), first, jnp.array(jnp.inf, first.dtype)
    return jax.lax.fori_loop(0, _STEPS, step, carry)[2]
