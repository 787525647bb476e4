"""A pytree as one array for each dtype, since a call from Python pays for every leaf and node."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    blocks: dict[str, Array]
    layout: tuple = field(metadata={"static": True})  # the tree, and each leaf's dtype and shape


def pack(tree: Any) -> Packed:
    leaves, structure = jax.tree.flatten(tree)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    kinds = tuple((str(leaf.dtype), leaf.shape) for leaf in leaves)
    blocks = {
        name: jnp.concatenate([leaf.ravel() for leaf in leaves if str(leaf.dtype) == name])
        for name in dict(kinds)
    }
    return Packed(blocks, (structure, kinds))


def unpack(packed: Packed) -> Any:
    structure, kinds = packed.layout
    leaves, used = [], dict.fromkeys(packed.blocks, 0)
    for name, shape in kinds:
        start, used[name] = used[name], used[name] + math.prod(shape)
        leaves.append(packed.blocks[name][start : used[name]].reshape(shape))
    return jax.tree.unflatten(structure, leaves)
