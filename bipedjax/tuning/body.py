"""A small network for what Digit adds to the pendulum: each step's effort, error and hazard."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import optimize, special

from bipedjax.tuning.steps import Steps, steepness

ROWS, BATCH, UPDATES = 2**16, 512, 1500  # of a fit; fixed, because they are compiled shapes
USUAL, DEGREES = (30.0, 0.015, 0.015), (2, 1, 1)  # of `Steps.measured`: the torque is squared
DECAY, POWER_DECAY = 1e-2, 3e-3  # of the hidden layer's weights, and towards GAIN_POWERS
# Until Digit shows otherwise, a torque's square follows its gain, and the error hardly does.
GAIN_POWERS = (1.0, -0.2, -0.2), (0.0, 0.0, 0.0)
# Likewise a fault is rare. Its odds grow with the step's expected error, and with the ground's
# `steepness`: at a gradient of 0.65 the downhill foot slips about one time in five.
FAULT_PRIOR, FAULT_SPREAD = (-9.5, 1.0, 1.8), (2.0, 1.0, 0.5)

# The network's `params`, the `gain` that it is centred on, the three numbers of a `fault`, and the
# share of a step's advance that is `lost`.
Fit = dict[str, Any]


class StepNetwork(nn.Module):
    """The logarithms of `Steps.measured` over their usual values.

    The gain differs only between configs, which are few, so it enters as a power law.
    """

    width: int = 24

    @nn.compact
    def __call__(
        self, situation: Float[Array, "*axes n"], gain: Float[Array, "*axes 2"]
    ) -> Float[Array, "*axes 3"]:
        zeros = nn.initializers.zeros
        hidden = nn.softplus(2 * nn.Dense(self.width, name="hidden")(situation)) / 2
        size = nn.Dense(3, kernel_init=zeros, name="out")(hidden)
        size += nn.Dense(3, use_bias=False, kernel_init=zeros, name="linear")(situation)
        # The loop is nearly linear: far from the data, errors and torques grow only in proportion.
        logs = jnp.log(nn.softplus(3 * size + 2) / 2 + 0.01) * np.array(DEGREES, size.dtype)
        # A late foot costs more at a higher pace: some causes multiply the others.
        logs += nn.Dense(3, use_bias=False, kernel_init=zeros, name="gate")(jnp.tanh(situation / 3))
        powers = np.array(GAIN_POWERS, gain.dtype) + self.param("powers", zeros, (2, 3))
        return logs + gain @ powers


def predict(
    fit: Fit, situation: Float[Array, "*axes n"], gain: Float[Array, "2"]
) -> tuple[Float[Array, "*axes 3"], Float[Array, " *axes"]]:
    """The expected `Steps.measured`, and the hazard: −log of the chance of no fault."""
    logs = _logs(fit["params"], situation, gain - fit["gain"])
    least, by_error, by_slope = fit["fault"]
    hazard = jax.nn.softplus(least + by_error * logs[..., 1] + by_slope * steepness(situation))
    return jnp.exp(logs) * np.array(USUAL, logs.dtype), hazard


def error_ratio(fit: Fit, gain: Float[Array, "2"]) -> Float[Array, ""]:
    """The error at this `relative_gain`, over that at the usual one."""
    powers = np.array(GAIN_POWERS, gain.dtype) + fit["params"]["powers"]
    return jnp.exp(gain @ powers[:, 2])


def fit_steps(steps: Steps) -> Fit:
    """The same steps always give the same fit."""
    count, usual = len(steps.fault), steps.gain.mean(0)
    # The error of a fall is the fall's, and says nothing of a walk.
    measured = np.minimum(steps.measured, 50 * np.array(USUAL))
    # Uncentred, the gain's powers would stand in for a constant.
    steps = steps._replace(gain=steps.gain - usual, measured=measured)
    rows = np.resize(np.random.default_rng(0).permutation(count), ROWS)
    with jax.enable_x64(False):
        table = (np.asarray(column[rows], np.float32) for column in steps[:3])
        params = _train(*table)
        # In pieces of one shape, or each new count of steps would compile anew.
        pieces = np.resize(np.arange(count), (-(-count // BATCH), BATCH))
        found = [_causes(params, steps.situation[piece], steps.gain[piece]) for piece in pieces]
    causes = np.concatenate(found, dtype=float)[:count]
    planned, made = steps.advances.sum(0, dtype=float)
    return {
        "params": jax.device_get(params),
        "gain": usual,
        "fault": _fit_faults(causes, steps.fault),
        "lost": np.array((planned - made) / max(planned, 1)),
    }


@jax.jit
def _causes(params: Any, situation: Any, gain: Any) -> Float[Array, "*axes 2"]:
    return jnp.stack([_logs(params, situation, gain)[..., 1], steepness(situation)], -1)


@jax.jit
def _logs(params: Any, situation: Any, gain: Any) -> Any:
    return StepNetwork().apply({"params": params}, situation, gain)


@jax.jit
def _train(situation: Array, gain: Array, measured: Array) -> Any:
    """Poisson's deviance, whose fit has the right sum over a route however heavy the tail."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, UPDATES))

    def loss(params: Any, rows: Array) -> Array:
        logs = _logs(params, situation[rows], gain[rows])
        deviance = jnp.mean(jnp.exp(logs) - measured[rows] / np.array(USUAL, np.float32) * logs, 0)
        weights = sum(jnp.sum(params[name]["kernel"] ** 2) for name in ("hidden", "out"))
        weights += jnp.sum(params["gate"]["kernel"] ** 2) / 10
        prior = DECAY * weights + POWER_DECAY * jnp.sum(params["powers"] ** 2)
        return deviance @ np.array([1, 3, 3], np.float32) + prior  # errors scatter less

    def update(carry: tuple, key: Array) -> tuple[tuple, None]:
        params, state = carry
        gradient = jax.grad(loss)(params, jax.random.randint(key, (BATCH,), 0, ROWS))
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(params, updates), state), None

    first = StepNetwork().init(jax.random.key(0), situation[0], gain[0])["params"]
    keys = jax.random.split(jax.random.key(1), UPDATES)
    return jax.lax.scan(update, (first, optimiser.init(first)), keys)[0][0]


def _fit_faults(causes: np.ndarray, faults: np.ndarray) -> np.ndarray:
    """Logistic regression under a prior, since a tuning meets only a handful of faults."""
    design = np.column_stack([np.ones(len(faults)), causes])

    def cost(weights: np.ndarray) -> tuple[float, np.ndarray]:
        logits, away = design @ weights, (weights - FAULT_PRIOR) / FAULT_SPREAD
        value = np.sum(np.logaddexp(0, logits) - faults * logits) + away @ away / 2
        return float(value), (special.expit(logits) - faults) @ design + away / FAULT_SPREAD

    return optimize.minimize(cost, FAULT_PRIOR, jac=True).x
