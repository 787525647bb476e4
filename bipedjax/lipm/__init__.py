"""The linear inverted pendulum model (LIPM), and the gait built on it."""

from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import Gait, Step, flow, orbital_energy
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place

__all__ = [
    "Command",
    "Gait",
    "Outcome",
    "Step",
    "flow",
    "next_foothold",
    "next_step",
    "orbital_energy",
    "step_in_place",
]
