"""From what a reader hands over to ground in metres: a grid, a cloud or a mesh."""

from dataclasses import replace

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation import clean, floors, plausible, sampling, sorting, strays
from bipedjax.io.elevation.elevation import Doubt, Elevation, Floats, Mask
from bipedjax.io.elevation.hints import Hints, turned
from bipedjax.io.elevation.raw import NO_SCALE, Crop, Raw, describe_span, empty_crop, in_crop
from bipedjax.io.elevation.units import Units, find_units


def from_grid(raw: Raw, hints: Hints) -> Elevation:
    assert raw.lattice is not None
    if hints.up not in (None, "z"):
        raise InputError("this is a grid of heights, which has no axes to turn. Leave --up out.")
    floors.require_one_floor(hints.floor)
    grid = np.array(raw.values, np.float64, order="C")
    if holes := np.isnan(grid).sum():
        raw.notes.append(f"{holes:,} of {grid.size:,} cells have no data and are holes.")
    if not raw.grey:
        grid[clean.undeclared_voids(grid, raw.notes)] = np.nan
    rows, columns = np.nonzero(~np.isnan(grid))
    (x, y), (dx, dy) = raw.lattice.origin, raw.lattice.step
    points = np.column_stack([x + dx * columns, y + dy * rows, grid[rows, columns]]).astype(float)
    units = _units(raw, points, hints)
    if not raw.scaled:
        raw.notes.append(NO_SCALE)
    (x0, y0, _), (sx, sy, sz) = units.origin, units.scale
    return replace(
        _elevation(raw, _in_metres(points, units), units, hints, []),
        grid=grid * sz,
        spacing=(dx * sx, dy * sy),
        grid_origin=((x - x0) * sx, (y - y0) * sy),
    )


def from_cloud(raw: Raw, crop: Crop | None, hints: Hints) -> Elevation:
    points = np.asarray(raw.values, np.float64)
    valid = (np.abs(points[:, :2]) < 1e30).all(axis=1) & ~np.isnan(points[:, 2])
    if not valid.all():
        raw.notes.append(f"Dropped {(~valid).sum():,} points with a missing coordinate or height.")
    missed = strays.missed_returns(points, raw.sensor)
    if missed.any():
        raw.notes.append(f"Dropped {missed.sum():,} missed returns at the sensor's origin.")
    points, valid = _upright(raw, points, hints), valid & ~missed
    keep, classes = valid.copy(), np.zeros(len(points)) if raw.classes is None else raw.classes
    if raw.classes is not None and len(points):
        keep &= clean.ground_returns(classes, raw.notes)
    others = valid & ~keep & (np.abs(points[:, 2]) < 1e30)
    keep[keep] = ~clean.undeclared_voids(points[keep, 2], raw.notes)
    _check_upright(raw, points[keep], hints)
    if crop is not None and keep.any():
        inside = _cropped(points, keep, crop, raw.notes)
        keep, others = keep & inside, others & inside
    units = _units(raw, points[keep], hints)
    points = _in_metres(points, units)

    harmless = np.isin(classes, clean.HARMLESS_CLASSES)
    cloud = sorting.Cloud(points[keep], points[others & ~harmless], raw.notes)
    gauge = _gauge(raw, cloud.ground, units, hints, cloud.doubts)
    classes = classes[keep][sorting.drop_spikes(cloud, gauge)]
    if np.isin(classes, clean.GROUND_CLASSES).any():
        sorting.choose_deck(cloud, classes == clean.BRIDGE_DECK, hints.floor)
    elif raw.one_surface or sorting.is_height_map(cloud.ground):
        floors.require_one_floor(hints.floor)
    else:
        sorting.separate(cloud, hints.floor, gauge)
    sorting.add_obstacles(cloud, gauge)
    cloud.dropped["other classes"] = np.concatenate([cloud.others, points[others & harmless]])
    cloud.dropped["missed returns"] = points[missed]
    return _from_sorted(raw, cloud, units, hints)


def from_mesh(raw: Raw, crop: Crop | None, hints: Hints) -> Elevation:
    assert raw.faces is not None
    vertices = _upright(raw, np.asarray(raw.values, np.float64), hints)
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    # The vertices of a box say nothing of which way its broad faces point.
    shape = (
        sampling.points_on(vertices[raw.faces] - low, np.ptp(vertices, axis=0).max() / 100) + low
    )
    _check_upright(raw, shape, hints)
    window = np.stack([low, high])
    if crop is not None:
        window[:, :2] = np.maximum(low[:2], crop[:2]), np.minimum(high[:2], crop[2:])
        if (window[0, :2] >= window[1, :2]).any():
            raise empty_crop(describe_span(low, high))
    units, doubts = _units(raw, window, hints), []
    vertices, window = _in_metres(vertices, units), _in_metres(window, units)
    gauge = _gauge(raw, window, units, hints, doubts)
    sampled = sampling.sample_mesh(gauge * vertices, raw.faces, *(gauge * window[:, :2]))
    upper, others, spacing = (part / gauge for part in sampled)
    if not np.size(upper):
        raise InputError("the mesh has no upper surface here. Check --up, and the crop if any.")
    raw.notes.append(f"A mesh: its upper surfaces were sampled every {spacing:.3g} m.")
    cloud = sorting.Cloud(np.asarray(upper), np.asarray(others), raw.notes, float(spacing))
    cloud.doubts = doubts
    sorting.separate(cloud, hints.floor, gauge)
    sorting.add_obstacles(cloud, gauge)
    return _from_sorted(raw, cloud, units, hints)


def _upright(raw: Raw, points: Floats, hints: Hints) -> Floats:
    up = hints.up or raw.up
    if up != "z":
        axes = turned(np.array([[1.0, 2.0, 3.0]]), up)[0].astype(int)
        names = ", ".join("-" * int(axis < 0) + "xyz"[abs(axis) - 1] for axis in axes)
        raw.notes.append(f"{up} is up: x, y, z here and in every option are the file's {names}.")
    return turned(points, up)


def _check_upright(raw: Raw, points: Floats, hints: Hints) -> None:
    one_unit = raw.z_unit in (None, raw.xy_unit) and len(set(hints.units)) < 2
    if hints.up is None and raw.crs is None and one_unit and not raw.one_surface:
        plausible.require_upright(points, raw.up, hints)


def _cropped(points: Floats, keep: Mask, crop: Crop, notes: list[str]) -> Mask:
    inside = in_crop(points, crop)
    if not inside[keep].any():
        raise empty_crop(describe_span(points[keep].min(axis=0), points[keep].max(axis=0)))
    if outside := (keep & ~inside).sum():
        notes.append(f"Dropped {outside:,} points outside the crop.")
    return inside


def _units(raw: Raw, points: Floats, hints: Hints) -> Units:
    if not len(points):
        raise InputError("no valid height was found. Check the file, and the crop if any.")
    low, high = points.min(axis=0), points.max(axis=0)
    if raw.lattice is None and len(points) >= plausible.FEWEST:  # spikes must not pass for relief
        low[2], high[2] = np.quantile(points[:, 2], [0.02, 0.98])
    return find_units(raw, low, high, hints.units)


def _in_metres(points: Floats, units: Units) -> Floats:
    return (points - units.origin) * units.scale


def _gauge(raw: Raw, points: Floats, units: Units, hints: Hints, doubts: list[Doubt]) -> float:
    """The factor from these points to true metres: 1, unless --size stands in for their unit."""
    doubt = None if raw.format == "GLB mesh" else plausible.doubtful_scale(points, units)
    if doubt is None:
        return 1.0
    extent = float(np.ptp(points[:, :2], axis=0).max())
    if hints.size is not None and 0 < hints.size < extent:
        return hints.size / extent
    if raw.scan and extent > plausible.VAST and hints.size is None:
        raise InputError(doubt.message)
    doubts.append(doubt)
    return 1.0


def _from_sorted(raw: Raw, cloud: sorting.Cloud, units: Units, hints: Hints) -> Elevation:
    points = clean.without_repeats(cloud.ground, raw.notes)
    return replace(
        _elevation(raw, points, units, hints, cloud.doubts),
        obstacles=cloud.obstacles,
        obstacle_radius=1.5 * cloud.spacing,
        dropped={reason: points for reason, points in cloud.dropped.items() if len(points)},
    )


def _elevation(
    raw: Raw, points: Floats, units: Units, hints: Hints, doubts: list[Doubt]
) -> Elevation:
    no_area = clean.why_no_area(points[:, :2], gridded=raw.lattice is not None)
    if no_area is not None:
        raw.notes.append(no_area)
    elif raw.scaled and (doubt := plausible.doubtful_heights(points, units, hints)):
        doubts = [*doubts, doubt]
    return Elevation(
        points=points,
        file_origin=units.origin,
        file_scale=units.scale,
        file_units=units.names
        if raw.scaled
        else ("cell", "unstated" if units.assumed[1] else units.names[1]),
        crs=None if raw.crs is None else raw.crs.name,
        format=raw.format,
        scaled=raw.scaled,
        no_area=no_area,
        notes=tuple(raw.notes),
        doubts=tuple(doubts),
    )
