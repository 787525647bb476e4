import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Step
from bipedjax.navigation.smooth.slopes import go_round, no_slip, note_landing

EAST, GOAL = jnp.array([1.0, 0]), jnp.array([5.0, 0])


def after(shortfalls, slope, slip=None):
    """Steps eastwards that land at the origin, short of their aim."""
    slip = slip or no_slip(jnp.float32)
    step = Step(jnp.zeros(()), jnp.ones(()), jnp.zeros((2, 2)), jnp.array(False))
    for shortfall in shortfalls:
        aim = jnp.array([shortfall, 0, 0])
        command = Command(step, step, aim, jnp.array(slope), *[None] * 4)
        slip = note_landing(slip, command, jnp.zeros(3))
    return slip


@pytest.mark.parametrize(("shortfalls", "slope"), [([0.03] * 50, (0.6, 0)), ([0.4], (0.0, 0))])
def test_small_misses_and_a_push_on_level_ground_change_nothing(shortfalls, slope):
    np.testing.assert_array_equal(
        go_round(after(shortfalls, slope), jnp.zeros(2), EAST, GOAL), EAST
    )


@pytest.mark.parametrize("side", [1, -1])
def test_a_slide_leads_round_the_slope_on_its_downhill_side(side):
    slip, path = after([0.15, 0.15], (0.6, -0.2 * side)), [np.array([-0.4, 0])]
    while np.linalg.norm(GOAL - path[-1]) > 0.2 and len(path) < 100:
        desired = (GOAL - path[-1]) / np.linalg.norm(GOAL - path[-1])
        path.append(path[-1] + 0.1 * np.asarray(go_round(slip, path[-1], desired, GOAL)))
    assert len(path) < 65
    assert np.linalg.norm(path - np.asarray(slip.centre), axis=1).min() > 0.69
    assert (side * np.array(path)[:, 1]).min() >= 0


def test_a_second_slide_widens_the_detour_and_keeps_its_side():
    first = after([0.3], (0.6, -0.2))
    second = after([0.3] * 4, (0.6, 0.2), first)
    assert second.radius > first.radius > 0
    assert second.side == first.side == 1


def test_a_goal_on_the_slope_is_still_approached():
    desired = go_round(after([0.3], (0.6, 0)), jnp.zeros(2), EAST, jnp.array([0.5, 0]))
    np.testing.assert_array_equal(desired, EAST)
