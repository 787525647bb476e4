"""The job of `make run`, from an empty cache and from a warm one, against the release's code in the
same environment: `python -m benchmarks startup`. With `--quick` the pendulum stands in for Digit.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

from bipedjax.errors import InputError

RELEASE = "832fe00"
ROOT = Path(__file__).parent.parent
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
        warm = [launch(code, folder / side, "stop", job) for side, code in sides.items()]

    def row(work: str, pair: list[Launch], figure: str) -> dict:
        ours, theirs = (getattr(each, figure) for each in pair)
        return {
            "work": f"run {' '.join(job)}, {work}",
            "peer": f"the release, {RELEASE}",
            "unit": "s",
            "ours": ours,
            "peer_figure": theirs,
            "ratio": theirs / ours,
            "target": 2,
            "quality": {name: [getattr(each, name) for each in pair] for name in Launch._fields},
        }

    return [row("cold, to its report", cold, "ended_s"), row("warm, to walking", warm, "walking_s")]


def unpack_release(folder: Path) -> Path:
    try:
        command = ["git", "archive", RELEASE, "bipedjax"]
        packed = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        raise InputError(f"Git cannot find {RELEASE}. Run this in a full clone.") from None
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder)
    # As an installed package has, so that neither side's clock covers Python's own compiling.
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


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
