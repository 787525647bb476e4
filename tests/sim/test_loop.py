"""The closed loop on the pendulum. Every batch has the same shapes, and shares one compilation."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.config import Config
from bipedjax.kernels.batches import Bound
from bipedjax.mpc.problem import Status
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.setup import ScaleFactors, make_task
from bipedjax.runtime.programs import outline
from bipedjax.sim.driver import drive
from bipedjax.sim.loop import before_step, start_progress
from bipedjax.sim.pendulum import PendulumPlant
from bipedjax.sim.plant import Conditions
from bipedjax.sim.records import Ending
from bipedjax.sim.scan import rollout as pure_rollout
from bipedjax.sim.simd import compile_plant
from bipedjax.sim.trials import Trial, make_tasks
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import map_from_heights

X, Y = np.meshgrid(*[np.linspace(0, 10, 51)] * 2)
HILLS = 0.2 * np.sin(X) * np.cos(0.8 * Y)
UNSEEN = 0.08 * np.sin(2.1 * X + Y) * np.sin(2.6 * Y)
TRAP = 0.5 * ((X > 3) & (X < 7) & (abs(Y - 5) < 2.5) & ~((X < 6) & (abs(Y - 5) < 1.5)))
LANES = 8
STARTS = np.stack([np.full(LANES, 1.5), np.linspace(2, 8, LANES)], -1)
GOALS = 10 - STARTS


def prepare(mean=HILLS, unseen=UNSEEN, method="calibrated", starts=STARTS, goals=GOALS, **changes):
    terrain_map = map_from_heights(mean, (10.0, 10.0), 0.04)
    setup = make_setup(Config(method=method), terrain_map, reported=changes.pop("reported", None))
    starts, goals = (np.broadcast_to(ends, (LANES, 2)) for ends in (starts, goals))
    values = {
        "position": starts,
        "heading": np.arctan2(*(goals - starts).T[::-1]),
        "velocity": np.full((LANES, 2), 0.02),
        "mass_scale": np.ones(LANES),
        "friction_scale": np.ones(LANES),
        "noise": np.zeros(LANES),
        "push": np.zeros(LANES),
    } | changes
    keys = jnp.arange(2 * LANES, dtype=jnp.uint32).reshape(LANES, 2)
    conditions = Conditions(**{k: jnp.asarray(v, float) for k, v in values.items()}, key=keys)
    ground = Ground(jnp.asarray(mean + unseen, float), terrain_map.extent)
    trials = Trial(conditions, jnp.asarray(goals, float))
    return PendulumPlant(terrain_map.mean), setup, ground, trials


def simulate(plant, setup, ground, trials, *options):
    return drive(
        plant, setup, ground, jax.jit(make_tasks)(setup, trials), trials.conditions, *options
    )


def walk(*arguments, steps=200, **options):
    return simulate(*prepare(*arguments, **options), steps, [3], 8)


@pytest.fixture(scope="module")
def usual():
    return walk()


@pytest.mark.parametrize("method", ["calibrated", "paper", "no-torque", "baseline"])
def test_every_method_comes_to_rest_at_the_goal(method):
    rollout = walk(method=method)
    assert np.all(rollout.ending == Ending.REACHED)
    records, last = rollout.records, (np.arange(LANES), rollout.steps - 1)
    assert np.linalg.norm(records.com[last] - GOALS, axis=1).max() < 0.4
    assert np.all(records.phase[last] == Phase.REST)
    assert (np.nanmax(records.torque_peak) > 0) == (method in ("calibrated", "paper"))


def test_a_step_that_starts_in_the_tube_on_ground_within_the_bound_stays_in_it():
    setup = prepare()[1]
    bound = float(setup.terrain_map.threshold(setup.delta))

    def left_the_tube(method):
        # The worst ground that the bound allows: too high for a while, and then too low.
        records = walk(HILLS, 0.9 * bound * np.sign(np.sin(3 * X)), method).records
        promised = (records.tube_start <= 1) & (abs(records.terrain_error) <= bound)
        promised &= ~records.standing
        assert promised.sum() > 150
        return np.sum(records.tube_peak[promised] > 1)

    assert left_the_tube("paper") == 0
    assert left_the_tube("no-torque") > 0


def test_on_ground_that_matches_the_map_the_reference_is_followed_exactly():
    records = walk(0 * X, 0 * X, "no-torque", heading=np.full(LANES, 1.0)).records
    assert np.nanmax(records.error[:, 4:][~records.standing[:, 4:]]) < 1e-4


def test_walking_steps_keep_the_tube_at_positive_energy(usual):
    walking = usual.records.phase == Phase.WALK
    assert walking.sum() > 0.7 * usual.steps.sum()
    assert usual.records.energy_margin[walking].min() > 0


def test_speed_changes_gently_at_the_start_and_the_stop():
    speeds = walk(0 * X, 0 * X).records.reference[..., 1]
    assert np.nanmax(speeds) > 0.5
    assert np.nanmax(np.abs(np.diff(speeds))) < 0.31


def test_records_agree_with_the_ground_and_the_trace(usual):
    records, steps, trace = usual.records, usual.steps[3], usual.traces
    feet = records.foothold[3][records.landed[3]]
    np.testing.assert_allclose(jax.vmap(prepare()[2].height)(feet[:, :2]), feet[:, 2], atol=1e-5)
    changes = records.height_change[3][records.landed[3]]
    np.testing.assert_allclose(changes[1:], np.diff(feet[:, 2]), atol=1e-5)
    errors = np.linalg.norm(trace.state[0] - trace.reference[0], axis=-1).mean(-1)
    np.testing.assert_allclose(records.error[3], errors, atol=2e-6)
    assert records.active[3].sum() == steps
    assert np.isnan(records.com[3, steps:]).all() and np.isfinite(records.com[3, :steps]).all()


def test_reported_scales_judge_the_walk_without_changing_it(usual):
    records = walk(reported=ScaleFactors.of(tube=2.0, interval=0.5)).records
    for name in ("foothold", "score", "tube_score"):
        np.testing.assert_array_equal(getattr(records, name), getattr(usual.records, name))
    np.testing.assert_allclose(records.tube_peak, usual.records.tube_peak / 2, rtol=1e-6)
    covered = abs(records.true_height - records.centre) <= records.half_width
    np.testing.assert_array_equal(covered, records.score <= 0.5)


def test_the_first_decisions_do_not_depend_on_ground_not_yet_touched(usual):
    changed = walk(unseen=UNSEEN + 0.05 * (X > 5)).records.foothold
    first = np.argmax(usual.records.foothold[0, :, 0] > 4.8)
    np.testing.assert_array_equal(changed[0, :first], usual.records.foothold[0, :first])
    np.testing.assert_array_equal(changed[0, first, :2], usual.records.foothold[0, first, :2])


def test_a_lane_that_turns_nan_ends_alone(usual):
    rollout = walk(mass_scale=np.where(np.arange(LANES) == 2, np.nan, 1))
    assert rollout.ending[2] == Ending.DIVERGED and rollout.records.fell[2].sum() == 1
    others = np.arange(LANES) != 2
    np.testing.assert_array_equal(rollout.records.com[others], usual.records.com[others])


def test_a_robot_that_faces_away_turns_on_the_spot():
    rollout = walk(heading=np.full(LANES, np.pi))
    assert np.all(rollout.ending == Ending.REACHED)
    assert np.nanmin(rollout.records.com[..., 0]) > 1.2


def test_the_route_leads_out_of_a_trap_whose_wall_the_straight_line_meets():
    scene = {"mean": TRAP, "unseen": 0 * X, "starts": (4.5, 5), "goals": (8.8, 5)}
    routed, straight = walk(**scene), walk(**scene, method="paper")
    assert np.all(routed.ending == Ending.REACHED)
    assert np.nanmax(routed.records.true_height) < 0.05
    assert np.all((straight.ending != Ending.REACHED) | (straight.records.true_height > 0.4).any(1))


def test_infeasible_solves_are_counted_and_never_walked_up_a_cliff():
    rollout = walk(1.0 * (X > 5), 0 * X, "paper")
    records = rollout.records
    assert np.all(rollout.ending == Ending.STUCK)
    assert np.any(records.fallback == Fallback.STEP_IN_PLACE)
    np.testing.assert_array_equal(records.fallback > 0, records.status >= Status.INFEASIBLE)
    assert np.nanmax(records.true_height) < 0.5


def test_the_other_endings_are_told_apart():
    assert np.all(walk(1.0 * (X > 5), 0 * X).ending == Ending.REFUSED)
    assert np.all(walk(0 * X, -1.0 * (X > 5)).ending == Ending.FELL)
    assert np.all(walk(push=np.full(LANES, 1e4)).ending == Ending.FELL)
    short = walk(steps=13)
    assert np.all(short.ending == Ending.TIMED_OUT) and np.all(short.steps == 13)
    plant, setup, ground, trials = prepare()
    small = replace(ground, extent=jnp.array([5.0, 10.0]), heights=0 * ground.heights)
    assert np.all(simulate(plant, setup, small, trials, 200, [3], 8).ending == Ending.LEFT_MAP)


class OnHost:
    """The pendulum behind the interface of a plant that JAX cannot trace."""

    def __init__(self, plant):
        self.reset = jax.jit(jax.vmap(plant.reset, (None, None, 0)))
        self.step = jax.jit(jax.vmap(plant.step, (None, None, 0, 0, 0)))


def test_one_trial_driven_from_the_host_walks_as_it_does_in_a_batch(usual):
    plant, setup, ground, trials = prepare()
    alone = simulate(OnHost(plant), setup, ground, jax.tree.map(lambda x: x[3:4], trials), 200)
    assert alone.steps[0] == usual.steps[3] and alone.ending[0] == Ending.REACHED
    np.testing.assert_allclose(alone.records.foothold[0], usual.records.foothold[3], atol=2e-3)


def test_the_whole_loop_lowers_for_cuda_with_no_host_callback():
    traced = jax.jit(lambda *arguments: pure_rollout(*arguments, 200)).trace(*prepare())
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


def test_the_gaits_mass_is_the_plants_and_the_torque_laws(usual):
    plant, setup, ground, trials = prepare()
    heavy = eqx.tree_at(
        lambda s: (s.gait.mass, s.metric.gain, s.torque_limit), setup, replace_fn=lambda x: 2 * x
    )
    records = simulate(plant, heavy, ground, trials, 200, [3], 8).records
    np.testing.assert_allclose(records.error[:, :9], usual.records.error[:, :9], atol=1e-5)
    doubled = 2 * usual.records.torque_peak[:, :9]
    np.testing.assert_allclose(records.torque_peak[:, :9], doubled, atol=0.01)


def test_the_plant_is_compiled_ahead_for_the_command_that_the_planner_will_give():
    plant, setup, ground, trials = prepare()
    bound = []
    compile_plant(
        plant, setup, ground, trials, lambda _, given, axes: bound.append(given) or Bound(None, [0])
    )

    def first_command(trial):
        task = make_task(setup, trial.goal)
        progress = start_progress(setup, task, trial.conditions, jnp.zeros((2, 3)))
        return before_step(setup, task, progress)[1]

    shapes = jax.eval_shape(jax.vmap(first_command), trials)
    assert outline(bound[-1][-1]) == outline(jax.tree.map(jnp.zeros_like, shapes))
