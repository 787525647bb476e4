"""Point clouds: PLY, PCD, LAS and LAZ."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bipedjax.errors import InputError
from bipedjax.io.elevation.clean import GROUND_CLASSES, WALKABLE_CLASSES
from bipedjax.io.elevation.columns import find_columns
from bipedjax.io.elevation.meshes import load_mesh
from bipedjax.io.elevation.raw import (
    Crop,
    Raw,
    crop_it,
    empty_crop,
    in_crop,
    need,
    require_all,
    require_few,
)
from bipedjax.io.elevation.stated import read_comments
from bipedjax.io.elevation.text import decode, read_lines
from bipedjax.io.elevation.units import METRES

_THIN_IT = "Thin the cloud, or convert it to LAS, which --crop can read in part"
MAX_SCANNED = 500_000_000  # a crop still has to pass over every point of the file
FAINT = 0.2  # opacity

_UNIT_CODES = {9001: "metre", 9002: "foot", 9003: "US survey foot"}
_PROJECTION, _LINEAR_UNITS, _VERTICAL_CRS, _VERTICAL_UNITS = 3072, 3076, 4096, 4099  # GeoTIFF keys


def read_ply(path: Path, crop: Crop | None) -> Raw:
    plyfile = need("plyfile")
    header = _header(path, r"^\s*end_header")
    counts = dict(re.findall(r"^\s*element\s+(\S+)\s+(\d+)", header, re.MULTILINE))
    require_few(max(map(int, counts.values()), default=0), _THIN_IT)
    if "vertex" not in counts:
        raise InputError("this PLY file has no vertices. Export the points again.")
    text = None
    if re.search(r"^\s*format\s+ascii", header, re.MULTILINE):
        lines = [line.strip() for line in read_lines(path)]
        text = "\n".join(line for line in lines if line and not line.startswith("comment")) + "\n"
        # The digits may hold more than the declared float32 can, as with UTM coordinates.
        text = re.sub(r"^property\s+float(32)?\s", "property double ", text, flags=re.MULTILINE)
        rows = text.partition("end_header")[2].count("\n") - 1
        require_all(rows, sum(map(int, counts.values())))
    # A few faces among many loose vertices do not make a cloud a mesh.
    if 10 * int(counts.get("face", 0)) >= max(1, int(counts["vertex"])):
        raw = load_mesh(path.read_bytes() if text is None else text.encode(), "ply")
    else:
        cloud = plyfile.PlyData.read(str(path) if text is None else io.StringIO(text))
        raw = _without_faint_splats(cloud["vertex"].data)
    raw.scan = True
    read_comments(raw, re.findall(r"^\s*(?:comment|obj_info)\s+(.*)", header, re.MULTILINE))
    return raw


def _without_faint_splats(records: NDArray[Any]) -> Raw:
    """Training leaves faint Gaussians floating in the air and under the ground."""
    raw = from_records("PLY", records)
    if not {"opacity", "scale_0"} <= set(records.dtype.names or ()):
        return raw
    opacity = records["opacity"].astype(float)
    if records["opacity"].dtype.kind != "f":
        opacity /= 255
    elif ((opacity < 0) | (opacity > 1)).any():  # as is usual, they are stored as logits
        opacity = special.expit(opacity)
    keep = opacity >= FAINT
    raw.values, raw.classes = raw.values[keep], None if raw.classes is None else raw.classes[keep]
    raw.notes.append(
        f"Gaussian splats, read at their centres. Dropped {(~keep).sum():,} with an opacity under "
        f"{FAINT:g}."
    )
    return raw


def read_pcd(path: Path, crop: Crop | None) -> Raw:
    pypcd4 = need("pypcd4")
    header = [line.strip() for line in _header(path, r"^\s*DATA\s+\w+").splitlines()]
    metadata = pypcd4.MetaData.parse_header(header)
    require_few(metadata.points, _THIN_IT)
    if metadata.data == "ascii":
        lines = [line.strip() for line in read_lines(path)]
        start = next(i for i, line in enumerate(lines) if line.startswith("DATA")) + 1
        rows = [line for line in lines[start:] if line and not line.startswith("#")]
        require_all(len(rows), metadata.points)
        # float64 whatever the header says, for the same reason as in a PLY file.
        dtype = np.dtype([(name, np.float64) for name in metadata.build_dtype().names])
        records = np.loadtxt(rows, dtype, ndmin=1) if rows else np.empty(0, dtype)
    else:
        records = pypcd4.PointCloud.from_path(path).pc_data
        require_all(len(records), metadata.points)
    raw = from_records("PCD", records)
    raw.scan, raw.sensor = True, tuple(np.array(metadata.viewpoint[:3], np.float32).tolist())
    read_comments(raw, [line for line in header if line.startswith("#")])
    return raw


def from_records(format: str, records: NDArray[Any]) -> Raw:
    """Points from an array with named fields."""
    names, notes = records.dtype.names or (), []
    # Other fields, such as a height above ground, never compete with a literal x, y and z.
    if {"x", "y", "z"} <= set(names):
        names = [n for n in names if n in ("x", "y", "z") or n.lower().endswith("classification")]
    columns = find_columns(names, notes)
    axes = [records[names[i]] for i in columns.xyz]
    points = np.column_stack(axes).astype(np.float64)
    reach = np.abs(points[np.abs(points) < 1e30]).max(initial=0)
    if axes[0].dtype.itemsize == 4 and axes[0].dtype.kind == "f" and reach > 1e5:
        notes.append(
            "The file stores large coordinates as float32, which rounded them to steps of "
            f"{np.spacing(np.float32(reach)):.2g}. Export doubles to keep the detail."
        )
    classes = None if columns.classes is None else np.array(records[names[columns.classes]])
    return Raw(
        format, points, classes=classes, xy_unit=columns.xy_unit, z_unit=columns.z_unit, notes=notes
    )


def _header(path: Path, last_line: str) -> str:
    """The text header alone, so that a file too large is refused before it is loaded."""
    with path.open("rb") as file:
        text = decode(file.read(65536)).lstrip("\ufeff").replace("\r", "\n")
    end = re.search(last_line, text, re.MULTILINE)
    if end is None:
        raise ValueError("its header is missing or incomplete")
    return text[: end.end()]


def read_las(path: Path, crop: Crop | None) -> Raw:
    """In chunks, so that a crop of a large tile fits in memory."""
    laspy = need("laspy")
    need("pyproj")
    with laspy.open(path) as reader:
        header = reader.header
        remedy = crop_it(header.mins, header.maxs)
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
            raise empty_crop(header.mins, header.maxs)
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
    has_wkt = any(getattr(r, "string", "") and r.record_id == 2112 for r in records)
    if raw.crs is None or not has_wkt:
        return False
    axes, code = raw.crs.axis_info, keys.get(_PROJECTION, 0)
    unit = METRES[raw.xy_unit] if raw.xy_unit else axes[0].unit_conversion_factor
    same_system = not 1024 <= code < 32767 or raw.crs.to_epsg() in (None, code)
    return len(axes) > 2 or not (same_system and np.isclose(unit, axes[0].unit_conversion_factor))
