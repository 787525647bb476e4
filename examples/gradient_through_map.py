"""Which surveyed heights decide what a route costs? One gradient answers for all of them."""

import jax
import jax.numpy as jnp
import numpy as np

import bipedjax as bj

config = bj.Config(sim="lipm", mapping=bj.SurveyConfig(kernel="rbf"))
survey = bj.survey(bj.load_site("T4"))
points = np.concatenate([survey.train, survey.calibration])
hyperparameters = bj.fit_hyperparameters(survey, config.mapping)
start, goal = np.array([1.0, 1.0]), np.array([5.0, 5.0])

with jax.enable_x64():
    metric = bj.make_setup(config, bj.map_from_survey(survey, hyperparameters)).metric

    def route_cost(heights: jax.Array, hyperparameters: bj.Hyperparameters) -> jax.Array:
        """In metres of easy ground. Steep or uncertain ground counts for more."""
        terrain_map = bj.map_from_survey(survey, hyperparameters, heights)
        task = bj.navigation.make_task(bj.make_setup(config, terrain_map, metric), jnp.array(goal))
        return task.route.cost_to_go(jnp.array(start))

    differentiate = jax.jit(jax.value_and_grad(route_cost, (0, 1)))
    cost, (by_height, by_kernel) = differentiate(points[:, 2], hyperparameters)
    print(f"The route costs {cost:.3f} m.")
    print(f"Each cm of the kernel's length-scale adds {by_kernel.lengthscale / 100:+.4f} m.")

    # Calibration points move no ground, but they set the bound on the map's error.
    for index in np.argsort(-np.abs(by_height))[:5]:
        nudge = 1e-6 * (np.arange(len(points)) == index)
        above, below = (
            differentiate(points[:, 2] + h, hyperparameters)[0] for h in (nudge, -nudge)
        )
        kind = "training" if index < len(survey.train) else "calibration"
        print(
            f"A cm on the {kind} point at ({points[index, 0]:.2f}, {points[index, 1]:.2f}) adds "
            f"{by_height[index] / 100:+.4f} m. Differences give {(above - below) / 2e-4:+.4f} m."
        )
