"""Panels of one failed trial: the ground where it began to go wrong, and the signs of that."""

from collections.abc import Callable
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from bipedjax.report import style
from bipedjax.report.failures import Failure, in_words
from bipedjax.report.sample import read_rows, read_trial
from bipedjax.study import signs
from bipedjax.study.draws import Stream, terrain_key
from bipedjax.study.result import Result
from bipedjax.study.scene import surveyed_grounds

REACH = 1.2  # m around the onset
BEFORE, AFTER = 4, 7  # steps around it, at most
_HEAT = LinearSegmentedColormap.from_list("heat", ["#f5f7fa", "#fcebc8", "#f3b169", "#ee8377"])
Grounds = Callable[[int], np.ndarray]  # the heights on which a trial walked


def trial_grounds(result: Result) -> Grounds:
    """An earlier release drew its grounds otherwise, so the survey stands for any not kept."""
    scene, summary = result.scene, result.summary
    source = cache(lambda: surveyed_grounds(scene, rough=True))

    def heights(trial: int) -> np.ndarray:
        if "ground" in result.traces.get(trial, {}):
            return result.traces[trial]["ground"]
        if not scene.sampled or summary["format"] < 3:
            return np.asarray(scene.ground.heights)
        key = terrain_key(summary["seed"], Stream[summary["stream"].upper()], trial)
        return np.asarray(source().draw_heights(key[None])[0])

    return heights


def crop(
    heights: np.ndarray, extent: np.ndarray, low: np.ndarray, high: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The x, y and heights of the nodes that cover a box, thinned to `most` along a side."""
    axes = []
    for nodes, side, first, last in zip(heights.shape[::-1], extent, low, high, strict=True):
        spacing = side / (nodes - 1)
        first = int(np.clip(first // spacing, 0, nodes - 2))
        stop = int(np.clip(last // spacing + 2, first + 2, nodes))
        axes.append((np.arange(first, stop, -(-(stop - first) // most)), spacing))
    (columns, dx), (rows, dy) = axes
    return columns * dx, rows * dy, heights[np.ix_(rows, columns)]


def plot_onset(ax: Axes, result: Result, failure: Failure, grounds: Grounds) -> None:
    """The true ground around the onset, with the path and the footholds."""
    extent, place = np.asarray(result.scene.ground.extent, float), failure.place
    x, y, heights = crop(grounds(failure.trial), extent, place - REACH, place + REACH, 300)
    level = heights[np.abs(y - place[1]).argmin(), np.abs(x - place[0]).argmin()]
    mesh = ax.pcolormesh(x, y, heights - level, cmap=style.EARTH, shading="gouraud")
    style.colour_bar(ax, mesh, "height above the onset (m)")
    com, feet = read_trial(result, failure.trial, "com", "foothold")
    path = np.vstack([read_rows(result, "start", [failure.trial]), com])
    path = path[np.isfinite(path).all(axis=1)]
    ax.plot(*path.T, color=style.BLUE, lw=1.4, label="Centre of mass")
    ax.scatter(*feet[:, :2].T, s=14, c=style.INK, lw=0, zorder=3, label="Footholds")
    ax.scatter(*place, s=260, c="none", edgecolors=style.RED, lw=2, zorder=4, label="Onset")
    ax.scatter(*path[-1], s=60, c=style.RED, marker="X", lw=0, zorder=4, label="End")
    ax.set(xlim=place[0] + (-REACH, REACH) * np.ones(2), aspect="equal")
    ax.set(ylim=place[1] + (-REACH, REACH) * np.ones(2))
    style.label_map(ax, f"Trial {failure.trial}: {in_words(failure.cause)}", result.scene.frame)
    style.legend(ax, 4)


def plot_signs(ax: Axes, result: Result, failure: Failure) -> None:
    """What was measured in the steps around the onset, shaded by how unusual it is."""

    def read(name: str) -> np.ndarray:
        stored = name in result.records
        return read_trial(result, failure.trial, name)[0] if stored else np.full((1, 3), np.nan)

    surprise = read("true_height") - read("centre")
    rows = {  # the values, their factor, their format, and the level of a sign
        "Push, m/s": (read("push"), 1, ".1f", signs.PUSH),
        "Slip, cm": (read("slip").max(-1), 100, ".0f", signs.SLIP),
        "Foot's speed at impact, m/s": (read("scuff").max(-1), 1, ".1f", signs.SCUFF),
        "Foot tilt, °": (read("foot_tilt").max(-1), 180 / np.pi, ".0f", 3 * signs.TIPPED),
        "Edge under the sole, cm": (read("sole_relief"), 100, ".0f", signs.RELIEF),
        "Ground above expected, cm": (surprise, 100, ".0f", signs.SURPRISE),
        "Landing error, cm": (np.hypot(*read("landing_error").T[:2]), 100, ".0f", signs.LOST / 2),
        "Position error, cm": (np.hypot(*read("foothold_error").T[:2]), 100, ".0f", signs.LOST / 2),
        "Saturated, % of the step": (read("saturation"), 100, ".0f", signs.SATURATION),
        "Tracking error": (read("error_momentum"), 1, ".2f", signs.ASTRAY),
    }
    rows = {name: row for name, row in rows.items() if np.isfinite(row[0]).any()}
    title = f"Trial {failure.trial}, step by step"
    if not rows:
        return style.nothing(ax, title, "Nothing was measured.")
    steps = np.arange(max(failure.step - BEFORE, 0), min(failure.step + AFTER, len(surprise)))
    shades = np.array([np.abs(values[steps]) / level for values, _, _, level in rows.values()])
    edges = np.append(steps, steps[-1] + 1) - 0.5, np.arange(len(rows) + 1) - 0.5
    ax.pcolormesh(*edges, np.nan_to_num(shades), cmap=_HEAT, vmin=0.4, vmax=2, ec="white", lw=1)
    for row, (values, factor, digits, _) in enumerate(rows.values()):
        for step in steps[np.isfinite(values[steps])]:
            text = format(factor * values[step], f"z{digits}")
            ax.text(step, row, text, ha="center", va="center", fontsize=8, color=style.INK)
    ax.axvspan(failure.step - 0.5, failure.step + 0.5, fill=False, color=style.RED, lw=1.5)
    style.label(ax, title, "step (the onset is framed)", "")
    ax.set_xticks(steps)
    ax.set_yticks(range(len(rows)), list(rows), color=style.INK)
    ax.invert_yaxis()
