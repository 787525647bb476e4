"""A fitted map on disk: one .npz of plain arrays, with a JSON header."""

import json
import zipfile
import zlib
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.storage import atomic
from bipedjax.terrain.coverage import covered
from bipedjax.terrain.gridding import point_spacing
from bipedjax.terrain.map import ASSUMED_ERRORS, TerrainMap, clearance
from bipedjax.terrain.site import Frame
from bipedjax.terrain.spline import Spline
from bipedjax.terrain.survey import Survey

KIND = "bipedjax map"
VERSION = 3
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
    if stored.terrain_map.noise is not None:
        arrays["noise"] = stored.terrain_map.noise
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
    version, stored = read_map(path)
    return stored if version > 2 else _with_unseen_ground(stored)


def read_map(path: str | Path) -> tuple[int, StoredMap]:
    """Its format, and the map as it was when stored."""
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


def _unpack(path: str | Path, data: Any) -> tuple[int, StoredMap]:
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
    if "noise" in data:
        parts["noise"] = jnp.asarray(data["noise"], float)
    if "gaps" in data:
        parts["gaps"] = Spline(jnp.asarray(data["gaps"], float), spacing)
        parts["added"] = int(data["added"])
    frame, points = header["frame"], {name: data[f"survey_{name}"] for name in _SURVEY}
    conformal = header["conformal"] if header["version"] > 1 else not _assumed(data)
    resolution = data["resolution"] if "resolution" in data else point_spacing(points["train"])
    return header["version"], StoredMap(
        TerrainMap(**parts, conformal=conformal, resolution=resolution),
        Survey(
            **points, notes=tuple(header["survey_notes"]), obstacles=data.get("survey_obstacles")
        ),
        Frame(tuple(frame["origin"]), tuple(frame["scale"]), tuple(frame["units"]), frame["crs"]),
        tuple(header["notes"]),
        header["provenance"],
    )


def _with_unseen_ground(stored: StoredMap) -> StoredMap:
    """Before format 3, the map of a dense scan had no hole narrower than 0.2 m."""
    terrain_map, survey = stored.terrain_map, stored.survey
    if terrain_map.gaps is not None or len(survey.spare) or not terrain_map.resolves_a_foot:
        return stored
    points = np.concatenate([survey.train, survey.calibration])
    known = survey.known & covered(points, survey.extent, survey.known.shape)
    if np.array_equal(known, survey.known):
        return stored
    note = f"This map took {np.mean(survey.known & ~known):.1%} of its area for seen, wrongly."
    return replace(
        stored,
        terrain_map=replace(
            terrain_map, clearance=clearance(known, survey.extent, terrain_map.mean.shape)
        ),
        survey=replace(survey, known=known),
        notes=(*stored.notes, f"{note} That ground gave no returns, and now counts as unsafe."),
    )


def _assumed(data: Any) -> bool:
    """Format 1 does not say that a map came from `map_from_heights`, but its residuals do."""
    scores = data["residuals"] / data["residual_scales"]
    return scores.shape == ASSUMED_ERRORS.shape and np.allclose(scores, ASSUMED_ERRORS, atol=1e-4)
