"""How Digit's tracking error in MJX responds to its gains, by forward-mode differentiation."""

from collections.abc import Callable
from dataclasses import fields, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.config import Config
from bipedjax.digit.gains import Gains
from bipedjax.errors import InputError
from bipedjax.planning.setup import make_setup
from bipedjax.sim.driver import simulate
from bipedjax.sim.loop import make_trials
from bipedjax.sim.mjx import MjxPlant
from bipedjax.study.checks import require_walkable
from bipedjax.study.draws import Stream, draw_trials, population
from bipedjax.study.scene import prepare_scene
from bipedjax.study.validate import validate
from bipedjax.xla import COMPILER_OPTIONS

NAMES = ("torque", *(field.name for field in fields(Gains)))


def sensitivities(config: Config | None = None, steps: int = 4) -> dict[str, float]:
    """d log ANE / d log gain, for the torque law and each of the controller's gains.

    The ANE is that of the config's first trial in MJX, over its first `steps` strides.
    """
    evaluate = error_and_slope(config or Config(), steps)
    pairs = (evaluate(0 * direction, direction) for direction in np.eye(len(NAMES)))
    return {name: slope / error for name, (error, slope) in zip(NAMES, pairs, strict=True)}


def error_and_slope(
    config: Config, steps: int
) -> Callable[[np.ndarray, np.ndarray], tuple[float, float]]:
    """The first trial's mean norm error over `steps` strides, and its slope, in float64.

    The result takes log factors on the gains in `NAMES`, and a direction. A stiffness and its
    damping scale together. The control periods in which feet touch and lift are held fixed.
    """
    if steps < 2:
        raise InputError(f"steps is {steps}, but the first stride only stands. Use 2 or more.")
    config = validate(replace(config, sim="mjx", model=None))
    scene = prepare_scene(config)
    setup = make_setup(config, scene.terrain_map)
    source = population(scene, config)
    require_walkable(setup, source)
    draws = draw_trials(source, config.seed, Stream.RUN, range(1))
    world = jax.tree.map(
        lambda leaf: np.asarray(leaf, float if eqx.is_inexact_array(leaf) else None),
        (setup, scene.ground, make_trials(setup, *draws)),
    )

    def evaluate(logs: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        with jax.enable_x64(True):
            error, change = _differentiate(MjxPlant(), world, steps, logs, direction)
        if not np.isfinite(error):
            raise InputError(f"The first trial ends within {steps} strides. Use fewer steps.")
        return float(error), float(change)

    return evaluate


def _error(plant: MjxPlant, world: tuple, steps: int, logs: Float[Array, " gains"]) -> Array:
    setup, ground, trials = world
    torque, *factors = jnp.exp(logs)
    setup = eqx.tree_at(lambda setup: setup.metric.gain, setup, torque * setup.metric.gain)
    gains = jax.tree.leaves(plant.controller.gains)
    scaled = Gains(*(gain * factor for gain, factor in zip(gains, factors, strict=True)))
    plant = eqx.tree_at(lambda plant: plant.controller.gains, plant, scaled)
    return simulate(plant, setup, ground, trials, steps).records.error[0, 1:].mean()


@jax.jit(static_argnames="steps", compiler_options=COMPILER_OPTIONS)
def _differentiate(
    plant: MjxPlant, world: tuple, steps: int, logs: Array, direction: Array
) -> tuple[Array, Array]:
    return jax.jvp(lambda logs: _error(plant, world, steps, logs), (logs,), (direction,))
