"""The metric against an SDP solver, and the tube against the worst that the ground can do."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from bipedjax.config import GaitConfig, TubeConfig
from bipedjax.errors import InputError
from bipedjax.lipm.gait import GRAVITY, TICK, Gait, clock_saltation, flow
from bipedjax.lipm.steps import next_step, step_in_place
from bipedjax.tube.contraction import Metric, metric_from_parameters, torque
from bipedjax.tube.metric import metric_parameters, synthesise_metric, verify_metric
from bipedjax.tube.tube import HELD, energy_margin, holds_when_saturated, make_tube

GAIT, CONFIG = Gait.from_config(GaitConfig()), TubeConfig()
HEIGHT, OMEGA, T = float(GAIT.height), float(GAIT.omega), GAIT.duration
MASS = GaitConfig.mass
RESET = np.asarray(clock_saltation(GAIT), float)
tube_of = jax.jit(make_tube)


def synthesise(error, config=CONFIG):
    return tube_of(GAIT, synthesise_metric(GAIT, config, error), config.torque_limit, error)


def boundary(metric, count=720):
    """Errors of unit length, all the way round."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    root = np.linalg.cholesky(np.asarray(metric.matrix, float))
    return np.stack([np.cos(angles), np.sin(angles)], 1) @ np.linalg.inv(root)


@pytest.mark.parametrize("torque_limit", [80.0, 30.0])
def test_descent_finds_the_radius_that_an_sdp_solver_finds(torque_limit):
    """With the reset's stretch and the gain fixed, the rest is convex in W = steady² M⁻¹."""
    error, rate, config = 0.1, CONFIG.rate, TubeConfig(torque_limit=torque_limit)
    tube = synthesise(error, config)
    decay, push = np.exp(-2 * HELD * rate * T), np.array([[0.0], [1.0]])

    # The gain is K = k e₂ᵀW⁻¹. Its limit is convex for a fixed k, which is searched too.
    w, size = cp.Variable((2, 2), PSD=True), cp.Variable()
    k, stretch, most, least = (cp.Parameter(nonneg=True) for _ in range(4))
    constraints = [w << size * np.eye(2), RESET @ w @ RESET.T << stretch * w]
    for stiffness in GRAVITY / (HEIGHT + np.array([error, -error])):
        a = np.array([[0, 1], [stiffness, 0]])
        forcing = 1e4 * ((stiffness - OMEGA**2) * float(GAIT.max_reach)) ** 2 / (2 * HELD * rate)
        net = forcing - 2 * k * stiffness / (MASS * GRAVITY)
        constraints.append(a @ w + w @ a.T + 2 * rate * w + net * (push @ push.T) << 0)
    constraints += [w >> bound * (push @ push.T) for bound in (most, least)]
    program = cp.Problem(cp.Minimize(size), constraints)

    def radius(k_value, stretch_value):
        growth = stretch_value * (1 - decay) / (1 - stretch_value * decay)
        k.value, stretch.value = k_value, stretch_value
        most.value = k_value / config.gain_limit
        least.value = 1e-4 * growth * (k_value / torque_limit) ** 2
        program.solve(cp.CLARABEL)
        return np.sqrt(1e-4 * growth * size.value) if program.status == "optimal" else np.inf

    ours = float(tube.radius(0.0))
    k_ours = 1e4 * float(tube.steady**2 * tube.metric.gain[1])
    stretch_ours = float(tube.metric.stretch(RESET)) ** 2
    assert radius(k_ours, stretch_ours) == pytest.approx(ours, rel=5e-3)
    factors = np.array([0.5, 0.8, 0.95, 1, 1.05, 1.25, 2])
    others = [radius(k_ours * i, stretch_ours * j) for i in factors for j in factors]
    assert np.isfinite(others).sum() > 10
    assert min(others) > 0.99 * ours


@pytest.mark.parametrize("error", [0.02, 0.094, 0.15])
def test_worst_case_disturbances_stay_inside_the_tube_across_steps(error):
    """At every tick the ground and the reference take whichever extremes hurt most."""
    tube = synthesise(error)
    assert tube.certified
    matrix, gain = np.asarray(tube.metric.matrix, float), np.asarray(tube.metric.gain, float)
    sizes = np.asarray(tube.size(jnp.arange(GAIT.ticks + 1) * TICK))
    errors, ratios = sizes[0] * boundary(tube.metric, 90), []
    stiffness = GRAVITY / (HEIGHT + np.array([[error], [error], [-error], [-error]]))
    forcing = (stiffness - OMEGA**2) * float(GAIT.max_reach) * np.array([[1], [-1], [1], [-1]])
    for _ in range(8):
        for size in sizes[1:]:
            held = errors @ gain
            assert np.abs(held).max() <= CONFIG.torque_limit
            rates = stiffness * (errors[:, 0] - held / (MASS * GRAVITY)) + forcing
            nominal = OMEGA**2 * (errors[:, 0] - held / (MASS * GRAVITY))
            assert np.abs(rates - nominal).max() <= float(tube.disturbance)
            worst = np.where(errors @ matrix[1] > 0, rates.max(0), rates.min(0))
            errors = errors + TICK * np.stack([errors[:, 1] + TICK * worst / 2, worst], 1)
            ratios.append(np.sqrt(np.sum(errors @ matrix * errors, 1)).max() / size)
        errors = errors @ RESET.T
    assert max(ratios) <= 1
    assert max(ratios[-GAIT.ticks :]) > 0.6, "the tube should not be much wider than it must"


@pytest.mark.parametrize("error", [0.005, 0.09])
def test_a_scaled_tube_holds_with_a_clipped_torque_as_far_as_is_claimed(error):
    tube = synthesise(error)
    matrix, gain = np.asarray(tube.metric.matrix, float), np.asarray(tube.metric.gain, float)
    scales = np.arange(40, 400.0, 2) / float(tube.peak_torque)
    holds = jax.jit(jax.vmap(lambda s: holds_when_saturated(GAIT, tube.metric, 40.0, error, s)))
    claimed = scales[np.asarray(holds(scales))].max()
    stiffness = GRAVITY / (HEIGHT + np.array([[error], [error], [-error], [-error]]))
    forcing = (stiffness - OMEGA**2) * float(GAIT.max_reach) * np.array([[1], [-1], [1], [-1]])

    def worst_ratio(scale):
        sizes = scale * np.asarray(tube.size(jnp.arange(GAIT.ticks + 1) * TICK))
        errors, ratios = sizes[0] * boundary(tube.metric, 360), []
        for size in sizes[1:]:
            pressure = np.clip(errors @ gain, -40, 40) / (MASS * GRAVITY)
            rates = stiffness * (errors[:, 0] - pressure) + forcing
            worst = np.where(errors @ matrix[1] > 0, rates.max(0), rates.min(0))
            errors = errors + TICK * np.stack([errors[:, 1] + TICK * worst / 2, worst], 1)
            ratios.append(np.sqrt(np.sum(errors @ matrix * errors, 1)).max() / size)
        return max(ratios)

    assert claimed * tube.peak_torque > 55
    assert worst_ratio(claimed) <= 1 < worst_ratio(1.6 * claimed)


def test_touchdown_maps_the_tubes_end_onto_its_start():
    tube = synthesise(0.09)
    ends = float(tube.size(T)) * boundary(tube.metric)
    assert tube.ratio(jnp.asarray(ends @ RESET.T), 0.0).max() == pytest.approx(1, abs=1e-4)
    assert tube.radius(T) == pytest.approx(np.linalg.norm(ends, axis=1).max(), rel=1e-4)
    peak = float(tube.peak_torque)
    starts = jnp.asarray(float(tube.start) * boundary(tube.metric))
    assert torque(tube.metric.gain, starts, 1e3).max() == pytest.approx(peak, rel=1e-4)
    assert torque(tube.metric.gain, starts, 5.0).max() == 5


@pytest.mark.parametrize(("first", "second"), [(0.55, 0.55), (0.5, 0.2), (0.4, 0.9)])
def test_energy_margin_changes_sign_where_the_tube_meets_zero_energy(first, second):
    step = next_step(GAIT, next_step(GAIT, step_in_place(GAIT, 0, 1), first, 0), second, 0)
    metric, times = synthesise(0.09).metric, jnp.linspace(0, T, 41)
    reference = np.asarray(jax.vmap(flow, (None, None, 0))(GAIT.omega, step.start[0], times))

    def margin(scale):
        return float(energy_margin(GAIT, tube_of(GAIT, metric, 40.0, 0.09, scale), step))

    def least(scale):
        sizes = np.asarray(tube_of(GAIT, metric, 40.0, 0.09, scale).size(times))
        states = reference[:, None] + sizes[:, None, None] * boundary(metric)
        return np.min(states[..., 1] - OMEGA * np.abs(states[..., 0]))

    touching = minimize_scalar(lambda s: abs(margin(float(s))), bounds=(0.01, 20)).x
    assert least(0.99 * touching) > 0 > least(1.01 * touching)


def test_any_parameters_give_a_contracting_metric_and_gradients_match_finite_differences():
    with jax.enable_x64():
        gait = Gait.from_config(GaitConfig())

        @jax.jit
        @jax.value_and_grad
        def width(x):
            tube = make_tube(gait, metric_from_parameters(gait, x[3], x[:3], 0.1), 40.0, x[4])
            return tube.radius(0.1) + tube.margins(gait.omega).sum()

        at = np.array([*metric_parameters(gait, CONFIG, 0.1), CONFIG.rate, 0.08])
        expected = [(width(at + h)[0] - width(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
        np.testing.assert_allclose(width(at)[1], expected, rtol=1e-5)
        for parameters in np.random.default_rng(0).normal(size=(10, 3)):
            metric = metric_from_parameters(gait, 5.0, jnp.asarray(parameters), 0.1)
            matrix, gain = np.asarray(metric.matrix), np.asarray(metric.gain)
            for height in HEIGHT + np.array([-0.1, 0, 0.1]):
                closed = np.array([[0, 1], (GRAVITY * np.array([1, 0]) - gain / MASS) / height])
                assert np.linalg.eigvalsh(closed.T @ matrix + matrix @ closed + 10 * matrix)[1] < 0


def test_stored_parameters_are_used_and_still_certified():
    stored = TubeConfig(metric=metric_parameters(GAIT, CONFIG, 0.15))
    assert synthesise(0.05, stored).radius(0.0) > 1.05 * synthesise(0.05).radius(0.0)
    with pytest.raises(InputError, match=r"N m, over the limit.*Remove tube\.metric"):
        synthesise_metric(GAIT, TubeConfig(torque_limit=20, metric=stored.metric), 0.15)


def test_a_metric_is_not_certified_beyond_what_it_serves():
    metric = synthesise(0.09).metric
    assert not tube_of(GAIT, metric, 40.0, 0.2).certified
    with pytest.raises(InputError, match="does not contract"):
        verify_metric(GAIT, Metric(metric.matrix, metric.gain / 3, metric.rate), CONFIG, 0.09)


@pytest.mark.parametrize(
    ("config", "error", "message"),
    [
        (TubeConfig(torque_limit=5), 0.09, "raise tube.torque_limit"),
        (TubeConfig(gain_limit=100), 0.09, "tube.gain_limit"),
        (TubeConfig(gain_limit=1e5, metric=(0, 1, 6.2)), 0.02, "too high for control"),
        (TubeConfig(rate=0), 0.09, "tube.rate must be positive"),
        (TubeConfig(metric=(0, np.nan, 0)), 0.09, "three finite numbers"),
        (CONFIG, np.inf, "survey more points"),
    ],
)
def test_impossible_limits_are_refused_with_a_remedy(config, error, message):
    with pytest.raises(InputError, match=message):
        synthesise_metric(GAIT, config, error)
