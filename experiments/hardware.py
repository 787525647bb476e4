"""Digit as it could be built: `python -m experiments.hardware`.

Each finished run leaves its figures in a small file, so the study resumes, and its parts can be
walked by several processes at once.
"""

import json
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro

from bipedjax import Config, Result, VariationConfig, run
from bipedjax.config import CalibrationConfig
from bipedjax.errors import RefusalError
from bipedjax.study.intervals import trial_rate
from bipedjax.study.success import FAULTS, violations
from experiments.sweeps import write_rows

SEED, DRAW = 2800, 400  # the controller and the estimator were developed on lower ones
TRIALS, IN_C = 200, 32
UNCALIBRATED = "tube", "intervals"
DELAYS = np.arange(9) * 2.5  # ms
COUNTED = "trials", "succeeded", "fell", "stuck", "refused"
MEANS = (
    "ane",
    "coverage_per_trial",
    "tube_invariance_per_trial",
    "tube_invariance_lateral_per_trial",
    "tube_torque",
    "certified",
    "capturable",
    "warned_falls",
    "harmless_exits",
)
Row = tuple[str, str, str]  # the part of the study, the ground, and what is varied


def grounds(scans: Path | None) -> dict[str, list[Config]]:
    """Each with the surveys or the draws among which its trials are shared."""
    found = {f"T{n}": [Config(f"T{n}", seed=SEED + k) for k in range(2)] for n in range(1, 6)}
    base = Config(seed=SEED)
    names = {"stairs": [f"{DRAW + k}{'-back' * (k % 2)}" for k in range(4)]}
    for kind in ("stairs", "blocks", "stones", "rocks"):
        draws = names.get(kind, (DRAW, DRAW + 1))
        found[kind] = [replace(base, terrain=f"{kind}-{draw}") for draw in draws]
    if scans is not None:
        path, ends = str(scans / "anymal_stairs.pcd"), [(1.85, 0.8), (4.4, 0.8)]
        for way, (start, goal) in (("up", ends), ("down", ends[::-1])):
            scan = replace(base, survey=path, truth=path, start=start, goal=goal)
            found[f"scanned stairs, {way}"] = [scan]
    return found


def shared(configs: list[Config], trials: int = TRIALS, **changes: object) -> list[Config]:
    return [replace(config, trials=trials // len(configs), **changes) for config in configs]


def study(scans: Path | None, model: Path | None) -> Iterator[tuple[Row, list[Config]]]:
    sites = grounds(scans)

    def cell(ground: str, trials: int = TRIALS, **changes: object) -> list[Config]:
        return shared(sites[ground], trials, **{"without": UNCALIBRATED} | changes)

    for ground in sites:
        yield ("typical", ground, ""), cell(ground, hardware="typical", without=())
        yield ("harsh", ground, ""), cell(ground, hardware="harsh")
        yield ("ideal", ground, ""), cell(ground)
        yield ("typical in C", ground, ""), cell(ground, IN_C, hardware="typical", sim="mujoco")
    truth = {"hardware": "typical", "without": (), "calibrate": CalibrationConfig(ground="truth")}
    for ground in ("T4", "stones"):
        yield ("calibrated on the truth", ground, ""), cell(ground, **truth)
    yield ("no fix", "T3", ""), cell("T3", hardware="typical", vary=VariationConfig(fix_rate=0))
    for delay in DELAYS:
        late = VariationConfig(delay=(delay / 1e3, delay / 1e3))
        for ground in ("T4", "stairs"):
            yield ("delay", ground, f"{delay:g} ms"), cell(ground, vary=late)
    for delay in (2, 5, 10) if model else ():
        late = VariationConfig(delay=(delay / 1e3, delay / 1e3))
        published = cell("T4", 16, vary=late, sim="mujoco", model=str(model))
        yield ("published model", "T4", f"{delay:g} ms"), published


def outcome(config: Config, workers: int | None) -> dict[str, float]:
    """A run that is refused counts as that many refused trials."""
    try:
        return figures(run(config, workers=workers, traces=()))
    except RefusalError:
        return dict.fromkeys(COUNTED, 0) | {"trials": config.trials, "refused": config.trials}


def figures(result: Result) -> dict[str, float]:
    """Sums over the run's trials."""
    summary, records = result.summary, result.records
    found = {key: summary[key] for key in COUNTED}
    found |= {name: int(steps.any(1).sum()) for name, steps in violations(records).items()}
    for key in (key for key in MEANS if key in summary):
        estimate = summary["intervals"][key]
        total = summary["trials"] if estimate["count"] is None else estimate["total"]
        found |= {key: (estimate["value"] or 0) * total, f"{key}_of": total}
    aside = np.abs(records["foothold"][..., 1] - records["start"][:, None, 1])
    found["detours"] = int(np.any(aside > 1, 1).sum())
    if "estimate_std" in records:
        upright = records["active"] & ~records["fell"].any(1, keepdims=True)
        errors, deviations = records["estimate_error"], records["estimate_std"]
        for name, axes in (("place", slice(0, 3)), ("yaw", slice(3, 4)), ("velocity", slice(4, 7))):
            found[f"{name}_squares"] = float(np.sum(errors[upright][:, axes] ** 2))
            found[f"{name}_variances"] = float(np.sum(deviations[upright][:, axes] ** 2))
        stood = np.flatnonzero(upright.any(1))
        drift = errors[stood, records["steps"][stood] - 1, :3] - errors[stood, 0, :3]
        distance = np.linalg.norm(records["goal"] - records["start"], axis=1)[stood]
        found["drift"] = float(np.sum(np.linalg.norm(drift, axis=1) / distance))
    return found


def table_row(sums: dict[str, float], calibrated: bool, drifts: bool) -> dict[str, object]:
    rate = trial_rate(int(sums["succeeded"]), int(sums["trials"]))
    row: dict[str, object] = {"low": f"{rate.low:.3f}", "high": f"{rate.high:.3f}"}
    row |= {key: sums[key] for key in (*COUNTED, *FAULTS) if key in sums}
    means = [key for key in MEANS[: None if calibrated else 1] if sums.get(f"{key}_of")]
    row |= {key: f"{sums[key] / sums[f'{key}_of']:.4f}" for key in means}
    if drifts:
        row["drift"] = f"{sums['drift'] / max(sums['trials'] - sums['fell'], 1):.4f}"
    if "place_squares" in sums:
        for name in ("place", "yaw", "velocity"):
            ratio = np.sqrt(sums[f"{name}_squares"] / max(sums[f"{name}_variances"], 1e-30))
            row[f"{name}_error_over_std"] = f"{ratio:.2f}"
    return row


def main(
    out: Path = Path("results/hardware"),
    scans: Path | None = None,
    model: Path | None = None,
    only: tuple[str, ...] = (),
    workers: int | None = None,
) -> None:
    """Walk the study, and write hardware.csv.

    Args:
        out: Folder for the figures of each run, and the table.
        scans: A folder with anymal_stairs.pcd.
        model: The published Digit v3 MJCF.
        only: Walk just the rows, as "part/ground/varied", that begin with one of these.
        workers: CPU worker processes. By default one for each core.
    """
    walk(study(scans, model), out / "hardware.csv", only, workers)


def walk(
    cells: Iterator[tuple[Row, list[Config]]],
    path: Path,
    only: tuple[str, ...],
    workers: int | None,
) -> list[dict]:
    """Write the table of the cells that are finished, and return its rows."""
    (out := path.parent).mkdir(parents=True, exist_ok=True)
    rows = []
    for row, configs in cells:
        files = [out / f"{'-'.join(row)}-{index}.json" for index in range(len(configs))]
        for file, config in zip(files, configs, strict=True):
            if not file.exists() and "/".join(row).startswith(only or ""):
                found = outcome(config, workers)
                file.write_text(json.dumps(found))
                print(f"{file.stem}: {found['succeeded']} of {found['trials']}", flush=True)
        if all(file.exists() for file in files):
            sums: dict[str, float] = defaultdict(int)
            for file in files:
                for key, value in json.loads(file.read_text()).items():
                    sums[key] += value
            named = dict(zip(("part", "ground", "varied"), row, strict=True))
            named |= table_row(sums, not configs[0].without, configs[0].vary.fix_rate == 0)
            rows.append(named | ({"detours": sums["detours"]} if row[1] == "bridges" else {}))
    write_rows(sorted(rows, key=lambda row: (row["part"], row["ground"])), path)
    return rows


if __name__ == "__main__":
    tyro.cli(main)
