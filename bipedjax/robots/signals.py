"""What a controller is given, and what it returns."""

from typing import Any, Protocol

import equinox as eqx
from jaxtyping import Array, Float, Int

from bipedjax.errors import InputError
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait

SensorTable = tuple[tuple[str, int, int], ...]  # each sensor's name, and its span of `sensordata`


class Stance(eqx.Module):
    """The robot as it stands at the start of a trial."""

    gait: Gait
    qpos: Float[Array, " nq"]
    soles: Float[Array, "2 3"]  # m, (left, right)
    heading: Float[Array, ""]  # rad


class Observation(eqx.Module):
    """What the robot senses, laid out as in its MJCF."""

    qpos: Float[Array, " nq"]
    qvel: Float[Array, " nv"]
    sensordata: Float[Array, " values"]
    gravity: Float[Array, "3"]  # its direction, in the torso's frame
    touch: Float[Array, "2"]  # N, from the ground on the (left, right) foot
    time: Float[Array, ""]  # s since the trial began
    sensors: SensorTable = eqx.field(static=True, default=())
    # If the state is estimated: standard deviations of the base's (x, y, z, yaw) and velocity.
    deviations: Float[Array, "7"] | None = None
    heights: Float[Array, " points"] | None = None  # m above the ground, from a `HeightScan`

    def sensor(self, name: str) -> Float[Array, " n"]:
        """The values of one of the MJCF's sensors."""
        for known, first, stop in self.sensors:
            if known == name:
                return self.sensordata[first:stop]
        if self.deviations is not None:
            raise InputError(
                f"The model has no sensor named {name} that follows from the estimated state. "
                "Read `touch` for contacts, or use --hardware ideal."
            )
        raise InputError(f"The model has no sensor named {name}. Add it to the MJCF.")


class FootholdCommand(eqx.Module):
    """What a walker that takes footholds is to do now."""

    gait: Gait
    plan: Command  # the step under way, and where the swing foot should land
    tick: Int[Array, ""]  # control periods since that step began


class Action(eqx.Module):
    """What `act` may return in place of the controls alone."""

    ctrl: Float[Array, " nu"]
    torque: Float[Array, ""] | float = 0.0  # N m, that the tube's torque law asked for
    # m, the capture point less the reference's, (forward, left). The planner allows for it.
    capture_error: Float[Array, "2"] | None = None


class Policy(Protocol):
    """A controller for one robot, trained or not.

    An `equinox.Module` is traced and vmapped, and runs in both engines. Any other object is called
    from Python with NumPy arrays, and runs in the C engine. Each trial then has its own deep copy
    of the object.
    """

    @property
    def period(self) -> float:
        """Seconds between two calls of `act`."""
        ...

    def start(self, stance: Stance, /) -> Any:
        """The memory with which a trial begins: in JAX, any pytree of arrays."""
        ...

    def act(self, memory: Any, observation: Observation, command: Any, /) -> tuple[Any, Any]:
        """The next memory, and MuJoCo's `ctrl`.

        `command` is a `FootholdCommand`, or (forward m/s, left m/s, yaw rate rad/s).
        """
        ...


class Readout(eqx.Module):
    """An engine's true state. Only a rig sees it."""

    qpos: Float[Array, " nq"]
    qvel: Float[Array, " nv"]
    sensordata: Float[Array, " values"]
