"""A piece of ground to walk on."""

from dataclasses import dataclass

import numpy as np

from bipedjax.terrain.frame import Frame
from bipedjax.terrain.ground import Ground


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

    @property
    def extent(self) -> np.ndarray:
        return np.asarray(self.ground.extent, float)
