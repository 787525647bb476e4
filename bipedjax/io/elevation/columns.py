"""Which columns hold x, y and z, and in what units, from the names that people give them."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Sequence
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
    r"terrain|surface|ortho(metric)?|ell(ips(oid(al)?)?)?|hae|a?m?sl|in|scalar|wgs\d*|navd\d*|decimal"
)
_ELLIPSOIDAL = re.compile(r"ellips|wgs|(\b|_)(ell|hae)(\b|_)", re.IGNORECASE)
_CODE_PAGES = ("cp1252", "mac_roman", "cp850", "cp1251")


@dataclass(frozen=True)
class Columns:
    xyz: tuple[int, int, int]
    classes: int | None = None
    xy_unit: str | None = None
    z_unit: str | None = None
    lon_lat: tuple[int, int] | None = None  # degrees beside the grid coordinates that were taken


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


def find_columns(
    names: Sequence[str], notes: list[str], filled: Callable[[int], float] = lambda index: 1.0
) -> Columns:
    """Refuses names that leave an axis out, or that offer two columns for one.

    `filled` gives the share of a column that holds values. Of the sets that are nearly as complete
    as any, grid coordinates go before degrees, and heights above sea level before ellipsoidal.
    """
    roles = [role_of(name)[0] for name in names]
    if not names_axes(names):
        hint = " Negate depths to make heights." if "depth" in roles else ""
        raise InputError(
            f"cannot tell x, y and z from the names {', '.join(map(repr, names[:12]))}. "
            f"Name them x, y, z, or easting, northing, elevation, or lon, lat, z, or pick a "
            f"table's with --columns.{hint}"
        )

    def having(role: str) -> list[int]:
        return [index for index, its in enumerate(roles) if its == role]

    def complete(options: list[list[int]]) -> list[list[int]]:
        shares = [min(map(filled, option)) for option in options] if options[1:] else [1.0]
        return [o for o, share in zip(options, shares, strict=True) if share >= 0.9 * max(shares)]

    grid, degrees = (
        [[x, y] for x in having(east) for y in having(north)]
        for east, north in (("x", "y"), ("lon", "lat"))
    )
    plans, heights = complete(grid + degrees), complete([[index] for index in having("z")])
    plans = [plan for plan in plans if plan in grid] or plans
    heights = [h for h in heights if not _ELLIPSOIDAL.search(names[h[0]])] or heights
    for axis, options, place in (("x", plans, 0), ("y", plans, 1), ("z", heights, 0)):
        rivals = [repr(names[index]) for index in sorted({option[place] for option in options})]
        if len(rivals) > 1:
            raise InputError(
                f"the columns are ambiguous: {' and '.join(rivals)} could each be {axis}. "
                "Remove all but one, or pick a table's with --columns."
            )
    return _columns(names, (plans[0][0], plans[0][1], heights[0][0]), notes)


def pick_columns(
    wanted: str, header: Sequence[str] | None, numeric: Sequence[int], width: int, notes: list[str]
) -> Columns:
    """Follow --columns: x, y and z by name or by number, or what each column holds, in order."""
    words = [word.strip() for word in wanted.split(",")]
    names = list(header or [f"column {index + 1}" for index in range(width)])
    known = {name.lower(): index for index, name in enumerate(names)}
    known |= {str(index + 1): index for index in range(len(names))}
    if len({known.get(word.lower()) for word in words} - {None}) == len(words) == 3:
        x, y, z = (known[word.lower()] for word in words)
        # A surveyor's X may point north, but a northing or a latitude never points east.
        if len(names[x]) > 1 and role_of(names[x])[0] in ("y", "lat") and names[x][0] not in "yY":
            x, y = y, x
        return _columns(names, (x, y, z), notes)
    words = list(wanted.strip()) if len(words) == 1 else words  # a code such as PNEZD
    if len(words) == len(numeric) == 3:  # the columns of words need not be listed
        words = [words[numeric.index(i)] if i in numeric else "" for i in range(numeric[-1] + 1)]
    if not names_axes(words) or max(i for i, w in enumerate(words) if role_of(w)[0]) >= len(names):
        listed = f" ({', '.join(names[:20])})" if header else ""
        raise InputError(
            f"--columns {wanted} does not fit the table's {len(names)} columns{listed}. Give the "
            "names or numbers of x, y and z, such as 3,2,4, or what each holds, such as "
            "name,y,x,z or PNEZD."
        )
    return find_columns(words, notes)


def _columns(names: Sequence[str], xyz: tuple[int, int, int], notes: list[str]) -> Columns:
    roles, (x, y, z) = [role_of(name)[0] for name in names], xyz
    units = {i: role_of(names[i])[1] or _unit_in_brackets(names[i]) for i in xyz}
    if units[x] and units[y] and units[x] != units[y]:
        raise InputError(f"{names[x]!r} and {names[y]!r} differ in unit. Convert one of them.")
    if [names[i].lower() for i in xyz] != ["x", "y", "z"]:
        notes.append(f"x, y, z read from {names[x]!r}, {names[y]!r}, {names[z]!r}.")
    spare = roles[x] != "lon" and "lon" in roles and "lat" in roles
    return Columns(
        xyz=xyz,
        classes=roles.index("class") if "class" in roles else None,
        xy_unit=units[x] or units[y] or ("degree" if roles[x] == "lon" else None),
        z_unit=units[z],
        lon_lat=(roles.index("lon"), roles.index("lat")) if spare else None,
    )


def _unit_in_brackets(name: str) -> str | None:
    return split_unit("".join(re.findall(r"[(\[].*", name)))[0]
