"""From a measured foot to the next command: the route, and the local planners that follow it."""

from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.local import (
    Decision,
    LocalPlanner,
    Navigator,
    decide,
    desired_direction,
    land,
    start_navigator,
    take_step,
)
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.setup import Setup, Task, make_task

__all__ = [
    "Decision",
    "Fallback",
    "LocalPlanner",
    "Navigator",
    "Phase",
    "Setup",
    "Task",
    "decide",
    "desired_direction",
    "land",
    "make_setup",
    "make_task",
    "start_navigator",
    "take_step",
]
