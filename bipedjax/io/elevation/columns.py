"""Which columns hold x, y and z, and in what units, from the names that people give them."""

import contextlib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from bipedjax.errors import InputError
from bipedjax.io.elevation.units import split_unit

_NAMES = {
    "x": "x e east easting eastings rechtswert rechts ost ostwert est este xcoord xpos posx utmx "
    "utme",
    "y": "y n north northing northings hochwert hoch nord nordwert norte ycoord ypos posy utmy "
    "utmn",
    "z": "z h elevation elevations elev ele el height heights hgt ht altitude alt level rl up hohe "
    "hoehe hoogte cota altura altitud elevacion quota zcoord zpos posz dem dtm высота",
    "lon": "lon long lng longitude longitud долгота",
    "lat": "lat latitude latitud широта",
    "class": "classification",
    "depth": "depth",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
# Words that leave a name's meaning alone, unlike those in "z error" or "antenna height".
_FILLER = re.compile(
    r"coord(inate)?s?|koordinate|pos(ition)?|point|value|wert|utm|gps|local|grid|map|ground|"
    r"terrain|surface|ortho(metric)?|ellipsoid(al)?|a?m?sl|in|scalar|wgs\d*|navd\d*|decimal"
)
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1251")


@dataclass(frozen=True)
class Columns:
    xyz: tuple[int, int, int]
    classes: int | None = None
    xy_unit: str | None = None
    z_unit: str | None = None


def role_of(name: str) -> tuple[str | None, str | None]:
    """What a column holds (x, y, z, lon, lat, class, depth or None), and its unit if named."""
    spellings = [name]
    for page in () if name.isascii() else _CODE_PAGES:
        with contextlib.suppress(UnicodeError):
            spellings.append(name.encode("latin-1").decode(page))
    for spelling in spellings:
        text = unicodedata.normalize("NFKD", spelling)
        text = "".join(letter for letter in text if not unicodedata.combining(letter))
        camel_case_apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", text)
        for form in (text, camel_case_apart):
            words = split_unit(re.sub(r"[(\[].*", "", form))[1].split()
            roles = {_ROLES.get(word) for word in words if not _FILLER.fullmatch(word)}
            if len(roles) == 1 and None not in roles:
                return roles.pop(), split_unit(form)[0]
    return None, None


def names_axes(names: Sequence[str]) -> bool:
    roles = {role_of(name)[0] for name in names}
    return "z" in roles and ({"x", "y"} <= roles or {"lon", "lat"} <= roles)


def find_columns(names: Sequence[str], notes: list[str]) -> Columns:
    """Refuses names that leave an axis out, or that offer two columns for one."""
    roles, units = zip(*map(role_of, names), strict=True)
    if not names_axes(names):
        hint = " Negate depths to make heights." if "depth" in roles else ""
        raise InputError(
            f"cannot tell x, y and z from the names {', '.join(map(repr, names[:12]))}. "
            f"Name them x, y, z, or easting, northing, elevation, or lon, lat, z.{hint}"
        )
    projected = "x" in roles and "y" in roles
    wanted = ("x", "y", "z") if projected else ("lon", "lat", "z")
    for role in wanted:
        rivals = [repr(name) for name, its in zip(names, roles, strict=True) if its == role]
        if len(rivals) > 1:
            raise InputError(
                f"the columns are ambiguous: {' and '.join(rivals)} could each be {role}. "
                "Rename or remove all but one."
            )
    x, y, z = map(roles.index, wanted)
    if units[x] and units[y] and units[x] != units[y]:
        raise InputError(f"{names[x]!r} and {names[y]!r} differ in unit. Convert one of them.")
    if [names[i].lower() for i in (x, y, z)] != ["x", "y", "z"]:
        notes.append(f"x, y, z read from {names[x]!r}, {names[y]!r}, {names[z]!r}.")
    return Columns(
        xyz=(x, y, z),
        classes=roles.index("class") if "class" in roles else None,
        xy_unit=units[x] or units[y] or (None if projected else "degree"),
        z_unit=units[z],
    )
