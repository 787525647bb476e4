"""How a run scales with trials and with cores, and how soon a second run starts.

python benchmarks/scale.py [--trials 10000 100000] [--sim lipm]
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil
import tyro

from bipedjax.runtime.machine import cores

COMMAND = (sys.executable, "-m", "bipedjax")


def measure(*options: object) -> dict[str, float]:
    """One `bipedjax run`: its summary, wall time, and the peak memory of all its processes."""
    with tempfile.TemporaryDirectory() as out:
        began, peak = time.perf_counter(), 0
        arguments = [*COMMAND, "run", "--out", out, *map(str, options)]
        with psutil.Popen(arguments, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None:
                with suppress(psutil.NoSuchProcess):
                    family = [process, *process.children(recursive=True)]
                    peak = max(peak, sum(member.memory_info().rss for member in family))
                time.sleep(0.1)
        if process.returncode:
            sys.exit(process.returncode)
        summary = json.loads(Path(out, "summary.json").read_text())
    return summary | {"wall_s": time.perf_counter() - began, "peak_gb": peak / 1e9}


def start_up(*options: object) -> float:
    """Seconds from launching the command to the moment when its trials begin."""
    with tempfile.TemporaryDirectory() as out:
        script = f"""
import sys, time
import bipedjax.cli, bipedjax.cli.display as display
stage = display.Terminal.stage
def stop_at_walking(self, name, total=None):
    if name == "Walking":
        print(time.time())
        sys.exit()
    return stage(self, name, total)
display.Terminal.stage = stop_at_walking
sys.exit(bipedjax.cli.main({["run", "--out", out, *map(str, options)]!r}))
"""
        began = time.time()
        return float(subprocess.check_output([sys.executable, "-c", script])) - began


def main(
    trials: tuple[int, ...] = (10_000, 100_000), sim: str = "lipm", terrain: str = "T3"
) -> None:
    """Run each number of trials on all cores, and a quarter of the first on one core."""
    common = ("--sim", sim, "--terrain", terrain, "--trials")
    began = time.perf_counter()
    subprocess.run([*COMMAND, "run", "--help"], stdout=subprocess.DEVNULL, check=True)
    lines = [f"--sim {sim} on {terrain}", f"run --help: {time.perf_counter() - began:.2f} s"]
    start_up(*common, trials[0])  # fills the cache
    lines.append(f"second run starts walking after {start_up(*common, trials[0]):.1f} s")

    runs = [measure(*common, count) for count in trials]
    for run in runs:
        cost = (run["run_s"] / run["trials"]) / (runs[0]["run_s"] / runs[0]["trials"])
        lines.append(
            f"{run['trials']:,} trials ({run['reached']:,} reached): {run['run_s']:.1f} s walking, "
            f"{run['wall_s']:.1f} s in all, {cost:.2f}x the first's time per trial, "
            f"peak {run['peak_gb']:.2f} GB"
        )
    import jax

    if jax.default_backend() == "cpu":
        alone = measure(*common, trials[0] // 4, "--workers", 1)
        one, every = (run["trials"] / run["run_s"] for run in (alone, runs[0]))
        lines.append(f"{len(cores())} cores against one, at {one:.1f} trials/s: {every / one:.2f}x")
    print("\n".join(lines))


if __name__ == "__main__":
    tyro.cli(main)
