"""What an unfinished tuning has done so far, and whether a call may resume it."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, TypeVar

import equinox as eqx
import jax

from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.io.configs import differences
from bipedjax.io.storage import FORMAT, plain, read_json, write_json
from bipedjax.runtime.cache import digest
from bipedjax.tuning.objective import Loss
from bipedjax.tuning.options import TuningConfig
from bipedjax.validate import from_dict

T = TypeVar("T")


@dataclass(frozen=True)
class Checkpoint:
    path: Path | None
    identity: dict[str, Any]  # all that decides the result

    def save(self, key: str, state: dict[str, Any]) -> None:
        if self.path is not None:
            write_json(self.path, {"settings": self.identity, key: state})

    def load(self, key: str, parse: Callable[[dict[str, Any]], T]) -> T | None:
        """The state that was saved under `key`, if there is one."""
        if self.path is None or not self.path.exists():
            return None
        stored = read_json(self.path)
        try:
            settings = plain(asdict(TuningConfig())) | stored["settings"]
            if stored["format"] < FORMAT:
                settings = self._with_new_keys(settings)
            # Any number of rounds may follow those that are done.
            changes = differences(settings | {"rounds": self.identity["rounds"]}, self.identity)
            state = parse(_with_new_names(stored[key])) if key in stored and not changes else None
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InputError(f"{self.path} is damaged. Pass --overwrite to start again.") from None
        if changes:
            raise InputError(
                f"{self.path.parent} holds an unfinished tuning, in which {'; '.join(changes)}. "
                "Repeat its command, choose another --out, or pass --overwrite."
            )
        return state

    @property
    def walked_differently(self) -> bool:
        return self.path is not None and read_json(self.path)["format"] == 1

    def _with_new_keys(self, settings: dict[str, Any]) -> dict[str, Any]:
        """An earlier release's hash of the terrain also covered that release's code."""
        known = {field.name for field in fields(Config)}
        config = from_dict({key: value for key, value in settings.items() if key in known})
        hashes = settings["hashes"] | {"terrain": self.identity["hashes"]["terrain"]}
        return plain(settings | asdict(config) | {"hashes": hashes})


def _with_new_names(state: dict[str, Any]) -> dict[str, Any]:
    return {"multipliers" if name == "prices" else name: value for name, value in state.items()}


def loss_digest(loss: Loss | None) -> str:
    """Its source and the numbers it closes over. What it calls is not followed."""
    function = loss if inspect.isfunction(loss) else type(loss)
    try:
        source = inspect.getsource(function)
    except (OSError, TypeError):
        source = getattr(function, "__qualname__", "")
    held = inspect.getclosurevars(loss) if inspect.isfunction(loss) else None
    leaves = jax.tree.leaves(loss if held is None else [dict(held.nonlocals), dict(held.globals)])
    return digest(source, [x for x in leaves if eqx.is_array(x) or isinstance(x, int | float)])
