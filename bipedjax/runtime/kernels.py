"""Keep compiled kernels on disk, so that a later run or another worker only loads them."""

import hashlib
import json
import pickle
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from filelock import FileLock

from bipedjax.errors import InputError
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.kernels.batches import Request, build
from bipedjax.kernels.kernel import Compiled, compile_program
from bipedjax.kernels.program import Shaped
from bipedjax.runtime.cache import cache_dir, digest, source_digest, versions
from bipedjax.runtime.eviction import mark_used
from bipedjax.runtime.programs import TRACED_CODE, outline, skeleton


def stored_build(request: Request) -> tuple[Compiled, Any]:
    """For a function and arguments of this package, which its source identifies with no tracing."""

    def make() -> tuple[Compiled, Any]:
        compiled, tree = build(request)
        return compiled, outline(tree.unflatten([np.zeros(())] * tree.num_leaves))

    function, leaves = request.function, request.leaves
    shapes = (np.empty(x.shape, x.dtype) if isinstance(x, Shaped) else x for x in leaves)
    given = function.__module__, function.__name__, outline(request.tree.unflatten(shapes))
    compiled, results = _stored(request, (given, source_digest(*TRACED_CODE)), make)
    return compiled, jax.tree.structure(skeleton(results))


def traced_build(request: Request) -> tuple[Compiled, Any]:
    """For users' code, which only its trace identifies."""
    program, tree = request.trace()
    identity = hashlib.sha256(pickle.dumps(program)).hexdigest(), source_digest("kernels")
    batched, target = request.batched, request.target
    return _stored(request, identity, lambda: (compile_program(program, batched, target), None))[
        0
    ], tree


def _stored(
    request: Request, identity: Any, make: Callable[[], tuple[Compiled, Any]]
) -> tuple[Compiled, Any]:
    """`make` gives the kernel, and JSON to keep with it. One process makes it; the others wait."""
    context = request.batched, tuple(request.target), versions(), version("llvmlite")
    path = cache_dir("programs") / f"{digest(identity, context)}.npz"
    with FileLock(path.with_suffix(".lock")):
        mark_used(path)
        with suppress(InputError, KeyError):  # absent or damaged
            return _unpacked(read_arrays(path))
        compiled, note = make()
        header = {"note": note, **compiled._replace(objects=(), tables=())._asdict()}
        arrays = {f"object{i}": np.frombuffer(x, np.uint8) for i, x in enumerate(compiled.objects)}
        arrays |= {f"table{i}": table for i, table in enumerate(compiled.tables)}
        write_arrays(path, arrays | {"header": np.array(json.dumps(header))})
    return compiled, note


def _unpacked(arrays: dict[str, np.ndarray]) -> tuple[Compiled, Any]:
    def series(stem: str) -> list[np.ndarray]:
        return [arrays[f"{stem}{i}"] for i in range(sum(n.startswith(stem) for n in arrays))]

    header = json.loads(arrays["header"].item())
    results = tuple(Shaped(tuple(shape), kind) for shape, kind in header["results"])
    objects = tuple(each.tobytes() for each in series("object"))
    sizes = header["scratch"], header["lanes"]
    return Compiled(objects, tuple(series("table")), results, *sizes), header["note"]
