"""Kernels from the cache, as the `build` of `kernels.batches.bind`."""

import hashlib
import pickle
from importlib.metadata import version
from typing import Any

import jax

from bipedjax.kernels.batches import Request, build
from bipedjax.kernels.kernel import Compiled, compile_program
from bipedjax.runtime.cache import digest, source_digest, versions
from bipedjax.runtime.programs import identity, stored


def stored_build(request: Request) -> tuple[Compiled, Any]:
    """For a function and arguments of this package, which its source identifies with no tracing."""

    def make() -> tuple[Compiled, Any]:
        compiled, tree = build(request)
        return compiled, tree.unflatten([0] * tree.num_leaves)

    code = identity(request.function, request.tree.unflatten(request.leaves))
    compiled, results = stored(_name(request, code), make)
    return compiled, jax.tree.structure(results)


def traced_build(request: Request) -> tuple[Compiled, Any]:
    """For users' code, which only its trace identifies."""
    program, tree = request.trace()
    name = _name(request, hashlib.sha256(pickle.dumps(program)).digest(), source_digest("kernels"))
    return stored(name, lambda: compile_program(program, request.batched, request.target)), tree


def _name(request: Request, *code: Any) -> str:
    return digest(code, request.batched, tuple(request.target), versions(), version("llvmlite"))
