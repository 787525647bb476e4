"""What was kept of an elevation file and what was dropped, from above and from two sides."""

import numpy as np
from matplotlib.figure import Figure

from bipedjax.io.elevation.elevation import Elevation
from bipedjax.report import style

MOST_DRAWN = 60_000  # points of each kind
COLOURS = {
    "obstacles": style.RED,
    "under obstacles": style.HOLE,
    "overhead": style.BLUE,
    "other floors": style.MUTED,
    "other classes": style.GREEN,
    "spikes": style.AMBER,
    "missed returns": style.PURPLE,
    "reflections": style.AMBER,
}
_STRAYS = "spikes", "missed returns"


def elevation_figure(elevation: Elevation, title: str) -> Figure:
    """The plan shows only what stands on the ground. The side views show everything."""
    figure = Figure(figsize=(13, 7), layout="constrained")
    axes = figure.subplot_mosaic([["plan", "x"], ["plan", "y"]])
    corner = np.floor(elevation.points.min(axis=0))
    corner = np.where(np.abs(corner) >= 1e4, corner, 0) * (1, 1, 0)  # UTM digits crowd the ticks
    names = [f"{a} − {c:.0f} (m)" if c else f"{a} (m)" for a, c in zip("xyz", corner, strict=True)]

    def thinned(points: np.ndarray) -> np.ndarray:
        return (np.random.default_rng(0).permutation(points)[:MOST_DRAWN] - corner).T

    x, y, z = ground = thinned(elevation.points)
    size = float(np.clip(1.2e5 / len(x), 2, 30))
    heights = axes["plan"].scatter(x, y, size, z, cmap="viridis", linewidths=0)
    figure.colorbar(heights, location="bottom", shrink=0.6, label="Height of the ground (m)")
    views = (axes["x"], 0), (axes["y"], 1)
    for ax, axis in views:
        kept = f"ground: {len(elevation.points):,}"
        ax.scatter(ground[axis], z, 3, style.INK, linewidths=0, label=kept, zorder=3)
        style.label(ax, f"Seen along {'yx'[axis]}", names[axis], names[2])
    for kind, points in {**elevation.dropped, "obstacles": elevation.obstacles}.items():
        if not len(points):
            continue
        drawn, stray = thinned(points), kind in _STRAYS
        look = {"c": COLOURS[kind], "s": 30 if stray else 3, "marker": "X" if stray else "o"}
        look["zorder"] = 4 if stray else 2
        verb = "" if kind == "obstacles" else "dropped, "
        for ax, axis in views:
            label = f"{verb}{kind}: {len(points):,}"
            ax.scatter(drawn[axis], drawn[2], linewidths=0, label=label, **look)
        if stray or "obstacles" in kind:
            axes["plan"].scatter(drawn[0], drawn[1], linewidths=0, **look)
    axes["plan"].set_aspect("equal")
    style.label(axes["plan"], "", names[0], names[1])
    axes["plan"].set_title(title, loc="left", fontweight="bold", parse_math=False)
    handles, labels = axes["x"].get_legend_handles_labels()
    key = figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False)
    for handle in key.legend_handles:
        handle.set_sizes([30])  # pyright: ignore[reportAttributeAccessIssue, reportOptionalMemberAccess]
    return figure
