"""The set of a replay: the robot, the ground, its footprints, the goal and the light."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from matplotlib.colors import to_rgba
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bipedjax.report import style
from bipedjax.report.body import dressed_digit
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.robots.ground import add_ground
from bipedjax.terrain.ground import Ground

SKY = (0.93, 0.95, 0.97)
TEXELS = 2048  # along a side of the ground's texture
GOAL_RING = 0.5  # m, radius
CONTOUR = 0.05  # m of height in a band of colour, on all but steep ground


class Footprints(NamedTuple):
    places: np.ndarray  # (n, 2) local m
    headings: np.ndarray  # (n,) rad
    covered: np.ndarray  # (n,) the true height lay in the interval


def build_stage(
    ground: Ground,
    known: np.ndarray,
    prints: Footprints,
    goal: np.ndarray,
    drawing: str | None = None,
) -> mujoco.MjModel:
    """The model to film. Footprint i is the geom `print-i`."""
    spec = dressed_digit() if drawing is None else mujoco.MjSpec.from_string(drawing)
    floor = add_ground(spec, ground)
    _add_texture(spec, "ground", mujoco.mjtTexture.mjTEXTURE_2D, _paint(ground, known))
    material = spec.add_material(name="ground", specular=0, shininess=0)
    material.textures[mujoco.mjtTextureRole.mjTEXROLE_RGB.value] = "ground"
    floor.material, floor.rgba = "ground", (1, 1, 1, 1)
    spec.add_texture(
        name="sky",
        type=mujoco.mjtTexture.mjTEXTURE_SKYBOX,
        builtin=mujoco.mjtBuiltin.mjBUILTIN_FLAT,
        rgb1=SKY,
        rgb2=SKY,
        width=8,
        height=48,
    )
    places = prints.places.astype(np.float32)
    # A footprint lies on the slope across a foot's length, not on one facet's.
    reach = FOOT_SIZE[0] * np.array([(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)], np.float32)
    around = np.asarray(_heights(ground, places[:, None] + reach))
    heights, slopes = around[:, 0], (around[:, 1:3] - around[:, 3:]) / (2 * FOOT_SIZE[0])
    for index, (place, heading, covered) in enumerate(zip(*prints, strict=True)):
        tilt = Rotation.align_vectors([(*-slopes[index], 1)], [(0, 0, 1)])[0]
        spec.worldbody.add_geom(
            name=f"print-{index}",
            type=mujoco.mjtGeom.mjGEOM_ELLIPSOID,
            size=(0.8 * FOOT_SIZE[0], FOOT_SIZE[1], 0.016),
            pos=(*place, heights[index] + 0.003),
            quat=(tilt * Rotation.from_euler("z", heading)).as_quat(scalar_first=True),
            rgba=to_rgba(style.BLUE if covered else style.RED),
        )
    _add_goal(spec, ground, goal)
    _light(spec)
    return spec.compile()


@jax.jit
def _heights(ground: Ground, places: np.ndarray) -> jax.Array:
    return jax.vmap(jax.vmap(ground.height))(jnp.asarray(places))


def _paint(ground: Ground, known: np.ndarray) -> np.ndarray:
    """Colour by height, in bands, so that the relief shows from any angle."""
    heights = np.asarray(ground.heights)
    zoom = TEXELS / np.array(heights.shape)
    band = max(CONTOUR, float(np.ptp(heights)) / 60)
    levels = np.asarray(ndimage.zoom((heights - heights.min()) / band, zoom, order=1), int)
    palette = 255 * style.EARTH(np.linspace(0.05, 0.8, levels.max() + 1))[:, :3]
    colours = palette.astype(np.uint8)[levels]
    if not known.all():
        holes = np.asarray(ndimage.zoom(~known, zoom, order=0), bool)
        colours[holes] = 255 * np.array(to_rgba(style.HOLE)[:3])
    return colours[::-1]  # a texture's first row is its top


def _add_texture(spec: mujoco.MjSpec, name: str, kind: mujoco.mjtTexture, rgb: np.ndarray) -> None:
    height, width, _ = rgb.shape
    spec.add_texture(name=name, type=kind, width=width, height=height).data = rgb.tobytes()


def _add_goal(spec: mujoco.MjSpec, ground: Ground, goal: np.ndarray) -> None:
    """A ring of beads, which follows any ground and leaves room to stand in."""
    angles = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    ring = goal + GOAL_RING * np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    for bead in np.column_stack([ring, _heights(ground, ring[None].astype(np.float32))[0]]):
        spec.worldbody.add_geom(size=(0.022, 0, 0), pos=bead, rgba=to_rgba(style.AMBER))


def _light(spec: mujoco.MjSpec) -> None:
    sun = np.array([-3.2, 2.2, 7.0])
    spec.worldbody.add_light(
        type=mujoco.mjtLightType.mjLIGHT_DIRECTIONAL,
        dir=-sun,
        diffuse=(0.3, 0.29, 0.27),
        castshadow=False,
    )
    # Only a spot that travels with the robot casts shadows. They are then sharp on a map of any
    # size, and its light has faded where the shadow map ends and would leave speckles.
    spec.worldbody.first_body().add_light(
        mode=mujoco.mjtCamLight.mjCAMLIGHT_TRACK,
        pos=sun,
        dir=-sun,
        cutoff=22,
        exponent=40,
        diffuse=(0.3, 0.29, 0.27),
        specular=(0, 0, 0),
    )
    spec.stat.extent = 3  # m; the clipping planes are multiples of it
    visual = spec.visual
    visual.headlight.ambient, visual.headlight.diffuse = (0.45,) * 3, (0.22,) * 3
    visual.headlight.specular = (0, 0, 0)
    visual.map.znear, visual.map.zfar, visual.map.shadowscale = 0.05, 30, 1
    visual.quality.shadowsize, visual.global_.fovy = 2048, 35
