"""The one figure that sums a run up."""

import textwrap
from pathlib import PurePath

from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from bipedjax.engines import ENGINES
from bipedjax.report import style
from bipedjax.report.maps import plot_paths, plot_profile
from bipedjax.report.tracking import plot_phase_portrait
from bipedjax.report.verdict import headline, method_name
from bipedjax.study.guarantees import has_tube
from bipedjax.study.result import Result

LONGEST_NAME = 40  # characters


def overview(result: Result) -> Figure:
    """Paths on the terrain, the map along one path, and that trial's phase portrait."""
    figure = Figure(figsize=(13, 7), facecolor="white")
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.08)
    grid = figure.add_gridspec(2, 2, width_ratios=(1, 1.05), wspace=0.04, hspace=0.05)
    plot_paths(figure.add_subplot(grid[:, 0]), result)
    tracks = has_tube(result.summary)
    plot_profile(figure.add_subplot(grid[0, 1] if tracks else grid[:, 1]), result)
    if tracks:
        plot_phase_portrait(figure.add_subplot(grid[1, 1]), result)
    config = result.config
    text = f"{title(result)}: method {method_name(config)}, δ = {config.delta:g}. "
    figure.suptitle(
        textwrap.fill(_drawable(text + headline(result.summary, config)), 125),
        x=0.01,
        ha="left",
        fontsize=12.5,
        color=style.INK,
        parse_math=False,
        usetex=False,
    )
    return figure


def title(result: Result) -> str:
    config, robot = result.config, result.summary.get("robot")
    name = PurePath(config.survey or config.terrain).name
    if len(name) > LONGEST_NAME:
        name = f"{name[: LONGEST_NAME - 11]}…{name[-10:]}"
    plant = ENGINES[config.sim].title
    return f"{plant.replace('Digit', robot['name']) if robot else plant} on {name}"


def _drawable(text: str) -> str:
    """A file's name may hold characters that the font lacks."""
    glyphs = get_font(findfont(FontProperties())).get_charmap()
    return "".join(letter if ord(letter) in glyphs else "?" for letter in text)
