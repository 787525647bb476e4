"""Panels of how the robot followed its plan: phase portraits, the tube and the torque."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.ticker import PercentFormatter
from scipy.spatial import ConvexHull

from bipedjax.lipm.gait import GRAVITY, TICK
from bipedjax.report import style
from bipedjax.report.sample import (
    example_trial,
    first_trials,
    read_rows,
    read_trial,
    scope,
    step_starts,
    tracked_steps,
)
from bipedjax.study.result import Result

MOST_TRIALS = 2000  # whose steps go into a distribution
THIN = 0.015  # share of the axis below which a tube is also shown magnified


def plot_phase_portrait(
    ax: Axes,
    result: Result,
    trial: int | None = None,
    around: int | Literal["middle", "worst"] = "middle",
    steps: int = 5,
) -> None:
    """Consecutive steps of a traced trial, with their tubes and each foot's asymptotes.

    Steps are laid end to end along their references, so a turning walk is drawn straightened.
    """
    trial = example_trial(result) if trial is None else trial
    title = f"Phase portrait of trial {trial}"
    if reason := _why_no_trace(result, trial):
        return style.nothing(ax, title, reason)
    window = _window(result, trial, around, steps)
    state, reference, sizes = (
        result.traces[trial][name][window].astype(float)
        for name in ("state", "reference", "tube_size")
    )
    matrix = np.asarray(result.metric.matrix, float)
    outside = tube_ratio(state - reference, matrix, sizes) > 1
    feet = np.cumsum([0, *(reference[:-1, -1, 0] - reference[1:, 0, 0])])
    shift = np.stack([feet, np.zeros_like(feet)], axis=-1)[:, None]
    state, reference = state + shift, reference + shift

    pieces = [p for step in zip(reference, sizes, strict=True) for p in tube_outline(*step, matrix)]
    _draw_steps(ax, state, reference, pieces, outside)

    # Orbital energy is positive between the asymptotes v = ±ω (x − foot).
    speeds = np.concatenate([state[..., 1].ravel(), *(piece[:, 1] for piece in pieces)])
    low, high = min(0, np.nanmin(speeds)), 1.08 * max(0.1, np.nanmax(speeds))
    omega = np.sqrt(GRAVITY / result.config.gait.com_height)
    ax.set_xlim(ax.dataLim.x0 - 0.03, ax.dataLim.x1 + 0.03)
    ax.set_ylim(1.08 * low, high)
    lines = [[(x + s * v / omega, v) for v in (low, high)] for x in feet for s in (1, -1)]
    ax.add_collection(
        LineCollection(lines, colors=style.MUTED, lw=0.7, linestyles="--", label="Asymptotes"),
        autolim=False,
    )
    middle = len(window) // 2, sizes.shape[1] // 2
    reach = sizes[middle] * np.sqrt(np.linalg.inv(matrix)[1, 1])  # m/s either way
    if around == "middle" and 0 < reach < THIN * high:
        lens = ax.inset_axes((0.62, 0.08, 0.34, 0.42), xticks=[], yticks=[])
        _draw_steps(lens, state, reference, pieces, outside)
        x, v = reference[middle]
        lens.set(xlim=(x - 0.04, x + 0.04), ylim=(v - 2 * reach, v + 4 * reach))
        note = f"Tube: ±{reach:.2g} m/s"
        lens.text(0.5, 0.04, note, ha="center", size=8, color=style.INK, transform=lens.transAxes)
        lens.spines[:].set_color(style.MUTED)
        ax.indicate_inset_zoom(lens, edgecolor=style.MUTED, label="_lens")
    title += f", steps {window[0]} to {window[-1]}" if len(window) > 1 else f", step {window[0]}"
    style.label(ax, title, "forward position (m)", "momentum velocity (m/s)")
    style.legend(ax)


def tube_ratio(error: np.ndarray, matrix: np.ndarray, size: np.ndarray) -> np.ndarray:
    """At most 1 inside the tube."""
    with np.errstate(all="ignore"):  # a trial that diverged has no finite error
        return np.sqrt(np.einsum("...i,ij,...j", error, matrix, error)) / size


def tube_outline(reference: np.ndarray, sizes: np.ndarray, matrix: np.ndarray) -> list[np.ndarray]:
    """Convex polygons whose union is the area that the ellipse eᵀMe = size² sweeps in a step."""
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    circle = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    unit = circle @ np.linalg.inv(np.linalg.cholesky(matrix))
    ticks = np.unique(np.linspace(0, len(sizes) - 1, 41).round().astype(int))
    ellipses = reference[ticks, None] + sizes[ticks, None, None] * unit
    pairs = np.concatenate([ellipses[:-1], ellipses[1:]], axis=1)
    # Joggled, since a tube of no width has no hull.
    return [p[ConvexHull(p, qhull_options="QJ").vertices] for p in pairs if np.isfinite(p).all()]


def plot_tube_use(ax: Axes, result: Result) -> None:
    """The share of steps that a tube of any multiple of the reported size would hold."""
    trials = first_trials(result, MOST_TRIALS)
    title = f"Steps held by the tube, {scope(result, len(trials))}"
    peaks, fell = (read_rows(result, name, trials) for name in ("tube_peak", "fell"))
    peaks = np.sort(np.where(fell | np.isnan(peaks), np.inf, peaks)[tracked_steps(result, trials)])
    if not len(peaks):
        return style.nothing(ax, title, "No trial took a step.")
    widest = 1.1 * peaks[np.isfinite(peaks) & (peaks <= peaks[int(0.98 * len(peaks))])].max(
        initial=0
    )
    scales = np.union1d(np.linspace(0, max(1.25, widest), 400), [1])
    shares = np.searchsorted(peaks, scales, side="right") / len(peaks)
    ax.axvspan(0, 1, color=style.BAND, alpha=0.6, lw=0, label="The reported tube")
    ax.plot(scales, shares, color=style.INK, lw=1.5, label="Steps held throughout")
    ax.axhline(1 - result.config.delta, color=style.GREEN, lw=1, ls="--", label="1 − δ")
    ax.set(xlim=(0, scales[-1]), ylim=(0, 1.03))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.label(ax, title, "multiple of the tube's size", "share of steps")
    style.legend(ax)


def plot_torque(ax: Axes, result: Result, trial: int | None = None) -> None:
    """The pitch torque through one traced trial."""
    trial = example_trial(result) if trial is None else trial
    title = f"Pitch torque in trial {trial}"
    if reason := _why_no_trace(result, trial):
        return style.nothing(ax, title, reason)
    torque, limit = result.traces[trial]["torque"], result.config.tube.torque_limit
    ticks = np.rint(np.diff(step_starts(result, trial)) / TICK)
    torque = torque[np.arange(torque.shape[1]) < ticks[:, None]]
    ax.plot(TICK * np.arange(len(torque)), torque, color=style.BLUE, lw=0.6, label="Torque")
    ax.axhline(limit, color=style.RED, lw=1, ls="--", label=f"Limit, {limit:g} N m")
    ax.axhline(-limit, color=style.RED, lw=1, ls="--")
    reach = 1.08 * _torque_range(torque, limit)
    ax.set(xlim=(0, TICK * len(torque)), ylim=(-reach, reach))
    style.label(ax, title, "time (s)", "torque (N m)")
    style.legend(ax)


def plot_peak_torques(ax: Axes, result: Result) -> None:
    """How large the torque gets in a step, over many trials."""
    trials = first_trials(result, MOST_TRIALS)
    title = f"Peak torque of each step, {scope(result, len(trials))}"
    peaks = read_rows(result, "torque_peak", trials)
    peaks = peaks[tracked_steps(result, trials) & np.isfinite(peaks)]
    if not len(peaks):
        return style.nothing(ax, title, "No trial took a step.")
    limit = result.config.tube.torque_limit
    counts, edges = np.histogram(peaks, 40, (0, _torque_range(peaks, limit)))
    ax.bar(edges[:-1], counts / len(peaks), 0.9 * edges[1], align="edge", color=style.BLUE)
    ax.axvline(limit, color=style.RED, lw=1, ls="--", label=f"Limit, {limit:g} N m")
    ax.set_xlim(0, 1.03 * edges[-1])
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.label(ax, title, "largest |torque| in the step (N m)", "share of steps")
    style.legend(ax)


def _draw_steps(
    ax: Axes, state: np.ndarray, reference: np.ndarray, tube: list[np.ndarray], outside: np.ndarray
) -> None:
    ax.add_collection(PolyCollection(tube, color=style.BAND, lw=0.3, label="Tube"))
    ax.add_collection(LineCollection(list(reference), colors=style.BLUE, lw=1.1, label="Reference"))
    ax.add_collection(LineCollection(list(state), colors=style.INK, lw=1.3, label="Actual"))
    ax.scatter(*state[:, 0].T, s=12, c="white", edgecolors=style.INK, zorder=4, label="Touchdown")
    if outside.any():
        ax.scatter(*state[outside].T, s=5, c=style.RED, lw=0, zorder=3, label="Outside the tube")


def _torque_range(torques: np.ndarray, limit: float) -> float:
    """Up to the limit, unless the torques would then be too small to see."""
    peak = float(np.abs(torques[np.isfinite(torques)]).max(initial=0))
    return peak if 0 < peak < limit / 4 else max(peak, limit, 1e-3)


def _why_no_trace(result: Result, trial: int) -> str | None:
    if not tracked_steps(result, [trial]).any():
        return "This trial took no step."
    if trial not in result.traces:
        return f"No trace was kept. Run with --traces {trial}."
    return None


def _window(result: Result, trial: int, around: int | str, count: int) -> np.ndarray:
    steps = np.flatnonzero(tracked_steps(result, [trial])[0])
    if around == "worst":
        peaks, fell = read_trial(result, trial, "tube_peak", "fell")
        centre = int(np.where(fell, np.inf, peaks)[steps].argmax())
    else:
        centre = len(steps) // 2 if around == "middle" else int(np.searchsorted(steps, around))
    first = max(0, min(centre - count // 2, len(steps) - count))
    return steps[first : first + count]
