"""A traced function as plain data, which can be pickled and needs none of its source."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.interpreters import partial_eval

from bipedjax.kernels.hints import SPARSE, in_kernel

_DTYPES = {
    "f": np.dtype("float32"),
    "i": np.dtype("int32"),
    "u": np.dtype("uint32"),
    "b": np.dtype(bool),
}
_KINDS = {dtype: kind for kind, dtype in _DTYPES.items()}
# For each primitive that only calls a jaxpr, the parameter that holds it.
_CALLS = {
    **dict.fromkeys(("jit", "checkpoint", "remat2"), "jaxpr"),
    **dict.fromkeys(("call", "closed_call", "custom_jvp_call", "custom_vjp_call"), "call_jaxpr"),
    "custom_vmap_call": "call",
}


class UnsupportedError(Exception):
    """A kernel cannot be made of this function. The message names what is in the way."""


class Shaped(NamedTuple):
    """A random key counts as its two words."""

    shape: tuple[int, ...]
    kind: str  # f, i, u or b: a float, a signed or an unsigned integer, all of 32 bits, or a bool

    @property
    def dtype(self) -> np.dtype:
        return _DTYPES[self.kind]


class Equation(NamedTuple):
    name: str  # of the primitive
    inputs: tuple[int | np.ndarray, ...]  # variables by number, and constants
    outputs: tuple[int, ...]
    params: dict[str, Any]
    operands: tuple[Shaped, ...]
    results: tuple[Shaped, ...]
    sparse: bool


class Program(NamedTuple):
    """Its first variables are its arguments."""

    arguments: tuple[Shaped, ...]
    equations: tuple[Equation, ...]
    outputs: tuple[int | np.ndarray, ...]
    results: tuple[Shaped, ...]


def trace(function: Callable, *arguments: Any) -> Program:
    """A function of arrays of these shapes and dtypes, less all that its results do not need."""
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arguments]
    with in_kernel(True):
        closed = jax.make_jaxpr(function)(*shapes)
    used = [True] * len(closed.jaxpr.outvars)
    needed, _ = partial_eval.dce_jaxpr(closed.jaxpr, used, instantiate=True)
    return _program(needed, closed.consts, {})


def shaped(array: Any) -> Shaped:
    if kind := _KINDS.get(array.dtype):
        return Shaped(tuple(array.shape), kind)
    if str(array.dtype) == "key<fry>" and jax.config.values["jax_threefry_partitionable"]:
        return Shaped((*array.shape, 2), "u")
    raise UnsupportedError(f"the type {array.dtype}")


def _program(jaxpr: Any, constants: Sequence[Any], seen: dict[int, Program]) -> Program:
    known: dict[Any, Any] = {var: number for number, var in enumerate(jaxpr.invars)}
    for var, value in zip(jaxpr.constvars, constants, strict=True):
        is_key = jnp.issubdtype(var.aval.dtype, jax.dtypes.prng_key)
        known[var] = np.asarray(
            jax.random.key_data(value) if is_key else value, shaped(var.aval).dtype
        )

    def read(variables: Sequence[Any]) -> tuple:
        return tuple(
            np.asarray(var.val, shaped(var.aval).dtype)
            if isinstance(var, core.Literal)
            else known[var]
            for var in variables
        )

    equations, count = [], len(jaxpr.invars)
    for each in jaxpr.eqns:
        name, params = each.primitive.name, each.params
        if name in _CALLS:
            name, params = "call", {"program": params[_CALLS[name]]}
        elif name == "custom_linear_solve":
            params = {"solve": params["jaxprs"].solve, "lengths": tuple(params["const_lengths"])}
        elif name == "call_hi_primitive":  # in newer JAX, it stands for plainer ones
            expand = functools.partial(each.primitive.to_lojax, **params)
            expanded = trace(expand, *(var.aval for var in each.invars))
            name, params = "call", {"program": _Held(expanded)}
        elif "ft_in" in params:  # a scan, as newer JAX describes it
            fixed, carried, _ = params["ft_in"].update(each.invars).unpack()
            params = params | {"num_consts": len(list(fixed)), "num_carry": len(list(carried))}
        outputs = tuple(range(count, count := count + len(each.outvars)))
        plain = {key: _plain(value, seen) for key, value in params.items()}
        sparse = any(scope.name == SPARSE for scope in each.source_info.name_stack.stack)
        shapes = _shapes(each.invars), _shapes(each.outvars)
        equations.append(Equation(name, read(each.invars), outputs, plain, *shapes, sparse))
        known.update(zip(each.outvars, outputs, strict=True))
    outputs = read(jaxpr.outvars)
    return Program(_shapes(jaxpr.invars), tuple(equations), outputs, _shapes(jaxpr.outvars))


def _shapes(variables: Sequence[Any]) -> tuple[Shaped, ...]:
    if not all(hasattr(var.aval, "dtype") for var in variables):
        raise UnsupportedError("an operation with side effects")
    return tuple(shaped(var.aval) for var in variables)


def _plain(value: Any, seen: dict[int, Program]) -> Any:
    """A parameter. Those that no rule reads, such as shardings and functions, become None."""
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        if id(value) not in seen:
            jaxpr, constants = getattr(value, "jaxpr", value), getattr(value, "consts", ())
            seen[id(value)] = _program(jaxpr, constants, seen)
        return seen[id(value)]
    if isinstance(value, _Held):
        return value.program
    if isinstance(value, tuple | list):
        return tuple(_plain(item, seen) for item in value)
    if isinstance(value, jax.lax.GatherScatterMode | jax.lax.RoundingMethod):
        return value.name
    return value if isinstance(value, int | float | str | np.generic) else None


class _Held:
    """A program as a parameter, which JAX must be able to hash."""

    def __init__(self, program: Program) -> None:
        self.program = program


_replay = core.Primitive("replay")
_replay.multiple_results = True


def replay(program: Program, *arguments: jax.Array) -> list[jax.Array]:
    """Call a program that was traced elsewhere. Only a kernel can run this."""
    call = functools.partial(_replay.bind, program=_Held(program))
    return jax.custom_batching.sequential_vmap(lambda *row: call(*row))(*arguments)


@_replay.def_abstract_eval
def _(*arguments: Any, program: _Held) -> list[Any]:
    return [ShapedArray(each.shape, each.dtype) for each in program.program.results]
