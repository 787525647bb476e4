"""Find the faults of a user's controller before anything is compiled."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.errors import InputError, first_line
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import step_in_place
from bipedjax.robots.anatomy import Anatomy
from bipedjax.robots.control import first_memory, next_memory
from bipedjax.robots.rig import Rig
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Policy, Readout, Stance

_NOT_JAX = "An equinox.Module is traced by JAX. For NumPy or ONNX, use a plain class."


@contextmanager
def as_input_error(what: str) -> Iterator[None]:
    """Turn an exception in a user's code into one line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # whatever the user's code raises
        traced = isinstance(error, jax.errors.JAXTypeError)
        remedy = _NOT_JAX if traced else "Call it yourself to see where."
        raise InputError(f"{what} failed ({first_line(error)}). {remedy}") from error


def call_act(controller: Policy, actuators: int, *given: Any) -> tuple[Any, Action]:
    """The `act` of a controller in Python."""
    with as_input_error("The controller's act"):
        memory, action = controller.act(*given)
        action = action if isinstance(action, Action) else Action(np.asarray(action, float))  # pyright: ignore[reportArgumentType]
    _require_shape(action, actuators)
    return memory, action


def check_controller(
    controller: Policy, in_jax: bool, footholds: bool, anatomy: Anatomy, rig: Rig
) -> None:
    """Start it and let it act once, standing. A JAX controller is only traced."""
    model = anatomy.model

    def inputs() -> tuple[Stance, Observation, Any]:
        gait, zero = Gait.from_config(), jnp.zeros(())
        stance = Stance(gait, jnp.asarray(anatomy.pose), jnp.asarray(anatomy.soles), zero)
        readout = Readout(stance.qpos, jnp.zeros(model.nv), jnp.zeros(model.nsensordata))
        observation, _ = rig.sense(readout, jnp.zeros(3), zero)
        if not footholds:
            return stance, observation, jnp.zeros(3)
        steps = (step_in_place(gait, 0.0, side, True) for side in (-1.0, 1.0))
        level, off = jnp.zeros(2), jnp.array(False)
        plan = Command(*steps, stance.soles[0], level, zero, level, zero, off)  # pyright: ignore[reportCallIssue]
        return stance, observation, FootholdCommand(gait, plan, jnp.zeros((), int))

    if not in_jax:
        stance, *given = jax.tree.map(np.array, jax.jit(inputs)())
        with as_input_error("The controller's start"):
            memory = controller.start(stance)
        call_act(controller, model.nu, memory, *given)
        return
    stance, *given = jax.eval_shape(inputs)
    with as_input_error("The controller's start"):
        before = jax.eval_shape(lambda stance: first_memory(controller, stance), stance)
    with as_input_error("The controller's act"):
        after, action = jax.eval_shape(lambda *x: next_memory(controller, *x), before, *given)
    _require_shape(action, model.nu)
    before, after = (jax.tree.map(lambda x: f"{x.dtype}{x.shape}", m) for m in (before, after))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise InputError(
            f"The controller's start gives the memory {before}, and its act gives {after}. Make "
            "their shapes and types the same."
        )


def _require_shape(action: Action, actuators: int) -> None:
    if np.shape(action.ctrl) != (actuators,):
        raise InputError(
            f"The controller's act returned controls of shape {np.shape(action.ctrl)}, and the "
            f"model has {actuators} actuators. Return (memory, ctrl), with one control for each."
        )
