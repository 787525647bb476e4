"""What shows a walk going wrong, from the true state: feet that slide, tip or strike the ground,
motors at their limits, and pushes. Only the motors cost anything in each control period."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float

from bipedjax.algebra import floats, length
from bipedjax.lipm.command import Symptoms

# Shares of the robot's weight on a foot that touches the ground, and on one that bears on it.
_TOUCHING, _BEARING = 0.02, 0.3
_AT_LIMIT = 0.98  # of the way from the middle of a motor's range to its end
_UNLIMITED = 1e9


class MotorLimits(eqx.Module):
    """An actuator's force is gain · ctrl + a servo's feedback, and lies within a range."""

    gains: Float[Array, " nu"]
    middles: Float[Array, " nu"]  # of the ranges
    radii: Float[Array, " nu"]
    servos: Float[Array, "3 nu"] | None  # the feedback's constant, and its gains on q and q̇
    addresses: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # of those, in qpos and qvel

    @classmethod
    def of(cls, model: mujoco.MjModel) -> Self:
        """Muscles, actuators with dynamics and servos on tendons count as having no limit."""
        gains, gear, kinds = model.actuator_gainprm[:, 0], model.actuator_gear[:, 0], mujoco.mjtBias
        plain = model.actuator_biastype == kinds.mjBIAS_NONE.value
        servo = model.actuator_biastype == kinds.mjBIAS_AFFINE.value
        servo &= model.actuator_trntype == mujoco.mjtTrn.mjTRN_JOINT.value
        known = (plain | servo) & (model.actuator_gaintype == 0) & (model.actuator_dyntype == 0)
        ends = np.tile((-_UNLIMITED, _UNLIMITED), (model.nu, 1))
        for limited, limits in (
            (model.actuator_ctrllimited & plain, gains[:, None] * model.actuator_ctrlrange),
            (model.actuator_forcelimited, model.actuator_forcerange),
        ):
            rows = (limited != 0) & known
            ends[rows] = np.clip(ends, *np.sort(limits).T[..., None])[rows]
        feedback = servo * model.actuator_biasprm[:, :3].T * [np.ones(model.nu), gear, gear]
        joints = np.where(servo, model.actuator_trnid[:, 0], 0)
        addresses = tuple(tuple(a[joints].tolist()) for a in (model.jnt_qposadr, model.jnt_dofadr))
        arrays = map(floats, (gains.copy(), ends.mean(1), np.ptp(ends, axis=1) / 2))
        return cls(*arrays, floats(feedback) if servo.any() else None, addresses)  # pyright: ignore[reportCallIssue]

    def feedback(self, qpos: Float[Array, " nq"], qvel: Float[Array, " nv"]) -> Array | None:
        if self.servos is None:
            return None
        angles, rates = (np.array(each, np.int32) for each in self.addresses)
        return self.servos[0] + self.servos[1] * qpos[angles] + self.servos[2] * qvel[rates]

    def saturated(self, ctrl: Float[Array, " nu"], feedback: Array | None) -> Float[Array, ""]:
        """The index of the first motor that is asked for all that it has, or else their number."""
        force = self.gains * ctrl if feedback is None else self.gains * ctrl + feedback
        at_limit = jnp.abs(force - self.middles) > _AT_LIMIT * self.radii
        return jnp.min(jnp.where(at_limit, floats(np.arange(len(ctrl))), len(ctrl)))


class Feet(eqx.Module):
    """In consecutive control periods. Arrays over feet run (left, right)."""

    places: Float[Array, "ticks 2 2"]  # m, of the soles' centres
    loads: Float[Array, "ticks 2"]  # shares of the robot's weight

    @classmethod
    def standing(cls, soles: Float[Array, "2 3"]) -> Self:
        return cls(jnp.tile(soles[:, :2], (2, 1, 1)), jnp.full((2, 2), 0.5, soles.dtype))


def find_symptoms(
    before: Feet,
    feet: Feet,
    uprightness: Float[Array, "ticks 2"],
    saturated: Float[Array, " ticks"],
    motors: int,
    acceleration: Float[Array, " ticks"],
    period: float,
) -> tuple[Feet, Symptoms]:
    """The last two periods' feet, which are the next step's `before`, and this step's symptoms.

    `uprightness` is the cosine of each sole's tilt, and `acceleration` that of any push.
    """
    both = jax.tree.map(lambda *parts: jnp.concatenate(parts), before, feet)
    both, uprightness = jax.lax.stop_gradient((both, uprightness))
    moves, bearing = jnp.diff(both.places, axis=0), both.loads > _BEARING
    touching, places = both.loads > _TOUCHING, both.places[2:]

    slides = jnp.where((bearing[2:] & bearing[1:-1])[..., None], moves[1:], 0)
    slip = length(slides.sum(0))
    # An impact may have stopped the foot within the period in which it is first felt.
    speeds = length(moves) / period
    strikes = jnp.where(touching[2:] & ~touching[1:-1], jnp.maximum(speeds[1:], speeds[:-1]), 0)
    counts = jnp.sum(saturated[:, None] == floats(np.arange(motors))[None], 0)
    symptoms = Symptoms(
        push=jnp.sum(acceleration) * period,
        saturation=jnp.mean(floats(saturated < motors)),
        saturated_motor=jnp.where(counts.max() > 0, counts.argmax(), -1).astype(jnp.int32),
        slip=slip,
        slip_place=places[bearing[2:, slip.argmax()].argmax(), slip.argmax()],
        foot_tilt=jnp.arccos(jnp.clip(jnp.where(bearing[2:], uprightness, 1).min(0), -1, 1)),
        scuff=strikes.max(0),
        scuff_place=places.reshape(-1, 2)[strikes.argmax()],
    )
    return jax.tree.map(lambda x: x[-2:], both), symptoms
