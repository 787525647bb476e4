"""Judge one landing against the true ground, the reported interval and users' constraints."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply, floats
from bipedjax.lipm.command import Symptoms
from bipedjax.lipm.gait import Step, rotation
from bipedjax.mpc.terms import constrains, describe_step, least_slack
from bipedjax.navigation.setup import Setup, Task, reported_interval
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.online import Contacts

# Points of a sole, in its lengths and widths, and what takes the best plane out of their heights.
_SOLE = np.stack(np.meshgrid(np.linspace(-0.5, 0.5, 7), (-0.5, 0, 0.5)), -1).reshape(-1, 2)
_PLANES = np.column_stack([_SOLE, np.ones(len(_SOLE))])
_OFF_PLANE = np.eye(len(_SOLE)) - _PLANES @ np.linalg.pinv(_PLANES)
# Scales of the sole: the part that must be borne, and the reach of a foot that strikes something.
_UNDER, _AROUND = 0.6, 1.4


class Landing(NamedTuple):
    landed: Bool[Array, ""]
    foothold: Float[Array, "3"]  # m, the true one
    stance: Float[Array, "3"]  # m, the foot before, in the map's places
    step: Step  # that begins at the foothold
    turn: Float[Array, ""]  # rad


def judge_landing(
    setup: Setup,
    ground: Ground,
    task: Task,
    contacts: Contacts,
    landing: Landing,
    offset: Float[Array, "3"],
    believed: Float[Array, "3"],
) -> dict[str, Any]:
    """The fields of a `Record` that describe the landing. `contacts` are those before it."""
    (landed, foothold, stance, step, turn), terrain_map = landing, setup.terrain_map
    point = foothold[:2]
    true_height, stance_height = ground.height(point), ground.height((stance + offset)[:2])
    centre, unit, multiplier = reported_interval(setup, task, contacts, believed[:2])
    fields = {
        "foothold": foothold,
        "true_height": true_height,
        "centre": centre,
        "half_width": multiplier * unit,
        "score": jnp.abs(true_height - centre) / unit,
        "height_change": true_height - stance_height,
    }
    if constrains(setup.terms):
        footstep = describe_step(setup.gait, terrain_map, stance, step, point, turn)
        fields["constraint_slack"] = least_slack(setup.terms, footstep, margins=False)
    return {name: jnp.where(landed, value, jnp.nan) for name, value in fields.items()} | {
        "landed": landed,
        "terrain_error": stance_height - terrain_map.mean(stance[:2]),
        "in_hole": landed & terrain_map.in_hole(point),
    }


def judge_symptoms(
    setup: Setup, ground: Ground, landing: Landing, symptoms: Symptoms | None
) -> dict[str, Any]:
    """Their fields of a `Record`, with the ground that the soles met if the walker has any."""
    if symptoms is None or symptoms.scuff_place is None:
        return dict(vars(symptoms)) if symptoms else {}
    gait, point = setup.gait, landing.foothold[:2]
    sole = floats(_SOLE) * jnp.stack([gait.sole_length, gait.sole_width])[None]
    sole = apply(rotation(landing.step.heading), sole)

    def relief(centre: Float[Array, "2"], scale: float) -> Float[Array, ""]:
        heights = ground.heights_at(*(centre[None] + scale * sole).T)
        return jnp.ptp(apply(floats(_OFF_PLANE), heights))

    fields = {
        "sole_relief": relief(point, _UNDER),
        "map_error": ground.height(point) - setup.terrain_map.mean(point),
    }
    landed = {name: jnp.where(landing.landed, value, jnp.nan) for name, value in fields.items()}
    return vars(symptoms) | landed | {"scuff_relief": relief(symptoms.scuff_place, _AROUND)}
