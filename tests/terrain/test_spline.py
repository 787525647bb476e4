import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import CubicSpline

from bipedjax.terrain.map import map_from_heights
from bipedjax.terrain.spline import Spline

VALUES = np.random.default_rng(0).normal(size=(7, 9))
EXTENT = np.array([4.0, 6.0])
POINTS = np.random.default_rng(1).uniform(size=(40, 2)) * EXTENT


def natural(point, dx=0, dy=0):
    column = CubicSpline(np.linspace(0, 4, 9), VALUES, axis=1, bc_type="natural")(point[0], dx)
    return CubicSpline(np.linspace(0, 6, 7), column, bc_type="natural")(point[1], dy)


def test_values_and_gradients_match_scipys_natural_spline():
    spline = Spline.through(VALUES, EXTENT)
    points = np.vstack([POINTS, [0, 0], EXTENT])
    values, gradients = jax.jit(jax.vmap(spline.value_and_gradient))(points)
    expected = np.array([[natural(p), natural(p, dx=1), natural(p, dy=1)] for p in points])
    np.testing.assert_allclose(np.column_stack([values, gradients]), expected, atol=1e-4)
    np.testing.assert_allclose(spline.at(points), values, atol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(spline)))(points), gradients, atol=1e-4)


def test_the_edge_continues_outside_and_nan_stays_nan():
    query = eqx.filter_jit(Spline.through(VALUES, EXTENT).value_and_gradient)
    value, gradient = query(jnp.array([50.0, 2.5]))
    np.testing.assert_allclose(value, natural([4, 2.5]), atol=1e-5)
    np.testing.assert_allclose(gradient, [0, natural([4, 2.5], dy=1)], atol=1e-4)
    assert np.isnan(query(jnp.array([np.nan, 1.0]))[0])


def test_a_rounded_spline_of_positive_values_stays_positive():
    spikes = np.where(VALUES > 1, 1.0, 1e-3)
    assert Spline.through(spikes, EXTENT).at(POINTS).min() < 0
    assert Spline.within(spikes, EXTENT).at(POINTS).min() > 0.99e-3


def test_clearance_is_the_distance_to_the_nearest_hole_or_edge():
    x, y = np.meshgrid(np.linspace(0, 10, 101), np.linspace(0, 8, 81))
    terrain_map = map_from_heights(0 * x, (10, 8), known=np.hypot(x - 6, y - 4) > 1)
    found = terrain_map.clearance.at([[6, 4], [4, 4], [0.5, 4], [3, 7.7]])
    np.testing.assert_allclose(found, [-1, 1, 0.5, 0.3], atol=0.11)
