"""Whether a survey looks like those of the sites that a calibration was made on."""

from typing import Any

import numpy as np

from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.map import TerrainMap

# Each key of `describe_survey`, in words.
FEATURES = {
    "spacing": "spacing of its points, m,",
    "error": "RMS error of its map, m,",
    "largest_error": "99th percentile of that error, m,",
    "slope": "RMS gradient of its map",
}
_SLACK = 1.1  # of the sites' range, so that rounding alone is no difference


def describe_survey(terrain_map: TerrainMap) -> dict[str, float]:
    errors, extent = np.abs(terrain_map.residuals), np.asarray(terrain_map.extent, float)
    heights = np.asarray(terrain_map.mean.at(grid_nodes(extent, (129, 129))))
    slopes = np.hypot(*np.gradient(heights, *extent[::-1] / 128))
    return {
        "spacing": float(terrain_map.resolution),
        "error": float(np.sqrt(np.mean(errors**2))),
        "largest_error": float(np.quantile(errors, 0.99)),
        "slope": float(np.sqrt(np.mean(slopes**2))),
    }


def shift_notes(terrain_map: TerrainMap, sites: list[dict[str, Any]]) -> list[str]:
    found = []
    for key, value in describe_survey(terrain_map).items():
        low, high = (end(site[key] for site in sites) for end in (min, max))
        if not low / _SLACK <= value <= high * _SLACK:
            found.append(f"the {FEATURES[key]} is {value:.3g}, against {low:.3g} to {high:.3g}")
    return [
        f"Warning: this survey is unlike those of the calibration's {len(sites)} sites: "
        f"{'; '.join(found)}. Do not rely on its rates. Calibrate on sites like this one."
    ] * bool(found)
