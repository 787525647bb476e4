"""How a tuning converged, and what lower risk costs in time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bipedjax.io.storage import atomic
from bipedjax.report.style import AMBER, BLUE, GREEN, MUTED, PURPLE, RED, label, legend
from bipedjax.study.intervals import trial_rate
from bipedjax.tuning.figures import Figures
from bipedjax.tuning.verdict import Tuning

_COLOURS = (BLUE, GREEN, AMBER, PURPLE)


def plot_tuning(result: Tuning, out: str | Path) -> None:
    """Write convergence.png and tradeoff.png into the folder `out`."""
    Path(out).mkdir(parents=True, exist_ok=True)
    for name, figure in (("convergence", convergence(result)), ("tradeoff", tradeoff(result))):
        with atomic(Path(out, f"{name}.png")) as file:
            figure.savefig(file, format="png", dpi=130)


def convergence(result: Tuning) -> Figure:
    figure = Figure(figsize=(12, 4), layout="constrained")
    loss, risk, delta = figure.subplots(1, 3)
    fitted = any("predicted" in row for row in result.history)
    for index, level in enumerate(result.curve):
        colour, rows = _COLOURS[index % len(_COLOURS)], result.history
        loss.plot([row["loss"][index] for row in rows], color=colour, label=f"risk {level:.3g}")
        if fitted:
            loss.plot([row["predicted"][index] for row in rows], "x", color=colour)
        risk.plot([row["failure"][index] for row in rows], color=colour)
        risk.plot([row["failed"][index] for row in rows], ".", color=colour)
        risk.axhline(level, color=colour, linestyle=":")
        delta.plot([np.exp(row["vector"][index][0]) for row in rows], color=colour)
    x, y = ("round", "Digit (line), forecast (×)") if fitted else ("iteration", "smooth loss")
    label(loss, "Loss on each batch", x, y)
    label(risk, "Risk on each batch", x, "stand-in (line), failed (dots), level (dotted)")
    label(delta, "δ", x, "")
    delta.set_ylim(bottom=0)
    legend(loss)
    return figure


def tradeoff(result: Tuning) -> Figure:
    figure = Figure(figsize=(6.5, 4.6), layout="constrained")
    ax = figure.subplots()

    def mark(figures: Figures, colour: str, name: str) -> None:
        risk = trial_rate(figures.failures, figures.trials)
        spread = [[risk.value - risk.low], [risk.high - risk.value]]
        ax.errorbar(risk.value, figures.time, xerr=spread, fmt="o", color=colour, label=name)

    ordered = [result.curve[level] for level in sorted(result.curve)]
    ax.plot([each.risk for each in ordered], [each.time for each in ordered], color=MUTED, lw=0.8)
    mark(result.before, MUTED, "before")
    for index, (level, figures) in enumerate(result.curve.items()):
        mark(figures, _COLOURS[index % len(_COLOURS)], f"tuned for {level:.3g}")
    ax.axvline(result.risk, color=RED, linestyle=":", label="target")
    x = f"share of {result.after.trials} fresh routes that failed, with 95% interval"
    label(ax, "Time against risk", x, "mean time to the goal, s")
    legend(ax)
    return figure
