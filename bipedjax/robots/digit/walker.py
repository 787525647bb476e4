"""Digit as a `Walker`."""

import functools
from dataclasses import replace

from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.robots.adapter import Adapter
from bipedjax.robots.anatomy import Anatomy, read_spec
from bipedjax.robots.body import RobotBody
from bipedjax.robots.checks import Standing, check_hardware
from bipedjax.robots.digit.body import digit_body
from bipedjax.robots.digit.controller import Controller
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.mjcf import DigitAdapter, digit_anatomy
from bipedjax.robots.digit.model import digit_spec
from bipedjax.robots.digit.parameters import FOOT
from bipedjax.robots.digit.passivity import PassivityController
from bipedjax.robots.digit.springs import SpringContact
from bipedjax.robots.hardware import Sensor, VelocityNoise
from bipedjax.robots.sensing.instruments import Datasheet
from bipedjax.robots.sensing.onboard import Onboard
from bipedjax.robots.walker import Walker

CONTROLLERS = {"whole-body": Controller, "passivity": PassivityController}
_OUR_MODEL = digit_spec()


class Digit(Walker):
    """Its legs are bent to the ground at the start, and watched for collisions."""

    @functools.cached_property
    def anatomy(self) -> Anatomy:
        return _our_anatomy() if self.model is _OUR_MODEL else digit_anatomy(read_spec(self.model))

    @functools.cached_property
    def adapter(self) -> Adapter:
        return Adapter(self.anatomy) if self.model is _OUR_MODEL else DigitAdapter(self.anatomy)

    def check(self, sim: str | None = None) -> None:
        _ = self.substeps
        check_hardware(self.rig, self.own_sensors, self.actuators, self.adapter.sizes)
        if sim and self.model is not _OUR_MODEL and not ENGINES[sim].on_host:
            raise InputError("Your own Digit model runs only in the C engine. Use the sim mujoco.")

    def _body(self) -> tuple[RobotBody, Sensor]:
        return digit_body(), VelocityNoise()

    def _onboard(self, sheet: Datasheet) -> Onboard:
        return Onboard(sheet, self.rig.body, SpringContact(Robot.digit()))

    @property
    def standing(self) -> Standing:
        ours = _our_anatomy()
        return Standing(self.rig, ours.sizes, ours.pose, ours.soles, True)


@functools.cache
def _our_anatomy() -> Anatomy:
    return replace(digit_anatomy(digit_spec()), name="digit")


def digit_walker(model: str | None = None, controller: str = "whole-body") -> Walker:
    """Our Digit, or the Digit v3 MJCF `model`, under the controller "whole-body" or "passivity"."""
    if controller not in CONTROLLERS:
        raise InputError(f"Digit has no controller {controller!r}. Use {' or '.join(CONTROLLERS)}.")
    feet = f"left-{FOOT}", f"right-{FOOT}"
    chosen = CONTROLLERS[controller].digit()
    return Digit(model or _OUR_MODEL, chosen, "torso", feet, takes="footholds")
