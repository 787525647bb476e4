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

from bipedjax.algebra import attitude
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import TICK, Gait
from bipedjax.robots.digit.controller import (
    POSE_EVERY,
    Actuation,
    Controller,
    Walker,
    draw_disturbance,
)
from bipedjax.robots.digit.dynamics import Reading
from bipedjax.robots.digit.model import CONTACT_SOLREF, TIME_STEP, digit_spec
from bipedjax.robots.digit.parameters import FOOT, FOOT_SIZE, GROUND_FRICTION, SIDES
from bipedjax.robots.digit.soles import CONTACTS, sole_contacts
from bipedjax.robots.digit.stepping import Stepping
from bipedjax.sim.constraints import Constraints, solve_constraints
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

with contextlib.redirect_stdout(
    io.StringIO()
):  # it prints that its optional Warp backend is absent
    from mujoco import mjx

_CONTACTS = 2 * CONTACTS
_RADIUS = 0.01  # m, of the spheres that stand for contacts; only their lowest point matters


class Physics(eqx.Module):
    """The part of `mjx.Data` that one step hands to the next."""

    reading: Reading
    warm_start: Float[Array, "28"]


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
        physics = Physics(reading, jnp.zeros_like(reading.qvel))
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
        walker, outcome = self.controller.finish(
            gait, ground, command, state.walker, stepping, samples, poses
        )
        return MjxState(walker, physics, poses[POSE_EVERY - 1 :: POSE_EVERY]), outcome

    def pose(self, state: MjxState) -> Float[Array, "frames 29"]:
        return state.poses


def physics_step(
    ground: Ground, conditions: Conditions, physics: Physics, actuation: Actuation
) -> Physics:
    """One time step of the robot on the ground."""
    model, data = _engine(jax.config.read("jax_enable_x64"))
    reading = physics.reading
    # The engine works about the robot, so that float32 is as fine on a large map as on a small one.
    origin = reading.qpos[:3]
    model = model.replace(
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
    data, forces = advance(model, _place_contacts(ground, origin, mjx.kinematics(model, data)))
    touch = forces[-3 * _CONTACTS :: 3].reshape(2, -1).sum(-1)  # a contact's first row is normal
    return Physics(Reading(data.qpos.at[:3].add(origin), data.qvel, touch), data.qacc_warmstart)


def _place_contacts(ground: Ground, origin: Float[Array, "3"], data: mjx.Data) -> mjx.Data:
    """Put a sphere on a plane wherever a sole meets the ground.

    That costs a fraction of a height field's prisms, and no more on a fine one than on a coarse.
    """
    # The geoms are the planes, and then each foot's plate and spheres.
    plates = _CONTACTS + (1 + CONTACTS) * np.arange(2, dtype=np.int32)
    spheres = (plates[:, None] + np.arange(1, 1 + CONTACTS, dtype=np.int32)).ravel()
    axes = data.geom_xmat[plates]
    centres = data.geom_xpos[plates] - FOOT_SIZE[2] * axes[..., 2]
    found = jax.vmap(functools.partial(sole_contacts, ground, origin))(centres, axes)
    points, normals, distances = (part.reshape(_CONTACTS, -1) for part in found)
    frames = jax.vmap(attitude, (None, 0))(jnp.zeros(()), -normals[:, :2] / normals[:, 2:])
    places = data.geom_xpos.at[:_CONTACTS].set(points - distances * normals)
    return data.replace(
        geom_xpos=places.at[spheres].set(points + _RADIUS * normals),
        geom_xmat=data.geom_xmat.at[:_CONTACTS].set(frames),
    )


def advance(model: mjx.Model, data: mjx.Data) -> tuple[mjx.Data, Float[Array, " rows"]]:
    """The stages of `mjx.step` after kinematics, around our own solver, and each row's force."""
    for stage in (
        *(mjx.com_pos, mjx.tendon, mjx.crb, mjx.factor_m, mjx.collision, mjx.make_constraint),
        *(mjx.transmission, mjx.fwd_velocity, mjx.fwd_actuation, mjx.fwd_acceleration),
    ):
        data = stage(model, data)
    made: Any = data._impl
    # MuJoCo orders its rows: equalities, dry friction, limits, contacts.
    index = np.arange(made.nefc - 3 * _CONTACTS)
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
        for index in range(CONTACTS):
            pad, plane = f"{side}-pad-{index}", f"{side}-plane-{index}"
            spec.body(f"{side}-{FOOT}").add_geom(name=pad, size=(_RADIUS, 0, 0))
            spec.worldbody.add_geom(name=plane, type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
            friction = (GROUND_FRICTION, GROUND_FRICTION, 0, 0, 0)
            spec.add_pair(geomname1=plane, geomname2=pad, solref=CONTACT_SOLREF, friction=friction)
    model = spec.compile()
    with jax.ensure_compile_time_eval():
        return mjx.put_model(model, impl="jax"), mjx.make_data(model, impl="jax")
