"""Digit in MJX."""

import functools
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import attitude
from bipedjax.kernels.hints import sparse
from bipedjax.lipm.gait import TICK
from bipedjax.robots.contact import CONTACT_SOLREF, GROUND_FRICTION
from bipedjax.robots.digit.body import digit_rig
from bipedjax.robots.digit.controller import Actuation, Controller
from bipedjax.robots.digit.dynamics import Reading
from bipedjax.robots.digit.model import TIME_STEP, digit_spec
from bipedjax.robots.digit.parameters import FOOT, FOOT_SIZE, SIDES
from bipedjax.robots.digit.soles import CONTACTS, sole_contacts
from bipedjax.robots.mjx_physics import (
    Simulator,
    mjx,  # pyright: ignore[reportAttributeAccessIssue]
    solve_rows,
)
from bipedjax.robots.mjx_plant import WalkerInMjx
from bipedjax.robots.rig import Rig
from bipedjax.robots.signals import Readout
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

_CONTACTS = 2 * CONTACTS
_RADIUS = 0.01  # m, of the spheres that stand for contacts; only their lowest point matters


class Physics(eqx.Module):
    """The part of `mjx.Data` that one step hands to the next."""

    reading: Reading
    warm_start: Float[Array, "28"]


@dataclass(frozen=True)
class DigitSimulator:
    substeps: int = round(TICK / TIME_STEP)
    fingerprint = "digit"  # what stored programs know it by

    def start(self, qpos: Float[Array, "29"], velocity: Float[Array, "2"]) -> Physics:
        qvel = jnp.zeros(28).at[:2].set(velocity)
        return Physics(Reading(qpos, qvel, jnp.zeros(2)), jnp.zeros_like(qvel))

    def read(self, state: Physics) -> Readout:
        return Readout(state.reading.qpos, state.reading.qvel, state.reading.touch)

    def step(
        self, ground: Ground, conditions: Conditions, state: Physics, ctrl: Array, wrench: Array
    ) -> Physics:
        return physics_step(ground, conditions, state, Actuation(ctrl, wrench))


class MjxPlant(WalkerInMjx):
    """Digit and its whole-body controller in MJX, as a plant for `rollout`."""

    controller: Controller = eqx.field(default_factory=Controller.digit)
    rig: Rig = eqx.field(default_factory=digit_rig)
    simulator: Simulator = eqx.field(static=True, default=DigitSimulator())
    takes: str = eqx.field(static=True, default="footholds")


@sparse()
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
    acceleration, forces = solve_rows(model, data, _CONTACTS, data.qacc_warmstart)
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
