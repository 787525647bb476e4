"""Slope, ledges and roughness, and routes that keep within a walker's limits of them."""

import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax import Config, make_setup, map_from_heights
from bipedjax.lipm.command import Measurement
from bipedjax.navigation.limits import Limits, why_beyond_limits, within_limits
from bipedjax.navigation.relief import map_relief, relief
from bipedjax.navigation.setup import make_task
from bipedjax.navigation.stairs import with_stairs
from bipedjax.navigation.velocity import velocity_setup

X, Y = np.meshgrid(*[np.linspace(0, 5, 101)] * 2)
START, GOAL = np.float32([0.7, 1.0]), np.float32([4.3, 1.0])


@pytest.fixture(scope="module")
def level():
    return make_setup(Config(), map_from_heights(np.zeros((11, 11)), (5, 5), 0.002))


def test_each_feature_has_its_size_and_a_ramp_has_no_other():
    def largest(heights):
        return relief(heights, np.full(2, 0.05))[:, 10:-10, 10:-10].max((1, 2))

    assert largest(0.3 * X + 0.4 * Y) == pytest.approx([0.5, 0, 0], abs=1e-6)
    assert largest(0.1 * (X > 2.51))[1] == pytest.approx(0.1)
    ripples = 0.02 * np.sin(2 * np.pi * Y / 0.35)
    assert largest(0.3 * X + ripples)[2] == pytest.approx(0.02 / np.sqrt(2), rel=0.03)


@pytest.mark.parametrize("length", [0.05, 10.0])
def test_a_maps_error_counts_as_roughness_only_if_it_varies_within_a_step(length):
    level = map_from_heights(np.zeros((11, 11)), (5, 5), 0.03, correlation_length=length)
    roughness = map_relief(level, 0.15, (32, 32))[2]
    np.testing.assert_allclose(roughness, 0.03 * (length < 1), atol=0.001)


def test_a_route_goes_round_a_slope_beyond_the_limit_or_is_refused_with_the_reason():
    """The ground rises by 0.3 m, over 1 m in the south and over 4 m in the north."""
    run = np.interp(Y, (1.5, 3.5), (1, 4))[::10, ::10]
    heights = 0.3 * np.clip((X[::10, ::10] - 2.5) / run + 0.5, 0, 1)
    setup = make_setup(Config(), map_from_heights(heights, (5, 5), 0.002))

    def planned(slope):
        limited = within_limits(setup, Limits(slope=slope))
        task = make_task(limited, GOAL)
        return task.route, why_beyond_limits(limited, task, START)

    (straight, _), (around, allowed), (_, reason) = map(planned, (1.0, 0.2, 0.05))
    assert abs(straight.direction(START, GOAL)[1]) < 0.1 and around.direction(START, GOAL)[1] > 0.5
    assert allowed is None
    found = re.search(r"slope may be ([\d.]+) .* limit is 0\.050", reason)
    assert float(found[1]) == pytest.approx(0.3 / 4, abs=0.01)


def test_a_walker_that_picks_its_own_footholds_is_never_routed_along_the_very_edge(level):
    def open_along(setup, rows):
        """A wall across the map leaves only its first rows of nodes, 0.16 m apart."""
        barred = np.zeros((32, 32), bool)
        barred[rows:, 15:17] = True
        walled = replace(setup, traversability=replace(setup.traversability, barred=barred))
        return make_task(walled, GOAL).route.reaches(START)

    by_velocity = velocity_setup(level, Limits())
    assert open_along(level, 2) and open_along(by_velocity, 4) and not open_along(by_velocity, 2)


@pytest.mark.parametrize("drift", [0.0, -0.45])
def test_a_walker_that_drifts_downhill_still_comes_to_rest_at_its_goal(drift, level):
    """Here the walker is a point that moves as it is told, plus the drift."""
    setup = velocity_setup(level, Limits(speed=0.65))
    task, foot = make_task(setup, GOAL), jnp.zeros(3)

    def step(steering, _):
        decision = setup.planner.plan(setup, task, steering)
        told = decision.command.facing(0.0)[:2]
        position = steering.position + setup.gait.duration * (told + jnp.array([drift, 0]))
        measured = Measurement(foot, None, position, steering.heading, False)
        after = setup.planner.update(setup, task, steering, decision, measured)
        return after, (position, told)

    first = setup.planner.init(setup, jnp.array([[3.0, 1.1, 0], [3.0, 0.9, 0]]), jnp.zeros(()))
    _, (places, told) = jax.lax.scan(step, first, length=60)
    assert np.linalg.norm(places[-10:] - GOAL, axis=1).max() < 0.35
    assert told[-1] == pytest.approx([-drift, 0], abs=0.01 * bool(drift))


def test_a_walker_with_a_scan_takes_stairs_up_to_its_ledge_and_no_ramp_or_steps_as_steep(level):
    x, y = np.meshgrid(*[np.linspace(-2.5, 2.5, 201)] * 2)
    along, limits = x * np.cos(0.5) + y * np.sin(0.5), Limits(slope=0.3, ledge=0.18, roughness=0.02)

    def crosses(heights, sees=True):
        setup = replace(level, terrain_map=map_from_heights(heights, (5, 5), 0.002))
        setup = within_limits(velocity_setup(setup, limits), limits)
        ground = (with_stairs(setup, limits) if sees else setup).traversability
        return not ground.forbidden(setup.gait, ground.cost(setup.gait, 0.0, 1.5))[6:-6, 4:-4].any()

    def flight(rise, tread):
        return rise * np.clip(np.floor(along / tread + 2.5), 0, 4)

    assert crosses(flight(0.17, 0.28)) and not crosses(flight(0.17, 0.28), sees=False)
    assert not crosses(flight(0.19, 0.4)) and not crosses(flight(0.17, 0.18))
    assert not crosses(np.clip(0.6 * along, -0.34, 0.34))
    slot = np.abs(along) < 0.04  # in the middle of a tread
    assert not crosses(flight(0.17, 0.28) - 0.3 * slot)
