"""GPJax's negative marginal log-likelihood, with a closed-form gradient.

Autodiff through a Cholesky factorisation costs several times the factorisation. The gradient
with respect to the covariance is just (K⁻¹ − ααᵀ) / 2, with α = K⁻¹y. The value needs float64,
since K is ill-conditioned; its factor is far less so, and float32 is enough for the gradient.
"""

from typing import Any

import jax
import jax.numpy as jnp
from gpjax.parameters import val
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from bipedjax.terrain.kernel import AttentiveKernel, mixture


def negative_evidence(model: Any, data: Any) -> Float[Array, ""]:
    """A drop-in for `-gpjax.objectives.conjugate_mll`, for fitting a model to fixed inputs."""
    x, kernel = data.X, model.prior.kernel
    if isinstance(kernel, AttentiveKernel):
        gram = val(kernel.variance) * _attentive_gram(kernel.widest(x, x), *kernel.attend(x))
    else:
        gram = kernel.gram(x).as_matrix()
    centred = (data.y - model.prior.mean_function(x))[:, 0]
    return _gaussian(gram + noise_variance(model) * jnp.eye(len(x), dtype=gram.dtype), centred)


def noise_variance(model: Any) -> Float[Array, ""]:
    return val(model.likelihood.obs_stddev) ** 2 + model.prior.jitter


def inverses(factor: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """L⁻¹ and (LLᵀ)⁻¹ of a lower triangle, by halves, which skips most products with zero."""
    half = len(factor) // 2
    if half <= 32:
        inverse = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
        return inverse, _product(inverse.T, inverse)
    (top, first), (bottom, last) = inverses(factor[:half, :half]), inverses(factor[half:, half:])
    corner = -_product(bottom, _product(factor[half:, :half], top))
    mixed = _product(bottom.T, corner)
    return (
        jnp.block([[top, jnp.zeros_like(corner.T)], [corner, bottom]]),
        jnp.block([[first + _product(corner.T, corner), mixed.T], [mixed, last]]),
    )


def _product(a: Array, b: Array) -> Array:
    return jnp.matmul(a, b, precision="highest")


@jax.custom_vjp
def _gaussian(covariance: Array, y: Array) -> Array:
    return _gaussian_forward(covariance, y)[0]


def _gaussian_forward(covariance: Array, y: Array) -> tuple[Array, tuple[Array, Array]]:
    factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    white = solve_triangular(factor, y, lower=True)
    value = (white @ white + len(y) * jnp.log(2 * jnp.pi)) / 2 + jnp.log(jnp.diag(factor)).sum()
    return value, (factor, white)


def _gaussian_backward(saved: tuple[Array, Array], weight: Array) -> tuple[Array, Array]:
    factor, white = saved
    alpha = solve_triangular(factor, white, lower=True, trans="T")
    inverse, short = inverses(factor.astype(jnp.float32))[1], alpha.astype(jnp.float32)
    slope = (inverse - jnp.outer(short, short)) / 2
    return weight * slope.astype(factor.dtype), weight * alpha


_gaussian.defvjp(_gaussian_forward, _gaussian_backward)


@jax.custom_vjp
def _attentive_gram(widest: Array, w: Array, z: Array) -> Array:
    return _attentive_forward(widest, w, z)[0]


def _attentive_forward(widest: Array, w: Array, z: Array) -> tuple[Array, tuple[Array, ...]]:
    # Without the barrier, XLA repeats the end of the network for every pair of points.
    widest, w, z = jax.lax.optimization_barrier((widest, w, z))
    overlap, mixed = _product(z, z.T), mixture(widest, w, w)
    return overlap * mixed, (widest, w, z, overlap, mixed)


def _attentive_backward(saved: tuple[Array, ...], slope: Array) -> tuple[Array, Array, Array]:
    """Holds for a symmetric `slope`, which is what `_gaussian` hands back."""
    widest, w, z, overlap, mixed = saved
    short = jnp.float32
    through_z = _product((slope * mixed).astype(short), z.astype(short))
    # The barrier stops XLA from computing these again inside each of the ten sums.
    weighted, base = jax.lax.optimization_barrier(
        ((slope * overlap).astype(short), widest.astype(short))
    )
    sums = []
    for column in w.astype(short).T:
        sums.append(jnp.sum(weighted * base * column[:, None], axis=0))
        base *= base
    through_w = jnp.stack(sums, axis=1)
    # Dropped as dead code unless the inputs are differentiated too.
    through_widest = jax.vjp(lambda base: mixture(base, w, w), widest)[1](slope * overlap)[0]
    return through_widest, 2 * through_w.astype(w.dtype), 2 * through_z.astype(z.dtype)


_attentive_gram.defvjp(_attentive_forward, _attentive_backward)
