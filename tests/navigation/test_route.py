import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bipedjax.config import Config, GaitConfig, VariationConfig
from bipedjax.errors import InputError
from bipedjax.io.elevation.elevation import Elevation
from bipedjax.io.maps import StoredMap, load_map, save_map
from bipedjax.io.sites import site_from_elevation
from bipedjax.navigation.assembly import make_setup
from bipedjax.navigation.refusal import require_route
from bipedjax.navigation.route import Route
from bipedjax.terrain.map import map_from_heights
from bipedjax.terrain.survey import split_survey

X, Y = np.meshgrid(*[np.linspace(0, 10, 51)] * 2)
LEVEL = np.zeros_like(X)
RADIUS = np.hypot(X - 3, Y - 5)


def setup_on(heights, known=None, error=0.02, **options):
    return make_setup(Config(**options), map_from_heights(heights, (10.0, 10.0), error, known))


def follow(route, start, goal):
    path, direction = [np.array(start, np.float32)], jax.jit(Route.direction)
    while np.linalg.norm(path[-1] - goal) > 0.2 and len(path) < 300:
        path.append(path[-1] + 0.1 * np.asarray(direction(route, path[-1], jnp.array(goal))))
    return np.array(path)


@pytest.mark.parametrize("start", [(2.0, 5.0), (2.0, 2.0), (3.0, 7.0)])
def test_on_level_ground_the_cost_is_the_distance_and_the_way_is_straight(start):
    goal = (8.0, 5.0)
    route = require_route(setup_on(LEVEL), start, goal).route
    distance = np.linalg.norm(np.subtract(goal, start))
    assert route.cost_to_go(jnp.array(start)) == pytest.approx(distance, abs=0.45)
    assert 0.1 * len(follow(route, start, goal)) < 1.02 * distance


def test_the_way_round_a_wall_is_close_to_the_shortest():
    start, goal = (2.0, 3.0), (8.0, 3.0)
    wall = (abs(X - 5) < 0.5) & (Y < 6)
    path = follow(require_route(setup_on(0.5 * wall), start, goal).route, start, goal)
    assert path[abs(path[:, 0] - 5) < 0.6, 1].min() > 6.3
    shortest = 2 * np.hypot(2.5, 3) + 1  # touching both corners
    assert shortest < 0.1 * len(path) < 1.3 * shortest


def test_a_marginal_ridge_is_crossed_when_there_is_no_other_way():
    start, goal = (2.0, 5.0), (8.0, 5.0)
    ridge = np.maximum(0.5 - 0.6 * abs(X - 5), 0)  # a step straight up it rises 0.2 m
    assert require_route(setup_on(ridge), start, goal).route.cost_to_go(jnp.array(start)) > 8


@pytest.mark.parametrize(
    ("ground", "reason"),
    [
        ({"heights": 1.0 * (X > 6)}, "goal is on top of a cliff 1.00 m high"),
        ({"heights": 0.5 * (abs(RADIUS - 1.5) < 0.4)}, "start is enclosed by ground too steep"),
        ({"known": abs(RADIUS - 1.5) > 0.4}, "start is enclosed by obstacles, or holes"),
        ({"known": np.hypot(X - 8, Y - 5) > 1}, "goal is in a hole"),
        ({"heights": 1.5 * np.maximum(X - 6, 0)}, "goal is on ground too steep"),
        ({"gait": GaitConfig(max_step_height=0.02)}, "error bound is 0.029 m"),
        ({"gait": GaitConfig(max_speed=0.02)}, "positive orbital energy only above"),
    ],
)
def test_a_refusal_names_its_cause(ground, reason):
    with pytest.raises(InputError, match=reason):
        require_route(setup_on(**{"heights": LEVEL} | ground), (3.0, 5.0), (8.0, 5.0))


def test_a_goal_off_the_map_is_refused():
    with pytest.raises(InputError, match="goal is off the map"):
        require_route(setup_on(LEVEL), (3.0, 5.0), (11.0, 5.0))


@pytest.mark.parametrize(
    ("heights", "cause"),
    [([], "is unseen"), ([1.2, 1.3], r"beam .* 1\.20 m of headroom"), ([0.2, 1.2], "an obstacle")],
)
def test_a_stored_survey_tells_what_a_hole_is(tmp_path, heights, cause):
    points = np.dstack([X, Y, LEVEL])[(abs(X - 5) > 0.7) | bool(heights)]
    across = np.reshape([(5, y, z) for y in Y[:, 0] for z in heights], (-1, 3))
    site = site_from_elevation(Elevation(points, obstacles=across, obstacle_radius=0.3))
    setup = setup_on(LEVEL, site.known)
    save_map(tmp_path / "map.npz", StoredMap(setup.terrain_map, split_survey(site)))
    with pytest.raises(InputError, match=cause):
        require_route(setup, (3.0, 5.0), (8.0, 5.0), None, load_map(tmp_path / "map.npz").survey)


def test_on_slippery_ground_the_route_goes_round_a_ridge_that_it_would_cross():
    start, goal = (2.0, 5.0), (8.0, 5.0)
    ridge = np.maximum(0.35 - 0.4 * abs(X - 5), 0) * np.clip((7.5 - Y) / 1.5, 0, 1)
    slippery = VariationConfig(ground_friction=(0.5, 0.9))
    paths = [
        follow(require_route(setup_on(ridge, **options), start, goal).route, start, goal)
        for options in ({}, {"vary": slippery})
    ]
    assert paths[0][:, 1].max() < 5.5 and paths[1][:, 1].max() > 6.3
