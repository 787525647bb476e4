"""Keep traced programs and compiled kernels on disk, so that a later run only loads them.

JAX's own cache skips compiling, but not tracing.
"""

import pickle
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from filelock import FileLock

from bipedjax.errors import InputError
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.kernels.program import Shaped
from bipedjax.runtime.cache import METHOD, cache_dir, digest, source_digest, versions
from bipedjax.runtime.compiled import compiling_in_turn
from bipedjax.runtime.eviction import mark_used
from bipedjax.sim.scan import start_batch
from bipedjax.sim.trials import judged_tasks
from bipedjax.xla import COMPILE_QUICKLY, LOOP_OPTIONS, is_brief

T = TypeVar("T")
TRACED_CODE = (*METHOD, "robots", "runtime/programs.py")
_loaded: dict[Any, tuple[Callable, Any]] = {}


def stored(name: str, make: Callable[[], T]) -> T:
    """The cache's entry of this name. One process makes it, while the others wait.

    It is pickled, which trusts the cache no more than running its machine code does.
    """
    path = cache_dir("programs") / f"{name}.npz"
    with _lock(name):
        mark_used(path)
        with suppress(InputError, KeyError):  # absent or damaged
            return pickle.loads(read_arrays(path)["pickle"].tobytes())
        made = make()
        write_arrays(path, {"pickle": np.frombuffer(pickle.dumps(made), np.uint8)})
    return made


def identity(function: Callable, arguments: Any) -> Any:
    """All that decides the trace of a module-level function of this package."""
    return function.__module__, function.__name__, outline(arguments), source_digest(*TRACED_CODE)


def stored_jit(function: Callable) -> Callable:
    """Like `eqx.filter_jit`, for a module-level function of this package, on one device."""

    def call(*arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
        if (key := (function, tree, kinds)) not in _loaded:
            _loaded[key] = _load(function, arguments)
        compiled, results = _loaded[key]
        return jax.tree.unflatten(results, compiled(*arrays))

    return call


def _load(function: Callable, arguments: tuple[Any, ...]) -> tuple[Callable, Any]:
    name = digest(identity(function, arguments), versions(), jax.default_backend())
    exported, results = stored(name, lambda: _trace(function, arguments))
    program = jax.export.deserialize(exported)
    shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in program.in_avals]
    starts = function is start_batch and jax.default_backend() == "cpu"
    brief = starts or (function is judged_tasks and is_brief(arguments))
    options = LOOP_OPTIONS | (COMPILE_QUICKLY if brief else {})
    with compiling_in_turn(_lock(name)):
        compiled = jax.jit(program.call, compiler_options=options).lower(*shapes).compile()
    return compiled, jax.tree.structure(results)


def _lock(name: str) -> FileLock:
    return FileLock(cache_dir("programs") / f"{name}.lock")


def _trace(function: Callable, arguments: tuple[Any, ...]) -> tuple[bytearray, Any]:
    """The exported program, and its results with 0 for each array."""
    dynamic, static = eqx.partition(arguments, eqx.is_array)
    arrays, tree = jax.tree.flatten(dynamic)
    blanks = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results = function(*eqx.combine(jax.tree.unflatten(tree, arrays), static))
        blanks.append(jax.tree.map(lambda _: 0, results))
        return jax.tree.leaves(results)

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    return jax.export.export(jax.jit(flat))(*shapes).serialize(), blanks[0]


def outline(tree: Any) -> dict[str, Any]:
    """A pytree's classes, static values and array shapes, as JSON."""
    kind = type(tree)
    if eqx.is_array(tree) or isinstance(tree, Shaped):
        return {"array": f"{tree.dtype}{tree.shape}"}
    if isinstance(tree, eqx.Module) or hasattr(kind, "_fields"):
        names = getattr(kind, "_fields", None) or [field.name for field in fields(tree)]
        parts = {name: outline(getattr(tree, name)) for name in names}
        return {"class": [kind.__module__, kind.__name__], "fields": parts}
    if isinstance(tree, tuple):
        return {"tuple": [outline(item) for item in tree]}
    return {"value": getattr(tree, "fingerprint", tree)}
