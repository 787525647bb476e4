"""How a model's state and controls pass in and out of the C engine. Everything is batched."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from mujoco.batch import Batch

from bipedjax.robots.anatomy import Anatomy

Lanes = Float[np.ndarray, "lanes values"]


class Fields(NamedTuple):
    """Live views of an engine's arrays. It would make them anew at every access."""

    qpos: Lanes
    qvel: Lanes
    ctrl: Lanes
    sensordata: Lanes

    @staticmethod
    def of(engine: Batch) -> "Fields":
        return Fields._make(map(engine.bind, Fields._fields))


class Adapter:
    """For a controller that takes the model's arrays as they are. A subclass may rearrange them."""

    def __init__(self, anatomy: Anatomy) -> None:
        self.anatomy, self.sizes = anatomy, anatomy.sizes  # of the controller's `Readout`

    def pose(self, qpos: Float[np.ndarray, " nq"]) -> Float[np.ndarray, " values"]:
        """The model's `qpos`, from the controller's."""
        return qpos

    def read(self, engine: Fields, origins: Lanes) -> Lanes:
        """A `Readout`'s fields, end to end, with places taken from `origins`."""
        row = np.concatenate([engine.qpos, engine.qvel, engine.sensordata], 1)
        (free, sensors), (nq, nv, _) = self.anatomy.places, self.anatomy.sizes
        row[:, np.vstack([free, nq + nv + sensors])] -= origins[:, None]
        return row

    def write(self, engine: Fields, ctrl: Lanes) -> None:
        engine.ctrl[:] = ctrl
