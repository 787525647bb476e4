"""Digit as a `Walker`."""

from typing import TYPE_CHECKING

import mujoco
import numpy as np

from bipedjax.errors import InputError
from bipedjax.robots.checks import Standing, check_hardware
from bipedjax.robots.digit.body import digit_rig
from bipedjax.robots.digit.controller import Controller
from bipedjax.robots.digit.mjcf import load_spec
from bipedjax.robots.digit.model import digit_model, digit_spec
from bipedjax.robots.digit.parameters import FOOT
from bipedjax.robots.digit.passivity import PassivityController
from bipedjax.robots.digit.port import DigitPort
from bipedjax.robots.rig import Rig
from bipedjax.robots.walker import Walker

if TYPE_CHECKING:
    from bipedjax.robots.mjx_physics import Simulator

CONTROLLERS = {"whole-body": Controller, "passivity": PassivityController}


class Digit(Walker):
    """Its rig, port and simulator are cut to its closed chains and leaf springs."""

    def check(self) -> None:
        check_hardware(self.rig(), self.port().sizes)

    def bare_rig(self) -> Rig:
        return digit_rig()

    def _standing(self) -> Standing:
        pose, soles = digit_model().qpos0, np.array([[0, 0.1, -1], [0, -0.1, -1]])
        return Standing(self.rig(), self.port().sizes, pose, soles, True)

    def port(self) -> DigitPort:
        own = isinstance(self.model, mujoco.MjSpec)
        return DigitPort(self.model if own else load_spec(str(self.model)))

    def simulator(self) -> "Simulator":
        from bipedjax.robots.digit.mjx_plant import DigitSimulator

        if not isinstance(self.model, mujoco.MjSpec):
            raise InputError("Your own Digit model runs only in the C engine. Use the sim mujoco.")
        return DigitSimulator()


def digit_walker(model: str | None = None, controller: str = "whole-body") -> Walker:
    """Our Digit, or the Digit v3 MJCF `model`, under the controller "whole-body" or "passivity"."""
    if controller not in CONTROLLERS:
        raise InputError(f"Digit has no controller {controller!r}. Use {' or '.join(CONTROLLERS)}.")
    feet = f"left-{FOOT}", f"right-{FOOT}"
    chosen = CONTROLLERS[controller].digit()
    return Digit(model or digit_spec(), chosen, "torso", feet, takes="footholds")
