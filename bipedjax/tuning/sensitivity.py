"""How Digit's tracking error in MJX responds to its gains, by forward-mode differentiation."""

from dataclasses import fields, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import in_precision
from bipedjax.config import Config
from bipedjax.errors import InputError
from bipedjax.navigation.assembly import make_setup
from bipedjax.presets import is_ideal
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.plant import MjxPlant
from bipedjax.runtime.cache import keep_compiled_code
from bipedjax.sim.scan import rollout
from bipedjax.study.checks import require_walkable
from bipedjax.study.draws import Stream, draw_trials, population
from bipedjax.study.scene import prepare_scene
from bipedjax.validate import validate
from bipedjax.xla import COMPILER_OPTIONS

NAMES = ("torque", *(field.name for field in fields(Gains)))


def sensitivities(config: Config | None = None, steps: int = 4) -> dict[str, float]:
    """d log ANE / d log gain, for the torque law and each of the controller's gains.

    The ANE is that of the config's first trial in MJX, over its first `steps` steps.
    """
    directions = np.eye(len(NAMES))
    errors, slopes = errors_and_slopes(config or Config(), steps, 0 * directions, directions)
    return dict(zip(NAMES, (slopes / errors).tolist(), strict=True))


def errors_and_slopes(
    config: Config,
    steps: int,
    logs: Float[np.ndarray, "n gains"],
    directions: Float[np.ndarray, "n gains"],
) -> Float[np.ndarray, "2 n"]:
    """The first trial's mean norm error over `steps` steps, and its slope, in float64.

    Each row holds log factors on the gains in `NAMES`, and a direction. A stiffness and its
    damping scale together. The control periods in which feet touch and lift are held fixed.
    """
    if steps < 2:
        raise InputError(f"steps is {steps}, but the first step only stands. Use 2 or more.")
    config = validate(replace(config, sim="mjx", model=None))
    if not is_ideal(config):
        raise InputError("Sensitivities are of the ideal robot. Leave the config's hardware out.")
    scene = prepare_scene(config)
    setup = make_setup(config, scene.terrain_map)
    source = population(scene, config)
    require_walkable(setup, source)
    draws = draw_trials(source, config.seed, Stream.RUN, range(1))
    keep_compiled_code()
    with jax.enable_x64(True):
        plant, world = MjxPlant(), in_precision((setup, scene.ground, draws))
        rows = zip(logs, directions, strict=True)
        found = np.array([_differentiate(plant, world, steps, *row) for row in rows]).T
    if not np.isfinite(found[0]).all():
        raise InputError(f"The first trial ends within {steps} steps. Use fewer steps.")
    return found


def _error(plant: MjxPlant, world: tuple, steps: int, logs: Float[Array, " gains"]) -> Array:
    setup, ground, trials = world
    torque, *factors = jnp.exp(logs)
    setup = eqx.tree_at(lambda setup: setup.metric.gain, setup, torque * setup.metric.gain)
    gains = jax.tree.leaves(plant.controller.gains)
    scaled = Gains(*(gain * factor for gain, factor in zip(gains, factors, strict=True)))
    plant = eqx.tree_at(lambda plant: plant.controller.gains, plant, scaled)
    return rollout(plant, setup, ground, trials, steps).records.error[0, 1:].mean()


@jax.jit(static_argnames="steps", compiler_options=COMPILER_OPTIONS)
def _differentiate(
    plant: MjxPlant, world: tuple, steps: int, logs: Array, direction: Array
) -> tuple[Array, Array]:
    return jax.jvp(lambda logs: _error(plant, world, steps, logs), (logs,), (direction,))
