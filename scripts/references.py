"""Write the manual's API, command and config references: `python -m scripts.references`."""

import ast
import dataclasses
import functools
import importlib
import inspect
import re
import textwrap
import tomllib
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import bipedjax as bj
from bipedjax.cli import COMMANDS
from bipedjax.presets import PRESETS
from bipedjax.study.experiment import Options
from bipedjax.study.ladders import LADDERS

FOLDER = Path(__file__).parents[1] / "docs/reference"
COMMAND = "python -m scripts.references"
SECTIONS = tomllib.loads(Path(__file__).with_name("public.toml").read_text("utf-8"))

API = """# Python API

Every name here is in `bipedjax`. The names, arguments and members shown are public, and keep
working in later releases. `import bipedjax` loads nothing heavy and changes no global setting.
Scripts need no `__main__` guard, and notebooks work.

A `Config`, and every function that takes a stored map, uses the file's own coordinates. The
functions from [The closed loop](#the-closed-loop) on use metres from the map's corner, and their
classes are pytrees. [Use it from Python and JAX](../guides/python.md) shows them at work.
"""
COMMAND_LINE = """# Commands

`bipedjax COMMAND --help` prints the same options. No result is replaced without `--overwrite`, and
a command that could not write its output says so before it starts work.

| Exit status | Meaning |
|---|---|
| 0 | Success, even if robots fell |
| 1 | A system error, a robot that fails `check`, or a tuning that missed its risk target |
| 2 | Bad input |
| 3 | A plan has an unsafe step, or `certify` did not show its `--target` |
| 130 | Interrupted by Ctrl-C |
"""
CONFIG = """# Config

Each key is a flag, a key of a TOML file, and a field of `bipedjax.Config`. So `--gait.max-speed`
is `max_speed` under `[gait]`, and `Config(gait=GaitConfig(max_speed=...))`. Configs are frozen
dataclasses: vary one with `dataclasses.replace`.

`--config FILE` reads TOML, and flags override it. Unknown keys and wrong types are errors, and
paths are relative to the working folder. Every run writes its whole config as `run.toml`. A config
never names code: only the flags `--robot`, `--planner`, `--terms` and `--map-model` do.

Places are in the elevation file's own coordinates, whether degrees, feet or UTM metres. After
`size` they are metres from the lower left corner.
"""


class Member(NamedTuple):
    declaration: str
    meaning: str
    is_field: bool


def source(found: Any) -> tuple[Any, list[str]]:
    text = textwrap.dedent(inspect.getsource(inspect.unwrap(found)))
    return ast.parse(text).body[0], text.splitlines()


def signature(name: str, function: ast.FunctionDef) -> str:
    """With defaults as the source writes them, and no types."""
    for node in ast.walk(function.args):
        if isinstance(node, ast.arg):
            node.annotation = None
    return f"{name}({re.sub(r'^(self|cls)(, )?', '', ast.unparse(function.args))})"


def comment(node: ast.stmt, following: ast.stmt | None, lines: list[str]) -> str:
    """A field is described by the string after it, or by the comment beside or above it."""
    if isinstance(following, ast.Expr) and isinstance(following.value, ast.Constant):
        return str(following.value.value)
    if beside := lines[(node.end_lineno or 0) - 1].partition("  # ")[2]:
        return re.sub(r"(pyright|noqa):.*", "", beside)
    above = re.search(r"(?:^ *# .*\n)*\Z", "\n".join([*lines[: node.lineno - 1], ""]), re.M)
    return re.sub(r" *# ", "", above[0] if above else "")


@functools.cache
def members(kind: type) -> dict[str, Member]:
    found = {}
    for base in reversed(kind.__mro__):
        if not base.__module__.startswith("bipedjax"):
            continue
        tree, lines = source(base)
        for node, following in zip(tree.body, [*tree.body[1:], None], strict=True):
            if isinstance(node, ast.FunctionDef):
                called = not any("property" in ast.unparse(each) for each in node.decorator_list)
                shown = signature(node.name, node) if called else node.name
                found[node.name] = Member(shown, ast.get_docstring(node) or "", False)
            elif isinstance(node, ast.AnnAssign):
                name, shape = ast.unparse(node.target), ast.unparse(node.annotation)
                found[name] = Member(f"{name}: {shape}", comment(node, following, lines), True)
            elif isinstance(node, ast.Assign):
                shown = Member(ast.unparse(node), comment(node, following, lines), True)
                found[ast.unparse(node.targets[0])] = shown
    return found


def resolve(name: str) -> Any:
    return functools.reduce(getattr, name.split("."), bj)


def public_members() -> dict[Any, list[str]]:
    """Of each object of the API reference, the members that it shows."""
    listed = {resolve(name): text for part in SECTIONS.values() for name, text in part.items()}
    return {
        found: [name for name, each in members(found).items() if each.is_field]
        if text == "*"
        else text.split()
        for found, text in listed.items()
    }


def prose(text: str) -> str:
    """A docstring as Markdown, in which a star outside code is no emphasis."""
    return re.sub(r"^    .*|`[^`]*`|\*", lambda m: "\\*" if m[0] == "*" else m[0], text, flags=re.M)


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    header = list(header)
    cells = ([" ".join(prose(cell).split()).replace("|", "\\|") for cell in row] for row in rows)
    lines = [header, ["---"] * len(header), *cells]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def listing(found: Iterable[Member]) -> str:
    meanings = ((each.declaration, " ".join(prose(each.meaning).split())) for each in found)
    return "".join(f"- `{name}`{' — ' * bool(text)}{text}\n" for name, text in meanings)


def api() -> Iterator[str]:
    yield API
    yield "## Options of a run\n\nThe `**options` of `run`, `certify`, `simulate` and `sweep`:\n"
    options = source(Options)
    fields = [node for node in options[0].body if isinstance(node, ast.AnnAssign)]
    yield listing(Member(ast.unparse(n.target), comment(n, None, options[1]), True) for n in fields)
    shown = public_members()
    aliases = [
        (f"{package}.{name}", getattr(module, name))
        for package in bj.__all__
        if inspect.ismodule(module := getattr(bj, package))
        for name in module.__all__
    ]
    for title, names in SECTIONS.items():
        yield f"## {title}\n"
        for name in names:
            found = resolve(name)
            tree = source(found)[0]
            yield f"### `{name}`\n"
            if not inspect.isclass(found):
                yield f"`{signature(name, tree)}`\n"
            elif "__init__" in members(found):
                yield f"`{members(found)['__init__'].declaration.replace('__init__', name)}`\n"
            yield prose(ast.get_docstring(tree) or "") + "\n"
            if also := [alias for alias, same in aliases if same is found and alias != name]:
                yield f"Also exported as `{'`, `'.join(also)}`.\n"
            if name.endswith("Config"):
                yield "[The config reference](config.md) has its fields.\n"
            if shown[found]:
                yield listing(members(found)[member] for member in shown[found])


def written(value: Any) -> str:
    """As it would be typed after a flag."""
    if isinstance(value, tuple):
        return " ".join(map(written, value))
    absent = value is None or value is False or value is dataclasses.MISSING
    text = value.as_posix() if isinstance(value, Path) else str(value)
    return "" if absent else f"{value:g}" if isinstance(value, float) else text


def choices(hint: Any) -> list[str]:
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [choice for inner in typing.get_args(hint) for choice in choices(inner)]


def flags(kind: type, prefix: str = "") -> Iterator[tuple[str, str, str]]:
    """The flag, default and meaning of each field that is not a table."""
    hints = typing.get_type_hints(kind)
    for field in dataclasses.fields(kind):
        if dataclasses.is_dataclass(hints[field.name]):
            continue
        described = members(kind)[field.name]
        flag = f"--{prefix}{field.name.replace('_', '-')}"
        metavar = re.search(r"metavar='(.*?)'", repr(field.type))
        if "Positional" in described.declaration:
            flag = field.name.upper()
        elif metavar:
            flag += f" {metavar[1]}"
        allowed = ", ".join(f"`{choice}`" for choice in choices(hints[field.name]))
        meaning = described.meaning + f" Choices: {allowed}." * bool(allowed)
        yield f"`{flag}`", written(field.default), meaning


def tables(kind: type) -> dict[str, type]:
    hints = typing.get_type_hints(kind)
    return {name: hint for name, hint in hints.items() if dataclasses.is_dataclass(hint)}


def commands() -> Iterator[str]:
    yield COMMAND_LINE
    yield table(("Command", "Purpose"), ((f"[{n}](#{n})", text) for n, text in COMMANDS.items()))
    for name in COMMANDS:
        module = importlib.import_module(f"bipedjax.cli.{name}")
        defined = (k for k in vars(module).values() if inspect.isclass(k))
        [kind] = (k for k in defined if k.__module__ == module.__name__)
        yield f"## {name}\n\n{prose(inspect.getdoc(kind) or '')}\n"
        rows, inner = list(flags(kind)), tables(kind)
        if "tuning" in inner:
            rows = [*flags(inner.pop("tuning")), *rows]
        rows.sort(key=lambda row: (row[0].startswith("`--"), row[0]))
        yield table(("Option", "Default", "Meaning"), rows)
        if "settings" in inner:
            yield "It also takes [every key of the config](config.md).\n"
        elif inner:
            links = ", ".join(f"[`{table}`](config.md#{table})" for table in inner)
            yield f"It also takes the config's keys under {links}.\n"
        if name == "margins":
            yield from faults()


def faults() -> Iterator[str]:
    yield (
        "### Faults\n\nLevels are in the units of the [`vary` key](config.md#vary). A key that is "
        "a range gets the level\nas both ends, and skips only delays under the model's time step. "
        "Other keys skip levels that\nare no worse than the run's own. The pendulum has only "
        "`push` and `map-offset`.\n"
    )
    rows = (
        (
            f"`{name}`",
            f"`{ladder.key}`" + "".join(f", with `{k}` at {x:g} times it" for k, x in ladder.along),
            written(ladder.levels).replace(" ", ", "),
        )
        for name, ladder in LADDERS.items()
    )
    yield table(("Fault", "Key", "Levels"), rows)


def config() -> Iterator[str]:
    header = "Flag", "Default", "Meaning"
    yield from (CONFIG, "## Top level\n", table(header, flags(bj.Config)))
    for name, kind in tables(bj.Config).items():
        yield f"## {name}\n\n{inspect.getdoc(kind)}\n"
        yield table(header, flags(kind, f"{name}."))
    yield (
        "## Hardware presets\n\n`--hardware` sets these keys of [`vary`](#vary), which gives their "
        "units. Two numbers are a range.\n[Simulated hardware](../explanation/hardware.md) "
        "explains them.\n"
    )
    rows = (
        (f"`{key}`", *(written(preset[key]).replace(" ", " to ") for preset in PRESETS.values()))
        for key in PRESETS["ideal"]
    )
    yield table(("Key", *(f"`{name}`" for name in PRESETS)), rows)


def pages() -> dict[Path, str]:
    notice = f"<!-- Written by `{COMMAND}`. Edit the code, not this file. -->\n"
    return {
        FOLDER / f"{page.__name__}.md": "\n".join([notice, *page()])
        for page in (api, commands, config)
    }


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8", newline="\n")
