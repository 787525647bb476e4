"""From a reader's grid, cloud or mesh to ground in metres, if its shape and size are plausible."""

from dataclasses import replace

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation import clean, gravity, layers, meshes, segmentation, surfaces
from bipedjax.io.elevation.elevation import NO_SCALE, Elevation, Floats, ReadWarning
from bipedjax.io.elevation.raw import Raw, ReadOptions, empty_crop, in_crop
from bipedjax.io.elevation.segmentation import Cloud
from bipedjax.io.elevation.surfaces import FEWEST, SPARSE, nearest, point_spacing
from bipedjax.io.elevation.units import DEGREES, Units, find_units, parse_units

# For each upward axis, the file's axes that become x, y and z, and their signs. All are rotations,
# since a reflection would swap left and right.
TURNS = {
    "z": ((0, 1, 2), (1, 1, 1)),
    "y": ((0, 2, 1), (1, -1, 1)),
    "x": ((1, 2, 0), (1, 1, 1)),
    "-z": ((0, 1, 2), (1, -1, -1)),
    "-y": ((0, 2, 1), (1, 1, -1)),
    "-x": ((1, 2, 0), (1, -1, -1)),
}
VAST, WIDE = 1000.0, 200.0  # m; a scan beyond the first is no scan in metres
_PLACED = 1e5  # coordinates this large belong to a map projection


def from_grid(raw: Raw, options: ReadOptions) -> Elevation:
    assert raw.lattice is not None
    if options.up not in (None, "z"):
        raise InputError("this is a grid of heights, which has no axes to turn. Leave --up out.")
    if options.level:
        raise InputError("this is a grid of heights, which cannot be turned. Leave --level out.")
    surfaces.require_one_floor(options.floor)
    grid = np.array(raw.values, np.float64, order="C")
    if holes := np.isnan(grid).sum():
        raw.notes.append(f"{holes:,} of {grid.size:,} cells have no data and are holes.")
    if not raw.grey:
        grid[clean.undeclared_voids(grid, raw.notes)] = np.nan
    rows, columns = np.nonzero(~np.isnan(grid))
    (x, y), (dx, dy) = raw.lattice.origin, raw.lattice.step
    points = np.column_stack([x + dx * columns, y + dy * rows, grid[rows, columns]]).astype(float)
    units = _units(raw, points, options)
    if not raw.scaled:
        raw.notes.append(NO_SCALE)
    (x0, y0, _), (sx, sy, sz) = units.origin, units.scale
    spacing, origin = (dx * sx, dy * sy), ((x - x0) * sx, (y - y0) * sy)
    elevation = _elevation(raw, units.to_metres(points), units, options)
    return replace(elevation, grid=grid * sz, spacing=spacing, grid_origin=origin)


def from_cloud(raw: Raw, options: ReadOptions) -> Elevation:
    points = np.asarray(raw.values, np.float64)
    valid = (np.abs(points[:, :2]) < 1e30).all(axis=1) & ~np.isnan(points[:, 2])
    if not valid.all():
        raw.notes.append(f"Dropped {(~valid).sum():,} points with a missing coordinate or height.")
    missed = clean.missed_returns(points, raw.sensor)
    if missed.any():
        raw.notes.append(f"Dropped {missed.sum():,} missed returns at the sensor's origin.")
    points, valid = _upright(raw, points, options), valid & ~missed
    keep, classes = valid.copy(), np.zeros(len(points)) if raw.classes is None else raw.classes
    if raw.classes is not None and len(points):
        keep &= clean.ground_returns(classes, raw.notes)
    others = valid & ~keep & (np.abs(points[:, 2]) < 1e30)
    keep[keep] = ~clean.undeclared_voids(points[keep, 2], raw.notes)
    _check_upright(raw, points[keep], options)
    points, faces, vertical = _plumb(raw, points, points[keep], options)
    if options.crop is not None and keep.any():
        inside = in_crop(points, options.crop)
        if not inside[keep].any():
            raise empty_crop(points[keep].min(axis=0), points[keep].max(axis=0))
        if outside := (keep & ~inside).sum():
            raw.notes.append(f"Dropped {outside:,} points outside the crop.")
        keep, others = keep & inside, others & inside
    units = _units(raw, points[keep], options)
    points = units.to_metres(points)

    harmless = np.isin(classes, clean.HARMLESS_CLASSES)
    scale = _true_scale(raw, points[keep], units, options)
    _check_not_inverted(raw, faces, vertical, scale * units.scale[2], options)
    cloud = Cloud(points[keep], points[others & ~harmless], raw.notes, raw.warnings, scale)
    classes = classes[keep][segmentation.drop_spikes(cloud)]
    if np.isin(classes, clean.GROUND_CLASSES).any():
        segmentation.choose_deck(cloud, classes == clean.BRIDGE_DECK, options.floor)
    elif raw.one_surface or segmentation.is_height_map(cloud.ground):
        surfaces.require_one_floor(options.floor)
    else:
        segmentation.separate(cloud, options.floor)
    segmentation.add_obstacles(cloud)
    if scale == 1 and (doubled := layers.doubled_floor(cloud.ground)):
        raw.notes.append(doubled)
    cloud.dropped["other classes"] = np.concatenate([cloud.others, points[others & harmless]])
    cloud.dropped["missed returns"] = points[missed]
    return _from_sorted(raw, cloud, units, options)


def from_mesh(raw: Raw, options: ReadOptions) -> Elevation:
    assert raw.faces is not None
    vertices = _upright(raw, np.asarray(raw.values, np.float64), options)
    low = vertices.min(axis=0)
    # The vertices of a box say nothing of which way its broad faces point.
    shape = meshes.points_on(vertices[raw.faces] - low, np.ptp(vertices, axis=0).max() / 100) + low
    _check_upright(raw, shape, options)
    vertices, faces, vertical = _plumb(raw, vertices, shape, options)
    low, high = vertices.min(axis=0), vertices.max(axis=0)
    window = np.stack([low, high])
    if (crop := options.crop) is not None:
        window[:, :2] = np.maximum(low[:2], crop[:2]), np.minimum(high[:2], crop[2:])
        if (window[0, :2] >= window[1, :2]).any():
            raise empty_crop(low, high)
    units = _units(raw, window, options)
    vertices, window = units.to_metres(vertices), units.to_metres(window)
    scale = _true_scale(raw, window, units, options)
    if not meshes.is_solid(vertices[raw.faces]):
        _check_not_inverted(raw, faces, vertical, scale * units.scale[2], options)
    upper, others, spacing = meshes.sample_mesh(scale * vertices, raw.faces, scale * window[:, :2])
    if not len(upper):
        raise InputError("the mesh has no upper surface here. Check --up, and the crop if any.")
    cloud = Cloud(upper / scale, others / scale, raw.notes, raw.warnings, scale, spacing / scale)
    raw.notes.append(f"A mesh: its upper surfaces were sampled every {cloud.spacing:.3g} m.")
    segmentation.separate(cloud, options.floor, scanned=False)
    segmentation.add_obstacles(cloud)
    return _from_sorted(raw, cloud, units, options)


def _upright(raw: Raw, points: Floats, options: ReadOptions) -> Floats:
    """The points with z up."""
    if (up := options.up or raw.up) == "z":
        return points
    axes, signs = TURNS[up]
    names = ", ".join("-" * (sign < 0) + "xyz"[i] for i, sign in zip(axes, signs, strict=True))
    raw.notes.append(f"{up} is up: x, y, z here and in every option are the file's {names}.")
    return points[:, axes] * signs + 0.0  # which clears -0.0


def _has_free_axes(raw: Raw, options: ReadOptions) -> bool:
    """Whether the axes are alike, and nothing in the file ties one of them to gravity."""
    one_unit = raw.z_unit in (None, raw.xy_unit) and len(set(parse_units(options.units))) < 2
    return one_unit and raw.crs is None and not raw.one_surface


def _plumb(
    raw: Raw, points: Floats, surface: Floats, options: ReadOptions
) -> tuple[Floats, gravity.Faces | None, gravity.Vertical | None]:
    """The points, levelled if that was asked for, and what their `surface` shows of gravity."""
    free = _has_free_axes(raw, options) and not raw.designed and raw.xy_unit not in DEGREES
    if not free or len(surface) < FEWEST:
        if options.level:
            raise InputError(
                "--level is for scans in a frame of their own, with one unit and at least "
                f"{FEWEST} points. Leave it out."
            )
        return points, None, None
    faces = gravity.Faces.of(surface)
    vertical = gravity.find_vertical(faces)
    if options.level:
        points = gravity.levelled(points, faces, vertical, raw.notes)
    elif vertical is not None and vertical.tilt >= gravity.SLIGHT_TILT:
        raw.notes.append(
            f"Warning: the walls lean by {vertical.tilt:.1f}°, so the scan is probably tilted and "
            "its slopes are wrong by that much. --level turns it upright."
        )
    return points, faces, vertical


def _check_not_inverted(
    raw: Raw,
    faces: gravity.Faces | None,
    vertical: gravity.Vertical | None,
    metres: float,
    options: ReadOptions,
) -> None:
    if faces is None or options.up or options.relief is not None:
        return
    if sign := gravity.why_upside_down(faces, vertical, metres):
        opposite = raw.up[1:] if raw.up.startswith("-") else f"-{raw.up}"
        raw.warnings.append(
            ReadWarning(
                f"it seems to be upside down: {sign}. If so, pass --up={opposite}. If it is right "
                f"as it is, pass --up={raw.up}."
            )
        )


def _check_upright(raw: Raw, points: Floats, options: ReadOptions) -> None:
    """Refuse a cloud that is taller than wide, and whose surfaces mostly face sideways."""
    if options.up or raw.designed or not _has_free_axes(raw, options):
        return
    if len(points) < FEWEST or np.abs(np.median(points[:, :2], axis=0)).max() > _PLACED:
        return
    points = np.unique(points[np.random.default_rng(0).permutation(len(points))[:20_000]], axis=0)
    extent = np.ptp(np.quantile(points, [0.01, 0.99], axis=0), axis=0)
    axis = int(extent[:2].argmin())
    # Heights that will be stretched may be in any unit, so only a thin slab is suspect then.
    widest = extent[2] if options.relief is None else 0.3 * min(extent[2], extent[1 - axis])
    if not extent[axis] < widest or extent[2] > 10 * extent[1 - axis]:
        return
    near = points[nearest(points, points[:: 1 + len(points) // 2000], 12)[1]]
    near = near - near.mean(axis=1, keepdims=True)
    normals = np.linalg.eigh(np.einsum("nki,nkj->nij", near, near))[1][:, :, 0]
    facing = (np.abs(normals) > np.cos(np.radians(30))).mean(axis=0)
    sideways = facing[axis] > max(0.3, 1.2 * facing[2])
    if sideways and clean.why_no_area(points[:, [1 - axis, 2]], gridded=False) is None:
        up, likely = raw.up, ("xz" if raw.up == "y" else "xy")[axis]
        raise InputError(
            f"with {up} up this is a wall, {extent[2]:.3g} high and {extent[axis]:.3g} deep. If "
            f"{likely} is up, pass --up {likely}. If it is right as it is, pass --up {up}."
        )


def _units(raw: Raw, points: Floats, options: ReadOptions) -> Units:
    if not len(points):
        raise InputError("no valid height was found. Check the file, and the crop if any.")
    low, high = points.min(axis=0), points.max(axis=0)
    if raw.lattice is None and len(points) >= FEWEST:  # spikes must not pass for relief
        low[2], high[2] = np.quantile(points[:, 2], [0.02, 0.98])
    return find_units(raw, low, high, parse_units(options.units))


def _true_scale(raw: Raw, points: Floats, units: Units, options: ReadOptions) -> float:
    """The factor from these points to true metres: 1, unless --size stands in for their unit.

    Points near the origin, with no unit, are suspect if they would be very far apart as metres.
    """
    low, high = np.quantile(points[:, :2], [0.01, 0.99], axis=0)
    if not units.assumed[0] or raw.format == "GLB mesh" or np.abs([low, high]).max() > _PLACED:
        return 1.0
    bulk, extent = (high - low).max(), float(np.ptp(points[:, :2], axis=0).max())
    if bulk <= WIDE or (bulk <= VAST and point_spacing(points) <= SPARSE):
        return 1.0
    if options.size is not None and 0 < options.size < extent:
        return options.size / extent
    message = (
        f"no unit is stated, and as metres this is {extent:,.0f} m across. Pass --units mm (or cm, "
        "in, ft), or --units m if that is right."
    )
    if raw.scan and extent > VAST and options.size is None:
        raise InputError(message)
    raw.warnings.append(ReadWarning(message, "size"))
    return 1.0


def _from_sorted(raw: Raw, cloud: Cloud, units: Units, options: ReadOptions) -> Elevation:
    points = clean.without_repeats(cloud.ground, raw.notes)
    return replace(
        _elevation(raw, points, units, options),
        obstacles=cloud.obstacles,
        obstacle_radius=1.5 * cloud.spacing,
        dropped={reason: points for reason, points in cloud.dropped.items() if len(points)},
    )


def _elevation(raw: Raw, points: Floats, units: Units, options: ReadOptions) -> Elevation:
    no_area = clean.why_no_area(points[:, :2], gridded=raw.lattice is not None)
    width, relief = np.ptp(points[:, :2], axis=0).max(), np.ptp(points[:, 2])
    if no_area is not None:
        raw.notes.append(no_area)
    elif raw.scaled and relief > 2 * width and units.assumed[1] and not options.up:
        message = (
            f"heights span {relief:.4g} m over only {width:.4g} m of ground. Give their unit, as "
            "in --units m,mm, or the upward axis with --up."
        )
        raw.warnings.append(ReadWarning(message, "relief"))
    unscaled = "cell", "unstated" if units.assumed[1] else units.names[1]
    return Elevation(
        points=points,
        file_origin=units.origin,
        file_scale=units.scale,
        file_units=units.names if raw.scaled else unscaled,
        crs=None if raw.crs is None else raw.crs.name,
        format=raw.format,
        scaled=raw.scaled,
        no_area=no_area,
        notes=tuple(raw.notes),
        warnings=tuple(raw.warnings),
    )
