"""How a tuning converged, and what lower risk costs in time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bipedjax.report.style import AMBER, BLUE, GREEN, MUTED, PURPLE, RED, label, legend, save
from bipedjax.study.intervals import trial_rate
from bipedjax.tuning.metrics import Metrics
from bipedjax.tuning.verdict import Tuning

_COLOURS = (BLUE, GREEN, AMBER, PURPLE)


def plot_tuning(result: Tuning, out: str | Path) -> None:
    """Write convergence.png and tradeoff.png into the folder `out`."""
    Path(out).mkdir(parents=True, exist_ok=True)
    save(convergence(result), Path(out, "convergence.png"))
    save(tradeoff(result), Path(out, "tradeoff.png"))


def convergence(result: Tuning) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    loss, risk, delta = figure.subplots(1, 3)
    fitted = any("predicted" in row for row in result.history)
    turns = np.arange(1, len(result.history) + 1)

    def column(name: str, index: int) -> np.ndarray:
        return np.array([row[name][index] for row in result.history], float)

    for index, level in enumerate(result.curve):
        colour, losses = _COLOURS[index % len(_COLOURS)], column("loss", index)
        loss.plot(turns, losses, color=colour, label=f"risk {level:.3g}")
        if fitted:
            kept = column("accepted", index) > 0
            loss.plot(turns, column("predicted", index), "x", color=colour)
            loss.plot(turns[kept], losses[kept], "o", color=colour, fillstyle="none", markersize=11)
        risk.plot(turns, column("failure", index), color=colour)
        risk.plot(turns, column("failed", index), ".", color=colour)
        risk.axhline(level, color=colour, linestyle=":")
        delta.plot(turns, [np.exp(row["vector"][index][0]) for row in result.history], color=colour)
    for ax in (loss, risk, delta):
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    x = "round" if fitted else "iteration"
    y = "walked (line), forecast (×), kept (ring)" if fitted else "smooth loss"
    label(loss, "Loss on each batch", x, y)
    label(risk, "Risk on each batch", x, "smoothed (line), failed (dots), target (dotted)")
    label(delta, "δ", x, "")
    delta.set_ylim(bottom=0)
    legend(loss)
    return figure


def tradeoff(result: Tuning) -> Figure:
    figure = Figure(figsize=(6.5, 4.6), layout="constrained")
    ax = figure.subplots()

    def mark(metrics: Metrics, colour: str, name: str, size: int = 6) -> None:
        risk = trial_rate(metrics.failures, metrics.trials)
        spread = [[risk.value - risk.low], [risk.high - risk.value]]
        style = {"fmt": "o", "color": colour, "label": name, "markersize": size}
        ax.errorbar(risk.value, metrics.time, xerr=spread, **style)

    ordered = [result.curve[level] for level in sorted(result.curve)]
    ax.plot([each.risk for each in ordered], [each.time for each in ordered], color=MUTED, lw=0.8)
    mark(result.before, MUTED, "before")
    for index, (level, metrics) in enumerate(result.curve.items()):
        size = 11 if level == result.risk else 6  # so that no other hides it
        mark(metrics, _COLOURS[index % len(_COLOURS)], f"tuned for {level:.3g}", size)
    ax.axvline(result.risk, color=RED, linestyle=":", label="target")
    x = f"share of {result.after.trials} fresh routes that failed, with 95% interval"
    label(ax, "Time against risk", x, "mean time to the goal, s")
    legend(ax)
    return figure
