"""A user's local planner, through whole runs."""

from dataclasses import replace
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.cli import main
from tests.robots import tiny

PLANNER = f"{Path(__file__).parents[2]}/examples/own_planner.py:PurePursuit"


@pytest.fixture(scope="module")
def folder(small, tmp_path_factory):
    out = tmp_path_factory.mktemp("pursuit")
    bj.save_config(replace(small, trials=8), out / "small.toml")
    flags = ["--config", str(out / "small.toml"), "--workers", "1", "--out", str(out)]
    assert main(["certify", *flags, "--planner", f"{PLANNER}(pace=0.3)"]) == 0
    return out


def test_a_worker_walks_it_at_its_own_pace_and_it_is_certified(folder):
    result = bj.load_result(folder)
    assert result.certificate["successes"] == 8 and result.summary["planner"] == "PurePursuit"
    assert np.nanmax(result.records["reference"][..., 1]) == pytest.approx(0.3, abs=0.01)
    assert "kernels" in result.summary["backend"] and (result.records["status"] == -1).all()


def test_only_the_same_planner_walks_a_trial_again(folder):
    for other in (None, PLANNER):
        with pytest.raises(bj.InputError, match="own planner was PurePursuit"):
            bj.rerun(bj.load_result(folder, planner=other), 6)
    result = bj.load_result(folder, planner=f"{PLANNER}(pace=0.3)")
    assert len(bj.rerun(result, 6)[0]["torque"]) == result.records["steps"][6]


class Branching(bj.navigation.LocalPlanner):
    def plan(self, setup, task, state):
        return bj.navigation.take_step(setup, state, 0.2 if state.idle else 0.0, 0.0, 2)


class Forgetful(bj.navigation.LocalPlanner):
    def plan(self, setup, task, state):
        return bj.navigation.take_step(setup, state, 0.2, 0.0, 2, memory=jnp.zeros(3))


@pytest.mark.parametrize(
    ("planner", "message"),
    [(Branching(), "jnp.where"), (Forgetful(), "first memory is None"), (Branching, "an instance")],
)
def test_a_faulty_one_gets_a_short_error(small, planner, message):
    with pytest.raises(bj.InputError, match=message):
        bj.run(small, planner=planner)


def test_a_robot_that_takes_velocities_refuses_it(small, tmp_path):
    config = replace(small, sim="mujoco", model=tiny.write_model(tmp_path))
    with pytest.raises(bj.InputError, match="Drop --planner"):
        bj.run(config, robot=tiny.make, planner=Forgetful())
