"""Units and coordinate systems that a file states outside its numbers: in comments or a .prj."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.raw import Raw, need
from bipedjax.io.elevation.text import decode
from bipedjax.io.elevation.units import DEGREES, METRES, split_unit

SYSTEM = r"cs[ _]?name|crs|srs|srid|epsg([ _]?code)?|coord(inate|\.)?[ _]?sys(tem)?|projection"
# "units: mm", "length unit = millimeters", "vertical units ft", "coordinates are in feet".
_UNIT = re.compile(
    r"(?:(\w+)[ _])?(?:units?|(?<!\w)(coordinates|dimensions|heights|elevations)(?: are)? in)"
    r"(?: of measure| are| is| in)*[\s:=,;\"]+"
    r"((?:u\.?s\.?[ _-]?)?(?:survey )?[a-z]+(?: ?\(?us\b)?)",
    re.IGNORECASE,
)
_VERTICAL = ("z", "vertical", "height", "heights", "elevation", "elevations", "altitude")
_HORIZONTAL = ("xy", "horizontal")
_NO_AXES = ("angle", "angular", "antenna", "texture", "time", "accuracy", "rms", "error")
_ARCINFO = {"dd": "degree", "dm": "arc-minute", "ds": "arc-second", "feet": "US survey foot"}


def read_comments(raw: Raw, comments: Iterable[str]) -> None:
    """Take from a header's free text whatever `raw` does not hold yet."""
    found: dict[str, set[str]] = {"xy": set(), "z": set(), "all": set()}
    for comment in comments:
        if code := re.search(r"\bEPSG\W{0,3}(\d{4,5}(\+\d{4,5})?)\b", comment, re.IGNORECASE):
            read_system(raw, code[1])
        elif name := re.search(rf"\b(?:{SYSTEM})\s*[:=]\s*(?P<name>[^,;\"]+)", comment, re.I):
            read_system(raw, name["name"].strip())
        if up := re.search(r"\bup[ _-]?axis[\s:=]+(-?[xyz])\b|\b([xyz])[_-]up\b", comment, re.I):
            raw.up = (up[1] or up[2]).lower()
        for match in _UNIT.finditer(comment):
            word, unit = (match[2] or match[1] or "").lower(), split_unit(match[3])[0]
            if unit in METRES and word not in _NO_AXES:
                axes = "z" if word in _VERTICAL else "xy" if word in _HORIZONTAL else "all"
                found[axes].add(unit)
    xy, z = (found[axes] or found["all"] for axes in ("xy", "z"))
    if len(xy) > 1 or len(z) > 1:
        named = " and ".join(sorted(xy | z))
        raise InputError(f"the header names several units: {named}. Remove the wrong comment.")
    if xy or z:
        raw.notes.append(f"The header's comment gives the unit: {' and '.join(sorted(xy | z))}.")
    raw.xy_unit = raw.xy_unit or min(xy, default=None)
    raw.z_unit = raw.z_unit or min(z, default=None)


def read_system(raw: Raw, name: str) -> None:
    """A coordinate system by its name or EPSG code. An unknown name may still hold a unit."""
    code = re.fullmatch(r"(?:EPSG\W*)?(\d{4,5}(?:\+\d{4,5})?)", name, re.IGNORECASE)
    crs = None
    try:
        pyproj = need("pyproj")
        crs = pyproj.CRS.from_user_input(f"EPSG:{code[1]}" if code else name)
    except RuntimeError:  # pyproj's error for what it does not know
        pass
    except InputError:
        if code:  # only pyproj knows its unit
            raise
    # PROJ also matches parts of names, so that "Site" would find some system.
    if crs is not None and (code or crs.name.lower() == name.lower()):
        _adopt(raw, crs)
        return
    horizontal, vertical = (split_unit(part)[0] for part in name.partition("+")[::2])
    if raw.xy_unit in DEGREES:
        vertical = vertical or horizontal
    raw.xy_unit, raw.z_unit = raw.xy_unit or horizontal, raw.z_unit or vertical
    if horizontal or vertical:
        raw.notes.append(f"Units read from the name of the coordinate system, {name!r}.")
    else:
        raw.notes.append(f"The coordinate system {name!r} is not known, and is ignored.")


def read_prj(raw: Raw, path: Path) -> None:
    """The .prj file beside `path`, in WKT or in ArcInfo's older keywords."""
    sidecar = next((p for s in (".prj", ".PRJ") if (p := path.with_suffix(s)).is_file()), None)
    if sidecar is None:
        return
    text = decode(sidecar.read_bytes()).lstrip("\ufeff").strip().replace("\r", "\n")
    keywords = dict(re.findall(r"^\s*(z?units)[ \t]+(\S+)", text.lower(), re.MULTILINE))
    if "units" in keywords:
        xy, z = (_arcinfo_unit(keywords.get(key, "no"), sidecar) for key in ("units", "zunits"))
        raw.xy_unit, raw.z_unit = raw.xy_unit or xy, raw.z_unit or z
        return
    pyproj = need("pyproj")
    try:
        _adopt(raw, pyproj.CRS.from_user_input(text))
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{sidecar.name} holds no valid coordinate system. Correct or remove that file."
        ) from error


def _adopt(raw: Raw, crs: Any) -> None:
    """Take the system, unless the coordinates that were read are plainly not in it."""
    sizes = [axis.unit_conversion_factor for axis in crs.axis_info]
    if crs.is_geographic:
        angles = raw.lattice is not None or not (np.abs(raw.values[:, :2]) > 360).any()
        fits = angles and raw.xy_unit in (None, "degree")
    else:
        size = sizes[0] if raw.xy_unit is None else METRES.get(raw.xy_unit, 0)
        fits = not crs.is_vertical or crs.is_compound
        fits &= bool(np.isclose(size, sizes[0], rtol=1e-5))
    if fits:
        raw.crs = crs
        return
    raw.notes.append(f"x and y are not in the file's coordinate system, {crs.name}.")
    if raw.z_unit is None and (len(sizes) != 2 or (raw.xy_unit in DEGREES and crs.is_projected)):
        raw.z_unit = unit_of_size(sizes[-1])


def _arcinfo_unit(word: str, sidecar: Path) -> str | None:
    """A name, or a number: how many of the unit make a metre."""
    if word == "no":
        return None
    unit = _ARCINFO.get(word) or split_unit(word)[0]
    if re.fullmatch(r"\d*\.?\d+", word) and float(word) > 0:
        unit = unit_of_size(1 / float(word))
    if unit is None:
        raise InputError(
            f"{sidecar.name} gives the unit {word!r}, which is not known. Correct that file, or "
            "remove it and pass --units."
        )
    return unit


def unit_of_size(metres: float) -> str | None:
    name = min(METRES, key=lambda name: abs(METRES[name] - metres))
    return name if np.isclose(METRES[name], metres, rtol=2e-3) else None
