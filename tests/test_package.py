"""The package as a whole: its layers, its names, and its examples from an installed wheel."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bipedjax as bj
from bipedjax.runtime import cache

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(ROOT / "bipedjax", tmp_path / "bipedjax", ignore=lambda *_: ["__pycache__"])
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    return tmp_path


def test_an_import_against_the_layers_fails_the_check(copy):
    with (copy / "bipedjax/lipm/gait.py").open("a") as file:
        file.write("import bipedjax.mpc.solver\n")
    command = [str(Path(sys.executable).with_name("lint-imports")), "--no-cache"]
    checked = subprocess.run(command, cwd=copy, capture_output=True, text=True)
    assert checked.returncode and "bipedjax.lipm.gait -> bipedjax.mpc.solver" in checked.stdout


def test_the_source_digest_sees_nested_files_and_misses_no_moved_one(copy, monkeypatch):
    monkeypatch.setattr(cache, "PACKAGE", copy / "bipedjax")
    before = cache.source_digest.__wrapped__("robots")
    (copy / "bipedjax/robots/digit/gains.py").write_text("")
    assert cache.source_digest.__wrapped__("robots") != before
    with pytest.raises(FileNotFoundError):
        cache.source_digest.__wrapped__("planning")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.stem)
def test_an_example_is_short_and_uses_public_names(example):
    text = example.read_text("utf-8")
    assert len(text.splitlines()) <= 50 and "from bipedjax" not in text
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Attribute) and re.fullmatch(r"bj\.\w+", ast.unparse(node)):
            assert node.attr in bj.__all__
    for package, name in re.findall(
        r"bj\.(lipm|terrain|tube|mpc|navigation|sim|robots)\.(\w+)", text
    ):
        assert name in getattr(bj, package).__all__


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder that holds only what a wheel installs."""
    source, target = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("installed")
    shutil.copytree(ROOT / "bipedjax", source / "bipedjax")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--skip-dependency-check"]
    subprocess.run(build, cwd=source, check=True, capture_output=True)
    shutil.unpack_archive(next(source.glob("dist/*.whl")), target, "zip")
    assert (target / "bipedjax/py.typed").exists()
    return target


def run_example(name, installed):
    """The numbers in each line that it prints. No C compiler is on its path."""
    environment = os.environ | {"PYTHONPATH": str(installed), "PATH": str(installed)}
    where = [sys.executable, "-c", "import bipedjax; print(bipedjax.__file__)"]
    for command in (where, [sys.executable, str(ROOT / f"examples/{name}.py")]):
        printed = subprocess.check_output(command, cwd=installed, env=environment, text=True)
        assert command is not where or printed.startswith(str(installed))
    return [[float(x) for x in re.findall(r"-?\d+\.?\d*", line)] for line in printed.splitlines()]


@pytest.mark.slow
@pytest.mark.timeout(900)
class TestExamples:
    @pytest.mark.long
    def test_gradient_through_rollout(self, installed):
        weights, losses, gradients = zip(
            *run_example("gradient_through_rollout", installed), strict=True
        )
        slope = (losses[-1] - losses[0]) / (weights[-1] - weights[0])
        assert slope > 0 and min(gradients) < slope < max(gradients) and min(gradients) > 0

    @pytest.mark.long
    def test_gradient_through_map(self, installed):
        points = [line for line in run_example("gradient_through_map", installed) if len(line) > 1]
        assert len(points) == 8
        for *_, gradient, difference in points:
            assert gradient and gradient == pytest.approx(difference, abs=2e-3)

    @pytest.mark.long
    def test_batched_mpc(self, installed):
        newton, gradient = run_example("batched_mpc", installed)
        assert min(newton[2], gradient[2]) > 1000
        assert gradient[3] == pytest.approx(newton[3], rel=0.01)

    @pytest.mark.long
    def test_digit_respects_the_keep_out_zone_of_own_cost(self, installed):
        (reached, trials, _), (distance,) = run_example("own_cost", installed)
        assert reached == trials and 0 < distance < 0.6

    @pytest.mark.long
    def test_own_sensor(self, installed):
        (safe, exact), (also_safe, biased) = run_example("own_sensor", installed)
        assert safe == also_safe == 8 and biased > 1.1 * exact

    def test_own_map(self, installed):
        _, (covered, _), (reached, trials), (inside,) = run_example("own_map", installed)
        assert min(covered, inside) > 80 and reached == trials
