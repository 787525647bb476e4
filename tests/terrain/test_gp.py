import equinox as eqx
import gpjax as gpx
import jax
import numpy as np
import optax
import pytest
from gpjax.kernels.computations import DenseKernelComputation
from jax.flatten_util import ravel_pytree

from bipedjax.terrain import gp
from bipedjax.terrain.gp import make_tiles
from bipedjax.terrain.kernel import AttentiveKernel
from bipedjax.terrain.objective import negative_evidence

XY = np.random.default_rng(0).uniform(0, 4, (140, 2))
POINTS = np.column_stack([XY, 3 + np.sin(2 * XY[:, 0]) + (XY[:, 1] > 2)])
EXTENT = np.array([4.0, 4.0])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def pointwise(model):
    """The same model, with GPJax building its matrices pair by pair from the formula."""
    if not isinstance(model.prior.kernel, AttentiveKernel):
        return model
    kernel = AttentiveKernel(jax.random.key(0), compute_engine=DenseKernelComputation())
    return eqx.tree_at(lambda model: model.prior.kernel, model, kernel)


def stock(model, data):
    return -gpx.objectives.conjugate_mll(model, data)


def test_the_kernel_is_the_product_in_its_authors_definition():
    kernel = AttentiveKernel(jax.random.key(1), variance=1.7)
    x = XY[:30] / 8
    w, z = map(np.asarray, jax.jit(lambda x: kernel.attend(x))(x))
    squared = np.sum((x[:, None] - x) ** 2, axis=-1)
    bases = np.exp(-squared[..., None] / (2 * (0.5 / np.sqrt(2) ** np.arange(10)) ** 2))
    gram = jax.jit(lambda x: kernel.gram(x).as_matrix())(x)
    np.testing.assert_allclose(gram, 1.7 * (z @ z.T) * np.einsum("im,jm,ijm->ij", w, w, bases))
    np.testing.assert_allclose(np.diag(gram), 1.7)
    assert np.linalg.eigvalsh(gram).min() > 0


@pytest.mark.parametrize("kernel", ["attentive", "rbf"])
def test_the_fast_objective_has_the_value_and_gradient_of_gpjaxs(kernel):
    process = gp.untrained(POINTS, EXTENT, kernel, 0)
    quiet = gpx.likelihoods.Gaussian(obs_stddev=0.01)  # little noise is the hard case for float32
    model = eqx.tree_at(lambda model: model.likelihood, process.model, quiet)
    data = gpx.Dataset(*process.data(process.tiles[0]))
    (ours, our_slope), (theirs, their_slope) = (
        eqx.filter_jit(eqx.filter_value_and_grad(objective))(model, data)
        for objective, model in ((negative_evidence, model), (stock, pointwise(model)))
    )
    assert ours == pytest.approx(float(theirs), rel=1e-9)
    a, b = ravel_pytree(our_slope)[0], ravel_pytree(their_slope)[0]
    assert np.linalg.norm(a - b) < 1e-3 * np.linalg.norm(b)


def test_predictions_and_left_out_errors_match_gpjaxs_posterior():
    process = gp.untrained(POINTS, EXTENT, "attentive", 0)
    model, (x, y) = pointwise(process.model), process.data(process.tiles[0])
    nodes = np.random.default_rng(1).uniform(0, 4, (600, 2))

    @jax.jit
    def theirs(x, y, queries):
        latent = model.condition(gpx.Dataset(x, y))(queries, covariance="diagonal")
        return latent.mean, latent.variance

    ours = gp.predict(process, nodes)
    mean, variance = theirs(x, y, process.inputs(nodes))
    np.testing.assert_allclose(ours.mean, POINTS[:, 2].mean() + process.spread * mean, atol=1e-8)
    np.testing.assert_allclose(ours.std, process.spread * np.sqrt(variance + 0.2**2), atol=1e-8)
    left_out = y[0, 0] - theirs(x[1:], y[1:], x[:1])[0][0]
    assert ours.left_out[0] == pytest.approx(process.spread * float(left_out), abs=1e-8)


def test_the_kernel_trains_in_a_users_own_gpjax_model():
    x = np.linspace(-1, 1, 40)[:, None]
    kernel = AttentiveKernel(jax.random.key(0), n_dims=1) + gpx.kernels.Linear()
    prior = gpx.gps.Prior(kernel=kernel, mean_function=gpx.mean_functions.Zero())
    fitted, history = gpx.fit(
        model=prior * gpx.likelihoods.Gaussian(obs_stddev=0.1),
        objective=stock,
        train_data=gpx.Dataset(x, np.where(x > 0, np.sin(25 * x), 0)),
        optim=optax.adam(0.03),
        num_iters=100,
        verbose=False,
    )
    learnt = fitted.prior.kernel.kernels[0]
    weights = np.asarray(learnt.attend(np.array([[-0.5], [0.5]]))[0])
    flat, wiggly = weights**2 @ learnt.lengthscales
    assert history[-1] < history[0] - 10
    assert flat > 2 * wiggly


def test_tiles_partition_the_map_and_hold_every_point_within_reach():
    points = np.random.default_rng(0).beta(1, 3, (5000, 2)) * (8, 5)
    tiles = make_tiles(points, np.array([8.0, 5.0]))
    assert sum(np.diff(tile.box, axis=0).prod() for tile in tiles) == pytest.approx(40)
    for tile in tiles:
        assert set(np.flatnonzero(tile.distance(points) < tile.reach)) <= set(tile.members)
