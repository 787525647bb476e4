"""Triangle meshes (STL, OBJ, GLB, and PLY with faces), read by trimesh and sampled as points."""

import io
import re
from collections import Counter
from pathlib import Path

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Indices, Mask
from bipedjax.io.elevation.raw import (
    CROP_IT,
    Crop,
    Raw,
    need,
    require_all,
    require_few,
    require_small,
)
from bipedjax.io.elevation.stated import read_comments
from bipedjax.io.elevation.surfaces import HEADROOM
from bipedjax.io.elevation.text import read_lines

MAX_MESH_BYTES = 250_000_000
_SIMPLIFY = "Simplify the mesh, or cut out the part to walk on"
FINEST, USUAL = 0.02, 0.05  # m between rays
MAX_RAYS = 1_000_000
MAX_TESTS = 200_000_000  # of a ray against a triangle
_BATCH = 1_000_000
_TOUCHING = 1e-4  # m

Part = tuple[Floats, Floats, Indices]  # a (4, 4) pose, (n, 3) vertices, and (m, 3) faces


def read_stl(path: Path, crop: Crop | None) -> Raw:
    require_small(path.stat().st_size, MAX_MESH_BYTES, _SIMPLIFY)
    data = path.read_bytes()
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
    comments = [line for line in lines[:50] if line.startswith("#")]
    doubt = _require_whole_obj(lines, geometry, comments)
    raw = load_mesh(geometry.encode(), "obj")
    raw.notes += doubt
    read_comments(raw, comments)
    return raw


def _require_whole_obj(lines: list[str], geometry: str, comments: list[str]) -> list[str]:
    """OBJ has no end mark, so a cut shows only by what it leaves. Returns notes of any doubt."""
    counts = Counter(line.partition(" ")[0] for line in geometry.split("\n"))
    for key, word in (("v", "vertices"), ("f", "faces")):
        stated = [re.fullmatch(rf"#\s*{word}\s*:\s*(\d+)", line, re.I) for line in comments]
        if counts[key] < (promised := max((int(m[1]) for m in stated if m), default=0)):
            require_all(counts[key], promised)
    last = next((line for line in reversed(lines) if line), "").partition("#")[0].split()
    if last[:1] in (["v"], ["vn"], ["f"]) and (
        len(last) < 4 or len({corner.count("/") for corner in last[1:]}) > 1
    ):
        raise ValueError("its last line is cut short")
    if not counts["f"]:
        if counts["vt"] or any(line.startswith("usemtl") for line in lines[-3:]):
            raise ValueError("it ends before its faces")
        return []
    corners = " ".join(re.findall(r"^[flp] ([^#\n\\]*)", geometry, re.MULTILINE)).split()
    used = np.unique(np.array(corners, int))
    if used[0] < 0 or len(used) >= counts["v"]:  # negative ones count back from their own line
        return []
    unused = f"{counts['v'] - len(used):,} of its {counts['v']:,} vertices belong to no face"
    if lines[-1] and last[:1] in (["v"], ["vn"], ["vt"], ["f"]):
        raise ValueError(f"it ends within a line, and {unused}")
    return [f"Warning: {unused}. The file may be truncated."]


def read_glb(path: Path, crop: Crop | None) -> Raw:
    require_small(path.stat().st_size, MAX_MESH_BYTES, _SIMPLIFY)
    data = path.read_bytes()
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
    if meshes:
        raw = join_parts(kind.upper(), [(m, part.vertices, part.faces) for m, part in meshes])
    else:
        require_few(sum(len(part.vertices) for _, part in parts), _SIMPLIFY)
        vertices = [trimesh.transform_points(part.vertices, matrix) for matrix, part in parts]
        raw = Raw(kind.upper(), np.concatenate(vertices))
    raw.scan = True
    return raw


def join_parts(format: str, parts: list[Part]) -> Raw:
    require_few(sum(len(faces) for _, _, faces in parts), _SIMPLIFY)
    placed = [vertices @ matrix[:3, :3].T + matrix[:3, 3] for matrix, vertices, _ in parts]
    vertices, starts = np.concatenate(placed), np.cumsum([0, *map(len, placed)])
    faces = np.concatenate(
        [  # a mirrored part has its faces inside out
            faces[:, :: -1 if np.linalg.det(matrix) < 0 else 1] + start
            for (matrix, _, faces), start in zip(parts, starts, strict=False)
        ]
    )
    if faces.min() < 0 or not np.isfinite(vertices[faces]).all():
        raise ValueError("a face has a corner that is missing")
    used, faces = np.unique(faces, return_inverse=True)
    return Raw(f"{format} mesh", vertices[used], faces=faces.reshape(-1, 3))


def is_solid(triangles: Floats) -> bool:
    """Whether the faces look outwards, as a solid's do. Those of a scanned room look inwards."""
    return bool(np.linalg.det(triangles - triangles.mean(axis=(0, 1))).sum() > 0)


def sample_mesh(vertices: Floats, faces: Indices, window: Floats) -> tuple[Floats, Floats, float]:
    """Points on upper surfaces, points on sides and undersides, and the spacing of the rays.

    A grid of vertical rays covers `window`, which is two corners (x, y). Everything is in metres.
    """
    corner = np.append(window[0], 0)
    triangles, extent = (vertices - corner)[faces], window[1] - window[0]
    inside = (triangles.max(axis=1)[:, :2] >= 0) & (triangles.min(axis=1)[:, :2] <= extent)
    triangles = triangles[inside.all(axis=1)]
    if not len(triangles) or extent.min() <= 0:
        return np.empty((0, 3)), np.empty((0, 3)), USUAL
    edges = triangles[:, 1:] - triangles[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1])
    detail = min(np.median(np.linalg.norm(edges, axis=2)), extent.max() / 160)
    spacing = float(max(np.clip(detail, FINEST, USUAL), np.sqrt(extent.prod() / MAX_RAYS)))
    step = extent / np.clip(np.rint(extent / spacing), 1, MAX_RAYS)

    size = np.linalg.norm(normals, axis=1)
    flat = np.abs(normals[:, 2]) > 1e-6 * size
    rays, heights, face = _cast(triangles[flat], step, np.rint(extent / step))
    upper, other = _exposed(rays, heights, normals[flat][face, 2] > 0)
    points = np.column_stack([rays * step, heights])
    sides = points_on(triangles[np.abs(normals[:, 2]) < 0.5 * size], spacing)
    sides = sides[(np.abs(sides[:, :2] - extent / 2) <= extent / 2 + _TOUCHING).all(axis=1)]
    return points[upper] + corner, np.concatenate([points[other], sides]) + corner, spacing


def points_on(triangles: Floats, spacing: float) -> Floats:
    """Random points about `spacing` apart."""
    trimesh = need("trimesh")
    mesh = trimesh.Trimesh(**trimesh.triangles.to_kwargs(triangles), process=False)
    count = min(int(mesh.area / spacing**2), MAX_RAYS) if len(triangles) else 0
    if not count:
        return np.empty((0, 3))
    return np.asarray(trimesh.sample.sample_surface(mesh, count, seed=0)[0])


def _cast(triangles: Floats, step: Floats, last: Floats) -> tuple[Indices, Floats, Indices]:
    """Every meeting of a ray and a triangle: the ray's column and row, the height, the triangle.

    Rays on a grid need no search tree, so this is far quicker than trimesh's general ray casting.
    """
    plan = triangles[:, :, :2] / step
    first = np.maximum(np.ceil(plan.min(axis=1) - 1e-6), 0).astype(int)
    sides = np.maximum(np.minimum(np.floor(plan.max(axis=1) + 1e-6), last) - first + 1, 0)
    starts = np.concatenate([[0], np.cumsum(sides.prod(axis=1))]).astype(int)
    if starts[-1] > MAX_TESTS:
        raise InputError(f"the mesh has too many long triangles above one another. {CROP_IT}.")
    to_weights = np.linalg.inv(np.swapaxes(plan[:, 1:] - plan[:, :1], 1, 2))
    hits = [(np.empty((0, 2), int), np.empty(0), np.empty(0, int))]
    for begin in range(0, starts[-1], _BATCH):
        test = np.arange(begin, min(begin + _BATCH, starts[-1]))
        face = np.searchsorted(starts, test, side="right") - 1
        within = np.divmod(test - starts[face], sides[face, 1].astype(int))
        ray = first[face] + np.column_stack(within)
        weights = np.einsum("nij,nj->ni", to_weights[face], ray - plan[face, 0])
        weights = np.column_stack([1 - weights.sum(axis=1), weights])
        hit = (weights >= -1e-7).all(axis=1)
        heights = np.sum(weights[hit] * triangles[face[hit], :, 2], axis=1)
        hits.append((ray[hit], heights, face[hit]))
    rays, heights, face = map(np.concatenate, zip(*hits, strict=True))
    return rays, heights, face


def _exposed(rays: Indices, heights: Floats, faces_up: Mask) -> tuple[Indices, Indices]:
    """Hits on a surface with air above it, and hits on undersides above such a surface."""
    if not len(rays):
        return np.empty(0, int), np.empty(0, int)
    label = rays[:, 0] * (rays[:, 1].max() + 1) + rays[:, 1]
    if len(np.unique(label[faces_up])) < 0.9 * len(np.unique(label)):
        faces_up = ~faces_up if faces_up.mean() < 0.1 else _two_sided(label, heights, faces_up)
    # From the top down. Where a solid rests on a floor, the floor comes first: it is inside.
    order = np.lexsort((-heights - _TOUCHING * faces_up, label))
    label, z, up = label[order], heights[order], faces_up[order]
    new = np.diff(label, prepend=-1) > 0
    drop = -np.diff(z, prepend=z[0])
    under_a_top = ~new & np.roll(up, 1)
    closed = np.append(~new[1:] & ~up[1:], False)
    # Two tops in a row, far apart and with no underside to follow, are a roof over a floor.
    upper = up & ~(under_a_top & (closed | (drop < HEADROOM)))
    cell = np.cumsum(new) - 1
    lowest = np.minimum.reduceat(np.where(upper, z, np.inf), np.flatnonzero(new))[cell]
    return order[upper], order[~up & (z > lowest)]


def _two_sided(label: Indices, heights: Floats, faces_up: Mask) -> Mask:
    """Faces that point either way: where a ray meets no top, its lowest hit serves as one."""
    order = np.lexsort((heights, label))
    lowest = np.zeros(len(label), bool)
    lowest[order[np.diff(label[order], prepend=-1) > 0]] = True
    bare = lowest & ~np.isin(label, label[faces_up])
    if not faces_up.any():
        return bare
    # Unless it lies far above every top: that is a ceiling under which no floor was scanned.
    return faces_up | (bare & (heights < np.median(heights[faces_up]) + HEADROOM))
