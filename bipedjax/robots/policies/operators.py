"""ONNX's operators in JAX. Each takes its inputs by position and its attributes by name.

An attribute that a function does not name raises a TypeError, so none is ignored. Shapes, axes
and indices stay NumPy arrays, which are known while tracing.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_TYPES = {1: np.float32, 6: np.int32, 7: np.int32, 9: bool, 11: np.float32}  # by ONNX's numbers


def _library(*arrays: Any) -> Any:
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def _ints(values: Any) -> tuple[int, ...]:
    return tuple(np.ravel(values).tolist())


def _broadcasting(function: Callable) -> Callable:
    def apply(*arrays: Any) -> Any:
        return functools.reduce(function, _library(*arrays).broadcast_arrays(*arrays))

    return apply


def _divide(a: Any, b: Any) -> Any:
    whole = np.issubdtype(a.dtype, np.integer)
    return _library(a, b).trunc(a / b).astype(a.dtype) if whole else a / b


def _gemm(
    a: Array, b: Array, c: Any = None, *, alpha: float = 1, beta: float = 1, transA: int = 0,
    transB: int = 0,
) -> Array:  # fmt: skip
    product = alpha * ((a.T if transA else a) @ (b.T if transB else b))
    return product if c is None else product + beta * jnp.broadcast_to(c, product.shape)


def _erf(x: Array) -> Array:
    """Abramowitz and Stegun 7.1.26, good to 2e-7. The CPU kernels have no special functions."""
    t = 1 / (1 + 0.3275911 * jnp.abs(x))
    series = (1.061405429, -1.453152027, 1.421413741, -0.284496736, 0.254829592)
    tail = functools.reduce(lambda total, term: (total + term) * t, series, 0.0) * jnp.exp(-x * x)
    return jnp.where(x < 0, tail - 1, 1 - tail)


def _gelu(x: Array, *, approximate: str = "none") -> Array:
    return jax.nn.gelu(x) if approximate == "tanh" else x * (1 + _erf(x / math.sqrt(2))) / 2


def _softmax(x: Array, *, axis: int | None = None) -> Array:
    if (x.ndim > 2) if axis is None else (axis % x.ndim != x.ndim - 1):
        raise NotImplementedError("its meaning on that axis depends on ONNX's version")
    return jax.nn.softmax(x)


def _reduction(function: Callable) -> Callable:
    def apply(
        x: Array, given: Any = None, *, axes: Any = (), keepdims: int = 1, **more: int
    ) -> Any:
        axes = _ints(axes if given is None else given)
        if (more.pop("noop_with_empty_axes", 0) and not axes) or more:
            raise NotImplementedError("it reduces over no axis")
        return function(x, axis=axes or None, keepdims=bool(keepdims))

    return apply


def _layer_norm(
    x: Array, scale: Array, bias: Any = None, *, axis: int = -1, epsilon: float = 1e-5,
    stash_type: int = 1,
) -> Array:  # fmt: skip
    axes = tuple(range(axis % x.ndim, x.ndim))
    centred = x - x.mean(axes, keepdims=True)
    y = centred / jnp.sqrt(jnp.mean(centred**2, axes, keepdims=True) + epsilon)
    y *= jnp.broadcast_to(scale, x.shape)
    return y if bias is None else y + jnp.broadcast_to(bias, x.shape)


def _batch_norm(
    x: Array, *channels: Array, epsilon: float = 1e-5, momentum: float = 0.9, training_mode: int = 0
) -> Array:
    if training_mode:
        raise NotImplementedError("it was exported while training")
    scale, bias, mean, variance = (c.reshape(1, -1, *[1] * (x.ndim - 2)) for c in channels)
    return (x - mean) / jnp.sqrt(variance + epsilon) * scale + bias


def _reshape(x: Any, shape: Any, *, allowzero: int = 0) -> Any:
    return x.reshape([n if n or allowzero else x.shape[i] for i, n in enumerate(_ints(shape))])


def _squeeze(x: Any, given: Any = None, *, axes: Any = ()) -> Any:
    return x.squeeze(_ints(axes if given is None else given) or None)


def _unsqueeze(x: Any, given: Any = None, *, axes: Any = ()) -> Any:
    return _library(x).expand_dims(x, _ints(axes if given is None else given))


def _split(x: Any, given: Any = None, *, num_outputs: int, axis: int = 0, split: Any = ()) -> list:
    sizes = _ints(split if given is None else given)
    sizes = sizes or [math.ceil(x.shape[axis] / num_outputs)] * num_outputs
    return list(_library(x).split(x, np.cumsum(sizes)[:-1].tolist(), axis))


def _slice(x: Any, starts: Any, ends: Any, axes: Any = None, steps: Any = None) -> Any:
    index, count = [slice(None)] * x.ndim, len(starts)
    axes, steps = range(count) if axes is None else axes, [1] * count if steps is None else steps
    for axis, *span in zip(*map(_ints, (axes, starts, ends, steps)), strict=True):
        index[axis] = slice(*span)
    return x[tuple(index)]


def _recurrence(cell: Callable, activations: tuple[str, ...], states: int) -> Callable:
    """`cell(from_input, state, R, R's bias)` gives the next state, whose first part is h."""

    def apply(
        x: Array, w: Array, r: Array, b: Any = None, lengths: Any = None, *first: Any, **given: Any
    ) -> list[Array]:
        size = given.pop("hidden_size", r.shape[-1])
        usual = {"direction": "forward", "layout": 0, "input_forget": 0, "activations": activations}
        if any(given.pop(name, value) != value for name, value in usual.items()):
            raise NotImplementedError("it is not the usual forward layer")
        if lengths is not None or any(each is not None for each in first[states:]):
            raise NotImplementedError("it has sequence lengths or peepholes")
        b = jnp.zeros((2, 1, w.shape[1])) if b is None else b.reshape(2, 1, -1)
        first, outputs = (*first, None, None)[:states], []
        state = [jnp.zeros((x.shape[1], size)) if each is None else each[0] for each in first]
        for row in x:
            state = cell(row @ w[0].T + b[0], state, r[0], b[1], **given)
            outputs.append(state[0][None])
        return [jnp.stack(outputs), *(each[None] for each in state)]

    return apply


def _lstm(inputs: Array, state: list, r: Array, bias: Array) -> list:
    enter, leave, forget, new = jnp.split(inputs + state[0] @ r.T + bias, 4, -1)
    cell = jax.nn.sigmoid(forget) * state[1] + jax.nn.sigmoid(enter) * jnp.tanh(new)
    return [jax.nn.sigmoid(leave) * jnp.tanh(cell), cell]


def _gru(inputs: Array, state: list, r: Array, bias: Array, linear_before_reset: int = 0) -> list:
    (hidden,), (x, b), r_ = state, (jnp.split(y, 3, -1) for y in (inputs, bias)), jnp.split(r, 3)
    keep, reset = (jax.nn.sigmoid(x[gate] + hidden @ r_[gate].T + b[gate]) for gate in (0, 1))
    if linear_before_reset:
        recalled = reset * (hidden @ r_[2].T + b[2])
    else:
        recalled = (reset * hidden) @ r_[2].T + b[2]
    return [(1 - keep) * jnp.tanh(x[2] + recalled) + keep * hidden]


def _rnn(inputs: Array, state: list, r: Array, bias: Array) -> list:
    return [jnp.tanh(inputs + state[0] @ r.T + bias)]


OPERATORS: dict[str, Callable] = {
    "Gemm": _gemm,
    "MatMul": jnp.matmul,
    "Add": _broadcasting(operator.add),
    "Sum": _broadcasting(operator.add),
    "Sub": _broadcasting(operator.sub),
    "Mul": _broadcasting(operator.mul),
    "Div": _broadcasting(_divide),
    "Pow": _broadcasting(operator.pow),
    "Min": _broadcasting(jnp.minimum),
    "Max": _broadcasting(jnp.maximum),
    "Less": _broadcasting(operator.lt),
    "Greater": _broadcasting(operator.gt),
    "Equal": _broadcasting(operator.eq),
    "Where": lambda *x: _library(*x).where(*_library(*x).broadcast_arrays(*x)),
    "Neg": operator.neg,
    "Abs": abs,
    "Sqrt": jnp.sqrt,
    "Reciprocal": lambda x: 1 / x,
    "Exp": jnp.exp,
    "Log": jnp.log,
    "Sin": jnp.sin,
    "Cos": jnp.cos,
    "Erf": _erf,
    "Clip": lambda x, min=None, max=None: jnp.clip(x, min, max),
    # Activations.
    "Relu": lambda x: jnp.maximum(x, 0),
    "LeakyRelu": lambda x, *, alpha=0.01: jax.nn.leaky_relu(x, alpha),
    "PRelu": lambda x, slope: jnp.where(x < 0, jnp.broadcast_to(slope, x.shape) * x, x),
    "Elu": lambda x, *, alpha=1.0: jax.nn.elu(x, alpha),
    "Selu": lambda x, *, alpha=1.67326319, gamma=1.05070102: gamma * jax.nn.elu(x, alpha),
    "Gelu": _gelu,
    "Tanh": jnp.tanh,
    "Sigmoid": jax.nn.sigmoid,
    "Swish": lambda x, *, alpha=1.0: x * jax.nn.sigmoid(alpha * x),
    "Softplus": jax.nn.softplus,
    "Softsign": jax.nn.soft_sign,
    "Mish": jax.nn.mish,
    "Softmax": _softmax,
    # Normalisation.
    "LayerNormalization": _layer_norm,
    "BatchNormalization": _batch_norm,
    "ReduceMean": _reduction(jnp.mean),
    "ReduceSum": _reduction(jnp.sum),
    "ReduceMax": _reduction(jnp.max),
    "ReduceL2": _reduction(lambda x, **over: jnp.sqrt(jnp.sum(x * x, **over))),
    # Recurrence.
    "LSTM": _recurrence(_lstm, ("Sigmoid", "Tanh", "Tanh"), 2),
    "GRU": _recurrence(_gru, ("Sigmoid", "Tanh"), 1),
    "RNN": _recurrence(_rnn, ("Tanh",), 1),
    # Shapes.
    "Identity": lambda x: x,
    "Cast": lambda x, *, to, saturate=1: x.astype(_TYPES[to]),
    "Shape": lambda x, *, start=0, end=None: np.array(x.shape[start:end]),
    "ConstantOfShape": lambda shape, *, value=(0.0,): np.full(_ints(shape), value[0]),
    "Reshape": _reshape,
    "Flatten": lambda x, *, axis=1: x.reshape(math.prod(x.shape[:axis]), -1),
    "Squeeze": _squeeze,
    "Unsqueeze": _unsqueeze,
    "Transpose": lambda x, *, perm=None: x.transpose(perm),
    "Expand": lambda x, to: _library(x).broadcast_to(x, np.broadcast_shapes(x.shape, _ints(to))),
    "Concat": lambda *parts, axis: _library(*parts).concatenate(parts, axis),
    "Split": _split,
    "Slice": _slice,
    "Gather": lambda x, indices, *, axis=0: _library(x, indices).take(x, indices, axis),
}
