"""Any walker in MuJoCo's C engine. Everything here is batched."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from mujoco.batch import Batch, SimulationError

from bipedjax.lipm.gait import Gait
from bipedjax.robots import control
from bipedjax.robots.adapter import Fields
from bipedjax.robots.anatomy import Anatomy
from bipedjax.robots.checks import as_input_error, call_act
from bipedjax.robots.engines.packing import Packed, pack, unpack
from bipedjax.robots.ground import add_ground, add_ground_pair, ground_origins
from bipedjax.robots.signals import Action, Readout, Stance
from bipedjax.robots.variation import varied_fields
from bipedjax.robots.walker import Walker
from bipedjax.sim.plant import Conditions
from bipedjax.sim.scan import ground_axis
from bipedjax.terrain.ground import Ground
from bipedjax.xla import LOOP_OPTIONS

_MARGIN = 0.6  # m of ground beyond the edge: a robot that steps on it has left the map, not fallen


def plant(walker: Walker, ground: Ground | None = None) -> "WalkerInMujoco":
    return WalkerInMujoco(walker)


def build_scene(anatomy: Anatomy, ground: Ground) -> mujoco.MjModel:
    spec = anatomy.spec.copy()
    add_ground(spec, ground, _MARGIN)
    for field in spec.worldbody.geoms:
        field.conaffinity = 0  # pairs leave the model's own masks as they are
        for geom in anatomy.grounded:
            add_ground_pair(spec, field.name, geom)
    return spec.compile()


def start_engine(anatomy: Anatomy, ground: Ground, qpos: Any, conditions: Conditions) -> Batch:
    """With each lane on its own ground, and its model as its NumPy `conditions` have it."""
    model = build_scene(anatomy, ground)
    engine = Batch(model, len(qpos), nthread=1)
    varied = [varied_fields(anatomy, model, row) for row in _rows(conditions, range(len(qpos)))]
    for name in varied[0]:
        if any(np.any(fields[name] != getattr(model, name)) for fields in varied):
            engine.expand(name)[:] = [fields[name] for fields in varied]
    engine.set_const()
    engine.qpos, engine.qvel[:, :2] = qpos, conditions.velocity
    engine.qpos[:, anatomy.places[0]] += ground_origins(ground)[:, None]
    engine.bind("sensordata")
    engine.forward(stage=mujoco.mjtStage.mjSTAGE_VEL.value)
    return engine


@dataclass(frozen=True)
class MujocoState:
    """`engine` is stepped in place, so a state can be stepped only once."""

    states: Packed  # `control.States` of each lane, with no memory for a controller in Python
    memories: list  # of a controller in Python: each lane's own copy of it, and its memory
    carried: Any  # the rig's
    count: int  # steps so far
    idled: Int[np.ndarray, " lanes"]  # idle periods in those
    engine: Batch
    fields: Fields  # of that engine
    running: Int[np.ndarray, " lanes"]
    poses: Float[np.ndarray, "batch frames nq"]
    origins: Float[np.ndarray, "lanes 3"]  # m, of each lane's ground in the engine


class WalkerInMujoco:
    """A plant for `drive`. The controller may be JAX's or plain Python."""

    def __init__(self, walker: Walker) -> None:
        self.takes, self.controller, self.adapter = walker.takes, walker.controller, walker.adapter
        self.rig, self.in_jax, self.walker = walker.rig, walker.in_jax, walker
        parts = self.rig, self.controller if self.in_jax else None, self.adapter.sizes
        leaves, tree = jax.tree.flatten(parts)
        self._arrays = [jnp.asarray(x) if eqx.is_array(x) else None for x in leaves]
        self._fixed = tree, tuple(None if eqx.is_array(x) else x for x in leaves)

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[MujocoState, Float[Array, "batch 2 3"]]:
        frames = control.kept_poses(self.rig, gait)
        stance, carried = self._program(_stand)(gait, ground, conditions)
        qpos, given, memories = np.asarray(stance.qpos), jax.device_get(conditions), []
        engine = start_engine(self.adapter.anatomy, ground, [*map(self.adapter.pose, qpos)], given)
        poses, lanes = np.repeat(qpos[:, None], len(frames), 1), np.arange(len(qpos))
        fields, origins = Fields.of(engine), ground_origins(ground)
        rows = self.adapter.read(fields, origins).astype(qpos.dtype)
        stance, states = self._program(_power_on)(ground, conditions, stance, rows)
        if not self.in_jax:
            own = self.walker.own_controllers(len(qpos))
            with as_input_error("The controller's start"):
                memories = [(c, c.start(x)) for c, x in zip(own, _rows(stance, lanes), strict=True)]
        # Committed to their device, as their successors will be, or each program compiles twice.
        carried, states = jax.device_put((carried, states), stance.qpos.sharding)
        clock = 0, np.zeros(len(lanes), np.int32)
        state = MujocoState(
            states, memories, carried, *clock, engine, fields, lanes, poses, origins
        )
        return state, stance.soles

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: MujocoState, command: Any
    ) -> tuple[MujocoState, Any]:
        engine, adapter, states, samples = state.engine, self.adapter, state.states, []
        wrench, count = engine.xfrc_applied[:, adapter.anatomy.torso], np.int32(state.count)
        ground = jax.device_put(ground)
        given, idle = self._program(_prepare)(gait, command, conditions, count, state.idled)
        idle, in_jax = jax.device_get(idle), self._program(_tick)
        waits = np.zeros_like(state.idled) if idle is None else idle
        sensed = np.zeros(
            (self.rig.ticks(gait), engine.nsim, sum(adapter.sizes)), gait.height.dtype
        )
        for index, row in enumerate(sensed):
            row[:] = adapter.read(state.fields, state.origins)
            now = state
            if idle is not None:
                now = replace(state, running=state.running[waits[state.running] <= index])
            tick = in_jax if self.in_jax else functools.partial(self._tick, now)
            states, output, sample = tick(given, ground, states, row, index)
            output = np.asarray(output)
            wrench[:], controls = output[:, -6:], output[:, :-6]
            controls = controls.reshape(engine.nsim, -1, self.rig.body.controls).swapaxes(0, 1)
            for ctrl in controls:
                adapter.write(state.fields, ctrl)
                self._advance(now, self.rig.substeps // len(controls))
            samples.append(sample)
        samples = jax.tree.map(lambda *blocks: np.stack(blocks), *samples)
        poses = sensed[..., : adapter.sizes[0]].swapaxes(0, 1)
        walked = command, state.carried, samples, poses
        carried, outcome = self._program(_finish)(gait, ground, *walked)
        poses = poses[np.arange(len(poses))[:, None], control.kept_poses(self.rig, gait, idle)]
        clock = {"count": state.count + 1, "idled": state.idled + waits}
        return replace(state, states=states, carried=carried, poses=poses, **clock), outcome

    def retire(self, state: MujocoState, ended: Bool[np.ndarray, " first"]) -> MujocoState:
        """Stop simulating the lanes whose trials have ended, and any past the last of `ended`."""
        return replace(state, running=np.flatnonzero(~np.asarray(ended)))

    def pose(self, state: MujocoState) -> Float[np.ndarray, "batch frames nq"]:
        return state.poses

    def _advance(self, state: MujocoState, steps: int) -> None:
        """A lane that fails gets a NaN velocity, so that the loop ends its trial as diverged."""
        lanes, qvel, ctrl = state.running, state.fields.qvel, state.fields.ctrl
        # MuJoCo would put zeros in place of such controls, and walk on.
        if not np.abs(ctrl).max() + abs(qvel[:, 0].sum()) < 1e10:
            sound = (np.abs(ctrl[lanes]) < 1e10).all(1) & np.isfinite(qvel[lanes, 0])
            qvel[lanes[~sound]] = np.nan
            lanes = lanes[sound]
        try:
            state.engine.step(lanes if len(lanes) < len(qvel) else None, steps)
        except SimulationError as error:
            qvel[error.ids] = np.nan

    def _tick(
        self, state: MujocoState, given: Packed, ground: Ground, states: Packed, *now: Any
    ) -> tuple[Packed, Array, Packed]:
        """One control period around a controller in Python."""
        (row, index), memories = now, state.memories
        ctrl = np.zeros((len(row), self.rig.body.controls))
        states, seen, command, truth = self._program(_observe)(given, ground, states, *now)
        torque = np.zeros(len(row), row.dtype)
        lanes = state.running[np.isfinite(row[state.running]).all(1)]
        for lane, inputs in zip(lanes, _rows((seen, command), lanes), strict=True):
            controller, memory = memories[lane]
            memory, action = call_act(controller, len(ctrl.T), memory, *inputs)
            memories[lane] = controller, memory
            ctrl[lane], torque[lane] = action.ctrl, action.torque
        return self._program(_actuate)(given, states, command, truth, Action(ctrl, torque), index)  # pyright: ignore[reportArgumentType]

    def _program(self, function: Callable) -> Callable:
        return functools.partial(_compiled(function, *self._fixed), self._arrays)


@functools.lru_cache(64)
def _compiled(function: Callable, tree: Any, fixed: tuple) -> Callable:
    """`function((rig, controller, sizes), ...)`. `eqx.filter_jit` costs too much for each tick."""

    def program(arrays: list, *given: Any) -> Any:
        leaves = [y if x is None else x for x, y in zip(arrays, fixed, strict=True)]
        return function(jax.tree.unflatten(tree, leaves), *given)

    return jax.jit(program, compiler_options=LOOP_OPTIONS)


def _rows(batch: Any, lanes: Any) -> list:
    leaves, tree = jax.tree.flatten(batch)
    leaves = [np.array(leaf) for leaf in leaves]
    return [jax.tree.unflatten(tree, [leaf[lane] for leaf in leaves]) for lane in lanes]


def _readout(sizes: tuple[int, int, int], row: Float[Array, " values"]) -> Readout:
    """One array comes in from the engine and one goes out, as each copy costs."""
    nq, nv, _ = sizes
    return Readout(row[:nq], row[nq : nq + nv], row[nq + nv :])


def _stand(parts: tuple, gait: Gait, ground: Ground, conditions: Conditions) -> Any:
    def stand(ground: Ground, conditions: Conditions) -> Any:
        stance = parts[0].body.stand(gait, ground, conditions)
        return stance, parts[0].begin(stance, conditions)

    return jax.vmap(stand, (ground_axis(ground), 0))(ground, conditions)


def _power_on(parts: tuple, ground: Ground, *lanes: Any) -> tuple[Stance, Packed]:
    rig, controller, sizes = parts

    def power_on(ground: Ground, conditions: Conditions, stance: Stance, row: Array) -> tuple:
        seen, *hardware = control.power_on(rig, ground, conditions, stance, _readout(sizes, row))
        memory = None if controller is None else control.first_memory(controller, seen)
        return seen, (memory, *hardware)

    stance, states = _by_lane(power_on, ground, *lanes)
    return stance, pack(states)


def _prepare(
    parts: tuple, gait: Gait, command: Any, conditions: Conditions, count: Array, idled: Array
) -> tuple[Packed, Array | None]:
    """What every control period of a step is given, and how many of those are idle."""
    idle = jax.vmap(functools.partial(parts[0].idle, gait))(command)
    draw = jax.vmap(
        lambda row, *idling: control.draw_disturbance(parts[0], gait, row, count, *idling)
    )
    return pack((gait, command, draw(conditions, idle, idled))), idle


def _tick(
    parts: tuple, given: Packed, ground: Ground, states: Packed, rows: Array, index: Array
) -> Any:
    (rig, controller, sizes), (gait, *lanes) = parts, unpack(given)

    def tick(ground: Ground, issued: Any, drawn: Any, states: Any, row: Array) -> Any:
        inputs = gait, ground, issued, drawn.at(index), states, _readout(sizes, row)
        states, ctrl, wrench, sample = control.control(rig, controller, *inputs)
        return states, jnp.append(ctrl, wrench), sample

    after, output, sample = _by_lane(tick, ground, *lanes, unpack(states), rows)
    return pack(after), output, pack(sample)


def _observe(
    parts: tuple, given: Packed, ground: Ground, states: Packed, rows: Array, index: Array
) -> Any:
    (rig, _, sizes), (gait, *lanes), (_, sensors, actuators) = parts, unpack(given), unpack(states)

    def observe(ground: Ground, issued: Any, drawn: Any, sensors: tuple, row: Array) -> Any:
        readout = _readout(sizes, row)
        return control.observe(rig, gait, ground, issued, drawn.at(index), sensors, readout)

    sensors, *seen = _by_lane(observe, ground, *lanes, sensors, rows)
    return pack((None, sensors, actuators)), *seen


def _actuate(parts: tuple, given: Packed, states: Packed, *rest: Any) -> Any:
    (*lanes, index), (_, sensors, actuators) = rest, unpack(states)
    each = jax.vmap(lambda drawn, *row: control.actuate(parts[0], drawn.at(index), *row))
    actuators, ctrl, wrench, sample = each(unpack(given)[2], actuators, *lanes)
    return pack((None, sensors, actuators)), jax.vmap(jnp.append)(ctrl, wrench), pack(sample)


def _finish(parts: tuple, gait: Gait, ground: Ground, *walked: Any) -> Any:
    command, carried, samples, poses = walked
    lanes = command, carried, jax.vmap(unpack, out_axes=1)(samples), poses
    return _by_lane(functools.partial(parts[0].finish, gait), ground, *lanes)


def _by_lane(function: Callable, ground: Ground, *lanes: Any) -> Any:
    return jax.vmap(function, (ground_axis(ground), *[0] * len(lanes)))(ground, *lanes)
