"""Planning along a long, dense scan against a short one: `python -m benchmarks long_scan`.

Each is 4 m wide, with a staircase in its middle, and is planned from end to end, uncached.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SHORT, WIDTH, SPACING, NOISE = 20, 4, 0.05, 0.003  # m
RISE, TREAD, STEPS = 0.16, 0.32, 4


def measure(quick: bool = False) -> list[dict]:
    length = 40 if quick else 200
    with tempfile.TemporaryDirectory() as folder:
        short, long = (plan(each, Path(folder, str(each))) for each in (SHORT, length))
    row = {
        "work": f"plan {length} m by {WIDTH} m",
        "peer": f"{SHORT} m, times {length / SHORT:g}",
        "unit": "s",
        "ours": long["seconds"],
        "peer_figure": short["seconds"] * length / SHORT,
        "target": 1 / 1.2,
        "quality": {key: [long[key], short[key]] for key in ("peak_gb", "footsteps")},
    }
    return [row | {"ratio": row["peer_figure"] / row["ours"]}]


def plan(length: float, folder: Path) -> dict[str, float]:
    random = np.random.default_rng(0)
    places = random.uniform(0, (length, WIDTH), (round(length * WIDTH / SPACING**2), 2))
    heights = RISE * np.clip(np.ceil((places[:, 0] - length / 2) / TREAD), 0, STEPS)
    folder.mkdir()
    points = np.c_[places, heights + random.normal(0, NOISE, len(places))]
    np.savetxt(folder / "scan.csv", points, "%.4f", ",", header="x,y,z", comments="")
    ends = f"--start 1 {WIDTH / 2} --goal {length - 1} {WIDTH / 2}".split()
    command = [sys.executable, "-m", "bipedjax", "plan", str(folder / "scan.csv"), *ends]
    environment, began = os.environ | {"BIPEDJAX_CACHE": str(folder / "cache")}, time.perf_counter()
    process = subprocess.Popen([*command, "--out", str(folder / "plan")], env=environment)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise subprocess.CalledProcessError(os.waitstatus_to_exitcode(status), command)
    return {
        "seconds": time.perf_counter() - began,
        "peak_gb": usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9,
        "footsteps": len((folder / "plan" / "footsteps.csv").read_text().splitlines()) - 1,
    }
