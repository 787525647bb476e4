"""The seconds before each fall, as numbers that the report's page draws by itself.

A robot is drawn with a capsule for each of its shapes. Where no poses were stored, it is its centre
of mass and two straight legs.
"""

import base64
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import to_hex
from scipy.spatial.transform import Rotation

from bipedjax.report import style
from bipedjax.report.failures import Failure, in_words
from bipedjax.report.onsets import Grounds, crop
from bipedjax.report.sample import read_rows, step_starts
from bipedjax.sim.driver import LAST_STEPS
from bipedjax.study.result import Result

MOST_FALLS = 100
MOST_BYTES = 5_000_000  # of them all
MARGIN, NODES = 0.6, 90  # m of ground around the robot; along a side of it, at most
FRAMES = 5  # in a step, without poses


class Capsule(NamedTuple):
    bodies: tuple[int, int]  # that carry its two ends
    ends: list[list[float]]  # m, each in its body's frame
    radius: float  # m
    colour: str


class Puppet(NamedTuple):
    capsules: list[Capsule]
    # For a trial's row: each body's place and quaternion, (frames, bodies, 7), and the first step.
    motion: Callable[[int], tuple[np.ndarray, int]]


def playback(result: Result, falls: list[Failure], grounds: Grounds) -> dict[str, Any] | None:
    """Of the first `falls` that there is room for."""
    if not (falls := falls[:MOST_FALLS]):
        return None
    trials, posed = [fall.trial for fall in falls], "last_poses" in result.records
    puppet = (_robot if posed else _pendulum)(result, trials)
    extent, clips, size = np.asarray(result.scene.ground.extent, float), [], 0
    for row, fall in enumerate(falls):
        poses, first = puppet.motion(row)
        starts = step_starts(result, fall.trial)
        period, origin = (starts[-1] - starts[first]) / len(poses), poses[0, :, :3].mean(0)
        moved = poses - np.append(origin, np.zeros(4))
        # A simulation that diverges may fling the robot far before it gives a NaN.
        moved = moved[np.logical_and.accumulate((np.abs(moved) < 15).all((1, 2)))]
        if len(moved) < 2:
            continue
        places = moved[..., :2] + origin[:2]
        low, high = places.min((0, 1)) - MARGIN, places.max((0, 1)) + MARGIN
        x, y, heights = crop(grounds(fall.trial), extent, low, high, NODES)
        below = heights[np.abs(y - fall.place[1]).argmin(), np.abs(x - fall.place[0]).argmin()]
        # It is seen from the side, and from the lower one, where the ground hides the least.
        travel = moved[len(moved) // 2].mean(0)
        uphill = np.mean(heights[:, -1] - heights[:, 0]), np.mean(heights[-1] - heights[0])
        travel *= 1 if travel[0] * uphill[1] - travel[1] * uphill[0] >= 0 else -1
        clip = {
            "trial": fall.trial,
            "cause": in_words(fall.cause),
            "evidence": fall.evidence,
            "period": float(period),
            "start": float(starts[first]),
            "onsetTime": float(starts[fall.step]),
            "onset": (np.append(fall.place, below) - origin).tolist(),
            "heading": float(np.arctan2(travel[1], travel[0])),
            "x": (x - origin[0]).round(3).tolist(),
            "y": (y - origin[1]).round(3).tolist(),
            "heights": _thousandths(heights - origin[2]),
            "poses": _thousandths(moved),
        }
        if (size := size + len(str(clip))) > MOST_BYTES:
            break
        clips.append(clip)
    shapes = {"capsules": [each._asdict() for each in puppet.capsules], "posed": posed}
    return shapes | {"clips": clips} if clips else None


def _thousandths(numbers: np.ndarray) -> str:
    values = np.clip(np.rint(1000 * numbers), -32000, 32000).astype("<i2")
    return base64.b64encode(values.tobytes()).decode()


def _pendulum(result: Result, trials: list[int]) -> Puppet:
    names = "steps", "start", "com", "foothold"
    steps, starts, coms, footholds = (read_rows(result, name, trials) for name in names)

    def motion(row: int) -> tuple[np.ndarray, int]:
        count, first = steps[row], max(steps[row] - LAST_STEPS, 0)
        path, landings = np.vstack([starts[row], coms[row, :count]]), footholds[row, :count]
        landed = np.flatnonzero(np.isfinite(landings).all(axis=1))
        level = landings[landed[0], 2] if len(landed) else 0
        feet = np.vstack([[(*starts[row], level)] * 2, landings[landed]])
        frames = []
        for step in range(first, count):
            before = np.searchsorted(landed, step)
            lifted, stance, landing = feet[[before, before + 1, before + 2 * (step in landed)]]
            for share in (1 + np.arange(FRAMES)) / FRAMES:
                height = stance[2] + share * (landing[2] - lifted[2]) / 2
                com = np.append(path[step] + share * (path[step + 1] - path[step]), height)
                com[2] += result.config.gait.com_height
                swing = lifted + share * (landing - lifted)
                frames.append([(*place, 1, 0, 0, 0) for place in (com, stance, swing)])
        return np.array(frames), first

    parts = (0, 0.1, style.BLUE), (1, 0.02, style.INK), (2, 0.012, style.MUTED)
    limbs = [Capsule((0, end), [[0.0] * 3] * 2, radius, colour) for end, radius, colour in parts]
    return Puppet(limbs, motion)


def _robot(result: Result, trials: list[int]) -> Puppet:
    import mujoco  # a pendulum's report needs none of these

    from bipedjax.report.body import dressed_digit
    from bipedjax.report.replay import by_name

    drawing = result.drawing
    model = (mujoco.MjSpec.from_string(drawing) if drawing else dressed_digit()).compile()
    data, geoms = mujoco.MjData(model), np.flatnonzero(model.geom_bodyid > 0)
    bodies, owners = np.unique(model.geom_bodyid[geoms], return_inverse=True)
    steps, poses = (read_rows(result, name, trials) for name in ("steps", "last_poses"))

    def motion(row: int) -> tuple[np.ndarray, int]:
        kept, frames = poses[row, -steps[row] :].reshape(-1, poses.shape[-1]).astype(float), []
        for qpos in kept if drawing else by_name(model, kept, result.summary["pose_joints"]):
            data.qpos = qpos
            mujoco.mj_kinematics(model, data)
            frames.append(np.hstack([data.xpos, data.xquat])[bodies])
        return np.array(frames), max(int(steps[row]) - poses.shape[1], 0)

    pairs = zip(geoms.tolist(), owners.tolist(), strict=True)
    return Puppet([_capsule(model, *pair) for pair in pairs], motion)


def _capsule(model: Any, geom: int, body: int) -> Capsule:
    """Along the shape's longest axis, and no thicker than would bury a flat foot."""
    from bipedjax.robots.feet import vertices

    turn = Rotation.from_quat(model.geom_quat[geom], scalar_first=True)
    points = model.geom_pos[geom] + turn.apply(vertices(model, geom))
    axes = np.linalg.eigh(np.cov(points.T))[1]
    low, high = (points @ axes).min(0), (points @ axes).max(0)
    thinnest, middle, longest = np.sort(high - low) / 2
    radius = float(min(np.sqrt(thinnest * middle), 1.3 * thinnest))
    reach = (longest - radius) * axes[:, (high - low).argmax()]
    ends = axes @ (low + high) / 2 + np.outer((-1, 1), reach)
    colour = to_hex(model.geom_rgba[geom, :3].clip(0, 1))
    return Capsule((body, body), ends.round(3).tolist(), round(radius, 3), colour)
