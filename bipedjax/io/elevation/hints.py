"""What the user says about a file that the file does not."""

from dataclasses import dataclass

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.units import parse_units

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


@dataclass(frozen=True)
class Hints:
    units: tuple[str, ...] = ()  # none, one for all axes, or that of x and y and that of heights
    up: str | None = None
    columns: str | None = None
    floor: int | None = None
    size: float | None = None  # m; the stretches that will follow, which replace the file's scale
    relief: float | None = None


def parse_hints(
    units: str | None = None,
    up: str | None = None,
    columns: str | None = None,
    floor: int | None = None,
    size: float | None = None,
    relief: float | None = None,
) -> Hints:
    if up is not None and up.lower() not in TURNS:
        raise InputError(f"up must be one of {', '.join(TURNS)}, not {up!r}.")
    if floor is not None and floor < 1:
        raise InputError(f"floor counts from 1, the lowest, and cannot be {floor}.")
    return Hints(parse_units(units), up and up.lower(), columns, floor, size, relief)


def turned(points: Floats, up: str) -> Floats:
    """The points with z up."""
    axes, signs = TURNS[up]
    return points if up == "z" else points[:, axes] * signs + 0.0  # which clears -0.0
