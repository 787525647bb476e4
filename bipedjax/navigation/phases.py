"""What a step is for, and what the navigator does when its solve is infeasible."""

from enum import IntEnum


class Phase(IntEnum):
    """Only WALK keeps positive orbital energy: a slow or standing robot cannot."""

    STAND = 0  # both feet down, shifting weight before the first step
    START = 1  # gaining speed
    WALK = 2
    TURN = 3  # braking and turning on the spot, since the desired direction is far off
    FALLBACK = 4  # chosen by the fallback, after an infeasible solve
    STOP = 5  # braking, and bringing the feet side by side
    REST = 6  # both feet down, at the goal


class Fallback(IntEnum):
    """How the foothold was chosen after an infeasible solve."""

    NONE = 0  # the solve was feasible, or none was needed
    # The first name of each pair is the one that `.name` and stored plans give.
    CREEP = SHORT_STEP = 1  # a short step that the map's own heights allow
    MARK_TIME = STEP_IN_PLACE = 2  # braking to steps in place, while turning
    LEAST_UNSAFE = 3  # among chosen footholds: the one that breaks its limits least
