"""Users' costs and constraints in one solve, against SciPy and finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import bipedjax as bj
from bipedjax import lipm, mpc
from bipedjax.mpc.export import describe_terms, export_terms
from bipedjax.mpc.terms import FEATURES, unpack

X, Y = np.meshgrid(np.linspace(0, 8, 41), np.linspace(0, 8, 41))
MAP = bj.map_from_heights(0.1 * np.sin(X) * np.cos(Y), (8, 8))
GAIT, WEIGHTS = lipm.Gait.from_config(), mpc.Weights.from_config()
STEP = lipm.next_step(GAIT, lipm.step_in_place(GAIT, 0.0, 1.0), 0.5, 0.0)
FOOT = np.array([3.0, 4.0, float(MAP.mean.at((3.0, 4.0)))])
PROBLEM = mpc.make_problem(STEP, FOOT, (5.0, 4.2), 0.03)
CENTRE = np.array([4.0, 4.4])


def terms(radius=0.3, weight=2.0):
    """JAX would reuse its float32 copy of a long-lived array in a float64 trace."""
    return [
        mpc.Constraint(lambda step: jnp.linalg.norm(step.foothold[:2] - CENTRE.copy()) - radius),
        mpc.Cost(lambda step: weight * (step.speed - 0.7) ** 2),
    ]


def by_hand(plan):
    """The cost, and each foothold's distance from the centre, from the public step map alone."""
    speeds, turns = plan.reshape(2, -1)
    step, foot, feet = STEP, FOOT[:2], []

    def com(step, foot):
        ahead, left = lipm.flow(GAIT.omega, step.start, GAIT.duration)[:, 0]
        cos, sin = jnp.cos(step.heading), jnp.sin(step.heading)
        return foot + jnp.array([cos * ahead - sin * left, sin * ahead + cos * left])

    bearing = jnp.arctan2(*(PROBLEM.waypoint - com(step, foot))[::-1])
    for speed, turn in zip(speeds, turns, strict=True):
        following = lipm.next_step(GAIT, step, speed, turn)
        step, foot = following, lipm.next_foothold(GAIT, foot, step, following)
        feet.append(foot)
    slopes = jax.vmap(jax.grad(MAP.mean))(jnp.stack(feet))
    cost = (
        WEIGHTS.goal * jnp.sum((com(step, foot) - PROBLEM.waypoint) ** 2)
        + WEIGHTS.heading * (step.heading - bearing) ** 2
        + WEIGHTS.slope * jnp.sum(slopes**2)
        + WEIGHTS.speed * (jnp.sum(speeds**2) - speeds[-1] ** 2 / 2)
        + WEIGHTS.turn * jnp.sum(turns**2)
        + 2.0 * jnp.sum((speeds - 0.7) ** 2)
    )
    return cost, jnp.linalg.norm(jnp.stack(feet) - CENTRE[None], axis=-1)


@pytest.fixture(scope="module")
def best():
    """SciPy's answer, with the keep-out zone binding."""
    values, rates = jax.jit(by_hand), jax.jit(jax.jacfwd(by_hand))

    def part(function, index, offset=0):
        return lambda plan: np.asarray(function(plan)[index], float) - offset

    found = optimize.minimize(
        part(values, 0),
        np.repeat([0.5, 0.0], 5),
        jac=part(rates, 0),
        constraints={"type": "ineq", "fun": part(values, 1, 0.301), "jac": part(rates, 1)},
        method="SLSQP",
    )
    assert found.success and values(found.x)[1].min() == pytest.approx(0.301, abs=1e-4)
    return found


@pytest.mark.parametrize("solver", ["newton", "gradient"])
def test_a_plan_under_users_terms_is_scipys(best, solver):
    plan = mpc.solve(GAIT, WEIGHTS, MAP, PROBLEM, terms=terms(), solver=solver)
    assert plan.feasible and plan.cost == pytest.approx(best.fun, rel=2e-3)
    assert np.linalg.norm(plan.footholds - CENTRE[None], axis=1).min() >= 0.3
    np.testing.assert_allclose([plan.speeds, plan.turns], best.x.reshape(2, -1), atol=5e-3)


@pytest.mark.slow
def test_gradients_reach_what_terms_close_over_under_vmap():
    def loss(values):
        plan = mpc.solve(GAIT, WEIGHTS, MAP, PROBLEM, terms=terms(*values))
        return plan.cost + plan.footholds[-1].sum()

    with jax.enable_x64():
        points = np.array([0.3, 2.0]) + 1e-6 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(points)
        differences = np.asarray(values[1:3] - values[3:]) / 2e-6
    assert np.abs(differences).min() > 0.01
    np.testing.assert_allclose(gradients[0], differences, rtol=1e-3)


LIMIT = 0.5


def helper(speed):
    return LIMIT - speed


def test_a_terms_fingerprint_follows_its_numbers_globals_and_callees(monkeypatch):
    def fingerprint(function):
        return describe_terms(export_terms(mpc.Cost(function)))[0]["program"]

    def far(centre, step):
        return jnp.sum((step.com - centre) ** 2)

    found = [fingerprint(lambda step: helper(step.speed))]
    assert fingerprint(lambda other: LIMIT - other.speed) == found[0]
    monkeypatch.setitem(globals(), "LIMIT", 0.5001)
    found.append(fingerprint(lambda step: helper(step.speed)))
    monkeypatch.setitem(globals(), "helper", jnp.sin)
    found.append(fingerprint(lambda step: helper(step.speed)))
    table = np.zeros((3000, 2), np.float32)  # large enough for a printed program to abridge it
    for _ in range(2):
        found.append(fingerprint(functools.partial(far, table.copy())))
        table[1500, 1] = 1
    assert len(set(found)) == 5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: [lambda step: step.speed], "Wrap a function"),
        (lambda: [mpc.Cost(3)], "needs a function"),
        (lambda: [mpc.Cost(lambda step: 1.0 if step.speed > 0 else 0.0)], "jnp.where"),
        (lambda: [mpc.Cost(lambda step: step.sped)], "sped"),
    ],
)
def test_a_bad_term_is_named(given, message):
    with pytest.raises(bj.InputError, match=message):
        export_terms(given())


def test_terms_exported_on_a_cpu_lower_for_a_gpu_worker():
    [term] = export_terms(mpc.Cost(lambda step: jnp.sin(step.speed)))
    curvature = jax.jit(jax.hessian(lambda features: term.function(unpack(features)).sum()))
    lowered = curvature.trace(jnp.zeros(FEATURES)).lower(lowering_platforms=("cuda",))
    assert "stablehlo.sine" in lowered.as_text()
