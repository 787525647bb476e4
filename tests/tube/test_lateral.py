"""Both tubes against a pendulum in the plane, written here anew, under the worst disturbances."""

import numpy as np
import pytest

from bipedjax.config import GaitConfig, TubeConfig
from bipedjax.lipm.gait import GRAVITY, TICK, Gait
from bipedjax.tube.capture import needed_room
from bipedjax.tube.lateral import lateral_tube
from bipedjax.tube.metric import synthesise_metric
from bipedjax.tube.tube import make_tube

GAIT, CONFIG, WALKS = Gait.from_config(), GaitConfig(), 4000
OMEGA = np.sqrt(GRAVITY / CONFIG.com_height)


def worst_ratios(error, roll, forward_scale=None, placement=0.01):
    """The largest (forward, lateral) ratios of walks whose every disturbance is at a limit."""
    metric = synthesise_metric(GAIT, TubeConfig(), error)
    lateral, random = lateral_tube(GAIT, metric, error, roll), np.random.default_rng(0)
    assert lateral.certified
    forward = make_tube(GAIT, metric, 40.0, error, forward_scale or lateral.turning_scale)
    sizes, whitening = np.asarray(forward.size(TICK * np.arange(80))), np.asarray(lateral.whitening)
    matrix, gain = np.asarray(metric.matrix), np.asarray(metric.gain) / (CONFIG.mass * GRAVITY)
    reach = np.array([[CONFIG.max_reach], [0.85 * CONFIG.step_width]])
    x, v, worst = np.zeros((2, WALKS)), np.zeros((2, WALKS)), np.zeros(2)

    def extreme(*shape):
        return random.choice((-1.0, 1.0), (*shape, WALKS))

    for _ in range(12):
        omega, side = np.sqrt(GRAVITY / (CONFIG.com_height + error * extreme())), extreme(2)
        for tick in range(GAIT.ticks):
            ahead, aside = np.stack([x, v], 1)
            lengths = np.sqrt(np.sum(ahead * (matrix @ ahead), 0)) / sizes[tick]
            worst = np.maximum(worst, [lengths.max(), np.hypot(*(whitening[tick] @ aside)).max()])
            pressure = [gain @ ahead, np.clip(2 * (x[1] + v[1] / OMEGA), -0.02, 0.02) * roll]
            rest = pressure + side * reach * (1 - (OMEGA / omega) ** 2)
            cosh, sinh = np.cosh(omega * TICK), np.sinh(omega * TICK)
            x, v = rest + cosh * (x - rest) + sinh / omega * v, omega * sinh * (x - rest) + cosh * v
        turned = (v[0] + 1j * v[1]) * np.exp(1j * np.radians(CONFIG.max_turn) * extreme())
        v = np.stack([turned.real, turned.imag])
        x = -v / (OMEGA * np.tanh(OMEGA * CONFIG.step_time))
        x[1] += placement * extreme()
        v[1] += 0.01 * OMEGA**2 * 2 * reach[1] * extreme()
    return worst


@pytest.mark.parametrize("roll", [True, False])
@pytest.mark.parametrize("error", [0.002, 0.03, 0.08])
def test_both_tubes_hold_through_turns_and_the_lateral_one_is_not_loose(error, roll):
    forward, lateral = worst_ratios(error, roll)
    assert forward <= 1 and 0.75 < lateral <= 1


def test_a_turn_leaves_the_unscaled_forward_tube_and_a_wild_foot_the_lateral_one():
    assert worst_ratios(0.03, True, forward_scale=1)[0] > 1.2
    assert worst_ratios(0.03, True, placement=0.03)[1] > 1.2


@pytest.mark.parametrize(("error", "scale"), [(0.005, 60.0), (0.03, 8.0)])
def test_with_its_room_a_foothold_leaves_an_error_that_the_ankle_alone_can_hold(error, scale):
    metric, random = synthesise_metric(GAIT, TubeConfig(), error), np.random.default_rng(0)
    forward, lateral = (
        make_tube(GAIT, metric, 40.0, error, scale),
        lateral_tube(GAIT, metric, error),
    )
    room = np.asarray(needed_room(GAIT, 40.0, error, forward, lateral))[:, None]
    ankle = np.array([[40 / (CONFIG.mass * GRAVITY)], [0.02]])
    reach = np.array([[CONFIG.max_step_length / 2], [0.85 * CONFIG.step_width]])

    # Any two points of the tubes' rims as a step ends, seen from a heading that has turned.
    angles = random.uniform(0, 2 * np.pi, (2, WALKS))
    circles = np.stack([np.cos(angles), np.sin(angles)], 1)
    whitenings = np.linalg.cholesky(metric.matrix).T / forward.size(0.4), lateral.whitening[-1]
    ends = np.linalg.solve(np.array(whitenings), circles)
    turns = np.exp(1j * np.radians(CONFIG.max_turn) * random.uniform(-1, 1, WALKS))
    x0, v0 = (np.stack([z.real, z.imag]) for z in (ends[0] + 1j * ends[1]) * turns)
    omega = np.sqrt(GRAVITY / (CONFIG.com_height + error * random.choice((-1, 1), WALKS)))
    bias = reach * random.choice((-1, 1), (2, WALKS)) * (1 - (OMEGA / omega) ** 2)

    def error_after_three_seconds(room):
        x, v = x0 - np.clip(x0 + v0 / OMEGA, -room, room), v0
        cosh, sinh = np.cosh(omega * TICK), np.sinh(omega * TICK)
        for _ in range(600):
            rest = np.clip(10 * (x + v / OMEGA), -ankle, ankle) + bias
            x, v = rest + cosh * (x - rest) + sinh / omega * v, omega * sinh * (x - rest) + cosh * v
        return np.abs(x + v / OMEGA).max()

    assert room[1] > 0.03
    assert error_after_three_seconds(room) < 0.01 < 1 < error_after_three_seconds(0.7 * room)


def test_the_ankle_and_a_better_map_each_narrow_the_tube():
    metric = synthesise_metric(GAIT, TubeConfig(), 0.08)
    rough, smooth, stiff = (
        lateral_tube(GAIT, metric, *given).radius for given in ((0.08,), (0.02,), (0.02, False))
    )
    assert smooth < 0.8 * rough and smooth < 0.8 * stiff


@pytest.mark.parametrize(
    "gait", [{"step_time": 0.25}, {"step_time": 0.6}, {"max_turn": 45}, {"com_height": 0.6}]
)
def test_another_gait_has_a_finite_tube(gait):
    gait = Gait.from_config(GaitConfig(**gait))
    tube = lateral_tube(gait, synthesise_metric(GAIT, TubeConfig(), 0.02), 0.02)
    assert np.isfinite(tube.whitening).all() and 0 < tube.radius < np.inf
