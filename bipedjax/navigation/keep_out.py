"""Show routes where users' constraints allow no step, since the MPC sees only a metre ahead."""

import itertools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place
from bipedjax.mpc.terms import Terms, constrains, describe_step, least_slack
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.traversability import Traversability

# Headings, sides and shares of the top speed of the straight steps that are tried at each node.
_PROBES = np.array(list(itertools.product(np.arange(8) * np.pi / 4, (1, -1), (0.15, 0.5, 0.9))))


def keep_out(
    traversability: Traversability, gait: Gait, terrain_map: TerrainMap, terms: Terms
) -> Traversability:
    """With the nodes barred on which every step that is tried breaks a constraint."""
    if not constrains(terms):
        return traversability
    rows, columns = traversability.rise.shape
    nodes = jnp.stack(jnp.meshgrid(jnp.arange(columns), jnp.arange(rows)), -1).reshape(-1, 2)

    def allowed(point: Float[Array, "2"], probe: Float[Array, "3"]) -> Bool[Array, ""]:
        heading, side, speed = probe[0], probe[1], probe[2] * gait.max_speed
        before = step_in_place(gait, heading, side)
        for _ in range(2):  # until the pace is steady
            before = next_step(gait, before, speed, 0.0)
        step = next_step(gait, before, speed, 0.0)
        behind = point - next_foothold(gait, jnp.zeros(2), before, step)
        previous = jnp.append(behind, terrain_map.mean(behind))
        return least_slack(terms, describe_step(gait, terrain_map, previous, step, point, 0)) >= 0

    everywhere = jax.jit(jax.vmap(jax.vmap(allowed, (None, 0)), (0, None)))
    found = everywhere(nodes * traversability.spacing[None], jnp.asarray(_PROBES, float))
    return replace(traversability, barred=~found.any(1).reshape(rows, columns))
