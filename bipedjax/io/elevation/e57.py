"""E57 files of laser scanners, read by pye57: every station's points, placed by its pose."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from bipedjax.errors import InputError
from bipedjax.io.elevation.clouds import MAX_SCANNED
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.raw import CROP_IT, Crop, Raw, empty_crop, in_crop, need, require_few

_AXES = {"cartesian": ("X", "Y", "Z"), "spherical": ("Range", "Azimuth", "Elevation")}
_CHUNK = 1_000_000


def read_e57(path: Path, crop: Crop | None) -> Raw:
    pye57 = need("pye57", "e57")
    try:
        return _read(pye57, path, crop)
    except pye57.libe57.E57Exception as error:  # the rest is for its developers
        raise ValueError(str(error).partition("\n")[0]) from None


def _read(pye57: Any, path: Path, crop: Crop | None) -> Raw:
    """In chunks, so that a crop of a large survey fits in memory."""
    parts, corners, kept, valid = [np.empty((0, 3))], [], 0, 0
    with pye57.E57(str(path)) as file:
        scans = [file.get_header(index) for index in range(file.scan_count)]
        count = sum(scan.point_count for scan in scans)
        if crop is None:
            require_few(count, CROP_IT)
        require_few(count, "Export fewer stations", MAX_SCANNED)
        for scan in scans:
            turn = Rotation.from_quat(_pose(scan, "rotation", "xyzw", (0, 0, 0, 1))).as_matrix()
            shift = _pose(scan, "translation", "xyz", (0, 0, 0))
            for points in _chunks(file, scan):
                points, valid = points @ turn.T + shift, valid + len(points)
                corners += [points.min(axis=0), points.max(axis=0)]
                parts.append(points if crop is None else points[in_crop(points, crop)])
                require_few(kept := kept + len(parts[-1]), CROP_IT)
    if valid and not kept:
        raise empty_crop(np.min(corners, axis=0), np.max(corners, axis=0))
    notes = [f"Joined {len(scans)} scans, each placed by its pose."] if len(scans) > 1 else []
    if valid < count:
        notes.append(f"Dropped {count - valid:,} beams that hit nothing.")
    if kept < valid:
        notes.append(f"Read {kept:,} of {valid:,} points, by the crop.")
    return Raw("E57", np.concatenate(parts), xy_unit="metre", z_unit="metre", notes=notes)


def _pose(scan: Any, part: str, names: str, default: tuple[float, ...]) -> Floats:
    """By name, since pye57 takes the numbers in whichever order the file has them."""
    if not scan.node.isDefined(f"pose/{part}"):
        return np.array(default, float)
    return np.array([scan.node["pose"][part][name].value() for name in names], float)


def _chunks(file: Any, scan: Any) -> Iterator[Floats]:
    """The returns of one station, in its own frame."""
    if not scan.point_count:
        return
    system = next((s for s in _AXES if s + _AXES[s][0] in scan.point_fields), None)
    if system is None:
        raise InputError("a scan has no coordinates. Export it again with x, y and z.")
    axes, invalid = [system + axis for axis in _AXES[system]], f"{system}InvalidState"
    fields = [*axes, invalid] if invalid in scan.point_fields else axes
    data, buffers = file.make_buffers(fields, min(scan.point_count, _CHUNK))
    reader = scan.points.reader(buffers)
    try:
        while count := reader.read():
            points = np.column_stack([data[axis][:count] for axis in axes])
            if system == "spherical":
                points = need("pye57.utils", "e57").convert_spherical_to_cartesian(points)
            hit = points.any(axis=1) & np.isfinite(points).all(axis=1)
            if invalid in data:
                hit &= data[invalid][:count] == 0
            if hit.any():
                yield points[hit]
    finally:
        reader.close()
