"""A user's local planner: loaded, checked, and sent to workers by its reference."""

import copyreg
from functools import lru_cache

import jax
import jax.numpy as jnp

from bipedjax.errors import InputError
from bipedjax.io.plugins import Reference, load_object
from bipedjax.navigation.local import LocalPlanner, decide, land, start_navigator
from bipedjax.navigation.setup import Setup, make_task
from bipedjax.runtime.fingerprint import code_digest

OwnPlanner = str | LocalPlanner | None  # FILE.py:NAME, or the planner itself


def find_planner(planner: OwnPlanner) -> LocalPlanner | None:
    return _load(planner, code_digest(planner)) if isinstance(planner, str) else planner


def planner_hash(planner: OwnPlanner) -> dict[str, str]:
    """Its entry of a run's hashes."""
    return {} if planner is None else {"planner": code_digest(planner)}


def planner_name(planner: OwnPlanner) -> str | None:
    if isinstance(planner, str):
        return Reference.parse(planner).name
    return None if planner is None else type(planner).__name__


def check_planner(setup: Setup) -> None:
    """Trace one step, so that its faults give a short error before anything is compiled."""
    from bipedjax.robots.checks import as_input_error, require_alike  # it loads MuJoCo

    def once(setup: Setup) -> tuple:
        before = start_navigator(setup, jnp.zeros((2, 3)), jnp.zeros(()))
        task = make_task(setup, jnp.ones(2))
        decision = decide(setup, task, before)
        return before, land(setup, task, before, decision, decision.command.foothold)

    with as_input_error("The planner", "A planner is traced by JAX. Use jnp.where for an if."):
        before, after = jax.eval_shape(once, setup)
    require_alike(
        before.memory, after.memory, "The planner's first memory is {}, and its plan gives {}"
    )


@lru_cache(8)
def _load(reference: str, expected: str) -> LocalPlanner:
    from bipedjax.robots.checks import as_input_error

    if code_digest(reference) != expected:
        raise InputError(f"{reference} has changed since the run began. Run it again.")
    found = load_object(reference)
    if callable(found) and not isinstance(found, LocalPlanner):
        with as_input_error(Reference.parse(reference).name):
            found = found()
    if isinstance(found, LocalPlanner):  # its class exists only in a process that loaded the file
        copyreg.pickle(type(found), lambda _: (_load, (reference, expected)))
    return found  # pyright: ignore[reportReturnType]
