"""The table in docs/reference/gradients.md. A test is a column, and compiles one program."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import bipedjax as bj
from bipedjax.algebra import in_precision
from bipedjax.navigation.setup import Method
from tests.gradients.differences import moved, slopes, zeros
from tests.gradients.grounds import EXTENT, RBF, heights_of, hills, surveyed
from tests.robots import tiny

pytestmark = [pytest.mark.slow, pytest.mark.long, pytest.mark.timeout(1800)]
X, Y = np.meshgrid(np.linspace(0, EXTENT[0], 101), np.linspace(0, EXTENT[1], 89))
SURVEY = surveyed(60, 20)
# The search's headings are 15° apart, so the default max_turn lies on a kink.
TURNING = bj.Config(gait=bj.GaitConfig(max_turn=13))
# Where each input lies in (setup, ground, trials).
INPUTS = {
    "pace": lambda w: (w[0].weights.speed, w[0].weights.goal),
    "steering": lambda w: (w[0].weights.heading, w[0].weights.turn, w[0].weights.slope),
    "gait": lambda w: w[0].gait,
    "max_turn": lambda w: w[0].gait.max_turn,
    "metric": lambda w: w[0].metric,
    "delta": lambda w: w[0].delta,
    "ground": lambda w: w[1].heights,
    "start": lambda w: (w[2].conditions.position, w[2].conditions.heading),
    "goal": lambda w: w[2].goal,
    "variation": lambda w: (w[2].conditions.mass_scale, w[2].conditions.push),
}


def walk(by, plant, setup, ground, trials, steps):
    world = in_precision((setup, ground, trials))
    for name, where in INPUTS.items():
        world = eqx.tree_at(where, world, moved(where(world), by[name]))
    return bj.rollout(plant, *world, steps).records


def path(records):
    return jnp.sum(records.com * jnp.array([1, 0.7]))


def judged(records):
    fields = "error", "torque_rms", "tube_radius", "half_width", "score", "height_change"
    return sum(jnp.nanmean(getattr(records, name)) for name in fields)


def metric_for(terrain_map):
    gait, error = in_precision(bj.lipm.Gait.from_config()), terrain_map.threshold(0.15)
    return bj.tube.metric_from_parameters(gait, 3.0, jnp.array([0.5, 1.0, 1.5]), error)


def from_survey(by, config, **options):
    heights = moved(heights_of(SURVEY), by["heights"])
    terrain_map = bj.map_from_survey(SURVEY, moved(RBF, by["hyperparameters"]), heights)
    return bj.make_setup(config, terrain_map, metric_for(terrain_map), smooth=True, **options)


def on_a_slope_and_a_step():
    heights = 0.35 * np.clip(X - 0.9, 0, 0.9) + 0.1 * (X > 2.6) + 0.01 * np.sin(3 * Y)
    terrain_map = bj.map_from_heights(ndimage.gaussian_filter(heights, 0.6), EXTENT, 0.003)
    return terrain_map, bj.terrain.Ground(heights + 0.002 * np.sin(5 * X + Y), EXTENT)


def with_map_moved(setup, amount):
    mean = in_precision(setup.terrain_map.mean.coefficients)
    return eqx.tree_at(lambda s: s.terrain_map.mean.coefficients, setup, moved(mean, amount))


def test_the_smooth_mpc_on_the_pendulum():
    ground = bj.terrain.Ground(hills(X, Y), EXTENT)
    trials = bj.sim.make_trials([(0.71, 0.83), (0.93, 1.41)], (3.3, 2.7), noise=0.01, push=20.0)
    # The second faces away, and so first turns on the spot.
    trials = eqx.tree_at(lambda t: t.conditions.heading, trials, jnp.array([0.6, 1.5]))

    def walked(by, method):
        terms = [bj.mpc.Cost(lambda step: (0.1 + by["terms"]) * step.foothold[2] ** 2)]
        setup = replace(from_survey(by, bj.Config(sim="lipm"), terms=terms), method=method)
        records = walk(by, bj.sim.PendulumPlant(setup.terrain_map.mean), setup, ground, trials, 12)
        return path(records) + judged(records), records

    check = slopes(walked, [*INPUTS, "heights", "hyperparameters", "terms"], "reverse")
    for method in ("calibrated", "paper"):
        found, records = check(Method.from_config(bj.Config(method=method)))
        assert not zeros(found) and (records.phase == bj.navigation.Phase.TURN).any()


def test_the_foothold_search_on_the_pendulum():
    terrain_map, ground = on_a_slope_and_a_step()
    base = bj.make_setup(TURNING, terrain_map, smooth=True)
    # One climbs the slope, which shortens its steps, and the other slows for its goal.
    starts, goals = [(0.61, 1.53), (2.03, 1.77)], [(3.4, 1.9), (3.01, 1.8)]
    trials = bj.sim.make_trials(starts, goals, noise=0.01, push=20.0)

    def walked(by, base, judging):
        setup = with_map_moved(base, by["map"])
        records = walk(by, bj.sim.PendulumPlant(setup.terrain_map.mean), setup, ground, trials, 9)
        return path(records) + judging * judged(records), records

    check = slopes(walked, [*INPUTS, "map"], "reverse")
    assert type(base.planner).__name__ == "FootholdPlanner"
    assert zeros(check(base, 0.0)[0]) == {"steering", "delta"}
    assert zeros(check(base, 1.0)[0]) == {"steering"}


@pytest.mark.parametrize("planner", ["smooth", "footholds"])
def test_digit_in_mjx(planner):
    terrain_map, ground = on_a_slope_and_a_step()
    base = bj.make_setup(TURNING, terrain_map, smooth=True) if planner == "footholds" else None
    ground = ground if base else bj.terrain.Ground(hills(X, Y), EXTENT)
    trials = bj.sim.make_trials((0.71, 1.53), (1.25, 1.57) if base else (3.3, 2.7))

    def walked(by, base):
        setup = with_map_moved(base, by["map"]) if base else from_survey(by, bj.Config())
        plant = bj.MjxPlant()
        gains = moved(in_precision(plant.controller.gains), by["gains"])
        plant = eqx.tree_at(lambda plant: plant.controller.gains, plant, gains)
        records = walk(by, plant, setup, ground, trials, 4)
        return path(records) + judged(records), records

    names = [*INPUTS, "gains", *(["map"] if base else ["heights", "hyperparameters"])]
    found, _ = slopes(walked, names, "forward")(base, step=1e-7)
    assert zeros(found) - {"max_turn"} == ({"steering"} if base else set())


def shuffled(by, walker):
    setup = walker.adapt(from_survey(by, bj.Config()))
    ground, trials = bj.terrain.Ground(hills(X, Y) / 50, EXTENT), bj.sim.make_trials((1, 1), (3, 2))
    return walk(by, walker.plant("mjx"), setup, ground, trials, 3)


def test_velocity_steering_in_mjx(tmp_path):
    walker = tiny.make(tiny.write_model(tmp_path))

    def walked(by):
        records = shuffled(by, walker)
        return path(records) + jnp.nanmean(records.half_width), None

    found, _ = slopes(walked, [*INPUTS, "heights", "hyperparameters"], "reverse")(step=1e-7)
    assert zeros(found) == {"pace", "steering", "max_turn", "metric"}


def test_a_record_with_no_derivative_and_the_c_engine_are_refused(tmp_path):
    walker = tiny.make(tiny.write_model(tmp_path))
    setup = walker.adapt(bj.make_setup(bj.Config(), bj.map_from_heights(0 * X[::8, ::8], EXTENT)))
    ground = bj.terrain.Ground(0 * X, EXTENT)

    def slip(goal, engine="mjx"):
        trials = bj.sim.make_trials((1, 1), goal)
        return bj.rollout(walker.plant(engine), setup, ground, trials, 2).records.slip.sum()

    with pytest.raises(RuntimeError, match="The record slip has no derivative"):
        jax.eval_shape(jax.grad(slip), jnp.array([3.0, 2.0]))
    with pytest.raises(bj.InputError, match="cannot trace or differentiate the C engine"):
        jax.grad(slip)(jnp.array([3.0, 2.0]), "mujoco")
