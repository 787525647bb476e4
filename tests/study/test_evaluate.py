"""What a store keeps apart, and what it walks only once. The walker is the fake."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.navigation.setup import ScaleFactors
from bipedjax.study.calibration import calibrated, freeze
from bipedjax.study.draws import Stream
from bipedjax.study.evaluate import cached_store, evaluate, open_store
from bipedjax.study.experiment import load_parts, make_experiment
from bipedjax.study.scene import prepare_scene, surveyed_grounds

pytestmark = pytest.mark.timeout(120)


@pytest.fixture(scope="module")
def experiment(small):
    return make_experiment(small, prepare_scene(small), load_parts(small, {}))


@pytest.fixture
def store(small, walked, tmp_path):
    with open_store(small, {"workers": 0}, tmp_path) as store:
        yield store


def test_a_store_walks_an_experiment_once_and_scores_it(experiment, store, walked):
    first, again = (evaluate(replace(experiment), 5, store).records() for _ in range(2))
    assert walked == [("RUN", range(5))] and sum(store.used.values()) == 5
    assert np.array_equal(first["error"], again["error"]) and first["succeeded"].all()


def test_a_store_keeps_apart_experiments_that_differ_in_one_thing(experiment, store, walked):
    changes = [
        {"seed": 1},
        {"stream": Stream.CERTIFY},
        {"steps": 3},
        {"config": replace(experiment.config, delta=0.2)},
        {"hashes": experiment.hashes | {"robot": "edited"}},
        {"setup": freeze(experiment, ScaleFactors.of(tube=2.0)).setup},
        *({"ground": surveyed_grounds(experiment.scene, rough)} for rough in (False, True)),
    ]
    for change in [{}, *changes] * 2:
        evaluate(replace(experiment, **change), 2, store)
    assert len(walked) == 1 + len(changes)


def test_the_cache_keeps_trials_only_over_an_interruption(experiment, store, walked):
    with pytest.raises(KeyboardInterrupt), cached_store(store.runner) as cache:
        evaluate(experiment, 2, cache)
        raise KeyboardInterrupt
    with cached_store(store.runner) as cache:
        evaluate(experiment, 2, cache)
    assert len(walked) == 1 and not list(cache.folder.iterdir())


def test_workers_are_sent_no_scene(experiment):
    assert not hasattr(pickle.loads(pickle.dumps(experiment.job)), "scene")


@pytest.mark.parametrize(("ground", "calibrations"), [("truth", 2), ("survey", 1)])
def test_another_truth_is_calibrated_anew_only_if_the_calibration_walks_on_it(
    experiment, store, walked, ground, calibrations
):
    config = replace(experiment.config, method="calibrated")
    config = replace(config, calibrate=bj.CalibrationConfig(ground=ground))
    for truth in ("one", "another", "another"):
        site = replace(experiment, config=config, hashes=experiment.hashes | {"truth": truth})
        calibrated(site, store.runner, None, store.folder)
    assert walked == [("PILOT", range(8)), ("CALIBRATION", range(32))] * calibrations


def test_a_misspelt_option_is_refused(small):
    with pytest.raises(TypeError, match="worker"):
        bj.run(small, worker=2)
