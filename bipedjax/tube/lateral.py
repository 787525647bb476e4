"""The tube across the heading, where the ankle is too weak to make errors shrink within a step.

There the next foothold does most of the work, so the metric changes over the step: it lets the
capture point's error grow, and is the same again after touchdown.
"""

import functools
import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy  # it loads `optimize` only when that is used
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import floats
from bipedjax.lipm.gait import TICK, Gait
from bipedjax.tube.contraction import Metric, stiffness_errors
from bipedjax.tube.tube import make_tube, step_gain
from bipedjax.xla import brief_jit

ROLL_GAIN, ROLL_LIMIT = 2.0, 0.02  # pressure shift per capture point error, and its most, m
PLACEMENT_ERROR, TIMING_ERROR = 0.01, 0.01  # m and s, of a touchdown
REACH = 0.85  # the most that the CoM is planned to lie aside of the foot, over the gait's width
_DEGREE, _TIMES, _ANGLES = 3, 17, 64  # of the shape in time; where the search tests the rim
_SPARE = 0.05  # of growth, over ω, that the search leaves unused between those


class LateralTube(eqx.Module):
    """The errors e = (position, velocity) to the left with |We| ≤ 1. The metric is WᵀW."""

    whitening: Float[Array, "ticks 2 2"]  # W, at the start of each control period
    radius: Float[Array, ""]  # the mean over a step of the largest Euclidean norm of an error
    turning_scale: Float[Array, ""]  # the least at which the forward tube holds through turns
    certified: Bool[Array, ""]
    capture_error: Float[Array, ""]  # m, the capture point's largest as a step ends
    roll_limit: Float[Array, ""]  # m, by which the ankle can move the centre of pressure

    def scaled(self, scale: Float[Array, ""]) -> "LateralTube":
        sizes = {"radius": scale * self.radius, "capture_error": scale * self.capture_error}
        return replace(self, whitening=self.whitening / scale, **sizes)

    def ratio(self, errors: Float[Array, "ticks 2"]) -> Float[Array, " ticks"]:
        """At most 1 inside."""
        w, (position, velocity) = self.whitening, errors.T
        rows = (w[:, row, 0] * position + w[:, row, 1] * velocity for row in (0, 1))
        return jnp.sqrt(sum(row**2 for row in rows) + 1e-18)


class _Model(NamedTuple):
    omega: float
    ticks: int
    width: float
    stiffnesses: tuple[float, ...]  # the least and the greatest true ω²
    roll_limit: float
    turn: float  # sine of the largest
    forward: float  # m/s, the forward tube's velocity error at touchdown
    echo: float  # how much a forward error that each touchdown adds has grown by a later one


def lateral_tube(gait: Gait, metric: Metric, height_error: float, roll: bool = True) -> LateralTube:
    """The narrowest that is found beside the forward `metric`, with or without the ankle's `roll`.

    Call it outside `jit`.
    """
    omega, gain, speed, *errors = _forward(gait, metric, floats(height_error)).tolist()
    model = _Model(
        omega=omega,
        ticks=gait.ticks,
        width=float(gait.width),
        stiffnesses=tuple(omega**2 + error for error in errors),
        roll_limit=ROLL_LIMIT * roll,
        turn=math.sin(min(float(gait.max_turn), math.pi / 2)),
        forward=speed,
        echo=gain / (1 - gain),
    )
    shapes = _shapes(model, _search(model), np.arange(model.ticks + 1))
    sideways = np.linalg.norm(shapes[-1, 1])
    return LateralTube(
        whitening=floats(np.linalg.inv(shapes[:-1])),
        radius=floats(np.linalg.norm(shapes[:-1], 2, (1, 2)).mean()),
        turning_scale=floats(1 + model.turn * sideways * (1 + model.echo) / model.forward),
        certified=jnp.asarray(_holds(model, shapes)),
        capture_error=floats(np.linalg.norm(shapes[-1].T @ (1, 1 / omega))),
        roll_limit=floats(model.roll_limit),
    )


@brief_jit
def _forward(gait: Gait, metric: Metric, height_error: Float[Array, ""]) -> Float[Array, "5"]:
    """ω, the forward tube's step gain and last velocity error, and the errors of ω²."""
    size = make_tube(gait, metric, jnp.inf, height_error).size(gait.duration)
    speed, gain = size * metric.support(floats(np.array([0, 1]))), step_gain(gait, metric)
    first = jnp.stack([gait.omega, jnp.minimum(gain, 0.99), speed])
    return jnp.append(first, stiffness_errors(gait, height_error))


@functools.lru_cache(64)
def _search(model: _Model) -> np.ndarray:
    """Sequential quadratic programming on the logarithm of the ellipses' area."""
    ticks = np.rint(np.linspace(0, model.ticks - 1, _TIMES))

    def area(parameters: np.ndarray) -> float:
        return float(np.log(np.abs(np.linalg.det(_shapes(model, parameters, ticks)))).mean())

    def slack(parameters: np.ndarray) -> np.ndarray:
        now, then = (_shapes(model, parameters, ticks + later) for later in (0, 1))
        within = np.log(_after_tick(model, now, then, _ANGLES)) / (model.omega * TICK)
        across = np.log(_after_touchdown(model, then[-1], now[0]))
        return -np.append(within + _SPARE, across + _SPARE / 4)

    first = np.zeros((_DEGREE + 1, 3))
    first[:, 0], first[:, 2] = np.linspace(-3.5, -2.3, _DEGREE + 1), -3
    bounds = [(-7, 1), (-5, 5), (-7, 1)] * len(first)
    limits = {"type": "ineq", "fun": slack}
    return scipy.optimize.minimize(
        area, first.ravel(), method="SLSQP", bounds=bounds, constraints=limits, tol=1e-4
    ).x


def _shapes(model: _Model, parameters: np.ndarray, ticks: np.ndarray) -> np.ndarray:
    """W⁻¹ at each tick, from Bézier curves of three things.

    They are the logarithm of the capture point's largest error, the share of that which is an error
    of position, and the logarithm of the position's own.
    """
    share, order = ticks[:, None] / model.ticks, np.arange(_DEGREE + 1)
    basis = scipy.special.comb(_DEGREE, order) * share**order * (1 - share) ** order[::-1]
    capture, lean, own = (basis @ parameters.reshape(-1, 3)).T
    capture, own = np.exp(capture), np.exp(own)
    rows = [lean * capture, own], model.omega * np.stack([(1 - lean) * capture, -own])
    return np.moveaxis(np.array(rows), -1, 0)


def _holds(model: _Model, shapes: np.ndarray) -> bool:
    """Whether a fine rim stays inside, through every control period and the touchdown."""
    within = _after_tick(model, shapes[:-1], shapes[1:], 720)
    return bool(max(within.max(), _after_touchdown(model, shapes[-1], shapes[0]).max()) <= 1)


def _after_tick(model: _Model, now: np.ndarray, then: np.ndarray, angles: int) -> np.ndarray:
    """For each point of the rim, its worst length one control period on."""
    errors, lengths = now @ _half_circle(angles), []
    capture = errors[:, 0] + errors[:, 1] / model.omega
    pressure = np.clip(ROLL_GAIN * capture, -model.roll_limit, model.roll_limit)
    whitening = np.linalg.inv(then)
    for stiffness, side in itertools.product(model.stiffnesses, (-1, 1)):
        omega = math.sqrt(stiffness)
        cosh, sinh = math.cosh(omega * TICK), math.sinh(omega * TICK)
        rest = pressure + side * REACH * model.width * (1 - model.omega**2 / stiffness)
        after = np.array([[cosh, sinh / omega], [omega * sinh, cosh]]) @ errors
        after += rest[:, None] * np.array([[1 - cosh], [-omega * sinh]])
        lengths.append(np.linalg.norm(whitening @ after, axis=1))
    return np.max(lengths, 0)


def _after_touchdown(model: _Model, last: np.ndarray, first: np.ndarray) -> np.ndarray:
    """For each corner of what a touchdown can do, the length of the error that it leaves.

    The foothold cancels the velocity error, to which a turn adds some of the forward one.
    """
    sideways = np.linalg.norm(last[1])
    velocity = sideways + model.turn * (model.forward + model.echo * model.turn * sideways)
    gain = -1 / (model.omega * math.tanh(model.omega * model.ticks * TICK))
    late = TIMING_ERROR * model.omega**2 * 2 * REACH * model.width
    corners = np.array([(gain, 1)]) * velocity + list(
        itertools.product((-PLACEMENT_ERROR, PLACEMENT_ERROR), (-late, late))
    )
    return np.linalg.norm(np.linalg.solve(first, corners.T), axis=0)


@functools.cache
def _half_circle(angles: int) -> np.ndarray:
    """The other half behaves alike."""
    turned = np.linspace(0, np.pi, angles, endpoint=False)
    return np.stack([np.cos(turned), np.sin(turned)])
