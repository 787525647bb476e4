"""A first result, against the release in the same environment: `python -m benchmarks startup`.

Each side runs `bipedjax run --terrain T4` from an empty cache, and then from a warm one. So does
`make run`, with more trials and typical hardware. With `--quick` the pendulum stands in for Digit.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from benchmarks.release import ROOT, unpack_release

MANY = 256  # the trials of `make run`
# Runs the command, and prints when its first trials begin. With `stop`, it ends there.
SCRIPT = """
import sys, time
import bipedjax.cli, bipedjax.cli.display as display
stop, *arguments = sys.argv[1:]
stage = display.Terminal.stage
def watch(self, name, total=None):
    if name in ("Pilot trials", "Walking"):
        print("walking", time.time())
        if stop == "stop":
            sys.exit()
    return stage(self, name, total)
display.Terminal.stage = watch
sys.exit(bipedjax.cli.main(arguments))
"""


class Launch(NamedTuple):
    walking_s: float  # until the first trials begin
    ended_s: float
    cpu_s: float  # of all its processes


def measure(quick: bool = False) -> list[dict]:
    job = ["--terrain", "T4", *["--sim", "lipm"] * quick]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = {"ours": ROOT, "theirs": unpack_release(folder / "release")}
        cold = [launch(code, folder / side, "cold", job) for side, code in sides.items()]
        more = ["--trials", str(MANY), *["--hardware", "typical"] * (not quick)]
        many = launch(ROOT, folder / "many", "cold", job + more)
        warm = [launch(code, folder / side, "stop", job) for side, code in sides.items()]

    def row(work: str, pair: list[Launch], figure: str, target: float) -> dict:
        ours, theirs = (getattr(each, figure) for each in pair)
        return {
            "work": f"run {' '.join(job)}, {work}",
            "peer": "the last release",
            "unit": "s",
            "ours": ours,
            "peer_figure": theirs,
            "ratio": theirs / ours,
            "target": target,
            "quality": {name: [getattr(each, name) for each in pair] for name in Launch._fields},
        }

    return [
        row("cold, to its report", cold, "ended_s", 2.5),
        row(f"cold, {MANY} trials against 16", [many, cold[1]], "ended_s", 1),
        row("warm, to walking", warm, "walking_s", 1),
    ]


def launch(code: Path, folder: Path, mode: str, job: list[str]) -> Launch:
    """One run of the package in `code`, with its cache and its results under `folder`."""
    environment = os.environ | {"PYTHONPATH": str(code), "BIPEDJAX_CACHE": str(folder / "cache")}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = [sys.executable, "-P", "-c", SCRIPT, mode, "run", "--out", str(folder / mode), *job]
    began, spent = time.time(), sum(os.times()[2:4])
    printed = subprocess.check_output(command, env=environment, encoding="utf-8")
    first = next(line for line in printed.splitlines() if line.startswith("walking "))
    return Launch(
        float(first.split()[1]) - began, time.time() - began, sum(os.times()[2:4]) - spent
    )
