"""Make a site: built in, from a file, from a stored map, or from an array."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from bipedjax.config import READING, Config
from bipedjax.errors import InputError
from bipedjax.io.elevation.corridor import about_route
from bipedjax.io.elevation.elevation import Elevation, extent_of, stretched
from bipedjax.io.elevation.raw import ReadOptions
from bipedjax.io.maps import StoredMap
from bipedjax.terrain import gridding
from bipedjax.terrain.builtin import COURSES, SCENARIOS, course, scan
from bipedjax.terrain.coverage import covered
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import FOOT_SCALE, THINNEST
from bipedjax.terrain.site import Frame, Site

NAMES = (*SCENARIOS, *COURSES)
COARSE = 0.5  # m; points further apart than this miss relief the size of a footstep
MAP_KNOTS = 128  # along a side of the coarsest map, between which no wall may slip


def load_site(
    name_or_path: str | Path,
    size: float | None = None,
    relief: float | None = None,
    crop: tuple[float, float, float, float] | None = None,
    units: str | None = None,
    up: str | None = None,
    columns: str | None = None,
    floor: int | None = None,
    topic: str | None = None,
    level: bool = False,
) -> Site:
    """A built-in terrain or an elevation file, as a true `ground` in metres from its corner.

    The site's `frame.to_local` and `frame.to_user` convert from and to the file's coordinates.

    `size` stretches the longer side and `relief` the heights, to that many metres. A stretched
    axis no longer has the file's coordinates: the user's are then metres from the corner. The
    other arguments are those of `read_elevation`.
    """
    options = ReadOptions(crop, units, up, columns, floor, size, relief, topic, level)
    return _load(str(name_or_path), options)


def load_about_route(name: str, config: Config, **changes: Any) -> Site:
    """As `load_site` with the config's options. Of a large scan, only the part about its route."""
    options = ReadOptions(**{key: getattr(config, key) for key in READING} | changes)
    whole = any(getattr(config, key) is not None for key in ("crop", "size", "relief"))
    if whole or config.survey is None or config.start is None or config.goal is None:
        return _load(name, options)
    return _load(name, options, np.array([config.start, config.goal], float))


def _load(name: str, options: ReadOptions, ends: np.ndarray | None = None) -> Site:
    size, relief = options.size, options.relief
    if not is_built_in(name):
        from bipedjax.io.elevation.read import read_with

        if not Path(name).suffix and not Path(name).exists():
            raise InputError(
                f"No terrain or file is named {name!r}. Use one of {', '.join(NAMES)}."
            )
        read = read_with(Path(name), options)
        return site_from_elevation(read if ends is None else about_route(read, ends), size, relief)
    for option in ("crop", "units", "up", "columns", "floor", "topic", "level"):
        if getattr(options, option) is not getattr(ReadOptions, option):
            raise InputError(f"{option} applies to files, and {name} is built in. Leave it out.")
    if name == "jacksboro" and relief is None:
        relief = 0.7  # as for T1 to T3
    heights, side, start, goal = course(name) or SCENARIOS[name]()
    site = site_from_elevation(_elevation(heights - heights.min(), side), size, relief)
    if name not in SCENARIOS:
        site = replace(site, points=scan(site.ground), scanned=True)
    if start is None or goal is None:
        return site
    stretch = float(site.extent[0]) / side
    start, goal = ((x * stretch, y * stretch) for x, y in (start, goal))
    return replace(site, start=start, goal=goal)


def is_built_in(name: str) -> bool:
    return name in NAMES or course(name) is not None


def require_on_map(config: Config, frame: Frame, extent: np.ndarray) -> None:
    for name, point in (("start", config.start), ("goal", config.goal)):
        if point is None:
            continue
        local = frame.to_local(point)
        if (local < 0).any() or (local > extent).any():
            x, y = np.sort(frame.rounded([np.zeros(2), extent], 3), axis=0).T
            raise InputError(
                f"The {name} ({point[0]:.10g}, {point[1]:.10g}) is off the map. Choose x from "
                f"{x[0]:.9g} to {x[1]:.9g} and y from {y[0]:.9g} to {y[1]:.9g}."
            )


def site_from_map(stored: StoredMap) -> Site:
    """The ground as a stored map has it."""
    points, extent = (
        np.concatenate([stored.survey.train, stored.survey.calibration]),
        stored.survey.extent,
    )
    shape = gridding.ground_shape(extent, float(stored.terrain_map.resolution))
    nodes = gridding.grid_nodes(extent, np.maximum(shape, stored.survey.known.shape).tolist())
    ground = Ground(stored.terrain_map.mean.at(nodes), jnp.asarray(extent, float))
    notes = tuple(note for note in stored.notes if note not in stored.survey.notes)
    known = gridding.is_known(stored.survey.known, extent, nodes)
    return Site(ground, known, points, stored.frame, notes, obstacles=stored.survey.obstacles)


def site_from_heights(heights: ArrayLike, extent: ArrayLike) -> Site:
    """A site from a grid of heights (m, rows up in y, NaN in holes) that spans `extent` (m)."""
    grid, sides = np.asarray(heights, float), np.asarray(extent, float)
    if grid.ndim != 2 or min(grid.shape) < 2 or not np.isfinite(grid).any():
        raise InputError(f"Heights must be a grid of at least 2 x 2 numbers, not {grid.shape}.")
    if sides.shape not in ((), (2,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise InputError(f"extent must be one or two positive lengths in metres, not {extent}.")
    return site_from_elevation(_elevation(grid, sides))


def site_from_elevation(
    elevation: Elevation, size: float | None = None, relief: float | None = None
) -> Site:
    if elevation.no_area:
        raise InputError(elevation.no_area)
    gridding.require_area(elevation.points)
    frame = _frame(elevation, extent_of(elevation)[0], size, relief)
    elevation = stretched(elevation, size, relief)
    if elevation.warnings:
        raise InputError(f"Cannot map this file: {elevation.warnings[0].message}")
    corner, span = extent_of(elevation)
    points, extent = elevation.points - corner, span[:2]
    spacing = max(elevation.spacing) if elevation.spacing else gridding.point_spacing(points)
    # Scattered points place an edge more finely than they are spaced.
    cell = min(elevation.spacing or [spacing / 2 if spacing <= FOOT_SCALE else spacing])
    shape = gridding.ground_shape(extent, cell)
    if elevation.grid is not None and elevation.spacing is not None:
        rows, columns = (np.flatnonzero(np.isfinite(elevation.grid).any(axis)) for axis in (1, 0))
        grid = elevation.grid[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        heights, known = gridding.resample_grid(grid - corner[2], shape)
    else:
        heights = gridding.grid_cloud(points, extent, shape)
        known = covered(points, extent, shape)
    if known.mean() < 0.02:
        raise InputError(
            f"The points cover only {known.mean():.1%} of their bounding box, as survey lines or "
            "far-off strays do. Survey an area, or crop to the part that is covered."
        )
    barred, obstacles = np.zeros(shape, bool), elevation.obstacles - corner
    if len(obstacles):
        solid, barred = _obstacle_grids(obstacles, elevation.obstacle_radius, extent, shape)
        heights = np.maximum(heights, solid)
        if (known & ~barred).mean() < 0.02:
            raise InputError(
                "Obstacles cover nearly all of the ground. See `bipedjax inspect --plot`."
            )
    notes = [*elevation.notes, *_notes(known | barred, extent, spacing, elevation.scaled)]
    notes += [f"Obstacles close {barred.mean():.1%} of the area."] if barred.any() else []
    ground = Ground(jnp.asarray(heights, float), jnp.asarray(extent, float))
    return Site(ground, known & ~barred, points, frame, tuple(notes), obstacles=_lowest(obstacles))


def _lowest(points: np.ndarray) -> np.ndarray:
    """The lowest of the points in each square decimetre."""
    points = points[np.argsort(points[:, 2])]
    return points[np.unique(np.rint(10 * points[:, :2]) @ [1, 1j], return_index=True)[1]]


def _elevation(grid: np.ndarray, extent: ArrayLike) -> Elevation:
    sides = np.broadcast_to(np.asarray(extent, float), 2)
    valid = np.isfinite(grid)
    points = np.column_stack([gridding.grid_nodes(sides, grid.shape)[valid], grid[valid]])
    dx, dy = sides / (np.array(grid.shape[::-1]) - 1)
    return Elevation(points, np.where(valid, grid, np.nan), (dx, dy), (0.0, 0.0))


def _frame(
    elevation: Elevation, corner: np.ndarray, size: float | None, relief: float | None
) -> Frame:
    own = np.array([size is None, size is None, relief is None])
    return Frame(
        origin=tuple(np.where(own, elevation.to_file(corner), 0.0).tolist()),
        scale=tuple(np.where(own, elevation.file_scale, 1.0).tolist()),
        units=tuple(np.where(own[1:], elevation.file_units, "metre").tolist()),
        crs=elevation.crs if size is None else None,
    )


def _notes(known: np.ndarray, extent: np.ndarray, spacing: float, scaled: bool) -> list[str]:
    notes = []
    if not scaled:
        notes.append("Warning: no size was given, so each cell counts as 1 m. Set size and relief.")
    if spacing > COARSE:
        notes.append(
            f"Warning: the heights are about {spacing:.3g} m apart, too coarse to show the ground "
            "under a footstep. Between them it is interpolated, and no bound covers what they miss."
        )
    cell = max(extent / (np.array(known.shape[::-1]) - 1))
    if cell > 1.1 * max(spacing, gridding.FINEST):
        notes.append(
            f"Warning: at this size the simulated ground has {cell:.3g} m cells, coarser than the "
            f"data. Crop to {(gridding.MAX_NODES - 1) * max(spacing, gridding.FINEST):.3g} m."
        )
    if not known.all():
        share = "Under 0.1%" if known.mean() > 0.999 else f"{1 - known.mean():.1%}"
        notes.append(f"{share} of the area is unsurveyed, and counts as unsafe.")
    return notes


def _obstacle_grids(
    points: np.ndarray, radius: float, extent: np.ndarray, shape: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray]:
    """The height of each node's obstacle, -inf where it has none, and the nodes that are barred."""
    cell = extent / (np.array(shape[::-1]) - 1)
    columns, rows = np.rint(points[:, :2] / cell).astype(int).T
    tops = np.full(shape, -np.inf)
    np.maximum.at(tops, (rows, columns), points[:, 2])
    distance = np.asarray(ndimage.distance_transform_edt(np.isinf(tops), cell[::-1]))
    window = 2 * np.ceil(radius / cell[::-1]).astype(int) + 1
    solid = np.where(distance <= radius, ndimage.maximum_filter(tops, tuple(window)), -np.inf)
    margin = max(radius, THINNEST, 0.75 * extent.max() / MAP_KNOTS) + cell.max() / 2
    return solid, distance <= margin


def load_truth(config: Config, surveyed: Site) -> tuple[Ground, np.ndarray]:
    """The truth in the survey's local metres, stretched as it is, and where the truth is known."""
    assert config.survey is not None and config.truth is not None
    if config.truth == config.survey:
        return surveyed.ground, surveyed.known
    if config.level:
        raise InputError("--level would turn the survey and the truth apart. Level both first.")
    unstretched = partial(load_about_route, config=config, size=None, relief=None)
    stretched = config.size is not None or config.relief is not None
    plain = unstretched(config.survey) if stretched else surveyed
    truth = unstretched(config.truth, columns=None, topic=None)
    if None not in (truth.frame.crs, plain.frame.crs) and truth.frame.crs != plain.frame.crs:
        raise InputError(
            f"The truth is in {truth.frame.crs} and the survey in {plain.frame.crs}. Give both in "
            "the same coordinates."
        )
    stretch = np.ptp(surveyed.points, axis=0) / np.maximum(np.ptp(plain.points, axis=0), 1e-12)
    stretch = np.where([config.size is not None] * 2 + [config.relief is not None], stretch, 1)

    cell = np.min(truth.extent / (np.array(truth.known.shape[::-1]) - 1) * stretch[:2])
    rows, columns = np.maximum(gridding.ground_shape(surveyed.extent, cell), surveyed.known.shape)
    nodes = gridding.grid_nodes(surveyed.extent, (rows, columns))
    places = truth.frame.to_local(plain.frame.to_user(nodes / stretch[:2]))
    inside = ((places > -cell) & (places < truth.extent + cell)).all(-1)
    known = inside & gridding.is_known(truth.known, truth.extent, places)
    if (share := known[gridding.is_known(surveyed.known, surveyed.extent, nodes)].mean()) < 0.5:
        raise InputError(
            f"The truth covers only {share:.0%} of the survey. Give both in the same coordinates, "
            "or --crop to what they share."
        )
    heights = jax.jit(jax.vmap(jax.vmap(truth.ground.height)))(jnp.asarray(places, float))
    heights = plain.frame.to_local(truth.frame.to_user(np.dstack([places, heights])))[..., 2]
    return Ground(jnp.asarray(heights * stretch[2], float), surveyed.ground.extent), known
