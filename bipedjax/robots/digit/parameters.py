"""Physical figures of the left side of Agility Robotics' Digit v3. The right side mirrors it.

Source: the simulation model published by Oregon State University's Dynamic Robotics Laboratory
(osudrl/roadrunner, commit 55a092e, MIT licence). Lengths are in m, masses in kg, angles in degrees.
"""

from typing import NamedTuple

Vector = tuple[float, float, float]


class Link(NamedTuple):
    """A rigid body, hinged on its own z axis."""

    parent: str
    offset: Vector  # in the parent's frame
    euler: Vector  # intrinsic x, y, z
    mass: float
    centre: Vector
    inertia: tuple[float, ...]  # g m² about the centre: xx, yy, zz, xy, xz, yz


class Hinge(NamedTuple):
    limits: tuple[float, float] | None
    damping: float  # N m s/rad
    armature: float = 0.0  # kg m²
    friction: float = 0.0  # N m
    peak_torque: float = 0.0  # N m at the joint; zero without a motor
    stiffness: float = 0.0  # N m/rad
    direction: float = 1.0  # along z


class Rod(NamedTuple):
    """A push rod with a ball joint at each end, which closes a loop in the leg."""

    top: tuple[str, Vector]
    bottom: tuple[str, Vector]
    mass: float
    inertia: float  # g m², across the rod


# fmt: off
TORSO = Link("world", (0, 0, 0), (0, 0, 0), 15.028392, (0.001637, 0.0002, 0.259306),
             (375.905, 344.194, 98.732, -0.088, 8.499, 0.066))

LEG = {
    "hip-roll": Link("torso", (-0.001, 0.091, 0), (21.5, -90, 0), 0.915088,
        (-0.001967, 0.000244, 0.031435), (1.017, 1.148, 0.766, -0.003, 0.013, -0.004)),
    "hip-yaw": Link("hip-roll", (-0.0505, 0, 0.044), (0, -90, 0), 0.818753,
        (0.00001, -0.001945, 0.042033), (1.627, 1.929, 0.77, -0.001, 0.002, 0.053)),
    "hip-pitch": Link("hip-yaw", (0, 0.004, 0.068), (90, 0, 135), 6.244279,
        (0.060537, 0.000521, -0.038857), (11.533, 33.345, 33.958, -0.171, 0.148, 0.178)),
    "knee": Link("hip-pitch", (0.12, 0, 0.0045), (0, 0, -90), 1.227077,
        (0.045641, 0.042154, 0.001657), (2.643, 5.098, 7.019, -1.832, 0.066, 0.045)),
    "shin": Link("knee", (0.060677, 0.047406, 0), (0, 0, 0), 0.895793,
        (0.174265, 0.010265, 0.00107), (1.128, 22.492, 22.793, 1.098, 0.196, -0.003)),
    "tarsus": Link("shin", (0.434759, 0.02, 0), (0, 0, 103), 1.322865,
        (0.100777, -0.029183, 0.000678), (0.932, 16.409, 16.501, 0.61, 0.102, 0.009)),
    "heel-spring": Link("tarsus", (-0.01766, -0.029456, 0.00104), (4.47, 0.32, 155.8), 0.230018,
        (0.049086, 0.004739, -0.000045), (0.055, 0.74, 0.701, 0.015, 0.001, 0)),
    "toe-a": Link("tarsus", (0.059, -0.034, -0.0276), (180, 0, 88.96), 0.139557,
        (0.005161, 0.000001, -0.002248), (0.029, 0.058, 0.074, 0, -0.004, 0)),
    "toe-b": Link("tarsus", (0.111, -0.034, 0.0276), (0, 0, -88.96), 0.139557,
        (0.005161, 0.000001, -0.002248), (0.029, 0.058, 0.074, 0, -0.004, 0)),
    "toe-pitch": Link("tarsus", (0.408, -0.04, 0), (0, 0, 71.75), 0.043881,
        (-0.000141, 0.000002, 0.000003), (0.005, 0.008, 0.004, 0, 0, 0)),
    "toe-roll": Link("toe-pitch", (0, 0, 0), (0, 90, 0), 0.531283,
        (0.000009, -0.028084, -0.023204), (1.87, 1.616, 0.843, 0, 0, 0.566)),
}

ARM = {
    "shoulder-roll": Link("torso", (-0.001, 0.12, 0.4), (-10, -90, 0), 0.535396,
        (-0.000819, -0.003158, 0.023405), (0.704, 0.75, 0.298, 0.014, 0.012, 0.035)),
    "shoulder-pitch": Link("shoulder-roll", (-0.00317, -0.011055, 0.0555), (90, -16, -45), 1.440357,
        (-0.000042, -0.061882, -0.073788), (6.761, 2.087, 5.778, -0.006, -0.003, -2.046)),
    "shoulder-yaw": Link("shoulder-pitch", (0, -0.165, -0.1), (90, 0, 0), 1.065387,
        (-0.00003, 0.001937, 0.11407), (6.967, 7.003, 0.673, -0.001, -0.001, -0.015)),
    "elbow": Link("shoulder-yaw", (0, -0.0385, 0.185), (90, 0, 22.5), 0.550582,
        (0.107996, 0.000521, -0.017765), (0.476, 9.564, 9.437, -0.029, 1.403, 0.009)),
}

HINGES = {
    "hip-roll": Hinge((-60, 60), 1, 0.173824, 1, 113),
    "hip-yaw": Hinge((-40, 40), 1, 0.0679, 1, 79.1765),
    "hip-pitch": Hinge((-60, 90), 1, 0.120473, 0.5, 216.9279, direction=-1),
    "knee": Hinge((-80, 58.4), 1, 0.120473, 0.5, 231.317),
    # The source's leaf springs have no damping or armature, and need a 0.5 ms step.
    "shin": Hinge(None, 2, 0.01, stiffness=6000),
    "tarsus": Hinge((-50.3, 71.6), 0.1),
    "heel-spring": Hinge(None, 2, 0.01, stiffness=4375),
    "toe-a": Hinge((-46.2755, 44.9815), 1, 0.036089, 1, 41.9759),
    "toe-b": Hinge((-45.8918, 45.5476), 1, 0.036089, 1, 41.9759),
    "toe-pitch": Hinge((-44, 34), 0.1),
    "toe-roll": Hinge((-37, 33), 0.1),
    "shoulder-roll": Hinge((-75, 75), 2, 0.173824, 2, 113),
    "shoulder-pitch": Hinge((-145, 145), 2, 0.173824, 2, 113, direction=-1),
    "shoulder-yaw": Hinge((-100, 100), 2, 0.0679, 2, 79.1765),
    "elbow": Hinge((-77.5, 77.5), 2, 0.173824, 2, 113),
}

# Each rod is as long as the gap that it spans when every joint is at zero.
RODS = {
    "achilles-rod": Rod(("hip-pitch", (0, 0, 0.046)),
        ("heel-spring", (0.113789, -0.011056, 0)), 0.178148, 4.501),
    "toe-a-rod": Rod(("toe-a", (0.057, 0, -0.008)),
        ("toe-roll", (0.0179, -0.009551, -0.054164)), 0.090983, 1.182),
    "toe-b-rod": Rod(("toe-b", (0.057, 0, -0.008)),
        ("toe-roll", (-0.0181, -0.009551, -0.054164)), 0.079507, 0.768),
}
# fmt: on

FOOT = "toe-roll"
FOOT_CENTRE = (0, -0.0437, -0.0255)  # of the foot plate, in the foot link's frame
FOOT_TILT = -60  # of the plate about that frame's x axis
FOOT_SIZE = (0.1175, 0.04, 0.0115)  # half length, half width, half thickness

# The source's collision shapes of the lower leg, as capsules: link, both ends, and radius.
LIMBS = (
    ("shin", (0.06, 0.002, 0), (0.19, 0.016, 0), 0.05),
    ("shin", (0.0585, 0, 0), (0.4015, 0, 0), 0.03),
    ("tarsus", (0.03, -0.03, 0), (0.39, -0.03, 0), 0.02),
)
ROD_RADIUS = 0.007
# Those of the torso, as a box's centre and half sizes, and of the rest, as cylinders.
TRUNK = (0.008, 0, 0.21), (0.0975, 0.087, 0.245)
HEAD = (0.02, 0, 0.4575, 0.02, 0, 0.5225), 0.05
UPPER_LIMBS = (
    *(("hip-pitch", (x, 0, -0.112), (x, 0, 0.032), 0.05) for x in (0, 0.12)),
    ("shoulder-pitch", (0, -0.163, -0.1), (0, -0.023, -0.1), 0.038),
    ("shoulder-yaw", (0, 0, 0.025), (0, 0, 0.215), 0.038),
    ("elbow", (0.031, 0.015, 0.006), (0.394, 0, -0.064), 0.015),
)

SIDES = {"left": 1, "right": -1}
MOTORS = tuple(name for name in LEG if HINGES[name].peak_torque)
