"""A robot's body as a trial needs it: how it is set down, and how its true state is read."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from bipedjax.algebra import apply, floats, length, product, quaternion_matrix
from bipedjax.kernels.hints import each
from bipedjax.lipm.gait import Gait, rotation
from bipedjax.robots.anatomy import OWN_SENSORS, Anatomy
from bipedjax.robots.hardware import VelocityNoise
from bipedjax.robots.signals import Observation, Readout, SensorTable, Stance
from bipedjax.robots.skeleton import Skeleton
from bipedjax.robots.symptoms import MotorLimits
from bipedjax.robots.variation import mass_scales
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

BODY_PERIOD = 0.04  # s between the poses in which the body is tested against the ground


class Sensed(eqx.Module):
    """What is kept of an observation."""

    qpos: Float[Array, " nq"]
    touch: Float[Array, "2"]
    error: Float[Array, "7"]  # these two are as in `Belief`
    deviations: Float[Array, "7"] | None


class BodyState(eqx.Module):
    """The truth at one instant, in world axes. Arrays over feet run (left, right)."""

    com: Float[Array, "3"]  # m
    velocity: Float[Array, "3"]  # m/s
    momentum: Float[Array, "3"]  # m²/s, angular, about the CoM, for each kilogram
    soles: Float[Array, "2 3"]  # m
    normals: Float[Array, "2 3"]
    touch: Float[Array, "2"]  # N
    heading: Float[Array, ""]  # rad
    upright: Float[Array, ""]  # cosine of the torso's tilt
    torque: Float[Array, ""]  # N m, from the torque law
    sensed: Sensed | None = None  # beside the truth, if the senses are not perfect
    feedback: Float[Array, " nu"] | None = None  # of servos, until the controls are known
    # These two follow from the controls: `MotorLimits.saturated`, and any push, m/s².
    saturated: Float[Array, ""] | None = None
    push: Float[Array, ""] | None = None
    capture_error: Float[Array, "2"] | None = None  # of the `Action`: passed on, and not recorded


class RobotBody(eqx.Module):
    skeleton: Skeleton | None  # all that must not touch the ground
    mass: Float[Array, ""]  # kg, as modelled
    motors: MotorLimits

    @property
    def controls(self) -> int:
        return len(self.motors.gains)

    @abc.abstractmethod
    def stand(self, gait: Gait, ground: Ground, conditions: Conditions) -> Stance:
        """At rest on the ground."""

    @abc.abstractmethod
    def standing_height(self, gait: Gait) -> Float[Array, ""]:
        """Of the CoM, m."""

    @abc.abstractmethod
    def heading(self, qpos: Float[Array, " nq"]) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def sole_poses(self, qpos: Float[Array, " nq"]) -> tuple[Float[Array, "2 3"], Array]:
        """The soles' centres, m, and their normals."""

    @abc.abstractmethod
    def read(
        self, readout: Readout, conditions: Conditions, time: Float[Array, ""]
    ) -> tuple[Observation, BodyState]:
        """What perfect sensors would show, and what is recorded."""

    def clearances(self, ground: Ground, poses: Array, period: float) -> dict[str, Array | None]:
        """The least distances in these poses, which lie `period` apart, by the record's names."""
        if (skeleton := self.skeleton) is None:
            return {"body_clearance": None}
        tested = jax.lax.stop_gradient(poses[:: -max(round(BODY_PERIOD / period), 1)])
        return {"body_clearance": each(lambda qpos: skeleton.clearance(ground, qpos))(tested).min()}


class SensedBody(RobotBody):
    """Any MJCF, read through the sensors that `find_anatomy` adds."""

    pose: Float[Array, " nq"]  # as in `Anatomy`
    soles: Float[Array, "2 3"]
    undersides: tuple[Float[Array, "points 3"], ...]  # of each foot, in that pose
    height: Float[Array, ""]
    masses: Float[Array, " bodies"]  # kg
    legs: Skeleton
    sites: Float[Array, "2 2 3"]  # each sole's centre and normal, in its foot's frame
    feet: tuple[int, int] = eqx.field(static=True)
    table: SensorTable = eqx.field(static=True)

    @classmethod
    def of(cls, anatomy: Anatomy) -> Self:
        model, pads = anatomy.model, anatomy.pads
        spans = zip(model.sensor_adr.tolist(), model.sensor_dim.tolist(), strict=True)
        table = [(model.sensor(i).name, first, first + n) for i, (first, n) in enumerate(spans)]
        shapes = [model.geom(name).id for name in anatomy.shapes]
        lows = ([pad.lowest for pad in pads if pad.side == side] for side in (0, 1))
        sites = [model.site(f"bipedjax-sole-{foot}") for foot in anatomy.feet]
        normals = Rotation.from_quat([s.quat for s in sites], scalar_first=True).apply((0, 0, 1))
        return cls(
            skeleton=jax.tree.map(floats, Skeleton.of(model, shapes)),
            mass=floats(model.body_subtreemass[anatomy.torso]),
            motors=MotorLimits.of(model),
            pose=floats(anatomy.pose),
            soles=floats(anatomy.soles),
            undersides=tuple(floats(np.unique(np.concatenate(low), axis=0)) for low in lows),
            height=floats(np.asarray(anatomy.height)),
            masses=floats(model.body_mass * (model.body_rootid == anatomy.torso)),
            legs=jax.tree.map(floats, Skeleton.of(model, [model.geom(pads[0].geom).id])),
            sites=floats(np.stack([[site.pos for site in sites], normals], 1)),
            feet=anatomy.feet,
            table=tuple(row for row in table if row[0]),
        )

    def stand(self, gait: Gait, ground: Ground, conditions: Conditions) -> Stance:
        """In its standing pose, as low as leaves both feet clear of the ground."""
        heading = conditions.heading

        def placed(points: Float[Array, "*n 3"]) -> Float[Array, "*n 2"]:
            return conditions.position + apply(rotation(heading), points[..., :2])

        lifts = jnp.stack(
            [jnp.max(jax.vmap(ground.height)(placed(low)) - low[:, 2]) for low in self.undersides]
        )
        w, x, y, z = self.pose[3:7]
        turned = jnp.cos(heading / 2) * self.pose[3:7]
        turned += jnp.sin(heading / 2) * jnp.stack([-z, -y, x, w])
        base = jnp.append(placed(self.pose[:3]), self.pose[2] + lifts.max())
        soles = jnp.column_stack([placed(self.soles), self.soles[:, 2] + lifts])
        return Stance(gait, jnp.concatenate([base, turned, self.pose[7:]]), soles, heading)

    def standing_height(self, gait: Gait) -> Float[Array, ""]:
        return self.height

    def heading(self, qpos: Float[Array, " nq"]) -> Float[Array, ""]:
        turn = self._turn(qpos)
        return jnp.arctan2(turn[1, 0], turn[0, 0])

    def read(
        self, readout: Readout, conditions: Conditions, time: Float[Array, ""]
    ) -> tuple[Observation, BodyState]:
        qpos, qvel, values = readout.qpos, readout.qvel, readout.sensordata
        # Sensors lag the state by a time step, and a NaN in it must show at once.
        ours = values[-OWN_SENSORS:].reshape(-1, 3) + 0 * jnp.sum(qvel)
        touch, gravity = length(ours[7:]), -quaternion_matrix(qpos[3:7])[2]
        seen = Observation(qpos, qvel, values[:-OWN_SENSORS], gravity, touch, time, self.table)
        scales = mass_scales(conditions, np.arange(len(self.masses), dtype=np.int32))
        momentum, attitude = ours[2] / jnp.sum(self.masses * scales), self._turn(qpos)[2, 2]
        rest = ours[3:5], ours[5:7], touch, self.heading(qpos), attitude, 0 * time
        return seen, BodyState(ours[0], ours[1], momentum, *rest)

    def sole_poses(self, qpos: Float[Array, " nq"]) -> tuple[Float[Array, "2 3"], Array]:
        frames = self.legs.frames(qpos)
        origins, axes = map(jnp.stack, zip(*(frames[foot] for foot in self.feet), strict=True))
        return origins + apply(axes, self.sites[:, 0]), apply(axes, self.sites[:, 1])

    def _turn(self, qpos: Float[Array, " nq"]) -> Float[Array, "3 3"]:
        """Of the torso, from its standing pose."""
        return product(quaternion_matrix(qpos[3:7]), quaternion_matrix(self.pose[3:7]).T)


def velocity_noise(anatomy: Anatomy) -> VelocityNoise:
    model, kinds = anatomy.model, mujoco.mjtSensor
    data, gains = mujoco.MjData(model), np.zeros((model.nsensordata, 6))
    data.qpos = anatomy.pose
    mujoco.mj_kinematics(model, data)
    for index, first in enumerate(model.sensor_adr):
        kind = kinds(model.sensor_type[index])
        absolute = kind == kinds.mjSENS_FRAMELINVEL and model.sensor_refid[index] < 0
        if absolute or kind == kinds.mjSENS_SUBTREELINVEL:
            gains[first : first + 3, :3] = np.eye(3)
        elif kind == kinds.mjSENS_VELOCIMETER:
            site = data.site_xmat[model.sensor_objid[index]].reshape(3, 3)
            gains[first : first + 3, 3:] = site.T @ data.xmat[anatomy.torso].reshape(3, 3)
    return VelocityNoise(floats(gains[:-OWN_SENSORS]))
