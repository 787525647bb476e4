"""The compiled SQP peer solves the problem that IPOPT does."""

import shutil

import numpy as np
import pytest

from benchmarks import sqp
from benchmarks.ipopt import IpoptPlanner
from bipedjax.config import GaitConfig
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import next_step, step_in_place
from bipedjax.mpc.problem import TOLERANCE, Weights, make_problem
from bipedjax.terrain.map import map_from_heights

HORIZON = 2  # keeps the C short


@pytest.fixture(scope="module")
def slope():
    x, y = np.meshgrid(np.linspace(0, 4, 9), np.linspace(0, 4, 9))
    terrain_map = map_from_heights(0.4 * x + 0.05 * np.sin(2 * y), (4, 4), 0.02)
    return Gait.from_config(GaitConfig()), Weights.from_config(), terrain_map, HORIZON


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_compiled_sqp_finds_ipopts_plans_and_admits_an_impossible_step(slope, monkeypatch):
    monkeypatch.setattr(sqp, "COMPILER_FLAGS", ("-O0",))
    gait, _, terrain_map, _ = slope
    peer, judge = sqp.SqpPlanner(*slope), IpoptPlanner(*slope)
    step = next_step(gait, step_in_place(gait, 0.0, 1.0), 0.3, 0.0)
    foot = (1.0, 2.0, float(terrain_map.mean.at(np.array([1.0, 2.0]))))

    def problem(rise):
        return make_problem(step, foot, (3, 2.5), gait.max_step_height - rise, horizon=HORIZON)

    answers = []
    for rise in (1.0, 0.07):  # m allowed in a step
        answers.append(ours := peer.solve(problem(rise)))
        theirs = judge.solve(problem(rise))
        assert ours.solved and theirs.solved
        cost, violation, _ = judge.judge(problem(rise), ours.speeds, ours.turns)
        assert cost == pytest.approx(theirs.cost, rel=1e-3) and violation <= TOLERANCE
    assert answers[1].speeds.sum() < answers[0].speeds.sum() - 0.05, "the limit should bind"
    assert not peer.solve(problem(-0.1)).solved


def test_a_missing_compiler_is_named(slope, monkeypatch):
    monkeypatch.setenv("CC", "no-such-cc")
    with pytest.raises(InputError, match="no no-such-cc"):
        sqp.SqpPlanner(*slope)
