"""Small tunings of Digit, on a short route."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]

SMALL = {"rounds": 2, "iterations": 12, "validation": 16, "report": 16, "fixed": ("delta",)}
START, GOAL = (1.5, 1.5), (3.5, 2.5)


@pytest.fixture
def config(small):
    return bj.Config("T4", mapping=small.mapping, start=START, goal=GOAL)


def test_tuning_lowers_digits_effort_by_about_what_the_probes_forecast(config):
    result = bj.tune(config, **SMALL)
    assert result.stopped is None and result.before.failures == result.after.failures == 0
    assert 0.2 < np.linalg.norm(np.subtract(GOAL, START)) / result.before.time < 0.6  # m/s
    assert result.before.effort > 20  # the pendulum's is under 1 N² m² s
    assert result.gain > 0.05 and result.after.effort < result.before.effort
    assert result.model_error < 0.25 and result.config.gains == config.gains


def test_the_gains_of_a_config_reach_the_controller(config):
    config = replace(config, method="paper", trials=4)
    usual, slack = (
        bj.run(replace(config, gains=bj.GainsConfig(counter_swing=factor))).summary["ane"]
        for factor in (1, 0.25)
    )
    assert slack > 1.05 * usual
    with pytest.raises(bj.InputError, match="no --gains"):
        bj.run(replace(config, sim="lipm", gains=bj.GainsConfig(swing=2)))
    with pytest.raises(bj.InputError, match="Digit's controller"):
        bj.tune(replace(config, sim="lipm"), with_gains=True)


@pytest.mark.long
def test_the_c_engine_judges_a_loss_of_ones_own_and_the_gains(config, unoptimised):
    def loss(walks):
        return jnp.mean(walks.time + 2000 * walks.error)

    result = bj.tune(replace(config, sim="mujoco"), loss=loss, with_gains=True, **SMALL)
    assert result.gain > 0.05 and result.config.sim == "mujoco"
    assert result.config.gains != config.gains
