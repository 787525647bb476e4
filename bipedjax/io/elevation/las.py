"""LAS and LAZ lidar files, read in chunks so that a crop of a large tile fits in memory."""

from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.clean import GROUND_CLASSES, WALKABLE_CLASSES
from bipedjax.io.elevation.raw import (
    CROP_IT,
    Crop,
    Raw,
    describe_span,
    empty_crop,
    in_crop,
    need,
    require_all,
    require_few,
)
from bipedjax.io.elevation.units import METRES

MAX_SCANNED = 500_000_000  # a crop still has to pass over every point of the file

_UNIT_CODES = {9001: "metre", 9002: "foot", 9003: "US survey foot"}
_PROJECTION, _LINEAR_UNITS, _VERTICAL_CRS, _VERTICAL_UNITS = 3072, 3076, 4096, 4099  # GeoTIFF keys


def read_las(path: Path, crop: Crop | None) -> Raw:
    laspy = need("laspy")
    need("pyproj")
    with laspy.open(path) as reader:
        header = reader.header
        span = describe_span(header.mins, header.maxs)
        remedy = f"{CROP_IT}; the file spans {span}"
        if crop is None:
            require_few(header.point_count, remedy)
        elif header.point_count > MAX_SCANNED:
            raise InputError(
                f"{header.point_count:,} points are past the limit of {MAX_SCANNED:,} for a "
                "cropped file. Split it into tiles."
            )
        if header.are_points_compressed:
            need("lazrs")
        else:
            stored = (path.stat().st_size - header.offset_to_point_data) // header.point_format.size
            require_all(min(stored, header.point_count), header.point_count)

        points, classes = [np.empty((0, 3))], [np.empty(0, np.uint8)]
        withheld, has_ground = 0, False
        for chunk in reader.chunk_iterator(1_000_000):
            xyz = np.column_stack([chunk.x, chunk.y, chunk.z])
            keep = np.ones(len(xyz), bool) if crop is None else in_crop(xyz, crop)
            deleted = np.asarray(chunk.withheld, bool)
            withheld += int((keep & deleted).sum())
            kinds = np.asarray(chunk.classification)
            has_ground |= bool(np.isin(kinds, GROUND_CLASSES).any())
            points.append(xyz[keep & ~deleted])
            classes.append(kinds[keep & ~deleted])
            require_few(sum(map(len, points)), remedy)

    format = "LAZ" if header.are_points_compressed else "LAS"
    raw = Raw(format, np.concatenate(points), classes=np.concatenate(classes))
    if crop is not None:
        if not len(raw.values):
            raise empty_crop(span)
        # Else a window under a roof or a canopy would pass for a file that was never classified.
        if has_ground and not np.isin(np.concatenate(classes), WALKABLE_CLASSES).any():
            raise InputError("the crop holds no ground returns. Move or widen it.")
        raw.notes.append(f"Read {len(raw.values):,} of {header.point_count:,} points, by the crop.")
    if withheld:
        raw.notes.append(f"Dropped {withheld:,} points marked as withheld.")
    _read_units(header, raw)
    return raw


def _read_units(header: Any, raw: Raw) -> None:
    """laspy's CRS leaves out the vertical keys of files before LAS 1.4, so read those here."""
    pyproj = need("pyproj")
    keys = {
        key.id: key.value_offset
        for record in header.vlrs.get("GeoKeyDirectoryVlr")
        for key in record.geo_keys
    }
    raw.xy_unit = _UNIT_CODES.get(keys.get(_LINEAR_UNITS, 0))
    raw.z_unit = _UNIT_CODES.get(keys.get(_VERTICAL_UNITS, 0))
    try:
        raw.crs = header.parse_crs()  # from the WKT, if there is one
        if keys and _wkt_overrules(header, raw, keys):
            raw.xy_unit = raw.z_unit = None
            raw.notes.append("The file has both WKT and GeoTIFF keys; the WKT was used.")
            return
        if raw.xy_unit and raw.crs is not None and raw.crs.is_geographic and keys.get(1024) == 1:
            raw.crs = None  # a custom projection, of which laspy found only the datum
        if raw.z_unit is None and 1024 <= keys.get(_VERTICAL_CRS, 0) < 32767:
            name = pyproj.CRS.from_epsg(keys[_VERTICAL_CRS]).axis_info[0].unit_name
            raw.z_unit = name if name in _UNIT_CODES.values() else None
    except pyproj.exceptions.CRSError:
        raw.notes.append("Part of the file's coordinate system was not understood, and is ignored.")


def _wkt_overrules(header: Any, raw: Raw, keys: dict[int, int]) -> bool:
    """The keys may only add a vertical unit, to a WKT that has none and that they agree with."""
    records = [*header.vlrs, *(header.evlrs or ())]
    if raw.crs is None or not any(
        getattr(r, "string", "") and r.record_id == 2112 for r in records
    ):
        return False
    axes, code = raw.crs.axis_info, keys.get(_PROJECTION, 0)
    unit = METRES[raw.xy_unit] if raw.xy_unit else axes[0].unit_conversion_factor
    same_system = not 1024 <= code < 32767 or raw.crs.to_epsg() in (None, code)
    return len(axes) > 2 or not (same_system and np.isclose(unit, axes[0].unit_conversion_factor))
