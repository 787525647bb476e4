"""A foot is corrected as far as its tread allows."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.lipm.command import RAYS, Swing


def test_on_a_slanted_tread_a_foot_slides_along_it_to_make_up_a_miss_to_the_side():
    normal, half = np.array([1, 1]) / 2**0.5, 0.03
    room = np.minimum(half / np.maximum(np.abs(RAYS @ normal), 1e-9), 1)
    command = SimpleNamespace(following=SimpleNamespace(heading=0.0), foothold=jnp.zeros(3))
    swing, points = (
        Swing(*jnp.zeros(5), jnp.asarray(room)),
        np.random.default_rng(0).random((200, 2)),
    )
    points = (points - 0.5) * (0.2, 0.14)
    points[0] = 0  # on the aim itself, which lies on every ray
    found = np.asarray(jax.vmap(lambda point: swing.confine(command, point))(points))
    beyond = points @ normal - np.clip(points @ normal, -half, half)
    cheap = normal / (0.3**2, 1)  # the least weighted miss that reaches the tread, in closed form
    assert 50 < np.count_nonzero(beyond) < 150
    np.testing.assert_allclose(
        found, points - np.outer(beyond, cheap / (cheap @ normal)), atol=1e-3
    )
