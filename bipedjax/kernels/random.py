"""Rules for JAX's default random numbers, which come out bit for bit as XLA's do."""

import functools
import math
from typing import Any

import numpy as np

from bipedjax.kernels import arrays
from bipedjax.kernels.arrays import Value, nodes, rearranged
from bipedjax.kernels.graph import Graph
from bipedjax.kernels.lower import rule
from bipedjax.kernels.program import Equation

# Threefry-2x32 with 20 rounds (Salmon et al., 2011).
_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), 0x1BD11BDA
_UNROLLED = 4  # hashes; more are a loop


def _threefry(g: Graph, key: np.ndarray, counter: Any) -> np.ndarray:
    """The two words of the hash of (0, counter), along a last axis."""
    add, number = functools.partial(g.map, "add"), functools.partial(g.constant, "i")
    keys = [key[..., 0], key[..., 1]]
    keys.append(g.map("xor", g.map("xor", *keys), number(_PARITY)))
    a, b = keys[0], add(counter, keys[1])
    for block in range(1, 6):
        for bits in _ROTATIONS[(block - 1) % 2]:
            a = add(a, b)
            turned = g.map("or", g.map("shl", b, number(bits)), g.map("lshr", b, number(32 - bits)))
            b = g.map("xor", a, turned)
        a, b = add(a, keys[block % 3]), add(add(b, keys[(block + 1) % 3]), number(block))
    return np.stack([a, b], -1)


@rule("random_split", "random_bits")
def _(g: Graph, equation: Equation, key: Value) -> Value:
    key, count = nodes(g, key), math.prod(equation.params["shape"])

    def draw(counter: Value) -> list[Value]:
        words = _threefry(g, key, nodes(g, counter))
        split = equation.name == "random_split"
        return [words if split else g.map("xor", words[..., 0], words[..., 1])]

    counters = arrays.constant(g, np.arange(count, dtype=np.int32))
    if count > _UNROLLED:
        (drawn,) = arrays.mapped(g, draw, counters)
    else:
        drawn = np.stack([draw(counter)[0] for counter in counters])
    shape = equation.results[0].shape
    return rearranged(drawn, lambda x: np.moveaxis(x, 0, key.ndim - 1).reshape(shape))


@rule("random_fold_in")
def _(g: Graph, equation: Equation, key: Value, data: Value) -> Value:
    return _threefry(g, nodes(g, key), nodes(g, data))


@rule("random_seed")
def _(g: Graph, equation: Equation, seed: Value) -> Value:
    return np.stack([np.full(seed.shape, g.zero), nodes(g, seed)], -1)
