"""What the navigator carries from one touchdown to the next."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Step
from bipedjax.navigation.slip_recovery import SlipRecovery
from bipedjax.terrain.online import Contacts
from bipedjax.terrain.proprioception import Proprioception

ARRIVED = 0.4  # m from the goal, within which the robot stands rather than try again


class Memory(eqx.Module):
    """What one decision leaves for the next."""

    warm: Any  # the solver's warm start
    guess: Float[Array, "2"]  # the speed and turn that the next solve will probably choose
    ramp: Int[Array, ""]  # steps of acceleration since the robot last marched
    spin: Float[Array, ""]  # ±1, the way it turns while it stays on the spot


class Navigator(eqx.Module):
    """The navigator's state just after a touchdown."""

    step: Step  # under way
    phase: Int[Array, ""]  # its Phase
    foot: Float[Array, "3"]  # m, the stance foot, as measured
    other: Float[Array, "3"]  # m, where the other foot last stood
    contacts: Contacts
    proprioception: Proprioception
    slip: SlipRecovery | None  # None for the pendulum, and where footholds are chosen
    memory: Memory
    nearest: Float[Array, ""]  # the least cost-to-go so far
    idle: Int[Array, ""]  # steps since that fell


class Decision(eqx.Module):
    """The next command, and how it was chosen."""

    command: Command
    phase: Int[Array, ""]  # of `command.following`
    status: Int[Array, ""]  # the solver's; -1 if this step does not use the solve
    fallback: Int[Array, ""]  # Fallback
    memory: Memory
