"""Add a cost and a keep-out zone to the MPC, and walk Digit under them.

The command line takes the same terms: bipedjax run --terms examples/own_cost.py:TERMS
"""

import jax
import jax.numpy as jnp
import numpy as np

import bipedjax as bj

CENTRE, RADIUS = np.array([3.0, 3.0]), 0.8  # m, of a zone that lies across both diagonals


def outside_the_zone(step: bj.mpc.Footstep) -> jax.Array:
    """A constraint holds where its value is positive."""
    return jnp.linalg.norm(step.foothold[:2] - CENTRE) - RADIUS


def climbing(step: bj.mpc.Footstep) -> jax.Array:
    """Prefer steps that stay level."""
    return 5 * (step.foothold[2] - step.previous[2]) ** 2


# The margin is for half a sole, and for feet that land a little off their plan.
TERMS = [bj.mpc.Constraint(outside_the_zone, margin=0.2), bj.mpc.Cost(climbing)]

if __name__ == "__main__":
    config = bj.Config(
        terrain="T4",
        trials=8,
        without=("tube", "intervals"),  # skips the calibration trials
        mapping=bj.SurveyConfig(kernel="rbf"),
    )
    result = bj.run(config, terms=TERMS)
    distances = np.linalg.norm(result.records["foothold"][..., :2] - CENTRE, axis=-1)
    reached, succeeded = result.summary["reached"], result.summary["succeeded"]
    print(f"{reached} of {config.trials} routes arrived, {succeeded} with no unsafe step.")
    print(f"The nearest footstep was {np.nanmin(distances) - RADIUS:.2f} m outside the zone.")
