"""The smoothed gradient, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from bipedjax.tuning.slopes import Probe, draw_offsets, fit_surface

pytestmark = pytest.mark.timeout(60)

CENTRE, SPREAD = np.array([1.0, -2.0, 0.5]), np.array([0.5, 0.2, 0.0])


def fitted(loss, failures=lambda offset: 0, count=512):
    offsets = draw_offsets(count, 3, (0,)) * SPREAD
    probes = [
        Probe(CENTRE + x, i % 2, loss(x) * (1 + i % 2), np.array([failures(x)]), 16)
        for i, x in enumerate(offsets)
    ]
    return fit_surface(probes, CENTRE, SPREAD)


def test_a_smooth_objective_gives_its_own_gradient_whatever_the_level_of_each_group():
    surface = fitted(lambda x: 40 * np.exp(0.3 * x[0] - 0.5 * x[1] + 0.2 * x[0] ** 2))
    np.testing.assert_allclose(surface.gradient, [0.3, -0.5, 0], atol=0.01)
    assert surface.change(CENTRE + np.eye(3)[0])[0] == pytest.approx(0.5, abs=0.02)


def test_a_jump_gives_the_gradient_of_its_gaussian_average():
    """Within a tenth: the probes end at two spreads."""
    surface = fitted(lambda x: 40 * np.exp(0.2 * (x[0] > 0)))
    assert surface.gradient[0] == pytest.approx(0.2 * stats.norm.pdf(0, scale=0.5), rel=0.1)


def test_one_wild_probe_does_not_turn_the_gradient():
    worst = draw_offsets(24, 3, (0,))[:, 0].min() * SPREAD[0]
    surface = fitted(lambda x: 40 * np.exp(0.1 * x[0]) * (1 + 9 * (x[0] == worst)), count=24)
    assert surface.gradient[0] == pytest.approx(0.1, abs=0.03)


def test_a_loss_below_zero_still_falls_against_its_gradient():
    assert fitted(lambda x: x[0] - 5).gradient[0] > 0.1


def test_failures_give_their_log_odds():
    random = np.random.default_rng(0)
    surface = fitted(lambda x: 1, lambda x: random.binomial(16, special.expit(2 * x[0] - 3)))
    for offset in (-0.5, 0, 0.5):
        risk = surface.risks(CENTRE + offset * np.eye(3)[0])[0]
        assert risk == pytest.approx(special.expit(2 * offset - 3), rel=0.2)
