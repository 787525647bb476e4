"""A plan's soles, drawn on its map."""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from bipedjax.config import GaitConfig
from bipedjax.io.maps import StoredMap
from bipedjax.report import style
from bipedjax.study.plan import Table
from bipedjax.terrain.gridding import grid_nodes

_BORDER = 0.8  # m of the map shown around the walk
_OUTLINE = np.array([1 + 1j, -1 + 1j, -1 - 1j, 1 - 1j]) / 2


def draw_soles(stored: StoredMap, steps: Table, gait: GaitConfig) -> Figure:
    terrain_map, figure = stored.terrain_map, Figure((9, 7), layout="constrained")
    places = stored.frame.to_local(np.column_stack([steps["x"], steps["y"]]))
    low = np.maximum(places.min(0) - _BORDER, 0)
    high = np.minimum(places.max(0) + _BORDER, np.asarray(terrain_map.extent))
    nodes = low + grid_nodes(high - low, (500, 500))
    heights = np.where(terrain_map.clearance.at(nodes) < 0, np.nan, terrain_map.mean.at(nodes))
    axes = figure.subplots()
    image = axes.imshow(
        heights, origin="lower", extent=(low[0], high[0], low[1], high[1]), cmap="cividis"
    )
    figure.colorbar(image, ax=axes, label="Map's height above its lowest point, m", shrink=0.7)

    outline = _OUTLINE.real * gait.sole_length + 1j * _OUTLINE.imag * gait.sole_width
    corners = np.exp(1j * np.radians(steps["heading_deg"]))[:, None] * outline
    soles = places[:, None] + np.stack([corners.real, corners.imag], -1)
    unsafe = steps["fault"] != ""
    for chosen, colour, label in ((~unsafe, "white", "Safe"), (unsafe, "#d7263d", "Unsafe")):
        if chosen.any():
            look = {"facecolor": colour, "edgecolor": "black", "linewidth": 0.6, "alpha": 0.85}
            label = f"{label} ({chosen.sum()})"
            axes.add_collection(PolyCollection(list(soles[chosen]), label=label, **look))
    style.label_map(axes, "Planned soles", stored.frame)
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def write_soles(stored: StoredMap, steps: Table, gait: GaitConfig, path: Path) -> None:
    style.save(draw_soles(stored, steps, gait), path)
