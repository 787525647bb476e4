"""The derivatives of the MPC, the route and the tube, each by itself."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.algebra import in_precision
from bipedjax.autodiff import without_derivative
from bipedjax.mpc.horizon import CLEAR, DOWN, UP
from bipedjax.navigation.route import differentiable, find_route
from bipedjax.terrain.traversability import MOVES, Traversability
from tests.gradients.differences import moved, slopes, zeros

pytestmark = pytest.mark.usefixtures("unoptimised")
X, Y = np.meshgrid(*[np.linspace(0, 5, 21)] * 2)
HILLS = bj.map_from_heights(
    0.26 * np.sin(1.7 * X) * np.cos(1.3 * Y), (5, 5), 0.04 + 0.01 * np.sin(X + Y)
)
GAIT, WEIGHTS = bj.lipm.Gait.from_config(), bj.mpc.Weights.from_config()


def problem(foot, half_width):
    step = bj.lipm.next_step(GAIT, bj.lipm.step_in_place(GAIT, 0.0, 1.0), 0.5, 0.0)
    foot = jnp.append(foot, HILLS.mean(foot))
    asked = bj.mpc.make_problem(step, foot, foot[:2] + jnp.array([2, 0.3]), half_width, horizon=2)
    return replace(asked, bound_scale=jnp.ones(()))


def test_a_plan_follows_each_layer_of_the_map_that_holds_it_back():
    layers = "mean", "scale", "clearance"

    def planned(by, foot, half_width):
        terrain_map = in_precision(HILLS)
        for name in layers:
            spline = getattr(terrain_map, name)
            spline = replace(spline, coefficients=moved(spline.coefficients, by[name]))
            terrain_map = replace(terrain_map, **{name: spline})
        plan = bj.mpc.solve(GAIT, WEIGHTS, terrain_map, problem(foot, half_width))
        return plan.speeds[0] + plan.turns[1] + plan.footholds[1, 1] + 0.1 * plan.cost, plan

    check = slopes(planned, layers, "reverse")
    for foot, half_width, rows, still in (
        ((1.4, 2.3), 0.0, [], {"scale", "clearance"}),
        ((1.4, 2.3), 0.06, [UP, DOWN], {"clearance"}),
        ((4.5, 1.2), 0.0, [CLEAR], {"scale"}),
    ):
        found, plan = check(np.array(foot), half_width)
        assert plan.status == bj.mpc.Status.SOLVED and zeros(found) == still
        assert not rows or plan.warm.multipliers[rows].any()


@pytest.mark.parametrize("kind", ["smooth", pytest.param("moves", marks=pytest.mark.long)])
def test_a_route_follows_the_ground_the_bound_the_limit_and_the_goal(kind):
    random = np.random.default_rng(0)
    rise, scale = random.uniform(0.03, 0.2, (12, 14)), random.uniform(0.01, 0.02, (12, 14))
    rise[3:7, 6] = 0.5  # forbidden
    moves = np.hypot(*MOVES.T)[:, None, None] * random.uniform(0.2, 0.3, (len(MOVES), 12, 14))

    def routed(by):
        layers = moved(rise, by["ground"]), moved(scale, by["ground"]), np.ones_like(rise)
        costs = moved(moves, by["ground"]) if kind == "moves" else None
        ground = Traversability(*layers, jnp.array([0.2, 0.25]), rise < 0, costs)
        gait = in_precision(replace(GAIT, max_step_height=0.2 + by["limit"]))
        goal = moved(jnp.array([2.33, 1.37]), by["goal"])  # diagonally off a node
        given = gait, ground, ground.cost(gait, jnp.zeros(()), 2 + by["bound"]), goal
        route = differentiable(find_route(*given), jnp.array(True), given)
        start = jnp.array([0.31, 1.13])
        return route.cost_to_go(start) + route.direction(start, goal)[1], None

    check = slopes(routed, ("ground", "bound", "limit", "goal"), "reverse")
    assert zeros(check()[0]) == ({"bound", "limit"} if kind == "moves" else set())


def test_the_tube_follows_the_residuals_and_with_the_smooth_bound_delta(caplog):
    residuals = np.random.default_rng(0).normal(0, 0.03, 60)

    def radius(by, bound):
        error = bound(jnp.abs(moved(residuals, by["residuals"])), 0.15 + by["delta"])
        gait, parameters = in_precision(GAIT), moved(jnp.array([0.5, 1.0, 1.5]), by["metric"])
        metric = bj.tube.metric_from_parameters(gait, 3 + by["rate"], parameters, error)
        return bj.tube.make_tube(gait, metric, 40.0, error).radius(0.1), None

    names = "residuals", "delta", "rate", "metric"
    smooth, _ = slopes(lambda by: radius(by, bj.terrain.smooth_bound), names, "reverse")()
    assert not zeros(smooth) and smooth["delta"] < 0 < smooth["residuals"] and not caplog.text
    exact, _ = slopes(lambda by: radius(by, bj.terrain.conformal_bound), names, "reverse")()
    assert zeros(exact) == {"delta"} and "smooth=True" in caplog.text


def test_the_mpc_refuses_a_second_derivative():
    def speed(half_width):
        return bj.mpc.solve(GAIT, WEIGHTS, HILLS, problem(jnp.ones(2), half_width)).speeds[0]

    with pytest.raises(bj.InputError, match="no second derivatives"):
        jax.eval_shape(jax.hessian(speed), 0.05)


def test_a_value_with_no_derivative_is_loud_only_where_it_is_used():
    @jax.jit
    def both(x):
        return x**2, without_derivative(jax.lax.stop_gradient(x**3), x, "no cube")

    assert jax.grad(lambda x: both(x)[0])(2.0) == 4
    np.testing.assert_array_equal(jax.jvp(both, (2.0,), (1.0,)), [[4, 8], [4, np.nan]])
    with pytest.raises(RuntimeError, match="no cube"):
        jax.grad(lambda x: sum(both(x)))(2.0)
