"""Finding the ground in scans of scenes whose true floor is known."""

import numpy as np
import pytest

from bipedjax.errors import InputError
from bipedjax.io.elevation.read import read_elevation
from bipedjax.io.sites import load_site
from bipedjax.terrain.gridding import is_known


class Scanner:
    """Random points on surfaces, `spacing` apart, with 3 mm of noise."""

    def __init__(self, spacing):
        self.spacing, self.random = spacing, np.random.default_rng(0)

    def face(self, low, high):
        """A rectangle along the axes, between two corners."""
        sides = np.sort(np.subtract(high, low))
        count = int(sides[1] * sides[2] / self.spacing**2)
        return self.random.uniform(low, high, (count, 3)) + self.random.normal(0, 0.003, (count, 3))

    def level(self, z, x0=0, y0=0, x1=8, y1=6):
        return self.face((x0, y0, z), (x1, y1, z))

    def walls(self, z0, z1, x0=0, y0=0, x1=8, y1=6):
        along_y = [self.face((x, y0, z0), (x, y1, z1)) for x in (x0, x1)]
        return np.vstack(along_y + [self.face((x0, y, z0), (x1, y, z1)) for y in (y0, y1)])

    def room(self, z=0.0):
        return np.vstack([self.level(z), self.level(z + 2.6), self.walls(z, z + 2.6)])


def within(points, x0, y0, x1, y1):
    return ((points[:, :2] > (x0, y0)) & (points[:, :2] < (x1, y1))).all(axis=1)


def without(points, *window):
    return points[~within(points, *window)]


@pytest.fixture(params=[0.06, 0.1])
def scan(request):
    return Scanner(request.param)


@pytest.fixture
def save(tmp_path):
    def save(*parts):
        np.save(tmp_path / "scan.npy", np.vstack(parts))
        return tmp_path / "scan.npy"

    return save


def walkable(site, *places):
    return is_known(site.known, site.extent, site.frame.to_local(places)).tolist()


def height(site, x, y):
    return float(site.ground.height(site.frame.to_local([x, y]))) + site.frame.origin[2]


def test_a_furnished_room_gives_its_floor_and_solid_obstacles(scan, save):
    cupboard, table = (1, 4, 2, 5), (3, 1, 4.5, 2)
    site = load_site(
        save(
            without(scan.level(0), *cupboard),
            scan.level(2.6),
            scan.walls(0, 2.6),
            scan.face((6, 0, 0), (6, 4, 2.6)),  # a partition
            scan.level(0.75, *table),
            scan.level(0.9, *cupboard),
            scan.walls(0, 0.9, *cupboard),
            scan.level(1.5, 3, 4, 5, 4.4),  # a low duct
            scan.level(2.1, 3, 2.8, 5, 3.2),  # a high one
        )
    )
    assert np.abs(site.frame.to_user(site.points)[:, 2]).max() < 0.03
    tops = {(6, 2): 1.8, (3.7, 1.5): 0.75, (1.5, 4.5): 0.9, (4, 4.2): 1.5, (0.02, 3): 1.8}
    assert not any(walkable(site, *tops))
    assert [height(site, *place) for place in tops] == pytest.approx([*tops.values()], abs=0.15)
    assert all(walkable(site, (1.5, 2), (4, 3), (6, 5), (7, 2)))


@pytest.mark.parametrize("unseen", [(2, 2, 3, 3), (3, -1, 9, 7)], ids=["patch", "most"])
def test_a_ceiling_is_no_ground_even_where_no_floor_was_seen_under_it(scan, save, unseen):
    path = save(without(scan.level(0), *unseen), scan.level(2.6))
    if unseen[2] > 8:  # it could as well be a deck, with a glimpse of ground below
        with pytest.raises(InputError, match="several floors"):
            read_elevation(path)
    points = read_elevation(path, floor=1 if unseen[2] > 8 else None).points
    assert points[:, 2].max() < 0.03
    assert not within(points, *unseen).any()


def test_a_sloping_roof_bars_the_floor_only_where_it_is_low(scan, save):
    roof = scan.level(0)
    roof[:, 2] = 0.9 * np.minimum(roof[:, 1], 6 - roof[:, 1])
    site = load_site(save(scan.level(0), roof))
    assert walkable(site, (4, 1), (4, 3), (4, 4.5)) == [False, True, False]
    assert np.quantile(site.points[:, 2], 0.999) < 0.5


def test_a_canopy_is_dropped_and_its_trunk_is_an_obstacle(scan, save):
    ground = scan.level(0)
    shaded = within(ground, 2, 1, 6, 5) & (scan.random.random(len(ground)) < 0.7)
    leaves = scan.random.uniform((2, 1, 3), (6, 5, 6), (len(ground), 3))
    tree = read_elevation(save(ground[~shaded], leaves, scan.walls(0, 3, 3.9, 2.9, 4.1, 3.1)))
    assert tree.points[:, 2].max() < 0.05
    assert len(tree.points) > 0.98 * (~shaded).sum()
    assert tree.obstacles[:, 2].max() > 1.5
    assert within(tree.obstacles, 3.8, 2.8, 4.2, 3.2).all()


def test_a_rail_one_point_thick_is_an_obstacle_and_no_row_of_spikes(scan, save):
    rail = np.linspace((4, 0, 1), (4, 6, 1), int(6 / scan.spacing))
    site = load_site(save(scan.level(0), rail))
    assert not any(
        walkable(site, *[(4 + dx, y) for y in np.arange(0.1, 6, 0.1) for dx in (-0.1, 0.1)])
    )


@pytest.mark.parametrize("top", [0.5, 1.2, 3.0])
@pytest.mark.parametrize("width", [0.3, 0.6])
def test_a_wall_scanned_from_above_does_not_vanish(scan, save, top, width):
    points = scan.level(0)
    points[within(points, 4, -1, 4 + width, 7), 2] += top
    site = load_site(save(points))
    for y in np.arange(0.5, 6, 0.25):
        place = (4 + width / 2, y)
        assert not walkable(site, place)[0] or height(site, *place) > top - 0.1


def test_stairs_and_boulders_keep_every_point_under_a_roof(scan, save):
    ground = scan.level(0)
    ground[:, 2] += 0.17 * np.clip(np.ceil((ground[:, 0] - 5) / 0.28), 0, 6)
    ground[:, 2] += np.sqrt(np.maximum(0.5**2 - ((ground[:, :2] - 2) ** 2).sum(axis=1), 0))
    risers = [
        scan.face((5 + 0.28 * i, 0, 0.17 * i), (5 + 0.28 * i, 6, 0.17 * (i + 1))) for i in range(6)
    ]
    ground = np.vstack([ground, *risers])
    elevation = read_elevation(save(ground, scan.level(3.5)))
    np.testing.assert_array_equal(elevation.points, ground)
    assert not len(elevation.obstacles)


@pytest.mark.parametrize("drop", [0.8, 4.0])
def test_both_sides_of_a_cliff_are_ground(scan, save, drop):
    points = scan.level(0, x1=12)
    points[points[:, 0] > 5, 2] += drop
    np.testing.assert_array_equal(read_elevation(save(points)).points, points)


@pytest.mark.parametrize("spacing", [0.3, 1.0, 5.0])
def test_rough_hills_lose_no_point_however_sparse(save, spacing):
    points = Scanner(spacing).level(0, x1=40 * spacing, y1=40 * spacing)
    x, y = points[:, :2].T / spacing
    points[:, 2] = spacing * (0.3 * x + 1.5 * np.sin(x / 3) * np.cos(y / 2.5))
    np.testing.assert_array_equal(read_elevation(save(points), units="m").points, points)


def test_several_floors_are_listed_and_one_can_be_chosen(scan, save):
    path = save(without(scan.room(0), 1, 1, 2, 2), without(scan.room(2.9), 5, 3, 6, 4))
    with pytest.raises(InputError, match=r"1 at -?0.0. m, 2 at 2.9. m, 3 at 5.5. m.*--floor"):
        read_elevation(path)
    for floor, z in ((1, 0), (2, 2.9)):
        points = read_elevation(path, floor=floor).points
        assert np.abs(points[:, 2] - z).max() < 0.03
        assert len(points) > 0.75 * 48 / scan.spacing**2
    with pytest.raises(InputError, match="no floor 4"):
        read_elevation(path, floor=4)


def test_spikes_and_missed_returns_are_dropped_and_counted(scan, save):
    ground = scan.level(-0.6, -4, -3, 4, 3)
    spikes = [[1, 1, -40], [1.01, 1, -40], [2, -1, -2], [-2, 2, 0.5], [3, 0, 90]]
    elevation = read_elevation(save(ground, spikes, np.zeros((500, 3))))
    np.testing.assert_array_equal(elevation.points, ground)
    assert {k: len(v) for k, v in elevation.dropped.items()} == {"spikes": 5, "missed returns": 500}
    assert "500 missed returns" in " ".join(elevation.notes)


def test_ground_that_passes_through_the_origin_is_no_missed_return(save):
    grid = np.mgrid[:20, :20, :1].reshape(3, -1).T / 4
    assert len(read_elevation(save(grid, grid, grid)).points) == 400


def test_a_room_in_an_unknown_unit_loses_its_ceiling_when_it_is_given_a_size(save):
    scan = Scanner(0.1)
    site = load_site(save(1000 * scan.level(0), 1000 * scan.level(2.6)), size=8)
    assert site.points[:, 2].max() < 30


def test_points_that_form_no_surface_are_not_mapped(save):
    with pytest.raises(InputError, match="no surface"):
        load_site(save(np.random.default_rng(0).uniform(0, 20, (5000, 3))))


def test_two_layers_too_sparse_to_tell_apart_are_not_mapped(save):
    with pytest.raises(InputError, match="above one another"):
        load_site(save(np.mgrid[:7, :6, :2].reshape(3, -1).T * (1, 1, 2.6)))


def test_a_crawl_space_has_no_ground(save):
    scan = Scanner(0.1)
    with pytest.raises(InputError, match=r"Obstacles cover|room above it|cover only"):
        load_site(save(scan.level(0), scan.level(1.2)))
