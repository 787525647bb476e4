"""Load an object from a user's Python file that the command line names."""

import ast
import functools
import importlib.util
import re
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bipedjax.errors import InputError, first_line

_REFERENCE = re.compile(r"(.+?\.py):(\w+)(\(.*\))?", re.S)
_loaded: dict[Path, bytes] = {}  # each file, as it was when it was last loaded


class Reference(NamedTuple):
    """FILE.py:NAME, or FILE.py:NAME(KEY=VALUE, ...) for a function with some arguments given."""

    path: Path
    name: str
    arguments: dict[str, Any]

    @staticmethod
    def parse(text: str) -> "Reference":
        if not (found := _REFERENCE.fullmatch(text)):
            raise InputError(f"{text!r} does not name an object. Write it as FILE.py:NAME.")
        try:
            call: Any = ast.parse(f"_{found[3] or '()'}", mode="eval").body
            arguments = {each.arg: ast.literal_eval(each.value) for each in call.keywords}
            if call.args or None in arguments:
                raise ValueError
        except (AttributeError, SyntaxError, ValueError):
            raise InputError(f"Write the arguments in {text!r} as NAME(delay=10).") from None
        if not (path := Path(found[1]).resolve()).is_file():
            raise InputError(f"{found[1]} does not exist. Check the path.")
        return Reference(path, found[2], arguments)

    def __str__(self) -> str:
        """It holds in any working folder."""
        given = ", ".join(f"{key}={value!r}" for key, value in self.arguments.items())
        return f"{self.path}:{self.name}" + f"({given})" * bool(given)


def with_arguments(text: str | None, pairs: Sequence[str]) -> str | None:
    """A reference with more arguments, each NAME=VALUE. A VALUE that is no literal is text."""
    if not pairs:
        return text
    if text is None:
        raise InputError("--robot-arg is for your own robot. Name its function with --robot.")
    reference = Reference.parse(text)
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not (equals and name.isidentifier()):
            raise InputError(f"Write --robot-arg as NAME=VALUE, not {pair!r}.")
        with suppress(SyntaxError, ValueError):
            value = ast.literal_eval(value)
        reference.arguments[name] = value
    return str(reference)


def load_object(text: str) -> Any:
    """What a `Reference` names. The file can import its neighbours, as a script can."""
    path, name, arguments = Reference.parse(text)
    spec = importlib.util.spec_from_file_location(f"bipedjax_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    _forget_edited(source_files(path)[1:])
    try:
        # From the source: cached bytecode misses an edit made within the second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:  # whatever the user's code raises
        raise InputError(f"{path} failed ({first_line(error)}). Run it to see where.") from error
    if not hasattr(module, name):
        raise InputError(f"{path} defines no {name}. Give the name of one of its objects.")
    found = getattr(module, name)
    if arguments and not callable(found):
        raise InputError(f"{name} is not a function, so it takes no arguments. Leave them out.")
    return functools.partial(found, **arguments) if arguments else found


def source_files(path: Path) -> list[Path]:
    """The file, and the user's own modules that it imports, however indirectly."""
    files = [path]
    for file in files:
        with suppress(SyntaxError, ValueError):  # loading it will say so
            for node in ast.walk(ast.parse(file.read_bytes())):
                files.extend(new for new in _imported(node, file) if new not in files)
    return files


def is_users(file: Path) -> bool:
    """Neither Python's own, nor installed by pip, nor ours."""
    theirs = Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1]
    installed = {"site-packages", "dist-packages"} & set(file.parts)
    return not installed and not any(file.is_relative_to(each.resolve()) for each in theirs)


def _imported(node: ast.AST, file: Path) -> Iterator[Path]:
    if not isinstance(node, ast.Import | ast.ImportFrom):
        return
    for alias in node.names:
        parts = [
            *filter(None, (getattr(node, "module", "") or "").split(".")),
            *alias.name.split("."),
        ]
        if level := getattr(node, "level", 0):
            roots = file.parents[level - 1 : level]
        else:
            roots = file.parent, *_homes(parts[0])
        for stem in (root.joinpath(*parts[: n + 1]) for root in roots for n in range(len(parts))):
            candidates = stem.with_name(f"{stem.name}.py"), stem / "__init__.py"
            yield from (c.resolve() for c in candidates if c.is_file() and is_users(c.resolve()))


def _homes(name: str) -> list[Path]:
    """The folders that hold a top-level module. Nothing is imported."""
    with suppress(ImportError, ValueError):
        if spec := importlib.util.find_spec(name):
            places = spec.submodule_search_locations or [spec.origin] * spec.has_location
            return [Path(str(place)).parent for place in places]
    return []


def _forget_edited(files: list[Path]) -> None:
    """So that a process which outlives an edit, such as a worker, imports these anew."""
    contents = {file: file.read_bytes() for file in files}
    if contents.items() <= _loaded.items():
        return
    _loaded.update(contents)
    for name, module in list(sys.modules.items()):
        place = getattr(module, "__dict__", {}).get("__file__")
        if place and name != "__main__" and Path(place).resolve() in contents:
            del sys.modules[name]
    for file in files:
        with suppress(OSError):
            Path(importlib.util.cache_from_source(str(file))).unlink()
    importlib.invalidate_caches()
