"""How a trial's robot and ground differ from their model. Every engine takes it from here."""

from typing import Any

import mujoco
import numpy as np

from bipedjax.robots.ground import GROUND
from bipedjax.sim.plant import Conditions


def varied_fields(model: mujoco.MjModel, conditions: Conditions) -> dict[str, Any]:
    """The fields of `model` that one trial changes, in NumPy or JAX as its `conditions` are."""
    ground = np.array([model.geom(geom).name.startswith(GROUND) for geom in range(model.ngeom)])
    pairs = ground[model.pair_geom1] | ground[model.pair_geom2]
    mass, more_friction = conditions.mass_scale, conditions.friction_scale - 1
    return {
        "body_mass": mass * model.body_mass.copy(),
        "body_subtreemass": mass * model.body_subtreemass.copy(),
        "body_inertia": mass * model.body_inertia.copy(),
        "geom_friction": (1 + more_friction * ground[:, None]) * model.geom_friction.copy(),
        "pair_friction": (1 + more_friction * pairs[:, None]) * model.pair_friction.copy(),
    }
