"""The outer loop and the verdicts, on a stand-in plant whose optimum is known."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from bipedjax.config import Config, MpcConfig
from bipedjax.errors import InputError
from bipedjax.io.storage import plain
from bipedjax.tuning.descent import FAIR_MULTIPLIER, costs, next_multipliers
from bipedjax.tuning.metrics import Sample, aim, allowed_failures, change, choose_delta, is_better
from bipedjax.tuning.options import WEIGHTS, TuningConfig
from bipedjax.tuning.rounds import Rounds, first_round, model_error, next_round, step
from bipedjax.tuning.slopes import Surface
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


class Plain:
    """A `Space` whose points are the vectors themselves."""

    def __init__(self, level, box):
        self.problem = SimpleNamespace(config=Config(), options=TuningConfig(level, curve=()))
        self.bounds, self.spread = box, 0.4 * np.less(*box)

    def point(self, vector):
        return vector

    def vector(self, point):
        return np.clip(point, *self.bounds)


def search(plant=None, rounds=6, box=EVERYWHERE, state=None, level=0.1):
    def walk(vectors, group):  # each group's trials are easier or harder, for every config
        found = [plant(v) if plant else sample(objective(v)) for v in vectors]
        return [each._replace(loss=each.loss * (1 + group % 3)) for each in found]

    state = state or first_round(walk, [START], [level])
    while state.done < rounds:
        state = next_round(Plain(level, box), state, walk)
    return state


def test_rounds_reach_the_plants_optimum():
    state = search()
    assert np.abs(state.centres[0] - OPTIMUM).max() < 0.15
    assert model_error(state.history[-2:]) < 0.03


def test_a_slope_within_its_error_moves_nothing():
    loss, variance = np.array([0.1, 0.01, 0, 0]), np.array([4e-4, 4e-4, 0, 0])
    surface = Surface(np.zeros(2), np.ones(2), loss, variance, np.array([[-9.0, 0, 0, 0, 0]]))
    np.testing.assert_allclose(step(surface, (-4, 4), 0.1, 0.04), [-2, 0], atol=0.02)


def test_the_risk_holds_on_the_worse_terrain_though_the_mean_would_allow_more():
    def two_terrains(vector):
        return sample(objective(vector), (0, 10 * (vector[PACE] < -0.7)))

    assert -0.7 <= search(two_terrains).centres[0, PACE] < -0.2
    assert two_terrains(OPTIMUM).metrics.failures == 10


def test_a_stricter_risk_keeps_delta_short_of_a_jump_that_has_no_derivative():
    def shortcut(vector):  # it opens as δ grows, and is quick and risky
        return sample(
            objective(vector * (np.arange(10) > 0)) - 3 * (on := vector[0] > -0.3), (6 * on,)
        )

    strict, lax = (search(shortcut, level=level).centres[0] for level in (0.05, 0.6))
    assert strict[0] < -0.3 < lax[0]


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


def test_a_refused_step_is_shortened_and_a_refused_start_is_an_error():
    def strict(vector):
        refused = vector[RATE] > 0.35
        return Sample.refused(TRIALS, "No tube.") if refused else sample(objective(vector))

    found = search(strict).centres[0]
    assert 0.1 < found[RATE] <= 0.35 and found[PACE] < -0.3
    with pytest.raises(InputError, match="No tube"):
        first_round(lambda vectors, _: list(map(strict, vectors)), [OPTIMUM], [0.1])


def test_rounds_resume_from_their_json():
    stored = json.loads(json.dumps(plain(vars(search(rounds=3)))))
    assert search(state=Rounds.from_json(stored)).history == search().history


def test_rounds_of_format_2_go_on_from_their_best_vector():
    best, history = (OPTIMUM / 2).tolist(), [{"loss": [12.4], "predicted": [12.0]}]
    stored = {"done": 1, "visited": [START.tolist(), best], "centres": [best], "radii": [1.2]}
    state = Rounds.from_json(stored | {"multipliers": [[0.1]], "history": history})
    assert state.centres.tolist() == [best]
    resumed = search(state=state, rounds=3)
    assert resumed.history[0] == history[0] and objective(resumed.centres[0]) < 11


def test_a_fixed_tunable_stays_exactly_as_it_was_given():
    config = Config(delta=0.123456789, mpc=MpcConfig(slope_weight=0.0, speed_weight=0.987654321))
    found = search(box=bounds(START, 200, ("delta", *WEIGHTS))).centres[0]
    tuned = to_config(config, found, START)
    assert (tuned.delta, tuned.mpc) == (config.delta, config.mpc)
    assert tuned.tube.rate == pytest.approx(np.exp(0.5), rel=0.2)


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
