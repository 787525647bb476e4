"""The model of Digit's steps, fitted to made-up ones."""

import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.tuning import body
from bipedjax.tuning.steps import Steps

pytestmark = pytest.mark.timeout(120)


def test_the_hazard_learns_that_faults_come_on_steep_ground():
    random, count = np.random.default_rng(0), 6000
    situation = np.zeros((count, 21), "f")
    situation[:, 1] = (slope := random.uniform(0, 0.7, count)) / 0.2
    chance = 1 / (1 + np.exp(8 - 25 * np.maximum(slope - 0.3, 0)))
    measured = np.tile(body.USUAL, (count, 1))
    zeros = np.zeros((count, 2), "f")
    steps = Steps(situation, zeros, measured, random.random(count) < chance, zeros)
    hazard = np.asarray(body.predict(body.fit_steps(steps), situation, jnp.zeros(2))[1])
    assert hazard[slope < 0.3].max() < 2e-3
    np.testing.assert_allclose(-np.expm1(-hazard)[slope > 0.6], chance[slope > 0.6], atol=0.08)
