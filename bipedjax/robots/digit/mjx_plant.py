"""Digit in MJX."""

import contextlib
import functools
import io
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float, Int

from bipedjax.algebra import apply
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import TICK, Gait, rotation
from bipedjax.robots.digit.controller import (
    POSE_EVERY,
    Actuation,
    Controller,
    Walker,
    draw_disturbance,
    finish,
)
from bipedjax.robots.digit.dynamics import Reading
from bipedjax.robots.digit.model import CONTACT_SOLREF, PADS, TIME_STEP, digit_spec
from bipedjax.robots.digit.parameters import GROUND_FRICTION, SIDES
from bipedjax.robots.digit.stepping import Stepping
from bipedjax.sim.constraints import Constraints, solve_constraints
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

with contextlib.redirect_stdout(
    io.StringIO()
):  # it prints that its optional Warp backend is absent
    from mujoco import mjx

_PAD_COUNT = 2 * len(PADS)


class Physics(eqx.Module):
    """The part of `mjx.Data` that one step hands to the next."""

    reading: Reading
    warm_start: Float[Array, "28"]
    pads: Float[Array, "8 2"]  # m, where each contact sphere last was


class MjxState(eqx.Module):
    walker: Walker
    physics: Physics
    poses: Float[Array, "frames 29"]


class MjxPlant(eqx.Module):
    """Digit and its whole-body controller in MJX, as a plant for `rollout`."""

    controller: Controller = eqx.field(default_factory=Controller.digit)

    def reset(
        self, gait: Gait, ground: Ground, conditions: Conditions
    ) -> tuple[MjxState, Float[Array, "2 3"]]:
        walker, reading, soles = self.controller.begin(gait, ground, conditions)
        pads = soles[:, None, :2] + apply(rotation(conditions.heading), PADS[:, :2])
        physics = Physics(reading, jnp.zeros_like(reading.qvel), pads.reshape(-1, 2))
        poses = jnp.tile(reading.qpos, (gait.ticks // POSE_EVERY, 1))
        return MjxState(walker, physics, poses), soles

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: MjxState, command: Command
    ) -> tuple[MjxState, Outcome]:
        disturbance = draw_disturbance(gait, conditions, state.walker)

        def tick(carry: tuple[Stepping, Physics], index: Int[Array, ""]) -> tuple:
            stepping, physics = carry
            stepping, actuation, sample = self.controller.tick(
                gait, command, disturbance, stepping, physics.reading, index
            )
            moved = jax.lax.fori_loop(
                0,
                round(TICK / TIME_STEP),
                lambda _, physics: physics_step(ground, conditions, physics, actuation),
                physics,
            )
            return (stepping, moved), (sample, physics.reading.qpos)

        (stepping, physics), (samples, poses) = jax.lax.scan(
            tick, (state.walker.stepping, state.physics), jnp.arange(gait.ticks)
        )
        walker, outcome = finish(gait, ground, command, state.walker, stepping, samples)
        return MjxState(walker, physics, poses[POSE_EVERY - 1 :: POSE_EVERY]), outcome

    def pose(self, state: MjxState) -> Float[Array, "frames 29"]:
        return state.poses


def physics_step(
    ground: Ground, conditions: Conditions, physics: Physics, actuation: Actuation
) -> Physics:
    """One time step, with a plane under each contact sphere that lies on the ground's facet.

    A plane costs a fraction of a height field's prisms, and gives the same contact wherever the
    sphere touches the facet beneath its centre.
    """
    model, data = _engine(jax.config.read("jax_enable_x64"))
    reading = physics.reading
    # The engine works about the robot, so that float32 is as fine on a large map as on a small one.
    origin = reading.qpos[:3]
    heights, slopes = jax.vmap(ground.facet)(physics.pads)
    normal_z = jax.lax.rsqrt(1 + jnp.sum(slopes**2, -1))
    quaternions = jnp.stack([1 + 1 / normal_z, slopes[:, 1], -slopes[:, 0], 0 * heights], -1)
    quaternions /= jnp.linalg.norm(quaternions, axis=-1, keepdims=True)
    planes = jnp.column_stack([physics.pads, heights]) - origin
    model = model.replace(
        geom_pos=model.geom_pos.at[:_PAD_COUNT].set(planes),
        geom_quat=model.geom_quat.at[:_PAD_COUNT].set(quaternions),
        pair_friction=model.pair_friction * conditions.friction_scale,
        body_mass=model.body_mass * conditions.mass_scale,
        body_inertia=model.body_inertia * conditions.mass_scale,
    )
    data = data.replace(
        qpos=reading.qpos.at[:3].set(0),
        qvel=reading.qvel,
        qacc_warmstart=physics.warm_start,
        ctrl=actuation.torques,
        xfrc_applied=data.xfrc_applied.at[1].set(actuation.wrench),
    )
    data, forces = advance(model, data)
    touch = forces[-3 * _PAD_COUNT :: 3].reshape(2, -1).sum(-1)  # a contact's first row is normal
    reading = Reading(data.qpos.at[:3].add(origin), data.qvel, touch)
    return Physics(reading, data.qacc_warmstart, data.geom_xpos[_PAD_COUNT:, :2] + origin[:2])


def advance(model: mjx.Model, data: mjx.Data) -> tuple[mjx.Data, Float[Array, " rows"]]:
    """The stages of `mjx.step` around our own constraint solver, and each row's force."""
    for stage in (mjx.fwd_position, mjx.fwd_velocity, mjx.fwd_actuation, mjx.fwd_acceleration):
        data = stage(model, data)
    made: Any = data._impl
    # MuJoCo orders its rows: equalities, dry friction, limits, contacts.
    index = np.arange(made.nefc - 3 * _PAD_COUNT)
    dry = (index >= made.ne) & (index < made.ne + made.nf)
    most = jnp.where(dry, made.efc_frictionloss[: len(index)], jnp.inf)
    least = jnp.where(index < made.ne + made.nf, -most, 0)
    friction = model.pair_friction[0, 0]
    rows = Constraints(made.efc_J, made.efc_aref, made.efc_D, least, most, friction)
    mass = mjx.full_m(model, data)
    acceleration, forces = solve_constraints(mass, data.qfrc_smooth, rows, data.qacc_warmstart)
    return mjx.euler(model, data.replace(qacc=acceleration)), forces


@functools.cache
def _engine(x64: bool) -> tuple[mjx.Model, mjx.Data]:
    """The model and empty data. `x64` keys the cache, since it sets their precision."""
    spec = digit_spec()
    for side in SIDES:
        for index in range(len(PADS)):
            pad, plane = f"{side}-pad-{index}", f"{side}-plane-{index}"
            spec.worldbody.add_geom(name=plane, type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
            friction = (GROUND_FRICTION, GROUND_FRICTION, 0, 0, 0)
            spec.add_pair(geomname1=plane, geomname2=pad, solref=CONTACT_SOLREF, friction=friction)
    model = spec.compile()
    with jax.ensure_compile_time_eval():
        return mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")
