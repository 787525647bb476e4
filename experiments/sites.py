"""Small sites, cut from real elevation files or drawn, written as a true ground and a survey."""

import zlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from bipedjax import Config, load_site, read_elevation

SIDE, NODES = 6.0, 201  # m
ROUTE = 3.6  # m, through the middle
DENSE = 121  # heights along a side
NOISE = 0.003  # m
# Files on which nothing was developed or calibrated.
HELD_OUT = (
    "ak_helens.npy",
    "lidar_dem_1m.tif",
    "kootenai_1m.asc",
    "srtm_colorado_deg.asc",
    "gridmap_terrain.png",
)


class Ground(NamedTuple):
    name: str
    heights: np.ndarray  # m, rows up in y
    side: float  # m
    start: tuple[float, float]
    goal: tuple[float, float]


def crop(path: Path, number: int, rugged: bool = False) -> Ground:
    """A window of 24 to 100 cells, turned at random, with a relief of 0.15 to 0.8 m.

    A `rugged` one has up to 240 cells, as the file allows, and a relief of 0.7 to 1.4 m.
    """
    name, grid = f"{path.stem}{'-rugged' * rugged}-{number}", read_elevation(path).grid
    assert grid is not None
    random = _generator(name)
    while True:
        cells = random.uniform(24, min(100, min(grid.shape) / 1.45))
        cells = min(240, min(grid.shape) / 1.45) if rugged else cells
        offsets = np.linspace(-0.5, 0.5, NODES) * cells
        window = (offsets + 1j * offsets[:, None]) * np.exp(2j * np.pi * random.random())
        centre = random.uniform(0, grid.shape)
        places = [centre[0] + window.imag, centre[1] + window.real]
        if np.isfinite(ndimage.map_coordinates(grid, places, order=1, cval=np.nan)).all():
            break
    filled = np.where(np.isfinite(grid), grid, np.nanmedian(grid))
    heights = ndimage.map_coordinates(filled, places, order=3, mode="nearest")
    relief = random.uniform(0.7, 1.4) if rugged else random.uniform(0.15, 0.8)
    heights = relief * (heights - heights.min()) / np.ptp(heights)
    way = ROUTE / 2 * np.exp(2j * np.pi * random.random())
    ends = [(SIDE / 2 + end.real, SIDE / 2 + end.imag) for end in (-way, way)]
    return Ground(name, heights, SIDE, *ends)


def course(name: str) -> Ground:
    site = load_site(name)
    assert site.start is not None and site.goal is not None
    heights = np.asarray(site.ground.heights, float)
    return Ground(name, heights, float(site.extent[0]), site.start, site.goal)


def drain(number: int) -> tuple[Ground, np.ndarray]:
    """Level ground with a drain across the route at any angle, and a survey of it.

    Three surveys in four are dense, and have no returns from inside the drain. Every other drain
    ends, so that there is a way round, and may be too wide to step over.
    """
    random = _generator(name := f"drain-{number}")
    draw, side, ends = random.uniform, 5.0, np.array([1 + 2.5j, 4.2 + 2.5j])
    width, length = (draw(0.08, 0.4), draw(1.5, 3)) if number % 2 else (draw(0.08, 0.22), np.inf)

    def within(places: np.ndarray, margin: float = 0) -> np.ndarray:
        turned = (places - centre) * np.exp(-1j * angle)
        return (np.abs(turned.imag) < width / 2 + margin) & (np.abs(turned.real) < length / 2)

    while True:
        centre, angle = ends.mean() + complex(*draw(-0.3, 0.3, 2)), draw(0, np.pi)
        if not within(ends, 0.3).any():
            break

    def lattice(count: int) -> np.ndarray:
        return np.add.outer(1j * np.linspace(0, side, count), np.linspace(0, side, count))

    dense, depth = number % 8 < 6, draw(0.2, 0.5)
    count = round(side / draw(0.03, 0.05)) if dense else round(draw(22, 38))
    places = (
        lattice(count).ravel()
        if random.random() < 0.5
        else side * draw(0, 1, (count**2, 2)) @ [1, 1j]
    )
    places = np.append(places, lattice(2))
    places = places[~within(places)] if dense else places
    heights = random.normal(0, NOISE, len(places)) - depth * within(places)
    ground = Ground(name, -depth * within(lattice(251)), side, (1, 2.5), (4.2, 2.5))
    return ground, np.c_[places.real, places.imag, heights]


def write_truth(ground: Ground, folder: Path) -> str:
    count, path = len(ground.heights), folder / f"{ground.name}.asc"
    header = f"ncols {count}\nnrows {count}\nxllcenter 0\nyllcenter 0\n"
    header += f"cellsize {ground.side / (count - 1):.9g}"
    folder.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, ground.heights[::-1], "%.4f", header=header, comments="")
    return str(path)


def write_survey(ground: Ground, count: int, folder: Path) -> str:
    """`count` noisy heights from a fine grid, with its corners, so that the extent is the same."""
    random, nodes = _generator(f"{ground.name} {count}"), np.indices((DENSE, DENSE)).reshape(2, -1)
    corner = (nodes % (DENSE - 1) == 0).all(0)
    nodes = nodes[:, np.argsort(random.random(DENSE**2) - corner)[:count]] / (DENSE - 1)
    heights = ndimage.map_coordinates(ground.heights, nodes * (len(ground.heights) - 1), order=1)
    path = folder / f"{ground.name}-{count}.csv"
    write_points(np.c_[nodes[::-1].T * ground.side, heights + random.normal(0, NOISE, count)], path)
    return str(path)


def on_truth(base: Config, ground: Ground, survey: str, folder: Path) -> Config:
    truth = write_truth(ground, folder)
    return replace(base, survey=survey, truth=truth, start=ground.start, goal=ground.goal)


def write_points(points: np.ndarray, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, points, "%.4f", ",", header="x,y,z", comments="")


def _generator(name: str) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(name.encode()))
