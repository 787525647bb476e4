"""The peers do the same work as we do. They are written apart, so they also check us."""

from dataclasses import fields, replace
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

from benchmarks import digit as closed_loop
from benchmarks import walks
from benchmarks.digit import postures
from benchmarks.peer.digit import Digit
from benchmarks.peer.loop import walk
from benchmarks.peer.navigator import Course, Trial
from benchmarks.peer.pendulum import Pendulum
from benchmarks.walks import compare, our_walks, peer_trials
from bipedjax.config import Config, SurveyConfig
from bipedjax.navigation.assembly import make_setup
from bipedjax.presets import hardware
from bipedjax.robots import digit_walker
from bipedjax.robots.digit.dynamics import Dynamics, dynamics
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.springs import SpringContact
from bipedjax.robots.engines.mujoco import build_scene
from bipedjax.robots.sensing.instruments import Datasheet
from bipedjax.sim.records import Ending
from bipedjax.study.batch import make_job
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import map_from_heights


class Watched(Digit):
    """Keeps the state of each period, and the dynamics that the C engine gives for it."""

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.log, read = [], self.body.read

        def watched():
            read()
            found = {f.name: np.copy(getattr(self.body, f.name)) for f in fields(Dynamics)}
            self.log.append(
                ((self.data.qpos.copy(), self.data.qvel.copy(), self.data.sensordata.copy()), found)
            )

        self.body.read = watched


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
    digit = Watched(course, trial, build_scene(digit_walker().anatomy, ground), qpos, soles)
    return setup, trial, digit, walk(course, trial, digit, 30)


def test_numpy_controller_walks_digit_to_its_goal(watched):
    *_, walked = watched
    assert walked.ending == Ending.REACHED
    assert walked.error_momentum[~walked.standing].mean() < 0.03


def test_our_dynamics_match_the_c_engines_all_through_a_walk(watched):
    readings, expected = jax.tree.map(lambda *leaves: np.stack(leaves), *watched[2].log)
    ours = jax.jit(jax.vmap(dynamics, (None, 0, 0)))(Robot.digit(), *readings[:2])
    assert np.abs(expected["motor_bias"]).max() > 10
    for name, values in expected.items():  # ours are in float32
        tolerance = 1e-4 * np.abs(values).max()
        np.testing.assert_allclose(getattr(ours, name), values, atol=tolerance, err_msg=name)


def test_the_springs_tell_the_force_that_the_c_engine_puts_on_each_foot(watched):
    (qpos, qvel, forces), _ = jax.tree.map(lambda *leaves: np.float32(leaves), *watched[2].log)
    detector, sheet = SpringContact(Robot.digit()), Datasheet.of(hardware(Config()), 0.005, 0.0025)

    def known(qpos, qvel):
        joints = {"angles": qpos[7:], "rates": qvel[6:]}
        return SimpleNamespace(qpos=qpos, qvel=qvel, still=jnp.zeros(2), **joints)

    first = detector.init(sheet, known(qpos[0], qvel[0]))
    felt = jax.lax.scan(lambda last, now: detector(sheet, last, known(*now)), first, (qpos, qvel))[
        1
    ]
    true = np.abs(forces[:, [2, 5]])
    aloft = ndimage.maximum_filter1d(true, 5, 0) == 0
    assert aloft.sum() > 200 and np.mean(felt[aloft] > 0) < 0.005
    assert np.median(np.abs(felt[true > 300] / true[true > 300] - 1)) < 0.1


def test_numpy_pendulum_with_ipopt_walks_where_ours_does(small, small_run):
    scene = small_run.scene
    job = make_job(small, scene, make_setup(small, scene.terrain_map))
    course = Course(job.setup, job.ground)
    peer = [walk(course, each, Pendulum(course, each), job.steps) for each in peer_trials(job, 4)]
    quality = compare(our_walks(small_run.records), peer)
    assert quality["reached"][0] == quality["reached"][1] > 0
    assert quality["median_foothold_gap_mm"] < 5
    assert quality["tracking_error"][0] == pytest.approx(quality["tracking_error"][1], rel=0.1)


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.long
def test_the_closed_loop_benchmark_compares_like_with_like(monkeypatch):
    monkeypatch.setattr(closed_loop, "WIDE", 16)  # the usual size, so that nothing more is compiled
    mapping = SurveyConfig(kernel="rbf", seed=0)
    monkeypatch.setattr(walks, "SurveyConfig", lambda seed: mapping)
    job = replace(walks.paper_job("mujoco", 0, "T4"), steps=4)
    quality = closed_loop._row(job)["quality"]
    assert quality["median_foothold_gap_mm"] < 1 and 0 < quality["physics_share"] < 1
