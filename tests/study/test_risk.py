import numpy as np
import pytest

from bipedjax.study import risk


def controlled_size(trials, delta):
    return risk.controlled_size([[scores] for scores in trials], delta)


def trial(random):
    """Strongly correlated steps, in trials of unequal length, some of which end in a fall."""
    scores = np.exp(random.normal() + 0.3 * random.normal(size=random.integers(5, 40)))
    return np.append(scores, np.inf) if random.random() < 0.1 else scores


def test_a_new_trials_expected_loss_is_just_under_delta():
    random = np.random.default_rng(0)
    controlled, pooled = [], []
    for _ in range(1500):
        seen, fresh = [trial(random) for _ in range(12)], [trial(random) for _ in range(10)]
        sizes = controlled_size(seen, 0.2), np.quantile(np.concatenate(seen), 0.8, method="higher")
        for losses, size in zip((controlled, pooled), sizes, strict=True):
            losses.append(np.mean([np.mean(scores > size) for scores in fresh]))
    assert 0.2 - 2 / 13 < np.mean(controlled) <= 0.2
    assert np.mean(pooled) > 0.21  # treating steps as exchangeable breaks the promise


def test_the_size_is_the_least_that_meets_the_bound():
    random = np.random.default_rng(1)
    seen = [trial(random) for _ in range(20)]
    meets = [
        size
        for size in np.concatenate(seen)
        if (sum(np.mean(scores > size) for scores in seen) + 1) / 21 <= 0.15
    ]
    assert controlled_size(seen, 0.15) == min(meets)


@pytest.mark.parametrize(("count", "delta", "rank"), [(210, 0.15, 180), (199, 0.005, 199)])
def test_one_step_trials_give_the_split_conformal_rank(count, delta, rank):
    assert controlled_size([np.array([score + 1.0]) for score in range(count)], delta) == rank


def test_too_few_trials_or_too_many_falls_give_no_size():
    assert controlled_size([np.ones(100)] * 198, 0.005) == np.inf
    assert controlled_size([np.array([1, np.inf])] * 50, 0.15) == np.inf
    assert controlled_size([np.array([1, np.nan])] * 50, 0.15) == np.inf
