"""What a program can depend on: public names with their arguments, flags, and config keys."""

import contextlib
import dataclasses
import enum
import inspect
import io
import re
from itertools import takewhile

import bipedjax as bj
from bipedjax.cli import COMMANDS, main
from scripts.references import public_members


def surface():
    return {
        "names": {name: describe(found) for name, found in public_objects().items()},
        "flags": {command: flags(command) for command in COMMANDS},
        "config": dataclasses.asdict(bj.Config()),
    }


def released(found):
    """Of a class, only what the API reference shows. The rest may change."""
    members = public_members()
    shown = {name: set(members[each]) for name, each in public_objects().items()}
    for name, entry in found["names"].items():
        if "attributes" in entry and not name.endswith("Config"):
            entry["attributes"] = sorted(shown[name] & set(entry["attributes"]))
            entry["methods"] = {k: v for k, v in entry["methods"].items() if k in shown[name]}
            given = entry.get("arguments", [])
            made_by_users = all(each[0] in shown[name] for each in given if each[2])
            entry["arguments"] = list(takewhile(lambda a, s=shown[name]: a[0] in s, given))
            if not made_by_users:
                del entry["arguments"]
    return found


def public_objects():
    found = {}
    for name in bj.__all__:
        member = getattr(bj, name)
        if inspect.ismodule(member):
            found |= {f"{name}.{inner}": getattr(member, inner) for inner in member.__all__}
        else:
            found[name] = member
    return found


def describe(found):
    if not inspect.isclass(found):
        return {"arguments": arguments(found)}
    if issubclass(found, enum.Enum):
        return {"members": {name: member.value for name, member in found.__members__.items()}}
    own = [kind for kind in found.__mro__ if kind.__module__.startswith("bipedjax")]
    names = {name for kind in own for name in (*vars(kind), *inspect.get_annotations(kind))}
    names = sorted(name for name in names if not name.startswith("_"))
    methods = {n: getattr(found, n) for n in names if inspect.isroutine(getattr(found, n, None))}
    methods = {name: method for name, method in methods.items() if callable(method)}
    made = {} if issubclass(found, Exception) else {"arguments": arguments(found.__init__)[1:]}
    return made | {"attributes": names, "methods": {n: arguments(m) for n, m in methods.items()}}


def arguments(function):
    """Each as [name, kind, whether it must be given]."""
    return [
        [each.name, each.kind.name, each.default is each.empty and "VAR" not in each.kind.name]
        for each in inspect.signature(function).parameters.values()
    ]


def flags(command):
    text = io.TextIOWrapper(io.BytesIO(), "utf-8")
    with contextlib.redirect_stdout(text), contextlib.suppress(SystemExit):
        main([command, "--help"])
    text.seek(0)
    plain = re.sub(r"\x1b\[[0-9;]*m", "", text.read())
    return sorted(set(re.findall(r"│ (--[a-z][\w.-]*)", plain)))
