"""Motors, instruments and the estimator. The walks are the tiny robot's, in the C engine."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax import Config, InputError, VariationConfig, make_setup, map_from_heights
from bipedjax.lipm.gait import Gait
from bipedjax.navigation.localisation import locate, no_touches
from bipedjax.presets import PRESETS, estimates, hardware
from bipedjax.robots import Observation
from bipedjax.robots.control import draw_disturbance
from bipedjax.robots.engines import mujoco
from bipedjax.robots.motors import Motors
from bipedjax.robots.sensing import instruments
from bipedjax.sim import Ending, make_trials
from bipedjax.sim.driver import drive
from bipedjax.sim.trials import make_tasks
from bipedjax.study.hardware import Fleet
from bipedjax.terrain.ground import Ground
from tests.robots import tiny

TYPICAL = Config(
    sim="mujoco", hardware="typical", without=("tube", "intervals", "route", "footholds")
)


def equipped(config, starts):
    trials = make_trials(starts, (2, 1))
    generators = list(map(np.random.default_rng, range(len(starts))))
    conditions = Fleet(hardware(config), True, 4, 4).equip(trials.conditions, generators)
    return replace(trials, conditions=conditions)


def test_a_key_overrides_its_preset_and_a_sensors_key_switches_the_estimator_on():
    config = Config(hardware="harsh", vary=VariationConfig(delay=(0.005, 0.005), friction=0.1))
    found = hardware(config)
    assert (found.delay, found.motor_lag, found.ground_friction) == (
        (0.005, 0.005),
        (0, 0.005),
        (0.7, 0.7),
    )
    assert not estimates(replace(config, hardware="ideal"))
    assert estimates(Config(vary=VariationConfig(gyro_noise=0.1)))


def test_an_uncertain_place_is_a_margin_under_the_step_height_limit():
    level = map_from_heights(np.zeros((11, 11)), (5, 5), 0.02)
    limits = [make_setup(replace(TYPICAL, hardware=n), level).gait.max_step_height for n in PRESETS]
    np.testing.assert_allclose(limits, [0.2, 0.18, 0.17], rtol=1e-6)


def test_draws_fill_their_ranges():
    drawn, harsh = (
        equipped(Config(hardware="harsh"), np.ones((400, 2))).conditions,
        PRESETS["harsh"],
    )
    for values, (low, high) in (
        (drawn.body.delay, harsh["delay"]),
        (0.7 * drawn.friction_scale, harsh["ground_friction"]),
        (drawn.body.link_masses, (0.9, 1.1)),
        (np.degrees(drawn.sensors.tilt), (-1, 1)),
    ):
        np.testing.assert_allclose(
            [values.min(), values.max()], [low, high], atol=(high - low) / 50
        )
    np.testing.assert_allclose(drawn.sensors.fix.std(0), [0.05, 0.05, 0.02, 0.01745], rtol=0.12)


@pytest.mark.parametrize(("delay", "lag"), [(0, 0), (0.005, 0), (0.0037, 0), (0.02, 0.003)])
def test_an_impulse_comes_out_whole_and_on_average_as_late_as_the_delay_and_the_lag(delay, lag):
    vary = VariationConfig(delay=(delay, delay), motor_lag=(lag, lag))
    conditions = jax.tree.map(lambda x: x[0], equipped(Config(vary=vary), [(1, 1)]).conditions)
    motors, commands = Motors.of(0.0025, delay), 3 + jnp.eye(60)[:, 1:2]
    first = motors.start(conditions.key, conditions, jnp.zeros(1))
    response = jax.lax.scan(lambda state, ctrl: motors(state, None, ctrl), first, commands)[1] - 3
    assert response.sum() == pytest.approx(1, abs=1e-4)
    assert 0.0025 * (np.arange(60) - 1) @ response[:, 0] == pytest.approx(delay + lag, abs=1e-5)


def test_a_delay_that_the_physics_cannot_resolve_is_refused():
    with pytest.raises(InputError, match=r"time step of 0\.0025 s cannot resolve"):
        Motors.of(0.0025, 0.001)


def test_a_push_comes_once_at_its_time_and_from_its_direction(tiny_model):
    conditions = jax.tree.map(lambda x: x[0], make_trials((1, 1), (2, 1), push=200).conditions)
    conditions = replace(conditions, push_time=jnp.array(0.76), push_direction=jnp.array(np.pi / 2))
    draw = functools.partial(draw_disturbance, tiny.make(tiny_model).rig, Gait.from_config())
    drawn = jax.jit(jax.vmap(draw, (None, 0)))(conditions, jnp.arange(40))
    pushed = drawn.push.any(-1)
    np.testing.assert_allclose(drawn.time[pushed], (0.76, 0.8), atol=1e-5)
    np.testing.assert_allclose(drawn.push[pushed], [(0, 200, 0)] * 2, atol=1e-3)


def test_the_fix_comes_late_at_its_rate_and_its_error_wanders():
    sheet = instruments.Datasheet.of(hardware(TYPICAL), 0.01, 0.01)
    errors = jax.tree.map(lambda x: x[0], equipped(TYPICAL, [(1, 1)]).conditions.sensors)

    def truth(time):  # moving along x at 1 m/s, and back every 10 m to keep float32 fine
        qpos = jnp.zeros(11).at[3].set(1).at[0].set(time % 10)
        return Observation(qpos, jnp.zeros(10).at[0].set(1), *jnp.zeros((4, 0)))

    def read(state, given):
        return instruments.read(sheet, state, given[0], truth(given[1]))

    times, key = 0.01 * np.arange(1, 60_001), jax.random.key(0)
    state, _ = instruments.switch_on(sheet, key, errors, truth(0.0))
    _, readings = jax.lax.scan(read, state, (instruments.draw_noise(key, 4, len(times)), times))
    came = np.asarray(readings.has_fix)
    assert came.sum() == pytest.approx(6000, abs=1)
    x, y = np.asarray(readings.fix)[came, :2].T
    assert np.median(times[came] % 10 - x) == pytest.approx(0.05, abs=0.005)
    assert y.std() == pytest.approx(0.02, rel=0.15)
    assert np.corrcoef(y[:-20], y[20:])[0, 1] == pytest.approx(np.exp(-1), abs=0.12)
    np.testing.assert_allclose(readings.acceleration.mean(0), (0, 0, 9.807), atol=0.1)


def test_a_touch_tells_the_height_and_on_a_slope_the_place_along_it():
    x = np.linspace(0, 4, 41)[None] + np.zeros((41, 1))
    ramp, deviations = map_from_heights(0.5 * x, (4, 4), 1e-4), jnp.array([0.02, 0.02, 1e-3])
    believed = jnp.array([2.03, 2, 1])
    found, left = locate(ramp, no_touches(), believed, deviations, 0.4)
    share = 0.01**2 / (0.01**2 + 0.005**2 + 1e-3**2)
    np.testing.assert_allclose(found.shift[:2], (-0.03 * share, 0), atol=1e-3)
    np.testing.assert_allclose(left[:2], (0.02 * (1 - share) ** 0.5, 0.02), rtol=0.05)
    on_a_box, _ = locate(ramp, no_touches(), believed.at[2].add(0.2), deviations, 0.4)
    assert not on_a_box.shift.any()


@pytest.fixture(scope="module")
def walk(tiny_model):
    setup = make_setup(TYPICAL, map_from_heights(np.zeros((11, 11)), (5, 5), 0.02))

    def walk(controller, trials, steps, heights=(0, 0), **facts):
        walker = tiny.make(tiny_model, controller, **facts).equipped(TYPICAL)
        levels = np.float32(heights)[:, None, None] + np.zeros((201, 201), np.float32)
        adapted, ground = walker.adapt(setup), Ground(jnp.asarray(levels), jnp.full((2, 2), 5.0))
        tasks = jax.jit(make_tasks)(adapted, trials)
        return drive(walker.plant(), adapted, ground, tasks, trials.conditions, steps)

    return walk


def test_any_robot_walks_on_its_estimate_and_its_own_sensors_follow_that(walk):
    controller = tiny.PlainShuffle()
    walked = walk(controller, equipped(TYPICAL, [(1, 1), (2, 2)]), 30)
    assert list(walked.ending) == [Ending.REACHED] * 2
    errors, deviations = (
        x[walked.records.active]
        for x in (walked.records.estimate_error, walked.records.estimate_std)
    )
    assert (
        0.005 < np.abs(errors[:, :2]).max() < 0.08 and np.median(np.abs(errors / deviations)) < 1.5
    )
    seen = controller.shown[-1][0]
    np.testing.assert_allclose(seen.sensor("place"), seen.qpos[:3], atol=1e-5)
    with pytest.raises(InputError, match="follows from the estimated state"):
        seen.sensor("down")


@pytest.mark.parametrize("takes", ["velocity", "footholds"])
def test_only_the_readings_lead_from_the_truth_to_the_controller_and_the_planner(
    walk, takes, monkeypatch
):
    """Two robots in different worlds get the same readings, and must be told the very same."""
    zeros = jnp.zeros(4)
    readings = instruments.Readings(
        zeros, zeros, zeros[:3], jnp.array([0, 0, 9.81]), jnp.array([1, 1, 0.2, 0]), jnp.array(True)
    )
    monkeypatch.setattr(instruments, "read", lambda sheet, state, *_: (state, readings))
    monkeypatch.setattr(instruments, "switch_on", lambda *_: (None, readings))
    monkeypatch.setattr(mujoco, "_compiled", functools.cache(mujoco._compiled.__wrapped__))
    controller, told = tiny.PlainShuffle(), []
    controller.start = told.append
    controller.act = lambda memory, *given: (told.append(given), np.zeros(4))
    trials = equipped(TYPICAL, [(1, 1), (1.3, 0.8)])
    sensors = trials.conditions.sensors
    sensors = replace(sensors, fix=jnp.array(sensors.fix).at[:, 3].set(-trials.conditions.heading))
    conditions = replace(trials.conditions, sensors=sensors, push=jnp.array([0.0, 20.0]))
    walked = walk(controller, replace(trials, conditions=conditions), 4, (0, 0.1), takes=takes)
    told = told[-82:]  # after the walker's own check: both starts, and 40 periods of each
    assert hasattr(told[1], "soles")
    assert np.linalg.norm(np.subtract(*walked.records.com[:, -1])) > 0.3
    jax.tree.map(np.testing.assert_array_equal, told[::2], told[1::2])
