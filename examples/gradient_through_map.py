"""Which surveyed heights decide what a route costs? One gradient answers for all of them."""

import jax
import jax.numpy as jnp
import numpy as np

import bipedjax as bj

gait = bj.GaitConfig(max_step_height=0.1)  # low enough for this ground to be hard
config = bj.Config(sim="lipm", gait=gait, mapping=bj.SurveyConfig(kernel="rbf"))
survey = bj.survey(bj.load_site("T4"))
points = np.concatenate([survey.train, survey.calibration])
fitted = bj.fit_hyperparameters(survey, config.mapping)

with jax.enable_x64():
    base = bj.make_setup(config, bj.map_from_survey(survey, fitted))

    @jax.jit
    @jax.value_and_grad
    def route_cost(heights: jax.Array, held: bool) -> jax.Array:
        """From (1, 1) to (5, 5), in metres of easy ground. Steep or uncertain ground costs more."""
        terrain_map = bj.map_from_survey(survey, fitted, heights)
        setup = bj.make_setup(config, terrain_map, base.metric)
        sample = [
            jnp.where(held, getattr(base.terrain_map, name), getattr(terrain_map, name))
            for name in ("residuals", "residual_scales")
        ]
        task = bj.navigation.make_task(setup, jnp.array([5.0, 5.0]), *sample)
        return task.route.cost_to_go(jnp.ones(2))

    # The conformal bound is one calibration point's score, so the heights around that point lead,
    # until another score takes its place. With the bound held, the ground itself shows.
    for held in (False, True):
        cost, slopes = route_cost(points[:, 2], held)
        print(f"The route costs {cost:.3f} m. With the bound {'held' if held else 'free'}:")
        for index in np.argsort(-np.abs(slopes))[:4]:
            nudge = 1e-6 * (np.arange(len(points)) == index)
            above, below = (route_cost(points[:, 2] + h, held)[0] for h in (nudge, -nudge))
            print(
                f"  by the height at ({points[index, 0]:.2f}, {points[index, 1]:.2f}), its slope "
                f"is {slopes[index]:+.3f}. Differences give {(above - below) / 2e-6:+.3f}."
            )
