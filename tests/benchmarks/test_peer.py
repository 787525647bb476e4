"""The peers do the same work as we do. They are written apart, so they also check us."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.digit import postures
from benchmarks.peer.digit import Digit
from benchmarks.peer.loop import walk
from benchmarks.peer.navigator import Course, Trial
from benchmarks.peer.pendulum import Pendulum
from benchmarks.walks import compare, our_walks, peer_trials
from bipedjax.config import Config
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Step
from bipedjax.navigation.setup import make_setup
from bipedjax.robots.digit.controller import SETTLE, Controller, Disturbance
from bipedjax.robots.digit.dynamics import Reading
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.mjcf import build_scene
from bipedjax.robots.digit.model import digit_spec
from bipedjax.robots.digit.stepping import stand
from bipedjax.sim.records import Ending
from bipedjax.study.batch import make_job
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import map_from_heights


class Watched(Digit):
    """Keeps what the controller was told, read and did in each period."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.log = []

    def tick(self, step, following, aim, tick):
        data = self.data
        if tick == SETTLE:
            self.command = step, following, aim
        reading = data.qpos.copy(), data.qvel.copy(), data.sensordata[-2:].copy()
        state = super().tick(step, following, aim, tick)
        done = np.concatenate([data.ctrl, data.xfrc_applied[1]])
        self.log.append((self.command, reading, (tick - SETTLE) % self.course.gait.ticks, done))
        return state


@pytest.fixture(scope="module")
def watched():
    """From rest to rest over bumps that the map lacks, so that feet land early and late."""
    x, y = np.meshgrid(*[np.linspace(0, 4, 41)] * 2)
    bumps = 0.035 * np.sin(5 * x) * np.cos(4 * y)
    ground = Ground(jnp.asarray(0.05 * x + bumps), jnp.array([4.0, 4.0]))
    setup = make_setup(Config(method="paper"), map_from_heights(0.05 * x, (4, 4), error=0.03))
    course, start, goal = Course(setup, ground), np.array([1.0, 1.0]), np.array([2.6, 1.9])
    trial = Trial(start, 0.2, np.zeros(2), goal, 0.04, np.full(2, 0.03), np.ones(setup.gait.ticks))
    posture = postures(Robot.digit(), setup.gait, ground, start[None], np.array([trial.heading]))
    qpos, soles = (np.asarray(part[0], float) for part in posture)
    digit = Watched(course, trial, build_scene(digit_spec(), ground), qpos, soles)
    return setup, trial, digit, walk(course, trial, digit, 30)


def test_numpy_controller_walks_digit_to_its_goal(watched):
    *_, walked = watched
    assert walked.ending == Ending.REACHED
    assert walked.error_momentum[~walked.standing].mean() < 0.03


def test_our_torques_match_those_from_the_c_engines_dynamics(watched):
    setup, trial, digit, _ = watched
    *given, expected = jax.tree.map(lambda *leaves: np.stack(leaves), *digit.log)

    @eqx.filter_jit
    def replay(controller, gait, given):
        calm = Disturbance(*jnp.zeros((2, gait.ticks, 3)))

        def tick(stepping, row):
            (step, following, aim), reading, index = row
            law = setup.metric.gain, setup.torque_limit, jnp.array(True)
            command = Command(Step(*step), Step(*following), *aim, *law)
            stepping, actuation, _ = controller.tick(
                gait, command, calm, stepping, Reading(*reading), index
            )
            return stepping, jnp.concatenate([actuation.torques, actuation.wrench])

        return jax.lax.scan(tick, stand(gait, jnp.asarray(digit.soles), trial.heading), given)[1]

    ours = np.asarray(replay(Controller.digit(), setup.gait, given))
    assert np.abs(expected).max() > 100
    np.testing.assert_allclose(ours, expected, atol=0.02)  # N m; ours are in float32


def test_numpy_pendulum_with_ipopt_walks_where_ours_does(small, small_run):
    scene = small_run.scene
    job = make_job(small, scene, make_setup(small, scene.terrain_map))
    course = Course(job.setup, job.ground)
    peer = [walk(course, each, Pendulum(course, each), job.steps) for each in peer_trials(job, 4)]
    quality = compare(our_walks(small_run.records), peer)
    assert quality["reached"][0] == quality["reached"][1] > 0
    assert quality["median_foothold_gap_mm"] < 5
    assert quality["tracking_error"][0] == pytest.approx(quality["tracking_error"][1], rel=0.1)
