"""Find the faults of a user's controller, sensors and actuators before anything is compiled."""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.algebra import floats
from bipedjax.errors import InputError, first_line
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import step_in_place
from bipedjax.robots.control import first_memory, next_memory
from bipedjax.robots.hardware import Actuator, Sensor
from bipedjax.robots.rig import Rig
from bipedjax.robots.signals import Action, FootholdCommand, Observation, Policy, Readout, Stance
from bipedjax.sim.plant import Conditions
from bipedjax.sim.trials import make_trials
from bipedjax.terrain.ground import Ground

_NOT_JAX = "An equinox.Module is traced by JAX. For NumPy or ONNX, use a plain class."
_PROBED = 40  # control periods


@contextmanager
def as_input_error(what: str, untraceable: str = _NOT_JAX) -> Iterator[None]:
    """Turn an exception in a user's code into one line."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # whatever the user's code raises
        traced = isinstance(error, jax.errors.JAXTypeError)
        remedy = untraceable if traced else "Call it yourself to see where."
        raise InputError(f"{what} failed ({first_line(error)}). {remedy}") from error


def call_act(controller: Policy, actuators: int, *given: Any) -> tuple[Any, Action]:
    """The `act` of a controller in Python."""
    with as_input_error("The controller's act"):
        memory, action = controller.act(*given)
        action = action if isinstance(action, Action) else Action(np.asarray(action, float))  # pyright: ignore[reportArgumentType]
    _require_shape(action, actuators)
    return memory, action


class Standing(NamedTuple):
    """A robot at rest at the origin, on which its controller can be tried with no engine."""

    rig: Rig
    sizes: tuple[int, int, int]  # of a `Readout`
    qpos: np.ndarray
    soles: np.ndarray
    footholds: bool  # the kind of command that it takes

    def inputs(self) -> tuple[Stance, Observation, Any]:
        gait, zero = Gait.from_config(), jnp.zeros(())
        stance = Stance(gait, floats(self.qpos), floats(self.soles), zero)
        readout = Readout(stance.qpos, *map(jnp.zeros, self.sizes[1:]))
        observation, _ = self.rig.body.read(readout, nominal_conditions(), zero)
        for sensor in self.rig.sensors:
            observation = sensor.at_rest(observation)
        if not self.footholds:
            return stance, observation, jnp.zeros(3)
        steps = (step_in_place(gait, 0.0, side, True) for side in (-1.0, 1.0))
        level, off = jnp.zeros(2), jnp.array(False)
        plan = Command(*steps, stance.soles[0], level, zero, level, zero, off)  # pyright: ignore[reportCallIssue]
        return stance, observation, FootholdCommand(gait, plan, jnp.zeros((), int))


def check_controller(controller: Policy, in_jax: bool, robot: Standing) -> None:
    """Start it and let it act once, standing. A JAX controller is only traced."""
    if not in_jax:
        stance, *given = jax.tree.map(np.array, jax.jit(robot.inputs)())
        with as_input_error("The controller's start"):
            memory = controller.start(stance)
        call_act(controller, robot.rig.body.controls, memory, *given)
        return
    stance, *given = jax.eval_shape(robot.inputs)
    with as_input_error("The controller's start"):
        before = jax.eval_shape(lambda stance: first_memory(controller, stance), stance)
    with as_input_error("The controller's act"):
        after, action = jax.eval_shape(lambda *x: next_memory(controller, *x), before, *given)
    _require_shape(action, robot.rig.body.controls)
    require_alike(before, after, "The controller's start gives the memory {}, and its act gives {}")


def check_hardware(
    rig: Rig, sensors: Sequence, actuators: Sequence, sizes: tuple[int, int, int]
) -> None:
    """Trace one call of each of the walker's own sensors and actuators."""
    for parts, kind in ((sensors, Sensor), (actuators, Actuator)):
        if others := [type(part).__name__ for part in parts if not isinstance(part, kind)]:
            raise InputError(f"{others[0]} is no instance of a subclass of robots.{kind.__name__}.")

    def once(part: Sensor | Actuator) -> tuple[Any, Any]:
        conditions = nominal_conditions()
        truth, _ = rig.body.read(Readout(*map(jnp.ones, sizes)), conditions, jnp.zeros(()))
        given, known = jnp.zeros(rig.body.controls), ()
        if isinstance(part, Sensor):
            given = functools.reduce(lambda seen, each: each.at_rest(seen), sensors, truth)
            known = truth, Ground(jnp.zeros((2, 2)), jnp.ones(2))
        state = part.start(conditions.key, conditions, given)
        drawn = jax.tree.map(lambda rows: rows[0], part.draw(conditions.key, conditions, 2))
        return jax.tree.map(jnp.asarray, ((state, given), part(state, drawn, *known, given)))  # pyright: ignore

    for part in (*sensors, *actuators):
        with as_input_error(name := type(part).__name__, "Write it with jax.numpy alone."):
            before, after = jax.eval_shape(functools.partial(once, part))
        if not (isinstance(after, tuple) and len(after) == 2):
            raise InputError(f"{name} must return a pair: its state, and then the signal.")
        require_alike(before, after, name + " is given the state and signal {}, and returns {}")


def response(make: Callable[[], Policy], in_jax: bool, robot: Standing) -> str:
    """A figure from its controls over fixed inputs, which shows a change that no file does.

    It has four digits, so that it seldom depends on how a machine rounds.
    """
    probe = _probe(make, in_jax, robot)
    first, second = probe(1), probe(1)
    return first if first == second else "random"


def require_independent(make: Callable[[], Policy], robot: Standing) -> None:
    """Refuse a controller in Python whose copies change what each other do."""
    probe = _probe(make, False, robot)
    if (alone := probe(1)) == probe(1) and probe(2) != alone:
        raise InputError(
            "The controller keeps state that its copies share, as in a global variable, so trials "
            "would disturb each other. Keep it in the memory or on the object, or use --batch 1."
        )


def _probe(make: Callable[[], Policy], in_jax: bool, robot: Standing) -> Callable[[int], str]:
    """Lets some controllers act in turn, each on its own inputs, and gives the first's figure."""
    stance, seen, command = jax.tree.map(np.array, jax.jit(robot.inputs)())
    traced = eqx.filter_jit(next_memory)

    def totals(seed: int, controller: Policy) -> Iterator[float]:
        random, total = np.random.default_rng(seed), 0.0
        memory = first_memory(controller, stance) if in_jax else controller.start(stance)

        def stirred(values: np.ndarray) -> np.ndarray:
            return values + random.uniform(0, 0.05, values.shape).astype(values.dtype)

        for tick in range(_PROBED):
            now = jax.tree.map(stirred, seen)
            now = replace(now, time=np.float32(tick * controller.period))
            given = memory, now, command if robot.footholds else 4 * stirred(command)
            if in_jax:
                memory, action = traced(controller, *given)
            else:
                memory, action = call_act(controller, robot.rig.body.controls, *given)
            ctrl = np.asarray(action.ctrl, float)
            yield (total := total + float(random.random(len(ctrl)) @ (np.abs(ctrl) + ctrl / 2)))

    def figure(count: int) -> str:
        with as_input_error("The controller"):
            *_, last = zip(*(totals(seed, make()) for seed in range(count)), strict=True)
        return f"{last[0]:.4g}"

    return figure


def require_alike(before: Any, after: Any, message: str) -> None:
    before, after = (jax.tree.map(lambda x: f"{x.dtype}{x.shape}", m) for m in (before, after))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        shown = (" ".join(str(each).split()) for each in (before, after))
        raise InputError(f"{message.format(*shown)}. Make their shapes and types the same.")


def nominal_conditions() -> Conditions:
    return jax.tree.map(lambda x: x[0], make_trials(np.zeros(2), np.ones(2)).conditions)


def _require_shape(action: Action, actuators: int) -> None:
    if np.shape(action.ctrl) != (actuators,):
        raise InputError(
            f"The controller's act returned controls of shape {np.shape(action.ctrl)}, and the "
            f"model has {actuators} actuators. Return (memory, ctrl), with one control for each."
        )
