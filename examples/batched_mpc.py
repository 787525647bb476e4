"""Solve 1,024 MPC problems in one call, with compiling and solving timed apart."""

import functools
import time

import jax
import jax.numpy as jnp

import bipedjax as bj

terrain_map = bj.fit_map(bj.survey(bj.load_site("T4")), bj.SurveyConfig(kernel="rbf"))
gait, weights = bj.lipm.Gait.from_config(), bj.mpc.Weights.from_config()
bound = terrain_map.threshold(delta=0.15)


def plan(place: jax.Array, heading: jax.Array, solver: str) -> bj.mpc.Solution:
    """Five steps towards a point 2 m to the east, from a walk at 0.4 m/s."""
    step = bj.lipm.next_step(gait, bj.lipm.step_in_place(gait, heading, 1.0), 0.4, 0.0)
    foot = jnp.append(place, terrain_map.mean(place))
    problem = bj.mpc.make_problem(step, foot, place + jnp.array([2.0, 0.0]), bound)
    return bj.mpc.solve(gait, weights, terrain_map, problem, solver=solver)


places = jax.random.uniform(jax.random.key(0), (1024, 2), minval=1.5, maxval=4.5)
headings = jax.random.uniform(jax.random.key(1), (1024,), minval=-0.5, maxval=0.5)

for solver in ("newton", "gradient"):
    # For a GPU or for gradients, write jax.jit(jax.vmap(...)) in its place.
    batched = bj.vectorize(functools.partial(plan, solver=solver))
    began = time.perf_counter()
    batched(places[:1], headings[:1])
    ready = time.perf_counter()
    solutions = batched(places, headings)
    done = time.perf_counter()
    print(
        f"{solver}: compiled in {ready - began:.1f} s, solved in {1e3 * (done - ready):.0f} ms; "
        f"{solutions.feasible.sum()} feasible, mean cost {solutions.cost.mean():.3f}"
    )
