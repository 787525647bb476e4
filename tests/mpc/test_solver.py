"""The MPC against IPOPT, against the steps that it stands for, and against itself."""

import dataclasses
import functools

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from benchmarks.ipopt import IpoptPlanner
from bipedjax.config import GaitConfig, MpcConfig
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait, flow
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place
from bipedjax.mpc import BufferedSolver, Constraint, newton
from bipedjax.mpc.horizon import DOWN, FALLING, UP
from bipedjax.mpc.problem import CLEARANCE, LOOKAHEAD, Problem, Status, Weights
from bipedjax.mpc.solver import cold_start, solve
from bipedjax.terrain.map import map_from_heights

H = MpcConfig().horizon
GAIT, WEIGHTS = Gait.from_config(GaitConfig(step_width=0.26)), Weights.from_config(MpcConfig())
X, Y = np.meshgrid(np.linspace(0, 12, 81), np.linspace(0, 9, 71))
solve_one, follow = jax.jit(solve), jax.jit(next_step)


def terrain(heights, error=0.02):
    return map_from_heights(heights, [12, 9], error)


FLAT = terrain(0 * X)
HILLS = terrain(0.26 * np.sin(1.7 * X) * np.cos(1.3 * Y), 0.04 + 0.01 * np.sin(X + Y))


def problem(step=None, foot=(3, 4, 0), waypoint=None, **changes):
    if step is None:
        step = follow(GAIT, step_in_place(GAIT, 0.0, 1.0), 0.5, 0.0)
    fields = {
        "foot": foot,
        "waypoint": np.add(foot[:2], (LOOKAHEAD, 0)) if waypoint is None else waypoint,
        "offset": 0,
        "bound": 0.03,
        "bound_scale": 1.4,
        "first_half_width": -1,
        "margins": (0.05, 0.09),
        "speed_limit": np.ones(H),
    }
    masks = dict.fromkeys(("step_active", "clear_active", "energy_active"), True)
    return Problem(
        step=step,
        **{name: np.asarray(changes.get(name, value), "f") for name, value in fields.items()},
        **{name: np.full(H, changes.get(name, value)) for name, value in masks.items()},
    )


def walk(terrain_map, foot, heading, way, steps, **changes):
    """From rest: every problem, its warm start and its solution."""
    step, warm, walked = step_in_place(GAIT, heading, -1.0), cold_start(H), []
    for advance in range(steps):
        asked = problem(
            step,
            (*foot, float(terrain_map.mean.at(foot)) + 0.02 * np.sin(7.0 * advance)),
            foot + LOOKAHEAD * np.array([np.cos(way), np.sin(way)]),
            energy_active=advance + np.arange(H) >= 2,
            **changes,
        )
        plan = solve_one(GAIT, WEIGHTS, terrain_map, asked, warm)
        walked.append(jax.device_get((asked, warm, plan)))
        step = follow(GAIT, step, plan.speeds[0], plan.turns[0])
        foot, warm = np.asarray(plan.footholds)[0], plan.warm
    return walked


@pytest.fixture(scope="module")
def walked():
    return [
        *walk(HILLS, np.array([1.0, 1.0]), 1.5, 0.6, 45),
        *walk(HILLS, np.array([11.0, 2.0]), 2.0, 2.7, 45, margins=(0.15, 0.25), offset=0.01),
        *walk(HILLS, np.array([1.0, 7.0]), 0.0, -0.3, 45, first_half_width=0.1),
    ]


@pytest.mark.parametrize(("solver", "gap"), [("newton", 0.001), ("gradient", 0.01)])
def test_plans_match_ipopt_in_cost_and_keep_its_constraints(walked, solver, gap):
    peer, matched, bound = IpoptPlanner(GAIT, WEIGHTS, HILLS, H), [], 0
    for asked, warm, plan in walked:
        if solver != "newton":
            plan = solve(GAIT, WEIGHTS, HILLS, asked, warm, solver=solver)
        cost, violation, footholds = peer.judge(asked, plan.speeds, plan.turns)
        assert plan.cost == pytest.approx(cost, rel=1e-4)
        assert plan.residuals.violation == pytest.approx(violation, abs=2e-5)
        np.testing.assert_allclose(plan.footholds, footholds, atol=1e-5)
        assert violation <= 1e-3 or not plan.feasible
        theirs = peer.solve(asked, warm)
        if theirs.solved:
            matched.append(plan.feasible and cost <= (1 + gap) * theirs.cost)
            bound += np.abs(theirs.warm.multipliers[[UP, DOWN]]).max() > 0.01
    assert len(matched) > 100
    assert bound > 15, "the walks should press against the step limit"
    assert np.mean(matched) >= 0.95


def test_the_first_order_solver_factorises_nothing(monkeypatch):
    monkeypatch.setattr(newton, "eliminate", lambda *_: pytest.fail("factorised"))
    traced = functools.partial(solve.__wrapped__, GAIT, WEIGHTS, FLAT, problem())
    assert "custom_call" not in jax.jit(lambda: traced(solver="gradient")).lower().as_text()
    with pytest.raises(pytest.fail.Exception):
        jax.eval_shape(lambda: traced(solver="newton"))


def test_a_batch_gives_each_problem_its_own_answer(walked):
    # More problems than one block, nested, and one of them poisoned.
    asked, warm, alone = jax.tree.map(
        lambda *leaves: np.stack(leaves).reshape(3, 45, *np.shape(leaves[0])), *walked
    )
    asked.foot[1, 7] = np.nan
    axes = None, None, None, 0, 0
    batch = jax.jit(jax.vmap(jax.vmap(solve, axes), axes))(GAIT, WEIGHTS, HILLS, asked, warm)
    assert batch.status[1, 7] == Status.NON_FINITE
    solved = alone.status == Status.SOLVED
    solved[1, 7] = False
    assert solved.sum() > 100
    assert np.asarray(batch.feasible)[solved].all()
    np.testing.assert_allclose(np.asarray(batch.speeds)[solved], alone.speeds[solved], atol=1e-3)
    np.testing.assert_allclose(np.asarray(batch.turns)[solved], alone.turns[solved], atol=1e-3)


@pytest.mark.parametrize("solver", ["newton", "gradient"])
def test_the_buffered_solver_gives_the_plans_of_solve_and_carries_its_warm_start(walked, solver):
    buffered = BufferedSolver(GAIT, WEIGHTS, HILLS, walked[0][0], solver=solver)
    for asked, warm, _ in walked[:45]:
        buffered.load(asked, warm)
        plan, wanted = buffered.run(), solve(GAIT, WEIGHTS, HILLS, asked, warm, solver=solver)
        assert plan.feasible == wanted.feasible
        if wanted.status == Status.SOLVED:
            np.testing.assert_allclose(plan.footholds, wanted.footholds, atol=2e-3)
    buffered.load(asked)
    np.testing.assert_array_equal(buffered.warm.plan, plan.warm.plan)
    buffered.problem.foot[0] = np.nan
    assert buffered.run().status == Status.NON_FINITE
    with pytest.raises(InputError, match="other shapes"):
        buffered.load(asked, cold_start(H + 1))


def test_the_buffered_solver_keeps_a_users_constraint_in_float64():
    with jax.enable_x64():
        slowly = [Constraint(lambda step: 0.3 - jax.numpy.sort(jax.numpy.r_[step.speed, 0])[1])]
        plan = BufferedSolver(GAIT, WEIGHTS, FLAT, problem(), terms=slowly).solution
    assert plan.feasible and plan.speeds.dtype == np.float64
    assert 0.29 < plan.speeds.max() <= 0.3


def test_a_plan_is_the_steps_that_next_step_builds():
    margins = np.array([0.2, 0.22])
    asked = problem(waypoint=(3.5, 6), margins=margins)
    plan = solve_one(GAIT, WEIGHTS, FLAT, asked, cold_start(H))
    assert plan.status == Status.SOLVED
    step, foot, spare = asked.step, asked.foot[:2], []
    for speed, turn, planned in zip(plan.speeds, plan.turns, plan.footholds, strict=True):
        following = follow(GAIT, step, speed, turn)
        step, foot = following, next_foothold(GAIT, foot, step, following)
        np.testing.assert_allclose(foot, planned, atol=1e-5)
        (x0, v0), (x1, v1) = step.start[0], flow(GAIT.omega, step.start[0], GAIT.duration)
        spare.append(np.array([v0 + GAIT.omega * x0, v1 - GAIT.omega * x1]) - margins)
    assert abs(np.min(spare)) <= 1e-3, "the energy constraint should hold, and bind"


def test_default_weights_cruise_at_the_papers_step_length():
    plans = [plan for *_, plan in walk(FLAT, np.array([1.0, 4.0]), 0.0, 0.0, 21)]
    assert all(plan.status == Status.SOLVED for plan in plans)
    travelled = (plans[20].footholds[0] - plans[10].footholds[0]) / 10
    assert 0.19 <= travelled[0] <= 0.2
    assert abs(travelled[1]) < 0.005


def test_footholds_stop_short_of_the_edge_unless_the_mask_is_off():
    def furthest(active):
        asked = problem(foot=(11.3, 4, 0), clear_active=active, energy_active=False)
        plan = solve_one(GAIT, WEIGHTS, FLAT, asked, cold_start(H))
        assert plan.feasible
        return float(plan.footholds[:, 0].max())

    assert furthest(True) == pytest.approx(12 - CLEARANCE, abs=0.01)
    assert furthest(False) > 12


@pytest.mark.parametrize(
    ("changes", "mask"),
    [
        ({"bound": 0.175}, "step_active"),
        ({"foot": (3, 4, 0.145)}, "step_active"),
        ({"offset": 0.145}, "step_active"),
        ({"first_half_width": 0.202}, "step_active"),
        ({"margins": (0.6, 0.6)}, "energy_active"),
        ({"speed_limit": np.zeros(H)}, "energy_active"),
    ],
)
def test_an_impossible_problem_never_passes_as_feasible(changes, mask):
    plan = solve_one(GAIT, WEIGHTS, FLAT, problem(**changes), cold_start(H))
    assert plan.status == Status.INFEASIBLE
    assert not plan.feasible
    assert plan.residuals.violation > 1e-3
    masked = problem(**changes, **{mask: False})
    assert solve_one(GAIT, WEIGHTS, FLAT, masked, plan.warm).status == Status.SOLVED


@pytest.mark.parametrize("name", ["waypoint", "margins", "bound", "speed_limit"])
def test_a_nan_is_reported_and_does_not_reach_the_next_solve(name):
    asked = problem()
    asked = dataclasses.replace(asked, **{name: np.nan * getattr(asked, name)})
    plan = solve_one(GAIT, WEIGHTS, FLAT, asked, cold_start(H))
    assert plan.status == Status.NON_FINITE
    assert solve_one(GAIT, WEIGHTS, FLAT, problem(), plan.warm).status == Status.SOLVED


def test_gradients_match_finite_differences(walked):
    def pressing(row):
        return next(
            (HILLS, asked, warm)
            for asked, warm, plan in walked
            if plan.status == Status.SOLVED and np.abs(plan.warm.multipliers[row]).max() > 0.05
        )

    rest = step_in_place(GAIT, 0.0, 1.0)
    cases = [pressing(row) for row in (FALLING, UP, DOWN)]
    sharpest = problem(waypoint=(1.5, 5), speed_limit=np.full(H, 0.3), energy_active=False)
    cases.append(
        (HILLS, dataclasses.replace(sharpest, step_active=np.zeros(H, bool)), cold_start(H))
    )
    cases.append((FLAT, problem(rest, energy_active=False), cold_start(H)))
    arrived = problem(rest, waypoint=(3, 3.87), speed_limit=np.zeros(H), energy_active=False)

    def widen(tree):
        return jax.tree.map(lambda a: np.asarray(a, float if a.dtype == "f" else a.dtype), tree)

    with jax.enable_x64():
        gait, weights = widen((GAIT, WEIGHTS))
        names = "foot", "waypoint", "offset", "bound", "bound_scale", "margins", "speed_limit"

        def inputs(asked):
            chosen = {name: getattr(asked, name) for name in names}
            return ravel_pytree((gait, weights, asked.step.start, asked.step.heading, chosen))

        @jax.jit
        @jax.value_and_grad
        def loss(vector, terrain_map, asked, warm):
            gait, weights, start, heading, chosen = inputs(asked)[1](vector)
            step = dataclasses.replace(asked.step, start=start, heading=heading)
            asked = dataclasses.replace(asked, step=step, **chosen)
            plan = solve(gait, weights, terrain_map, asked, warm)
            return plan.speeds[0] + plan.turns[1] + plan.footholds[-1, 1] + 0.1 * plan.cost

        for case in widen(cases):
            at = np.asarray(inputs(case[1])[0])
            steps = 1e-6 * np.eye(len(at))
            expected = [(loss(at + h, *case)[0] - loss(at - h, *case)[0]) / 2e-6 for h in steps]
            np.testing.assert_allclose(loss(at, *case)[1], expected, rtol=1e-3, atol=2e-5)
        case = widen((FLAT, arrived, cold_start(H)))
        assert np.isfinite(loss(np.asarray(inputs(case[1])[0]), *case)[1]).all()
