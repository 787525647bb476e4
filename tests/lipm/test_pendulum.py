"""The pendulum's closed forms, against numerical integration and finite differences."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from bipedjax.config import GaitConfig
from bipedjax.lipm.gait import Gait, clock_saltation, flow, orbital_energy, place_foot, rotation
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place

GAIT = Gait.from_config(GaitConfig())
OMEGA, T = float(GAIT.omega), GAIT.duration


def integrate(state, duration, **options):
    def rate(_, y):
        return y[1], OMEGA**2 * y[0]

    return solve_ivp(rate, (0, duration), state, rtol=1e-11, atol=1e-13, **options)


def test_flow_solves_the_equation_of_motion_and_conserves_orbital_energy():
    states = np.random.default_rng(0).uniform(-0.5, 0.5, (5, 2))
    ends = flow(GAIT.omega, jnp.asarray(states), T)
    np.testing.assert_allclose(ends, [integrate(s, T).y[:, -1] for s in states], atol=1e-5)
    before, after = (orbital_energy(GAIT.omega, jnp.asarray(s)) for s in (states, ends))
    np.testing.assert_allclose(after, before, atol=1e-5)


@pytest.mark.parametrize("velocity", [0.3, 0.34])
def test_orbital_energy_is_positive_when_the_com_passes_over_the_foot(velocity):
    passes = integrate([-0.1, velocity], 3.0).y[0, -1] > 0
    assert (orbital_energy(GAIT.omega, jnp.array([-0.1, velocity])) > 0) == passes


def test_the_com_is_continuous_in_the_world_through_a_turn():
    def world(step, foot, time):
        state = rotation(step.heading) @ flow(GAIT.omega, step.start, time)
        return state.at[:, 0].add(foot)

    step, foot = next_step(GAIT, step_in_place(GAIT, 0.7, 1.0), 0.4, 0.1), jnp.ones(2)
    following = next_step(GAIT, step, 0.6, -0.25)
    landed = next_foothold(GAIT, foot, step, following)
    np.testing.assert_allclose(world(following, landed, 0.0), world(step, foot, T), atol=1e-6)
    assert flow(GAIT.omega, following.start, T)[0, 1] == pytest.approx(0.6, abs=1e-6)
    assert following.heading == pytest.approx(0.55)


def test_marching_is_periodic_with_the_feet_a_width_apart():
    left = step_in_place(GAIT, 0.0, 1.0)
    right = next_step(GAIT, left, 0.0, 0.0)
    np.testing.assert_allclose(right.start, step_in_place(GAIT, 0.0, -1.0).start, atol=1e-6)
    landed = next_foothold(GAIT, jnp.zeros(2), left, right)
    np.testing.assert_allclose(landed, [0, -GAIT.width], atol=1e-6)


def test_clock_saltation_matches_finite_differences_and_cancels_a_velocity_error():
    following = next_step(GAIT, step_in_place(GAIT, 0.0, 1.0), 0.5, 0.0)

    def across(error):
        velocity = following.start[:, 1].at[0].add(error[1])
        return np.array([place_foot(GAIT, following, velocity)[0], velocity[0]])

    expected = np.array([(across(h) - across(-h)) / 0.02 for h in 0.01 * np.eye(2)]).T
    np.testing.assert_allclose(clock_saltation(GAIT), expected, atol=1e-4)
    assert integrate(np.asarray(clock_saltation(GAIT))[:, 1], T).y[1, -1] == pytest.approx(
        0, abs=1e-5
    )
