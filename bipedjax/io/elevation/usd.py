"""A USD stage as terrain, read by usd-core: what is drawn or can be touched, without the robot."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Indices
from bipedjax.io.elevation.raw import Crop, Raw, need, require_few
from bipedjax.io.elevation.scenes import Scene, rectangle, solid, triangulate
from bipedjax.io.elevation.stated import unit_of_size

SUFFIXES = ".usd", ".usda", ".usdc", ".usdz"
_AXES = {"X": [2, 0, 1], "Y": [1, 2, 0], "Z": [0, 1, 2]}  # rotations that take z to each axis


def read_usd(path: Path, crop: Crop | None) -> Raw:
    usd, geom, tf = (need(f"pxr.{name}", "usd") for name in ("Usd", "UsdGeom", "Tf"))
    # While this lives, USD's own warnings are not printed.
    _quiet = need("pxr.UsdUtils", "usd").CoalescingDiagnosticDelegate()
    try:
        stage = usd.Stage.Open(str(path))
    except tf.ErrorException as error:
        raise ValueError(error.args[0].commentary) from None
    if errors := stage.GetCompositionErrors():
        cause = " ".join(str(errors[0]).split())[:200].rstrip(".")
        raise InputError(f"part of the stage is missing ({cause}). Collect or flatten it.")

    scene, robots = Scene(), _robots(stage)
    if robots:
        scene.notes.append(f"Left out the robot at {', '.join(map(str, robots[:3]))}.")
    reader = _Reader(robots)
    for prim, pose in reader.shapes(stage.GetPseudoRoot()):
        if prim.GetTypeName() == "Plane" and _collides(prim):  # which has no edge in physics
            scene.endless.append(pose[:, [*np.argsort(_AXES[reader.value(prim, "axis")]), 3]])
        elif len((shape := reader.shape(prim))[1]):
            scene.parts.append((pose, *shape))
    metres = geom.GetStageMetersPerUnit(stage)
    raw = scene.mesh("USD", metres)
    raw.up = geom.GetStageUpAxis(stage).lower()
    if (unit := unit_of_size(metres)) is None:
        raw.values, unit = raw.values * metres, "metre"
    raw.xy_unit = raw.z_unit = unit
    if not geom.StageHasAuthoredMetersPerUnit(stage):
        raw.notes.append("No metersPerUnit: USD's rule is centimetres. --units m,m overrules it.")
    return raw


def _collides(prim: Any) -> bool:
    enabled = prim.GetAttribute("physics:collisionEnabled")
    return "PhysicsCollisionAPI" in prim.GetAppliedSchemas() and enabled.Get() is not False


def _robots(stage: Any) -> list[Any]:
    """The paths of articulations that move about: each root, and the links jointed to it."""
    physics, sdf = need("pxr.UsdPhysics", "usd"), need("pxr.Sdf", "usd")
    joints = [physics.Joint(prim) for prim in stage.Traverse() if prim.IsA(physics.Joint)]
    pairs = [{*j.GetBody0Rel().GetTargets(), *j.GetBody1Rel().GetTargets()} for j in joints]
    found = []
    for root in (p for p in stage.Traverse() if p.HasAPI(physics.ArticulationRootAPI)):
        links, own = {root.GetPath()}, []
        while near := [p for p in pairs if p not in own and any(_under(b, links) for b in p)]:
            links, own = links.union(*near), own + near
        # A joint with one body holds it to the world, as a door or an arm is held.
        if own and all(len(pair) == 2 for pair in own):
            found += sdf.Path.RemoveDescendentPaths(list(links))
    return found


def _under(path: Any, roots: Any) -> bool:
    return any(path.HasPrefix(root) for root in roots)


class _Reader:
    """Shapes and their poses, at the stage's earliest time."""

    def __init__(self, left_out: list[Any]) -> None:
        self.usd, self.geom = need("pxr.Usd", "usd"), need("pxr.UsdGeom", "usd")
        self.time, self.left_out = self.usd.TimeCode.EarliestTime(), left_out
        self.poses, self.triangles = self.geom.XformCache(self.time), 0

    def value(self, prim: Any, name: str) -> Any:
        return prim.GetAttribute(name).Get(self.time)

    def pose(self, prim: Any) -> Floats:
        return np.array(self.poses.GetLocalToWorldTransform(prim)).T

    def shapes(self, root: Any) -> Iterator[tuple[Any, Floats]]:
        prims = iter(self.usd.PrimRange(root, self.usd.TraverseInstanceProxies()))
        for prim in prims:
            if _under(prim.GetPath(), self.left_out):
                prims.PruneChildren()
            elif prim.IsA(self.geom.PointInstancer):
                prims.PruneChildren()
                yield from self._instances(prim)
            elif prim.IsA(self.geom.Gprim) and (_collides(prim) or self._is_drawn(prim)):
                yield prim, self.pose(prim)

    def _is_drawn(self, prim: Any) -> bool:
        image = self.geom.Imageable(prim)
        visible = image.ComputeVisibility(self.time) != "invisible"
        return visible and image.ComputePurpose() in ("default", "render")

    def _instances(self, prim: Any) -> Iterator[tuple[Any, Floats]]:
        instancer, kinds = self.geom.PointInstancer(prim), self.geom.PointInstancer
        prototypes = []
        for path in instancer.GetPrototypesRel().GetTargets():
            root = prim.GetStage().GetPrimAtPath(path)
            outer = self.pose(root.GetParent())
            prototypes.append([(p, np.linalg.solve(outer, at)) for p, at in self.shapes(root)])
        places = instancer.ComputeInstanceTransformsAtTime(
            self.time, self.time, kinds.ExcludeProtoXform, kinds.IgnoreMask
        )
        shown = instancer.ComputeMaskAtTime(self.time) or [True] * len(places)
        indices = self.value(prim, "protoIndices") or ()
        for index, place, show in zip(indices, places, shown, strict=True):
            for shape, pose in prototypes[index] if show else ():
                yield shape, self.pose(prim) @ np.array(place).T @ pose

    def shape(self, prim: Any) -> tuple[Floats, Indices]:
        kind = prim.GetTypeName()
        if kind == "Mesh":
            vertices, faces = self._mesh(prim)
        elif kind in ("Cube", "Sphere"):
            half = self.value(prim, "size") / 2 if kind == "Cube" else self.value(prim, "radius")
            vertices, faces = solid("box" if kind == "Cube" else "ellipsoid", np.full(3, half))
        elif kind in ("Cylinder", "Cone", "Capsule"):
            radius, height = self.value(prim, "radius"), self.value(prim, "height")
            vertices, faces = solid(kind.lower(), np.array([radius, radius, height / 2]))
        elif kind == "Plane":
            sides = np.array([self.value(prim, "width"), self.value(prim, "length")])
            vertices, faces = rectangle(sides[:: 1 if self.value(prim, "axis") == "Z" else -1] / 2)
        else:  # leaving it out could hide an obstacle
            raise InputError(
                f"{prim.GetPath()} is of the type {kind}, which is not read. Convert it to a "
                "mesh, or make it invisible."
            )
        self.triangles += len(faces)
        require_few(self.triangles, "Simplify the stage", what="triangles")
        axis = "Z" if kind in ("Mesh", "Cube", "Sphere") else self.value(prim, "axis")
        return vertices[:, _AXES[axis]], faces

    def _mesh(self, prim: Any) -> tuple[Floats, Indices]:
        vertices = np.array(self.value(prim, "points") or (), float).reshape(-1, 3)
        counts, corners, holes = (
            np.array(self.value(prim, name) or (), int)
            for name in ("faceVertexCounts", "faceVertexIndices", "holeIndices")
        )
        if counts.sum() != len(corners) or not ((corners >= 0) & (corners < len(vertices))).all():
            raise ValueError(f"the faces of {prim.GetPath()} do not match its points")
        faces, polygons = triangulate(vertices, counts, corners)
        faces = faces[~np.isin(polygons, holes)]
        return vertices, faces[:, :: -1 if self.value(prim, "orientation") == "leftHanded" else 1]
