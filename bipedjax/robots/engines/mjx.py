"""Any robot in MJX on the true ground. Only the feet feel contact forces."""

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

from bipedjax.algebra import apply, attitude, floats
from bipedjax.errors import InputError
from bipedjax.kernels.hints import sparse
from bipedjax.robots.anatomy import Anatomy, retarget_contact_sensors
from bipedjax.robots.engines.constraints import Constraints, solve_constraints
from bipedjax.robots.engines.contact import pad_contact
from bipedjax.robots.engines.plant import WalkerInJax
from bipedjax.robots.ground import GROUND, add_ground_pair
from bipedjax.robots.importing import NO_DEFAULTS
from bipedjax.robots.signals import Readout
from bipedjax.robots.variation import varied_fields
from bipedjax.robots.walker import Walker
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

# It prints that its optional Warp backend is absent.
with contextlib.redirect_stdout(io.StringIO()):
    from mujoco import mjx

_INTEGRATORS = {
    mujoco.mjtIntegrator.mjINT_EULER: mjx.euler,
    mujoco.mjtIntegrator.mjINT_IMPLICITFAST: mjx.implicit,
}
# Fields of a model that MJX loads, and then does not use.
_IGNORED = {
    "an actuator's delay": ("actuator_delay",),
    "an actuator's damping": ("actuator_damping", "actuator_dampingpoly"),
    "an actuator's armature": ("actuator_armature",),
    "an actuator's actearly": ("actuator_actearly",),
    "polynomial damping": ("dof_dampingpoly", "tendon_dampingpoly"),
    "polynomial stiffness": ("jnt_stiffnesspoly", "tendon_stiffnesspoly"),
    "a sensor's delay or interval": ("sensor_delay", "sensor_interval"),
}


def plant(walker: Walker, ground: Ground | None = None) -> WalkerInJax:
    physics = simulator(walker.anatomy, walker.substeps)
    return WalkerInJax(walker.controller, walker.rig, physics, walker.takes)


class Physics(eqx.Module):
    """The part of `mjx.Data` that one time step hands to the next."""

    readout: Readout
    activation: Float[Array, " na"]
    warm_start: Float[Array, " nv"]
    overflow: Int[Array, ""] | None = None  # Warp's flags, of every time step so far


class MjxSimulator:
    """Each pad of a foot makes one contact, on the facet or the edge under its deepest point."""

    def __init__(self, anatomy: Anatomy, substeps: int) -> None:
        self.anatomy, self.substeps, self.model = anatomy, substeps, _with_contact_slots(anatomy)
        self.fingerprint = anatomy.name  # what stored programs know it by
        self._loaded: dict[bool, tuple[mjx.Model, mjx.Data]] = {}
        try:
            if mujoco.mjtIntegrator(self.model.opt.integrator) not in _INTEGRATORS:
                raise NotImplementedError("its integrator is neither Euler nor implicitfast")
            if np.any(self.model.sensor_type == mujoco.mjtSensor.mjSENS_RANGEFINDER):
                raise NotImplementedError("a rangefinder would not see the terrain")
            if np.any(self.model.sensor_type == mujoco.mjtSensor.mjSENS_CLOCK):
                raise NotImplementedError("a clock sensor would stand still")
            for what, fields in _IGNORED.items():
                if any(np.any(getattr(self.model, field)) for field in fields):
                    raise NotImplementedError(f"it would ignore {what}")
            if anatomy.name is None:  # our own robot's programs may be stored, and need no model
                self._engine()
        except NotImplementedError as error:
            cause = str(error).rstrip(".")
            raise InputError(f"MJX cannot run this model: {cause}. Use the sim mujoco.") from None

    def start(self, qpos: Float[Array, " nq"], velocity: Float[Array, "2"]) -> Physics:
        qvel, data = jnp.zeros(self.model.nv).at[:2].set(velocity), self._engine()[1]
        readout = Readout(qpos, qvel, jnp.append(self.sense(qpos, qvel), jnp.zeros(6)))
        return Physics(readout, data.act, data.qacc_warmstart)

    @sparse()
    def sense(self, qpos: Float[Array, " nq"], qvel: Float[Array, " nv"]) -> Float[Array, " n"]:
        """The model's sensors. Those that need a force or an acceleration are zero."""
        model, data = self._engine()
        data = data.replace(qpos=qpos, qvel=qvel)
        stages = mjx.kinematics, mjx.com_pos, mjx.com_vel, mjx.sensor_pos, mjx.sensor_vel
        for stage in stages if self.model.nsensor else ():
            data = stage(model, data)
        return data.sensordata

    @sparse()
    def step(
        self, ground: Ground, conditions: Conditions, state: Physics, ctrl: Array, wrench: Array
    ) -> Physics:
        """The engine works about the robot, so float32 is as fine on a large map as on a small."""
        (free, sensors), qpos = self.anatomy.places, state.readout.qpos
        origin, centred = qpos[:3], qpos.at[free].add(-qpos[None, :3]).at[:3].set(0)
        state = eqx.tree_at(lambda state: state.readout.qpos, state, centred)
        state = self._advance(ground, origin, conditions, state, ctrl, wrench)
        qpos, qvel, values = jax.tree.leaves(state.readout)
        moved = Readout(qpos.at[free].add(origin[None]), qvel, values.at[sensors].add(origin[None]))
        return eqx.tree_at(lambda state: state.readout, state, moved)

    def _advance(
        self,
        ground: Ground,
        origin: Float[Array, "3"],
        conditions: Conditions,
        state: Physics,
        ctrl: Array,
        wrench: Array,
    ) -> Physics:
        """One time step, with places taken from `origin`."""
        (model, data), pads = self._engine(), self.anatomy.pads
        varied = varied_fields(self.anatomy, self.model, conditions)
        model = model.replace(**jax.tree.map(floats, varied))
        data = data.replace(
            qpos=state.readout.qpos,
            qvel=state.readout.qvel,
            act=state.activation,
            ctrl=ctrl,
            xfrc_applied=data.xfrc_applied.at[self.anatomy.torso].set(wrench),
        )
        data, fixed = mjx.kinematics(model, data), (self.model.body_weldid == 0)[:, None]
        data = data.replace(
            xpos=data.xpos - fixed * origin[None],
            site_xpos=data.site_xpos - fixed[self.model.site_bodyid] * origin[None],
        )
        data = data.tree_replace({"_impl.contact": self._contacts(ground, origin, model, data)})
        for stage in (
            *(mjx.com_pos, mjx.camlight, mjx.tendon, mjx.crb, mjx.tendon_armature, mjx.factor_m),
            *(mjx.make_constraint, mjx.transmission, mjx.sensor_pos, mjx.fwd_velocity),
            *(mjx.sensor_vel, mjx.fwd_actuation, mjx.fwd_acceleration),
        ):
            data = stage(model, data)
        acceleration, forces = _solve_rows(model, data, len(pads), state.warm_start)
        # The integrator then finds this same acceleration, however well the solver has converged.
        constraint = apply(mjx.full_m(model, data), acceleration) - data.qfrc_smooth
        data = data.replace(qacc=acceleration, qfrc_constraint=constraint)
        data = mjx.sensor_acc(model, data.tree_replace({"_impl.efc_force": forces}))
        made: Any = data._impl
        pressing = apply(made.contact.frame.mT, forces[-3 * len(pads) :].reshape(-1, 3))
        on_feet = apply(pressing.T, np.eye(2)[:, [pad.side for pad in pads]])
        # Two batched factorisations that do not wait for each other can deadlock a CPU's threads.
        model = model.replace(dof_damping=model.dof_damping + 0 * acceleration)
        data = _INTEGRATORS[mujoco.mjtIntegrator(self.model.opt.integrator)](model, data)
        readout = Readout(data.qpos, data.qvel, jnp.append(data.sensordata, on_feet))
        return Physics(readout, data.act, data.qacc_warmstart)

    def _contacts(self, ground: Ground, origin: Array, model: mjx.Model, data: mjx.Data) -> Any:
        """They cost a fraction of a height field's prisms, and no more on a fine ground."""
        pads, name = self.anatomy.pads, self.model.geom
        pairs = np.array([(name(GROUND).id, name(pad.geom).id) for pad in pads], np.int32)
        kept = slice(None if any(pad.local.any() for pad in pads) else 1)  # spheres have one point
        shapes = ((pad.local[kept], pad.neighbours[kept], pad.radius) for pad in pads)
        balls, neighbours, radii = (floats(np.array(part)) for part in zip(*shapes, strict=True))
        centres, slopes, gaps = jax.vmap(functools.partial(pad_contact, ground, origin))(
            data.geom_xpos[pairs[:, 1]], data.geom_xmat[pairs[:, 1]], balls, neighbours, radii
        )
        frames = jax.vmap(attitude, (None, 0))(jnp.zeros(()), slopes)
        made: Any = data._impl
        return made.contact.replace(
            dist=gaps,
            pos=centres - (radii + gaps / 2)[:, None] * frames[..., 2],
            frame=jnp.roll(frames.mT, 1, 1),  # the normal comes first
            friction=model.pair_friction,
            solref=model.pair_solref,
            solimp=model.pair_solimp,
            geom=jnp.asarray(pairs, int),
            geom1=jnp.asarray(pairs[:, 0], int),
            geom2=jnp.asarray(pairs[:, 1], int),
        )

    def _engine(self) -> tuple[mjx.Model, mjx.Data]:
        """The model and empty data, at the precision in force."""
        if (x64 := jax.config.read("jax_enable_x64")) not in self._loaded:
            with jax.ensure_compile_time_eval():
                model = mjx.put_model(self.model, impl="jax")
                self._loaded[x64] = model, mjx.make_data(self.model, impl="jax")
        return self._loaded[x64]


simulator = functools.lru_cache(8)(MjxSimulator)  # so that equal plants share their programs


def _solve_rows(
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


def _with_contact_slots(anatomy: Anatomy) -> mujoco.MjModel:
    """The model with room for one contact of each pad, and no others. We fill them ourselves."""
    spec = anatomy.spec.copy()
    for unwanted in (*spec.pairs, *spec.sensors[-2:]):  # the forces on the feet come from `step`
        spec.delete(unwanted)
    retarget_contact_sensors(spec, mujoco.mjtObj.mjOBJ_GEOM, GROUND)
    spec.worldbody.add_geom(
        NO_DEFAULTS, name=GROUND, type=mujoco.mjtGeom.mjGEOM_PLANE, size=(0, 0, 1)
    )
    for index, pad in enumerate(anatomy.pads):
        slot = spec.geom(pad.geom).parent.add_geom(
            NO_DEFAULTS,
            name=f"bipedjax-slot-{index}",
            type=mujoco.mjtGeom.mjGEOM_SPHERE,
            size=(1, 0, 0),
            mass=0,
        )
        add_ground_pair(spec, GROUND, slot.name)
    for geom in spec.geoms:
        geom.contype = geom.conaffinity = 0
    spec.option.jacobian = mujoco.mjtJacobian.mjJAC_DENSE
    return spec.compile()
