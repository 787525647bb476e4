import numpy as np
import pytest

from bipedjax.navigation.phases import Phase
from bipedjax.sim.records import Ending
from bipedjax.study.statistics import summarise

N = np.nan
STAND, WALK = Phase.STAND, Phase.WALK
# One trial reaches its goal over too high a step, one falls on its second step, one is refused.
RECORDS = {
    "ending": [Ending.REACHED, Ending.FELL, Ending.REFUSED],
    "threshold": [0.07, 0.08, 0.09],
    "gp_threshold": [0.1] * 3,
    "certified": [True] * 3,
    "max_step_height": [0.2] * 3,
    "step_time": [0.4] * 3,
    "active": [[True] * 4, [True, True, True, False], [False] * 4],
    "standing": [[True, False, False, False], [True, False, False, False], [False] * 4],
    "landed": [[False, True, True, True], [False, True, False, False], [False] * 4],
    "fell": [[False] * 4, [False, False, True, False], [False] * 4],
    "phase": [[STAND, WALK, WALK, WALK], [STAND, WALK, WALK, -1], [-1] * 4],
    "status": [[-1, 0, 1, 0], [-1, 0, 0, -1], [-1] * 4],
    "fallback": [[0, 0, 1, 0], [0, 0, 0, -1], [-1] * 4],
    "true_height": [[N, 0.1, 0.4, 0.4], [N, 0.1, N, N], [N] * 4],
    "centre": [[N, 0.1, 0.3, 0.42], [N, 0.12, N, N], [N] * 4],
    "half_width": [[N, 0.05, 0.05, 0.05], [N, 0.09, N, N], [N] * 4],
    "height_change": [[N, 0.1, -0.3, 0], [N, 0.1, N, N], [N] * 4],
    "terrain_error": [[0, 0, 0, -0.1], [0, 0, 0, N], [N] * 4],
    "tube_start": [[9, 0.1, 0.1, 0.1], [9, 0.1, 0.1, N], [N] * 4],
    "tube_peak": [[9, 0.5, 1.0, 1.5], [9, 0.5, 0.5, N], [N] * 4],
    "tube_score": [[4.5, 0.25, 0.5, 0.75], [4.5, 0.25, 0.25, N], [N] * 4],
    "energy_margin": [[-1, 1, 1, -1], [-1, 1, 1, N], [N] * 4],
    "error": [[9, 0.01, 0.02, 0.03], [9, 0.04, 0.05, N], [N] * 4],
}
RECORDS |= dict.fromkeys(("error_momentum", "tube_radius", "torque_rms"), RECORDS["error"])


def test_figures_match_a_count_on_paper():
    summary = summarise({name: np.array(values) for name, values in RECORDS.items()})
    expected = {
        "trials": 3,
        "reached": 1,
        "fell": 1,
        "refused": 1,
        "stuck": 0,
        "succeeded": 0,
        "threshold": 0.08,
        "coverage": 3 / 4,
        "half_width": 0.06,
        "step_violations": 1 / 4,
        "tube_invariance": 3 / 5,  # the fall is outside, although its error was small
        "tube_invariance_per_trial": (2 / 3 + 1 / 2) / 2,
        "conditional_invariance": 3 / 4,
        "positive_energy": 4 / 5,
        "infeasible": 1 / 5,
        "ane": 0.03,
        "steps_mean": 3,
        "sim_time_mean": 1.6,
    }
    assert {key: summary[key] for key in expected} == pytest.approx(expected)
    assert list(summary["by_phase"]) == ["walk"]


@pytest.mark.parametrize(("before_fall", "warned", "harmless"), [(0.5, 0, 1), (2, 1, 2 / 3)])
def test_only_the_step_before_a_fall_warns_of_it(before_fall, warned, harmless):
    peaks = [[9, 1.5, 0.5, 0.5], [9, before_fall, 9, N], [N] * 4]
    records = RECORDS | {"lateral_peak": peaks, "lateral_radius": peaks}
    summary = summarise({name: np.array(values) for name, values in records.items()})
    assert summary["tube_invariance_lateral"] == pytest.approx((3 - warned) / 5)
    assert (summary["warned_falls"], summary["harmless_exits"]) == pytest.approx((warned, harmless))


def test_a_fall_while_standing_counts_against_the_tube():
    records = {name: np.array(values) for name, values in RECORDS.items()}
    records["standing"][1, 2] = True
    assert summarise(records)["tube_invariance"] == pytest.approx(3 / 5)


def test_the_estimators_errors_are_root_mean_squares_over_steps_that_did_not_fall():
    records = {name: np.array(values) for name, values in RECORDS.items()}
    assert "estimate_height" not in summarise(records)
    errors = np.tile([0.03, 0.04, 0, np.radians(2), 0.1, 0.2, 0.2], (3, 4, 1))
    errors[0, 0, 2], errors[1, 2] = 0.06, 9  # the second is the fall
    deviations = np.tile([0.01, 0.01, 0.06, np.radians(4), 0.1, 0.2, 0.2], (3, 4, 1))
    summary = summarise(records | {"estimate_error": errors, "estimate_std": deviations})
    expected = {"across": 0.05, "height": 0.06 / 6**0.5, "yaw": 2, "velocity": 0.3}
    ratios = {"across": 12.5**0.5, "height": 6**-0.5, "yaw": 0.5, "velocity": 1}
    assert {key: summary[f"estimate_{key}"] for key in expected} == pytest.approx(expected)
    assert {key: summary[f"estimate_{key}_ratio"] for key in ratios} == pytest.approx(ratios)
