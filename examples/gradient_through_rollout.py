"""Differentiate the whole closed loop, for several settings of the MPC's weights at once."""

import equinox as eqx
import jax
import jax.numpy as jnp

import bipedjax as bj

config = bj.Config(sim="lipm", method="paper", mapping=bj.SurveyConfig(kernel="rbf"))
site = bj.load_site("T4")
terrain_map = bj.fit_map(bj.survey(site), config.mapping)
base = bj.make_setup(config, terrain_map)
plant = bj.sim.PendulumPlant(terrain_map.mean)
trials = bj.sim.make_trials(starts=jnp.array([[1, 1], [1, 3], [3, 1]]), goals=jnp.array([5, 5]))


def loss(speed_weight: jax.Array) -> jax.Array:
    """The distance still to go after 12 steps, plus the tracking error on the way."""
    setup = eqx.tree_at(lambda setup: setup.weights.speed, base, speed_weight)
    records = bj.rollout(plant, setup, site.ground, trials, steps=12).records
    to_go = jnp.linalg.norm(records.com[:, -1] - trials.goal, axis=-1)
    return to_go.mean() + 100 * jnp.nanmean(records.error)


speed_weights = jnp.array([0.4, 0.6, 0.8, 1.0])
values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(speed_weights)
for weight, value, gradient in zip(speed_weights, values, gradients, strict=True):
    print(f"speed weight {weight:.1f}: loss {value:.4f}, gradient {gradient:+.4f}")
