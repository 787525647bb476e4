"""The README, the tutorial, the guides and the notebook do what their text says."""

import csv
import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.study import capability
from tests.docs.reader import ROOT, Reader
from tests.robots import tiny
from tests.robots.policies import exported

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900)]
PENDULUM = {"--hardware typical": "--sim lipm"}
DEPLOY = """
joint_ids_map: [0, 1, 2, 3]
step_dt: 0.04
stiffness: [4000, 4000, 4000, 4000]
damping: [80, 80, 80, 80]
default_joint_pos: [0, 0, 0, 0]
commands:
  base_velocity:
    ranges: {lin_vel_x: [0, 0.3], lin_vel_y: [0, 0], ang_vel_z: [0, 0]}
actions:
  JointPositionAction: {joint_names: [.*], scale: [1, 1, 1, 1], offset: [0, 0, 0, 0]}
observations:
  projected_gravity: {params: {}}
  velocity_commands: {params: {}}
  gait_phase: {params: {period: 0.8}}
"""
GAIT = """
import jax.numpy as jnp

from tests.robots import tiny


def joint_targets(clock, observation, command):
    return tiny.shuffle(jnp, clock / tiny.CYCLE, command[0])
"""


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(page, edits=None, files=None):
    with Reader(edits, files) as reader:
        reader.follow(page)
    return reader.names


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text("utf-8"))


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def exist(names):
    return all(Path(name).stat().st_size for name in names.split())


def slope_with_a_kerb(x, y):
    return 0.02 * y + 0.06 * (x > 2)


def measured(places, seed=0):
    noise = np.random.default_rng(seed).normal(0, 0.002, len(places))
    return np.column_stack([places, slope_with_a_kerb(*places.T) + noise])


def scattered(count, seed=0):
    return measured(np.random.default_rng(seed).uniform(0, (4, 2), (count, 2)), seed)


def write_table(name, points):
    np.savetxt(name, points, "%.4f", ",", header="x,y,z", comments="")


def write_scan():
    axes = "".join(f"property float {axis}\n" for axis in "xyz")
    header = f"ply\nformat ascii 1.0\nelement vertex 6000\n{axes}end_header"
    np.savetxt("scan.ply", scattered(6000), "%.4f", header=header, comments="")


def write_sites():
    Path("sites").mkdir()
    x, y = np.meshgrid(*[np.linspace(0, 4, 41)] * 2)
    for site in range(8):
        np.savez(f"sites/{site}.npz", z=0.04 * np.sin(3 * x + site) * np.cos(4 * y), spacing=0.1)


def write_lawn():
    x, y = np.meshgrid(*[np.linspace(0, 6, 61)] * 2)
    np.savez("lawn.npz", z=0.004 * np.sin(x) * np.cos(y), spacing=0.1)


def write_robot():
    Path(tiny.write_model(Path())).rename("robot.xml")


def test_every_guide_is_followed_here():
    source = Path(__file__).read_text("utf-8")
    assert all(f'"docs/guides/{page.name}"' in source for page in ROOT.glob("docs/guides/*.md"))


@pytest.mark.long
def test_the_readme_walks_256_digits_and_writes_a_report():
    follow("README.md")
    [report] = Path("results").glob("*/report.html")
    assert summary(report.parent)["trials"] == 256 and summary(report.parent)["succeeded"] > 230


@pytest.mark.parametrize(
    "edits",
    [
        # The pendulum has no body to replay.
        PENDULUM | {"replay walk.*": "report walk", "Wrote walk/trial-0.gif": "Results are in"},
        pytest.param({}, marks=pytest.mark.long),
    ],
    ids=["pendulum", "as written"],
)
def test_the_tutorial_goes_from_a_survey_to_a_certificate(edits):
    follow("docs/tutorial.md", edits)
    last = rows("plan/footsteps.csv")[-1]
    assert np.hypot(float(last["x"]) - 500005, float(last["y"]) - 4100005) < 0.5
    assert float(last["z_low"]) < float(last["z"]) < float(last["z_high"])
    assert summary("walk")["ground"] == "posterior" and len(rows("walk/trials.csv")) == 64
    assert summary("walk")["certificate"]["lower_bound"] > 0.5
    assert exist("plan/footsteps.png walk/report.html")


def test_the_notebook_certifies_its_scan_and_its_gradient_matches_differences():
    cells = json.loads((ROOT / "examples/scan_to_certificate.ipynb").read_text("utf-8"))["cells"]
    names = {}
    for cell in (cell for cell in cells if cell["cell_type"] == "code"):
        assert not cell["outputs"]
        exec("".join(cell["source"]), names)
    assert names["result"].certificate["lower_bound"] > 0.5
    assert names["slopes"][names["strongest"]] == pytest.approx(names["difference"], rel=0.01)
    assert abs(names["difference"]) > 0.01


@pytest.mark.long
def test_a_scan_is_certified_and_a_sparse_survey_refined():
    def measure_the_places():
        write_table("heights.csv", measured(np.loadtxt("places.csv", delimiter=",", skiprows=1)))

    files = {
        "scan.ply": write_scan,
        "sparse.csv": lambda: write_table("sparse.csv", scattered(300)),
        "heights.csv": measure_the_places,
        "sites/": write_sites,
    }
    follow("docs/guides/certify.md", PENDULUM, files)
    assert exist("scan.png route/footsteps.png crossing/report.html margins/margins.png")
    first, target = summary("crossing"), summary("target")
    assert first["map"]["resolves_a_foot"] and target["certificate"]["shown"]
    assert target["map"] == first["map"]
    assert {"push", "map-offset"} <= {row["fault"] for row in rows("margins/margins.csv")}
    better, across = summary("better"), summary("across")
    assert better["map"]["resolves_a_foot"] and across["calibration"]["ground"] == "sites"
    assert better["certificate"]["lower_bound"] > across["certificate"]["lower_bound"]


@pytest.mark.long
def test_an_exported_policy_is_checked_measured_and_certified(monkeypatch):
    brief = partial(capability.measure_limits, features=["ledge"], trials=2, rounds=1)
    monkeypatch.setitem(capability.HARDEST, "ledge", 0.01)
    monkeypatch.setattr(capability, "measure_limits", brief)
    files = {
        "robot.xml": write_robot,
        "policy.onnx": lambda: exported.shuffle("policy.onnx"),
        "deploy.yaml": lambda: Path("deploy.yaml").write_text(DEPLOY),
        "lawn.npz": write_lawn,
    }
    follow("docs/guides/policy.md", {"--trials 64": "--trials 8"}, files)
    assert bj.load_config("limits.toml").limits.ledge > 0
    assert summary("walk")["succeeded"] > 4 and "tube_invariance" not in summary("walk")


@pytest.mark.long
def test_a_robot_of_ones_own_is_checked_and_certified():
    files = {
        "my_gait": lambda: Path("my_gait.py").write_text(GAIT),
        "robot.xml": write_robot,
        "lawn.npz": write_lawn,
    }
    follow("docs/guides/robot.md", {"--out walk": "--trials 8 --out walk"}, files)
    assert summary("walk")["succeeded"] > 4 and summary("walk")["robot"]["takes"] == "velocity"


@pytest.mark.long
def test_each_added_part_takes_effect():
    follow("docs/guides/extend.md")
    feet = bj.load_result("pond").records["foothold"][..., :2]
    assert 0.8 < np.nanmin(np.linalg.norm(feet - 3, axis=-1)) < 1.4
    assert all(summary(run)["reached"] == 16 for run in ("pond", "pursuit", "biased", "spline"))
    assert "PurePursuit" in summary("pursuit")["planner"]
    assert summary("biased")["robot"]["own_hardware"]
    assert summary("spline")["map"]["model"] == "own" and summary("spline")["coverage"] > 0.8


def test_the_python_guide_runs_differentiates_and_plans():
    names = follow("docs/guides/python.md")
    assert exist("rough/report.html") and names["staged"].summary["succeeded"] == 16
    assert (len(names["survey"].train), len(names["survey"].calibration)) == (490, 210)
    assert names["slope"] > 0
    assert np.linalg.norm(names["landed"][:2] - np.array([4, 2])) < 0.5


@pytest.mark.long
def test_runs_are_compared_and_swept():
    follow("docs/guides/compare.md")
    assert bj.compare("paper", "calibrated").paired and exist("grid/sweep.png grid/sweep.tex")
    assert [len(rows(f"{out}/sweep.csv")) for out in ("grid", "ablation")] == [4, 2]


@pytest.mark.long
def test_a_tuned_config_is_certified_and_a_loss_of_ones_own_does_not_rise(unoptimised):
    brief = {"iterations": 2, "batch": 4, "validation": 32, "report": 64}
    flags = " ".join(f"--{name} {value}" for name, value in brief.items())
    edits = {
        "--hardware typical": f"--sim lipm --curve {flags}",
        'sim="mjx"': 'sim="lipm"',
        r"risk=0.1": f"risk=0.1, curve=(), **{brief}",
    }
    result = follow("docs/guides/tune.md", edits)["result"]
    assert exist("tuned/convergence.png tuned/tradeoff.png")
    assert summary("checked")["certificate"]["lower_bound"] > 0.9
    assert result.met and result.after.objective <= result.before.objective


@pytest.mark.long
def test_a_cluster_walks_what_one_machine_does():
    edits = {
        "--terrain T4": "--terrain T4 --sim lipm",
        r"--trials \d+": "--trials 128",
        "--nworkers 32": "--nworkers 1",
    }
    follow("docs/guides/scale.md", edits)
    here, there = (bj.load_result(out).records["foothold"] for out in ("large", "cluster"))
    np.testing.assert_array_equal(here, there)


@pytest.mark.long
def test_pushes_are_named_as_the_cause_and_a_trial_is_filmed():
    follow("docs/guides/troubleshoot.md")
    assert "push" in {row["cause"] for row in rows("pushed/trials.csv")} and exist("clip.gif")
