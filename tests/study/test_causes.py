"""Causes, from records of a steady walk along x into which events are written."""

import numpy as np
import pytest

from bipedjax.sim.records import Ending
from bipedjax.study.causes import find_causes

STEPS = 20


def walk(ending=Ending.FELL, without=(), **events):
    """One trial. Each event is {step: value}."""
    x = 0.3 * np.arange(STEPS)
    places, zeros = np.stack([x, 0 * x], -1), np.zeros(STEPS)
    flags = {"active": True, "landed": True, "standing": False, "fell": False, "in_hole": False}
    steps = {name: np.full(STEPS, value) for name, value in flags.items()}
    level = "true_height centre height_change push saturation sole_relief scuff_relief map_error"
    steps |= dict.fromkeys(level.split(), zeros)
    steps |= {"com": places, "foothold": np.c_[places + 0.1, zeros], "fallback": zeros.astype(int)}
    steps |= {"slip_place": places - 0.1, "scuff_place": places + 0.2}
    usual = {"slip": 0.005, "scuff": 0.2, "foot_tilt": 0.1}
    steps |= {name: np.full((STEPS, 2), value) for name, value in usual.items()}
    steps |= {"error_momentum": zeros + 0.02, "body_clearance": zeros + 0.5}
    steps |= {"foothold_error": np.zeros((STEPS, 3)), "saturated_motor": np.full(STEPS, 3)}
    steps = {name: values.copy() for name, values in steps.items() if name not in without}
    steps["fell"][-1] = ending == Ending.FELL
    for name, values in events.items():
        for step, value in values.items():
            steps[name][step] = value
    trial = {"ending": ending, "steps": STEPS, "start": (-0.3, 0), "max_step_height": 0.2}
    return {name: np.array([values]) for name, values in (steps | trial).items()}


TUMBLE = {"error_momentum": {17: 0.3, 18: 0.8, 19: 2}}


@pytest.mark.parametrize(
    ("events", "cause", "x", "words"),
    [
        ({"slip": {16: (0, 0.09), 18: (0.2, 0)}}, "slip", 4.7, "right foot slid 9 cm; 3 steps"),
        ({"scuff": {16: (1.5, 0)}, "scuff_relief": {16: 0.2}}, "trip", 5, "left foot struck"),
        ({"sole_relief": {16: 0.1}, "foot_tilt": {17: (0.6, 0)}}, "edge", 4.9, "tipped by 34°"),
        ({"true_height": {16: -0.15}, "map_error": {16: -0.15}}, "hole", 4.9, "15 cm lower"),
        ({"saturation": {16: 0.95}, "scuff": {16: (3, 0)}}, "saturation", 4.65, "number 3"),
        ({"push": {16: 0.8}, "slip": {16: (0.2, 0)}}, "push", 4.65, "0.8 m/s"),
        (
            {"true_height": {16: -0.15}, "foothold_error": {16: (0.09, 0, 0)}},
            "lost_position",
            4.9,
            "9 cm off its position",
        ),
    ],
)
def test_the_earliest_sign_before_a_fall_is_its_cause(events, cause, x, words):
    [onset] = find_causes(walk(**TUMBLE, **events))
    assert (onset.cause, onset.step) == (cause, 16) and words in onset.evidence
    assert onset.place == pytest.approx((x, onset.place[1]))


def test_what_the_robot_recovered_from_is_not_blamed():
    [onset] = find_causes(walk(**TUMBLE, push={10: 1.0}, slip={16: (0.1, 0)}))
    assert (onset.cause, onset.step) == ("slip", 16)


def test_signs_that_follow_a_loss_of_balance_leave_it_unsure():
    [onset] = find_causes(walk(**TUMBLE, slip={19: (0.3, 0)}, saturation={18: 1, 19: 1}))
    assert (onset.cause, onset.step) == ("unsure", 17) and "no sign of why" in onset.evidence


def test_a_robot_that_never_walked_steadily_blames_no_ground():
    events = {"error_momentum": dict.fromkeys(range(17, STEPS), 0.5), "scuff": {16: (2.5, 0)}}
    assert find_causes(walk(**events))[0].cause == "trip"
    [onset] = find_causes(walk(**events, standing=dict.fromkeys(range(15), True)))
    assert (onset.cause, onset.step) == ("unsure", 16) and "struck the ground" in onset.evidence


def test_a_gait_that_always_lands_fast_has_not_tripped():
    [onset] = find_causes(walk(scuff=dict.fromkeys(range(STEPS), (1.5, 1.5))))
    assert onset.cause == "unsure"


def test_failures_with_no_fall():
    lost = {step: (0.8, 0, 0) for step in range(5, STEPS)}
    trials = (
        walk(Ending.REACHED, slip={5: (0.3, 0)}),
        walk(Ending.REACHED, body_clearance=dict.fromkeys((4, 5, 6), -0.1)),
        walk(Ending.REACHED, height_change={7: 0.31}),
        walk(Ending.STUCK, foothold_error=lost),
        walk(Ending.STUCK, fallback={18: 1, 19: 1}),
        walk(Ending.TIMED_OUT),
    )
    joined = {name: np.concatenate([trial[name] for trial in trials]) for name in trials[0]}
    succeeded, *found = find_causes(joined)
    assert succeeded is None
    assert [(onset.cause, onset.step) for onset in found] == [
        *(("collision", 4), ("high_step", 7), ("lost_position", 5)),
        *(("blocked", 19), ("unsure", 19)),
    ]


def test_the_records_of_an_earlier_release_name_only_what_they_show():
    new = "push saturation saturated_motor slip slip_place scuff scuff_place foot_tilt map_error"
    old = [*new.split(), "sole_relief", "scuff_relief", "foothold_error"]
    assert find_causes(walk(without=old))[0].cause == "unsure"
    assert find_causes(walk(without=old, true_height={18: -0.15}))[0].cause == "hole"
