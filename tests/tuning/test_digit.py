"""A loss of one's own, tuned on Digit in the C engine, with a short route and one small round."""

import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj

SMALL = {"rounds": 1, "iterations": 2, "batch": 8, "report": 8, "fixed": ("delta",)}
START, GOAL = (1.5, 1.5), (3.5, 2.5)


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.long
def test_a_round_on_digit_gains_about_what_the_surrogate_forecast(small, unoptimised):
    def loss(walks):
        return jnp.mean(walks.time + 2000 * walks.error)

    config = bj.Config("T4", sim="mujoco", mapping=small.mapping, start=START, goal=GOAL)
    result = bj.tune(config, loss=loss, risk=0.05, **SMALL)
    [row] = result.history
    assert result.stopped is None and result.before.failures == 0
    assert 0.2 < np.linalg.norm(np.subtract(GOAL, START)) / result.before.time < 0.6  # m/s
    assert result.before.effort > 20  # the pendulum's is under 1 N² m² s
    assert row["accepted"] == [True] and row["predicted"] == pytest.approx(row["loss"], rel=0.25)
    assert result.rollouts == 2 * 3 * 8  # each config walks a pilot, the round and the report
