"""A sweep as a figure and as a LaTeX table."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bipedjax.io.storage import atomic
from bipedjax.report import style
from bipedjax.report.verdict import mean_span, number, percent, span
from bipedjax.study.sweep import Sweep, describe

SHOWN = {
    "succeeded": "Routes that succeeded",
    "sim_time_mean": "Time to the goal, s",
    "torque_rms": "RMS torque, N m",
    "ane": "Tracking error (ANE)",
}
_COLOURS = style.BLUE, style.AMBER, style.GREEN, style.PURPLE, style.RED, style.MUTED
_MARKERS = "osD^v"
_ESCAPES = {ord(sign): f"\\{sign}" for sign in "&%$#_{}"} | {
    ord(sign): f"\\text{name}{{}}"
    for sign, name in zip(
        "\\~^<>|", ("backslash", "asciitilde", "asciicircum", "less", "greater", "bar"), strict=True
    )
}


def plot_sweep(result: Sweep, out: str | Path) -> None:
    """Write sweep.png, and the LaTeX table sweep.tex, into the folder `out`."""
    Path(out).mkdir(parents=True, exist_ok=True)
    style.save(sweep_figure(result), Path(out, "sweep.png"))
    with atomic(Path(out, "sweep.tex")) as file:
        file.write(latex(result).encode(errors="backslashreplace"))


def sweep_figure(result: Sweep) -> Figure:
    """The first key runs along x, and each combination of the others is a series."""
    figure = Figure(figsize=(10, 7), layout="constrained", facecolor="white")
    axes = figure.subplots(2, 2).ravel()
    for ax, name in zip(axes, SHOWN, strict=True):
        _panel(ax, result, name)
    if len(result.over) > 1:
        handles, labels = axes[0].get_legend_handles_labels()
        legend = figure.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)
    title = "Bars are 95% intervals over trials. A cell with nothing to measure has no mark."
    figure.suptitle(title, fontsize=9.5, color=style.MUTED)
    return figure


def cell_texts(result: Sweep) -> list[tuple[str, ...]]:
    """For each cell its values, and then each figure with its interval."""
    return [
        (*(str(row[key]) for key in result.over), *(_text(row, name) for name in SHOWN))
        for row in result.rows
    ]


def latex(result: Sweep) -> str:
    # The empty group keeps a row that begins with [ from being read as an option of \\ or a rule.
    header, *rows = (
        "{}" * texts[0].startswith(("[", "*"))
        + " & ".join(text.translate(_ESCAPES) for text in texts)
        + r" \\"
        for texts in [(*result.over, *SHOWN.values()), *cell_texts(result)]
    )
    lines = [
        r"% Needs \usepackage{booktabs}. In brackets: 95% intervals over trials.",
        rf"\begin{{tabular}}{{{'l' * len(result.over)}{'r' * len(SHOWN)}}}",
        *(r"\toprule", header, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}"),
    ]
    return "\n".join(lines) + "\n"


def _panel(ax: Axes, result: Sweep, name: str) -> None:
    (key, values), *others = result.over.items()
    series = math.prod(len(each) for _, each in others)
    for index in range(series):
        rows = result.rows[index::series]
        value, low, high = (
            np.array([row[name + part] for row in rows], float) for part in ("", "_low", "_high")
        )
        ax.errorbar(
            np.arange(len(values)) + 0.5 * ((index + 0.5) / series - 0.5),
            value,
            np.maximum([value - low, high - value], 0),
            fmt=_MARKERS[index % len(_MARKERS)],
            color=_COLOURS[index % len(_COLOURS)],
            capsize=3,
            label=describe({other: rows[0][other] for other, _ in others}),
        )
    style.label(ax, SHOWN[name], key, "")
    ticks = [text if len(text) <= 18 else f"…{text[-17:]}" for text in map(str, values)]
    crowded = len(ticks) * max(map(len, ticks)) > 50
    ax.set_xticks(range(len(ticks)), ticks, parse_math=False, rotation=45 * crowded)
    ax.set_xlim(-0.5, len(values) - 0.5)
    if name == "succeeded":
        ax.set_ylim(top=min(ax.get_ylim()[1], 1.02))
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")


def _text(row: dict[str, Any], name: str) -> str:
    if (value := row[name]) is None:
        return row["status"] if name == "succeeded" else "-"
    as_value, as_span = (percent, span) if name == "succeeded" else (number, mean_span)
    shown, bounds = as_value(value), as_span({end: row[f"{name}_{end}"] for end in ("low", "high")})
    return f"{shown} ({bounds})" if bounds else shown
