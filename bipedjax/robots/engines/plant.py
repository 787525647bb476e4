"""Any walker with a JAX controller, on physics that JAX can trace."""

from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.lipm.gait import Gait
from bipedjax.robots import control
from bipedjax.robots.rig import Rig
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground


class Simulator(Protocol):
    """One robot's physics. Its state is its own, but has a `readout`."""

    substeps: int  # time steps in a control period

    def start(self, qpos: Float[Array, " nq"], velocity: Float[Array, "2"]) -> Any: ...

    def step(
        self, ground: Ground, conditions: Conditions, state: Any, ctrl: Array, wrench: Array
    ) -> Any: ...


class WalkerState(eqx.Module):
    states: control.States
    carried: Any  # the rig's
    count: Int[Array, ""]  # steps so far
    idled: Int[Array, ""]  # idle periods in those
    physics: Any  # the simulator's
    poses: Float[Array, "frames nq"]


class WalkerInJax(eqx.Module):
    """A plant for `rollout` and `drive`, as `Walker.plant("mjx")` makes it."""

    controller: Any
    rig: Rig
    simulator: Simulator = eqx.field(static=True)
    takes: str = eqx.field(static=True)

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[WalkerState, Float[Array, "2 3"]]:
        stance = self.rig.body.stand(gait, ground, conditions)
        physics = self.simulator.start(stance.qpos, conditions.velocity)
        poses = jnp.tile(stance.qpos, (len(control.kept_poses(self.rig, gait)), 1))
        seen, *hardware = control.power_on(self.rig, ground, conditions, stance, physics.readout)
        states: Any = control.first_memory(self.controller, seen), *hardware
        carried = self.rig.begin(stance, conditions)
        none = jnp.zeros((), int)
        return WalkerState(states, carried, none, none, physics, poses), seen.soles

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: WalkerState, command: Any
    ) -> tuple[WalkerState, Any]:
        rig, simulator = self.rig, self.simulator
        idle = rig.idle(gait, command)
        disturbance = control.draw_disturbance(
            rig, gait, conditions, state.count, idle, state.idled
        )

        def tick(carry: tuple, index: Int[Array, ""]) -> tuple:
            states, physics = carry
            readout, now = physics.readout, disturbance.at(index)
            states, ctrl, wrench, sample = control.control(
                rig, self.controller, gait, ground, command, now, states, readout
            )

            def time_step(physics: Any, ctrl: Array) -> tuple[Any, None]:
                return simulator.step(ground, conditions, physics, ctrl, wrench), None

            rows = jnp.broadcast_to(ctrl, (simulator.substeps, ctrl.shape[1]))
            moved, _ = jax.lax.scan(time_step, physics, rows)
            return (states, control.once_running(now, moved, physics)), (sample, readout.qpos)

        (states, physics), (samples, poses) = jax.lax.scan(
            tick, (state.states, state.physics), jnp.arange(rig.ticks(gait))
        )
        walked = command, state.carried, samples, poses
        carried, outcome = rig.finish(gait, ground, *walked)
        poses = poses[control.kept_poses(rig, gait, idle)]
        idled = state.idled if idle is None else state.idled + idle
        return WalkerState(states, carried, state.count + 1, idled, physics, poses), outcome

    def pose(self, state: WalkerState) -> Float[Array, "frames nq"]:
        return state.poses
