"""Digit in MuJoCo Warp. The walks need the extra `warp`, and compile for minutes on a CPU."""

from dataclasses import replace
from importlib.util import find_spec
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.robots import digit_walker
from bipedjax.robots.digit.parameters import FOOT_SIZE
from bipedjax.robots.engines import warp
from bipedjax.sim.records import Ending
from bipedjax.sim.scan import rollout
from bipedjax.study import batch, calibration, plants
from bipedjax.study.draws import draw_trials
from bipedjax.study.scene import prepare_scene, surveyed_grounds
from bipedjax.study.sizing import Sizing
from bipedjax.terrain.ground import Ground
from tests.robots import tiny

pytestmark = pytest.mark.timeout(60)
needs_warp = pytest.mark.skipif(find_spec("warp") is None, reason="needs the extra `warp`")


@pytest.mark.parametrize("place", [(1.234, 0.777), (0.05, 1.98)])
def test_a_tile_is_the_true_ground_under_the_whole_sole(place):
    random = np.random.default_rng(0)
    ground = Ground(jnp.asarray(random.uniform(0, 0.2, (41, 101)), float), jnp.array([3.0, 2.0]))
    origin, sole = jnp.array([*place, 1.0]), jnp.array([0.1, -0.1, -0.9])
    simulator = warp.WarpSimulator(digit_walker().anatomy, 2, (0.03, 0.05))
    heights, corner = simulator.tile(ground, origin, sole)
    tile = Ground(heights, jnp.array([0.03, 0.05]) * (np.array(heights.shape[::-1]) - 1))
    for angle in np.linspace(0, 2 * np.pi, 8, endpoint=False):
        point = sole[:2] + np.hypot(*FOOT_SIZE[:2]) * jnp.array([np.cos(angle), np.sin(angle)])
        found = origin[2] + corner[2] + 2 * simulator.reach * tile.height(point - corner[:2])
        assert abs(found - ground.height(origin[:2] + point)) < 1e-4


def test_without_warp_the_run_is_refused(monkeypatch):
    monkeypatch.setattr(warp, "find_spec", lambda name: None)
    with pytest.raises(bj.InputError, match="Install the extra `warp`"):
        bj.run(bj.Config(sim="warp"))


@pytest.mark.parametrize(("arch", "message"), [(None, "driver R580"), (70, "capability 7.5")])
def test_a_gpu_that_only_jax_can_use_is_refused_before_any_work(arch, message, monkeypatch):
    wp = SimpleNamespace(
        config=SimpleNamespace(log_level=0),
        LOG_WARNING=0,
        is_cuda_available=lambda: arch is not None,
        get_cuda_supported_archs=lambda: [75, 80],
        get_cuda_device=lambda _: SimpleNamespace(arch=arch),
    )
    backend = SimpleNamespace(WARP_INSTALLED=True, warp=wp, mujoco_warp=object())
    monkeypatch.setattr(warp, "find_spec", lambda name: True)
    monkeypatch.setattr(warp, "_backend", lambda: backend)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("bipedjax.study.evaluate.open_executor", None)
    with pytest.raises(bj.InputError, match=message):
        bj.run(bj.Config(sim="warp"))


def test_a_nan_in_warp_is_not_blamed_on_the_grounds_cells():
    com = np.array([[[1, 1], [np.nan, np.nan]], [[1, 1], [2, 2]]])
    records = {"ending": np.array([Ending.DIVERGED, Ending.FELL]), "steps": np.full(2, 2)}
    [note] = plants.engine_notes(bj.Config(sim="warp"), [records | {"com": com}] * 3)
    assert note.startswith("3 of the trials") and "NaN" in note and "cells" not in note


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
@pytest.mark.timeout(300)
def test_the_loop_has_no_host_callback_so_jax_can_cache_it(job):
    ground = batch.trial_ground(job, 0)
    plant = plants.make_plant(job.config, job.setup.terrain_map, ground)
    trials = draw_trials(job.population, job.seed, job.stream, range(3))
    text = str(jax.make_jaxpr(lambda: rollout(plant, job.setup, ground, trials, 1))())
    assert "ffi_call" in text and "callback" not in text


@needs_warp
@pytest.mark.slow
@pytest.mark.timeout(3000)
class TestWalks:
    def test_a_short_walk_agrees_with_the_c_engine_and_is_the_same_in_another_lane(self, job):
        in_c = replace(job, config=replace(job.config, sim="mujoco"))
        ours, c = (batch.walk_chunk(each, 0, 3, lambda _: None) for each in (job, in_c))
        assert ours["steps"].tolist() == c["steps"].tolist() == [8] * 3 and not ours["fell"].any()
        assert np.linalg.norm(c["foothold"][:, -1, :2] - c["start"], axis=1).min() > 0.5
        gaps = np.linalg.norm(ours["foothold"] - c["foothold"], axis=-1)[c["landed"]]
        assert np.median(gaps) < 0.005 and gaps.max() < 0.02
        moved = batch.walk_chunk(replace(job, steps=3), 2, 3, lambda _: None)
        np.testing.assert_array_equal(moved["com"][0], ours["com"][2, :3])

    def test_a_users_robot_walks_as_in_the_c_engine(self, small, tiny_model):
        ends = {"relief": 0.01, "start": (2, 3), "goal": (3, 3), "trials": 2, "model": tiny_model}
        runs = [
            bj.run(replace(small, sim=sim, **ends), robot=tiny.make) for sim in ("warp", "mujoco")
        ]
        assert runs[0].summary["succeeded"] == 2
        np.testing.assert_allclose(*(run.records["com"][:, :8] for run in runs), atol=0.03)

    def test_too_many_triangles_end_only_their_own_trial_and_are_named(self, job, monkeypatch):
        """In cells of 4 mm a level floor puts hundreds under each sole, and thin posts a few."""
        heights = np.zeros((3, 1501, 1501), np.float32)
        heights[0] = -0.01
        heights[0, ::8, ::8] = 0
        floors = Ground(heights, np.tile(np.float32(job.ground.extent), (3, 1)))
        monkeypatch.setattr(batch, "_grounds", lambda *_, copies: floors)
        records = batch.walk_chunk(replace(job, steps=1), 0, 3, lambda _: None)
        assert records["ending"].tolist() == [Ending.TIMED_OUT, Ending.DIVERGED, Ending.DIVERGED]
        [note] = plants.engine_notes(job.config, [records])
        assert note.startswith("2 of the trials") and "cells of 2 cm" in note
        with pytest.raises(bj.InputError, match="cells of 2 cm"):
            calibration.needed_sizes(job, records)
