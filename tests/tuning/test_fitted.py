"""What the fitted model reads from the ground and the weights, against other answers."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax import run
from bipedjax.lipm.gait import flow
from bipedjax.terrain.ground import Ground
from bipedjax.tuning.fitted import cruising_speed
from bipedjax.tuning.surrogate import lay_sole

pytestmark = pytest.mark.timeout(300)


def test_a_sole_lies_flat_on_a_plane_and_rests_on_top_of_a_ridge(small_run):
    gait, extent, point = small_run.setup.gait, jnp.array([2.0, 2.0]), jnp.array([1.0, 1.0])
    x, y = np.meshgrid(*[np.linspace(0, 2, 21)] * 2)
    plane = Ground(jnp.asarray(0.3 * x + 0.1 * y), extent)
    height, tilt, _ = lay_sole(gait, plane, point, jnp.asarray(np.pi / 2))
    np.testing.assert_allclose([height, *tilt], [0.4, 0.1, -0.3], atol=1e-4)
    ridge = Ground(jnp.asarray(-0.2 * np.abs(x - 1)), extent)
    height, tilt, under = lay_sole(gait, ridge, point, jnp.zeros(()))
    np.testing.assert_allclose([height, *tilt], 0, atol=1e-4)
    assert under.mean() < -0.01


@pytest.mark.parametrize("factor", [1, 3])
def test_the_cruising_speed_is_the_one_that_the_pendulum_settles_at(small, factor):
    weights = replace(small.mpc, speed_weight=factor * small.mpc.speed_weight, slope_weight=0.0)
    result = run(replace(small, mpc=weights))
    gait, reference = result.setup.gait, result.records["reference"]
    speeds = flow(gait.omega, reference, gait.duration)[..., 1]
    assert np.nanmedian(speeds) == pytest.approx(float(cruising_speed(result.setup)), rel=0.05)
