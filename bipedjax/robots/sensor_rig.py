"""The rigs of any MJCF, which measure it through the sensors that `find_anatomy` adds."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from bipedjax.algebra import apply, floats, length, product, quaternion_matrix
from bipedjax.lipm.command import Command, Outcome
from bipedjax.lipm.gait import GRAVITY, TICK, Gait, Step, rotation
from bipedjax.navigation.velocity import VelocityCommand
from bipedjax.robots.anatomy import OWN_SENSORS, Anatomy
from bipedjax.robots.rig import FALLEN_HEIGHT, FALLEN_TILT, Rig
from bipedjax.robots.signals import Action, Observation, Readout, SensorTable, Stance
from bipedjax.sim.footfalls import Footfall
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

# A foot has landed when it takes this share of the weight, and has lifted under this one.
_LOADED, _LIFTED = 0.3, 0.05


class BodyState(eqx.Module):
    """The truth at one instant, in world axes. Arrays over feet run (left, right)."""

    com: Float[Array, "3"]  # m
    velocity: Float[Array, "3"]  # m/s
    momentum: Float[Array, "3"]  # kg m²/s, angular, about the CoM
    soles: Float[Array, "2 3"]  # m
    normals: Float[Array, "2 3"]
    touch: Float[Array, "2"]  # N
    heading: Float[Array, ""]  # rad
    upright: Float[Array, ""]  # cosine of the torso's tilt
    torque: Float[Array, ""]  # N m, from the torque law


class SensorRig(Rig):
    pose: Float[Array, " nq"]  # as in `Anatomy`
    soles: Float[Array, "2 3"]
    undersides: tuple[Float[Array, "points 3"], ...]  # of each foot, in that pose
    height: Float[Array, ""]
    mass: Float[Array, ""]  # kg
    # How noise on the base's velocity, in world axes and then in the torso's, enters each value.
    noise_map: Float[Array, "values 6"]
    sensors: SensorTable = eqx.field(static=True)

    @classmethod
    def of(cls, anatomy: Anatomy, period: float) -> Self:
        model, pads = anatomy.model, anatomy.pads
        spans = zip(model.sensor_adr.tolist(), model.sensor_dim.tolist(), strict=True)
        table = [(model.sensor(i).name, first, first + n) for i, (first, n) in enumerate(spans)]
        lows = ([pad.lowest for pad in pads if pad.side == side] for side in (0, 1))
        return cls(
            period=period,
            pose=floats(anatomy.pose),
            soles=floats(anatomy.soles),
            undersides=tuple(floats(np.unique(np.concatenate(low), axis=0)) for low in lows),
            height=floats(np.asarray(anatomy.height)),
            mass=floats(model.body_subtreemass[anatomy.torso]),
            noise_map=floats(_noise_map(anatomy)[:-OWN_SENSORS]),
            sensors=tuple(row for row in table if row[0]),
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

    def sense(
        self, readout: Readout, noise: Float[Array, "3"], time: Float[Array, ""]
    ) -> tuple[Observation, BodyState]:
        theirs, ours = readout.sensordata[:-OWN_SENSORS], readout.sensordata[-OWN_SENSORS:]
        # Sensors lag the state by a time step, and a NaN in it must show at once.
        ours = ours.reshape(-1, 3) + 0 * jnp.sum(readout.qvel)
        axes = quaternion_matrix(readout.qpos[3:7])
        turn = product(axes, quaternion_matrix(self.pose[3:7]).T)
        touch, heading = length(ours[7:]), jnp.arctan2(turn[1, 0], turn[0, 0])
        observation = Observation(
            qpos=readout.qpos,
            qvel=readout.qvel.at[:3].add(noise),
            sensordata=theirs + apply(self.noise_map, jnp.append(noise, apply(axes.T, noise))),
            gravity=-axes[2],
            touch=touch,
            time=time,
            sensors=self.sensors,
        )
        feet = ours[3:5], ours[5:7], touch
        return observation, BodyState(*ours[:3], *feet, heading, turn[2, 2], 0 * heading)  # pyright: ignore[reportCallIssue]

    def fell(self, ground: Ground, samples: BodyState) -> Bool[Array, ""]:
        com = samples.com[-1]
        low = com[2] - ground.height(com[:2]) < FALLEN_HEIGHT * self.height
        return low | (samples.upright.min() < FALLEN_TILT)


class FootholdRig(SensorRig):
    """Its ledger holds the samples of the step under way, from before the planner ran."""

    def place(self, gait: Gait, ground: Ground, conditions: Conditions) -> tuple[Stance, Any]:
        stance = self.stand(gait, ground, conditions)
        shapes = (3,), (3,), (3,), (2, 3), (2, 3), (2,), (), (), ()
        return stance, BodyState(*(jnp.zeros((self.settle, *shape)) for shape in shapes))

    def sample(
        self, order: Any, truth: BodyState, noise: Float[Array, "3"], action: Action
    ) -> tuple[Float[Array, "2"], BodyState]:
        plan = order.plan
        torque = jnp.clip(action.torque, -plan.torque_limit, plan.torque_limit)
        moment = jnp.where(plan.external, -torque * rotation(plan.step.heading)[:, 1], 0)
        return moment, replace(truth, torque=torque)

    def finish(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        command: Command,
        ledger: BodyState,
        samples: BodyState,
        poses: Float[Array, "ticks nq"],
    ) -> tuple[BodyState, Outcome]:
        end = self.ticks(gait) - self.settle
        step = jax.tree.map(lambda a, b: jnp.concatenate([a, b[: end + 1]]), ledger, samples)
        forward, left = rotation(command.step.heading).T
        arm = step.com - step.soles[:, jnp.where(command.step.side > 0, 0, 1)]
        spin = step.momentum / (self.mass * conditions.mass_scale) + jnp.cross(arm, step.velocity)
        series = (
            apply(arm[:, :2], forward),
            apply(step.velocity[:, :2], forward),
            apply(spin[:, :2], left) / gait.height,
            step.torque,
        )
        wanted, known = TICK * jnp.arange(gait.ticks), self.period * jnp.arange(len(arm))
        position, velocity, momentum, torque = (jnp.interp(wanted, known, x) for x in series)
        foot = jnp.where(command.following.side > 0, 0, 1)
        normal = samples.normals[-1, foot]
        outcome = Outcome(
            *(position, velocity, momentum, torque),
            foothold=samples.soles[-1, foot],
            slope=-normal[:2] / jnp.maximum(normal[2], 0.5),
            com=samples.com[end, :2],
            speed=length(samples.velocity[end, :2]),
            fell=self.fell(ground, samples),
        )
        return jax.tree.map(lambda x: x[end:], samples), outcome


class Footing(eqx.Module):
    """Where a walker that picks its own footholds has put them."""

    down: Bool[Array, "2"]
    footholds: Float[Array, "2 3"]  # m, where each foot last landed
    com: Float[Array, "2"]  # m, at the start of the last step


class VelocityRig(SensorRig):
    """A step is one step time of the gait, and its landing is the last that came within it."""

    def place(self, gait: Gait, ground: Ground, conditions: Conditions) -> tuple[Stance, Footing]:
        stance = self.stand(gait, ground, conditions)
        return stance, Footing(jnp.ones(2, bool), stance.soles, conditions.position)

    def order(
        self, gait: Gait, command: VelocityCommand, truth: BodyState, index: Int[Array, ""]
    ) -> Float[Array, "3"]:
        return command.facing(truth.heading)

    def sample(
        self, order: Any, truth: BodyState, noise: Float[Array, "3"], action: Action
    ) -> tuple[Float[Array, "2"], BodyState]:
        return jnp.zeros(2), truth

    def finish(
        self,
        gait: Gait,
        ground: Ground,
        conditions: Conditions,
        command: VelocityCommand,
        ledger: Footing,
        samples: BodyState,
        poses: Float[Array, "ticks nq"],
    ) -> tuple[Footing, Footfall]:
        def watch(down: Array, load: Array) -> tuple[Array, Array]:
            now = load > jnp.where(down, _LIFTED, _LOADED)
            return now, now & ~down

        down, landings = jax.lax.scan(watch, ledger.down, samples.touch / (self.mass * GRAVITY))
        times = jnp.where(landings, jnp.arange(len(landings))[:, None], -1).max(0)
        footholds = samples.soles[times, jnp.arange(2)]
        footholds = jnp.where(times[:, None] >= 0, footholds, ledger.footholds)
        foot, com = jnp.argmax(times), samples.com[-1, :2]
        then = jax.tree.map(lambda x: x[times[foot]], samples)
        state = jnp.stack([then.com - footholds[foot], then.velocity])[:, :2]
        start = apply(rotation(then.heading).T, state).T
        outcome = Footfall(
            landed=times[foot] >= 0,
            foothold=footholds[foot],
            other=footholds[1 - foot],
            touchdown=Step(then.heading, floats(1 - 2 * foot), start, jnp.array(False)),
            com=com,
            heading=samples.heading[-1],
            # Over two steps, which cancels the sway of a policy that rests by stepping in place.
            speed=length(com - ledger.com) / (2 * gait.duration),
            fell=self.fell(ground, samples),
        )
        return Footing(down, footholds, samples.com[0, :2]), outcome


def _noise_map(anatomy: Anatomy) -> Float[np.ndarray, "values 6"]:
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
    return gains
