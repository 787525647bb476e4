"""The true ground in a MuJoCo model. It answers every robot's foot alike, in every engine."""

from typing import Any

import mujoco
import numpy as np
from jaxtyping import Float

from bipedjax.presets import GROUND_FRICTION
from bipedjax.robots.importing import NO_DEFAULTS
from bipedjax.terrain.ground import Ground

GROUND = "bipedjax-ground"  # how the name of each of its geoms begins
CONTACT_SOLREF = (0.005, 1.0)  # MuJoCo's time constant, s, and damping ratio
# Of a geom of the ground. With this priority, it decides every contact's parameters.
SURFACE: dict[str, Any] = {
    "contype": 0,
    "condim": 3,
    "priority": 100,
    "friction": (GROUND_FRICTION, 0.01, 0.005),
    "solref": CONTACT_SOLREF,
}


def add_ground(spec: mujoco.MjSpec, ground: Ground, margin: float = 0) -> mujoco.MjsGeom:
    """Put `ground` in place of whatever floor `spec` has. A batch is laid at `ground_origins`.

    The edge's height continues for a `margin`, m, or up to a cell more.
    """
    for geom in spec.worldbody.geoms:
        spec.delete(geom)
    heights, origins = np.asarray(ground.heights, float), np.unique(ground_origins(ground), axis=0)
    heights = heights.reshape(-1, *heights.shape[-2:])
    extent = np.asarray(ground.extent, float).ravel()[:2]
    spacing = extent / (np.array(heights.shape[:0:-1]) - 1)
    cells = np.ceil(margin / spacing).astype(int)
    heights = np.pad(heights, [(0, 0), *((n, n) for n in cells[::-1])], mode="edge")
    extent, origins = extent + 2 * cells * spacing, origins - np.append(cells * spacing, 0)
    names = [GROUND, *(f"{GROUND}-{lane}" for lane in range(1, len(origins)))]
    rows = zip(names, heights, origins, strict=False)
    geoms = [_add_height_field(spec, extent, *row) for row in rows]
    return geoms[0]


def ground_origins(ground: Ground) -> Float[np.ndarray, "lanes 3"]:
    """Where each lane's ground lies. The lanes share a model, so different ones lie far apart."""
    heights = np.asarray(ground.heights)
    if heights.ndim == 2 or (heights == heights[0]).all():
        return np.zeros((1, 3))
    return np.outer(np.arange(len(heights)), (2 * float(np.max(ground.extent)) + 10, 0, 0))


def _add_height_field(
    spec: mujoco.MjSpec, extent: np.ndarray, name: str, heights: np.ndarray, origin: np.ndarray
) -> mujoco.MjsGeom:
    relief = max(np.ptp(heights), 1e-6)
    spec.add_hfield(
        name=name,
        nrow=heights.shape[0],
        ncol=heights.shape[1],
        size=(*extent / 2, relief, 1),
        userdata=((heights - heights.min()) / relief).ravel(),
    )
    return spec.worldbody.add_geom(
        NO_DEFAULTS,
        name=name,
        type=mujoco.mjtGeom.mjGEOM_HFIELD,
        hfieldname=name,
        pos=origin + np.append(extent / 2, heights.min()),
        conaffinity=2**31 - 1,
        **SURFACE,
    )


def add_ground_pair(spec: mujoco.MjSpec, ground: str, geom: str) -> None:
    """Let the two collide, whatever their masks say."""
    friction = GROUND_FRICTION, *SURFACE["friction"], 0.005
    spec.add_pair(
        NO_DEFAULTS,
        geomname1=ground,
        geomname2=geom,
        condim=3,
        solref=CONTACT_SOLREF,
        friction=friction,
    )


def set_solver(spec: mujoco.MjSpec) -> None:
    """The options that a walk on this ground needs, whatever the model says."""
    spec.option.cone = mujoco.mjtCone.mjCONE_ELLIPTIC  # the ground's friction is ours to model
    # The C engine stops iterating when it has converged, so a high cap costs it little.
    spec.option.iterations = spec.option.ls_iterations = 50
    spec.option.enableflags &= ~mujoco.mjtEnableBit.mjENBL_SLEEP.value  # a batch cannot hold it
    # A run that diverges must end as such, and not start again from the origin.
    spec.option.disableflags |= mujoco.mjtDisableBit.mjDSBL_AUTORESET.value
