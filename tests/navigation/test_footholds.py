"""Plans among footholds, judged on the true ground. All maps share one shape and compilation."""

import csv
import re
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage

import bipedjax as bj
from bipedjax.algebra import in_precision
from bipedjax.cli import main
from bipedjax.io.maps import StoredMap
from bipedjax.navigation.footsteps import plan_footsteps
from bipedjax.navigation.setup import ScaleFactors
from bipedjax.terrain.builtin import course
from bipedjax.terrain.site import Frame

X, Y = np.meshgrid(*[np.linspace(0, 5, 251)] * 2)
UNCALIBRATED = "tube", "intervals"


def mapped(heights, known=None):
    """Smoothed a little, as a survey would leave it."""
    return bj.map_from_heights(ndimage.gaussian_filter(heights, 0.6), (5, 5), 0.003, known)


def under_each_sole(heights, steps):
    outline = (np.linspace(-0.1175, 0.1175, 24)[:, None] + [-0.04j, 0, 0.04j]).ravel()
    turned = np.exp(1j * np.radians(steps["heading_deg"]))[:, None] * outline
    places = (steps["x"] + 1j * steps["y"])[:, None] + turned
    return ndimage.map_coordinates(heights, [places.imag / 0.02, places.real / 0.02], order=1)


@pytest.mark.parametrize("name", ["stairs-4", "stairs-4-back", "stones-1"])
def test_every_planned_sole_lies_on_one_tread(name):
    heights, _, start, goal = course(name)
    steps = bj.plan(mapped(heights), start, goal)
    above = under_each_sole(heights, steps) - steps["z"][:, None]
    assert above.max() < 0.02 and np.mean(np.abs(above) < 0.02, axis=1).min() > 0.65
    assert np.abs(steps["height_change_m"]).max() < 0.2 and steps["clearance_m"].min() > 0
    assert set(steps["fault"]) == {""}
    assert np.hypot(steps["x"][-2:].mean() - goal[0], steps["y"][-2:].mean() - goal[1]) < 0.45


def test_wider_tubes_take_the_wide_bridge_and_narrow_ones_the_beam():
    heights, _, start, goal = course("bridges-1")
    setup = bj.make_setup(bj.Config(), mapped(heights))
    asides = []
    for lateral in (0.4, 2.0):
        scales = ScaleFactors.of(lateral=lateral)
        steps = plan_footsteps(replace(setup, planning=scales, reported=scales), start, goal)
        assert set(steps.fault) == {""}
        asides.append(np.abs(steps.position[:, 1] - 2.5).max())
    assert asides[0] < 0.3 and asides[1] > 1


def test_a_plan_is_not_held_between_two_equal_ways():
    wall = 0.6 * (abs(X - 2.5) < 0.2) * (abs(Y - 2.5) < 0.8)
    for start in ((1.0, 2.5), (1.8, 2.5)):
        steps = bj.plan(mapped(wall), start, (4.0, 2.5))
        assert set(steps["fault"]) == {""} and steps["x"][-1] > 3.6 and len(steps["x"]) < 40


@pytest.mark.slow
def test_timed_steps_follow_the_pendulum_exactly_and_are_recorded_with_their_durations():
    heights, _, start, goal = course("leaps-4")
    heights = heights + 0.4  # a site begins at zero
    gait = bj.GaitConfig(step_times=(0.3, 0.5), max_step_length=0.65, max_speed=1.3)
    config = bj.Config(
        sim="lipm", gait=gait, start=start, goal=goal, trials=4, without=UNCALIBRATED
    )
    site = bj.site_from_heights(heights, 5)
    result = bj.simulate(site, bj.survey(site), mapped(heights), None, config, workers=0)
    records, durations = result.records, result.records["duration"]
    assert result.summary["succeeded"] == 4
    assert 0.299 < np.nanmin(durations) < 0.39 and 0.41 < np.nanmax(durations) < 0.501
    assert np.median(records["error"][records["landed"]]) < 1e-3
    assert result.summary["sim_time_mean"] == pytest.approx(np.nansum(durations) / 4)
    planned = bj.plan(mapped(heights), start, goal, config)["time_s"]
    assert len(set(np.diff(planned).round(3))) > 1


def test_a_plan_steps_over_an_unseen_drain_and_rests_on_the_ground_beside_it():
    seen = abs(Y - 2.5 - 0.2 * (X - 2.5)) > 0.07
    steps = bj.plan(mapped(0 * X, seen), (1, 2.6), (4.2, 2.4))
    assert under_each_sole(1.0 * seen, steps).mean(1).min() > 0.7
    assert set(steps["fault"]) == {""} and steps["x"][-1] > 3.8


@pytest.mark.parametrize(
    ("heights", "known", "reason"),
    [
        (0.3 * (X > 2.5), None, r"changes height by 0\.30 m"),
        (0.06 * np.sin(40 * X) * np.sin(37 * Y) * (abs(X - 3) < 0.5), None, "no foothold"),
        (0 * X, abs(X - 2.7) > 0.2, "hole in the survey"),
    ],
    ids=["ledge", "rubble", "unsurveyed"],
)
def test_a_refusal_names_the_place_in_the_files_coordinates(heights, known, reason):
    stored = StoredMap(mapped(heights, known), None, Frame(origin=(1000.0, 0.0, 0.0)))
    with pytest.raises(bj.InputError, match=reason) as refused:
        bj.plan(stored, (1001, 2.5), (1004.2, 2.5))
    assert 1002 < float(re.search(r"past \(([\d.]+),", str(refused.value))[1]) < 1002.7


def test_a_plan_that_lays_soles_across_edges_is_written_and_fails(tmp_path, capsys):
    heights = 0.1 * np.clip(np.floor((X - 1.8) / 0.3), 0, 4)
    survey = bj.survey(bj.site_from_heights(heights, 5))
    bj.save_map(tmp_path / "map.npz", StoredMap(mapped(heights), survey))
    flags = f"--start 1 2.5 --goal 4 2.5 --method baseline --out {tmp_path}"
    assert main(["plan", str(tmp_path / "map.npz"), *flags.split()]) == 3
    assert "Unsafe footsteps" in "".join(capsys.readouterr())
    assert (tmp_path / "footsteps.png").stat().st_size > 10_000
    with (tmp_path / "footsteps.csv").open() as file:
        rows = list(csv.DictReader(file))
    steps = {key: np.array([row[key] for row in rows], float) for key in ("x", "y", "heading_deg")}
    under = under_each_sole(heights, steps)
    across = np.mean(under > under.max(1, keepdims=True) - 0.02, axis=1) < 0.6
    assert across.any() and all(rows[index]["fault"] for index in np.flatnonzero(across))


@pytest.mark.slow
def test_the_loop_over_footholds_keeps_to_users_terms_and_has_the_right_gradient(unoptimised):
    heights = 0.15 * (X > 1.9)
    terrain_map, ground = mapped(heights), bj.terrain.Ground(heights, np.array([5.0, 5.0]))
    north = bj.mpc.Constraint(lambda step: step.foothold[1] - 2.3)
    setup = bj.make_setup(bj.Config(sim="lipm"), terrain_map, terms=[north])
    trials = bj.sim.make_trials([(1.0, 2.6), (1.1, 2.7)], (4.0, 2.35))

    def walked(weight, setup):
        setup = eqx.tree_at(lambda setup: setup.weights.speed, setup, weight)
        records = bj.rollout(
            bj.sim.PendulumPlant(terrain_map.mean), setup, ground, trials, 14
        ).records
        return records.com[:, 5, 0].mean(), records

    with jax.enable_x64():
        setup, both = in_precision(setup), jax.jit(jax.value_and_grad(walked, has_aux=True))
        ((low, _), _), ((high, records), gradient) = (
            both(jnp.float64(weight), setup) for weight in (0.6, 0.6 + 1e-7)
        )
        assert abs(gradient) > 0.01 and gradient == pytest.approx(
            float(high - low) / 1e-7, rel=1e-3
        )
    assert np.nanmin(records.foothold[..., 1]) > 2.29 and np.nanmax(records.true_height) > 0.14
