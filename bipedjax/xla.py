"""Compiler options for our own top-level programs. They change no global setting."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax._src.core import trace_state_clean
from jaxlib.version import __version_info__

# XLA hands large sums of products to YNNPACK, which is several times slower on the 3- and
# 6-vectors of rigid-body dynamics than XLA's own loops. Other backends ignore the option.
COMPILER_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": ""}
# For the closed loop's thousands of small kernels, XLA's older CPU emitters take half as long.
# From jaxlib 0.11.1 they are gone, and their option is an error.
OLDER_EMITTERS = {"xla_cpu_use_fusion_emitters": False} if __version_info__ < (0, 11, 1) else {}
LOOP_OPTIONS = COMPILER_OPTIONS | OLDER_EMITTERS
# For a CPU, and for a program that runs so briefly that nearly all of its cost is compilation.
COMPILE_QUICKLY = {"xla_backend_optimization_level": 1} | OLDER_EMITTERS
_SMALL = 2**15  # numbers in an array, up to which vectorising its loops takes longer than it saves


def is_brief(arguments: Any) -> bool:
    """Whether a program that runs only a few times on these had better be compiled quickly."""
    sizes = (getattr(leaf, "size", 1) for leaf in jax.tree.leaves(arguments))
    return max(sizes, default=0) <= _SMALL and jax.default_backend() == "cpu"


def brief_jit(function: Callable) -> Callable:
    """`eqx.filter_jit` for a function that runs only a few times."""
    options: dict[str, Any] = {"compiler_options": COMPILE_QUICKLY}
    usual, quick = eqx.filter_jit(function), eqx.filter_jit(function, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        # Only a program that is not part of another can have compiler options.
        return (quick if trace_state_clean() and is_brief(arguments) else usual)(*arguments)

    return call
