"""Text tables: one result however they are written, and a message where they are ambiguous."""

import numpy as np
import pytest

from bipedjax.errors import InputError
from bipedjax.io.elevation.read import read_elevation

POINTS = np.array(
    [
        [429252.125, 5150485.5, -1.25],
        [429262.5, 5150486.25, 0.5],
        [429253.75, 5150495.125, 2.0],
        [429261.0, 5150494.0, 1.375],
    ]
)


def table(header, row="{x},{y},{z}", end="\n"):
    rows = [row.format(x=x, y=y, z=z, i=i + 1) for i, (x, y, z) in enumerate(POINTS.tolist())]
    return end.join([header, *rows, ""] if header else [*rows, ""])


def swap_marks(text):
    return text.translate(str.maketrans(".,", ",."))


@pytest.fixture
def read(tmp_path):
    def read(text, name="survey.csv", encoding="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(encoding))
        return read_elevation(tmp_path / name, **options)

    return read


SPELLINGS = {
    "plain": table("x,y,z"),
    "no header": table(""),
    "crlf": table("x,y,z", end="\r\n"),
    "cr": table("x,y,z", end="\r"),
    "blank rows": table("x,y,z", end="\n\n,,\n"),
    "title": table("Site 4, surveyed 2024\n\nX,Y,Z"),
    "title with numbers": table("Surveyed on 12 03 2024\nx y z", "{x} {y} {z}"),
    "title and no header": table("Quarry survey", "{x},{y},{z}"),
    "point count": table("4", "{x} {y} {z}"),
    "sep line": table("sep=;\nx;y;z", "{x};{y};{z}"),
    "order": table("Elevation,Northing,Easting", "{z},{y},{x}"),
    "surveyor": table("Point,N,E,Elev.,Code", "{i},{y},{x},{z},top of bank"),
    "numbered by hash": table("#,y,x,z", "{i},{y},{x},{z}"),
    "points named by hash": table("name,x,y,z", "#{i},{x},{y},{z}"),
    "pandas index": table(",x,y,z", "{i},{x},{y},{z}"),
    "labels and no header": table("", "P{i},{x},{y},{z}"),
    "commented header": table("# z y x", "{z} {y} {x}"),
    "savetxt header": table("# z y x", "{z:.18e},{y:.18e},{x:.18e}"),
    "cloudcompare": table("//Y,X,Z,Intensity\n4", "{y},{x},{z},7"),
    "camel case": table("posY,posX,groundLevel,z_error", "{y},{x},{z},0.1"),
    "units": table("y (m) x (m) z (m)", "{y} {x} {z}"),
    "aligned": table("  UTM North   UTM East   Height", "  {y:12} {x:12} {z:8}"),
    "ragged tabs": table("x\t\ty\tz", "{x}\t{y}\t{z}").replace("2.5\t", "2.5\t\t"),
    "comma and space": table("x, y, z", "{x}, {y}, {z}"),
    "trailing separator": table("x;y;z;", "{x};{y};{z};"),
    "pipes": table("| x | y | z |\n|---|---|---|", "| {x} | {y} | {z} |"),
    "decimal comma": swap_marks(table("x;y;z", "{x};{y};{z}")),
    "decimal comma and tabs": swap_marks(table("x\ty\tz", "{x}\t{y}\t{z}")),
    "decimal comma and spaces": swap_marks(table("", "{x} {y} {z}")),
    "quoted decimal comma": swap_marks(table("x.y.z", '"{x}"."{y}"."{z}"')),
    "thousands": table("x,y,z", '"{x:,}","{y:,}",{z}'),
    "thousands by points": swap_marks(table("x;y;z", "{x:,};{y:,};{z}")),
    "thousands by spaces": table("x\ty\tz", "{x:,}\t{y:,}\t{z}").replace(",", "\xa0"),
    "typeset minus": table("x,y,z").replace("-", "−"),
    "remark over two lines": table("x,y,z,note", '{x},{y},{z},"wet,\nsoft"'),
    "stray quotes": table("x,y,z,note", '{x},{y},{z},"'),
    "repeated header": table("x,y,z") + table("x,y,z"),
    "total": table("name,x,y,z", "P{i},{x},{y},{z}") + "Total,1717029,20601960,2.6\n",
    "footer": table("x,y,z") + "End of survey\n",
    "missing values": table("x,y,z\n1,,") + "1,2,\n3,4,NA\n#N/A,1,1\n5,6,-9999\n",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_points(read, spelling):
    np.testing.assert_array_equal(read(SPELLINGS[spelling]).points, POINTS)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman"],
)
def test_every_encoding_gives_the_same_points(read, encoding):
    text = table("Gelände Süd\nHöhe;Hochwert;Rechtswert", "{z};{y};{x}")
    np.testing.assert_array_equal(read(text, encoding=encoding).points, POINTS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("a,b,c"), "cannot tell x, y and z"),
        (table("y x foo", "{y} {x} {z}"), "cannot tell x, y and z"),
        (table("x,y,depth"), "Negate depths"),
        (table("x,y,height,elevation", "{x},{y},{z},2"), "'height' and 'elevation'"),
        (table("x (ft),y (m),z"), "differ in unit"),
        (table("All in feet\nx,y,z"), "units are ambiguous.*--units"),
        (table("x,y,z,unit", "{x},{y},{z},ft"), "units are ambiguous"),
        (table("", "{i},{x},{y},{z}"), "4 columns of numbers and no header"),
        (table("x,y,z").replace(".", ","), "line 2 has 6 values.*decimal mark"),
        (table("").replace(".", ","), "6 columns of numbers"),
        (table("x,y,z") + "429255.0,51504", "line 6 has 2 values"),
        (table("x y z q", "{x} {y} {z} 1") + "1 3 1\n", "line 6 has 3 values"),
        (table("x,y,z").replace("0.5", "O.5"), "'O.5' on line 3 is not a number"),
        (table("x,y,z\n#REF!,1,2"), "'#REF!' on line 2"),
        (table("x,y,z\n1_0,1,2"), "'1_0' on line 2"),
        ("x;y;z\n1.5;2;3\n4;5,5;6\n", "decimal mark is ambiguous"),
        ("x;y;z\n1.234;2;3\n4;5,5;6\n", "decimal mark is ambiguous"),
        ("x\ty\tz\n1,234\t2\t3\n4\t5\t6\n", "'1,234' on line 2 is ambiguous"),
        ("46.1,7.1,900\n46.101,7.1,905\n46.1,7.101,903\n", "which is the latitude"),
        (table("lon,lat,z"), "outside latitude"),
        ("x,y\n1,2\n3,4\n", "no rows of three numbers"),
        ("x,y,z\n", "no rows of three numbers"),
    ],
    ids=lambda value: value[:24],
)
def test_an_ambiguous_or_faulty_table_is_refused_with_its_cause(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("header", "scale"),
    [
        ("x,y,z (ft)", (1, 1, 0.3048)),
        ("x_m,y_m,elev_ft", (1, 1, 0.3048)),
        ("x,y,z\nm,m,mm", (1, 1, 0.001)),
        ("X [cm],Y [cm],Z", (0.01, 0.01, 0.01)),
        ("E (US ft),N (US ft),H (m)", (1200 / 3937, 1200 / 3937, 1)),
    ],
)
def test_units_in_the_header_are_applied_and_can_be_undone(read, header, scale):
    elevation = read(table(header))
    np.testing.assert_allclose(elevation.points, POINTS * scale, rtol=1e-14)
    np.testing.assert_allclose(elevation.to_file(elevation.points), POINTS, rtol=1e-14)


def test_an_xyz_file_may_carry_colours_but_not_lead_with_unnamed_ids(read):
    coloured = read(table("", "{x} {y} {z} 255 0 0"), name="scan.xyz")
    np.testing.assert_array_equal(coloured.points, POINTS)
    with pytest.raises(InputError, match="no header"):
        read(table("", "{i} {x} {y} {z}"), name="scan.xyz")


def test_a_small_plot_in_metres_is_not_taken_for_degrees(read):
    elevation = read("x,y,z\n10,20,0.1\n11,20,0.5\n10,21,0.9\n")
    assert elevation.file_units == ("metre", "metre")


def test_a_table_of_100_000_rows_loses_no_digit(read):
    points = np.random.default_rng(0).uniform(0, 50, (100_000, 3)) + POINTS[0]
    text = "x,y,z\n" + "".join(f"{x},{y},{z}\n" for x, y, z in points.tolist())
    np.testing.assert_array_equal(read(text).points, points)
