"""Calibrations across sites, on unseen ground: `python -m experiments.across FOLDER`.

Finished runs are kept, so repeat the command to carry on.
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro

import bipedjax as bj
from bipedjax.errors import RefusalError
from bipedjax.study.guarantees import tube_faults
from bipedjax.study.intervals import mean
from experiments import sites

BASE = bj.Config(sim="mujoco", seed=5000)
SITES, TRIALS = 54, 8
POINTS = 150, 700  # of a survey
CALIBRATION = "ak_N45W123.npy", "ak_N17E073.npy"
CROPS = range(2, 6)  # of each held-out file
FIGURES = "tube_invariance_per_trial", "tube_radius", "coverage_per_trial", "half_width"


def surveyed(ground: sites.Ground, points: int, trials: int, out: Path) -> bj.Config:
    survey = sites.write_survey(ground, points, out / "sites")
    return sites.on_truth(replace(BASE, trials=trials), ground, survey, out / "sites")


def site_calibration(data: Path, out: Path) -> Path:
    if not (path := out / "calibration.json").exists():
        crops = (sites.crop(data / "terrain" / CALIBRATION[n % 2], n // 2) for n in range(SITES))
        configs = [surveyed(crop, POINTS[n // 2 % 2], 4, out) for n, crop in enumerate(crops)]
        bj.calibrate(configs, path)
    return path


def walk(config: bj.Config, calibration: Path) -> dict[str, float] | None:
    """None for a site that is refused, of which the guarantee says nothing."""
    try:
        summary = bj.run(config, calibration=calibration, traces=()).summary
    except RefusalError:
        return None
    row = {key: summary[key] for key in (*FIGURES, "succeeded")}
    return row | {"useful": not tube_faults(summary)}


def main(data: tyro.conf.Positional[Path], out: Path = Path("results/across")) -> None:
    """Print the mean rates over held-out sites, each beside its size.

    Args:
        data: A folder with the files that the manual names, under terrain/.
        out: Folder for the sites, the calibration and each site's figures.
    """
    calibration, rows = site_calibration(data, out), []
    for number in CROPS:
        for index, file in enumerate(sites.HELD_OUT):
            ground = sites.crop(data / "terrain" / file, number)
            if not (path := out / f"{ground.name}.json").exists():
                config = surveyed(ground, POINTS[(number + index) % 2], TRIALS, out)
                path.write_text(json.dumps(walk(config, calibration)))
            rows.append(json.loads(path.read_text()))
    walked = [row for row in rows if row]
    print(f"{len(walked)} of {len(rows)} sites were walked.")
    for key in ("succeeded", "useful"):
        print(f"{key}: {sum(row[key] for row in walked)}")
    for key in FIGURES:
        values = np.array([row[key] for row in walked])
        value, low, high, *_ = mean(values, np.ones(len(values)))
        print(f"{key}: {value:.3f} [{low:.3f}, {min(high, 1):.3f}], least {values.min():.3f}")


if __name__ == "__main__":
    tyro.cli(main)
