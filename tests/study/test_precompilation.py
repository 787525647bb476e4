from dataclasses import replace

import jax
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.runtime.pool import Pool
from bipedjax.runtime.programs import outline
from bipedjax.study import batch, checks, experiment, precompilation, scene

pytestmark = pytest.mark.timeout(120)


def test_the_stand_in_has_the_shapes_of_the_fitted_job(small, small_run):
    def shapes(job):
        trials = batch.draw_trials(job.population, 0, job.stream, range(2))
        return outline((job.setup, trials, batch._grounds(job, range(2), 2, copies=False)))

    site, fitted = bj.load_site(small.terrain), small_run.scene
    level = precompilation.stand_in(small, experiment.Parts(), site, fitted.survey)
    assert shapes(level) == shapes(experiment.make_experiment(small, fitted, experiment.Parts()))


def test_workers_are_sent_ahead_of_the_fit_and_of_the_checks(small, small_run, monkeypatch):
    events = []

    def fit(*arguments):
        arguments[-1]()
        events.append("fit")
        return small_run.scene.terrain_map

    def check(*arguments):
        events.append("check")
        raise bj.InputError("refused")

    monkeypatch.setattr(precompilation, "usable_cores", lambda: 2)
    monkeypatch.setattr(scene, "cached_map", fit)
    monkeypatch.setattr(checks, "require_walkable", check)
    monkeypatch.setattr(Pool, "start", lambda *_: None)
    monkeypatch.setattr(Pool, "send_ahead", lambda _, task, count: events.append(task[0]))
    monkeypatch.setattr(Pool, "call_off", lambda _: events.append("off"))
    with pytest.raises(bj.InputError, match="refused"):
        bj.run(small, workers=1)
    assert events == [precompilation.compile_stand_in, "fit", batch.compile_job, "check", "off"]


def test_a_stored_metric_is_the_synthesised_one_and_follows_its_inputs(
    small, small_run, monkeypatch
):
    terrain_map = small_run.scene.terrain_map
    fresh = bj.make_setup(small, terrain_map).metric
    monkeypatch.setattr(experiment, "synthesise_metric", lambda *_: 1 / 0)
    assert jax.tree.all(
        jax.tree.map(np.array_equal, experiment.cached_metric(small, small_run.scene), fresh)
    )
    others = {"delta": 0.3712}, {"tube": bj.TubeConfig(rate=3.01)}, {"gait": bj.GaitConfig(mass=41)}
    for changes in others:
        with pytest.raises(ZeroDivisionError):
            experiment.cached_metric(replace(small, **changes), small_run.scene)
