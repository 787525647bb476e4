"""A fitted map on disk: one .npz of plain arrays, with a JSON header."""

import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.storage import atomic
from bipedjax.terrain.gridding import point_spacing
from bipedjax.terrain.map import ASSUMED_ERRORS, TerrainMap
from bipedjax.terrain.site import Frame
from bipedjax.terrain.spline import Spline
from bipedjax.terrain.survey import Survey

KIND = "bipedjax map"
VERSION = 2
_SPLINES = "mean", "scale", "clearance", "std"
_ARRAYS = "extent", "residuals", "residual_scales", "correlation_length"
_SURVEY = "train", "calibration", "spare", "extent", "known"
_UNREADABLE = KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error


@dataclass(frozen=True, eq=False)
class StoredMap:
    terrain_map: TerrainMap
    survey: Survey
    frame: Frame = field(default_factory=Frame)
    notes: tuple[str, ...] = ()
    provenance: dict[str, Any] = field(default_factory=dict)  # JSON values: source, config, seed


def save_map(path: str | Path, stored: StoredMap, overwrite: bool = False) -> None:
    """Write the whole file or nothing."""
    path = Path(path)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    header = {
        "kind": KIND,
        "version": VERSION,
        "conformal": bool(stored.terrain_map.conformal),
        "frame": asdict(stored.frame),
        "notes": stored.notes,
        "survey_notes": stored.survey.notes,
        "provenance": stored.provenance,
    }
    arrays: dict[str, Any] = {name: getattr(stored.terrain_map, name) for name in _ARRAYS}
    arrays |= {name: getattr(stored.terrain_map, name).coefficients for name in _SPLINES}
    arrays |= {f"survey_{name}": getattr(stored.survey, name) for name in _SURVEY}
    if stored.survey.obstacles is not None:
        arrays["survey_obstacles"] = stored.survey.obstacles
    arrays["resolution"] = stored.terrain_map.resolution
    if (gaps := stored.terrain_map.gaps) is not None:
        arrays |= {"gaps": gaps.coefficients, "added": stored.terrain_map.added}
    arrays |= {"spacing": stored.terrain_map.mean.spacing, "header": json.dumps(header)}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic(path) as file:
            np.savez_compressed(file, **arrays)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from error


def load_map(path: str | Path) -> StoredMap:
    """A stored `terrain_map`, with its `survey` and `frame`."""
    try:
        with Path(path).open("rb") as file, np.load(file) as data:
            return _unpack(path, data)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    except _UNREADABLE as error:
        raise InputError(
            f"{path} is damaged, or is not a stored map. Make one with `bipedjax map`."
        ) from error


def is_stored_map(path: str | Path) -> bool:
    """Tell a stored map, of any version, from an elevation file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return {"header.npy", "survey_train.npy"} <= set(archive.namelist())
    except (OSError, zipfile.BadZipFile):
        return False


def _unpack(path: str | Path, data: Any) -> StoredMap:
    header = json.loads(str(data["header"]))
    if header["kind"] != KIND:
        raise ValueError(header["kind"])
    if header["version"] > VERSION:
        raise InputError(
            f"{path} has map format {header['version']}, and this bipedjax reads up to {VERSION}. "
            "Upgrade bipedjax."
        )
    spacing = jnp.asarray(data["spacing"], float)
    parts: dict[str, Any] = {name: jnp.asarray(data[name], float) for name in _ARRAYS}
    parts |= {name: Spline(jnp.asarray(data[name], float), spacing) for name in _SPLINES}
    if "gaps" in data:
        parts["gaps"] = Spline(jnp.asarray(data["gaps"], float), spacing)
        parts["added"] = int(data["added"])
    frame, points = header["frame"], {name: data[f"survey_{name}"] for name in _SURVEY}
    conformal = header["conformal"] if header["version"] > 1 else not _assumed(data)
    resolution = data["resolution"] if "resolution" in data else point_spacing(points["train"])
    return StoredMap(
        TerrainMap(**parts, conformal=conformal, resolution=resolution),
        Survey(
            **points, notes=tuple(header["survey_notes"]), obstacles=data.get("survey_obstacles")
        ),
        Frame(tuple(frame["origin"]), tuple(frame["scale"]), tuple(frame["units"]), frame["crs"]),
        tuple(header["notes"]),
        header["provenance"],
    )


def _assumed(data: Any) -> bool:
    """Format 1 does not say that a map came from `map_from_heights`, but its residuals do."""
    scores = data["residuals"] / data["residual_scales"]
    return scores.shape == ASSUMED_ERRORS.shape and np.allclose(scores, ASSUMED_ERRORS, atol=1e-4)
