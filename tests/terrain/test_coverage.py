"""Ground that a scan did not see, among the gaps that any scan has."""

import numpy as np
import pytest

from bipedjax.terrain.coverage import covered
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.outliers import find_seam

EXTENT, SHAPE = np.array([4.0, 4.0]), (161, 161)
NODES = grid_nodes(EXTENT, SHAPE)


def scatter(spacing, seed=0):
    return np.random.default_rng(seed).uniform(0, 4, (round(16 / spacing**2), 2))


def lattice(spacing, seed=0):
    return grid_nodes(EXTENT, (round(4 / spacing) + 1,) * 2).reshape(-1, 2)


@pytest.mark.parametrize("pattern", [scatter, lattice])
@pytest.mark.parametrize(
    ("spacing", "width", "angle"),
    [(0.04, 0.13, 0.2), (0.03, 0.09, 0), (0.07, 0.2, 2.1), (0.047, 0.09, 0.4)],
)
def test_a_drain_with_no_returns_is_unseen_and_the_floor_is_not(pattern, spacing, width, angle):
    points, normal = pattern(spacing), np.array([np.cos(angle), np.sin(angle)])
    known = covered(points[np.abs((points - 2) @ normal) > width / 2], EXTENT, SHAPE)[8:-8, 8:-8]
    aside = np.abs((NODES[8:-8, 8:-8] - 2) @ normal)
    assert known[aside < width / 2].mean() < 0.02
    assert known[aside > width / 2 + 3 * spacing].mean() > 0.99


@pytest.mark.parametrize("spacing", [0.03, 0.05, 0.15])
def test_a_random_scatter_has_no_holes(spacing):
    assert covered(scatter(spacing, 1), EXTENT, SHAPE)[20:-20, 20:-20].all()


def test_a_tripods_thinning_rings_are_seen_and_the_ground_under_it_is_not():
    ranges = 0.5 / np.tan(np.radians(np.arange(3, 50, 0.5)))  # 0.45 m apart at the far side
    rings = np.outer(ranges, np.exp(1j * np.radians(np.arange(0, 360, 1.5)))).ravel() + 0.7 + 2j
    points = np.column_stack([rings.real, rings.imag])
    known = covered(points[((points >= 0) & (points <= 4)).all(1)], EXTENT, SHAPE)
    distance = np.hypot(*(NODES - [0.7, 2]).T).T
    assert not known[distance < 0.38].any() and known[distance > 0.5].mean() > 0.995


def test_a_seam_is_told_from_a_step_and_from_noise():
    places, random = scatter(0.04), np.random.default_rng(1)
    x, noise = places[:, 0], random.normal(0, 0.004, len(places))
    second_pass = x > random.uniform(2, 3, len(x))

    def seam(heights):
        return find_seam(np.column_stack([places, heights + 0.1 * x]), np.array([1.9, 2]), 0.8)

    place, gap = seam(0.04 * second_pass + noise)
    assert 2 < place[0] < 3 and gap == pytest.approx(0.04, abs=0.004)
    assert seam(0.04 * (x > 2) + noise) is None and seam(5 * noise) is None
