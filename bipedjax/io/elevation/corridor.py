"""The part of a large, dense scan that lies about one route."""

from dataclasses import replace

import numpy as np

from bipedjax.io.elevation.elevation import Elevation, extent_of
from bipedjax.terrain.gridding import WHOLE_SITE, point_spacing
from bipedjax.terrain.map import FOOT_SCALE

_ROOM = 0.25  # to either side of the straight line, as a share of its length
_LEAST_ROOM, _MOST_ROOM = 4.0, 10.0  # m


def about_route(elevation: Elevation, ends: np.ndarray) -> Elevation:
    """`ends` are (2, 2), in the file's coordinates. A small or sparse site is kept whole."""
    ends = (ends - elevation.file_origin[:2]) * elevation.file_scale[:2]
    corner, span = (part[:2] for part in extent_of(elevation))
    if span.max() <= WHOLE_SITE or not ((corner <= ends) & (ends <= corner + span)).all():
        return elevation
    if max(elevation.spacing or [point_spacing(elevation.points)]) > FOOT_SCALE:
        return elevation
    way = ends[1] - ends[0]
    room = float(np.clip(_ROOM * np.hypot(*way), _LEAST_ROOM, _MOST_ROOM))

    def near(points: np.ndarray) -> np.ndarray:
        away = points[..., :2] - ends[0]
        share = np.clip(away @ way / max(way @ way, 1e-12), 0, 1)
        return np.linalg.norm(away - share[..., None] * way, axis=-1) <= room

    kept = near(elevation.points)
    if kept.all() or kept.sum() < 3:
        return elevation
    if elevation.grid is not None:
        cells = np.moveaxis(np.indices(elevation.grid.shape)[::-1], 0, -1)
        places = np.add(elevation.grid_origin or 0, cells * np.array(elevation.spacing))
        elevation = replace(elevation, grid=np.where(near(places), elevation.grid, np.nan))
    note = (
        f"The site is large, so only the ground within {room:.3g} m of the straight line from "
        "start to goal is mapped. For a longer way round, choose the ground with --crop."
    )
    return replace(
        elevation,
        points=elevation.points[kept],
        obstacles=elevation.obstacles[near(elevation.obstacles)],
        notes=(*elevation.notes, note),
    )
