"""The cost that steers a robot off steep ground, whether mapped, felt or slid down."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.lipm.gait import Gait, Step
from bipedjax.navigation.smooth.slopes import no_slides, swerve
from bipedjax.terrain.online import no_soles

EAST = Step(jnp.zeros(()), jnp.ones(()), jnp.zeros((2, 2)), jnp.array(False))
FOOT = np.array([2, 3.11])  # the left one, of a robot on the line y = 3
X, Y = np.meshgrid(*[np.linspace(0, 6, 61)] * 2)
NO_SLIDES = no_slides(jnp.float32)


def after(shortfalls, gradient=0.6, place=FOOT, slides=NO_SLIDES):
    """Steps eastwards that land at one place, short of their aim."""
    foot = np.append(place, 0)
    for shortfall in shortfalls:
        aim, slope = foot + np.array([shortfall, 0, 0]), np.array([gradient, 0])
        slides = slides.add(SimpleNamespace(following=EAST, foothold=aim, slope=slope), foot)
    return slides


def angle(heights=0 * X, slides=NO_SLIDES, weight=50.0):
    ground = bj.map_from_heights(heights, 6, 0.02), no_soles(jnp.float32), slides
    return float(jax.jit(swerve)(Gait.from_config(), *ground, EAST, FOOT, 0.0, weight))


@pytest.mark.parametrize(("shortfalls", "gradient"), [([0.03] * 20, 0.6), ([0.4], 0.0)])
def test_small_misses_and_a_push_on_level_ground_change_nothing(shortfalls, gradient):
    assert angle(0.2 * X, after(shortfalls, gradient)) == 0


@pytest.mark.parametrize("side", [1, -1])
def test_a_mapped_face_and_a_remembered_slide_both_turn_the_robot_away(side):
    face = 0.8 * np.maximum(side * (Y - 3) - 0.15, 0) * np.clip(X - 2, 0, 1)
    slides = after([0.15, 0.15], place=np.array([2.3, 3 + 0.3 * side]))
    assert side * angle(face) < -0.1 and side * angle(slides=slides) < -0.1
    assert angle(face, slides, weight=0.0) == 0


def test_slides_add_up_and_the_longest_is_remembered():
    ahead = (FOOT + np.array([0.5, 0]))[None]
    once, twice = (float(after([0.2] * count).steepening(ahead)[0]) for count in (1, 2))
    assert twice == pytest.approx(2 * once) and once > 0.3
    later = after([0.1] * 20, place=np.array([5, 5]), slides=after([0.2]))
    assert later.steepening(ahead)[0] == pytest.approx(once, abs=1e-4)
