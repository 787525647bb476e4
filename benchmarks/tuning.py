"""`bipedjax tune` against the release's, and a gradient's cost: `python -m benchmarks tuning`.

Each side tunes Digit on the default terrain from an empty cache, with the default options. The
release does so in the C engine. `--quick` takes one small round on T4.
"""

import itertools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.release import ROOT, unpack_release
from bipedjax.config import Config
from bipedjax.io.storage import read_json
from bipedjax.tuning import objective
from bipedjax.tuning.objective import BatchElement
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.pendulum import PendulumProblem, Split
from bipedjax.tuning.tune import make_problem

SEED = 1000
QUICK = "--terrain T4 --rounds 1 --iterations 8 --fixed delta --report 16"
SCRIPT = "import sys, bipedjax.cli; sys.exit(bipedjax.cli.main(sys.argv[1:]))"


def measure(quick: bool = False) -> list[dict]:
    return [_against_release(QUICK.split() * quick), _gradient_cost()]


def _against_release(flags: list[str]) -> dict:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        ours, found = _tune(ROOT, folder / "ours", flags)
        release = unpack_release(folder / "release")
        theirs, old = _tune(release, folder / "theirs", ["--sim", "mujoco", *flags])
    quality = {key: [found[key], old[key]] for key in ("gain", "met", "rollouts")}
    objectives = [each["after"]["objective"] for each in (found, old)]
    return {
        "work": "tune",
        "peer": "the last release, --sim mujoco",
        "unit": "s",
        "ours": ours,
        "peer_figure": theirs,
        "ratio": theirs / ours,
        "target": 1 / 0.3,
        "quality": quality | {"objective": objectives},
    }


def _tune(code: Path, folder: Path, flags: list[str]) -> tuple[float, dict]:
    environment = os.environ | {"PYTHONPATH": str(code), "BIPEDJAX_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-P", "-c", SCRIPT, "tune", "--out", str(folder / "out"), *flags]
    began = time.perf_counter()
    subprocess.run(command, env=environment, stdout=sys.stderr)  # 1 is a missed risk target
    return time.perf_counter() - began, read_json(folder / "out/tuning.json")


def _gradient_cost() -> dict:
    config = Config("T1", sim="lipm", seed=SEED)
    problem = PendulumProblem(make_problem(config, TuningConfig(curve=())))
    terrain, options = problem.terrains[0], problem.options
    elements = [BatchElement(problem.start, 1.0, *terrain.draw(Split.DESCENT, 0, options.batch))]
    seconds = np.zeros((6, 2))
    for repeat, (column, program) in itertools.product(
        range(len(seconds)), enumerate((objective.gradients, objective.values))
    ):
        begun = time.perf_counter()
        problem.call(program, terrain, elements, 1.0, False, options.memory)
        seconds[repeat, column] = time.perf_counter() - begun
    both, forward = np.median(seconds[1:], 0).tolist()
    return {
        "work": f"Value and gradient, {options.batch} routes",
        "peer": "the forward run",
        "ours": both,
        "peer_figure": forward,
        "unit": "s, median",
        "ratio": forward / both,
        "target": 1 / 5,
        "quality": {"forward_runs_per_gradient": both / forward},
        "compile_s": float(seconds[0, 0] - both),
        "peer_compile_s": float(seconds[0, 1] - forward),
    }
