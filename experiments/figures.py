"""The paper's figures, and promised against achieved rates."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bipedjax.report.maps import plot_paths, plot_profile
from bipedjax.report.tracking import plot_phase_portrait
from experiments.tables import Results


def draw(results: Results, out: Path) -> None:
    walks = {
        c.terrain: r.runs[0] for c, r in results.items() if (c.group, c.label) == ("mjx", "paper")
    }
    if walks:
        figure = Figure(figsize=(14, 3.4 * len(walks)), layout="constrained")
        rows = figure.subplots(len(walks), 3, squeeze=False, width_ratios=(1, 1.3, 1.1))
        for (paths, profile, portrait), (terrain, result) in zip(rows, walks.items(), strict=True):
            plot_paths(paths, result)
            paths.set_title(terrain, loc="left")
            plot_profile(profile, result)
            plot_phase_portrait(portrait, result)
        figure.savefig(out / "terrains.png", dpi=90)
    if curve := [result for cell, result in results.items() if cell.group == "curve"]:
        figure = Figure(figsize=(9, 4), layout="constrained")
        titles = {"coverage": "Footsteps in the interval", "tube_invariance": "Steps in the tube"}
        for ax, (key, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
            ax.axline((85, 85), slope=1, color="0.6", linestyle="--", label="as promised")
            for method in dict.fromkeys(result.config.method for result in curve):
                runs = [result for result in curve if result.config.method == method]
                promised = [100 * (1 - result.config.delta) for result in runs]
                value, low, high = (
                    100 * np.array([run.summary["intervals"][key][part] for run in runs])
                    for part in ("value", "low", "high")
                )
                ax.errorbar(promised, value, (value - low, high - value), marker="o", label=method)
            ax.set(xlabel="promised, %", ylabel="achieved, %", title=f"{title} (pendulum)")
            ax.legend()
        figure.savefig(out / "promises.png", dpi=110)
