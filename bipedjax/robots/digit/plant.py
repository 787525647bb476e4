"""Digit in MJX, ready made."""

from typing import Any

import equinox as eqx

from bipedjax.robots.digit.controller import Controller
from bipedjax.robots.digit.walker import digit_walker
from bipedjax.robots.engines.mjx import plant
from bipedjax.robots.engines.plant import WalkerInJax


class MjxPlant(WalkerInJax):
    """Digit and its whole-body controller in MJX, as a plant for `rollout`."""

    controller: Controller = eqx.field(default_factory=Controller.digit)
    rig: Any = eqx.field(default_factory=lambda: digit_walker().rig)
    simulator: Any = eqx.field(static=True, default_factory=lambda: plant(digit_walker()).simulator)
    takes: str = eqx.field(static=True, default="footholds")
