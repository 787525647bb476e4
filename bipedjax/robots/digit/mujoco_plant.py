"""Digit in MuJoCo's C engine."""

from bipedjax.robots.digit.walker import digit_walker
from bipedjax.robots.mujoco_plant import WalkerInMujoco


class MujocoPlant(WalkerInMujoco):
    """Our model, or a Digit v3 MJCF, under the whole-body controller."""

    def __init__(self, model_path: str | None = None) -> None:
        super().__init__(digit_walker(model_path))
        self.spec = self.port.spec
