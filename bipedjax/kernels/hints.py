"""What a function may tell the kernel compiler. Under XLA these change nothing."""

from collections.abc import Callable
from typing import Any

import jax

SPARSE = "bipedjax_sparse"
# True while a kernel is traced. `jit` keeps those traces apart from XLA's.
in_kernel = jax.make_user_context(False)


def each(function: Callable) -> Callable:
    """`jax.vmap` over all arguments, which a kernel runs as a loop and does not unroll."""
    if in_kernel.value:
        return lambda *arrays: jax.lax.map(lambda row: function(*row), arrays)
    return jax.vmap(function)


def sparse() -> Any:
    """Within this context or decorator, a constant zero is an absent entry, as in a sparse matrix.

    A kernel drops its products, so it does not spread a NaN as 0 · NaN would.
    """
    return jax.named_scope(SPARSE)
