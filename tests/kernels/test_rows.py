"""A row's result is its own, on every processor for which kernels are built."""

import struct

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import bipedjax as bj
from bipedjax.kernels import machine
from bipedjax.kernels.batches import bind
from bipedjax.kernels.hints import each, sparse
from bipedjax.kernels.kernel import compile_program, lower
from bipedjax.kernels.program import shaped, trace
from tests.kernels.test_primitives import CLOSE, EXACT, SUMS, draw

pytestmark = pytest.mark.timeout(120)

TABLE = np.random.default_rng(0).normal(size=(20, 30)).astype(np.float32)
ELF_MACHINES = {"aarch64": 183, "x86_64": 62}


def settle(x, table):
    """Two loops whose lengths vary from row to row. The second ends only if the first has."""
    x, halvings = lax.while_loop(lambda s: s[0] > 1, lambda s: (s[0] / 2, s[1] + 1), (x, 0))
    steps = lax.while_loop(lambda k: (k < halvings % 5) | (x > 1), lambda k: k + 1, 0)
    patch = lax.dynamic_slice(table, (halvings, steps), (2, 5))
    return jnp.sin(5000 * x) + patch, halvings, steps


@pytest.fixture(scope="module")
def starts():
    random = np.random.default_rng(1)
    return np.float32(np.where(random.random(203) < 0.1, 1e20, 8) * random.random(203))


def test_rows_that_loop_for_long_give_what_xla_gives(starts):
    found = bj.vectorize(settle, (0, None))(starts, TABLE)
    expected = jax.vmap(settle, (0, None))(starts, TABLE)
    assert found[1].max() > 10 * np.median(found[1])
    for ours, theirs in zip(found, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_a_row_depends_on_neither_its_lane_nor_its_neighbours(starts):
    call = bj.vectorize(settle, (0, None))
    expected, order = call(starts, TABLE)[0], np.random.default_rng(2).permutation(len(starts))
    for chosen in (order, order[:1], order[:13]):
        assert np.array_equal(call(starts[chosen], TABLE)[0], expected[chosen])
    spoiled = call(np.where(order % 2, starts, np.nan), TABLE)[0]
    assert np.array_equal(spoiled[order % 2 == 1], expected[order % 2 == 1])
    assert np.isnan(spoiled[order % 2 == 0]).all()


def test_a_run_writes_only_its_rows_and_refuses_others():
    run, doubled = bind(lambda x: 2 * x, (np.arange(20),), (0,))
    run(np.array([3, 17]))
    assert {row: x for row, x in enumerate(doubled) if x} == {3: 6, 17: 34}
    for rows in ([20], [-1], [0] * 21):
        with pytest.raises(IndexError):
            run(np.array(rows))


def test_a_zero_spreads_a_nan_unless_it_is_said_to_be_absent():
    def product(x):
        return x * np.array([0, 1], np.float32)

    x = np.full((1, 2), np.nan, np.float32)
    assert np.isnan(bj.vectorize(product)(x)).all()
    np.testing.assert_array_equal(bj.vectorize(sparse()(product))(x), [[0, np.nan]])


def test_each_is_vmap_that_stays_a_loop():
    def cubes(mapping):
        return lambda x: mapping(lambda y: (y * y + 1) * y / (y + 2))(x[0] + jnp.arange(200.0))

    x = np.ones((3, 1), np.float32)
    np.testing.assert_allclose(bj.vectorize(cubes(each))(x), jax.vmap(cubes(each))(x), rtol=1e-6)
    programs = (trace(cubes(mapping), shaped(x[0])) for mapping in (each, jax.vmap))
    looped, unrolled = (lower(one, [True], machine.host())[0] for one in programs)
    assert len(looped.hot + looped.cold) < len(unrolled.hot + unrolled.cold) / 2


def test_the_callers_denormals_survive_a_kernel_that_flushes_its_own():
    tiny = np.full(1, 1e-20, np.float32)
    assert bj.vectorize(jnp.square)(tiny) == 0 and tiny * tiny > 0


@pytest.mark.parametrize(
    "target",
    [
        machine.Target("NEON", 4, "aarch64-unknown-linux-gnu", "generic", ""),
        machine.x86("AVX-512", "x86_64-unknown-linux-gnu"),
        machine.x86("AVX2", "x86_64-unknown-linux-gnu"),
    ],
    ids=lambda target: target.name,
)
def test_every_primitive_builds_for(target):
    random = np.random.default_rng(0)
    for function, codes in (EXACT | CLOSE | SUMS).values():
        program = trace(function, *(shaped(draw(random, code)[0]) for code in codes.split()))
        for built in compile_program(program, [True] * len(codes.split()), target).objects:
            assert struct.unpack_from("<4s14xH", built) == (
                b"\x7fELF",
                ELF_MACHINES[target.architecture],
            )


@pytest.mark.parametrize("lanes", [4, 16])
def test_another_width_gives_the_same_bits(lanes, starts, monkeypatch):
    """LLVM splits or pads the vectors of other processors, so their IR can run on this one."""
    call, other = bj.vectorize(settle, (0, None)), machine.host()._replace(lanes=lanes)
    expected = call(starts, TABLE)
    monkeypatch.setattr(machine, "host", lambda: other)
    assert all(map(np.array_equal, call(starts, TABLE), expected))


@pytest.mark.parametrize(
    ("function", "axes", "arguments", "message"),
    [
        (jax.scipy.special.gammaln, 0, [np.ones(2)], "the primitive lgamma. Use jax.vmap"),
        (jnp.negative, 0, [np.ones(2, np.float16)], "the type float16"),
        (jnp.add, 0, [np.ones(2), np.ones(3)], "of one length"),
        (jnp.negative, 1, [np.ones((2, 2))], "0 or None"),
    ],
)
def test_what_cannot_be_compiled_is_named(function, axes, arguments, message):
    with pytest.raises(bj.InputError, match=message):
        bj.vectorize(function, axes)(*arguments)


def test_instructions_that_the_processor_lacks_are_refused(monkeypatch):
    monkeypatch.setenv("BIPEDJAX_SIMD", "MMX")
    with pytest.raises(bj.InputError, match=r"this processor has .*(AVX2|NEON)"):
        machine.host()
