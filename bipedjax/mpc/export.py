"""Users' terms as programs that can be hashed, and sent to a worker that lacks their code.

A hash of a function's source would miss what it calls and the globals that it reads. The traced
program holds all of that, and cannot change afterwards.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from bipedjax.errors import InputError, first_line
from bipedjax.kernels.hints import in_kernel
from bipedjax.kernels.program import Program, UnsupportedError, replay, shaped, trace
from bipedjax.mpc.batching import over_batch
from bipedjax.mpc.terms import (
    FEATURES,
    Constraint,
    Cost,
    Footstep,
    Terms,
    as_terms,
    pack,
    term_values,
    unpack,
)


@dataclass(frozen=True)
class Derivatives:
    """A function of a footstep and its first two derivatives, each for a batch of any size."""

    fingerprint: str
    name: str = field(compare=False)
    programs: tuple[bytes, ...] = field(compare=False, repr=False)
    # The same for one footstep, as kernels take them; or else what is in their way.
    for_kernels: tuple[Program, ...] | str = field(compare=False, repr=False)


class ExportedFunction(eqx.Module):
    derivatives: Derivatives = eqx.field(static=True)

    def __call__(self, footstep: Footstep) -> Array:
        return _derivative(self.derivatives, 0, pack(footstep))


def export_terms(terms: Cost | Constraint | Sequence[Cost | Constraint]) -> Terms:
    """The terms as they are now, at the precision in force. Refuses one that cannot be traced."""
    return tuple(
        term
        if isinstance(term.function, ExportedFunction)
        else replace(term, function=ExportedFunction(_export(term)))
        for term in as_terms(terms)
    )


def describe_terms(terms: Terms) -> list[dict[str, Any]]:
    """What tells exported terms apart, as JSON values."""
    described = []
    for term in terms:
        assert isinstance(term.function, ExportedFunction)
        margin = {"margin": float(term.margin)} if isinstance(term, Constraint) else {}
        kind, derivatives = type(term).__name__.lower(), term.function.derivatives
        described.append(
            {"kind": kind, "name": derivatives.name, "program": derivatives.fingerprint} | margin
        )
    return described


def _export(term: Cost | Constraint) -> Derivatives:
    inner = getattr(term.function, "func", term.function)
    name = getattr(inner, "__name__", type(inner).__name__)

    def values(features: Array) -> Array:
        return term_values(term, unpack(features))

    dtype, hashed, programs = jnp.result_type(float), hashlib.sha256(), []
    batch = jax.ShapeDtypeStruct((FEATURES, *jax.export.symbolic_shape("batch")), dtype)
    platforms = sorted({"cpu", "cuda", jax.export.default_export_platform()})  # for any worker
    functions = values, jax.jacfwd(values), jax.jacfwd(jax.jacfwd(values))
    try:
        for function in functions:
            # Lowered text has no file names or line numbers, so moving the code changes nothing.
            hashed.update(jax.jit(function).lower(jnp.zeros(FEATURES)).as_text().encode())
            batched = jax.jit(jax.vmap(function, -1, -1))
            programs.append(
                bytes(jax.export.export(batched, platforms=platforms)(batch).serialize())
            )
    except Exception as error:  # whatever the user's code raises
        raise InputError(
            f"The term {name} cannot be traced ({first_line(error)}). Write it as a function of "
            "one Footstep, with jax.numpy, and with jnp.where in place of if."
        ) from error
    try:
        traced = tuple(trace(each, shaped(jnp.zeros(FEATURES))) for each in functions)
    except UnsupportedError as error:
        traced = str(error)
    return Derivatives(hashed.hexdigest()[:20], name, tuple(programs), traced)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(derivatives: Derivatives, order: int, features: Array) -> Array:
    if in_kernel.value:
        if isinstance(derivatives.for_kernels, str):
            raise UnsupportedError(derivatives.for_kernels)
        return replay(derivatives.for_kernels[order], features)[0]
    program = _load(derivatives.programs[order])
    return over_batch(lambda _, batch: program(batch))(None, features[:, None])[..., 0]


@_derivative.defjvp
def _(derivatives: Derivatives, order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, rate = (_derivative(derivatives, n, *primals) for n in (order, order + 1))
    return value, jnp.sum(rate * jnp.expand_dims(tangents[0], range(value.ndim)), -1)


@functools.lru_cache(maxsize=64)
def _load(program: bytes) -> Callable[[Array], Array]:
    return jax.export.deserialize(bytearray(program)).call
