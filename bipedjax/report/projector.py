"""The only code that touches OpenGL. It runs as a script, in a process of its own.

MuJoCo picks its OpenGL back end on import, a missing driver can abort the process, and OSMesa's
LLVM can clash with JAX's. Here none of that can harm the caller.
"""

import itertools
import os
import sys
import time
from pathlib import Path

import mujoco
import numpy as np


def film(model: mujoco.MjModel, take: dict[str, np.ndarray]) -> None:
    """Write each frame's RGB bytes to standard output."""
    # Drivers print to standard output too.
    pipe = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    width, height = take["size"].tolist()
    model.vis.global_.offwidth, model.vis.global_.offheight = width, height
    data, camera, options = mujoco.MjData(model), mujoco.MjvCamera(), mujoco.MjvOption()
    options.sitegroup[:] = 0
    with pipe, mujoco.Renderer(model, height, width) as renderer:
        for frame in range(len(take["poses"])):
            show(model, data, take, frame)
            aim(camera, take["cameras"][frame])
            renderer.update_scene(data, camera, options)
            pipe.write(renderer.render().tobytes())


def view(model: mujoco.MjModel, take: dict[str, np.ndarray]) -> None:
    """Loop in MuJoCo's viewer until it is closed. The mouse turns the camera; space pauses."""
    from mujoco import viewer

    data, keys = mujoco.MjData(model), []
    show(model, data, take, 0)
    with viewer.launch_passive(
        model, data, key_callback=keys.append, show_left_ui=False, show_right_ui=False
    ) as window:
        aim(window.cam, take["cameras"][0])
        frames, frame = itertools.cycle(range(len(take["poses"]))), 0
        while window.is_running():
            due = time.monotonic() + float(take["period"])
            if keys.count(ord(" ")) % 2 == 0:
                frame = next(frames)
            with window.lock():
                show(model, data, take, frame)
                window.cam.lookat[:] = take["cameras"][frame, :3]
            window.sync()
            time.sleep(max(0, due - time.monotonic()))
    os._exit(0)  # GLFW's exit handler races with the viewer's thread


def show(
    model: mujoco.MjModel, data: mujoco.MjData, take: dict[str, np.ndarray], frame: int
) -> None:
    data.qpos[:] = take["poses"][frame]
    model.geom_rgba[take["prints"], 3] = take["landings"] <= take["times"][frame]
    for stage in (mujoco.mj_kinematics, mujoco.mj_comPos, mujoco.mj_camlight, mujoco.mj_tendon):
        stage(model, data)


def aim(camera: mujoco.MjvCamera, values: np.ndarray) -> None:
    camera.lookat[:] = values[:3]
    camera.azimuth, camera.elevation, camera.distance = values[3:]


if __name__ == "__main__":
    job, folder = {"film": film, "view": view}[sys.argv[1]], Path(sys.argv[2])
    job(
        mujoco.MjModel.from_binary_path(str(folder / "stage.mjb")),
        dict(np.load(folder / "take.npz")),
    )
