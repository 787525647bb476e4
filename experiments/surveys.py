"""Sparse and dense surveys of the same ground: `python -m experiments.surveys`.

It resumes, as `experiments.hardware` does.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import tyro

from bipedjax import Config, SurveyConfig, load_site
from experiments.cells import TERRAINS, survey_seeds
from experiments.hardware import DRAW, SEED, UNCALIBRATED, Row, shared, walk

GRIDS = "ak_N45W123", "ak_N17E073"
SPACING = 20 / 359  # m, of a dense survey. It is that of the grids, when they are 20 m wide.
ROUGH_SEEDS = range(8100, 8104)  # lower ones were used in development


def study(scans: Path | None) -> Iterator[tuple[Row, list[Config]]]:
    sites = {name: Config(name, seed=survey_seeds(name)[0]) for name in TERRAINS}
    sites |= {kind: Config(f"{kind}-{DRAW}", seed=SEED) for kind in ("stairs", "blocks", "stones")}
    for name in GRIDS if scans else ():
        grid = sites[name] = Config(f"{scans}/{name}.npy", size=20, relief=0.7, seed=SEED)
        lower = [replace(grid, relief=0.45, delta=0.1, seed=seed) for seed in ROUGH_SEEDS]
        yield ("rough", name, ""), shared(lower)
    for name, site in sites.items():
        ground = load_site(site.terrain)
        nodes = round((site.size or float(ground.extent[0])) / SPACING) + 1
        coarse = 51 if ground.scanned else 50  # a course takes the default survey to mean its scan
        for part, points, grid in (("sparse", 700, coarse), ("dense", nodes**2, nodes)):
            mapping = SurveyConfig(points, grid)
            yield (part, name, ""), shared([site], mapping=mapping, without=UNCALIBRATED)


def main(
    out: Path = Path("results/surveys"),
    scans: Path | None = None,
    only: tuple[str, ...] = (),
    workers: int | None = None,
) -> None:
    """Walk the study, and write surveys.csv.

    Args:
        out: Folder for the figures of each run, and the table.
        scans: A folder with ak_N45W123.npy and ak_N17E073.npy.
        only: Walk just the rows, as "part/ground", that begin with one of these.
        workers: CPU worker processes. By default one for each core.
    """
    walk(study(scans), out / "surveys.csv", only, workers)


if __name__ == "__main__":
    tyro.cli(main)
