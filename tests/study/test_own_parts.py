"""Users' terms and map models, through whole runs."""

import json
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.interpolate import NearestNDInterpolator

import bipedjax as bj
from bipedjax.cli import main
from bipedjax.report.failures import failed_trials, failures
from bipedjax.runtime import programs
from bipedjax.study import runner
from tests.study.test_resume import fail_in_last_chunk, same_walks

PARTS = """
import jax.numpy as jnp
import bipedjax as bj

def outside(step):
    return jnp.linalg.norm(step.foothold[:2] - 3.0) - 0.8

TERMS = [bj.mpc.Constraint(outside, margin=0.1)]
"""


def zone(radius=0.8, margin=0.1):
    return [bj.mpc.Constraint(lambda s: jnp.linalg.norm(s.foothold[:2] - 3.0) - radius, margin)]


def distances(result):
    return np.linalg.norm(result.records["foothold"][..., :2] - 3, axis=-1)


@pytest.fixture(scope="module")
def config(small):
    return replace(small, method="calibrated")


@pytest.fixture(scope="module")
def fenced(config, tmp_path_factory):
    return bj.run(config, tmp_path_factory.mktemp("fenced"), terms=zone())


@pytest.mark.slow
class TestTerms:
    def test_the_zone_that_other_walks_cross_is_kept_out_of(self, small_run, fenced):
        assert np.nanmin(distances(small_run)) < 0.2
        assert np.nanmin(distances(fenced)) > 0.8
        assert fenced.summary["succeeded"] == 70 and fenced.summary["constraint_violations"] == 0

    def test_workers_without_the_terms_code_resume_a_run(self, config, fenced, tmp_path):
        fail_in_last_chunk(config, tmp_path, KeyboardInterrupt(), terms=zone())
        for other in ([], zone(radius=0.81), zone(margin=0.2)):
            with pytest.raises(bj.InputError, match="the terms changed"):
                bj.run(config, tmp_path, terms=other)
        assert same_walks(bj.run(config, tmp_path, terms=zone(), workers=1), fenced)

    def test_a_changed_term_reuses_no_calibration_or_program(self, config, fenced, monkeypatch):
        stored = fenced.directory / "calibration.json"
        with pytest.raises(bj.InputError, match="the terms changed"):
            bj.run(config, terms=zone(0.9), calibration=stored)
        loose = bj.run(config, terms=zone(margin=0.3))
        assert loose.summary["calibration"]["tube"] != fenced.summary["calibration"]["tube"]
        assert np.nanmin(distances(loose)) > 1

        monkeypatch.setattr(programs, "_loaded", {})  # as in a new process
        monkeypatch.setattr(programs, "_trace", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            bj.run(config, terms=zone(0.9))

    def test_a_broken_constraint_fails_the_route(self, config, fenced):
        result = bj.certify(config, terms=zone(margin=-0.5))
        inside = np.nanmin(distances(result), axis=1) < 0.8
        assert inside.sum() > 30 and result.certificate["successes"] == 70 - inside.sum()
        np.testing.assert_array_equal(failed_trials(result), np.flatnonzero(inside))
        assert "constraint" in failures(result, failed_trials(result)[:1])[0].evidence

    def test_only_a_flag_runs_a_file_and_a_folder_asks_for_its_terms(self, fenced, tmp_path):
        (tmp_path / "parts.py").write_text(PARTS)
        flags = ["--config", str(fenced.directory / "run.toml"), "--out", str(tmp_path / "out")]
        assert main(["run", *flags, "--terms", f"{tmp_path}/parts.py:TERMS"]) == 0
        (tmp_path / "parts.py").unlink()
        assert same_walks(bj.load_result(tmp_path / "out"), fenced)
        with pytest.raises(bj.InputError, match="own terms were outside"):
            bj.rerun(bj.load_result(tmp_path / "out"), 9)
        trace, _ = bj.rerun(bj.load_result(tmp_path / "out", zone()), 9)
        assert len(trace["torque"]) == fenced.records["steps"][9]


def test_a_zone_across_the_map_is_refused_by_name(config, monkeypatch):
    monkeypatch.setattr(runner.Runner, "_compile", lambda *_: pytest.fail("compiled"))
    band = bj.mpc.Constraint(lambda step: jnp.abs(step.foothold[0] - 3) - 0.5)
    with pytest.raises(bj.InputError, match="your constraints bar"):
        bj.run(replace(config, start=(1, 1), goal=(5, 5)), terms=[band])


@pytest.mark.parametrize(
    ("reference", "message"),
    [("parts.py", "FILE.py:NAME"), ("absent.py:A", "does not exist"), ("parts.py:A", "no A")],
)
def test_a_bad_reference_gets_one_line(reference, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "parts.py").write_text(PARTS)
    assert main(["run", "--terms", reference]) == 2
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def nearest(points):
    return NearestNDInterpolator(points[:, :2], points[:, 2])


@pytest.mark.parametrize("bias", [0.0, 0.3])
def test_any_predictor_gets_bounds_that_cover(bias):
    """Of 41 exchangeable points, exactly ⌈41 · 0.8⌉ lie within the bound that the others give."""
    random, covered = np.random.default_rng(0), 0
    points = np.column_stack([random.uniform(0, 6, (41, 2)), random.standard_t(2, 41) / 20])
    for index, (*place, height) in enumerate(points):
        fitted = bj.calibrate_map(lambda at: bias * at[:, 0], np.delete(points, index, 0), (6, 6))
        covered += abs(height - bias * place[0]) <= fitted.threshold(0.2)
    assert fitted.conformal and covered == 33


@pytest.mark.parametrize(
    ("predict", "message"),
    [(lambda at: at, "one height for each"), (lambda at: np.nan * at[:, 0], "not finite")],
)
def test_a_bad_predictor_is_named(predict, message):
    with pytest.raises(bj.InputError, match=message):
        bj.calibrate_map(predict, np.random.default_rng(0).uniform(size=(30, 3)), (1, 1))


def test_a_run_maps_with_the_users_model_and_calibrates_anew_when_it_changes(config, tmp_path):
    result = bj.run(config, tmp_path, map_model=nearest)
    train = result.scene.survey.train
    assert np.median(np.abs(result.scene.terrain_map.mean.at(train[:, :2]) - train[:, 2])) < 1e-3
    assert result.summary["map"]["model"] == "own" and result.summary["coverage_per_trial"] > 0.8
    with pytest.raises(bj.InputError, match="the map changed"):
        bj.run(
            config, map_model=lambda p: nearest(p[1:]), calibration=tmp_path / "calibration.json"
        )
    with pytest.raises(bj.InputError, match=r"map model failed \(ZeroDivisionError"):
        bj.run(config, map_model=lambda points: 1 / 0)


def test_results_from_assumed_errors_say_that_they_guarantee_nothing(small, tmp_path):
    site = bj.load_site("T4")
    nodes = np.asarray(site.ground.heights)[np.ix_(*[np.linspace(0, 200, 129).astype(int)] * 2)]
    assumed = bj.map_from_heights(nodes, site.extent)
    result = bj.simulate(site, bj.survey(site), assumed, None, small, tmp_path)
    bj.write_report(result, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "carry no guarantee" in page and "the promised" not in page
    assert not json.loads((tmp_path / "summary.json").read_text())["map"]["conformal"]
    assert not bj.load_map(tmp_path / "map.npz").terrain_map.conformal
    assert set(bj.plan(assumed, (1, 1), (2, 1))["bound"]) == {"no guarantee"}
