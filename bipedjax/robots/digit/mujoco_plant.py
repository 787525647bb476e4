"""Digit in MuJoCo's C engine, under the same jitted controller. Everything here is batched."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from mujoco.batch import Batch, SimulationError

from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import Gait
from bipedjax.robots.digit.controller import (
    POSE_EVERY,
    Controller,
    Walker,
    draw_disturbance,
)
from bipedjax.robots.digit.dynamics import Reading
from bipedjax.robots.digit.mjcf import (
    build_scene,
    find_joints,
    full_qpos,
    ground_origins,
    load_spec,
)
from bipedjax.sim.plant import Conditions
from bipedjax.sim.scan import ground_axis
from bipedjax.terrain.ground import Ground
from bipedjax.xla import COMPILER_OPTIONS

_ARM_STIFFNESS, _ARM_DAMPING = 400.0, 8.0  # N m/rad and N m s/rad, holding free arms at zero


@dataclass(frozen=True)
class MujocoState:
    """`engine` is stepped in place, so a state can be stepped only once."""

    walker: Walker
    engine: Batch
    running: Int[np.ndarray, " lanes"]
    poses: Float[np.ndarray, "batch frames 29"]
    origins: Float[np.ndarray, "lanes 3"]  # m, of each lane's ground in the engine


class MujocoPlant:
    def __init__(self, model_path: str | None = None) -> None:
        self.controller = Controller.digit()
        self.spec = load_spec(model_path)
        self.layout = find_joints(self.spec.compile())

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[MujocoState, Float[Array, "batch 2 3"]]:
        walker, reading, soles = _begin(self.controller, gait, ground, conditions)
        model, qpos = build_scene(self.spec, ground), np.asarray(reading.qpos)
        engine = Batch(model, len(qpos), nthread=1)
        engine.qpos = [full_qpos(model, self.layout, row) for row in qpos]
        origins = ground_origins(ground)
        engine.qpos[:, self.layout.qpos[:3]] += origins
        engine.qvel[:, self.layout.qvel] = reading.qvel
        engine.bind("sensordata")
        mass, friction = np.asarray(conditions.mass_scale), np.asarray(conditions.friction_scale)
        if np.any(mass != 1):
            engine.expand("body_mass")[:] *= mass[:, None]
            engine.expand("body_inertia")[:] *= mass[:, None, None]
            engine.set_const()
        if np.any(friction != 1):
            engine.expand("geom_friction")[:, model.geom_bodyid == 0, 0] *= friction[:, None]
        poses = np.repeat(qpos[:, None], gait.ticks // POSE_EVERY, 1)
        return MujocoState(walker, engine, np.arange(len(qpos)), poses, origins), soles

    def step(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        state: MujocoState,
        command: Command,
    ) -> tuple[MujocoState, Outcome]:
        engine, layout, stepping = state.engine, self.layout, state.walker.stepping
        qpos, qvel, touch = engine.qpos, engine.qvel, engine.sensordata[:, -2:]
        ctrl, wrench = engine.ctrl, engine.xfrc_applied[:, layout.torso]
        disturbance = _draw(gait, conditions, state.walker)
        sensed = np.zeros((gait.ticks, len(qpos), 59), gait.height.dtype)
        samples = []
        for index, row in enumerate(sensed):
            row[:, :29], row[:, 29:57], row[:, 57:] = (
                qpos[:, layout.qpos],
                qvel[:, layout.qvel],
                touch,
            )
            row[:, :3] = qpos[:, layout.qpos[:3]] + layout.base_offset - state.origins
            stepping, output, sample = _tick(
                self.controller, gait, command, disturbance, stepping, row, index
            )
            output = np.asarray(output)
            ctrl[:, layout.motors], wrench[:] = output[:, :12], output[:, 12:]
            if layout.arm_motors.size:
                spring = _ARM_STIFFNESS * qpos[:, layout.arm_qpos]
                ctrl[:, layout.arm_motors] = -spring - _ARM_DAMPING * qvel[:, layout.arm_qvel]
            ctrl /= layout.gears
            self._advance(state)
            samples.append(sample)
        samples = jax.tree.map(lambda *leaves: np.stack(leaves, 1), *samples)
        poses = sensed[..., :29].swapaxes(0, 1)
        walked = command, state.walker, stepping, samples, poses
        walker, outcome = _finish(self.controller, gait, ground, *walked)
        return replace(state, walker=walker, poses=poses[:, POSE_EVERY - 1 :: POSE_EVERY]), outcome

    def retire(self, state: MujocoState, ended: Bool[np.ndarray, " first"]) -> MujocoState:
        """Stop simulating the lanes whose trials have ended, and any past the last of `ended`."""
        return replace(state, running=np.flatnonzero(~np.asarray(ended)))

    def pose(self, state: MujocoState) -> Float[np.ndarray, "batch frames 29"]:
        return state.poses

    def _advance(self, state: MujocoState) -> None:
        try:
            state.engine.step(state.running, self.layout.substeps)
        except SimulationError as error:
            state.engine.qvel[error.ids] = np.nan  # the loop ends those trials as diverged


def _packed_tick(
    controller: Controller, gait: Gait, command: Command, *rest: Any
) -> tuple[Any, Float[Array, "18"], Any]:
    """`Controller.tick` with one array in from the engine and one out, as each copy costs."""
    disturbance, stepping, sensed, index = rest
    reading = Reading(sensed[:29], sensed[29:57], sensed[57:])
    stepping, actuation, sample = controller.tick(
        gait, command, disturbance, stepping, reading, index
    )
    return stepping, jnp.concatenate([actuation.torques, actuation.wrench]), sample


@jax.jit
def _begin(controller: Controller, gait: Gait, ground: Ground, conditions: Conditions) -> Any:
    return jax.vmap(controller.begin, (None, ground_axis(ground), 0))(gait, ground, conditions)


@jax.jit
def _finish(controller: Controller, gait: Gait, ground: Ground, *walked: Any) -> Any:
    axes = None, ground_axis(ground), *[0] * len(walked)
    return jax.vmap(controller.finish, axes)(gait, ground, *walked)


_draw = jax.jit(jax.vmap(draw_disturbance, (None, 0, 0)))
_tick = jax.jit(
    jax.vmap(_packed_tick, (None, None, 0, 0, 0, 0, None)), compiler_options=COMPILER_OPTIONS
)
