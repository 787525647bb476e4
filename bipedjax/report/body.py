"""Digit's looks. The simulated model has only the soles; these shapes change no physics."""

import itertools
from collections.abc import Sequence

import mujoco
import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import ConvexHull

from bipedjax.robots.digit.model import digit_spec, sole_frame
from bipedjax.robots.digit.parameters import ARM, FOOT, FOOT_SIZE, LEG, RODS, SIDES

Colour = tuple[float, float, float, float]
TEAL, DARK, METAL = (0.05, 0.60, 0.62, 1), (0.16, 0.18, 0.21, 1), (0.80, 0.83, 0.86, 1)
ORIGIN = (0.0, 0.0, 0.0)
ANKLE = LEG["toe-pitch"].offset
HAND = (2.8 * ARM["elbow"].centre[0], 0.0, ARM["elbow"].centre[2])  # m, in the forearm's frame

# Each limb is the hull of some balls: centres in the left link's frame, and radii in m.
# fmt: off
LIMBS = {
    "hip-roll": (DARK, [(ORIGIN, 0.045), (LEG["hip-yaw"].offset, 0.042)]),
    "hip-yaw": (DARK, [(ORIGIN, 0.042), (LEG["hip-pitch"].offset, 0.045)]),
    "hip-pitch": (TEAL, [((x, 0, z), 0.06) for x in (0, 0.12) for z in (-0.02, -0.045)]),
    "knee": (DARK, [(ORIGIN, 0.046), (LEG["shin"].offset, 0.04)]),
    "shin": (METAL, [(ORIGIN, 0.038), (LEG["tarsus"].offset, 0.023)]),
    "tarsus": (METAL, [(ORIGIN, 0.028), ((0.1, -0.034, 0), 0.03), (ANKLE, 0.015)]),
    "heel-spring": (DARK, [(ORIGIN, 0.016), (RODS["achilles-rod"].bottom[1], 0.01)]),
    "toe-a": (DARK, [(ORIGIN, 0.026), (RODS["toe-a-rod"].top[1], 0.009)]),
    "toe-b": (DARK, [(ORIGIN, 0.026), (RODS["toe-b-rod"].top[1], 0.009)]),
    "shoulder-roll": (DARK, [(ORIGIN, 0.04), (ARM["shoulder-pitch"].offset, 0.045)]),
    "shoulder-pitch": (TEAL, [((0, 0, -0.07), 0.052), (ARM["shoulder-yaw"].offset, 0.037)]),
    "shoulder-yaw": (METAL, [(ORIGIN, 0.03), ((0, 0, ARM["elbow"].offset[2]), 0.034)]),
    "elbow": (METAL, [((0, 0, HAND[2]), 0.03), (HAND, 0.015)]),
}
# fmt: on


def dressed_digit() -> mujoco.MjSpec:
    """`digit_spec()` with a shell. Its joints, and so its poses, are the same."""
    spec = digit_spec()
    spec.add_material(name="shell", specular=0.35, shininess=0.5)
    for sole in spec.geoms:
        sole.rgba = DARK
    for rod in spec.tendons:
        rod.rgba = DARK
    torso = spec.body("torso")
    shoulder = ARM["shoulder-roll"].offset[2]
    chest = _corners(0.035, 0.07, shoulder + 0.02) + _corners(0.045, 0.06, 0.3)
    _hull(spec, torso, TEAL, [(c, 0.06) for c in chest + _corners(0.02, 0.035, 0.14)])
    _hull(spec, torso, DARK, [(c, 0.05) for c in _corners(0.02, 0.04, 0.1) + _corners(0, 0.03, 0)])
    # The sensor bar shows which way it faces, and the lidar stands for a head.
    _hull(spec, torso, DARK, [((0.085, y, shoulder), 0.022) for y in (-0.05, 0.05)])
    for colour, radius, low, high in (
        (METAL, 0.03, 0.07, 0.11),
        (DARK, 0.052, 0.11, 0.165),
        (METAL, 0.054, 0.165, 0.18),
    ):
        torso.add_geom(
            type=mujoco.mjtGeom.mjGEOM_CYLINDER,
            size=(radius, 0, 0),
            fromto=(0, 0, shoulder + low, 0, 0, shoulder + high),
            rgba=colour,
            material="shell",
        )
    for side, sign in SIDES.items():
        for name, (colour, balls) in (*LIMBS.items(), ("elbow", (DARK, [(HAND, 0.03)]))):
            mirrored = [(np.multiply(centre, (1, sign, 1)), radius) for centre, radius in balls]
            _hull(spec, spec.body(f"{side}-{name}"), colour, mirrored)
        centre, attitude = sole_frame(sign)
        plate = [(centre + attitude.apply(c), FOOT_SIZE[2]) for c in _corners(*FOOT_SIZE)]
        _hull(spec, spec.body(f"{side}-{FOOT}"), DARK, [*plate, (ORIGIN, 0.022)])
    return spec


def _corners(x: float, y: float, z: float) -> list[tuple[float, float, float]]:
    return list(dict.fromkeys(itertools.product((x, -x), (y, -y), (z,))))


def _hull(
    spec: mujoco.MjSpec,
    body: mujoco.MjsBody,
    colour: Colour,
    balls: Sequence[tuple[ArrayLike, float]],
) -> None:
    """A smooth convex shape around some balls."""
    count = np.arange(150)  # a Fibonacci lattice on the sphere
    z, turn = 1 - (2 * count + 1) / len(count), count * np.pi * (3 - np.sqrt(5))
    sphere = np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], -1)
    points = np.concatenate([np.add(centre, radius * sphere) for centre, radius in balls])
    hull = ConvexHull(points)
    faces = hull.simplices
    a, b, c = points[faces.T]
    inwards = np.sum(np.cross(b - a, c - a) * hull.equations[:, :3], axis=1) < 0
    used, faces = np.unique(np.where(inwards[:, None], faces[:, ::-1], faces), return_inverse=True)
    mesh = spec.add_mesh(
        name=f"shape-{len(spec.meshes)}",
        uservert=points[used].ravel(),
        usernormal=sphere[used % len(sphere)].ravel(),
        userface=faces.ravel(),
    )
    body.add_geom(
        type=mujoco.mjtGeom.mjGEOM_MESH, meshname=mesh.name, rgba=colour, material="shell"
    )
