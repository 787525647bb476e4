"""Start the projector with a back end that works, or say what to install."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import mujoco
import numpy as np

from bipedjax.errors import InputError

Take = dict[str, np.ndarray]  # what the projector reads

PROJECTOR = Path(__file__).with_name("projector.py")
INSTALL = (
    "On Debian or Ubuntu, run `apt install libosmesa6` (or libegl1 and a GPU's driver). On "
    "Fedora, run `dnf install mesa-compat-libOSMesa` or `mesa-libEGL`."
)


def has_display() -> bool:
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY")))


def back_ends() -> list[str]:
    if chosen := os.environ.get("MUJOCO_GL"):
        return [chosen]
    if sys.platform != "linux":
        return [""]  # MuJoCo's own choice
    return ["egl", "osmesa", *(["glfw"] if has_display() else [])]


def frames(model: mujoco.MjModel, take: Take) -> Iterator[np.ndarray]:
    """Each frame as (height, width, 3) bytes, from the first back end that draws one."""
    width, height = take["size"].tolist()
    with _packed(model, take) as folder:
        for back_end in back_ends():
            drawn = 0
            with _projector(sys.executable, "film", folder, back_end) as process:
                assert process.stdout is not None
                while len(raw := process.stdout.read(3 * width * height)) == 3 * width * height:
                    drawn += 1
                    yield np.frombuffer(raw, np.uint8).reshape(height, width, 3)
            if drawn == len(take["poses"]):
                return
            if drawn:
                raise OSError(f"The renderer stopped after {drawn} frames: {_last_words(folder)}.")
        forced = os.environ.get("MUJOCO_GL")
        tried = f"MUJOCO_GL={forced}, which you can unset" if forced else ", ".join(back_ends())
        raise InputError(
            f"No working OpenGL was found (tried {tried}). {INSTALL} "
            f"The last error was: {_last_words(folder)}."
        )


def require_display() -> None:
    if not has_display():
        raise InputError(
            "The viewer needs a display, and DISPLAY is not set. Run it on a desktop, or leave "
            "--viewer out to write a GIF."
        )


def open_viewer(model: mujoco.MjModel, take: Take) -> None:
    """Returns when the window is closed."""
    python = sys.executable
    if sys.platform == "darwin":  # there, only MuJoCo's own launcher may open a passive viewer
        python = shutil.which("mjpython", path=Path(python).parent) or "mjpython"
    with _packed(model, take) as folder:
        with _projector(python, "view", folder, "glfw") as process:
            process.communicate()
        if process.returncode:
            raise InputError(
                f"The viewer could not run: {_last_words(folder)}. It needs a display with OpenGL "
                "(on Debian or Ubuntu, `apt install libgl1 libglx-mesa0`). Or leave --viewer out "
                "to write a GIF."
            )


@contextmanager
def _packed(model: mujoco.MjModel, take: Take) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="bipedjax-") as name:
        mujoco.mj_saveModel(model, str(Path(name, "stage.mjb")))
        np.savez(Path(name, "take.npz"), allow_pickle=False, **take)
        yield Path(name)


@contextmanager
def _projector(python: str, job: str, folder: Path, back_end: str) -> Iterator[subprocess.Popen]:
    environment = os.environ | {"MUJOCO_GL": back_end}
    environment.pop("PYOPENGL_PLATFORM", None)  # MuJoCo sets it to match
    # -P keeps this folder off the path, where our html.py would hide the standard library's.
    command = [python, "-P", str(PROJECTOR), job, str(folder)]
    with (
        (folder / "log").open("wb") as log,
        subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=log, env=environment, cwd=folder
        ) as process,
    ):
        try:
            yield process
        except BaseException:
            process.kill()
            raise


def _last_words(folder: Path) -> str:
    lines = (folder / "log").read_text(errors="replace").strip().splitlines()
    return lines[-1].strip(" .")[:200] if lines else "it ended without a message"
