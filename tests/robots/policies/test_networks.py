"""Networks in JAX, against ONNX Runtime."""

import pickle
import sys
import zipfile

import jax
import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

from bipedjax import InputError, vectorize
from bipedjax.robots.isolation import Copier
from bipedjax.robots.policies.network import Graph
from bipedjax.robots.policies.onnx_file import RuntimeNetwork, read_onnx
from bipedjax.robots.policies.operators import OPERATORS
from bipedjax.robots.policies.torchscript import read_torchscript

RANDOM = np.random.default_rng(0)


def weights(*shape):
    return RANDOM.normal(0, 0.5, shape).astype(np.float32)


class Net:
    """Builds a graph on an input of six values."""

    def __init__(self):
        self.nodes, self.arrays, self.states = [], [], []

    def __call__(self, operator, *inputs, outputs=1, **attributes):
        names = [f"{len(self.nodes)}-{index}" for index in range(outputs)]
        self.nodes.append(helper.make_node(operator, map(self.name, inputs), names, **attributes))
        return names if outputs > 1 else names[0]

    def name(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value, np.float32 if isinstance(value, float) else None)
        self.arrays.append(numpy_helper.from_array(array, f"w{len(self.arrays)}"))
        return self.arrays[-1].name

    def save(self, path, parts, opset=20, **options):
        flat = [self("Flatten", part, axis=0) for part in parts]
        self.nodes.append(helper.make_node("Concat", flat, ["actions"], axis=1))
        self.nodes += [helper.make_node("Identity", [x], [f"{n}_out"]) for n, x in self.states]

        def ports(first, end):
            named = [first, *((f"{name}_{end}", [1, 1, 4]) for name, _ in self.states)]
            return [helper.make_tensor_value_info(n, TensorProto.FLOAT, s) for n, s in named]

        ends = ports(("obs", ["batch", 6]), "in"), ports(("actions", None), "out")[::-1]
        graph = helper.make_graph(self.nodes, "net", *ends, self.arrays)
        version = [helper.make_opsetid("", opset)]
        onnx.save(helper.make_model(graph, opset_imports=version, ir_version=9), path, **options)
        return path


def pointwise(n):
    positive = n("Add", n("Abs", "obs"), 0.1)
    plain = "Neg Exp Sin Cos Erf Relu Elu Selu Gelu Tanh Sigmoid Softplus Softsign Mish Softmax"
    return [
        *(n(name, "obs") for name in plain.split()),
        *(n(name, positive) for name in ("Sqrt", "Log", "Reciprocal")),
        *(n(name, "obs", weights(6)) for name in ("Sum", "Sub", "Mul", "Min", "Max", "PRelu")),
        *(n("Where", n(name, "obs", 0.0), "obs", 1.0) for name in ("Less", "Greater", "Equal")),
        *(n(name, "obs", alpha=0.3) for name in ("Elu", "LeakyRelu")),
        n("Div", "obs", positive),
        n("Pow", "obs", 2.0),
        n("Gelu", "obs", approximate="tanh"),
        n("Clip", "obs", "", 0.2),
    ]


def dense(n):
    return [
        n("Gemm", "obs", weights(4, 6), weights(4), transB=1, alpha=0.5, beta=2.0),
        n("Gemm", weights(6, 3), n("Transpose", "obs"), transA=1),
        n("MatMul", "obs", weights(6, 3)),
        n("LayerNormalization", "obs", weights(6), weights(6), epsilon=0.1),
        n("BatchNormalization", "obs", weights(6), weights(6), weights(6), weights(6) ** 2),
        *(n(f"Reduce{name}", "obs", [1]) for name in ("Mean", "Sum", "Max", "L2")),
    ]


def shapes(n):
    width = n("Div", n("Gather", n("Shape", "obs"), [1]), [2])
    grid = n("Reshape", "obs", n("Concat", n("Constant", value_ints=[-1]), width, axis=0))
    ones = n("ConstantOfShape", width, value=numpy_helper.from_array(np.float32([2])))
    return [
        *n("Split", "obs", [2, 4], axis=1, outputs=2)[::-1],
        n("Split", "obs", axis=1, num_outputs=2, outputs=2)[1],
        n("Transpose", n("Mul", grid, ones), perm=[1, 0]),
        n("Slice", grid, [-1], [-(2**62)], [1], [-2]),
        n("Gather", "obs", [5, -2, 0], axis=1),
        n("Expand", n("Squeeze", n("Unsqueeze", "obs", [0, 3]), [3]), [2, 1, 1]),
        n("Cast", n("Greater", "obs", 0.0), to=TensorProto.FLOAT),
    ]


def recurrent(n):
    x = n("Unsqueeze", "obs", [0])

    def layer(kind, gates, *states, **options):
        given = weights(1, 4 * gates, 6), weights(1, 4 * gates, 4), weights(1, 8 * gates), ""
        first = [f"{name}_in" for name in states]
        y, *last = n(kind, x, *given, *first, outputs=1 + len(states), hidden_size=4, **options)
        n.states += zip(states, last, strict=True)
        return y

    gru = layer("GRU", 3, "g"), layer("GRU", 3, "k", linear_before_reset=1)
    return [layer("LSTM", 4, "h", "c"), layer("RNN", 1, "r"), *gru]


def old_attributes(n):
    return [
        *n("Split", "obs", axis=1, split=[1, 5], outputs=2)[::-1],
        n("Split", "obs", axis=-1, outputs=3)[2],
        n("Squeeze", n("Unsqueeze", "obs", axes=[2]), axes=[0]),
        n("ReduceMean", "obs", axes=[1], keepdims=0),
        n("Clip", "obs", min=-0.1, max=0.3),
    ]


def saved(build, path, **options):
    net = Net()
    return net.save(path, build(net), **options)


def outputs(network, rows):
    state, found = network.ports.first_state(), []
    act = jax.jit(lambda *given: network(*given)) if isinstance(network, Graph) else network
    for row in rows:
        state, actions = act(state, row)
        found.append(actions)
    return np.array(found)


@pytest.mark.parametrize("build", [pointwise, dense, shapes, recurrent, old_attributes])
def test_a_graph_gives_what_onnx_runtime_does(build, tmp_path):
    path = saved(build, tmp_path / "net.onnx", opset=9 if build is old_attributes else 20)
    graph, rows = read_onnx(path)[0], 3 * weights(5, 6)
    assert isinstance(graph, Graph), graph.reason
    expected = outputs(RuntimeNetwork(path, graph.ports, ""), rows)
    np.testing.assert_allclose(outputs(graph, rows), expected, rtol=1e-4, atol=1e-5)


def test_those_graphs_hold_every_operator():
    net = Net()
    for build in (pointwise, dense, shapes, recurrent):
        build(net)
    # The first two join a graph's outputs, and TorchScript's test has the last.
    assert OPERATORS.keys() - {n.op_type for n in net.nodes} == {"Flatten", "Identity", "Swish"}


def test_a_graph_with_external_data_runs_in_a_kernel(tmp_path):
    def build(n):
        hidden = n("Gelu", n("Gemm", n("Flatten", recurrent(n)[0]), weights(96, 4), transB=1))
        return [n("MatMul", n("Elu", hidden), weights(96, 3))]

    where = {"save_as_external_data": True, "location": "net.data", "size_threshold": 100}
    path, rows = saved(build, tmp_path / "net.onnx", **where), weights(3, 6)
    graph = read_onnx(path)[0]
    state, runtime = graph.ports.first_state(), RuntimeNetwork(path, graph.ports, "")
    found = vectorize(lambda net, row: net(state, row)[1], in_axes=(None, 0))(graph, rows)
    np.testing.assert_allclose(found, [runtime(state, row)[1] for row in rows], atol=1e-5)
    (tmp_path / "net.data").unlink()
    with pytest.raises(InputError, match=r"\.data file beside it"):
        read_onnx(path)


def test_anything_else_falls_back_to_onnx_runtime_with_its_reason(tmp_path):
    network = read_onnx(saved(lambda n: [n("Atan", "obs")], tmp_path / "a.onnx"))[0]
    assert "the operator Atan" in network.reason
    np.testing.assert_allclose(network((), np.ones(6))[1], np.pi / 4, rtol=1e-6)

    def backwards(n):
        x, given = n("Reshape", "obs", [2, 1, 3]), (weights(1, 4, 3), weights(1, 4, 4))
        return [n("RNN", x, *given, hidden_size=4, direction="reverse")]

    assert "RNN is unusual" in read_onnx(saved(backwards, tmp_path / "b.onnx"))[0].reason


@pytest.mark.parametrize("content", [b"", b"not a network"])
def test_another_file_is_refused(content, tmp_path):
    (tmp_path / "net.onnx").write_bytes(content)
    with pytest.raises(InputError, match="exported"):
        read_onnx(tmp_path / "net.onnx")


CODE = """
class Actor(Module):
  def forward(self: __torch__.actor.Actor, x: Tensor) -> Tensor:
    first = getattr(self, "0")
    y = torch.div(torch.sub(x, self.mean), 2.)
    _0 = __torch__.actor.activate
    return _0((first).forward(y, ), False, )
class Linear(Module):
  def forward(self: __torch__.actor.Linear, input: Tensor) -> Tensor:
    return torch.linear(input, self.weight, None)
def activate(input: Tensor, inplace: bool=False) -> Tensor:
  if inplace:
    result = torch.silu_(input)
  else:
    result = torch.silu(torch.elu(input, 0.5))
  return result
"""


def torchscript(path, mean, weight, code=CODE):
    """An archive laid out as `torch.jit.save` lays it out. The weight is stored transposed."""

    def plain(value):
        return pickle.dumps(value, 2)[2:-1]

    def tensor(key, shape, strides):
        storage = b"(" + plain("storage") + b"ctorch\nFloatStorage\n" + plain(key) + b"tQ"
        layout = plain(0) + plain(shape) + plain(strides)
        return b"ctorch._utils\n_rebuild_tensor_v2\n(" + storage + layout + b"tR"

    def module(name, attributes):
        items = b"".join(plain(key) + value for key, value in attributes.items())
        return b"c__torch__.actor\n" + name + b"\n)\x81}(" + items + b"ub"

    linear = module(b"Linear", {"weight": tensor("1", weight.shape, (1, len(weight)))})
    actor = module(b"Actor", {"mean": tensor("0", mean.shape, (1,)), "0": linear})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("policy/data.pkl", b"\x80\x02" + actor + b".")
        archive.writestr("policy/code/__torch__/actor.py", code)
        archive.writestr("policy/data/0", mean.tobytes())
        archive.writestr("policy/data/1", weight.T.tobytes())
    return path


def test_torchscript_is_converted_with_no_torch_or_asks_for_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    mean, weight, x = weights(6), weights(4, 6), 4 * weights(6)
    y = weight @ (x - mean) / 2
    y = np.where(y > 0, y, 0.5 * np.expm1(y))
    graph = read_torchscript(torchscript(tmp_path / "a.pt", mean, weight), 6)
    np.testing.assert_allclose(outputs(graph, [x])[0], y / (1 + np.exp(-y)), atol=1e-6)
    other = torchscript(tmp_path / "b.pt", mean, weight, CODE.replace("torch.silu(", "torch.lstm("))
    with pytest.raises(InputError, match=r"calls torch\.lstm\. Export it as ONNX, or install"):
        read_torchscript(other, 6)


def test_each_copy_of_a_recurrent_module_in_torch_starts_afresh(tmp_path):
    torch = pytest.importorskip("torch")

    class Summing(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("total", torch.zeros(1, 2))

        def forward(self, x):
            self.total[:] = self.total + x
            return self.total.clone()

    torch.jit.script(Summing()).save(str(path := tmp_path / "sum.pt"))
    copier = Copier(read_torchscript(path, 2))
    first, second = copier(), copier()
    assert [each((), np.ones(2))[1][0] for each in (first, first, second)] == [1, 2, 1]
    with pytest.raises(InputError, match="on the 3 inputs"):
        read_torchscript(path, 3)
