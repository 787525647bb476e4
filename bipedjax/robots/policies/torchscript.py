"""Read a feed-forward TorchScript file as a JAX function, with no torch and running none of it.

The archive lists its modules and tensors as pickle opcodes, and holds each module's `forward` as
text. Both are only parsed: the opcodes into plain records, and the text into a `Graph`'s nodes.
Any other file is left to torch.
"""

import ast
import pickletools
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bipedjax.errors import InputError, first_line
from bipedjax.robots.policies.network import Graph, Node, Ports
from bipedjax.robots.policies.torch_runtime import TorchNetwork

# For each function of torch: ONNX's operator, its number of inputs, and the attributes after those.
_FUNCTIONS: dict[str, tuple[str, int, tuple[str, ...]]] = {
    "linear": ("Gemm", 3, ()),
    "elu": ("Elu", 1, ("alpha",)),
    "leaky_relu": ("LeakyRelu", 1, ("alpha",)),
    "silu": ("Swish", 1, ()),
    "clamp": ("Clip", 3, ()),
    **{name: (name.title(), 1, ()) for name in ("relu", "selu", "tanh", "sigmoid", "sqrt", "mish")},
    **{name: (name.title(), 2, ()) for name in ("add", "sub", "mul", "div")},
}
_STORAGES = {
    "FloatStorage": "<f4",
    "DoubleStorage": "<f8",
    "HalfStorage": "<f2",
    "LongStorage": "<i8",
}
_LITERALS = ("BININT", "LONG1", "BINFLOAT", "BINUNICODE", "GLOBAL")
_FIXED = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}


class Record(NamedTuple):
    """What the opcodes would have made by calling `maker`."""

    maker: str  # "module name"
    arguments: tuple
    attributes: dict[str, Any]


class Tensor(NamedTuple):
    name: str  # in the graph


def is_torch_archive(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\3\4"


def read_torchscript(path: Path, inputs: int) -> Graph | TorchNetwork:
    """The file does not say how many `inputs` its network takes."""
    try:
        with zipfile.ZipFile(path) as archive:
            files = {name.partition("/")[2]: archive.read(name) for name in archive.namelist()}
        if not any(name.startswith("code/") for name in files):
            raise InputError(
                f"{path} holds no program: it is a checkpoint, or another archive. Give the policy "
                "as it was exported to ONNX or TorchScript."
            )
        reader = _Reader(files)
        output = reader.method(_parse(files["data.pkl"]), "forward", [Tensor("input")])
        arrays, nodes = reader.arrays, reader.nodes
        # A first layer's own width lets the caller say which of the two is wrong.
        dense = [arrays[node.inputs[1]].shape[1] for node in nodes if node.operator == "Gemm"]
        return Graph.of(arrays, nodes, Ports("input", (1, (*dense, inputs)[0]), output.name))
    except NotImplementedError as error:
        cause = str(error)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged ({first_line(error)}). Export it again.") from None
    except (LookupError, ValueError, TypeError, AttributeError, SyntaxError,
            RecursionError) as error:  # fmt: skip
        cause = f"it is unusual ({first_line(error)})"
    return TorchNetwork(path, inputs, cause)


def _parse(opcodes: bytes) -> Any:
    stack, marks, memo = [], [], {}

    def pop(start: int) -> tuple:
        taken, stack[start:] = tuple(stack[start:]), []
        return taken

    for opcode, argument, _ in pickletools.genops(opcodes):
        match opcode.name:
            case name if name.startswith(_LITERALS) or name in _FIXED:
                stack.append(_FIXED.get(name, argument))
            case "EMPTY_DICT" | "EMPTY_LIST" as name:
                stack.append({} if name == "EMPTY_DICT" else [])
            case "MARK":
                marks.append(len(stack))
            case "TUPLE" | "TUPLE1" | "TUPLE2" | "TUPLE3" as name:
                stack.append(pop(marks.pop() if name == "TUPLE" else -int(name[-1])))
            case "APPENDS" | "SETITEMS" as name:
                items = pop(marks.pop())
                if name == "APPENDS":
                    stack[-1].extend(items)
                else:
                    stack[-1].update(zip(items[::2], items[1::2], strict=True))
            case "NEWOBJ" | "REDUCE":
                maker, arguments = pop(-2)
                stack.append(Record(maker, arguments, {}))
            case "BUILD":
                attributes = stack.pop()
                stack[-1].attributes.update(attributes)
            case "BINPUT" | "LONG_BINPUT":
                memo[argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "PROTO" | "BINPERSID" | "STOP":
                pass
            case name:
                raise NotImplementedError(f"it has the opcode {name}")
    return stack[0]


class _Reader:
    """Follows the calls from `forward`, and adds a node for each of torch's functions."""

    def __init__(self, files: dict[str, bytes]) -> None:
        self.files, self.arrays, self.nodes = files, {}, []

    def method(self, module: Record, name: str, arguments: list) -> Any:
        holder: Any = self._definition(*module.maker.split())
        return self._call(_named(holder.body, name), [module, *arguments])

    def _definition(self, package: str, name: str) -> Any:
        return _named(ast.parse(self.files[f"code/{package.replace('.', '/')}.py"]).body, name)

    def _call(self, function: ast.FunctionDef, arguments: list) -> Any:
        names = (each.arg for each in function.args.args)
        return self._block(function.body, dict(zip(names, arguments, strict=True)))

    def _block(self, statements: list[ast.stmt], scope: dict[str, Any]) -> Any:
        for statement in statements:
            match statement:
                case ast.Return(value) if value:
                    return self._value(value, scope)
                case ast.Assign([ast.Name(name)], value):
                    scope[name] = self._value(value, scope)
                case ast.If(test, body, other) if type(flag := self._value(test, scope)) is bool:
                    if (result := self._block(body if flag else other, scope)) is not None:
                        return result
                case ast.Pass():
                    pass
                case _:
                    raise NotImplementedError(f"it has `{ast.unparse(statement).splitlines()[0]}`")
        return None

    def _value(self, expression: ast.expr, scope: dict[str, Any]) -> Any:
        match expression:
            case ast.Constant() | ast.UnaryOp(ast.USub(), ast.Constant()):
                return ast.literal_eval(expression)
            case ast.Name(name):
                return scope[name]
            case ast.Attribute(owner, name) if ast.unparse(owner).startswith("__torch__"):
                return self._definition(ast.unparse(owner), name)
            case ast.Attribute(owner, name) | ast.Call(
                ast.Name("getattr"), [owner, ast.Constant(name)]
            ):
                return self._value(owner, scope).attributes[name]
            case ast.Call(ast.Name(name), given, []) if name in scope:
                return self._call(scope[name], [self._value(x, scope) for x in given])
            case ast.Call(ast.Attribute(owner, name), given, []):
                arguments, package = [self._value(x, scope) for x in given], ast.unparse(owner)
                if package == "torch":
                    return self._node(name, arguments)
                if package.startswith("__torch__"):
                    return self._call(self._definition(package, name), arguments)
                return self.method(self._value(owner, scope), name, arguments)
        raise NotImplementedError(f"it has `{ast.unparse(expression)}`")

    def _node(self, function: str, arguments: list) -> Tensor:
        if function not in _FUNCTIONS:
            raise NotImplementedError(f"it calls torch.{function}")
        operator, count, names = _FUNCTIONS[function]
        if len(arguments) > count + len(names):
            raise NotImplementedError(f"it gives torch.{function} unusual arguments")
        attributes = tuple(zip(names, arguments[count:], strict=False))
        attributes += (("transB", 1),) * (function == "linear")
        inputs, output = tuple(map(self._name, arguments[:count])), f"node {len(self.nodes)}"
        self.nodes.append(Node(operator, inputs, (output,), attributes))
        return Tensor(output)

    def _name(self, value: Any) -> str:
        if value is None or isinstance(value, Tensor):
            return value.name if value else ""
        if isinstance(value, Record):
            (_, kind, key, *_), offset, shape, strides, *_ = value.arguments
            stored = np.frombuffer(self.files[f"data/{key}"], _STORAGES[kind.split()[1]])
            value = stored[offset + np.tensordot(np.array(strides, int), np.indices(shape), 1)]
        self.arrays[name := f"weight {len(self.arrays)}"] = np.asarray(value, np.float32)
        return name


def _named(statements: list, name: str) -> Any:
    return {getattr(each, "name", None): each for each in statements}[name]
