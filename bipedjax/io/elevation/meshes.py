"""Triangle meshes, through trimesh: STL, OBJ, GLB, and PLY with faces."""

import io
import re
from pathlib import Path

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.raw import Crop, Raw, need, require_few
from bipedjax.io.elevation.stated import read_comments
from bipedjax.io.elevation.text import read_lines

MAX_MESH_BYTES = 250_000_000
_SIMPLIFY = "Simplify the mesh, or cut out the part to walk on"


def read_stl(path: Path, crop: Crop | None) -> Raw:
    data = _read_bytes(path)
    if len(data) == 84 + 50 * int.from_bytes(data[80:84], "little"):
        title = data[:80].decode("latin-1")
    else:
        text = "\n".join(read_lines(path)).strip() if b"\0\0\0\0" not in data else ""
        if not (text.lower().startswith("solid") and "endsolid" in text[-500:].lower()):
            raise ValueError("its length or its last line is wrong")
        title, data = text.partition("\n")[0], text.encode()
    raw = load_mesh(data, "stl")
    read_comments(raw, [title])
    return raw


def read_obj(path: Path, crop: Crop | None) -> Raw:
    lines = [line.strip() for line in read_lines(path)]
    # Only the geometry: materials name other files, and would split the mesh along their seams.
    geometry = "\n".join(line for line in lines if not line.startswith(("#", "mtllib", "usemtl")))
    geometry = re.sub(r"[ \t]+", " ", re.sub(r"/\S*", "", geometry))
    raw = load_mesh(geometry.encode(), "obj")
    read_comments(raw, [line for line in lines[:50] if line.startswith("#")])
    return raw


def read_glb(path: Path, crop: Crop | None) -> Raw:
    data = _read_bytes(path)
    description = data[20 : 20 + int.from_bytes(data[12:16], "little")]
    if re.search(rb"KHR_draco_mesh_compression|_meshopt_compression", description):
        raise InputError("the mesh is compressed. Export it again without Draco or meshopt.")
    raw = load_mesh(data, "glb")
    raw.up = "y"
    raw.notes.append("glTF's rule is metres, with y up.")
    return raw


def load_mesh(data: bytes, kind: str) -> Raw:
    """Every part of a scene, in its place. A file without faces gives its points."""
    trimesh = need("trimesh")
    # From memory, so that the file cannot make trimesh open others.
    scene = trimesh.load_scene(io.BytesIO(data), kind, process=False, skip_materials=True)
    placed = [scene.graph[node] for node in scene.graph.nodes_geometry]
    parts = [(matrix, scene.geometry[name]) for matrix, name in placed]
    meshes = [(matrix, part) for matrix, part in parts if len(getattr(part, "faces", ()))]
    parts = meshes or [(m, part) for m, part in parts if isinstance(part, trimesh.PointCloud)]
    if not parts:
        raise InputError("it holds no triangles and no points. Export the mesh again.")
    require_few(sum(len(part.faces if meshes else part.vertices) for _, part in parts), _SIMPLIFY)
    vertices = [trimesh.transform_points(part.vertices, matrix) for matrix, part in parts]
    raw = Raw(kind.upper(), np.concatenate(vertices), scan=True)
    if meshes:
        starts = np.cumsum([0, *map(len, vertices)])
        faces = np.concatenate(
            [  # a mirrored part has its faces inside out
                part.faces[:, :: -1 if np.linalg.det(matrix) < 0 else 1] + start
                for (matrix, part), start in zip(meshes, starts, strict=False)
            ]
        )
        if faces.min() < 0 or not np.isfinite(raw.values[faces]).all():
            raise ValueError("a face has a corner that is missing")
        used, faces = np.unique(faces, return_inverse=True)
        raw.format, raw.values = f"{raw.format} mesh", raw.values[used]
        raw.faces = faces.reshape(-1, 3)
    return raw


def _read_bytes(path: Path) -> bytes:
    if (size := path.stat().st_size) > MAX_MESH_BYTES:
        raise InputError(
            f"{size / 1e6:,.0f} MB are past the limit of {MAX_MESH_BYTES / 1e6:g} MB. {_SIMPLIFY}."
        )
    return path.read_bytes()
