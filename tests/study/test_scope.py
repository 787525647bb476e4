"""A verdict names its robot, and never calls sensing perfect when it was not."""

from dataclasses import fields

import pytest

from bipedjax.config import Config, VariationConfig
from bipedjax.study.scope import WORDINGS, holds_for

IDEAL = "a robot with ideal hardware"


@pytest.mark.parametrize(
    ("settings", "vary", "words"),
    [
        ({}, {}, f"{IDEAL} (perfect sensing and no delay)"),
        ({"sim": "lipm"}, {}, "the pendulum (perfect sensing and no delay)"),
        ({}, {"delay": (0.005, 0.005)}, f"{IDEAL} (perfect sensing), but with a delay of 5 ms"),
        ({}, {"noise": 0.05}, f"{IDEAL} (no delay), but with 0.05 m/s of noise on its velocity"),
        (
            {},
            {"tilt_bias": 1.0},
            f"{IDEAL} (a state estimator and no delay), but with an IMU askew by up to 1°",
        ),
        (
            {"hardware": "typical"},
            {"push": 50.0, "strength": (0.8, 0.9), "com": 0.0},
            "a robot with typical hardware (a state estimator and a delay of 0 to 10 ms), but with "
            "pushes of up to 50 N, motors at 80 to 90% of their strength and the torso's centre of "
            "mass off by up to 0 cm",
        ),
    ],
)
def test_the_words_give_the_preset_and_each_override(settings, vary, words):
    assert holds_for(Config(**settings, vary=VariationConfig(**vary))) == words


def test_a_robot_with_its_own_sensors_is_not_called_perfect():
    words = holds_for(Config(), {"own_hardware": True})
    assert words == f"{IDEAL}, but with its own sensors or actuators"


def test_every_variation_has_words():
    assert set(WORDINGS) == {field.name for field in fields(VariationConfig)}
