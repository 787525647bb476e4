"""A small network for what Digit adds to the pendulum: each step's effort, error and hazard.

The pendulum's records and Digit's give its features alike.
"""

from functools import partial
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import optimize, special

from bipedjax.algebra import apply, floats, length
from bipedjax.lipm.gait import Gait, flow, rotation
from bipedjax.navigation.setup import Setup
from bipedjax.navigation.smooth.slopes import SAFE_SLOPE
from bipedjax.runtime.arrays import Arrays
from bipedjax.sim.records import Ending, Record
from bipedjax.sim.scan import ground_axis
from bipedjax.study.batch import Job, trial_ground
from bipedjax.study.success import violations
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.online import Proprioception, no_soles
from bipedjax.tuning.problem import stack

USUAL_GAIN = 2000.0, 600.0  # N m/m and N m s/m
USUAL_SLOPE = 0.2
# Points under a sole, as shares of its length and width: five along each side.
_SOLE = np.stack(np.meshgrid(np.linspace(-0.47, 0.47, 5), (-0.45, 0.45)), -1).reshape(-1, 2)
_HOLLOW = np.array([1, 0, -2, 0, 1, 1, 0, -2, 0, 1]) / 4  # its ends, over its middle
_TWIST = np.array([1, 0, 0, 0, -1, -1, 0, 0, 0, 1])
_OF_THE_BODY = "shin_strikes", "body_strikes", "leg_collisions"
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


class Steps(NamedTuple):
    """A table of steps that were walked, one in each row."""

    features: Any  # see `step_features`
    gain: Any  # see `relative_gain`
    measured: Any  # mean squared torque in N² m², `error` and `error_momentum`
    fault: Any  # it failed its route in a way that the pendulum cannot
    advances: Any  # m, of the CoM along the heading: as planned, and as it was

    @staticmethod
    def join(tables: list["Steps"]) -> "Steps":
        return Steps(*map(np.concatenate, zip(*tables, strict=True)))


def relative_gain(setup: Setup) -> Float[Array, "2"]:
    """Logarithms of the torque law's damping, and of its stiffness over that."""
    stiffness, damping = jnp.log(setup.metric.gain / np.array(USUAL_GAIN, setup.delta.dtype))
    return jnp.where(setup.method.torque, jnp.stack([damping, stiffness - damping]), 0)


@jax.jit
def step_features(setup: Setup, ground: Ground, records: Record) -> Float[Array, "trials steps n"]:
    """The last step's landing, pace and turn, and this step's, as numbers of order one."""
    return jax.vmap(_trial_features, (None, ground_axis(ground), 0))(setup, ground, records)


def steepness(features: Float[Array, "*axes n"]) -> Float[Array, " *axes"]:
    """By how many tenths the true gradient under the stance foot is over a harmless one."""
    return jnp.maximum(USUAL_SLOPE * length(features[..., :2]) - SAFE_SLOPE, 0) / 0.1


def advance(gait: Gait, reference: Float[Array, "*axes 2"]) -> Float[Array, " *axes"]:
    """Of the CoM in a step that begins at this nominal forward state, m."""
    return flow(gait.omega, reference, gait.duration)[..., 0] - reference[..., 0]


def lay_sole(
    gait: Gait, ground: Ground, point: Float[Array, "2"], heading: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, "2"], Float[Array, "10"]]:
    """A sole on the true ground: its height, its pitch and roll, and the heights under it."""
    local = _under_sole(gait)
    heights = ground.heights_at(*(point[None] + apply(rotation(heading), local)).T)
    tilt = jnp.sum(heights[:, None] * local, 0) / jnp.sum(local**2, 0)
    return jnp.max(heights - jnp.sum(local * tilt[None], 1)), tilt, heights


def table_steps(job: Job, arrays: Arrays, records: Record) -> Steps:
    """Of a finished walk, given as it is stored and as a `Record`."""
    with jax.enable_x64(False):
        grounds = stack([trial_ground(job, int(index)) for index in arrays["index"]])
        features = np.asarray(step_features(job.setup, grounds, records))
        gain = np.asarray(relative_gain(job.setup))
        planned = np.asarray(jax.jit(advance)(job.setup.gait, records.reference))
    fault, unsafe = np.array(records.fell), violations(arrays)
    for name in set(_OF_THE_BODY) & set(unsafe):
        fault[:, : unsafe[name].shape[1]] |= unsafe[name]
    lost = np.flatnonzero(np.isin(arrays["ending"], (Ending.STUCK, Ending.LEFT_MAP)))
    fault[lost, arrays["steps"][lost] - 1] = True
    fault &= np.cumsum(fault, 1) == 1  # a route fails only once
    measured = np.stack([records.torque_rms**2, records.error, records.error_momentum], -1)
    moved = np.diff(records.com, axis=1, prepend=arrays["start"][:, None])
    made = moved[..., 0] * np.cos(records.heading) + moved[..., 1] * np.sin(records.heading)
    advances = np.stack([planned, made], -1) * (records.landed & ~records.fell)[..., None]
    kept = np.asarray(records.active)
    gains = np.tile(gain, (kept.sum(), 1))
    return Steps(features[kept], gains, measured[kept], fault[kept], advances[kept])


def _under_sole(gait: Gait) -> Float[Array, "10 2"]:
    return floats(_SOLE) * jnp.stack([gait.sole_length, gait.sole_width])[None]


def _trial_features(setup: Setup, ground: Ground, records: Record) -> Float[Array, "steps n"]:
    gait, entry = setup.gait, records.reference[:, 1]
    speed = flow(gait.omega, records.reference, gait.duration)[:, 1]
    pace = (entry + speed - 1) / 0.4
    side = ((-1) ** np.arange(len(speed))).astype(speed.dtype)  # the feet always alternate
    landing = jnp.where(records.landed[:, None], records.foothold[:, :2], records.com)
    following = jnp.append(records.active[1:], False)
    heading = jnp.where(following, jnp.roll(records.heading, -1), records.heading)
    height, tilt, under = jax.vmap(partial(lay_sole, gait, ground))(landing, heading)

    # Most of Digit's effort follows a foot that met the ground later than it was aimed to.
    aim, aimed_tilt = _aims(setup, jnp.column_stack([landing, height]), tilt, heading)
    plane = aim[:, None] + jnp.sum(aimed_tilt[:, None] * _under_sole(gait)[None], -1)
    mirror, landed = jnp.column_stack([jnp.ones_like(side), side]), records.landed[:, None]
    misses = jnp.column_stack([jnp.max(under - plane, 1), height - aim])
    misses = jnp.where(landed, misses / 0.02, 0)
    now = jnp.column_stack(
        [
            mirror * tilt / USUAL_SLOPE,  # first, for `steepness`
            jnp.where(landed, mirror * (tilt - aimed_tilt) / USUAL_SLOPE, 0),
            misses,
            jnp.sum(under * floats(_HOLLOW)[None], 1) / 0.005,
            side * jnp.sum(under * floats(_TWIST)[None], 1) / 0.01,
            records.height_change / 0.05,
            records.standing.astype(speed.dtype),
            pace,
            (speed - entry) / 0.2,
            side * jnp.sin(heading - records.heading) / gait.max_turn,
        ]
    )
    before = _earlier(_earlier(jnp.column_stack([misses[:, 0], pace])))
    return jnp.column_stack([_earlier(now), now, before])


def _aims(
    setup: Setup,
    soles: Float[Array, "steps 3"],
    tilts: Float[Array, "steps 2"],
    headings: Float[Array, " steps"],
) -> tuple[Float[Array, " steps"], Float[Array, "steps 2"]]:
    """The height and tilt that the navigator expected for each sole, from those before it."""

    def expect(felt: Proprioception, row: tuple) -> tuple[Proprioception, tuple[Array, Array]]:
        sole, tilt, frame = row
        heights, slopes = felt.predict(setup.terrain_map, sole[None, :2])
        felt = felt.add(setup.terrain_map, sole, apply(frame, tilt))
        return felt, (heights[0], apply(frame.T, slopes[0]))

    rows = soles, tilts, jax.vmap(rotation)(headings)
    return jax.lax.scan(expect, no_soles(soles.dtype), rows)[1]


def _earlier(values: Array) -> Array:
    return jnp.concatenate([values[:1], values[:-1]])


class StepNetwork(nn.Module):
    """The logarithms of `Steps.measured` over their usual values.

    The gain differs only between configs, which are few, so it enters as a power law.
    """

    width: int = 24

    @nn.compact
    def __call__(
        self, features: Float[Array, "*axes n"], gain: Float[Array, "*axes 2"]
    ) -> Float[Array, "*axes 3"]:
        zeros = nn.initializers.zeros
        hidden = nn.softplus(2 * nn.Dense(self.width, name="hidden")(features)) / 2
        size = nn.Dense(3, kernel_init=zeros, name="out")(hidden)
        size += nn.Dense(3, use_bias=False, kernel_init=zeros, name="linear")(features)
        # The loop is nearly linear: far from the data, errors and torques grow only in proportion.
        logs = jnp.log(nn.softplus(3 * size + 2) / 2 + 0.01) * np.array(DEGREES, size.dtype)
        # A late foot costs more at a higher pace: some causes multiply the others.
        logs += nn.Dense(3, use_bias=False, kernel_init=zeros, name="gate")(jnp.tanh(features / 3))
        powers = np.array(GAIN_POWERS, gain.dtype) + self.param("powers", zeros, (2, 3))
        return logs + gain @ powers


def predict(
    fit: Fit, features: Float[Array, "*axes n"], gain: Float[Array, "2"]
) -> tuple[Float[Array, "*axes 3"], Float[Array, " *axes"]]:
    """The expected `Steps.measured`, and the hazard: −log of the chance of no fault."""
    logs = _logs(fit["params"], features, gain - fit["gain"])
    least, by_error, by_slope = fit["fault"]
    hazard = jax.nn.softplus(least + by_error * logs[..., 1] + by_slope * steepness(features))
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
        found = [_causes(params, steps.features[piece], steps.gain[piece]) for piece in pieces]
    causes = np.concatenate(found, dtype=float)[:count]
    planned, made = steps.advances.sum(0, dtype=float)
    return {
        "params": jax.device_get(params),
        "gain": usual,
        "fault": _fit_faults(causes, steps.fault),
        "lost": np.array((planned - made) / max(planned, 1)),
    }


@jax.jit
def _causes(params: Any, features: Any, gain: Any) -> Float[Array, "*axes 2"]:
    return jnp.stack([_logs(params, features, gain)[..., 1], steepness(features)], -1)


@jax.jit
def _logs(params: Any, features: Any, gain: Any) -> Any:
    return StepNetwork().apply({"params": params}, features, gain)


@jax.jit
def _train(features: Array, gain: Array, measured: Array) -> Any:
    """Poisson's deviance, whose fit has the right sum over a route however heavy the tail."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.02, UPDATES))

    def loss(params: Any, rows: Array) -> Array:
        logs = _logs(params, features[rows], gain[rows])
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

    first = StepNetwork().init(jax.random.key(0), features[0], gain[0])["params"]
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
