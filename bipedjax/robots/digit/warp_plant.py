"""Digit in MuJoCo Warp, whose own collision code tests each sole against the true height field.

Each foot of each lane meets a small height field of its own, a tile, which holds the nodes of that
lane's ground around that foot. Warp lets each world choose its geoms' fields, and MJX's wrapper of
Warp does not, so this module calls Warp itself.
"""

# Warp reads array types from annotations, and is imported only when it is used.
# pyright: reportInvalidTypeForm=false

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial.transform import Rotation

from bipedjax.algebra import floats, quaternion_matrix
from bipedjax.errors import InputError
from bipedjax.lipm.gait import TICK, Gait
from bipedjax.robots.digit.dynamics import Reading
from bipedjax.robots.digit.kinematics import Robot, forward_kinematics
from bipedjax.robots.digit.mjcf import add_touch_sensor
from bipedjax.robots.digit.model import TIME_STEP, digit_spec
from bipedjax.robots.digit.parameters import FOOT_SIZE, SIDES
from bipedjax.robots.ground import SURFACE
from bipedjax.robots.mjx_plant import MjxState, WalkerInMjx
from bipedjax.robots.signals import Readout
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground

# A sole is three rails along its length, each of two capsules. Warp's float32 test of a box against
# a prism now and then pushes the wrong way, with many times the robot's weight. It keeps four
# contacts of each geom, and refuses one that touches more than 50 triangles.
_RAILS = [((end, y, 0), (0, y, 0)) for y in (-1, 0, 1) for end in (-1, 1)]  # in half-sizes
CONTACTS = 2 * 4 * len(_RAILS)
_OTHER_ROWS = 64  # of the solver: rods, dry friction and joint limits
_REACH = math.hypot(*FOOT_SIZE) + FOOT_SIZE[2]  # m, from a sole's centre to all of its rails
_DEPTH = _REACH  # m, of a tile above and below its sole; tall thin prisms collide badly
_HARMLESS = "ITERATIONS", "LS_ITERATIONS", "BADQACC"  # of Warp's flags; the last ends as diverged
_SCALED = "body_mass", "body_subtreemass", "body_inertia"  # by a trial's mass scale
_RESULTS = "qpos", "qvel", "sensordata", "qacc_warmstart"


class WarpPhysics(eqx.Module):
    reading: Reading
    warm_start: Float[Array, "28"]
    overflow: Int[Array, ""]  # Warp's flags, of every time step so far


@dataclass(frozen=True)
class WarpSimulator:
    spacing: tuple[float, float]  # m, of the ground's nodes; Warp's model fixes it
    substeps: int = round(TICK / TIME_STEP)

    def start(self, qpos: Float[Array, "29"], velocity: Float[Array, "2"]) -> WarpPhysics:
        qvel = jnp.zeros(28).at[:2].set(velocity)
        return WarpPhysics(Reading(qpos, qvel, jnp.zeros(2)), jnp.zeros(28), jnp.int32(0))

    def read(self, state: WarpPhysics) -> Readout:
        return Readout(state.reading.qpos, state.reading.qvel, state.reading.touch)

    def step(
        self, ground: Ground, conditions: Conditions, state: WarpPhysics, ctrl: Array, wrench: Array
    ) -> WarpPhysics:
        # The engine works about the robot, so that float32 is as fine on a large map as on a small.
        origin, qpos = state.reading.qpos[:3], state.reading.qpos.at[:3].set(0)
        axes, angles = quaternion_matrix(qpos[3:7]), qpos[7:].reshape(2, -1)
        soles = forward_kinematics(Robot.digit(), axes, angles).soles
        tiles, corners = jax.vmap(functools.partial(self.tile, ground, origin))(soles)
        given = {
            "qpos": qpos,
            "qvel": state.reading.qvel,
            "qacc_warmstart": state.warm_start,
            "ctrl": ctrl,
            "mocap_pos": corners.at[:, :2].add(floats(_half_size(self.spacing))[None]),
        }
        lane = given, tiles, wrench, conditions.mass_scale, conditions.friction_scale
        qpos, qvel, touch, warm_start, flags = _stepper(self.spacing)(*lane)
        flags = jnp.where(jnp.isfinite(qvel).all(), flags, 0)
        reading = Reading(qpos.at[:3].add(origin), qvel, touch)
        return WarpPhysics(reading, warm_start, state.overflow | flags)

    def tile(
        self, ground: Ground, origin: Float[Array, "3"], sole: Float[Array, "3"]
    ) -> tuple[Float[Array, "rows columns"], Float[Array, "3"]]:
        """The ground around a sole as heights from 0 to 1, and where its first node has height 0.

        Places are measured from `origin`. Beyond the ground's edge, the edge's height continues.
        """
        heights, spacing = jnp.asarray(ground.heights), floats(np.array(self.spacing))
        first = jnp.floor((origin[:2] + sole[:2] - _REACH) / spacing)
        column, row = (
            jnp.clip(start.astype(int) + jnp.arange(count), 0, size - 1)
            for start, count, size in zip(
                first, _nodes(self.spacing), heights.shape[::-1], strict=True
            )
        )
        bottom = sole[2] - _DEPTH
        tile = (heights[row[:, None], column[None]] - origin[2] - bottom) / (2 * _DEPTH)
        return jnp.clip(tile, 0, 1), jnp.append(first * spacing - origin[:2], bottom)


class DigitInWarp(WalkerInMjx):
    """A plant for `rollout` and `drive`. It has no derivatives, and works in float32."""

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: MjxState, command: Any
    ) -> tuple[MjxState, Any]:
        """A step in which Warp lost a contact gives a NaN, which ends its trial as diverged.

        The CoM stays finite only if the cause was a ground with too many triangles under a sole.
        """
        stepped, outcome = super().step(gait, ground, conditions, state, command)
        flags, physics = _backend().mujoco_warp.OverflowType, stepped.physics
        lost = physics.overflow & ~sum(int(flags[name]) for name in _HARMLESS)
        failed = (lost != 0) | ~jnp.isfinite(physics.reading.qvel).all()
        crowded = (lost & int(flags.HFIELD)) != 0
        speed = jnp.where(failed, jnp.nan, outcome.speed)
        com = jnp.where(failed & ~crowded, jnp.nan, outcome.com)
        return stepped, replace(outcome, speed=speed, com=com)


def require_warp() -> None:
    """Refuse a Warp that cannot run where JAX does. JAX accepts older drivers and GPUs."""
    if not (backend := _backend()).WARP_INSTALLED or backend.mujoco_warp is None:
        raise InputError("MuJoCo cannot load this version of Warp. Install the extra `warp`.")
    wp = backend.warp
    wp.config.log_level = max(wp.config.log_level, wp.LOG_WARNING)
    if jax.default_backend() == "cpu":
        return
    if not wp.is_cuda_available():
        raise InputError(
            "Warp cannot use this machine's GPU: it needs NVIDIA's driver R580 or newer. "
            "Update the driver, or use --sim mjx."
        )
    if (least := min(wp.get_cuda_supported_archs())) > wp.get_cuda_device(0).arch:
        raise InputError(
            f"Warp needs a GPU of compute capability {least / 10} or more. Use one, or --sim mjx."
        )


def warp_simulator(ground: Ground) -> WarpSimulator:
    """For `ground`, and any other of its size and shape."""
    require_warp()
    cells = np.array(ground.heights.shape[:-3:-1]) - 1
    x, y = np.asarray(ground.extent, float).ravel()[:2] / cells
    return WarpSimulator((float(x), float(y)))


def _backend() -> Any:
    """MuJoCo's handles on Warp and MuJoCo Warp, which are optional."""
    from mujoco.mjx import warp

    return warp


def _nodes(spacing: tuple[float, float]) -> tuple[int, int]:
    """A tile's columns and rows."""
    columns, rows = (math.ceil(2 * _REACH / each) + 2 for each in spacing)
    return columns, rows


def _half_size(spacing: tuple[float, float]) -> np.ndarray:
    """m, from a tile's first node to its centre."""
    return (np.array(_nodes(spacing)) - 1) * spacing / 2


@functools.cache
def _stepper(spacing: tuple[float, float]) -> Any:
    """One lane's time step. Under `vmap`, Warp is called once for all lanes."""
    together = jax.jit(functools.partial(_step_lanes, spacing))

    @jax.custom_batching.custom_vmap
    def step(*lane: Any) -> tuple:
        return jax.tree.map(lambda x: x[0], together(*jax.tree.map(lambda x: x[None], lane)))

    @step.def_vmap
    def _(count: int, batched: Any, *lanes: Any) -> tuple:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (count, *leaf.shape))

        results = together(*jax.tree.map(spread, lanes, tuple(batched)))
        return results, (True,) * len(results)

    return step


def _step_lanes(
    spacing: tuple[float, float],
    given: dict[str, Array],
    tiles: Array,
    wrench: Array,
    mass: Array,
    friction: Array,
) -> tuple:
    model, lanes = _model(spacing), len(tiles)

    def scaled(name: str, scales: Array) -> Array:
        return jax.vmap(lambda scale: scale * floats(getattr(model, name)))(scales)

    fields = given | {name: scaled(name, mass) for name in _SCALED}
    fields |= {
        "geom_friction": scaled("geom_friction", friction),
        "xfrc_applied": jnp.zeros((lanes, model.nbody, 6)).at[:, 1].set(wrench),
        "hfield_data": tiles,
    }
    packed = jnp.concatenate([values.ravel() for values in fields.values()])
    return tuple(_engine(spacing, lanes, tuple(fields))(packed))


@functools.lru_cache(8)
def _engine(spacing: tuple[float, float], lanes: int, names: tuple[str, ...]) -> Callable:
    """A time step for JAX: from the named fields, end to end, to `_RESULTS` and Warp's flags."""
    wp, mjw, host = _backend().warp, _backend().mujoco_warp, _model(spacing)
    device = wp.device_from_jax(jax.local_devices()[0])
    room = {"nconmax": CONTACTS, "nccdmax": 2 * len(_RAILS), "njmax": 3 * CONTACTS + _OTHER_ROWS}
    with wp.ScopedDevice(device):
        own = dict.fromkeys((*_SCALED, "geom_friction", "geom_dataid"), lanes)
        model, data = mjw.put_model(host, own), mjw.make_data(host, lanes, **room)
        model.opt.warn_overflow = 0
        # Every lane gets a copy of the two fields, so no lane works further from an origin.
        for name in ("hfield_size", "hfield_nrow", "hfield_ncol"):
            one = getattr(model, name)
            setattr(model, name, wp.array(np.concatenate([one.numpy()] * lanes), one.dtype))
        model.nhfield, model.nhfielddata = 2 * lanes, host.nhfielddata * lanes
        model.hfield_adr = wp.array(np.arange(2 * lanes) * math.prod(_nodes(spacing)), int)
        model.hfield_data = wp.zeros(model.nhfielddata, float)
        is_field = host.geom_type == mujoco.mjtGeom.mjGEOM_HFIELD
        model.geom_dataid.assign(host.geom_dataid + 2 * np.arange(lanes)[:, None] * is_field)
    targets = [getattr(data if hasattr(data, name) else model, name) for name in names]
    targets = [target.view(float).flatten() for target in targets]
    sources = {name: getattr(data, name) for name in (*_RESULTS, "overflow")}

    def step(
        packed: wp.array[float],
        qpos: wp.array2d[float],
        qvel: wp.array2d[float],
        sensordata: wp.array2d[float],
        qacc_warmstart: wp.array2d[float],
        overflow: wp.array[int],
    ) -> None:
        start = 0
        for target in targets:
            wp.copy(target, packed, src_offset=start, count=target.size)
            start += target.size
        data.overflow.zero_()
        mjw.step(model, data)
        results = qpos, qvel, sensordata, qacc_warmstart, overflow
        for result, source in zip(results, sources.values(), strict=True):
            wp.copy(result, source)

    modes = wp.JaxCallableGraphMode  # as MJX chooses; the solver's loop needs Warp's own graph
    shapes = {name: source.shape for name, source in sources.items()}
    mode = modes.WARP if device.is_cuda else modes.JAX
    return wp.jax_callable(step, len(sources), mode, output_dims=shapes)


@functools.lru_cache(8)
def _model(spacing: tuple[float, float]) -> mujoco.MjModel:
    spec, (columns, rows) = digit_spec(), _nodes(spacing)
    spec.option.iterations = spec.option.ls_iterations = 50  # it stops when it has converged
    for bit, name in enumerate(SIDES):
        size = (*_half_size(spacing), 2 * _DEPTH, 0.01)
        blank = np.linspace(0, 1, rows * columns)
        spec.add_hfield(name=name, nrow=rows, ncol=columns, size=size, userdata=blank)
        spec.worldbody.add_body(name=f"{name}-ground", mocap=True).add_geom(
            type=mujoco.mjtGeom.mjGEOM_HFIELD,
            hfieldname=name,
            conaffinity=1 << bit,
            **SURFACE,
        )
        _cut_sole(spec, name, 1 << bit)
    return spec.compile()


def _cut_sole(spec: mujoco.MjSpec, side: str, contype: int) -> None:
    """Its rails collide in its place, and a sensor gives the force that presses on them."""
    sole = spec.geom(f"{side}-sole")
    axes, sole.contype = Rotation.from_quat(sole.quat, scalar_first=True), 0
    for ends in _RAILS:
        sole.parent.add_geom(
            type=mujoco.mjtGeom.mjGEOM_CAPSULE,
            size=(sole.size[2], 0, 0),
            fromto=(sole.pos + axes.apply(ends * sole.size)).ravel(),
            contype=contype,
        )
    add_touch_sensor(spec, sole.parent, side)
