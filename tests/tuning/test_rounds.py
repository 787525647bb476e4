"""The outer loop and the verdicts, on a stand-in plant whose optimum is known."""

import json
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

from bipedjax.config import Config, MpcConfig
from bipedjax.errors import InputError
from bipedjax.io.storage import plain
from bipedjax.tuning.descent import FAIR_MULTIPLIER, costs, next_multipliers
from bipedjax.tuning.metrics import Sample, aim, allowed_failures, change, choose_delta, is_better
from bipedjax.tuning.rounds import Forecast, Rounds, first_round, model_error, next_round
from bipedjax.tuning.tunables import bounds, to_config
from bipedjax.tuning.tune import tune

pytestmark = pytest.mark.timeout(60)

START, TRIALS, PACE, RATE = np.zeros(10), 32, 4, 6
OPTIMUM = np.zeros(10)
OPTIMUM[[PACE, RATE]] = -1.3, 0.5
EVERYWHERE = START - 4, START + 4
ROUTES = np.random.default_rng(0).normal(0, 3, TRIALS)  # what each trial adds, for any config


def sample(objective, failures=(0,), seed=None):
    noise = 0 if seed is None else np.random.default_rng(seed).normal(0, 2, TRIALS)
    loss = np.tile(objective + ROUTES - ROUTES.mean() + noise, (len(failures), 1))
    failed = np.arange(TRIALS) < np.array(failures)[:, None]
    return Sample(loss, loss, 0 * loss, failed, 0 * loss)


def objective(vector):
    return 10 + 5 * np.sum((vector - OPTIMUM) ** 2)


def plant(vector):
    return sample(objective(vector))


@dataclass
class Tangent:
    """Right only at its centre. It has no optimum, so the trust region must find the plant's."""

    centre: np.ndarray
    sign: float = 1
    terrains: int = 1
    risk: object = staticmethod(lambda vector: 0.0)
    level: float = 0.1

    @property
    def aim(self):
        return 0.7 * self.level

    def slope(self):
        return self.sign * 10 * (self.centre - OPTIMUM)

    def forecast(self, vector):
        value = objective(self.centre) + self.slope() @ (vector - self.centre)
        return Forecast(value, np.full(self.terrains, self.risk(vector)), value)

    def along_delta(self):
        others = (np.r_[log, self.centre[1:]] for log in np.linspace(-4, 4, 17))
        return sorted([self.centre, *others], key=lambda vector: vector[0])

    def descend(self, start, box, multipliers, turn):
        return np.clip(start - 100 * self.slope(), *box), multipliers


def search(walk=plant, rounds=10, box=EVERYWHERE, state=None, **model):
    state = state or first_round(walk, [START], [0.1])
    while state.done < rounds:
        state = next_round(state, walk, lambda _, centre, __: Tangent(centre, **model), [0.1], box)
    return state


def test_rounds_reach_the_plants_optimum_through_a_model_that_has_none():
    state = search()
    assert np.abs(state.centres[0] - OPTIMUM).max() < 0.1
    assert not all(row["accepted"][0] for row in state.history)
    # A tangent misses a quadratic by its curvature, which the reported error must show.
    first = state.history[0]
    missed = 5 * np.sum(np.square(first["vector"][0])) / first["loss"][0]
    assert model_error([first]) == pytest.approx(missed)


def test_a_model_that_points_the_wrong_way_moves_nothing():
    state = search(sign=-1, rounds=4)
    assert np.array_equal(state.centres[0], START) and state.radii[0] < 0.1


def test_the_risk_holds_on_the_worse_terrain_though_the_mean_would_allow_more():
    def two_terrains(vector):
        return sample(objective(vector), (0, 10 * (vector[PACE] < -0.7)))

    assert -0.7 <= search(two_terrains, terrains=2).centres[0, PACE] < -0.4
    assert two_terrains(OPTIMUM).metrics.failures == 10


@pytest.mark.parametrize(("level", "largest"), [(0.05, -2.5), (0.15, -1.5), (0.4, 0)])
def test_delta_stays_short_of_a_jump_of_the_risk_that_no_gradient_shows(level, largest):
    def risk(vector):  # two shortcuts open as δ grows, while the objective only falls
        return (4 * (vector[0] > -2.3) + 6 * (vector[0] > -1.3)) / TRIALS

    def walk(vector):
        return sample(objective(vector), (round(risk(vector) * TRIALS),))

    state = first_round(walk, [START], [level])
    while state.done < 8:
        model = Tangent(state.centres[0], risk=risk, level=level)
        state = next_round(state, walk, lambda *_, m=model: m, [level], EVERYWHERE)
    assert state.centres[0, 0] == pytest.approx(largest, abs=0.1)
    assert state.centres[0, PACE] == pytest.approx(OPTIMUM[PACE], abs=0.3)


def test_risk_is_cheap_below_the_aim_and_dear_beyond_the_target():
    def best(objectives, risks):
        return costs(objectives, np.array(risks)[:, None], 0.1, 0.04).argmin()

    assert best([100, 95], [0, 0.03]) == 1
    assert best([100, 95], [0.04, 0.07]) == 0
    assert best([100, 80], [0.04, 0.07]) == 1
    assert best([100, 80], [0.1, 0.13]) == 0
    assert best([np.nan, 500], [0, 0.5]) == 1


def test_a_risk_that_nothing_removes_has_a_bounded_price_while_it_is_within_the_target():
    multipliers, risks = np.full(3, 0.1), np.array([0.01, 0.07, 0.2])
    for _ in range(100):
        multipliers = next_multipliers(multipliers, risks, np.full(3, 0.1), np.full(3, 0.04), 1)
    assert multipliers[0] < 0.01 and multipliers[2] > 2
    assert multipliers[1] == pytest.approx(FAIR_MULTIPLIER, rel=0.15)


def test_a_refused_config_is_not_kept_and_a_refused_start_is_an_error():
    def strict(vector):
        return Sample.refused(TRIALS, "No tube.") if vector[RATE] > 0.3 else plant(vector)

    state = search(strict)
    assert state.history[0]["refusal"] == ["No tube."] and 0 < state.centres[0, RATE] <= 0.3
    with pytest.raises(InputError, match="No tube"):
        first_round(strict, [OPTIMUM], [0.1])


def test_rounds_resume_from_their_json():
    stored = json.loads(json.dumps(plain(vars(search(rounds=3)))))
    assert search(state=Rounds.from_json(stored)).history == search().history


def test_a_fixed_tunable_stays_exactly_as_it_was_given():
    config = Config(delta=0.123456789, mpc=MpcConfig(slope_weight=0.0, speed_weight=0.987654321))
    found = search(box=bounds(START, 200, ("delta", "speed_weight"))).centres[0]
    tuned = to_config(config, found, START)
    assert (tuned.delta, tuned.mpc) == (config.delta, config.mpc)
    assert tuned.tube.rate == pytest.approx(np.exp(0.5), rel=0.1)


def test_only_a_change_that_paired_trials_show_is_better():
    before = sample(50, seed=1)
    assert is_better(before, sample(47, seed=2), 0.1)
    lucky = sample(49.5, seed=2)
    assert change(before, lucky).value < 0 and not is_better(before, lucky, 0.1)
    assert not is_better(before, sample(30, (4,)), 0.1)
    assert not is_better(before, Sample.refused(TRIALS, "No tube."), 0.1)
    # A start that misses the target is beaten by a slower config that is shown to be safer.
    assert is_better(sample(50, (10,)), sample(60, (1,)), 0.1)
    assert not is_better(sample(50, (4,)), sample(60, (3,)), 0.1)


def test_a_flat_sweep_leaves_delta_alone():
    samples = {delta: sample(50 - delta, seed=i) for i, delta in enumerate((0.04, 0.15, 0.5))}
    sweep = choose_delta(samples, 0.1, given=0.15, found=0.5)
    assert sweep.flat and sweep.chosen == 0.15


def test_a_sweep_that_is_only_noisy_is_not_flat():
    stuck = sample(50)
    stuck.loss[0, :2] += 200
    sweep = choose_delta({0.04: stuck, 0.09: sample(50), 0.15: sample(50)}, 0.1, 0.15, found=0.09)
    assert len(sweep.region) == 3 and not sweep.flat and sweep.chosen == 0.09


def test_delta_ends_between_detours_and_failures_and_lower_for_a_stricter_risk():
    samples = {
        0.01: Sample.refused(TRIALS, "No route."),
        0.04: sample(70),
        0.15: sample(60, (1,)),
        0.3: sample(50, (3,)),
        0.5: sample(45, (12,)),
    }
    sweeps = [choose_delta(samples, risk, given=0.15, found=0.5) for risk in (0.2, 0.1, 0.02)]
    assert [sweep.chosen for sweep in sweeps] == [0.3, 0.15, 0.04]
    assert not any(sweep.flat for sweep in sweeps)
    # At 0.1, three failures in 32 are under the target, but do not show the risk to be.
    assert sweeps[1].region == [0.15, 0.3]


@pytest.mark.parametrize(("risk", "trials"), [(0.1, 64), (0.25, 64), (0.05, 120), (0.03, 256)])
def test_the_descent_aims_for_a_risk_that_the_report_can_show(risk, trials):
    allowed = allowed_failures(risk, trials)
    tests = (stats.binomtest(allowed + more, trials, alternative="less") for more in (0, 1))
    inside, outside = (test.proportion_ci(0.8).high for test in tests)
    assert inside <= risk < outside
    assert stats.binom.cdf(allowed, trials, aim(risk, trials)) == pytest.approx(0.8, abs=0.01)


@pytest.mark.parametrize(
    "bad",
    [
        {"risk": 0},
        {"risk": float("nan")},
        {"batch": 0},
        {"curve": (2,)},
        {"fixed": ("pace",)},
        {"sweep": (0,)},
    ],
)
def test_bad_options_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        tune(**bad)
