"""Every primitive that a kernel takes gives what XLA gives, on seeded and on extreme inputs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from bipedjax.kernels import lower
from bipedjax.kernels.batches import vectorize
from bipedjax.kernels.program import Program, shaped, trace

ROWS = 403  # no multiple of any vector's width
FLOATS = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -0.5, 2.5, 3e38, -3e38, 1e-30, 2.0**31]
FLOATS += [-(2.0**31), 2.0**32, 16777217.0, 88.5, -88.5, 4097.0]
INTEGERS = [0, 1, -1, 2, -2, 5, 31, 32, 33, 2**31 - 1, -(2**31), 2**24 + 1, -(2**24) - 1, 2**30]


def draw(random, code):
    """f: any float, n: a normal one, i or u: any integer, k: an index near the bounds, b: a bool.

    A shape may follow, as in "f3,4". About a third of the values are extreme.
    """
    kind, shape = code[0], (ROWS, *(int(size) for size in code[1:].split(",") if size))
    if kind == "b":
        return random.random(shape) < 0.5
    normal, extreme = random.normal(size=shape), random.random(shape) < 0.3
    if kind == "n":
        return np.float32(normal)
    if kind == "f":
        usual = normal * 10.0 ** random.integers(-3, 4, shape)
        return np.float32(np.where(extreme, random.choice(FLOATS, shape), usual))
    usual = random.integers(*((-7, 9) if kind == "k" else (-(2**31), 2**31)), shape)
    whole = np.where(extreme, random.choice(INTEGERS, shape), usual)
    return whole.astype(np.uint32 if kind == "u" else np.int32)


def every(*functions):
    return lambda *x: [function(*x) for function in functions]


def named(names, module=lax):
    return every(*(getattr(module, name) for name in names.split()))


def conversions(x):
    return [x.astype(kind) for kind in (jnp.float32, jnp.int32, jnp.uint32, bool)]


def scatters(x, index, new, mode="drop"):
    at = x.at[index]
    return [getattr(at, name)(new, mode=mode) for name in ("add", "subtract", "min", "max")]


def factorisations(x, right):
    matrix = x @ x.T + jnp.eye(4)
    factor = jnp.linalg.cholesky(matrix)
    solve = functools.partial(lax.linalg.triangular_solve, matrix, right)
    flags = [
        dict(left_side=a, lower=b, transpose_a=c) for a in (0, 1) for b in (0, 1) for c in (0, 1)
    ]
    solved = [solve(**{key: bool(flag) for key, flag in each.items()}) for each in flags]
    return factor, solved, solve(unit_diagonal=True), jnp.linalg.solve(matrix[::-1], right)


def draws(words, number):
    key = jax.random.wrap_key_data(words)
    first, second = jax.random.split(jax.random.fold_in(key, number))
    many = jax.vmap(jax.random.bits)(jax.random.split(second, 6))
    seeded = jax.random.key_data(jax.random.clone(jax.random.key(number)))
    return jax.random.bits(first, (3, 7)), many, seeded, jax.random.uniform(key, (2,))


def collatz(n):
    def step(state):
        n, count = state
        return jnp.where(n % 2 == 0, n // 2, 3 * n + 1), count + 1

    return lax.while_loop(lambda state: state[0] > 1, step, (jnp.abs(n % 200), 0))


def swapping(x, xs):
    def step(carry, new):
        (a, b), inner = carry, lax.fori_loop(0, 3, lambda i, total: total + new * i, carry[0])
        return (b, a), (inner, a)

    return [lax.scan(step, (x[0], x[1]), xs, reverse=back) for back in (False, True)]


def scattering_loop(x, indices):
    return lax.scan(lambda _, i: (None, x.at[i % 5].add(1)), None, indices)[1]


TABLE = np.arange(40 * 30, dtype=np.int32).reshape(40, 30)
COMPARE = "lt le gt ge eq ne max min"
WHOLE = f"{COMPARE} add sub mul div rem bitwise_and bitwise_or bitwise_xor"
SHIFTS = "shift_left shift_right_logical shift_right_arithmetic"
# By name: the function and its inputs. These must agree exactly.
EXACT = {
    "float pairs": (named(f"{COMPARE} add sub mul div rem"), "f f"),
    "float constants": (lambda x: [0 * x, x * jnp.zeros(2), jnp.clip(x, -1, 2), x - x, 0 / x], "f"),
    "floats": (named("neg abs sign floor ceil round is_finite sqrt square"), "f"),
    "rounding to even": (jnp.round, "f"),
    "signed pairs": (named(f"{WHOLE} {SHIFTS}"), "i i"),
    "unsigned pairs": (named(f"{WHOLE} {SHIFTS}"), "u u"),
    "integers": (every(named("neg abs sign bitwise_not"), lambda x: (x // 7, x % -3, x**3)), "i"),
    "bools": (named(f"{COMPARE} bitwise_and bitwise_or bitwise_xor"), "b b"),
    "conversions": (lambda *given: list(map(conversions, given)), "f i u b"),
    "bits": (lambda x, i: (x.view(jnp.int32), i.view(jnp.float32).view(jnp.uint32)), "f i"),
    "clamp": (lambda *x: (lax.clamp(*x[:3]), lax.clamp(*x[3:])), "f f f i i i"),
    "select": (lambda b, k, x: (jnp.where(~b, *x[:2]), lax.select_n(abs(k % 3), *x)), "b k f3"),
    "extremes": (named("max min argmax argmin", jnp), "f5"),
    "whole reductions": (named("sum prod max min argmax cumsum cumprod", jnp), "i15"),
    "running extremes": (lambda x: (lax.cummax(x, 1), lax.cummin(x, reverse=True)), "i3,4"),
    "tests": (lambda b, i: (b.all(0), b.any(1), lax.reduce_xor(i, (0,))), "b3,2 i4"),
    "sort": (lambda x, k: (jnp.sort(x), jnp.argsort(x), jnp.lexsort(k)), "f6 k2,5"),
    "top_k": (lambda x, k: (lax.top_k(x, 3), lax.top_k(k, 4)), "f7 k2,9"),
    "searching": (
        lambda x, y: [jnp.searchsorted(jnp.sort(x), y, s) for s in ("left", "right")],
        "f6 f2",
    ),
    "moves": (
        lambda x: (
            [x.T, x[::-1], x[1:, ::2], jnp.tile(x, (2, 1)), x.T.reshape(2, 6), x[None].squeeze(0)],
            [*jnp.split(x, [1], 1), *jnp.unstack(x), jnp.stack([x, x], 1), jnp.vstack([x, x])],
            [lax.pad(x, x[0, 0], [(1, -1, 1), (-1, 2, 0)]), jnp.copy(x), x + jnp.arange(4.0)],
            [lax.stop_gradient(x), lax.optimization_barrier(x), jax.device_put(x), x[:0]],
        ),
        "f3,4",
    ),
    "gather": (
        lambda x, k: [
            x.at[at].get(mode=mode, wrap_negative_indices=wrap)
            for mode, wrap in (("clip", True), ("clip", False), ("fill", True), ("fill", False))
            for at in (k[0], (k, k[::-1]), (slice(None), k), np.array([9, 1, -9]))
        ],
        "f4,5 k3",
    ),
    "unsigned gather": (lambda x, u: x.at[u].get(mode="clip"), "f4 u3"),
    "batched gather": (lambda x, k: jnp.take_along_axis(x, k, 1), "i4,5 k4,2"),
    "tables": (
        lambda k, x: (jnp.asarray(TABLE)[k[0], k], jnp.asarray(TABLE).T[k], x[k]),
        "k2 b300",
    ),
    "windows": (
        lambda x, k: (
            lax.dynamic_slice(x, k, (2, 3)),
            lax.dynamic_update_slice(x, -x[:2, :3], k),
            lax.dynamic_update_slice(x, -x[:2, :3], (9, 1)),
        ),
        "f4,5 k2",
    ),
    "scatter": (
        lambda x, k, new: [
            [scatters(x, k, new, mode) for mode in ("drop", "clip")],
            scatters(x, np.array([1, 7, 1]), new),
            [x.at[k[0]].set(new[0]), x.at[k].multiply(new), x.at[k[1], k[2]].set(7)],
        ],
        "i5,2 k3 i3,2",
    ),
    "scatter in a loop": (scattering_loop, "i5 k4"),
    "large arrays": (
        lambda x, k: [
            (x + x[:1] * 3, x.sum(0), x.sum(1), x.max(), x.T.ravel()[k], x @ x[0], x[:3] @ x.T),
            (jax.ops.segment_min(x.ravel(), x.ravel() % 11, 9), k[x.ravel() % 3]),
        ],
        "i20,30 k3",
    ),
    "random": (draws, "u2 i"),
    "while": (collatz, "i"),
    "scan": (swapping, "i2 i5"),
    "cond": (lambda k, x: lax.switch(k, [jnp.negative, jnp.abs, lambda x: x + 1], x), "k f2"),
    "empty": (lambda x: lax.empty((2,), x.dtype).at[:].set(x), "f"),
    "calls": (every(jax.nn.relu, jax.checkpoint(jnp.abs), jax.grad(lambda x: x * x + x)), "n"),
}
# These may differ in their last bits.
CLOSE = {
    "elementary": (named("exp exp2 expm1 log log1p sinh cosh tanh logistic rsqrt"), "f"),
    "angles": (named("sin cos tan asin acos atan"), "f"),
    "pairs": (named("atan2 pow"), "f f"),
    "powers": (lambda x: (x**-2, x**5, x**2.0, x**0), "n"),
    "erf_inv": (lambda x: (lax.erf_inv(x), lax.erf_inv(1 - jnp.abs(x) / 4096)), "f"),
    "long series": (jnp.tanh, "f40"),
    "normal": (lambda words: jax.random.normal(words, (50,)), "u2"),
}
# In these, terms cancel.
SUMS = {
    "products": (lambda a, b: (a @ b[0], jnp.einsum("ij,bjk->kbi", a, b), b.mT @ b), "n3,4 n2,4,5"),
    "polynomial": (lambda x, c: (jnp.polyval(c, x), jnp.polyval(jnp.arange(3.0), x)), "n2 n4"),
    "factorisations": (factorisations, "n4,4 n4,4"),
    "a failed factorisation": (lambda x: jnp.linalg.cholesky(x + x.T + jnp.eye(2) * 2), "n2,2"),
}


def compare(case, **tolerances):
    function, codes = case
    random = np.random.default_rng(0)
    inputs = [draw(random, code) for code in codes.split()]
    found, expected = vectorize(function)(*inputs), jax.jit(jax.vmap(function))(*inputs)
    for index, (ours, theirs) in enumerate(
        zip(*map(jax.tree.leaves, (found, expected)), strict=True)
    ):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape), index
        np.testing.assert_allclose(ours, theirs, err_msg=f"result {index}", **tolerances)


@pytest.mark.parametrize("name", EXACT)
def test_it_agrees_exactly(name):
    compare(EXACT[name], rtol=0)


@pytest.mark.parametrize("name", CLOSE)
def test_it_agrees_to_rounding(name):
    compare(CLOSE[name], rtol=1e-5 if name in ("erf_inv", "normal") else 4e-6, atol=1e-37)


@pytest.mark.parametrize("name", SUMS)
def test_it_agrees_to_the_rounding_of_its_terms(name):
    compare(SUMS[name], rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["sin", "cos", "exp", "expm1", "log", "log1p", "tanh", "sinh"])
def test_an_elementary_function_is_within_four_units_of_the_last_place(name):
    x = np.float32(np.random.default_rng(1).uniform(-1, 1, 20_000) * [[1e-3], [1], [20]]).ravel()
    x = np.abs(x) if name.startswith("log") else x
    exact = getattr(np, name)(x.astype(float))
    assert (
        np.max(
            np.abs(vectorize(getattr(lax, name))(x) - exact) / np.abs(np.spacing(np.float32(exact)))
        )
        < 4
    )


def test_the_cases_above_leave_out_no_rule():
    def names(program):
        for equation in program.equations:
            yield equation.name
            for value in equation.params.values():
                for inner in value if type(value) is tuple else (value,):
                    yield from names(inner) if isinstance(inner, Program) else ()

    random, seen = np.random.default_rng(0), set()
    for function, codes in (EXACT | CLOSE | SUMS).values():
        seen.update(names(trace(function, *(shaped(draw(random, c)[0]) for c in codes.split()))))
    # Users' terms test the first, and only newer JAX has the second.
    assert set(lower.RULES) - seen <= {"replay", "polynomial"}
