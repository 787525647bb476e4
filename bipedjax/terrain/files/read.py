"""One entry point for every elevation file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bipedjax.terrain.files.elevation import Elevation


def read_elevation(path: str | Path, crop: Sequence[float] | None = None) -> Elevation:
    """Read ground heights from a .npy grid or an x,y,z CSV file with a header."""
    if Path(path).suffix != ".npy":
        return Elevation(np.unique(np.loadtxt(path, delimiter=",", skiprows=1), axis=0))
    grid = np.load(path).astype(np.float64)
    rows, columns = np.nonzero(np.isfinite(grid))
    points = np.column_stack([columns, rows, grid[rows, columns]])
    return Elevation(points, grid, (1.0, 1.0), (0.0, 0.0), scaled=False)
