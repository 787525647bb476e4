"""PLY and PCD point clouds."""

import io
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bipedjax.errors import InputError
from bipedjax.io.elevation.columns import find_columns
from bipedjax.io.elevation.meshes import load_mesh
from bipedjax.io.elevation.raw import Crop, Raw, need, require_all, require_few
from bipedjax.io.elevation.stated import read_comments
from bipedjax.io.elevation.text import decode, read_lines

_THIN_IT = "Thin the cloud, or convert it to LAS, which --crop can read in part"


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
        raw = from_records("PLY", cloud["vertex"].data)
    raw.scan = True
    read_comments(raw, re.findall(r"^\s*(?:comment|obj_info)\s+(.*)", header, re.MULTILINE))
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
