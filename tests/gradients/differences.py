"""Hold derivatives to central differences. One compiled program gives both, for every input."""

import jax
import numpy as np
import pytest


def moved(tree, amount):
    """Each number of a pytree, changed by `amount` times a fixed, uneven share of itself."""
    random = np.random.default_rng(0)
    return jax.tree.map(lambda x: x * (1 + amount * random.uniform(0.5, 1.5, np.shape(x))), tree)


def slopes(function, names, mode):
    """For `function(by, *rest)`, where `by` has a number for each name, a function of `rest`.

    That gives the derivative by each name at zero, checked, and the function's second result.
    """

    def of_vector(vector, *rest):
        return function(dict(zip(names, vector, strict=True)), *rest)

    @jax.jit
    def along(vector, direction, *rest):
        if mode == "forward":
            return jax.jvp(lambda v: of_vector(v, *rest), (vector,), (direction,), has_aux=True)
        (value, more), gradient = jax.value_and_grad(of_vector, has_aux=True)(vector, *rest)
        return value, gradient @ direction, more

    def checked(*rest, step=1e-6, rel=1e-3):
        found, wanted = {}, {}
        with jax.enable_x64():
            for name, unit in zip(names, np.eye(len(names)), strict=True):
                _, slope, more = jax.device_get(along(0 * unit, unit, *rest))
                above, below = (float(along(h * unit, unit, *rest)[0]) for h in (step, -step))
                found[name], wanted[name] = float(slope), (above - below) / (2 * step)
        print(*(f"{n}: {found[n]:.6g} {wanted[n]:.6g}" for n in names), sep="\n")
        assert found == pytest.approx(wanted, rel=rel, abs=1e-13 / step)
        return found, more

    return checked


def zeros(found):
    return {name for name, slope in found.items() if abs(slope) < 1e-7}
