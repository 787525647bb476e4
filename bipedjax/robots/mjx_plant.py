"""Any walker with a JAX controller, in MJX."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from bipedjax.lipm.gait import Gait
from bipedjax.robots.control import (
    States,
    control,
    draw_disturbance,
    first_memory,
    kept_poses,
    power_on,
)
from bipedjax.robots.mjx_physics import Simulator
from bipedjax.robots.rig import Rig
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground


class MjxState(eqx.Module):
    states: States
    carried: Any  # the rig's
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
        stance = self.rig.body.stand(gait, ground, conditions)
        physics = self.simulator.start(stance.qpos, conditions.velocity)
        poses = jnp.tile(stance.qpos, (len(kept_poses(self.rig, gait)), 1))
        hardware = power_on(self.rig, conditions, self.simulator.read(physics))
        states, carried = (
            (first_memory(self.controller, stance), *hardware),
            self.rig.begin(stance, conditions),
        )
        return MjxState(states, carried, jnp.zeros((), int), physics, poses), stance.soles

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: MjxState, command: Any
    ) -> tuple[MjxState, Any]:
        rig, simulator = self.rig, self.simulator
        disturbance = draw_disturbance(rig, gait, conditions, state.count)

        def tick(carry: tuple, index: Int[Array, ""]) -> tuple:
            states, physics = carry
            readout = simulator.read(physics)
            states, ctrl, wrench, sample = control(
                rig, self.controller, gait, ground, command, disturbance.at(index), states, readout
            )
            moved = jax.lax.fori_loop(
                0,
                simulator.substeps,
                lambda _, physics: simulator.step(ground, conditions, physics, ctrl, wrench),
                physics,
            )
            return (states, moved), (sample, readout.qpos)

        (states, physics), (samples, poses) = jax.lax.scan(
            tick, (state.states, state.physics), jnp.arange(rig.ticks(gait))
        )
        walked = command, state.carried, samples, poses
        carried, outcome = rig.finish(gait, ground, *walked)
        poses = poses[kept_poses(rig, gait)]
        return MjxState(states, carried, state.count + 1, physics, poses), outcome

    def pose(self, state: MjxState) -> Float[Array, "frames nq"]:
        return state.poses
