"""The model of Digit's steps, fitted to made-up ones."""

import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.tuning import surrogate
from bipedjax.tuning.surrogate import Steps

pytestmark = pytest.mark.timeout(120)


def test_the_hazard_learns_that_faults_come_on_steep_ground():
    random, count = np.random.default_rng(0), 6000
    features = np.zeros((count, 21), "f")
    features[:, 1] = (slope := random.uniform(0, 0.7, count)) / 0.2
    chance = 1 / (1 + np.exp(8 - 25 * np.maximum(slope - 0.3, 0)))
    measured = np.tile(surrogate.USUAL, (count, 1))
    zeros = np.zeros((count, 2), "f")
    steps = Steps(features, zeros, measured, random.random(count) < chance, zeros)
    hazard = np.asarray(surrogate.predict(surrogate.fit_steps(steps), features, jnp.zeros(2))[1])
    assert hazard[slope < 0.3].max() < 2e-3
    np.testing.assert_allclose(-np.expm1(-hazard)[slope > 0.6], chance[slope > 0.6], atol=0.08)


def test_the_fit_learns_a_late_foots_cost_the_gains_power_and_the_stride_that_is_lost():
    def effort(late, gain):
        return 30 * (1 + 2 * np.maximum(late, 0)) ** 2 * np.exp(1.6 * gain)

    random, count = np.random.default_rng(0), 6000
    features, gain = np.zeros((count, 21), "f"), np.zeros((count, 2), "f")
    features[:, 4], gain[:, 0] = random.uniform(-1, 1, count), random.choice([0.2, 0.9], count)
    measured = np.tile(surrogate.USUAL, (count, 1))
    measured[:, 0] = effort(features[:, 4], gain[:, 0]) * random.exponential(size=count)
    advances = np.tile([0.2, 0.196], (count, 1))
    fit = surrogate.fit_steps(Steps(features, gain, measured, np.zeros(count, bool), advances))
    assert fit["lost"] == pytest.approx(0.02)
    expected = np.asarray(
        surrogate.predict(fit, features, jnp.zeros(2))[0]
    )  # a gain it has not seen
    for part in features[:, 4] < 0, features[:, 4] > 0.5:
        true = effort(features[part, 4], 0).mean()
        assert expected[part, 0].mean() == pytest.approx(true, rel=0.15)
