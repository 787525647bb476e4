"""Our constraint solver against the C engine's, on the very rows that the engine made."""

import jax
import mujoco
import numpy as np
import pytest

from benchmarks.physics import draw_starts
from bipedjax.io.sites import load_site
from bipedjax.robots import digit_walker
from bipedjax.robots.engines.constraints import Constraints, solve_constraints
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.robots.ground import GROUND_FRICTION

BOUNDED, CONTACTS = 48, 40  # rows and contacts, padded so that one compilation serves all
KINDS = mujoco.mjtConstraint


def problem(model, data):
    def padded(values, chosen, count, filler=0):
        values = values[chosen]
        return np.concatenate([values, np.full((count - len(values), *values.shape[1:]), filler)])

    contact = data.efc_type == KINDS.mjCNSTR_CONTACT_ELLIPTIC
    most = np.where(data.efc_type == KINDS.mjCNSTR_FRICTION_DOF, data.efc_frictionloss, np.inf)
    least = np.where(data.efc_type == KINDS.mjCNSTR_LIMIT_JOINT, 0, -most)
    parts = [
        np.concatenate([padded(values, ~contact, BOUNDED), padded(values, contact, 3 * CONTACTS)])
        for values in (data.efc_J.reshape(-1, model.nv), data.efc_aref, data.efc_D)
    ]
    bounds = (padded(bound, ~contact, BOUNDED) for bound in (least, most))
    mass = np.zeros((model.nv, model.nv))
    for unit, row in zip(np.eye(model.nv), mass, strict=True):
        mujoco.mj_mulM(model, data, row, unit)
    return mass, data.qfrc_smooth.copy(), Constraints(*parts, *bounds, np.float64(GROUND_FRICTION))


@pytest.fixture(scope="module")
def cases():
    """Robots that land skidding and flail, so that feet slide and joints meet their limits."""
    ground, random, found = load_site("T4").ground, np.random.default_rng(0), []
    model = build_scene(digit_walker().anatomy, ground)
    model.opt.tolerance = 1e-14
    for qpos in draw_starts(ground, 4, seed=0):
        data = mujoco.MjData(model)
        data.qpos, data.qvel[:2] = qpos, random.normal(size=2)
        data.ctrl = 0.15 * model.actuator_ctrlrange[:, 1] * random.normal(size=model.nu)
        for _ in range(15):
            mujoco.mj_step(model, data, 7)
            guess = data.qacc.copy()
            mujoco.mj_forward(model, data)
            found.append((problem(model, data), guess, data.qacc.copy(), set(data.efc_state)))
    return found


def test_the_cases_hold_every_kind_of_row(cases):
    states = mujoco.mjtConstraintState
    wanted = ("SATISFIED", "QUADRATIC", "LINEARNEG", "LINEARPOS", "CONE")
    seen = set().union(*(case[-1] for case in cases))
    assert seen >= {getattr(states, f"mjCNSTRSTATE_{name}").value for name in wanted}
    assert any((rows.least == 0)[rows.stiffness[:BOUNDED] > 0].any() for (*_, rows), *_ in cases)


def errors(cases):
    solve = jax.jit(solve_constraints)
    return [
        np.linalg.norm(solve(*parts, guess)[0] - answer) / np.linalg.norm(answer)
        for parts, guess, answer, _ in cases
    ]


def test_in_float64_it_converges_to_the_c_engines_acceleration(cases):
    with jax.enable_x64():
        assert max(errors(cases)) < 1e-5


def test_the_few_steps_of_float32_mostly_suffice(cases):
    assert np.quantile(errors(cases), 0.75) < 1e-3


def test_the_line_search_does_not_cycle_across_dry_friction():
    """A unit mass that friction holds, from a guess at which it slides one way."""
    ones, pulls = np.ones(1), np.linspace(-0.5, 0.5, 17)[:, None]
    rows = Constraints(ones[None], 0 * ones, 1e4 * ones, -ones, ones, np.float64(1))
    with jax.enable_x64():
        solve = jax.jit(jax.vmap(solve_constraints, (None, 0, None, 0)))
        accelerations, _ = solve(ones[None], pulls, rows, pulls + 1)
    np.testing.assert_allclose(accelerations, pulls / 10_001, atol=1e-12)
