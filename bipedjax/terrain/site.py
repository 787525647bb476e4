"""A piece of ground to walk on, and the frame from the user's coordinates to its local metres."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from bipedjax.terrain.ground import Ground


@dataclass(frozen=True)
class Frame:
    """local = (user - origin) * scale, in float64 because UTM offsets do not fit in float32."""

    origin: tuple[float, ...] = (0.0, 0.0, 0.0)  # user's (x, y, z) of the local origin
    scale: tuple[float, ...] = (1.0, 1.0, 1.0)  # local metres per user's unit
    units: tuple[str, ...] = ("metre", "metre")  # user's, of xy and of z
    crs: str | None = None

    def to_local(self, coordinates: ArrayLike) -> np.ndarray:
        """The user's (..., 2) or (..., 3) coordinates, in local metres."""
        values = np.asarray(coordinates, np.float64)
        axes = values.shape[-1]
        return (values - self.origin[:axes]) * self.scale[:axes]

    def to_user(self, local: ArrayLike) -> np.ndarray:
        """Local (..., 2) or (..., 3) metres, in the user's coordinates."""
        values = np.asarray(local, np.float64)
        axes = values.shape[-1]
        return values / self.scale[:axes] + self.origin[:axes]

    def rounded(self, local: ArrayLike, decimals: int = 2) -> np.ndarray:
        """`to_user` of (..., 2) places, to about that many `decimals` of a metre."""
        return self.to_user(local).round(decimals + round(np.log10(max(self.scale[:2]))))


@dataclass(frozen=True, eq=False)
class Site:
    """Ground in local metres: its corner is at (0, 0), and its lowest point at height 0."""

    ground: Ground  # holes are filled, so that physics is defined everywhere
    known: np.ndarray  # (rows, columns), False at the ground's nodes that lie in a hole
    points: np.ndarray  # (N, 3) m, the measurements themselves
    frame: Frame
    notes: tuple[str, ...] = ()  # what was assumed or dropped, and warnings
    start: tuple[float, float] | None = None  # m, suggested by a scene
    goal: tuple[float, float] | None = None
    scanned: bool = False  # `points` are a survey of the ground, which `survey` uses by default
    obstacles: np.ndarray | None = None  # (m, 3) m, points of their undersides; None if not known

    @property
    def extent(self) -> np.ndarray:
        return np.asarray(self.ground.extent, float)
