"""Any robot in MuJoCo Warp, whose own collision code tests each foot against the true ground.

Each foot of each lane meets a small height field of its own, a tile, which holds the nodes of that
lane's ground around that foot. Warp lets each world choose its geoms' fields, and MJX's wrapper of
Warp does not, so this module calls Warp itself.
"""

# Warp reads array types from annotations, and is imported only when it is used.
# pyright: reportInvalidTypeForm=false

import functools
from collections.abc import Callable, Iterable
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float
from scipy.spatial.transform import Rotation

from bipedjax.algebra import apply, floats
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait
from bipedjax.robots.anatomy import Anatomy, retarget_contact_sensors
from bipedjax.robots.engines.mjx import MjxSimulator, Physics
from bipedjax.robots.engines.plant import WalkerInJax, WalkerState
from bipedjax.robots.feet import Pad
from bipedjax.robots.ground import GROUND, SURFACE
from bipedjax.robots.importing import NO_DEFAULTS
from bipedjax.robots.signals import Readout
from bipedjax.robots.skeleton import Skeleton
from bipedjax.robots.variation import varied_fields
from bipedjax.robots.walker import Walker
from bipedjax.sim.plant import Conditions
from bipedjax.sim.records import Ending
from bipedjax.terrain.ground import Ground

_RAIL_RADIUS = 0.012  # m, at most
_HARMLESS = "ITERATIONS", "LS_ITERATIONS", "BADQACC"  # of Warp's flags; the last ends as diverged
_RESULTS = "qpos", "qvel", "sensordata", "qacc_warmstart", "overflow"


def plant(walker: Walker, ground: Ground | None) -> WalkerInJax:
    """For `ground`, and any other of its size and shape."""
    require()
    if ground is None:
        raise InputError("Warp's model depends on the ground's cells. Give `plant` the ground.")
    cells = np.array(ground.heights.shape[:-3:-1]) - 1
    spacing = tuple((np.asarray(ground.extent, float).ravel()[:2] / cells).tolist())
    physics = _simulator(walker.anatomy, walker.substeps, spacing)
    return WalkerInWarp(walker.controller, walker.rig, physics, walker.takes)


class WarpSimulator(MjxSimulator):
    """Warp's model fixes the `spacing` of the ground's nodes, m."""

    def __init__(self, anatomy: Anatomy, substeps: int, spacing: tuple[float, float]) -> None:
        super().__init__(anatomy, substeps)
        if self.model.na:
            raise InputError("--sim warp takes no actuator that has a state. Use --sim mjx.")
        pads, self.spacing = anatomy.pads, np.array(spacing)
        self.skeleton = Skeleton.of(anatomy.model, [anatomy.model.geom(pads[0].geom).id])
        # From a sole's centre to all of its foot, m. A tile is also that deep, up and down: tall
        # thin prisms collide badly.
        self.reach = max(
            np.linalg.norm(pad.standing - anatomy.soles[pad.side], axis=1).max()
            + max(pad.radius, 2 * _RAIL_RADIUS)
            for pad in pads
        )
        self.nodes = np.ceil(2 * self.reach / self.spacing).astype(int) + 2  # columns and rows
        self.half_size = (self.nodes - 1) * self.spacing / 2
        self.scene = self._scene()
        self._step = _for_all_lanes(jax.jit(self._step_lanes))
        self._callable = functools.cache(self._make_callable)

    def start(self, qpos: Float[Array, " nq"], velocity: Float[Array, "2"]) -> Physics:
        return replace(super().start(qpos, velocity), overflow=jnp.int32(0))

    def _advance(
        self,
        ground: Ground,
        origin: Float[Array, "3"],
        conditions: Conditions,
        state: Physics,
        ctrl: Array,
        wrench: Array,
    ) -> Physics:
        anatomy, scene, qpos = self.anatomy, self.scene, state.readout.qpos
        frames = jax.tree.map(floats, self.skeleton).frames(qpos)
        offsets = (anatomy.model.site(f"bipedjax-sole-{foot}").pos for foot in anatomy.feet)
        soles = [
            frames[foot][0] + apply(frames[foot][1], offset)
            for foot, offset in zip(anatomy.feet, offsets, strict=True)
        ]
        tiles, corners = jax.vmap(functools.partial(self.tile, ground, origin))(jnp.stack(soles))
        mocap = floats(scene.body_pos[scene.body_mocapid >= 0]) - origin[None]
        fields = varied_fields(anatomy, scene, conditions) | {
            "qpos": qpos,
            "qvel": state.readout.qvel,
            "qacc_warmstart": state.warm_start,
            "ctrl": ctrl,
            "mocap_pos": mocap.at[-2:].set(corners + floats(np.r_[self.half_size, 0])[None]),
            "xfrc_applied": jnp.zeros((scene.nbody, 6)).at[anatomy.torso].set(wrench),
            "hfield_data": tiles,
        }
        *readout, warm_start, flags = self._step({k: v for k, v in fields.items() if v.size})
        flags = jnp.where(jnp.isfinite(readout[1]).all(), flags, 0)
        flags |= 0 if state.overflow is None else state.overflow
        return Physics(Readout(*readout), state.activation, warm_start, flags)

    def tile(
        self, ground: Ground, origin: Float[Array, "3"], sole: Float[Array, "3"]
    ) -> tuple[Float[Array, "rows columns"], Float[Array, "3"]]:
        """The ground around a sole as heights from 0 to 1, and where its first node has height 0.

        Places are measured from `origin`. Beyond the ground's edge, the edge's height continues.
        """
        heights, spacing = jnp.asarray(ground.heights), floats(self.spacing)
        first = jnp.floor((origin[:2] + sole[:2] - self.reach) / spacing)
        column, row = (
            jnp.clip(start.astype(int) + jnp.arange(count), 0, size - 1)
            for start, count, size in zip(first, self.nodes, heights.shape[::-1], strict=True)
        )
        bottom = sole[2] - self.reach
        tile = (heights[row[:, None], column[None]] - origin[2] - bottom) / (2 * self.reach)
        return jnp.clip(tile, 0, 1), jnp.append(first * spacing - origin[:2], bottom)

    def _step_lanes(self, fields: dict[str, Array]) -> tuple:
        packed = jnp.concatenate([values.ravel() for values in fields.values()])
        return tuple(self._callable(len(fields["qpos"]), tuple(fields))(packed))

    def _make_callable(self, lanes: int, names: tuple[str, ...]) -> Callable:
        """A time step for JAX: from the named fields, end to end, to `_RESULTS`."""
        wp, mjw, host = _backend().warp, _backend().mujoco_warp, self.scene
        device, geoms = wp.device_from_jax(jax.local_devices()[0]), np.sum(host.geom_contype != 0)
        # Warp keeps four contacts of each geom. The other rows are loops, dry friction and limits.
        room = {"nconmax": 4 * geoms, "nccdmax": geoms, "njmax": 12 * geoms + 3 * host.nv}
        with wp.ScopedDevice(device):
            varied = [name for name in names if name.startswith(("body_", "geom_", "actuator_"))]
            model = mjw.put_model(host, dict.fromkeys((*varied, "geom_dataid"), lanes))
            data = mjw.make_data(host, lanes, **{name: int(n) for name, n in room.items()})
            model.opt.warn_overflow = 0
            # Every lane gets a copy of the two fields, so no lane works further from an origin.
            for name in ("hfield_size", "hfield_nrow", "hfield_ncol"):
                one = getattr(model, name)
                setattr(model, name, wp.array(np.concatenate([one.numpy()] * lanes), one.dtype))
            model.nhfield, model.nhfielddata = 2 * lanes, host.nhfielddata * lanes
            model.hfield_adr = wp.array(np.arange(2 * lanes) * self.nodes.prod(), int)
            model.hfield_data = wp.zeros(model.nhfielddata, float)
            is_field = host.geom_type == mujoco.mjtGeom.mjGEOM_HFIELD
            model.geom_dataid.assign(host.geom_dataid + 2 * np.arange(lanes)[:, None] * is_field)
        targets = [getattr(data if hasattr(data, name) else model, name) for name in names]
        targets = [target.view(float).flatten() for target in targets]
        sources = {name: getattr(data, name) for name in _RESULTS}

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

    def _scene(self) -> mujoco.MjModel:
        """The robot, in which only each foot and its own tile collide."""
        spec, (columns, rows) = self.anatomy.spec.copy(), self.nodes
        for unwanted in (*spec.pairs, *spec.hfields):
            spec.delete(unwanted)
        for geom in spec.geoms:
            geom.contype = geom.conaffinity = 0
        spec.option.disableflags &= ~mujoco.mjtDisableBit.mjDSBL_AUTORESET.value  # Warp has none
        retarget_contact_sensors(spec, mujoco.mjtObj.mjOBJ_UNKNOWN, "")
        for side in (0, 1):
            name, size = f"{GROUND}-{side}", (*self.half_size, 2 * self.reach, 0.01)
            blank = np.linspace(0, 1, rows * columns)
            spec.add_hfield(name=name, nrow=rows, ncol=columns, size=size, userdata=blank)
            spec.worldbody.add_body(mocap=True).add_geom(
                NO_DEFAULTS,
                name=name,
                type=mujoco.mjtGeom.mjGEOM_HFIELD,
                hfieldname=name,
                conaffinity=1 << side,
                **SURFACE,
            )
        for name in dict.fromkeys(pad.geom for pad in self.anatomy.pads):
            pads = [pad for pad in self.anatomy.pads if pad.geom == name]
            for geom in [spec.geom(name)] if pads[0].radius else self._rails(spec, pads):
                geom.contype = 1 << pads[0].side
        return spec.compile()

    def _rails(self, spec: mujoco.MjSpec, quarters: list[Pad]) -> list[mujoco.MjsGeom]:
        """Three rails along a flat sole, each of two capsules, to collide in its place.

        Warp's float32 test of a box against a prism now and then pushes the wrong way, with many
        times the robot's weight. And it refuses a geom that touches more than 50 triangles.
        """
        model, name, rails = self.anatomy.model, quarters[0].geom, []
        geom, corners = model.geom(name), np.reshape([q.local[0] for q in quarters], (2, 2, 3))
        radius = min(model.geom_aabb[geom.id, 3:].min(), _RAIL_RADIUS)
        up = np.cross(corners[0, 0] - corners[1, 0], corners[0, 0] - corners[0, 1])
        turn = Rotation.from_quat(geom.quat, scalar_first=True)
        for ends in (corners[:, 0], corners.mean(1), corners[:, 1]):
            ends = geom.pos + turn.apply(ends + radius * up / np.linalg.norm(up))
            for end in ends:
                rail = spec.geom(name).parent.add_geom(NO_DEFAULTS, mass=0)
                rail.type = mujoco.mjtGeom.mjGEOM_CAPSULE
                rail.size[0], rail.fromto, rail.conaffinity = radius, np.r_[end, ends.mean(0)], 0
                rails.append(rail)
        return rails


_simulator = functools.lru_cache(8)(WarpSimulator)


class WalkerInWarp(WalkerInJax):
    """A plant for `rollout` and `drive`. It has no derivatives, and works in float32."""

    def step(
        self, gait: Gait, ground: Ground, conditions: Conditions, state: WalkerState, command: Any
    ) -> tuple[WalkerState, Any]:
        """A step in which Warp lost a contact gives a NaN, which ends its trial as diverged.

        The CoM stays finite only if the cause was a ground with too many triangles under a sole.
        """
        stepped, outcome = super().step(gait, ground, conditions, state, command)
        flags, physics = _backend().mujoco_warp.OverflowType, stepped.physics
        lost = physics.overflow & ~sum(int(flags[name]) for name in _HARMLESS)
        failed = (lost != 0) | ~jnp.isfinite(physics.readout.qvel).all()
        crowded = (lost & int(flags.HFIELD)) != 0
        speed = jnp.where(failed, jnp.nan, outcome.speed)
        com = jnp.where(failed & ~crowded, jnp.nan, outcome.com)
        return stepped, replace(outcome, speed=speed, com=com)


def notes(parts: Iterable[dict[str, np.ndarray]]) -> list[str]:
    """Why trials diverged. `WalkerInWarp.step` says how their records tell the causes."""
    crowded = other = 0
    for records in parts:
        diverged = np.flatnonzero(records["ending"] == Ending.DIVERGED)
        placed = np.isfinite(records["com"][diverged, records["steps"][diverged] - 1]).all(-1)
        crowded, other = crowded + int(placed.sum()), other + int((~placed).sum())
    causes = {
        "a sole touched more of the ground's triangles than Warp has room for. Use a ground with "
        "cells of 2 cm or more, or --sim mjx or mujoco.": crowded,
        "Warp gave a NaN, or ran out of working space in its solver or collision test. Check them "
        "with --sim mujoco.": other,
    }
    return [f"{n:,} of the trials ended as diverged: {why}" for why, n in causes.items() if n]


def require() -> None:
    """Refuse a Warp that cannot run where JAX does. JAX accepts older drivers and GPUs."""
    if find_spec("warp") is None:
        raise InputError("--sim warp needs NVIDIA's Warp. Install the extra `warp`.")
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


def _backend() -> Any:
    """MuJoCo's handles on Warp and MuJoCo Warp, which are optional."""
    from mujoco.mjx import warp

    return warp


def _for_all_lanes(together: Callable) -> Callable:
    """One lane's time step. Under `vmap`, Warp is called once for all lanes."""

    @jax.custom_batching.custom_vmap
    def step(lane: Any) -> tuple:
        return jax.tree.map(lambda x: x[0], together(jax.tree.map(lambda x: x[None], lane)))

    @step.def_vmap
    def _(count: int, batched: Any, lanes: Any) -> tuple:
        def spread(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (count, *leaf.shape))

        results = together(jax.tree.map(spread, lanes, batched[0]))
        return results, (True,) * len(results)

    return step
