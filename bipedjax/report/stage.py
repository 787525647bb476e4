"""The set of a replay: Digit, the ground, its footprints, the goal and the light."""

from typing import NamedTuple

import jax
import mujoco
import numpy as np
from matplotlib.colors import to_rgba
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bipedjax.digit.figures import FOOT_SIZE
from bipedjax.report import style
from bipedjax.report.body import dressed_digit
from bipedjax.sim.scene import add_ground
from bipedjax.terrain.ground import Ground

SKY = (0.93, 0.95, 0.97)
TEXELS = 2048  # along a side of the ground's texture
CONTOUR = 0.05  # m between contour lines, on all but steep ground


class Footprints(NamedTuple):
    places: np.ndarray  # (n, 2) local m
    headings: np.ndarray  # (n,) rad
    covered: np.ndarray  # (n,) the true height lay in the interval


def build_stage(
    ground: Ground, known: np.ndarray, prints: Footprints, goal: np.ndarray
) -> mujoco.MjModel:
    """The model to film. Footprint i is the geom `print-i`."""
    spec = dressed_digit()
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
    places = np.vstack([prints.places, goal]).astype(np.float32)
    heights, slopes = jax.device_get(_facets(ground, places))
    for index, (place, heading, covered) in enumerate(zip(*prints, strict=True)):
        tilt, _ = Rotation.align_vectors([(*-slopes[index], 1)], [(0, 0, 1)])[:2]
        spec.worldbody.add_geom(
            name=f"print-{index}",
            type=mujoco.mjtGeom.mjGEOM_ELLIPSOID,
            size=(0.8 * FOOT_SIZE[0], FOOT_SIZE[1], 0.012),
            pos=(*place, heights[index] + 0.003),
            quat=(tilt * Rotation.from_euler("z", heading)).as_quat(scalar_first=True),
            rgba=to_rgba(style.BLUE if covered else style.RED),
        )
    _add_flag(spec, np.append(goal, heights[-1]))
    _light(spec)
    return spec.compile()


@jax.jit
def _facets(ground: Ground, places: np.ndarray) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(ground.facet)(places)


def _paint(ground: Ground, known: np.ndarray) -> np.ndarray:
    """Colour by height, in bands, so that the relief shows from any angle."""
    heights = np.asarray(ground.heights)
    zoom = TEXELS / np.array(heights.shape)
    band = max(CONTOUR, float(np.ptp(heights)) / 60)
    levels = np.floor(ndimage.zoom(heights - heights.min(), zoom, order=1) / band).astype(int)
    palette = 255 * style.EARTH(np.linspace(0.05, 0.8, levels.max() + 1))[:, :3]
    colours = palette.astype(np.uint8)[levels]
    edges = (levels != np.roll(levels, 1, 0)) | (levels != np.roll(levels, 1, 1))
    colours[edges] = colours[edges] * 0.9
    if not known.all():
        colours[~ndimage.zoom(known, zoom, order=0)] = 255 * np.array(to_rgba(style.HOLE)[:3])
    return colours[::-1]  # a texture's first row is its top


def _add_texture(spec: mujoco.MjSpec, name: str, kind: mujoco.mjtTexture, rgb: np.ndarray) -> None:
    height, width, _ = rgb.shape
    spec.add_texture(name=name, type=kind, width=width, height=height).data = rgb.tobytes()


def _add_flag(spec: mujoco.MjSpec, base: np.ndarray) -> None:
    """Above the robot's head, since the robot comes to stand on this spot."""
    for kind, size, lift, colour in (
        (mujoco.mjtGeom.mjGEOM_CYLINDER, (0.006, 0.9, 0), 0.9, to_rgba(style.AMBER, 0.6)),
        (mujoco.mjtGeom.mjGEOM_SPHERE, (0.06, 0, 0), 1.8, to_rgba(style.AMBER)),
    ):
        spec.worldbody.add_geom(type=kind, size=size, pos=np.add(base, (0, 0, lift)), rgba=colour)


def _light(spec: mujoco.MjSpec) -> None:
    # The sun travels with the robot, so that its shadow stays sharp on a map of any size.
    spec.body("torso").add_light(
        type=mujoco.mjtLightType.mjLIGHT_DIRECTIONAL,
        mode=mujoco.mjtCamLight.mjCAMLIGHT_TRACK,
        pos=(-1.8, 1.2, 3),
        dir=(0.6, -0.4, -1),
        diffuse=(0.5, 0.49, 0.46),
        specular=(0.3, 0.3, 0.3),
    )
    spec.stat.extent = 3  # m; the clipping planes and the shadow's reach are multiples of it
    visual = spec.visual
    visual.headlight.ambient, visual.headlight.diffuse = (0.42,) * 3, (0.25,) * 3
    visual.headlight.specular = (0, 0, 0)
    visual.map.znear, visual.map.zfar, visual.map.shadowclip = 0.05, 30, 0.7
    visual.quality.shadowsize, visual.global_.fovy = 1024, 35
