"""Regenerate the paper's tables and figures: `python -m experiments.paper`.

Finished runs are kept, and an interrupted one resumes, so repeat the command to carry on.
"""

import sys
from pathlib import Path
from typing import Literal

import tyro

from bipedjax import InputError
from experiments.cells import METHODS, full_study, quick_study
from experiments.figures import draw
from experiments.sweeps import walked
from experiments.tables import Surveys, write_tables

Group = Literal[
    "mjx",
    "typical",
    "mujoco",
    "passivity",
    "strict",
    "parts",
    "scenes",
    "lipm",
    "curve",
    "reference",
    "files",
]


def main(
    out: Path = Path("results/paper"),
    quick: bool = False,
    only: tuple[Group, ...] = (),
    model: Path | None = None,
    files: tuple[Path, ...] = (),
    methods: tuple[str, ...] = METHODS,
) -> None:
    """Walk the study, and write its tables as CSV, terrains.png and promises.png.

    Args:
        out: Folder for the runs, tables and figures.
        quick: A few short walks, to check the machinery. They go in a folder of their own.
        only: Walk just these groups. The tables still show every finished run.
        model: A Digit v3 MJCF to walk over T3 beside our model.
        files: Elevation files to walk over, scaled to 20 m by 0.7 m.
        methods: Walk just the cells of these methods.
    """
    out = out / "quick" if quick else out
    results = {}
    for cell in quick_study() if quick else full_study(model, list(files)):
        wanted = (not only or cell.group in only) and cell.config.method in methods
        runs = walked(cell.config, {"seed": cell.seeds}, out / cell.folder, wanted)
        if runs:
            results[cell] = Surveys(runs)
    out.mkdir(parents=True, exist_ok=True)
    write_tables(results, out)
    draw(results, out)
    print(f"The tables and figures are in {out}.")


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (InputError, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Repeat the command to resume.")
