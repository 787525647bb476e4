"""A network for one robot: from its state and its inputs to its next state and its actions."""

import math
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.errors import first_line
from bipedjax.robots.policies.operators import OPERATORS


class Ports(NamedTuple):
    """The names and shapes of what goes in and comes out."""

    input: str
    shape: tuple[int, ...]  # of the input, for one robot
    output: str
    states: tuple[tuple[str, str, tuple[int, ...]], ...] = ()  # (input, output, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def outputs(self) -> list[str]:
        return [self.output, *(name for _, name, _ in self.states)]

    def first_state(self) -> tuple[np.ndarray, ...]:
        return tuple(np.zeros(shape, np.float32) for *_, shape in self.states)

    def feed(self, state: tuple, inputs: Any) -> dict[str, Any]:
        named = {name: value for (name, *_), value in zip(self.states, state, strict=True)}
        return named | {self.input: inputs.reshape(self.shape)}


class Network(Protocol):
    @property
    def ports(self) -> Ports: ...

    def __call__(self, state: tuple, inputs: Any, /) -> tuple[tuple, Any]: ...


class Node(NamedTuple):
    operator: str  # as ONNX names it
    inputs: tuple[str, ...]  # "" stands for one that is left out
    outputs: tuple[str, ...]
    attributes: tuple[tuple[str, Any], ...] = ()


class Graph(eqx.Module):
    """A `Network` in JAX. Calling it raises NotImplementedError if a node cannot be traced."""

    weights: dict[str, Array]
    # Whole numbers are shapes and indices, which must be known while tracing.
    constants: tuple[tuple[str, tuple[int, ...], tuple], ...] = eqx.field(static=True)
    nodes: tuple[Node, ...] = eqx.field(static=True)
    ports: Ports = eqx.field(static=True)

    @classmethod
    def of(cls, arrays: dict[str, np.ndarray], nodes: list[Node], ports: Ports) -> "Graph":
        weights, constants = {}, []
        for name, array in arrays.items():
            if array.dtype.kind in "iub":
                constants.append((name, array.shape, tuple(array.ravel().tolist())))
            else:
                weights[name] = jax.device_put(np.asarray(array, np.float32))
        graph = cls(weights, tuple(constants), tuple(nodes), ports)
        eqx.filter_eval_shape(graph, ports.first_state(), np.zeros(ports.size, np.float32))
        return graph

    def __call__(self, state: tuple, inputs: Float[Array, " n"]) -> tuple[tuple, Array]:
        values: dict[str, Any] = {name: np.reshape(x, shape) for name, shape, x in self.constants}
        values |= self.weights | self.ports.feed(state, inputs)
        for node in self.nodes:
            if node.operator not in OPERATORS:
                raise NotImplementedError(f"it has the operator {node.operator}")
            try:
                given = [values[name] if name else None for name in node.inputs]
                results = OPERATORS[node.operator](*given, **dict(node.attributes))
                results = results if isinstance(results, list) else [results]
                values |= {name: results[i] for i, name in enumerate(node.outputs) if name}
            except (NotImplementedError, TypeError, ValueError, LookupError) as error:
                cause = first_line(error)
                raise NotImplementedError(f"its {node.operator} is unusual ({cause})") from error
        actions, *following = (jnp.asarray(values[name]) for name in self.ports.outputs)
        return tuple(following), actions.ravel()
