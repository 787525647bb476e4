"""The controller that a description and a network make together."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from bipedjax.algebra import apply, length, quaternion_matrix
from bipedjax.robots.policies.network import Network
from bipedjax.robots.signals import Observation, Stance

Indices = tuple[int, ...]


class Signals(NamedTuple):
    """All that a term may be made of."""

    seen: Observation
    velocities: Float[Array, "2 3"]  # linear and angular, in the IMU's frame
    command: Float[Array, "3"]
    output: Float[Array, " actions"]  # the network's last


class Input(eqx.Module):
    """A term, matched to a model. Its value is scale · clip(signal − offset)."""

    name: str = eqx.field(static=True)
    history: int = eqx.field(static=True)
    addresses: Indices = eqx.field(static=True)  # of its joints, in `qpos` or `qvel`
    offset: Float[Array, " n"]
    scale: Float[Array, " n"]
    clip: tuple[float, float] = eqx.field(static=True)
    period: float | None = eqx.field(static=True)
    still_below: float = eqx.field(static=True)

    def __call__(self, signals: Signals) -> Float[Array, " n"]:
        return self.scale * _clipped(_SIGNALS[self.name](self, signals) - self.offset, self.clip)


def _gait_phase(term: Input, signals: Signals) -> Float[Array, "2"]:
    angle = 2 * jnp.pi * (signals.seen.time / (term.period or 1) % 1)
    moving = length(signals.command) >= term.still_below
    return jnp.where(moving, jnp.stack([jnp.sin(angle), jnp.cos(angle)]), 0)


_SIGNALS: dict[str, Callable[[Input, Signals], Any]] = {
    "base_lin_vel": lambda term, now: now.velocities[0],
    "base_ang_vel": lambda term, now: now.velocities[1],
    "projected_gravity": lambda term, now: now.seen.gravity,
    "velocity_commands": lambda term, now: now.command,
    "joint_pos_rel": lambda term, now: _take(now.seen.qpos, term.addresses),
    "joint_pos": lambda term, now: _take(now.seen.qpos, term.addresses),
    "joint_vel": lambda term, now: _take(now.seen.qvel, term.addresses),
    "last_action": lambda term, now: now.output,
    "gait_phase": _gait_phase,
    "height_scan": lambda term, now: now.seen.heights,
}


class Memory(NamedTuple):
    earlier: tuple[Float[Array, "older n"], ...]  # of each term, oldest first
    started: Bool[Array, ""]  # before that, a history is full of the first value
    output: Float[Array, " actions"]
    state: tuple  # the network's


class Wiring(eqx.Module):
    """All that lies around the network."""

    inputs: tuple[Input, ...]
    by_time: bool = eqx.field(static=True)
    imu: Float[Array, "4 3"]  # its place and its three axes, in the torso's frame
    ranges: Float[Array, "2 3"]  # of the command
    dead_zone: float = eqx.field(static=True)  # m/s
    held: Float[Array, " nu"]  # the targets of motors that the network does not drive
    motors: Indices = eqx.field(static=True)  # those that it does, in its order
    offset: Float[Array, " actions"]
    scale: Float[Array, " actions"]
    output_clip: tuple[float, float] = eqx.field(static=True)
    target_clip: tuple[float, float] = eqx.field(static=True)

    def first_memory(self, state: tuple) -> Memory:
        earlier = tuple(jnp.zeros((term.history - 1, len(term.scale))) for term in self.inputs)
        return Memory(earlier, jnp.array(False), jnp.zeros(len(self.motors)), state)

    def observe(
        self, memory: Memory, seen: Observation, command: Float[Array, "3"]
    ) -> tuple[Memory, Float[Array, " inputs"]]:
        spin, to_torso = seen.qvel[3:6], quaternion_matrix(seen.qpos[3:7]).T
        velocity = apply(to_torso, seen.qvel[:3]) + jnp.cross(spin, self.imu[0])
        velocities = jnp.stack([apply(self.imu[1:], each) for each in (velocity, spin)])
        signals = Signals(seen, velocities, self._trained(command), memory.output)
        stacks = []
        for term, earlier in zip(self.inputs, memory.earlier, strict=True):
            now = term(signals)[None]
            stacks.append(jnp.concatenate([jnp.where(memory.started, earlier, now), now]))
        inputs = jnp.hstack(stacks if self.by_time else [stack.ravel() for stack in stacks])
        earlier = tuple(stack[1:] for stack in stacks)
        return memory._replace(earlier=earlier, started=jnp.array(True)), inputs.ravel()

    def command(self, memory: Memory, state: tuple, output: Array) -> tuple[Memory, Array]:
        output = _clipped(output, self.output_clip)
        targets = _clipped(self.offset + self.scale * output, self.target_clip)
        ctrl = [self.held[motor] for motor in range(len(self.held))]
        for index, motor in enumerate(self.motors):
            ctrl[motor] = targets[index]
        return memory._replace(output=output, state=state), jnp.stack(ctrl)

    def _trained(self, command: Float[Array, "3"]) -> Float[Array, "3"]:
        """Out of the dead zone, and within the ranges. Zero still means to stand."""
        raised = jnp.maximum(self.dead_zone / jnp.maximum(length(command[:2]), 1e-6), 1)
        within = jnp.clip(jnp.append(raised * command[:2], command[2]), *self.ranges)
        return jnp.where(jnp.any(command != 0), within, 0)


class PolicyController(eqx.Module):
    """Around a network in JAX."""

    wiring: Wiring
    network: Network
    period: float = eqx.field(static=True)

    def start(self, stance: Stance) -> Memory:
        return self.wiring.first_memory(self.network.ports.first_state())

    def act(self, memory: Memory, seen: Observation, command: Array) -> tuple[Memory, Array]:
        memory, inputs = self.wiring.observe(memory, seen, command)
        return self.wiring.command(memory, *self.network(memory.state, inputs))


class RuntimeController:
    """Around a network that JAX cannot trace."""

    def __init__(self, wiring: Wiring, network: Network, period: float) -> None:
        self.period, self.network = period, network
        self._first = wiring.first_memory(network.ports.first_state())
        self._observe = jax.jit(lambda *given: wiring.observe(*given))
        self._command = jax.jit(lambda *given: wiring.command(*given))

    def start(self, stance: Stance) -> Memory:
        return self._first

    def act(self, memory: Memory, seen: Observation, command: Any) -> tuple[Memory, np.ndarray]:
        memory, inputs = self._observe(memory, seen, command)
        state = tuple(map(np.asarray, memory.state))
        memory, ctrl = self._command(memory, *self.network(state, inputs))
        return memory, np.asarray(ctrl)


def _take(values: Array, addresses: Indices) -> Array:
    return jnp.stack([values[address] for address in addresses])


def _clipped(values: Array, ends: tuple[float, float]) -> Array:
    return values if np.isinf(ends).all() else jnp.clip(values, *ends)
