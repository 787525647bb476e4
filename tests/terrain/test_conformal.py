import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.errors import InputError
from bipedjax.terrain.conformal import conformal_bound, gaussian_bound, require_enough, smooth_bound


@pytest.mark.parametrize("k", [19, 199, 210, 999])
def test_the_rank_matches_exact_arithmetic_for_every_delta(k):
    scores = jnp.asarray(np.random.default_rng(0).permutation(k) + 1.0)
    thousandths = np.arange(1, 1000)
    ranks = np.array([math.ceil((k + 1) * (1 - Fraction(int(n), 1000))) for n in thousandths])
    found = jax.jit(jax.vmap(conformal_bound, (None, 0)))(scores, thousandths / 1000)
    np.testing.assert_array_equal(found, np.where(ranks > k, np.inf, ranks))


@pytest.mark.parametrize(("k", "delta", "exact"), [(20, 0.15, 18 / 21), (210, 0.005, 210 / 211)])
def test_coverage_over_many_splits_is_the_rank_over_k_plus_one(k, delta, exact):
    # Uniform scores, so a bound is its own coverage; one rank less would fall far outside.
    scores = np.random.default_rng(0).uniform(size=(4000, k))
    bounds = np.asarray(jax.jit(jax.vmap(conformal_bound, (0, None)))(scores, delta))
    assert abs(bounds.mean() - exact) < 4 * bounds.std() / np.sqrt(len(bounds))


def test_a_nan_score_can_only_widen_the_bound():
    assert conformal_bound(jnp.array([1.0, np.nan, 2.0]), 0.25) == np.inf


def test_the_smooth_bound_follows_the_true_quantile_and_its_slope():
    scores = -jnp.log1p(-jnp.arange(1, 211) / 211)  # of an exponential: the bound is -log δ
    value, slope = jax.jit(jax.value_and_grad(smooth_bound, 1))(scores, 0.15)
    assert value == pytest.approx(-np.log(0.15), rel=0.02)
    assert slope == pytest.approx(-1 / 0.15, rel=0.05)


def test_the_gaussian_bound_has_the_textbook_multipliers():
    found = gaussian_bound(2.0, np.array([0.15, 0.05, 0.005]))
    np.testing.assert_allclose(found / 2, [1.4395, 1.96, 2.807], atol=1e-3)


def test_too_few_points_are_refused_with_a_delta_that_works():
    require_enough(199, 0.005)
    with pytest.raises(InputError, match="at least 199 "):
        require_enough(198, 0.005)
    with pytest.raises(InputError, match=r"at least 999 .* delta >= 0\.0048"):
        require_enough(210, 0.001)
    require_enough(210, 0.0048)


@pytest.mark.parametrize("delta", [0, 1, -0.1, 85, math.nan])
def test_a_delta_that_is_no_probability_is_refused(delta):
    with pytest.raises(InputError, match="between 0 and 1"):
        require_enough(210, delta)
