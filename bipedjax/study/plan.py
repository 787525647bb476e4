"""From an elevation file to a stored map, and from a map to footsteps. Neither needs a truth."""

import csv
import io
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bipedjax.config import READING, CalibrationConfig, Config
from bipedjax.io.maps import StoredMap
from bipedjax.io.sites import is_built_in, require_on_map
from bipedjax.io.storage import atomic, write_json
from bipedjax.mpc.export import export_terms
from bipedjax.mpc.terms import Constraint, Cost
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.footsteps import plan_footsteps
from bipedjax.navigation.phases import Fallback, Phase
from bipedjax.runtime.cache import keep_compiled_code, versions
from bipedjax.runtime.progress import Observer
from bipedjax.study.scene import prepare_scene
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.site import Frame
from bipedjax.validate import validate

Table = dict[str, np.ndarray]


def map_file(
    path: str | Path, config: Config | None = None, observer: Observer | None = None
) -> StoredMap:
    """Map a file from its own points. A built-in terrain is surveyed, as in a run."""
    source = {"terrain": str(path)} if is_built_in(str(path)) else {"survey": str(path)}
    config = replace(
        config or Config(),
        **{"terrain": Config.terrain, "survey": None, "truth": None, "refine": 0} | source,
    )
    config = replace(config, calibrate=CalibrationConfig())
    scene = prepare_scene(validate(config), observer)
    used = {key: asdict(config)[key] for key in (*READING, "seed", "mapping")}
    provenance = {"source": str(path), **used, "versions": versions()}
    return StoredMap(scene.terrain_map, scene.survey, scene.frame, scene.notes, provenance)


def plan(
    terrain_map: TerrainMap | StoredMap,
    start: ArrayLike,
    goal: ArrayLike,
    config: Config | None = None,
    *,
    terms: Sequence[Cost | Constraint] = (),
) -> Table:
    """Footsteps from start to goal, as named columns. Raises InputError if no route is safe.

    Places are in the file's own coordinates for a `StoredMap`, and otherwise in the map's metres.
    """
    frame, survey = Frame(), None
    if isinstance(terrain_map, StoredMap):
        terrain_map, frame, survey = terrain_map.terrain_map, terrain_map.frame, terrain_map.survey
    config = validate(replace(config or Config(), start=start, goal=goal))
    require_on_map(config, frame, np.asarray(terrain_map.extent))
    keep_compiled_code()
    setup = make_setup(config, terrain_map, terms=export_terms(terms))
    steps = plan_footsteps(
        setup, frame.to_local(start), frame.to_local(goal), frame=frame, survey=survey
    )
    x, y, z = frame.to_user(steps.position).T
    half_width = steps.half_width.astype(float) / frame.scale[2]
    return {
        "step": np.arange(1, len(x) + 1),
        "foot": np.where(steps.side > 0, "left", "right"),
        "x": x,
        "y": y,
        "z": z,
        "z_low": z - half_width,
        "z_high": z + half_width,
        "height_change_m": _tidy(steps.height_change),
        "margin_m": _tidy(steps.margin),
        "time_s": _tidy(steps.time),
        "heading_deg": _tidy((np.degrees(steps.heading) + 180) % 360 - 180),
        "speed_m_s": _tidy(steps.speed),
        "phase": np.array([Phase(phase).name.lower() for phase in steps.phase]),
        "fallback": np.array([Fallback(kind).name.lower() for kind in steps.fallback]),
        "bound": np.full(len(x), "conformal" if terrain_map.conformal else "no guarantee"),
        "support": _tidy(steps.support),
        "tilt_deg": _tidy(np.degrees(np.arctan(steps.tilt))),
        "clearance_m": _tidy(steps.clearance),
        "fault": steps.fault,
    }


def write_plan(columns: Table, directory: Path, context: dict[str, Any]) -> None:
    """footsteps.csv, and footsteps.json with `context` beside the same rows."""
    rows = list(zip(*(column.tolist() for column in columns.values()), strict=True))
    text = io.StringIO()
    csv.writer(text).writerows([list(columns), *rows])
    directory.mkdir(parents=True, exist_ok=True)
    with atomic(directory / "footsteps.csv") as file:
        file.write(text.getvalue().encode())
    steps = [dict(zip(columns, row, strict=True)) for row in rows]
    write_json(directory / "footsteps.json", context | {"footsteps": steps})


def _tidy(values: np.ndarray) -> np.ndarray:
    """Without the digits that float32 does not hold."""
    return np.round(values.astype(float), 6)
