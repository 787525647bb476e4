"""Which way is up, by what a building shows: its walls are plumb, and its furniture stands."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats, Mask
from bipedjax.io.elevation.surfaces import HEADROOM, STEP, clusters, nearest, point_spacing

SLIGHT_TILT = 1.0  # degrees; less is within what builders and a sensor's calibration leave
GREATEST_TILT = 35.0  # degrees; past it, walls cannot be told from floors
_SAMPLE, _PROBES, _NEIGHBOURS = 20_000, 2500, 16
_FEWEST_ON_A_WALL = 40  # probes
_FURNITURE_HEIGHT = 0.35, 1.3  # m
_FURNITURE_SIDES = 0.45, 3.5  # m; ducts and beams are narrower or longer
_FAR = 1e4  # a file's origin further off than this is no place in the scan


@dataclass(frozen=True)
class Faces:
    """A sample of a cloud, and the plane through some of its points. Curved places have none."""

    sample: Floats  # (n, 3)
    places: Floats  # (m, 3)
    normals: Floats  # (m, 3), of unit length, with z ≥ 0

    @classmethod
    def of(cls, points: Floats) -> "Faces":
        drawn = np.random.default_rng(0).choice(len(points), min(len(points), _SAMPLE), False)
        sample = points[drawn]
        normals, planar = _normals(sample, sample[:_PROBES])
        if planar.mean() < 0.7 and len(sample) >= 4 * _PROBES:  # noise hides the smaller planes
            normals, planar = _normals(sample[: len(sample) // 4], sample[:_PROBES])
        return cls(sample, sample[:_PROBES][planar], normals[planar])


@dataclass(frozen=True)
class Vertical:
    direction: Floats  # (3,), of unit length, in the cloud's axes
    whole: bool  # False if all walls are parallel, so that a tilt along them cannot be seen

    @property
    def tilt(self) -> float:
        """Degrees from the cloud's z axis."""
        return float(np.degrees(np.arccos(min(self.direction[2], 1.0))))

    @property
    def rotation(self) -> Floats:
        """The least one that makes it the z axis."""
        return Rotation.align_vectors([(0, 0, 1)], [self.direction])[0].as_matrix()


def find_vertical(faces: Faces) -> Vertical | None:
    """The direction that lies in every wall, or None if no walls agree on one."""
    steep = faces.normals[:, 2] < np.sin(np.radians(GREATEST_TILT))
    walls, floors = faces.normals[steep], faces.normals[faces.normals[:, 2] > 0.8]
    if len(walls) < _FEWEST_ON_A_WALL or len(floors) < _FEWEST_ON_A_WALL:
        return None
    counts, directions = np.linalg.eigh(walls[:, :2].T @ walls[:, :2])
    seen = directions[:, counts > max(_FEWEST_ON_A_WALL / 2, 0.05 * len(walls))]
    # The vertical is (lean, 1), at right angles to each normal. Cauchy weights shed the strays.
    design, weights = walls[:, :2] @ seen, np.ones(len(walls))
    lean, errors = np.zeros(seen.shape[1]), walls[:, 2]
    for tolerance in (0.3, 0.1, 0.05, 0.03, 0.03):
        lean = np.linalg.lstsq(design * weights[:, None], -walls[:, 2] * weights)[0]
        errors = design @ lean + walls[:, 2]
        weights = 1 / np.hypot(1, errors / tolerance)
    if np.mean(np.abs(errors) < 0.1) < 0.7:
        return None
    # A retaining wall leans too, but then the ground is not at right angles to it.
    floor_lean = np.median(floors[:, :2] / floors[:, 2:], axis=0) @ seen
    square = np.linalg.norm(floor_lean - lean) < np.tan(np.radians(SLIGHT_TILT))
    plumb = np.linalg.norm(lean) < np.tan(np.radians(SLIGHT_TILT))
    if not (square or plumb or _enclose(faces.places[steep], walls, seen)):
        return None
    direction = np.append(seen @ lean, 1)
    return Vertical(direction / np.linalg.norm(direction), whole=seen.shape[1] == 2)


def _enclose(places: Floats, walls: Floats, directions: Floats) -> bool:
    """Whether walls of two directions each come in parallel pairs, as those of a room do."""
    if directions.shape[1] < 2:
        return False
    first = walls[np.argmax((np.abs(walls[:200] @ walls.T) > 0.99).sum(axis=1))]
    along = np.abs(walls @ first) > 0.7
    for side in (along, ~along):
        if side.sum() < _FEWEST_ON_A_WALL:
            return False
        offsets = places[side] @ np.linalg.eigh(walls[side].T @ walls[side])[1][:, -1]
        if np.ptp(np.quantile(offsets, [0.1, 0.9])) < 0.2 * np.ptp(places, axis=0).max():
            return False
    return True


def levelled(points: Floats, faces: Faces, vertical: Vertical | None, notes: list[str]) -> Floats:
    """Turned about the file's origin, or about the middle of points that lie far from it."""
    if vertical is None:
        raise InputError(
            "--level needs walls or risers that agree on the vertical, and none were found. "
            "Ground alone cannot show a tilt, since it may truly slope. Leave --level out."
        )
    middle = np.median(faces.sample, axis=0).round()
    far = np.abs(middle).max() > max(_FAR, 10 * np.ptp(faces.sample, axis=0).max())
    pivot = middle if far else np.zeros(3)
    notes.append(
        f"Levelled by its walls: turned {vertical.tilt:.1f}° about "
        f"({', '.join(f'{value:.10g}' for value in pivot)}). x, y, z here and in every option are "
        "the turned ones."
    )
    if not vertical.whole:
        notes.append("Warning: all walls are parallel, so a tilt along them would remain.")
    with np.errstate(invalid="ignore", over="ignore"):  # points that are marked as missing
        return (points - pivot) @ vertical.rotation.T + pivot


def why_upside_down(faces: Faces, vertical: Vertical | None, metres: float) -> str | None:
    """What hangs that ought to stand, if anything. One unit of the cloud is `metres` long."""
    turn = np.eye(3) if vertical is None else vertical.rotation.T
    sample, heights = metres * faces.sample @ turn, metres * (faces.places @ turn)[:, 2]
    upward = np.abs(faces.normals @ turn)[:, 2]
    flat = np.sort(heights[upward > 0.98])
    counts = np.searchsorted(flat, flat + STEP / 4) - np.searchsorted(flat, flat - STEP / 4)
    broad = flat[counts > max(_FEWEST_ON_A_WALL, 0.15 * len(flat))]
    if not len(broad):
        return None
    low, high = np.median(broad[broad < broad[0] + STEP]), broad[broad > broad[-1] - STEP].mean()
    above, below = sample[:, 2] - low, high - sample[:, 2]
    if high - low > HEADROOM:
        least, most = _FURNITURE_HEIGHT[0], min(_FURNITURE_HEIGHT[1], (high - low) / 2)
        hanging = _furniture(sample, _tops(sample, (below > least) & (below < most)))
        # Stairs and ramps count for the lowest level, whatever their size.
        if hanging and hanging > 4 * len(_tops(sample, (above > STEP / 2) & (above < most))):
            return "its lowest level is bare, and things like furniture hang from the highest"
    elif np.mean(below < -STEP) < 0.002 and np.sum(above < -STEP) > 0.1 * len(sample):
        # The sides of a pit or a terrace end on lower ground.
        deep = heights < low - HEADROOM * 0.8
        if (upward[deep] < 0.1).sum() > max(_FEWEST_ON_A_WALL, 0.98 * deep.sum()):
            return "nothing stands on its ground, and walls hang under it"
    return None


def _tops(sample: Floats, among: Mask) -> Floats:
    """Those of the points that lie on level faces."""
    normals, planar = _normals(sample, sample[among])
    return sample[among][planar & (normals[:, 2] > 0.95)]


def _furniture(sample: Floats, tops: Floats) -> int:
    """How many of the points on level faces belong to one the size of a seat or a table."""
    if not len(tops):
        return 0
    spacing = point_spacing(sample)
    labels, count = clusters(tops, max(2 * spacing, 0.1)), 0
    for label in np.flatnonzero(np.bincount(labels) >= 10):
        top = tops[labels == label, :2]
        # The sides of an evenly covered rectangle, and the rim, where no plane fits.
        width, length = np.sqrt(12 * np.abs(np.linalg.eigvalsh(np.cov(top.T)))) + spacing
        count += len(top) * bool(width > _FURNITURE_SIDES[0] and length < _FURNITURE_SIDES[1])
    return count


def _normals(sample: Floats, places: Floats) -> tuple[Floats, Mask]:
    """Of the plane through each place's neighbours, and whether they do lie in a plane."""
    near = sample[nearest(sample, places, _NEIGHBOURS)[1]]
    near = near - near.mean(axis=1, keepdims=True)
    spread, axes = np.linalg.eigh(near.transpose(0, 2, 1) @ near)
    normals = axes[:, :, 0] * np.where(axes[:, 2:, 0] < 0, -1, 1)
    return normals, (spread[:, 0] < 0.05 * spread[:, 1]) & (spread[:, 1] > 0.05 * spread[:, 2])
