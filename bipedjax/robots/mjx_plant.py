"""Any walker with a JAX controller, in MJX."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.lipm.gait import Gait
from bipedjax.robots.control import control, draw_disturbance, first_memory, kept_poses
from bipedjax.robots.mjx_physics import Simulator
from bipedjax.robots.rig import Rig
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground


class MjxState(eqx.Module):
    memory: Any  # the controller's
    ledger: Any  # the rig's
    count: Int[Array, ""]  # steps so far
    physics: Any  # the simulator's
    poses: Float[Array, "frames nq"]


class WalkerInMjx(eqx.Module):
    """A plant for `rollout` and `drive`, as `Walker.plant("mjx")` makes it."""

    controller: Any
    rig: Rig
    simulator: Simulator = eqx.field(static=True)
    takes: str = eqx.field(static=True)

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[MjxState, Float[Array, "2 3"]]:
        stance, ledger = self.rig.place(gait, ground, conditions)
        physics = self.simulator.start(stance.qpos, conditions.velocity)
        poses = jnp.tile(stance.qpos, (len(kept_poses(self.rig, gait)), 1))
        memory = first_memory(self.controller, stance)
        return MjxState(memory, ledger, jnp.zeros((), int), physics, poses), stance.soles

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: MjxState, command: Any
    ) -> tuple[MjxState, Any]:
        rig, simulator = self.rig, self.simulator
        disturbance = draw_disturbance(rig, gait, conditions, state.count)

        def tick(carry: tuple, index: Int[Array, ""]) -> tuple:
            memory, physics = carry
            readout = simulator.read(physics)
            memory, ctrl, wrench, sample = control(
                rig, self.controller, gait, command, disturbance, memory, readout, index
            )
            moved = jax.lax.fori_loop(
                0,
                simulator.substeps,
                lambda _, physics: simulator.step(ground, conditions, physics, ctrl, wrench),
                physics,
            )
            return (memory, moved), (sample, readout.qpos)

        (memory, physics), (samples, poses) = jax.lax.scan(
            tick, (state.memory, state.physics), jnp.arange(rig.ticks(gait))
        )
        walked = command, state.ledger, samples, poses
        ledger, outcome = rig.finish(gait, ground, conditions, *walked)
        poses = poses[kept_poses(rig, gait)]
        return MjxState(memory, ledger, state.count + 1, physics, poses), outcome

    def pose(self, state: MjxState) -> Float[Array, "frames nq"]:
        return state.poses
