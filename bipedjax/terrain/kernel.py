"""The attentive kernel of Chen, Khardon and Liu, as a GPJax kernel."""

# GPJax has an Array type of its own, and its base class gives defaults to its fields.
# pyright: reportIncompatibleMethodOverride=false, reportGeneralTypeIssues=false

from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from gpjax.kernels import AbstractKernel
from gpjax.kernels.computations import AbstractKernelComputation
from gpjax.parameters import PositiveReal, val
from jaxtyping import Array, Float, PRNGKeyArray

from bipedjax.xla import brief_jit

SCALES = 10  # length-scales, each shorter than the last by √2


class Attention(nn.Module):
    """Two small tanh networks: weights of the length-scales, and memberships of regions."""

    @nn.compact
    def __call__(self, point: Array) -> tuple[Array, Array]:
        def head() -> Array:
            hidden = point
            for _ in range(2):
                hidden = nn.tanh(nn.Dense(10, precision="highest", param_dtype=point.dtype)(hidden))
            last = nn.Dense(SCALES, precision="highest", param_dtype=point.dtype)
            shares = nn.softmax(last(hidden))
            return shares / jnp.linalg.norm(shares, axis=-1, keepdims=True)

        return head(), head()


@brief_jit
def _initial_network(key: PRNGKeyArray, point: Array) -> Any:
    return Attention().init(key, point)


@dataclass(frozen=True)  # a static field: were two unequal, every new kernel would compile again
class AttentiveComputation(AbstractKernelComputation):
    """Whole matrices at once, for one exponential per pair of points instead of ten."""

    def _cross_covariance(self, kernel: Any, x: Array, y: Array) -> Array:
        (w, z), (v, u) = kernel.attend(x), kernel.attend(y)
        overlap = jnp.matmul(z, u.T, precision="highest")
        return val(kernel.variance) * overlap * mixture(kernel.widest(x, y), w, v)


class AttentiveKernel(AbstractKernel):
    """k(x, x′) = α (z·z′) Σₘ wₘ w′ₘ exp(−‖x − x′‖² / 2ℓₘ²), with w and z of unit length.

    A network picks the length-scales at each place (w), and cuts the correlation between
    regions (z). The defaults suit inputs scaled to [−1, 1] and standardised outputs.
    """

    network: Any  # the Flax parameters of `Attention`
    variance: Any  # α
    longest: float = eqx.field(static=True)  # the first length-scale
    name: ClassVar[str] = "Attentive"

    def __init__(
        self,
        key: PRNGKeyArray,
        n_dims: int = 2,
        longest: float = 0.5,
        variance: float = 1.0,
        active_dims: list[int] | slice | None = None,
        compute_engine: AbstractKernelComputation | None = None,
    ) -> None:
        super().__init__(active_dims, n_dims, compute_engine or AttentiveComputation())
        self.network = _initial_network(key, jnp.zeros(n_dims))
        self.variance = PositiveReal(jnp.asarray(np.float64(variance), float))
        self.longest = longest

    @property
    def lengthscales(self) -> np.ndarray:
        return self.longest * 2 ** (-np.arange(SCALES) / 2)

    def attend(self, x: Float[Array, "... D"]) -> tuple[Array, Array]:
        """Weights w and memberships z, each (..., SCALES)."""
        weights, memberships = Attention().apply(self.network, self.slice_input(x))
        return jnp.asarray(weights), jnp.asarray(memberships)

    def widest(self, x: Any, y: Any) -> Float[Array, "N M"]:
        """The RBF correlations of (N, D) and (M, D) inputs, at the longest length-scale."""
        x, y = self.slice_input(x), self.slice_input(y)
        squared = sum((x[:, None, i] - y[None, :, i]) ** 2 for i in range(x.shape[1]))
        return jnp.exp(-squared / (2 * self.longest**2))

    def __call__(self, x: Float[Array, " D"], y: Float[Array, " D"]) -> Float[Array, ""]:
        (w, z), (v, u) = self.attend(x), self.attend(y)
        squared = jnp.sum((self.slice_input(x) - self.slice_input(y)) ** 2)
        bases = jnp.exp(-squared / jnp.asarray(2 * self.lengthscales**2, squared.dtype))
        return val(self.variance) * jnp.dot(z, u) * jnp.sum(w * v * bases)


def mixture(base: Array, left: Array, right: Array) -> Array:
    """Σₘ wₘ w′ₘ RBFₘ. Squaring an RBF shortens its length-scale by √2."""
    total = jnp.zeros_like(base)
    for a, b in zip(left.T, right.T, strict=True):
        total += a[:, None] * b[None, :] * base
        base *= base
    return total
