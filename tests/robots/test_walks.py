"""The tiny robot walks. Every batch has the shapes of `measure_limits`', so all share programs."""

import threading
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax import Config, InputError, make_setup, map_from_heights
from bipedjax.io.plugins import load_object
from bipedjax.lipm.command import Command
from bipedjax.lipm.steps import step_in_place
from bipedjax.robots import Action, Actuator, Sensor, measure_limits
from bipedjax.robots.engines.mujoco import start_engine
from bipedjax.robots.walker import build_walker
from bipedjax.sim import Ending, make_trials
from bipedjax.sim.driver import drive
from bipedjax.sim.footfalls import TRACKING
from bipedjax.sim.plant import BodyErrors
from bipedjax.sim.trials import make_tasks
from bipedjax.terrain.ground import Ground
from tests.robots import tiny

ROOT = Path(__file__).parents[2]
CONFIG = Config(sim="mujoco", without=("tube", "intervals", "route", "footholds"))
LEVELS = np.array([0.0, 0.3], np.float32)  # m, of each lane's ground
GROUND = Ground(jnp.asarray(LEVELS[:, None, None] + np.zeros((201, 201))), jnp.full((2, 2), 5.0))


@pytest.fixture(scope="module")
def setup():
    return make_setup(CONFIG, map_from_heights(np.zeros((11, 11)), (5, 5), 0.02))


@pytest.fixture(scope="module")
def trials():
    return make_trials([(1, 1), (3, 3)], [(2, 1), (3, 2)])


@pytest.fixture(scope="module")
def walk(setup, trials):
    def walk(walker, steps=30, **varied):
        adapted, varied = walker.adapt(setup), jax.tree.map(np.float32, varied)
        varied = {name: jnp.array(values) for name, values in varied.items()}
        conditions = replace(trials.conditions, **varied)
        tasks = jax.jit(make_tasks)(adapted, trials)
        return drive(walker.plant(), adapted, GROUND, tasks, conditions, steps)

    return walk


@pytest.fixture(scope="module")
def walked(walk, tiny_model):
    return walk(tiny.make(tiny_model))


def test_each_lane_reaches_its_goal_on_its_own_ground_and_claims_no_tube(walked):
    records = walked.records
    assert list(walked.ending) == [Ending.REACHED] * 2 and records.landed.sum(1).min() >= 5
    np.testing.assert_allclose(np.nanmedian(records.foothold[..., 2], 1), LEVELS, atol=0.005)
    assert all(np.isnan(getattr(records, name)).all() for name in TRACKING)


def test_plain_python_walks_as_jax_does_and_reads_the_models_sensors(walk, walked, tiny_model):
    controller = tiny.PlainShuffle()
    plain = walk(tiny.make(tiny_model, controller), 4, noise=[0.1, 0.1])
    np.testing.assert_allclose(plain.records.com, walked.records.com[:, :4], atol=0.005)
    seen = [seen for seen, _ in controller.shown[-79::2]]  # in the second lane, which faces -y
    down = [each.sensor("down")[0] > 0 for each in seen]
    assert 0.4 < np.mean(down) < 0.9
    assert max(np.abs(each.sensor("place") - each.qpos[:3]).max() for each in seen) < 0.01
    # The site is turned back to the world's axes, so both show the same noisy velocity.
    standing = np.array([(each.sensor("velocity"), each.qvel[:3]) for each in seen[3:10]])
    assert standing.std() > 0.05 and np.abs(np.diff(standing, axis=1)).max() < 0.02


class Blind(Sensor):
    """Shows the robot 5 m up, and counts its own calls in place of the time."""

    def init(self, key, truth):
        return jnp.zeros(())

    def __call__(self, count, key, truth, ground, seen):
        height = 5 + ground.height(truth.qpos[:2])
        return count + 1, replace(seen, qpos=seen.qpos.at[2].set(height), time=count)


class Failing(Actuator):
    """Gives zero after 25 periods, each of ten time steps."""

    def init(self, key, ctrl):
        return 0

    def __call__(self, count, key, ctrl):
        return count + 1, ctrl * (count < 250)


def test_sensors_change_only_what_the_controller_sees_and_actuators_what_it_does(
    walk, walked, tiny_model
):
    controller = tiny.PlainShuffle()
    spoilt = walk(tiny.make(tiny_model, controller, sensors=[Blind()], actuators=[Failing()]), 6)
    seen = [seen for seen, _ in controller.shown[-119::2]]
    assert [each.time for each in seen] == list(range(60))
    np.testing.assert_allclose([each.qpos[2] for each in seen], 5 + LEVELS[1], atol=1e-5)
    ours, sound = spoilt.records.com, walked.records.com[:, :6]
    np.testing.assert_allclose(ours[:, :2], sound[:, :2], atol=0.005)
    moved = [np.linalg.norm(x[:, 5] - x[:, 3], axis=1) for x in (ours, sound)]
    assert moved[0].max() < 0.01 < 0.1 < moved[1].min()


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"sensors": [Failing()]}, "Failing is no instance of a subclass of robots.Sensor"),
        ({"actuators": [type("Short", (Actuator,), {"__call__": lambda *a: (None, a[3][:2])})()]},
         "Short is given"),
        ({"actuators": [type("Bare", (Actuator,), {"__call__": lambda *a: a[3]})()]},
         "Bare must return a pair"),
    ],
)  # fmt: skip
def test_a_faulty_part_gets_a_short_error(tiny_model, parts, message):
    with pytest.raises(InputError, match=message):
        tiny.make(tiny_model, **parts).check()


def test_a_torso_on_the_ground_is_seen_though_the_robot_arrives(walked, walk, tmp_path):
    """Its keel is drawn only, and so passes through the ground."""
    keel = '<body pos="0 0 -0.19"><geom size="0.03" mass="0" contype="0" conaffinity="0"/></body>'
    model = tiny.write_model(tmp_path)
    (tmp_path / "body.xml").write_text(tiny.BODY.replace("<freejoint/>", f"<freejoint/>{keel}"))
    dragged = walk(tiny.make(model))
    assert list(dragged.ending) == [Ending.REACHED] * 2
    lowest = [np.nanmin(each.records.body_clearance) for each in (dragged, walked)]
    assert lowest[0] < 0 and lowest[1] > 0.05


def test_a_nan_ends_only_its_own_trial(walk, tiny_model):
    def spoil(ctrl, seen):
        return ctrl * np.nan if seen.time > 1 and seen.qpos[0] > 2.5 else ctrl

    spoilt = walk(tiny.make(tiny_model, tiny.PlainShuffle(spoil)))
    assert list(spoilt.ending) == [Ending.REACHED, Ending.DIVERGED] and spoilt.steps[1] == 3


def test_a_robot_too_heavy_for_its_motors_falls_and_one_on_ice_gets_nowhere(
    walk, walked, tiny_model
):
    varied = walk(tiny.make(tiny_model), 10, mass_scale=[8, 1], friction_scale=[1, 0.002])
    assert list(varied.ending) == [Ending.FELL, Ending.TIMED_OUT]
    assert np.linalg.norm(varied.records.com[1, -1] - (3, 3)) < 0.15
    saturation, slip = np.nanmax(varied.records.saturation, 1), varied.records.slip[1].max()
    assert saturation[0] > 0.6 and slip > 0.04 > 2 * np.nanmedian(walked.records.slip.max(-1))


def test_a_setup_with_the_wrong_commands_is_refused(setup, trials, tiny_model):
    with pytest.raises(InputError, match="takes velocity, and the setup gives footholds"):
        drive(tiny.make(tiny_model).plant(), setup, GROUND, None, trials.conditions, 1)


def test_a_foothold_walker_is_told_its_step_and_measured_from_its_stance_foot(
    setup, trials, tiny_model
):
    controller = tiny.PlainShuffle()
    controller.act = lambda memory, seen, command: (
        controller.shown.append((int(command.tick), float(command.plan.step.side))),
        Action(np.array([-0.04, 0, 0.02, 0]), torque=0.5),
    )
    plant, gait = tiny.make(tiny_model, controller, takes="footholds").plant(), setup.gait
    state, soles = plant.reset(gait, GROUND, trials.conditions)

    @jax.jit
    @jax.vmap
    def stand(heading, sole):
        steps = (step_in_place(gait, heading, side, True) for side in (-1, 1))
        return Command(*steps, sole, jnp.zeros(2), sole[2], jnp.zeros(2), 40.0, False)

    command = stand(trials.conditions.heading, soles[:, 0])
    _, outcome = plant.step(gait, GROUND, trials.conditions, state, command)
    assert controller.shown[-20::2] == [(t, -1) for t in range(2, 10)] + [(0, 1), (1, 1)]
    # The right foot is 2 cm ahead of the torso, and the feet are an eleventh of the mass.
    np.testing.assert_allclose(outcome.position[:, -1], -0.02 - 0.01 / 11, atol=0.005)
    np.testing.assert_allclose(outcome.torque[:, -1], 0.5)
    np.testing.assert_allclose(outcome.foothold[:, 2], LEVELS, atol=0.002)


def test_the_measured_ledge_is_below_the_height_to_which_the_feet_lift(tiny_model):
    attempts, walker = [], tiny.make(tiny_model)
    limits = measure_limits(walker, features=["ledge"], trials=2, rounds=3, report=attempts.append)
    assert 0 < limits.ledge < tiny.LIFT and limits.slope == np.inf, attempts
    assert all((a.crossed == 2) == (a.size <= limits.ledge) for a in attempts)


@pytest.mark.slow
def test_mjx_steps_as_the_c_engine_does_on_a_slope(trials, tiny_model):
    walker, errors = tiny.make(tiny_model), (0, 0, 0.5, (1, 1.5, 0.7, 1.2), (0.02, 0, 0.01))
    body = BodyErrors(*(np.float32([each]) for each in errors))
    first = replace(jax.tree.map(lambda x: np.array(x[:1]), trials.conditions), body=body)
    conditions = jax.tree.map(lambda x: x[0], first)
    ground = Ground(np.float32([[0, 0.5], [0.25, 0.75]]), np.float32([5, 5]))
    qpos, ctrl = walker.anatomy.pose + np.r_[1, 2, 0.24, [0] * 8], np.float32([0.02, 0, 0, 0.03])
    simulator = walker.plant("mjx").simulator

    def step(_, state):
        return simulator.step(ground, conditions, state, ctrl, jnp.zeros(6))

    ours = jax.jit(lambda q: jax.lax.fori_loop(0, 150, step, simulator.start(q, jnp.zeros(2))))
    ours = ours(np.float32(qpos)).readout
    engine = start_engine(walker.anatomy, ground, qpos[None], first)
    engine.ctrl[:] = ctrl
    engine.step(nstep=150)
    assert qpos[2] - ours.qpos[2] > 0.02 and ours.sensordata[0] > 0
    np.testing.assert_allclose(ours.qpos, engine.qpos[0], atol=0.005)
    forces = [
        np.linalg.norm(x[-6:].reshape(2, 3), axis=1) for x in (ours.sensordata, *engine.sensordata)
    ]
    np.testing.assert_allclose(*forces, atol=2)
    assert engine.expand("body_mass").sum() == pytest.approx(1.5 * 4 + 0.2 * (0.7 + 1.2))


@pytest.mark.parametrize(
    ("example", "model", "policy"),
    [
        ("unitree_g1", "g1/g1_12dof.xml", "g1/policy.npz"),
        ("booster_t1", "t1/scene_mjx_feetonly_flat_terrain.xml", "t1/t1_policy.onnx"),
    ],
)
def test_an_example_walks_to_its_goals(walk, example, model, policy):
    folder = ROOT.parent / "shared/data/robots"
    if not folder.exists():
        pytest.skip("the published robots are not here")
    if policy.endswith(".onnx"):
        pytest.importorskip("onnxruntime")
    make = load_object(f"{ROOT}/examples/{example}.py:make")
    walker = build_walker(make, str(folder / model), str(folder / policy))
    assert list(walk(walker).ending) == [Ending.REACHED] * 2


class Stateful:
    """It keeps its phase in `state`, as an exported module keeps its LSTM's."""

    period = 0.04

    def __init__(self, state):
        self.state, self.lock = state, threading.Lock()  # which cannot be copied

    def start(self, stance):
        self.state[:] = [0.0]

    def act(self, memory, seen, command):
        self.state[0] += self.period / tiny.CYCLE
        return None, tiny.shuffle(np, self.state[0], command[0])


class Shared(list):
    def __deepcopy__(self, memo):
        return self


def test_each_trial_has_its_own_copy_of_a_controllers_state(walk, walked, tiny_model):
    stateful = walk(tiny.make(tiny_model, Stateful([])), 4)
    np.testing.assert_allclose(stateful.records.com, walked.records.com[:, :4], atol=0.005)
    shared = tiny.make(tiny_model, Stateful(Shared()))
    assert len(shared.own_controllers(1)) == 1
    with pytest.raises(InputError, match="state that its copies share"):
        walk(shared, 4)


def test_a_walker_that_steps_off_the_edge_has_left_the_map(setup, trials, tiny_model):
    walker = tiny.make(tiny_model)
    adapted, short = walker.adapt(setup), replace(GROUND, extent=jnp.full((2, 2), 1.3))
    tasks = jax.jit(make_tasks)(adapted, trials)
    ended = drive(walker.plant(), adapted, short, tasks, trials.conditions, 30)
    assert ended.ending[0] == Ending.LEFT_MAP
