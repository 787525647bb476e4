import numpy as np
import pytest

from bipedjax.config import Config, GaitConfig, MpcConfig
from bipedjax.errors import InputError
from bipedjax.lipm.gait import GRAVITY, TICK
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.footsteps import plan_footsteps
from bipedjax.navigation.online import Planner
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.terrain.map import map_from_heights

X, Y = np.meshgrid(*[np.linspace(0, 10, 51)] * 2)
WALL = 0.5 * ((abs(X - 5) < 0.5) & (Y < 6))
SOLES = [[2, 8.13, 0], [2, 7.87, 0]]


def setup_on(heights, **options):
    return make_setup(Config(**options), map_from_heights(heights, (10.0, 10.0), 0.02))


def test_footsteps_go_round_a_wall_within_the_surveys_own_intervals():
    steps = plan_footsteps(setup_on(WALL), (2, 3), (8, 3))
    assert np.abs(steps.position[:, 2]).max() < 0.05
    assert np.linalg.norm(steps.position[-2:, :2].mean(0) - (8, 3)) < 0.4
    assert np.all(steps.side[1:] == -steps.side[:-1])
    # The 85% quantile of a Gaussian error of 0.02 m: planned steps have measured nothing.
    np.testing.assert_allclose(steps.half_width, 1.44 * 0.02, rtol=0.04)
    rises = np.abs(np.diff(steps.position[:, 2]))
    np.testing.assert_allclose(steps.margin[1:], 0.2 - rises - steps.half_width[1:], atol=1e-6)
    assert np.all(steps.fallback == Fallback.NONE)


def test_a_plan_with_no_route_says_that_it_is_stuck():
    with pytest.raises(InputError, match="stuck"):
        plan_footsteps(setup_on(1.0 * (X > 5), method="paper"), (2, 3), (8, 3))


def test_the_planner_steers_a_pendulum_that_the_user_integrates():
    planner = Planner(setup_on(WALL), (5, 8.5), SOLES, 0.0)
    plan = planner.step()
    foot, (com, velocity) = np.array(SOLES[0]), np.array(plan.command.step.start, float).T
    com, inside = com + foot[:2], []
    for step in range(40):
        heading = float(plan.command.step.heading)
        forward = np.array([np.cos(heading), np.sin(heading)])
        velocity += 0.1 * forward * (step == 5)  # a shove
        for tick in range(80):
            tracking = planner.track(tick * TICK, com, velocity)
            inside.append(bool(tracking.inside))
            rest = foot[:2] + forward * float(tracking.torque) / (GaitConfig.mass * GRAVITY)
            for _ in range(10):
                com += velocity * TICK / 20
                velocity += GRAVITY / 0.95 * (com - rest) * TICK / 10
                com += velocity * TICK / 20
        foot = np.append(tracking.foothold, 0)
        plan = planner.step(foot)
        if plan.phase == Phase.REST:
            break
    assert plan.phase == Phase.REST
    assert np.linalg.norm(com - (5, 8.5)) < 0.4
    assert all(inside[:400]) and not inside[400] and all(inside[-160:])


def test_the_interval_moves_towards_what_the_feet_measure():
    planner = Planner(setup_on(WALL), (8, 8), SOLES, 0.0)
    plan = planner.step()
    for _ in range(8):
        plan = planner.step([*plan.command.foothold[:2], 0.06])
    assert plan.interval[0] < 0.06 < plan.interval[1]
    assert plan.interval.mean() > 0.04


def test_bad_measurements_are_refused_and_change_nothing():
    planner = Planner(setup_on(WALL), (8, 8), SOLES, 0.0)
    plan = planner.step()
    for foot in (None, [2, 8], [2, np.nan, 0]):
        with pytest.raises(InputError, match="foot"):
            planner.step(foot)
    with pytest.raises(InputError, match="touchdown"):
        planner.track(3.0, (2, 8), (0, 0))
    assert planner.plan is plan


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"mpc": MpcConfig(solver="mine")}, "mpc.solver must be one of newton, gradient"),
        ({"mpc": MpcConfig(horizon=1)}, "mpc.horizon must be between 2 and 30"),
        ({"method": "calibrate"}, "method must be one of"),
    ],
)
def test_make_setup_refuses_what_the_command_refuses(setting, message):
    with pytest.raises(InputError, match=message):
        make_setup(Config(**setting), map_from_heights(np.zeros((11, 11)), (5, 5), 0.02))
