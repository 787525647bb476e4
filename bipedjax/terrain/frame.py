"""Between the user's coordinates and the local metres that everything else works in."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike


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

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Frame":
        return Frame(tuple(data["origin"]), tuple(data["scale"]), tuple(data["units"]), data["crs"])
