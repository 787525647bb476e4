"""Watch one trial: its recorded poses on its own ground. Nothing is simulated for the picture."""

from collections.abc import Generator
from contextlib import closing
from pathlib import Path

import mujoco
import numpy as np
from scipy.ndimage import gaussian_filter1d

from bipedjax.engines import ENGINES
from bipedjax.errors import InputError
from bipedjax.io.storage import refuse_overwrite
from bipedjax.report import opengl, video
from bipedjax.report.sample import read_rows, read_trial, step_starts
from bipedjax.report.stage import Footprints, build_stage
from bipedjax.robots.control import POSE_PERIOD
from bipedjax.runtime.progress import Observer
from bipedjax.study.resimulation import retrace
from bipedjax.study.result import Result

PERIOD = POSE_PERIOD  # s between poses
SIZES = range(16, 4097)  # pixels along a side
_LEG = "hip-roll hip-yaw hip-pitch knee shin tarsus heel-spring toe-a toe-b toe-pitch toe-roll"
FORMAT_1_JOINTS = [f"{side}-{name}" for side in ("left", "right") for name in _LEG.split()]
Window = tuple[float, float] | None  # s


def replay(
    result: Result,
    trial: int,
    out: str | Path,
    *,
    window: Window = None,
    size: tuple[int, int] = (640, 360),
    every: int = 1,
    angle: float = 60.0,
    overwrite: bool = False,
    observer: Observer | None = None,
) -> Path:
    """Film a trial to a .gif or .mp4, at its true speed, from every `every`-th pose.

    The camera follows the robot, `angle` degrees to the left of dead ahead of it.
    """
    path, observer = Path(out), observer or Observer()
    if not all(side in SIZES for side in size):
        raise InputError(f"size must be {SIZES[0]} to {SIZES[-1]} pixels a side, not {size}.")
    _require_poses(result, trial, window, every, angle)
    video.require_encoder(path, size)
    refuse_overwrite(path, overwrite)
    model, take = prepare(result, trial, window, every, angle, observer)
    count = len(take["poses"])
    video.require_room(path, size, count)
    path.parent.mkdir(parents=True, exist_ok=True)

    def frames() -> Generator[np.ndarray, None, None]:
        with observer.stage("Rendering", count) as advance:
            for done, frame in enumerate(opengl.frames(model, take | {"size": np.array(size)})):
                advance(done + 1)
                yield frame
        refuse_overwrite(path, overwrite)  # it may have appeared meanwhile

    with closing(frames()) as stream:
        video.write_video(path, stream, size, every * PERIOD)
    return path


def view(
    result: Result,
    trial: int,
    *,
    window: Window = None,
    angle: float = 60.0,
    observer: Observer | None = None,
) -> None:
    """Loop a trial in MuJoCo's viewer until its window is closed."""
    _require_poses(result, trial, window, 1, angle)
    opengl.require_display()
    opengl.open_viewer(*prepare(result, trial, window, 1, angle, observer or Observer()))


def prepare(
    result: Result, trial: int, window: Window, every: int, angle: float, observer: Observer
) -> tuple[mujoco.MjModel, opengl.Take]:
    """The stage, and for each frame its time, pose and camera."""
    if trial not in result.traces:
        observer.notice(f"The poses of trial {trial} were not kept, so it is walked again.")
    trace, ground, drifted = retrace(result, trial, observer)
    names = ("landed", "foothold", "heading", "true_height", "centre", "half_width")
    records = [drifted[name] for name in names] if drifted else read_trial(result, trial, *names)
    landed, footholds, headings, truth, centre, width = records
    steps, per_step, coordinates = trace["pose"].shape
    usual = result.config.gait.step_time
    durations = np.diff(step_starts(result, trial)) if not drifted else drifted.get("duration")
    starts = np.cumsum([0, *(np.full(steps, usual) if durations is None else durations[:steps])])
    # Pose j of a usual step is from the end of its (j + 1)-th period.
    within = np.diff(starts)[:, None] / usual * PERIOD * (1 + np.arange(per_step))
    times = (starts[:-1, None] + within).ravel()
    poses = trace["pose"].reshape(-1, coordinates).astype(float)
    sound = np.logical_and.accumulate((np.abs(poses) < 1e6).all(axis=1))
    first, last = window or (0, np.inf)
    if sound.all():
        first = min(first, times[-1])
    if not sound.any() or first > times[sound][-1]:
        raise InputError(
            f"Trial {trial} diverged at {times[sound.sum()]:.2f} s, before any pose to show."
        )
    times, poses = times[sound], poses[sound]
    cameras = _cameras(poses, np.repeat(headings, per_step)[sound], angle)
    start = max(first, times[0])
    shown = np.arange(start, max(start, min(last, times[-1])) + 1e-6, every * PERIOD)
    chosen = np.interp(shown, times, np.arange(len(times))).round().astype(int)

    # A foot that lands takes the heading of the step that it begins.
    turned = np.append(headings[1:], headings[-1])
    prints = Footprints(
        footholds[landed, :2], turned[landed], (np.abs(truth - centre) <= width)[landed]
    )
    goal = read_rows(result, "goal", [trial])[0]
    joints = result.summary.get("pose_joints", FORMAT_1_JOINTS)
    model = build_stage(ground, result.scene.known, prints, goal, result.drawing)
    return model, {
        "times": times[chosen],
        "poses": poses[chosen] if result.drawing else by_name(model, poses[chosen], joints),
        "cameras": cameras[chosen],
        "prints": np.array([model.geom(f"print-{i}").id for i in range(landed.sum())], int),
        "landings": starts[np.flatnonzero(landed) + 1],
        "period": np.array(every * PERIOD),
    }


def by_name(model: mujoco.MjModel, poses: np.ndarray, joints: list[str]) -> np.ndarray:
    """Stored poses as the model's `qpos`, though it may have gained or lost joints since."""
    places = {model.joint(index).name: model.jnt_qposadr[index] for index in range(model.njnt)}
    qpos = np.tile(model.qpos0, (len(poses), 1))
    qpos[:, :7] = poses[:, :7]
    for name, angles in zip(joints, poses[:, 7:].T, strict=True):
        if name in places:
            qpos[:, places[name]] = angles
    return qpos


def _cameras(poses: np.ndarray, headings: np.ndarray, angle: float) -> np.ndarray:
    """Target (3), azimuth, elevation and distance. Smoothed, so as not to sway with each step."""
    target = gaussian_filter1d(poses[:, :3], 0.5 / PERIOD, axis=0, mode="nearest") - (0, 0, 0.25)
    heading = gaussian_filter1d(np.unwrap(np.nan_to_num(headings)), 2 / PERIOD, mode="nearest")
    azimuth = np.degrees(heading) + 180 + angle
    return np.column_stack([target, azimuth, np.tile((-16, 3.4), (len(poses), 1))])


def _require_poses(result: Result, trial: int, window: Window, every: int, angle: float) -> None:
    if not ENGINES[result.config.sim].has_body:
        raise InputError(
            "This run's plant was the pendulum, which has no body to show. Repeat it with "
            "--sim mjx or --sim mujoco."
        )
    length = step_starts(result, trial)[-1]
    if not length:
        raise InputError(f"Trial {trial} was refused and took no step. Choose another --trial.")
    if window and not (0 <= window[0] < window[1] and window[0] < length - 1e-6):
        raise InputError(
            f"Trial {trial} lasts {length:.1f} s. Give --window a start within it and a later end, "
            f"not {window[0]:g} and {window[1]:g}."
        )
    if not 1 <= every <= 1000:
        raise InputError(f"every must be from 1 to 1000, not {every}.")
    if not np.isfinite(angle):
        raise InputError(f"angle must be a number of degrees, not {angle}.")
