"""Routes of single footholds, where no stances lead. Plans are judged on the true ground."""

import numpy as np
import pytest

import bipedjax as bj
from tests.navigation.test_footholds import UNCALIBRATED, X, Y, mapped, under_each_sole

PLACES = X + 1j * Y
BANKS = (X < 1.64) | (X > 3.36)


def over_a_pit(solid):
    return np.where(solid, 0.4, 0.0)


def slab(centre, length, width, heading=0.0):
    local = (PLACES - centre) * np.exp(-1j * heading)
    return (np.abs(local.real) < length / 2) & (np.abs(local.imag) < width / 2)


def single_stones():
    """One for each foot in turn, too far apart for a stance."""
    centres = [1.82 + 0.34 * k + 1j * (2.5 + 0.13 * (-1) ** k) for k in range(5)]
    return over_a_pit(BANKS | np.any([slab(centre, 0.22, 0.15) for centre in centres], 0))


def require_safe(heights, steps, goal):
    above = under_each_sole(heights, steps) - steps["z"][:, None]
    assert above.max() < 0.02 and np.mean(np.abs(above) < 0.02, axis=1).min() > 0.65
    assert set(steps["fault"]) == {""} and steps["z"].min() > 0.38
    assert np.hypot(steps["x"][-2:].mean() - goal[0], steps["y"][-2:].mean() - goal[1]) < 0.45


def test_each_foot_takes_its_own_stones():
    heights = single_stones()
    steps = bj.plan(mapped(heights), (0.7, 1.5), (4.3, 3.2))
    require_safe(heights, steps, (4.3, 3.2))
    over = (steps["x"] > 1.65) & (steps["x"] < 3.35)
    assert list(steps["foot"][over]) == ["left", "right", "left", "right", "left"]


def test_a_beam_too_narrow_for_two_feet_is_crossed_sideways():
    heights = over_a_pit(BANKS | slab(2.5 + 2.5j, 3, 0.22))
    steps = bj.plan(mapped(heights), (0.7, 2.5), (4.3, 2.5))
    require_safe(heights, steps, (4.3, 2.5))
    over = (steps["x"] > 1.9) & (steps["x"] < 3.1)
    assert np.abs(np.abs(steps["heading_deg"][over]) - 90).max() < 50


@pytest.mark.parametrize("width", [0.34, 0.4, 0.5])
def test_the_robot_turns_a_square_corner_on_a_narrow_walkway(width):
    arms = slab(1.5 + 1j, 3 + width, width) | slab(3 + 2.5j, width, 3 + width)
    heights = over_a_pit(((X < 1.5) & (Y < 2)) | (Y > 3.3) | arms)
    require_safe(heights, bj.plan(mapped(heights), (0.7, 1), (3, 4.2)), (3, 4.2))


def test_a_corner_that_no_sole_can_turn_is_refused_before_any_step():
    """Two pairs of rails cross. Each bears a sole along it, but nothing bears one at 45°."""
    rails = [slab(1.5 + 1j + side, 3.6, 0.1) for side in (0.12j, -0.12j)]
    rails += [slab(3 + 2.4j + side, 0.1, 3.4) for side in (0.12, -0.12)]
    heights = over_a_pit(((X < 1.5) & (Y < 2)) | (Y > 3.3) | np.any(rails, 0))
    with pytest.raises(bj.InputError, match="No safe route exists past"):
        bj.plan(mapped(heights), (0.7, 1), (3, 4.2))


@pytest.mark.slow
def test_a_run_walks_its_passage_and_a_stored_one_finds_it_again(tmp_path):
    site = bj.site_from_heights(heights := single_stones(), 5)
    config = bj.Config(sim="lipm", start=(0.7, 2), goal=(4.3, 2.5), trials=4, without=UNCALIBRATED)
    result = bj.simulate(site, bj.survey(site), mapped(heights), None, config, tmp_path, workers=0)
    assert result.summary["succeeded"] == 4
    assert bj.load_result(tmp_path).setup.planner.passages is not None
