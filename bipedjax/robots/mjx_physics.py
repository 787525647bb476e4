"""A time step in MJX on the true ground. Only the feet feel contact forces."""

import contextlib
import io
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import apply, attitude, floats
from bipedjax.errors import InputError
from bipedjax.kernels.hints import sparse
from bipedjax.robots.anatomy import Anatomy
from bipedjax.robots.contact import CONTACT_SOLREF, GROUND_FRICTION
from bipedjax.robots.feet import POINTS
from bipedjax.robots.ground import GROUND
from bipedjax.robots.signals import Readout
from bipedjax.sim.constraints import Constraints, solve_constraints
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

# It prints that its optional Warp backend is absent.
with contextlib.redirect_stdout(io.StringIO()):
    from mujoco import mjx

_INTEGRATORS = {
    mujoco.mjtIntegrator.mjINT_EULER: mjx.euler,
    mujoco.mjtIntegrator.mjINT_IMPLICITFAST: mjx.implicit,
}
# A point further in takes over only if it is this much deeper for each metre. On level ground the
# corners then carry the foot, however it rocks.
_OUTWARD = 0.03


class Simulator(Protocol):
    """One robot's physics. Its state is its own."""

    @property
    def substeps(self) -> int:
        """Time steps in a control period."""
        ...

    def start(self, qpos: Float[Array, " nq"], velocity: Float[Array, "2"]) -> Any: ...

    def read(self, state: Any) -> Readout: ...

    def step(
        self, ground: Ground, conditions: Conditions, state: Any, ctrl: Array, wrench: Array
    ) -> Any: ...


class PadState(eqx.Module):
    """The part of `mjx.Data` that one time step hands to the next."""

    readout: Readout
    activation: Float[Array, " na"]
    warm_start: Float[Array, " nv"]


class PadSimulator:
    """Any MJCF. Each pad of a foot makes one contact, on the facet under its deepest point."""

    def __init__(self, anatomy: Anatomy, substeps: int) -> None:
        self.substeps, self.torso, pads = substeps, anatomy.torso, anatomy.pads
        self.model = model = _with_contact_slots(anatomy)
        self.geoms = np.array([(model.geom(GROUND).id, model.geom(p.geom).id) for p in pads], "i")
        self.points = np.stack([pad.local for pad in pads])
        self.radii = np.array([[pad.radius] for pad in pads])
        self.sides = np.eye(2)[:, [pad.side for pad in pads]]
        self._loaded: dict[bool, tuple[mjx.Model, mjx.Data]] = {}
        try:
            if mujoco.mjtIntegrator(model.opt.integrator) not in _INTEGRATORS:
                raise NotImplementedError("its integrator is neither Euler nor implicitfast")
            if np.any(model.sensor_type == mujoco.mjtSensor.mjSENS_RANGEFINDER):
                raise NotImplementedError("a rangefinder would not see the terrain")
            self._engine()
        except NotImplementedError as error:
            cause = str(error).rstrip(".")
            raise InputError(f"MJX cannot run this model: {cause}. Use the sim mujoco.") from None

    def start(self, qpos: Float[Array, " nq"], velocity: Float[Array, "2"]) -> PadState:
        model, data = self._engine()
        data = data.replace(qpos=qpos, qvel=jnp.zeros(model.nv).at[:2].set(velocity))
        for stage in (mjx.kinematics, mjx.com_pos, mjx.com_vel, mjx.sensor_pos, mjx.sensor_vel):
            data = stage(model, data)
        return _state(data, jnp.zeros((2, 3)))

    def read(self, state: PadState) -> Readout:
        return state.readout

    @sparse()
    def step(
        self, ground: Ground, conditions: Conditions, state: PadState, ctrl: Array, wrench: Array
    ) -> PadState:
        (model, data), scale = self._engine(), conditions.mass_scale
        model = model.replace(
            pair_friction=model.pair_friction * conditions.friction_scale,
            body_mass=model.body_mass * scale,
            body_subtreemass=model.body_subtreemass * scale,
            body_inertia=model.body_inertia * scale,
        )
        data = data.replace(
            qpos=state.readout.qpos,
            qvel=state.readout.qvel,
            act=state.activation,
            ctrl=ctrl,
            xfrc_applied=data.xfrc_applied.at[self.torso].set(wrench),
        )
        data = self._collide(ground, model, mjx.kinematics(model, data))
        for stage in (
            *(mjx.com_pos, mjx.camlight, mjx.tendon, mjx.crb, mjx.tendon_armature, mjx.factor_m),
            *(mjx.make_constraint, mjx.transmission, mjx.sensor_pos, mjx.fwd_velocity),
            *(mjx.sensor_vel, mjx.fwd_actuation, mjx.fwd_acceleration),
        ):
            data = stage(model, data)
        acceleration, forces = solve_rows(model, data, len(self.geoms), state.warm_start)
        # The integrator then finds this same acceleration, however well the solver has converged.
        constraint = apply(mjx.full_m(model, data), acceleration) - data.qfrc_smooth
        data = data.replace(qacc=acceleration, qfrc_constraint=constraint)
        data = mjx.sensor_acc(model, data.tree_replace({"_impl.efc_force": forces}))
        made: Any = data._impl
        pressing = apply(made.contact.frame.mT, forces[-3 * len(self.geoms) :].reshape(-1, 3))
        # Two batched factorisations that do not wait for each other can deadlock a CPU's threads.
        model = model.replace(dof_damping=model.dof_damping + 0 * acceleration)
        data = _INTEGRATORS[mujoco.mjtIntegrator(self.model.opt.integrator)](model, data)
        return _state(data, apply(pressing.T, self.sides))

    def _collide(self, ground: Ground, model: mjx.Model, data: mjx.Data) -> mjx.Data:
        geoms, pads = self.geoms[:, 1], np.arange(len(self.geoms), dtype=np.int32)
        balls = self.points[:, : POINTS if self.points.any() else 1]  # a sphere has only its centre
        points = data.geom_xpos[geoms, None] + apply(data.geom_xmat[geoms, None], balls)
        heights, slopes = jax.vmap(jax.vmap(ground.facet))(points[..., :2])
        upward = jax.lax.rsqrt(1 + jnp.sum(slopes**2, -1))
        gaps = (points[..., 2] - heights) * upward - floats(self.radii)
        inward = floats(_OUTWARD * np.abs(balls - balls[:, :1]).sum(-1))
        best = pads, jnp.argmin(jnp.where(gaps < 0, gaps + inward - 1, gaps), 1)
        frames = jax.vmap(attitude, (None, 0))(jnp.zeros(()), slopes[best])
        made: Any = data._impl
        pairs = jnp.asarray(self.geoms, int)
        contact = made.contact.replace(
            dist=gaps[best],
            pos=points[best] - (floats(self.radii) + gaps[best][:, None] / 2) * frames[..., 2],
            frame=jnp.roll(frames.mT, 1, 1),  # the normal comes first
            friction=model.pair_friction,
            solref=model.pair_solref,
            solimp=model.pair_solimp,
            geom=pairs,
            geom1=pairs[:, 0],
            geom2=pairs[:, 1],
        )
        return data.tree_replace({"_impl.contact": contact})

    def _engine(self) -> tuple[mjx.Model, mjx.Data]:
        """The model and empty data, at the precision in force."""
        if (x64 := jax.config.read("jax_enable_x64")) not in self._loaded:
            with jax.ensure_compile_time_eval():
                model = mjx.put_model(self.model, impl="jax")
                self._loaded[x64] = model, mjx.make_data(self.model, impl="jax")
        return self._loaded[x64]


def solve_rows(
    model: mjx.Model, data: mjx.Data, contacts: int, guess: Float[Array, " nv"]
) -> tuple[Float[Array, " nv"], Float[Array, " rows"]]:
    """The acceleration and each row's force, when all contacts have the first pair's friction."""
    made: Any = data._impl
    # MuJoCo orders its rows: equalities, dry friction, limits, contacts.
    index = np.arange(made.nefc - 3 * contacts)
    dry = (index >= made.ne) & (index < made.ne + made.nf)
    most = jnp.where(dry, made.efc_frictionloss[: len(index)], jnp.inf)
    least = jnp.where(index < made.ne + made.nf, -most, 0)
    friction = model.pair_friction[0, 0]
    rows = Constraints(made.efc_J, made.efc_aref, made.efc_D, least, most, friction)
    return solve_constraints(mjx.full_m(model, data), data.qfrc_smooth, rows, guess)


def _state(data: mjx.Data, forces: Float[Array, "2 3"]) -> PadState:
    readout = Readout(data.qpos, data.qvel, jnp.append(data.sensordata, forces))
    return PadState(readout, data.act, data.qacc_warmstart)


def _with_contact_slots(anatomy: Anatomy) -> mujoco.MjModel:
    """The model with room for one contact of each pad, and no others. We fill them ourselves."""
    spec, kinds = anatomy.spec.copy(), mujoco.mjtObj
    for unwanted in (*spec.pairs, *spec.sensors[-2:]):  # the forces on the feet come from `step`
        spec.delete(unwanted)
    for sensor in spec.sensors:
        for end in ("obj", "ref"):
            watched = getattr(sensor, f"{end}type"), getattr(sensor, f"{end}name")
            if sensor.type == mujoco.mjtSensor.mjSENS_CONTACT and watched[1] == "world":
                setattr(sensor, f"{end}type", kinds.mjOBJ_GEOM)
                setattr(sensor, f"{end}name", GROUND)
    spec.worldbody.add_geom(name=GROUND, type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1))
    for index, pad in enumerate(anatomy.pads):
        slot = spec.geom(pad.geom).parent.add_geom(
            name=f"bipedjax-slot-{index}", type=mujoco.mjtGeom.mjGEOM_SPHERE, size=(1, 0, 0), mass=0
        )
        spec.add_pair(
            geomname1=GROUND,
            geomname2=slot.name,
            condim=3,
            solref=CONTACT_SOLREF,
            friction=(GROUND_FRICTION, GROUND_FRICTION, 0, 0, 0),
        )
    for geom in spec.geoms:
        geom.contype = geom.conaffinity = 0
    spec.option.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
    return spec.compile()
