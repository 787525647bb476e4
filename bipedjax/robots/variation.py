"""How a trial's robot and ground differ from their model. Every engine takes it from here."""

from typing import Any

import mujoco
import numpy as np
from jaxtyping import Array, Float, Int

from bipedjax.robots.anatomy import Anatomy
from bipedjax.robots.feet import within
from bipedjax.robots.ground import GROUND
from bipedjax.sim.plant import Conditions


def varied_fields(
    anatomy: Anatomy, model: mujoco.MjModel, conditions: Conditions
) -> dict[str, Any]:
    """The fields that one trial changes, in NumPy or JAX as its `conditions` are.

    `model` is the anatomy's, with an engine's own ground added.
    """
    ground = np.array([model.geom(geom).name.startswith(GROUND) for geom in range(model.ngeom)])
    pairs = ground[model.pair_geom1] | ground[model.pair_geom2]
    bodies, more_friction = range(model.nbody), conditions.friction_scale - 1
    links = np.array(anatomy.links + (0,) * (model.nbody - len(anatomy.links)), np.int32)
    scales = mass_scales(conditions, links)
    carried = np.array([[within(model, body, root) for body in bodies] for root in bodies])
    fields = {
        "body_mass": scales * model.body_mass.copy(),
        "body_subtreemass": (scales[None] * (carried * model.body_mass)).sum(1),
        "body_inertia": scales[:, None] * model.body_inertia.copy(),
        "geom_friction": (1 + more_friction * ground[:, None]) * model.geom_friction.copy(),
        "pair_friction": (1 + more_friction * pairs[:, None]) * model.pair_friction.copy(),
    }
    if (errors := conditions.body) is not None:
        torso = np.eye(model.nbody)[:, [anatomy.torso]]
        fields["body_ipos"] = errors.com[None] * torso + model.body_ipos.copy()
        for name in ("actuator_gainprm", "actuator_biasprm", "actuator_forcerange"):
            fields[name] = errors.strength * getattr(model, name).copy()
    return fields


def mass_scales(conditions: Conditions, links: Int[np.ndarray, " n"]) -> Float[Array, " n"]:
    """The true mass of each of these links, over its mass as modelled."""
    own = np.ones(len(links)) if conditions.body is None else conditions.body.link_masses[links]
    return conditions.mass_scale * own
