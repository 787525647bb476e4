"""Colours and axis furniture. Set on each artist, so that a caller's rcParams stay as they are."""

import io
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from bipedjax.io.storage import atomic
from bipedjax.terrain.site import Frame

INK, MUTED, RULE = "#1d2733", "#667281", "#d5dae1"
BLUE, BAND = "#1763b6", "#cfe2f7"  # what the planner believes, and its margin
RED, AMBER, PURPLE, GREEN = "#d1352b", "#e08a00", "#7b4bb3", "#1a7f55"
HOLE = "#454b54"
DPI = 150
# Pale, so that paths stand out; lighter is higher.
EARTH = LinearSegmentedColormap.from_list("earth", ["#7fa08f", "#b7c3a0", "#e4d7b4", "#fbf6ec"])


def label(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", color=INK)
    ax.set_xlabel(x, fontsize=9.5, color=INK, parse_math=False)
    ax.set_ylabel(y, fontsize=9.5, color=INK, parse_math=False)
    ax.tick_params(labelsize=8.5, color=RULE, labelcolor=MUTED)
    for side, spine in ax.spines.items():
        spine.set(color=RULE, visible=side in ("left", "bottom"))


def label_map(ax: Axes, title: str, frame: Frame) -> None:
    """For axes in local metres. The origin is rounded, since a file's may have been a float32."""
    unit = "" if frame.units[0] == "metre" else f" {frame.units[0]}"
    x, y = (
        f"metres from {axis} = {origin:.12g}{unit}" if origin or unit else f"{axis} (m)"
        for axis, origin in zip("xy", frame.rounded((0, 0), 3), strict=True)
    )
    label(ax, title, x, y)


def colour_bar(ax: Axes, key: ScalarMappable, name: str) -> None:
    bar = ax.figure.colorbar(key, cax=ax.inset_axes((1.03, 0, 0.035, 1)))
    bar.set_label(name, fontsize=9, color=INK)
    bar.ax.ticklabel_format(useOffset=False)
    bar.ax.tick_params(labelsize=8, color=RULE, labelcolor=MUTED)
    bar.ax.spines[:].set_visible(False)


def legend(ax: Axes, columns: int = 3) -> None:
    """Under the axes, where it hides no data."""
    if not ax.get_legend_handles_labels()[0]:
        return
    ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.0,
        ncols=columns,
        frameon=False,
        fontsize=8.5,
        labelcolor=INK,
        columnspacing=1.3,
        handlelength=1.6,
        handletextpad=0.5,
    )


def nothing(ax: Axes, title: str, reason: str) -> None:
    """Say why a panel is empty."""
    label(ax, title, "", "")
    ax.set(xticks=[], yticks=[])
    ax.text(0.5, 0.5, reason, ha="center", va="center", color=MUTED, transform=ax.transAxes)


def png(figure: Figure) -> bytes:
    """Not by `savefig`, which draws a figure twice if it has a layout engine."""
    buffer = io.BytesIO()
    figure.set_dpi(DPI)
    FigureCanvasAgg(figure).print_png(buffer, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        file.write(png(figure))
