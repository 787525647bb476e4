import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.terrain.map import map_from_heights
from bipedjax.terrain.online import MEMORY, NUGGET, estimate, no_contacts, touch

LENGTH = 0.5


@pytest.fixture(scope="module")
def level():
    return map_from_heights(np.zeros((9, 9)), (40.0, 40.0), 0.03, correlation_length=LENGTH)


def correlation(a, b):
    return np.exp(-np.sum((a[:, None] - b[None]) ** 2, -1) / (2 * LENGTH**2))


@jax.jit
def along(terrain_map, feet):
    """The estimate at each foot, from before it touched."""

    def step(contacts, foot):
        return touch(terrain_map, contacts, foot), estimate(terrain_map, contacts, foot[:2])

    return jax.lax.scan(step, no_contacts(terrain_map), feet)[1]


def walk(seed, size):
    """Footholds on a draw of the map's error, whose standard deviation is `size` at each."""
    steps = np.arange(160)
    points = np.stack([2 + 0.2 * steps, 5 + 0.13 * (-1) ** steps], -1)
    covariance = (1 - NUGGET) * correlation(points, points) + NUGGET * np.eye(len(steps))
    heights = np.linalg.cholesky(covariance) @ np.random.default_rng(seed).normal(size=len(steps))
    return np.column_stack([points, size * heights])


def test_before_any_touch_the_estimate_is_the_maps(level):
    first = jax.tree.map(lambda x: x[0], along(level, jnp.asarray(walk(0, 0.03))))
    assert first.centre == 0
    assert first.unit == pytest.approx(0.03, rel=0.01)


def test_the_centre_is_the_gaussian_conditional_mean(level):
    feet = walk(1, 0.03)
    seen, new = feet[20 - MEMORY : 20], feet[20:21]
    covariance = (1 - NUGGET) * correlation(seen[:, :2], seen[:, :2]) + NUGGET * np.eye(MEMORY)
    cross = (1 - NUGGET) * correlation(new[:, :2], seen[:, :2])
    expected = cross @ np.linalg.solve(covariance, seen[:, 2])
    assert along(level, jnp.asarray(feet)).centre[20] == pytest.approx(expected[0], abs=1e-5)


def test_coverage_holds_on_smooth_and_rough_halves_that_the_map_cannot_tell_apart(level):
    size = np.where(np.arange(160) < 80, 0.012, 0.06)
    feet = np.stack([walk(seed, size) for seed in range(40)])
    found = jax.tree.map(lambda *x: np.stack(x), *(along(level, jnp.asarray(f)) for f in feet))
    scores = np.abs(feet[..., 2] - found.centre) / found.unit
    multiplier = np.quantile(scores[:20], 0.85)
    covered = scores[20:] <= multiplier
    assert covered[:, :80].mean() > 0.8
    assert covered[:, 80:].mean() > 0.8
    single = np.quantile(np.abs(feet[:, 80:, 2]), 0.85)  # the one C that covers the rough half
    assert multiplier * found.unit.mean() < 0.5 * single
