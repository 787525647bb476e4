"""A `jit` that keeps traced programs on disk. JAX's own cache skips compiling, but not tracing."""

import json
from collections.abc import Callable
from dataclasses import fields
from importlib import import_module
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from filelock import FileLock

from bipedjax.errors import InputError
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.runtime.cache import METHOD, cache_dir, digest, source_digest, versions
from bipedjax.runtime.compiled import compiling_in_turn
from bipedjax.runtime.eviction import mark_used
from bipedjax.sim.scan import start_batch
from bipedjax.xla import COMPILE_QUICKLY, LOOP_OPTIONS

TRACED_CODE = (*METHOD, "robots", "runtime/programs.py")
_loaded: dict[Any, tuple[Callable, Any]] = {}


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
    context = (source_digest(*TRACED_CODE), versions(), jax.default_backend())
    name = digest(function.__module__, function.__name__, outline(arguments), context)
    path = cache_dir("programs") / f"{name}.npz"
    # One worker traces and compiles. The others wait, and then all load from the disk at once.
    lock = FileLock(path.with_suffix(".lock"))
    with compiling_in_turn(lock):
        if (stored := _read(path)) is None:
            lock.acquire()
            if (stored := _read(path)) is None:
                stored = _trace(function, arguments, path)
            else:
                lock.release()
        program = jax.export.deserialize(bytearray(stored["program"]))
        shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in program.in_avals]
        brief = function is start_batch and jax.default_backend() == "cpu"
        options = LOOP_OPTIONS | (COMPILE_QUICKLY if brief else {})
        compiled = jax.jit(program.call, compiler_options=options).lower(*shapes).compile()
    return compiled, jax.tree.structure(skeleton(json.loads(stored["results"].item())))


def _read(path: Path) -> dict[str, np.ndarray] | None:
    mark_used(path)
    try:
        return read_arrays(path)
    except InputError:  # absent or damaged
        return None


def _trace(function: Callable, arguments: tuple[Any, ...], path: Path) -> dict[str, np.ndarray]:
    dynamic, static = eqx.partition(arguments, eqx.is_array)
    arrays, tree = jax.tree.flatten(dynamic)
    outlines = []

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        results = function(*eqx.combine(jax.tree.unflatten(tree, arrays), static))
        outlines.append(json.dumps(outline(results)))
        return jax.tree.leaves(results)

    shapes = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
    program = jax.export.export(jax.jit(flat))(*shapes).serialize()
    stored = {"program": np.frombuffer(program, np.uint8), "results": np.array(outlines[0])}
    write_arrays(path, stored)
    return stored


def outline(tree: Any) -> dict[str, Any]:
    """A pytree's classes, static values and array shapes, as JSON."""
    kind = type(tree)
    if eqx.is_array(tree):
        return {"array": f"{tree.dtype}{tree.shape}"}
    if isinstance(tree, eqx.Module) or hasattr(kind, "_fields"):
        names = getattr(kind, "_fields", None) or [field.name for field in fields(tree)]
        parts = {name: outline(getattr(tree, name)) for name in names}
        return {"class": [kind.__module__, kind.__name__], "fields": parts}
    if isinstance(tree, tuple):
        return {"tuple": [outline(item) for item in tree]}
    return {"value": getattr(tree, "fingerprint", tree)}


def skeleton(plan: dict[str, Any]) -> Any:
    """The pytree that `outline` described, with 0 for each array."""
    if "tuple" in plan:
        return tuple(map(skeleton, plan["tuple"]))
    if "class" not in plan:
        return plan.get("value", 0)
    module, name = plan["class"]
    kind = getattr(import_module(f"bipedjax.{module.removeprefix('bipedjax.')}"), name)
    parts = {name: skeleton(part) for name, part in plan["fields"].items()}
    if issubclass(kind, tuple):
        return kind(**parts)
    instance = object.__new__(kind)
    for name, part in parts.items():
        object.__setattr__(instance, name, part)
    return instance
