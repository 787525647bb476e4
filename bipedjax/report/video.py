"""Frames into a GIF or an MP4 file, which is either whole or absent."""

import io
import shutil
import subprocess
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from matplotlib.colors import to_rgb
from PIL import Image

from bipedjax.errors import InputError, ignoring_broken_pipe
from bipedjax.io.storage import atomic
from bipedjax.report import style

GIF_COLOURS = 90
MOST_GIF_PIXELS = 5e8  # a GIF is put together in memory, at a byte or two for each


def require_encoder(path: Path, size: tuple[int, int]) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"Cannot write {path}. Give --out a name that ends in .gif or .mp4.")
    if path.suffix.lower() == ".mp4":
        if size[0] % 2 or size[1] % 2:
            raise InputError(f"An MP4 needs an even width and height, not {size[0]} x {size[1]}.")
        _ffmpeg()


def require_room(path: Path, size: tuple[int, int], frames: int) -> None:
    if path.suffix.lower() == ".gif" and frames * size[0] * size[1] > MOST_GIF_PIXELS:
        raise InputError(
            f"{frames:,} frames of {size[0]} x {size[1]} are too much for a GIF. Write an .mp4, or "
            "use --window, --every or a smaller --size."
        )


def write_video(
    path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], period: float
) -> None:
    """`period` is the time for which each frame shows, s."""
    if path.suffix.lower() == ".gif":
        _write_gif(path, frames, period)
    else:
        _write_mp4(path, frames, size, period)


def _write_gif(path: Path, frames: Iterable[np.ndarray], period: float) -> None:
    """One palette for the whole clip, so that nothing flickers. Dithering would double the size."""
    stills = []
    for frame in frames:
        stills.append(io.BytesIO())
        Image.fromarray(frame).save(stills[-1], "PNG", compress_level=1)
    palette = _palette([stills[i] for i in np.linspace(0, len(stills) - 1, 12).astype(int)])
    images = (Image.open(s).quantize(palette=palette, dither=Image.Dither.NONE) for s in stills)
    with atomic(path) as file:
        milliseconds = round(1000 * period)
        next(images).save(
            file, "GIF", save_all=True, append_images=images, duration=milliseconds, loop=0
        )


def _palette(stills: list[io.BytesIO]) -> Image.Image:
    pixels = np.concatenate([np.asarray(Image.open(still)).reshape(-1, 3) for still in stills])
    common = Image.fromarray(pixels[np.newaxis, :: 1 + len(pixels) // 200_000])
    colours = common.quantize(GIF_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1).getpalette() or []
    # A missed footstep is a few red pixels, which the sampled frames may lack.
    marks = np.outer((1, 0.7), [to_rgb(c) for c in (style.RED, style.BLUE, style.AMBER)])
    palette = Image.new("P", (1, 1))
    palette.putpalette([*colours, *(255 * marks).astype(int).ravel().tolist()])
    return palette


def _write_mp4(
    path: Path, frames: Iterable[np.ndarray], size: tuple[int, int], period: float
) -> None:
    with tempfile.TemporaryDirectory(prefix="bipedjax-") as folder:
        video, log = Path(folder, "video.mp4"), Path(folder, "log")
        options = (
            f"-loglevel error -f rawvideo -pix_fmt rgb24 -s {size[0]}x{size[1]} "
            f"-r 1000/{round(1000 * period)} -i - -pix_fmt yuv420p -movflags +faststart"
        )
        command = [_ffmpeg(), *options.split(), str(video)]
        with log.open("wb") as errors:
            process = subprocess.Popen(command, stdin=subprocess.PIPE, stderr=errors)
        assert process.stdin is not None
        try:
            with ignoring_broken_pipe(), process.stdin:  # the log says why
                for frame in frames:
                    process.stdin.write(frame.tobytes())
        finally:
            process.wait()
        if process.returncode:
            cause = " ".join(log.read_text(errors="replace").split())[-200:]
            raise OSError(f"ffmpeg failed: {cause}. Write a .gif instead.")
        with atomic(path) as file, video.open("rb") as source:
            shutil.copyfileobj(source, file)


def _ffmpeg() -> str:
    with suppress(ImportError, RuntimeError):
        import imageio_ffmpeg

        return imageio_ffmpeg.get_ffmpeg_exe()
    if found := shutil.which("ffmpeg"):
        return found
    raise InputError(
        "An MP4 needs ffmpeg. Run `pip install imageio-ffmpeg`, or give --out a .gif instead."
    )
