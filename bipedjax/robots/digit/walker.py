"""Digit as a `Walker`."""

from typing import TYPE_CHECKING

import mujoco

from bipedjax.errors import InputError
from bipedjax.robots.digit.controller import Controller
from bipedjax.robots.digit.mjcf import load_spec
from bipedjax.robots.digit.model import digit_spec
from bipedjax.robots.digit.parameters import FOOT
from bipedjax.robots.digit.passivity import PassivityController
from bipedjax.robots.digit.port import DigitPort
from bipedjax.robots.digit.rig import DigitRig
from bipedjax.robots.walker import Walker

if TYPE_CHECKING:
    from bipedjax.robots.mjx_physics import Simulator

CONTROLLERS = {"whole-body": Controller, "passivity": PassivityController}


class Digit(Walker):
    """Its rig, port and simulator are cut to its closed chains and leaf springs."""

    def check(self) -> None:
        self.port()

    def rig(self) -> DigitRig:
        return DigitRig()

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
