"""Measure bipedjax against its peers, and print one table.

Each benchmark runs in a process of its own, pinned to one core that both sides share. `scale` and
`startup` get every core. Compile times are those of loading where the code is already cached: set
BIPEDJAX_CACHE to an empty folder for cold ones.
"""

import argparse
import csv
import os
import platform
import subprocess
import sys
import tempfile
import time
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from bipedjax.errors import InputError
from bipedjax.io.storage import read_json, write_json
from bipedjax.runtime.machine import cores
from bipedjax.runtime.worker import ONE_THREAD

NAMES = (
    "trials",
    "mpc",
    "lipm",
    "physics",
    "digit",
    "gp",
    "tuning",
    "long_scan",
    "scale",
    "startup",
)
ROOT = Path(__file__).parent.parent


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="less work, and noisier figures")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"), help="a folder")
    parser.add_argument("--core", type=int, default=cores()[-1], choices=cores(), metavar="N")
    parser.add_argument("--child", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.names if name not in NAMES]:
        parser.error(f"There is no benchmark {unknown[0]}. Choose from {', '.join(NAMES)}.")
    if options.child:
        try:
            write_json(options.child, _measure(options.names[0], options.quick))
        except InputError as error:
            print(error, file=sys.stderr)
            return 2
        return 0
    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(
            f"Cannot make the folder {options.out}: {error.strerror}. Choose another --out."
        )

    path = options.out / f"{datetime.now():%Y%m%d-%H%M%S}-{os.getpid()}.json"
    names, results = list(dict.fromkeys(options.names or NAMES)), {}
    try:
        for name in names:
            print(f"Measuring {name}", file=sys.stderr, flush=True)
            results[name] = run_apart(name, options.quick, options.core)
            write_json(path, {"quick": options.quick, "benchmarks": results})
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
    if results:
        show(results)
        write_table(results, path.with_suffix(".csv"))
        print(f"Saved in {path}, and as CSV beside it")
    return int(len(results) < len(names) or any("failed" in each for each in results.values()))


def run_apart(name: str, quick: bool, core: int) -> dict[str, Any]:
    """One benchmark's results, or why there are none."""
    pinned = name not in ("scale", "startup", "tuning") and hasattr(os, "sched_setaffinity")
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder, "result.json"), time.perf_counter()
        command = [sys.executable, "-m", "benchmarks", name, "--child", str(path)]
        # Pinned before it starts, so that XLA and BLAS size their thread pools for one core.
        pin = (lambda: os.sched_setaffinity(0, {core})) if pinned else None
        output = subprocess.PIPE if name == "scale" else sys.stderr
        given = os.environ | (
            ONE_THREAD if name in ("trials", "lipm", "digit") else {}
        )  # as a worker has
        command += ["--quick"] * quick
        done = subprocess.run(
            command, cwd=ROOT, env=given, preexec_fn=pin, stdout=output, text=True
        )
        if done.returncode:
            return {"failed": f"exit status {done.returncode}"}
        lines = (done.stdout or "").splitlines()
        return read_json(path) | {"lines": lines, "seconds": time.perf_counter() - began}


def write_table(results: dict[str, dict[str, Any]], path: Path) -> None:
    keys = "work", "peer", "ours", "peer_figure", "unit", "ratio", "quality"
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["name", *keys])
        for name, result in results.items():
            rows = result.get("rows", ())
            table.writerows([name, *(_text(row[key]) for key in keys)] for row in rows)


def show(results: dict[str, dict[str, Any]]) -> None:
    table = Table(
        "Work", "Peer", "Ours", "Theirs", "Unit", "Ratio", "Target", "Compile, s", box=None
    )
    notes, machines = [], {}
    for name, result in results.items():
        if "failed" in result:
            notes.append(f"{name} failed: {result['failed']}")
            continue
        for row in result["rows"]:
            met = row["ratio"] is not None and row["ratio"] >= row["target"]
            cells = [row[key] for key in ("work", "peer", "ours", "peer_figure", "unit", "ratio")]
            target = f"{_text(row['target'])} {'met' if met else 'MISSED'}"
            compiling = [_text(row[key]) for key in ("compile_s", "peer_compile_s") if key in row]
            table.add_row(*(Text(_text(cell)) for cell in (*cells, target, " / ".join(compiling))))
        qualities = {
            _text(row["quality"]): f"{row['work']}, against {row['peer']}" for row in result["rows"]
        }
        notes += [f"{work}: {quality}" for quality, work in qualities.items()] + result["lines"]
        machines.setdefault(_describe(result["hardware"]), []).append(name)
    notes += [f"{', '.join(names)}: {machine}" for machine, names in machines.items()]
    backends = {each["hardware"]["backend"] for each in results.values() if "hardware" in each}
    if backends == {"cpu"}:
        notes.append("Measured on a CPU: there is no GPU figure.")
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(table)
    print("\nA pair, a / b, is ours / the peer's.", *notes, sep="\n")


def _measure(name: str, quick: bool) -> dict[str, Any]:
    module, rows = import_module(f"benchmarks.{name}"), []
    if name != "scale":
        rows = module.measure(quick)
    elif quick:
        module.main((1_000, 4_000))
    else:
        module.main()
        module.main((10_000,), "mjx", "T4")

    # Only now, or this process would hold the GPU while the runs of `scale` need it.
    import jax

    from bipedjax.runtime.cache import versions

    hardware = {
        "processor": _processor(),
        "cores": len(cores()),
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
    }
    return {"rows": rows, "hardware": hardware, "versions": versions()}


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor() or platform.machine()


def _describe(hardware: dict[str, Any]) -> str:
    host = f"{hardware['cores']} core{'s' * (hardware['cores'] > 1)} of {hardware['processor']}"
    return host if hardware["backend"] == "cpu" else f"{hardware['device']}, and {host}"


def _text(value: Any) -> str:
    if isinstance(value, dict):
        named = {key.replace("_", " "): item for key, item in value.items()}
        return ", ".join(
            f"{key} ({_text(item)})" if isinstance(item, dict) else f"{key} {_text(item)}"
            for key, item in named.items()
        )
    if isinstance(value, list):
        return (" / " if len(value) == 2 else " ").join(map(_text, value))
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "none" if value is None else str(value)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
