"""Digit in MuJoCo Warp. The walks need the extra `warp`, and compile for minutes on a CPU."""

from dataclasses import replace
from importlib.util import find_spec

import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.robots.digit.warp_plant import _DEPTH, WarpSimulator
from bipedjax.study import batch, plants
from bipedjax.study.lanes import Sizing
from bipedjax.study.scene import prepare_scene, surveyed_grounds
from bipedjax.terrain.ground import Ground

pytestmark = pytest.mark.timeout(60)
needs_warp = pytest.mark.skipif(find_spec("warp") is None, reason="needs the extra `warp`")


@pytest.mark.parametrize("place", [(1.234, 0.777), (0.05, 1.98)])
def test_a_tile_is_the_true_ground_under_the_whole_sole(place):
    random = np.random.default_rng(0)
    ground = Ground(jnp.asarray(random.uniform(0, 0.2, (41, 101)), float), jnp.array([3.0, 2.0]))
    origin, sole = jnp.array([*place, 1.0]), jnp.array([0.1, -0.1, -0.9])
    heights, corner = WarpSimulator((0.03, 0.05)).tile(ground, origin, sole)
    tile = Ground(heights, jnp.array([0.03, 0.05]) * (np.array(heights.shape[::-1]) - 1))
    for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False):
        point = sole[:2] + np.hypot(*FOOT_SIZE[:2]) * jnp.array([np.cos(angle), np.sin(angle)])
        found = origin[2] + corner[2] + 2 * _DEPTH * tile.height(point - corner[:2])
        assert abs(found - ground.height(origin[:2] + point)) < 1e-4


def test_without_warp_or_with_another_robot_the_run_is_refused(monkeypatch):
    monkeypatch.setattr(plants, "find_spec", lambda name: None)
    with pytest.raises(bj.InputError, match="Install the extra `warp`"):
        bj.run(bj.Config(sim="warp"))
    with pytest.raises(bj.InputError, match="only Digit"):
        plants.find_walker(bj.Config(sim="warp"), "robot.py:make")


@pytest.fixture(scope="module")
def job(small):
    """Three robots of different masses, each on a ground of its own."""
    vary = bj.VariationConfig(mass=0.05, friction=0.1)
    config = replace(small, sim="warp", trials=3, vary=vary)
    scene = prepare_scene(config)
    job = batch.make_job(config, scene, bj.make_setup(config, scene.terrain_map))
    grounds = surveyed_grounds(scene, rough=False)
    return replace(job, ground=grounds, steps=8, sizing=Sizing(asked=3))


@needs_warp
@pytest.mark.slow
@pytest.mark.timeout(3000)
class TestWalks:
    def test_a_short_walk_agrees_with_the_c_engine(self, job):
        in_c = replace(job, config=replace(job.config, sim="mujoco"))
        warp, c = (batch.walk_chunk(each, 0, 3, lambda _: None) for each in (job, in_c))
        assert warp["steps"].tolist() == c["steps"].tolist() == [8] * 3 and not warp["fell"].any()
        assert np.linalg.norm(c["foothold"][:, -1, :2] - c["start"], axis=1).min() > 0.5
        gaps = np.linalg.norm(warp["foothold"] - c["foothold"], axis=-1)[c["landed"]]
        assert np.median(gaps) < 0.005 and gaps.max() < 0.02

    def test_more_contacts_than_warp_has_room_for_are_an_error(self, job):
        """A level floor in cells of 4 mm puts hundreds of triangles under each sole."""
        floor = Ground(np.zeros((1501, 1501), np.float32), job.ground.extent.astype(np.float32))
        with pytest.raises(bj.InputError, match="no room for all contacts"):
            batch.walk_chunk(replace(job, ground=floor, steps=1), 0, 1, lambda _: None)
