"""One solve at a time, from NumPy to NumPy, for a control loop in Python.

Alone, `solve` spends little of its time on arithmetic. Most goes to passing some thirty arrays
through JAX, and to launching some hundreds of kernels. Here one buffer goes in and one comes out,
and the solver is a single kernel on the CPU.
"""

import functools
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxlib.xla_client import make_cpu_client
from jaxtyping import Array, UInt8

from bipedjax.algebra import in_precision
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.problem import Problem, Solution, Warm, Weights
from bipedjax.mpc.solver import cold_start, solve
from bipedjax.mpc.surface import Surface
from bipedjax.mpc.terms import Constraint, Cost
from bipedjax.terrain.map import TerrainMap
from bipedjax.xla import COMPILER_OPTIONS

_ALIGNMENT = 8  # bytes


class BufferedSolver:
    """`solve`, compiled for one gait, weights and map, and for problems shaped like `problem`.

    `problem`, `warm` and `solution` hold NumPy views of its buffers. Write into the first two, or
    `load` them, and then `run`. It has no derivatives.
    """

    problem: Problem
    warm: Warm
    solution: Solution  # of the last run; the next overwrites it

    def __init__(
        self,
        gait: Gait,
        weights: Weights,
        terrain_map: TerrainMap,
        problem: Problem,
        iterations: int | None = None,
        *,
        terms: Sequence[Cost | Constraint] = (),
        solver: str = "newton",
    ) -> None:
        first = in_precision((problem, cold_start(len(problem.step_active), terms)))
        surface = jax.device_get(in_precision(Surface.of(terrain_map)))
        self._surface = jax.device_put(surface, _calling_thread())
        self._given, (self.problem, self.warm) = _buffer(first)
        results = []

        @jax.jit
        def kernel(surface: Surface, data: UInt8[Array, " bytes"]) -> UInt8[Array, " bytes"]:
            asked, warm = _from_bytes(data, first)
            given = gait, weights, surface, asked, warm, iterations
            found = inspect.unwrap(solve)(*given, terms=terms, solver=solver)
            results.append(jax.eval_shape(lambda: found))
            return _to_bytes(found)

        def program(surface: Surface, data: UInt8[Array, " bytes"]) -> Any:
            found = kernel(surface, data)
            # XLA aborts on such a kernel if an argument is a constant, or if it holds an
            # operation that needs a library, as a user's term may.
            if terms:
                return found
            return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")

        lowered = jax.jit(program).lower(self._surface, self._given)
        self._program = lowered.compile(dict(COMPILER_OPTIONS))
        self._found, self.solution = _buffer(results[0])
        self.load(*first)
        self.run()

    def load(self, problem: Problem, warm: Warm | None = None) -> None:
        """Copy in the next problem. By default it starts from the last solution's `warm`."""
        views = jax.tree.leaves((self.problem, self.warm))
        values = jax.tree.leaves((problem, warm or self.solution.warm))
        try:
            for view, value in zip(views, values, strict=True):
                view[...] = value
        except ValueError:
            raise InputError(
                "The problem or its warm start has other shapes than this solver was made for. "
                "Make another BufferedSolver."
            ) from None

    def run(self) -> Solution:
        """Solve what the buffers hold. Walk the result only if it is `feasible`."""
        self._found[:] = memoryview(self._program(self._surface, self._given))
        return self.solution


@functools.cache
def _calling_thread() -> Any:
    """A CPU device of our own. JAX's hands each call to another thread, which adds half to it."""
    return make_cpu_client(asynchronous=False, num_devices=1).devices()[0]


def _spans(leaves: list[Any]) -> list[slice]:
    spans, start = [], 0
    for leaf in leaves:
        spans.append(slice(start, start + (size := leaf.size * leaf.dtype.itemsize)))
        start += size + -size % _ALIGNMENT
    return spans


def _buffer(like: Any) -> tuple[UInt8[np.ndarray, " bytes"], Any]:
    """Room for a pytree, and the pytree as views of it."""
    data = np.zeros(_spans(jax.tree.leaves(like))[-1].stop, np.uint8)
    return data, _from_bytes(data, like)


def _from_bytes(data: UInt8[Array | np.ndarray, " bytes"], like: Any) -> Any:
    leaves, tree = jax.tree.flatten(like)
    pairs = zip(leaves, _spans(leaves), strict=True)
    return tree.unflatten(data[span].view(x.dtype).reshape(x.shape) for x, span in pairs)


def _to_bytes(tree: Any) -> UInt8[Array, " bytes"]:
    leaves, parts, end = jax.tree.leaves(tree), [], 0
    for leaf, span in zip(leaves, _spans(leaves), strict=True):
        parts += [jnp.zeros(span.start - end, np.uint8), leaf.ravel().view(np.uint8)]
        end = span.stop
    return jnp.concatenate(parts)
