"""Read an ONNX file: as a JAX function where its operators allow, or else into ONNX Runtime."""

from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError
from onnx import helper, numpy_helper
from onnx.checker import ValidationError

from bipedjax.errors import InputError, first_line
from bipedjax.robots.policies.network import Graph, Network, Node, Ports


class RuntimeNetwork:
    """A `Network` in ONNX Runtime, which takes one robot at a time."""

    runtime = "ONNX Runtime"

    def __init__(self, path: Path, ports: Ports, reason: str) -> None:
        import onnxruntime

        onnxruntime.disable_telemetry_events()
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1  # each core has a worker
        options.log_severity_level = 4  # it raises what it would log
        self.ports, self.reason = ports, reason  # why it is not in JAX
        try:
            self.session = onnxruntime.InferenceSession(path, options, ["CPUExecutionProvider"])
            self(ports.first_state(), np.zeros(ports.size))
        except Exception as error:  # its exceptions share no base
            raise InputError(
                f"ONNX Runtime cannot run {path} ({first_line(error)}). Export it again."
            ) from None

    def __call__(self, state: tuple, inputs: Any) -> tuple[tuple, np.ndarray]:
        feed = self.ports.feed(state, np.asarray(inputs, np.float32))
        actions, *following = map(np.asarray, self.session.run(self.ports.outputs, feed))
        return tuple(following), actions.ravel()


def read_onnx(path: Path) -> tuple[Network, dict[str, str]]:
    """The network, and the file's metadata."""
    try:
        model = onnx.load(path, format="protobuf")
        graph = model.graph
        arrays = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    except (DecodeError, ValidationError, ValueError, TypeError, OSError) as error:
        raise InputError(
            f"{path} cannot be read as ONNX ({first_line(error)}). Give the exported file, with "
            "any .data file beside it."
        ) from None
    ports = _ports(path, [each for each in graph.input if each.name not in arrays], graph.output)
    try:
        nodes = []
        for node in _needed(graph.node, ports):
            attributes = {each.name: _plain(each) for each in node.attribute}
            if node.op_type == "Constant":
                (value,) = map(helper.get_attribute_value, node.attribute)
                is_tensor = isinstance(value, onnx.TensorProto)
                arrays[node.output[0]] = (numpy_helper.to_array if is_tensor else np.array)(value)
                continue
            if node.op_type == "Split":
                attributes["num_outputs"] = len(node.output)
            name = (
                node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
            )
            nodes.append(
                Node(name, tuple(node.input), tuple(node.output), tuple(attributes.items()))
            )
        network = Graph.of(arrays, nodes, ports)
    except (NotImplementedError, KeyError) as error:
        network = RuntimeNetwork(path, ports, str(error))
    return network, {entry.key: entry.value for entry in model.metadata_props}


def _ports(path: Path, inputs: list, outputs: Any) -> Ports:
    """Each input after the first is a recurrent state, which an output hands back."""
    if not (inputs and outputs):
        raise InputError(f"{path} holds no network. Give the exported ONNX file.")
    shapes = {
        each.name: tuple(dim.dim_value or 1 for dim in each.type.tensor_type.shape.dim)
        for each in (*inputs, *outputs)
    }
    first, *states = sorted((each.name for each in inputs), key=lambda name: name != "obs")
    actions, *rest = sorted((each.name for each in outputs), key=lambda name: "action" not in name)
    by_name = [name.replace("_in", "_out") for name in states]
    following = by_name if set(by_name) <= set(rest) else rest
    if [shapes[name] for name in states] != [shapes[name] for name in following]:
        raise InputError(
            f"{path} has the inputs {', '.join([first, *states])}. Export it with one input of "
            "observations, and for each recurrent state an input and an output of the same shape."
        )
    pairs = zip(states, following, strict=True)
    return Ports(first, shapes[first], actions, tuple((a, b, shapes[a]) for a, b in pairs))


def _needed(nodes: Any, ports: Ports) -> list:
    """Without those that lead only to other outputs, such as a critic's."""
    wanted, kept = set(ports.outputs), []
    for node in reversed(nodes):
        if wanted & set(node.output):
            kept.append(node)
            wanted |= set(filter(None, node.input))
    return kept[::-1]


def _plain(attribute: onnx.AttributeProto) -> Any:
    """Its value in a form that can be hashed."""
    value = helper.get_attribute_value(attribute)
    if isinstance(value, onnx.TensorProto):
        return tuple(numpy_helper.to_array(value).ravel().tolist())
    if isinstance(value, list):
        return tuple(each.decode() if isinstance(each, bytes) else each for each in value)
    return value.decode() if isinstance(value, bytes) else value
