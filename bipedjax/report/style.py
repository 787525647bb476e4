"""Colours and axis furniture. Set on each artist, so that a caller's rcParams stay as they are."""

from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

INK, MUTED, RULE = "#1d2733", "#667281", "#d5dae1"
BLUE, BAND = "#1763b6", "#cfe2f7"  # what the planner believes, and its margin
RED, AMBER, PURPLE, GREEN = "#d1352b", "#e08a00", "#7b4bb3", "#1a7f55"
HOLE = "#454b54"
# Pale, so that paths stand out; lighter is higher.
EARTH = LinearSegmentedColormap.from_list("earth", ["#7fa08f", "#b7c3a0", "#e4d7b4", "#fbf6ec"])


def label(ax: Axes, title: str, x: str, y: str) -> None:
    ax.set_title(title, loc="left", fontsize=11, fontweight="bold", color=INK)
    ax.set_xlabel(x, fontsize=9.5, color=INK, parse_math=False)
    ax.set_ylabel(y, fontsize=9.5, color=INK, parse_math=False)
    ax.tick_params(labelsize=8.5, color=RULE, labelcolor=MUTED)
    for side, spine in ax.spines.items():
        spine.set(color=RULE, visible=side in ("left", "bottom"))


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
