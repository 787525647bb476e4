"""A route's margins, in words and as one figure."""

import math
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bipedjax.report import style
from bipedjax.study.margins import CONFIDENCE, FIGURE, Margin, Margins, Rung

HEADER = "Fault", "Its own", "Bears", "Falls short at"
COLUMNS = 5  # of panels, at most


def margin_rows(result: Margins) -> list[tuple[str, ...]]:
    rows = []
    for margin in result.faults.values():
        ladder, short = margin.ladder, margin.short
        bears = _amount(margin, margin.borne) + ("" if short else ", all that was tried")
        fails = f"{_amount(margin, short)} ({short.count:,}/{short.trials:,})" if short else ""
        own = ladder.wording.amount(ladder.own(result.config))
        rows.append((ladder.label, own, bears, fails))
    return rows


def margin_remarks(result: Margins) -> list[str]:
    """A line for each fault whose row does not tell the whole story."""
    found = {each.ladder.label: _remarks(each, result.rate) for each in result.faults.values()}
    return [f"{label}: {' '.join(remarks)}" for label, remarks in found.items() if remarks]


def margin_notes(result: Margins) -> list[str]:
    """The first says what robot the margins are of."""
    own, rate = result.own, f"{100 * result.rate:g}%"
    notes = [
        f"With no fault added, {own.count:,} of {own.trials:,} routes succeeded, for "
        f"{result.holds_for}.",
        f"A level is borne if it and all milder ones leave at least {rate} of the same "
        f"{own.trials:,} trials successful. Each fault was added alone, and nothing is known "
        "between its levels.",
        "The planner was calibrated once, for the robot with no fault added."
        if result.calibrated
        else "This method uses no calibration.",
    ]
    least = math.ceil(math.log(1 - CONFIDENCE) / math.log(result.rate))
    if own.share < result.rate:
        notes.append(f"It falls short of {rate} with no fault added, so it has no margin.")
    elif own.trials < least:
        notes.append(
            f"So few trials can confirm no level. For {rate}, use --trials {least} or more."
        )
    return notes


def plot_margins(result: Margins, out: str | Path) -> Path:
    """Draw success against each fault's level as margins.png in the folder `out`."""
    columns = min(COLUMNS, len(result.faults))
    rows, width = math.ceil(len(result.faults) / columns), max(7.5, 3.0 * columns)
    figure = Figure(figsize=(width, 2.5 * rows + 1.3), layout="constrained", facecolor="white")
    for place, margin in enumerate(result.faults.values()):
        ax = figure.add_subplot(rows, columns, place + 1)
        _panel(ax, margin, result.rate, "" if place % columns else "Routes that succeeded, %")
    key = (
        f"Shaded levels are borne. Red falls short of {100 * result.rate:g}%, the dashed line. "
        f"Bars reach the {CONFIDENCE:.0%} bound on each side."
    )
    text = textwrap.fill(f"{margin_notes(result)[0]} {key}", int(11 * width))
    figure.suptitle(text, x=0.01, ha="left", fontsize=11.5, color=style.INK, parse_math=False)
    Path(out).mkdir(parents=True, exist_ok=True)
    style.save(figure, Path(out, FIGURE))
    return Path(out, FIGURE)


def _panel(ax: Axes, margin: Margin, rate: float, y: str) -> None:
    rungs, wording = margin.rungs, margin.ladder.wording
    share, low, high = 100 * np.array([(rung.share, rung.low, rung.high) for rung in rungs]).T
    places = np.arange(len(rungs))
    colours = [style.BLUE if rung.share >= rate else style.RED for rung in rungs]
    if margin.borne:
        ax.axvspan(-0.5, rungs.index(margin.borne) + 0.5, color=style.BAND, alpha=0.6, linewidth=0)
    ax.axhline(100 * rate, color=style.MUTED, linestyle="--", linewidth=0.9)
    ax.plot(places, share, color=style.RULE, zorder=1)
    ax.vlines(places, low, high, colors=colours, linewidth=1.2)
    ax.scatter(places, share, c=colours, s=24, zorder=3)
    ticks = ["own", *(f"{wording.scale * level:g}" for level in margin.ladder.levels)]
    ax.set_xticks(places, ticks)
    ax.set(xlim=(-0.5, len(rungs) - 0.5), ylim=(-4, 104))
    style.label(ax, margin.ladder.label, wording.unit.replace("°", "degrees") or "coefficient", y)


def _amount(margin: Margin, rung: Rung | None) -> str:
    if rung is None:
        return "nothing"
    return "its own" if rung.level is None else margin.ladder.wording.amount(rung.level)


def _remarks(margin: Margin, rate: float) -> list[str]:
    found = []
    if margin.again:
        found.append(f"Passes again at {', '.join(_amount(margin, r) for r in margin.again)}.")
    if margin.confirmed != margin.borne:
        beyond = f"beyond {_amount(margin, margin.confirmed)}" if margin.confirmed else "it"
        found.append(f"Too few trials to confirm {beyond}.")
    if margin.short and margin.short.high >= rate:
        found.append(f"Too few trials to rule out {_amount(margin, margin.short)}.")
    return found
