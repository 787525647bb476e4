"""From a measured foot to the next command: the route, the phases and the fallbacks."""

from bipedjax.navigation.navigator import Decision, Navigator, decide, land, start_navigator
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.navigation.setup import Setup, Task, make_setup, make_task

__all__ = [
    "Decision",
    "Fallback",
    "Navigator",
    "Phase",
    "Setup",
    "Task",
    "decide",
    "land",
    "make_setup",
    "make_task",
    "start_navigator",
]
