"""From a file's units (degrees, feet, none stated) to metres.

The conversion is always a scale and a shift per axis, so that a grid stays a grid and a stored
map can answer in the file's coordinates without a projection library.
"""

import re
from dataclasses import dataclass

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Floats
from bipedjax.io.elevation.raw import CROP_IT, Raw, need

METRES = {
    "metre": 1.0,
    "foot": 0.3048,
    "US survey foot": 1200 / 3937,
    "centimetre": 0.01,
    "millimetre": 0.001,
    "decimetre": 0.1,
    "kilometre": 1000.0,
    "inch": 0.0254,
    "yard": 0.9144,
}
DEGREES = {"degree": 1.0, "arc-minute": 1 / 60, "arc-second": 1 / 3600}
_SPELLINGS = {
    "US survey foot": r"us ?(survey )?f(t|oot|eet)|f(t|oot|eet) ?us|survey f(t|oot|eet)|sft",
    "foot": r"ft|foot|feet",
    "centimetre": r"cm|centimet(er|re)s?",
    "millimetre": r"mm|millimet(er|re)s?",
    "decimetre": r"dm|decimet(er|re)s?",
    "kilometre": r"km|kilomet(er|re)s?",
    "inch": r"inch|inches|in$",
    "yard": r"yd|yards?",
    "metre": r"m|met(er|re)s?|masl",
    "degree": r"deg|degrees?|dd",
}
_EARTH = 6378137.0, 6356752.314245179  # m, the semi-axes of WGS 84


@dataclass(frozen=True)
class Units:
    origin: tuple[float, float, float]
    scale: tuple[float, float, float]
    names: tuple[str, str]  # of xy, and of z
    assumed: tuple[bool, bool]  # neither the file nor the user gave that unit

    def to_metres(self, points: Floats) -> Floats:
        return (points - self.origin) * self.scale


def split_unit(text: str) -> tuple[str | None, str]:
    """The unit that `text` names, if any, and its other words in lower case."""
    words = " ".join(re.findall(r"[^\W_]+", text.lower().replace("°", " deg ")))
    for unit, spelling in _SPELLINGS.items():
        rest, found = re.subn(rf"\b({spelling})\b", "", words)
        if found:
            return unit, rest
    return None, words


def parse_units(text: str | None) -> tuple[str, ...]:
    """The value of --units: one unit, or that of x and y and that of heights."""
    parsed = [] if text is None else [split_unit(part) for part in text.split(",")]
    names = tuple(unit for unit, rest in parsed if unit and not rest.strip())
    if len(names) != len(parsed) or len(names) > 2 or names[1:] == ("degree",):
        raise InputError(
            f"units must be one of m, cm, mm, km, in, ft, us-ft, yd and deg, or a pair such as "
            f"m,ft for x and y and for heights, not {text!r}."
        )
    return names


def find_units(raw: Raw, low: Floats, high: Floats, given: tuple[str, ...] = ()) -> Units:
    """Units of data with these (3,) bounds. Adds to `raw.notes` whatever it assumes."""
    xy_name, xy_scale, z_name, z_scale = _with_given(raw, given)
    assumed = xy_name is None, z_name is None
    if xy_name is None and raw.scaled and _looks_like_degrees(low, high):
        if not raw.named_axes and max(abs(low[0]), abs(high[0])) <= 90:
            raise InputError(
                "the coordinates look like degrees, but nothing says which is the latitude. Name "
                "the columns, such as lon,lat,z or lat,lon,z, in a header or with --columns. For "
                "metres, pass --units m."
            )
        xy_name, assumed = "degree", (False, assumed[1])
        raw.notes.append(
            "No units stated: x and y taken as longitude and latitude, by their range."
        )
    if xy_name is None:
        xy_name = "metre"
        if raw.scaled:
            raw.notes.append("No units stated for x and y: metres assumed.")
    if z_name is None:
        z_name, z_scale = ("metre", 1.0) if xy_name in DEGREES else (xy_name, xy_scale)
        if raw.scaled:
            raw.notes.append(f"No unit stated for heights: {z_name} assumed.")
    if z_scale != 1:
        raw.notes.append(f"Heights converted from {z_name} to metres.")

    origin, scale = (0.0, 0.0), (xy_scale, xy_scale)
    if xy_name in DEGREES:
        origin, scale = (float(low[0]), float(low[1])), _degree_scale(raw, low, high, xy_scale)
    elif (true_scale := _projection_scale(raw, low, high, xy_scale)) is not None:
        origin, scale = (float(low[0]), float(low[1])), true_scale
    elif xy_scale != 1:
        raw.notes.append(f"x and y converted from {xy_name} to metres.")
    return Units((*origin, 0.0), (*scale, z_scale), (xy_name, z_name), assumed)


def _with_given(raw: Raw, given: tuple[str, ...]) -> tuple[str | None, float, str | None, float]:
    """One given unit fills in what the file leaves out. A pair overrules the file."""
    xy_name, xy_scale, z_name, z_scale = _stated(raw)
    if not given:
        return xy_name, xy_scale, z_name, z_scale
    (xy, z), sizes = (given[0], given[-1]), METRES | DEGREES
    if not raw.scaled:  # x and y only count cells
        if z == "degree":
            raise InputError("this grid has no coordinates to be degrees. Give its --size instead.")
        return xy_name, xy_scale, z, sizes[z]
    same_xy = (xy_name in DEGREES) == (xy in DEGREES) and np.isclose(sizes[xy], xy_scale, 1e-5)
    same_z = np.isclose(sizes[z], abs(z_scale), 1e-5)
    if len(given) == 1 and xy_name and z_name and not (same_xy or same_z):
        raise InputError(
            f"the file gives its units as {xy_name} and {z_name}, not {xy}. Leave --units out, or "
            "overrule the file with a pair, such as --units ft,ft."
        )
    if xy_name and not same_xy and len(given) == 2:
        raw.notes.append(f"--units overrules the file, which gives x and y in {xy_name}.")
        xy_name = raw.crs = None
    elif xy_name and not same_xy:
        raw.notes.append(f"The file gives x and y in {xy_name}, so --units is for heights only.")
    if xy_name is None:
        xy_name, xy_scale = xy, sizes[xy]
    if z != "degree" and (z_name is None or (len(given) == 2 and not same_z)):
        z_name, z_scale = z, float(np.copysign(sizes[z], z_scale))
    return xy_name, xy_scale, z_name, z_scale


def _stated(raw: Raw) -> tuple[str | None, float, str | None, float]:
    """Name and size (in metres, or in degrees) of the xy unit, then of the z unit."""
    xy_name, z_name = raw.xy_unit, raw.z_unit
    xy_scale, z_scale = (METRES | DEGREES).get(xy_name or "", 1.0), METRES.get(z_name or "", 1.0)
    if z_name in DEGREES:
        raise InputError("the heights are marked as degrees. Give them a unit of length.")
    if raw.crs is None:
        return xy_name, xy_scale, z_name, z_scale
    if raw.crs.is_geocentric:
        raise InputError("the coordinates are Earth-centred, so z is no height. Reproject to UTM.")
    for axis in raw.crs.axis_info:
        size = axis.unit_conversion_factor
        if axis.direction in ("up", "down"):
            if z_name is None:
                z_name, z_scale = axis.unit_name, size
            if axis.direction == "down":
                z_scale = -z_scale
        elif raw.crs.is_geographic:
            xy_name, xy_scale = "degree", float(np.degrees(size))
        else:
            xy_name, xy_scale = axis.unit_name, size
    return xy_name, xy_scale, z_name, z_scale


def _looks_like_degrees(low: Floats, high: Floats) -> bool:
    """In the range of angles, away from (0, 0), and absurd as metres: a tiny patch or a spike."""
    extent, relief = (high - low)[:2].max(), (high - low)[2]
    reach = np.maximum(np.abs(low), np.abs(high))[:2]
    in_range = reach.min() <= 90 and reach.max() <= 360
    absurd = extent < 0.05 or (extent <= 5 and relief > 10 * extent)
    return bool(in_range and extent > 0 and reach.max() > max(1.0, 2 * extent) and absurd)


def _degree_scale(raw: Raw, low: Floats, high: Floats, degrees: float) -> tuple[float, float]:
    """Metres per unit of longitude and of latitude, at the middle of the data."""
    south, north = low[1] * degrees, high[1] * degrees
    if max(abs(south), abs(north)) > 90 or max(abs(low[0]), abs(high[0])) * degrees > 360:
        raise InputError(
            "the coordinates are marked as degrees, but lie outside latitude ±90 or longitude "
            "±360. Check the order and the names of the columns, or the coordinate system."
        )
    if (high[0] - low[0]) * degrees > 180:
        raise InputError(f"the longitudes span more than half the globe. {CROP_IT}.")
    middle = np.radians((south + north) / 2)
    body = None if raw.crs is None else raw.crs.ellipsoid  # it may be the Moon, or Mars
    axes = _EARTH if body is None else (body.semi_major_metre, body.semi_minor_metre)
    east, up = degree_lengths(middle, axes)
    error = np.abs(np.cos(np.radians([south, north])) / np.cos(middle) - 1).max()
    raw.notes.append(
        "Degrees converted to metres east and north of the data's south-west corner; east-west "
        f"distances are off by up to {100 * error:.2g}% at its edges."
    )
    return east * degrees, up * degrees


def degree_lengths(latitude: float, axes: tuple[float, float] = _EARTH) -> tuple[float, float]:
    """Metres in a degree of longitude and of latitude, at a latitude in radians."""
    eccentricity_squared = 1 - (axes[1] / axes[0]) ** 2
    flattening = 1 - eccentricity_squared * np.sin(latitude) ** 2
    east = axes[0] * np.cos(latitude) / np.sqrt(flattening)
    north = axes[0] * (1 - eccentricity_squared) / flattening**1.5
    return float(np.radians(east)), float(np.radians(north))


def _projection_scale(
    raw: Raw, low: Floats, high: Floats, nominal: float
) -> tuple[float, float] | None:
    """Ground metres per unit, where the projection's own are over 1% off, as Web Mercator's are."""
    if raw.crs is None or not raw.crs.is_projected:
        return None
    pyproj = need("pyproj")

    x, y = (low + high)[:2] / 2
    try:
        lon, lat = pyproj.Proj(raw.crs)([x, x + 1, x], [y, y, y + 1], inverse=True)
    except pyproj.exceptions.ProjError:
        return None
    east, north = raw.crs.get_geod().inv([lon[0]] * 2, [lat[0]] * 2, lon[1:], lat[1:])[2]
    if not np.isfinite(east + north) or np.allclose([east, north], nominal, rtol=0.01):
        return None
    raw.notes.append(
        f"One unit of this projection is {east:.4g} m on the ground here. Converted to true "
        "metres from the data's south-west corner."
    )
    return float(east), float(north)
