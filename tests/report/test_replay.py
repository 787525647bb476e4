import sys
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from bipedjax.cli import main
from bipedjax.errors import InputError
from bipedjax.report import opengl
from bipedjax.report.body import dressed_digit
from bipedjax.report.replay import prepare, replay, view
from bipedjax.report.stage import Footprints, build_stage
from bipedjax.robots.digit.model import digit_model
from bipedjax.runtime.progress import Observer
from bipedjax.sim.records import Ending
from bipedjax.terrain.ground import Ground

SMALL = {"size": (96, 64), "window": (1.0, 1.25), "every": 2}


@pytest.fixture(scope="module")
def walked(variant):
    """The pendulum's run, with a rigid Digit that glides along x at 1 m/s."""
    result = variant(sim="mujoco")
    steps = result.records["steps"][0]
    poses = np.tile(digit_model().qpos0, (10 * steps, 1))
    poses[:, 0], poses[:, 1:3] = 0.04 * (1 + np.arange(len(poses))), (3, 1.1)
    trace = result.traces[0] | {"pose": poses.reshape(steps, 10, -1)}
    return replace(result, traces={0: trace})


def or_skip(render):
    try:
        return render()
    except InputError as error:
        if "No working OpenGL" in str(error) or "needs ffmpeg" in str(error):
            pytest.skip(str(error))
        raise


def test_the_shell_changes_neither_joints_nor_masses():
    dressed, bare = dressed_digit().compile(), digit_model()
    for name in ("qpos0", "jnt_axis", "body_pos", "body_mass", "body_inertia"):
        np.testing.assert_allclose(getattr(dressed, name), getattr(bare, name), atol=1e-9)
    assert dressed.geom_contype.sum() == bare.geom_contype.sum()


def test_frames_and_footprints_are_at_the_recorded_times_and_places(walked):
    model, take = prepare(walked, 0, (1.0, 1.25), 2, 60, Observer())
    np.testing.assert_allclose(take["poses"][:, 0], [1.0, 1.08, 1.16, 1.24])
    landed = walked.records["landed"][0]
    places = model.geom_pos[take["prints"]]
    np.testing.assert_allclose(places[:, :2], walked.records["foothold"][0, landed, :2], atol=1e-5)
    np.testing.assert_allclose(places[:, 2], walked.records["true_height"][0, landed], atol=0.005)


def test_poses_stop_where_a_trial_diverged(walked):
    poses = walked.traces[0]["pose"].copy()
    poses[2, 5:] = np.nan
    broken = replace(walked, traces={0: walked.traces[0] | {"pose": poses}})
    _, take = prepare(broken, 0, None, 1, 60, Observer())
    assert len(take["poses"]) == 25 and np.isfinite(take["cameras"]).all()


def test_a_gif_shows_digit_at_true_speed_and_replaces_nothing_unasked(walked, tmp_path):
    path = tmp_path / "clip.gif"
    path.write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        replay(walked, 0, path, **SMALL)
    assert path.read_text() == "mine"
    or_skip(lambda: replay(walked, 0, path, overwrite=True, **SMALL))
    with Image.open(path) as gif:
        assert (gif.size, gif.n_frames, gif.info["duration"]) == ((96, 64), 4, 80)
        red, green, blue = np.asarray(gif.convert("RGB"), int)[:, 32:64].T
    assert np.sum((green > red + 60) & (blue > red + 60)) > 20  # the teal torso, in the middle


def test_an_mp4_holds_every_frame(walked, tmp_path):
    ffmpeg = pytest.importorskip("imageio_ffmpeg")
    path = or_skip(lambda: replay(walked, 0, tmp_path / "-a b.mp4", **SMALL))
    assert ffmpeg.count_frames_and_secs(str(path))[0] == 4


def test_a_hole_is_painted_where_it_is():
    known = np.ones((21, 31), bool)
    known[:8, 20:] = False  # south-east
    ground = Ground(np.zeros((21, 31), np.float32), np.array([6.0, 4.0], np.float32))
    none = Footprints(np.zeros((0, 2)), np.zeros(0), np.zeros(0, bool))
    model = build_stage(ground, known, none, np.array([3.0, 2.0]))
    corners = [(5, 0.7), (1, 0.7), (5, 3.3), (1, 3.3)]
    take = {
        "size": np.array([16, 16]),
        "times": np.zeros(4),
        "poses": np.tile(model.qpos0, (4, 1)),
        "cameras": np.array([(*corner, 0, 90, -89, 0.5) for corner in corners]),
        "prints": np.zeros(0, int),
        "landings": np.zeros(0),
    }
    hole, *others = or_skip(lambda: [frame.mean() for frame in opengl.frames(model, take)])
    assert hole < 0.7 * min(others)


def test_without_opengl_it_says_what_to_install_and_leaves_no_file(walked, tmp_path, monkeypatch):
    monkeypatch.setenv("MUJOCO_GL", "disable")
    with pytest.raises(InputError, match="apt install libosmesa6"):
        replay(walked, 0, tmp_path / "clip.gif", **SMALL)
    assert not list(tmp_path.iterdir())


def test_without_ffmpeg_it_says_what_to_install(walked, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "imageio_ffmpeg", None)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="pip install imageio-ffmpeg"):
        replay(walked, 0, tmp_path / "clip.mp4")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_the_viewer_says_so(walked, monkeypatch):
    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    with pytest.raises(InputError, match="needs a display"):
        view(walked, 0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trial": 4}, "trials 0 to 3"),
        ({"out": "clip.avi"}, ".gif or .mp4"),
        ({"window": (900, 901)}, "lasts"),
        ({"window": (2, 1)}, "later end"),
        ({"size": (0, 100)}, "pixels"),
        ({"size": (4096, 4096)}, "too much for a GIF"),
        ({"size": (101, 100), "out": "clip.mp4"}, "even"),
        ({"every": 0}, "every"),
    ],
)
def test_bad_options_name_their_cause(walked, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=message):
        replay(walked, **{"trial": 0, "out": "clip.gif"} | options)


def test_a_refused_trial_has_nothing_to_show(variant, end, tmp_path):
    result = variant(edit=lambda records: end(records, 0, 0, Ending.REFUSED), sim="mjx")
    with pytest.raises(InputError, match="took no step"):
        replay(result, 0, tmp_path / "clip.gif")


def test_the_command_refuses_a_pendulum(small_run, capsys):
    assert main(["replay", str(small_run.directory), "--trial", "1"]) == 2
    assert "no body" in capsys.readouterr().err
