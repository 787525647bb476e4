"""Regenerate the paper's tables and figures: `python -m experiments.paper`.

Finished runs are kept, and an interrupted one resumes, so repeat the command to carry on.
"""

import sys
from pathlib import Path
from typing import Literal

import tyro

from bipedjax import InputError, Result, load_result, run
from bipedjax.study.plants import controller_digest
from experiments.cells import Cell, full_study, quick_study
from experiments.figures import draw
from experiments.tables import write_tables

Group = Literal[
    "mjx", "mujoco", "surveys", "parts", "scenes", "lipm", "curve", "reference", "files"
]


def main(
    out: Path = Path("results/paper"),
    quick: bool = False,
    only: tuple[Group, ...] = (),
    model: Path | None = None,
    files: tuple[Path, ...] = (),
) -> None:
    """Walk the study, and write its tables as CSV, terrains.png and promises.png.

    Args:
        out: Folder for the runs, tables and figures.
        quick: A few short walks, to check the machinery. They go in a folder of their own.
        only: Walk just these groups. The tables still show every finished run.
        model: A Digit v3 MJCF to walk over T3 beside our model.
        files: Elevation files to walk over, scaled to 20 m by 0.7 m.
    """
    out = out / "quick" if quick else out
    results = {}
    for cell in quick_study() if quick else full_study(model, list(files)):
        folder = out / cell.folder
        if (folder / "summary.json").exists():
            results[cell] = _stored(cell, folder)
        elif not only or cell.group in only:
            try:
                results[cell] = run(cell.config, folder)
            except InputError as error:
                if cell.group not in ("files", "scenes"):
                    raise
                print(f"{cell.folder} is refused: {error}", flush=True)  # it has no safe route
                continue
            summary = results[cell].summary
            print(f"{cell.folder}: {summary['reached']} of {summary['trials']} goals", flush=True)
    out.mkdir(parents=True, exist_ok=True)
    write_tables(results, out)
    draw(results, out)
    print(f"The tables and figures are in {out}.")


def _stored(cell: Cell, folder: Path) -> Result:
    result = load_result(folder)
    same_code = result.summary["hashes"]["controller"] == controller_digest(cell.config)
    if result.config != cell.config or not same_code:
        raise InputError(f"{folder} was made by other code or settings. Choose another --out.")
    return result


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (InputError, OSError) as error:
        sys.exit(str(error))
    except KeyboardInterrupt:
        sys.exit("Interrupted. Repeat the command to resume.")
