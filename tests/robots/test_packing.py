import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.algebra import eliminate
from bipedjax.robots.engines.packing import pack, unpack


def test_a_tree_of_mixed_kinds_comes_back_whole():
    numbers = {"a": jnp.arange(6.0).reshape(2, 3), "b": (jnp.int32(2**30 + 1), jnp.ones(0), None)}
    tree = numbers | {"flags": jnp.array([True, False]), "key": jax.random.key(3), "z": jnp.ones(2)}
    packed = jax.jit(pack)(tree)
    assert len(packed.blocks) == 4
    same = jax.tree.map(lambda a, b: a.dtype == b.dtype and (a == b).all(), unpack(packed), tree)
    assert jax.tree.all(same)


def test_elimination_solves_as_lapack_does():
    root, right = np.random.default_rng(0).normal(size=(2, 50, 6, 6))
    matrix = root @ root.mT + np.eye(6)
    np.testing.assert_allclose(eliminate(matrix, right), np.linalg.solve(matrix, right), atol=1e-5)
