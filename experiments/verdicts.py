"""The verdict from a survey alone, against the truth: `python -m experiments.verdicts FOLDER`.

Finished pairs are kept, so repeat the command to carry on.
"""

import csv
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tyro
from matplotlib.figure import Figure

import bipedjax as bj
from bipedjax.errors import RefusalError
from bipedjax.io.maps import StoredMap
from bipedjax.study.intervals import trial_rate
from bipedjax.study.scene import prepare_scene
from experiments import sites

BASE = bj.Config(seed=5100, without=("tube", "intervals"))
TRIALS = 64  # for the certificate, and as many on the truth
SPARSE, DENSE = 700, sites.DENSE**2  # points
DRAWS = range(224, 228)  # of each course
DRAINS = range(200, 220)  # lower numbers, here and of the sparse sites, were used in development
STAIRS = "shadows", "noisy_stairs", "long_strip"
ENDS = {"long_strip": ((18.8, 1.5), (22, 1.5))} | dict.fromkeys(
    ("rocks", "N17E073"), ((4, 5), (14, 13))
)

Row = dict[str, Any]


def scans(data: Path, out: Path) -> Iterator[tuple[str, bj.Config]]:
    for name in ("drain", "trench", "seam", *STAIRS, "rocks", "N17E073"):
        start, goal = ENDS.get(name, ((1, 2.5), (4.2, 2.5)))
        survey, truth = (data / "verdicts" / f"{name}_{end}" for end in ("survey.csv", "truth.asc"))
        config = replace(BASE, survey=str(survey), truth=str(truth), start=start, goal=goal)
        yield name, config
        if name in STAIRS:
            yield f"{name}, typical", replace(config, hardware="typical")
            points, has = bj.read_elevation(survey).points, 0.01 * (name == "noisy_stairs")
            points[:, 2] += np.random.default_rng(0).normal(
                0, (0.02**2 - has**2) ** 0.5, len(points)
            )
            sites.write_points(points, path := out / f"{name}-noisier.csv")
            yield f"{name}, 2 cm of noise", replace(config, survey=str(path))
        if name == "rocks":
            yield f"{name}, refined", replace(config, refine=3000)


def drains(data: Path, out: Path) -> Iterator[tuple[str, bj.Config]]:
    for ground, points in map(sites.drain, DRAINS):
        sites.write_points(points, path := out / f"{ground.name}.csv")
        yield ground.name, sites.on_truth(BASE, ground, str(path), out)


def sparse(data: Path, out: Path) -> Iterator[tuple[str, bj.Config]]:
    files = [data / "terrain" / name for name in sites.HELD_OUT]
    crops = [sites.crop(file, number, True) for number, file in product(range(8, 11), files)]
    courses = [
        sites.course(f"{kind}-{n}") for n, kind in product(DRAWS, ("stairs", "blocks", "rocks"))
    ]
    yield from _with_hardware(crops + courses, SPARSE, "typical", out)


def dense(data: Path, out: Path) -> Iterator[tuple[str, bj.Config]]:
    crops = [sites.crop(data / "terrain" / name, 2, True) for name in sites.HELD_OUT]
    kinds = "stairs", "ramp", "blocks", "stones", "rocks"
    courses = [sites.course(f"{kind}-210") for kind in kinds]
    yield from _with_hardware(crops + courses, DENSE, "harsh", out)


def _with_hardware(grounds: list[sites.Ground], count: int, hardware: Any, out: Path) -> Iterator:
    for ground in grounds:
        config = sites.on_truth(BASE, ground, sites.write_survey(ground, count, out), out)
        yield f"{ground.name}, {count} points", config
        yield f"{ground.name}, {count} points, {hardware}", replace(config, hardware=hardware)


def compare(config: bj.Config, workers: int | None, out: Path) -> Row:
    """A refusal is a verdict of 0, and no true route succeeds."""
    config = replace(config, trials=TRIALS)
    try:
        if config.refine:
            scene, path = prepare_scene(config), out / "refined.npz"
            bj.save_map(path, StoredMap(scene.terrain_map, scene.survey, scene.frame), True)
            config = replace(config, survey=str(path), refine=0)
        alone = bj.certify(replace(config, truth=None), workers=workers, traces=()).summary
    except RefusalError as error:
        return {"refused": str(error), "certified": 0.0, "rough": 0, "true": 0}
    true = bj.run(config, workers=workers, traces=()).summary
    return {
        "certified": alone["certificate"]["lower_bound"],
        "mean": alone["certificate"]["mean_lower_bound"],
        "rough": alone["succeeded"],
        "smooth": alone["outlook"] and alone["outlook"]["smooth"]["count"],
        "true": true["succeeded"],
        "resolves": true["map"]["resolves_a_foot"],
    }


def main(
    data: tyro.conf.Positional[Path],
    out: Path = Path("results/verdicts"),
    only: tuple[str, ...] = (),
    workers: int | None = None,
) -> None:
    """Write verdicts.csv and verdicts.png, and print what they show.

    Args:
        data: A folder with the files that the manual names, under terrain/ and verdicts/.
        out: Folder for the sites, the table and the figure.
        only: Walk just these groups, of scans, drains, sparse and dense. All finished are shown.
        workers: CPU worker processes. By default one for each core.
    """
    rows = []
    for group in (scans, drains, sparse, dense):
        (folder := out / group.__name__).mkdir(parents=True, exist_ok=True)
        for name, config in group(data, folder):
            path = folder / f"{name}.json"
            if not path.exists() and folder.name.startswith(only or ""):
                path.write_text(json.dumps(row := compare(config, workers, folder)))
                print(f"{name}: {row['certified']:.0%}, true {row['true']}/{TRIALS}", flush=True)
            if path.exists():
                rows.append({"name": name} | json.loads(path.read_text()))
    write_table(rows, out / "verdicts.csv")
    draw(rows, out / "verdicts.png")
    print("\n".join(findings(rows)))


def findings(rows: list[Row]) -> Iterator[str]:
    above = [row["name"] for row in rows if row["certified"] > trial_rate(row["true"], TRIALS).high]
    yield f"Of {len(rows)} bounds, {len(above)} lie above the truth's interval: {above}"
    means = sum(row.get("mean", 0) > trial_rate(row["true"], TRIALS).high for row in rows)
    yield f"So do {means} of the bounds on the mean over drawn grounds."
    yield f"{sum('refused' in row for row in rows)} routes are refused."
    yield f"{sum(0.1 <= row['true'] / TRIALS <= 0.9 for row in rows)} true rates are 10 to 90%."
    for resolves, name in ((True, "dense"), (False, "sparse")):
        gaps = [r["true"] / TRIALS - r["certified"] for r in rows if r.get("resolves") is resolves]
        median = 100 * np.median(np.abs(gaps or np.nan))
        yield f"The median of {len(gaps)} {name} bounds is {median:.1f} points from the truth."


def write_table(rows: list[Row], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        counts = (f"{name}, of {TRIALS}" for name in ("Rough", "Smooth", "True"))
        table.writerow(["Site", "Map", "Certified, %", *counts, "True, %"])
        for row in rows:
            rate, kinds = trial_rate(row["true"], TRIALS), {True: "dense", False: "sparse"}
            table.writerow([
                row["name"], kinds.get(row.get("resolves"), "refused"),
                f"{np.floor(1000 * row['certified']) / 10:g}", row["rough"], row.get("smooth"),
                row["true"], f"{100 * rate.low:.0f} to {100 * rate.high:.0f}",
            ])  # fmt: skip


def draw(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(5.6, 5.4), layout="constrained")
    ax = figure.add_subplot(xlim=(-3, 103), ylim=(-3, 103), aspect="equal")
    ax.fill([-3, 103, -3], [-3, 103, 103], color="#fbdcd9", linewidth=0)
    ax.text(4, 96, "Certified above the truth", color="#9c2018", va="top")
    for group, marker in (("sparse", "o"), ("dense", "s")):
        chosen_rows = [row for row in rows if row.get("resolves") is (group == "dense")]
        rates = np.reshape([trial_rate(row["true"], TRIALS)[:3] for row in chosen_rows], (-1, 3))
        true, low, high = 100 * rates.T
        bounds, errors = [100 * row["certified"] for row in chosen_rows], [true - low, high - true]
        label = f"{len(true)} {group} surveys"
        ax.errorbar(true, bounds, xerr=errors, fmt=marker, alpha=0.55, elinewidth=0.7, label=label)
    ax.set_xlabel(f"True success, %, of {TRIALS} routes, with its 95% interval")
    ax.set_ylabel(f"Certified from the survey alone, %, by {TRIALS} trials")
    ax.legend(loc="center left")
    figure.savefig(path, dpi=130)


if __name__ == "__main__":
    tyro.cli(main)
