"""Judge one landing against the true ground, the reported interval and users' constraints."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Step
from bipedjax.mpc.terms import constrains, describe_step, least_slack
from bipedjax.navigation.setup import Setup, Task, reported_interval
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.online import Contacts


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
