"""Every planner and engine still walks as the release did."""

import io
import tarfile
from pathlib import Path

import numpy as np
import pytest

from tests.compatibility.walks import FIELDS, WALKS, reference_walk

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
TOLERANCES = {"foothold": 0.015, "com": 0.015, "torque_rms": 1.5}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.long] * (n == "footholds-mujoco")) for n in WALKS]
)
def test_a_walk_is_the_releases(name, tmp_path):
    with tarfile.open(Path(__file__).with_name("804d2af.tar.xz")) as archive:
        stored = np.load(io.BytesIO(archive.extractfile("./walks.npz").read()))
    walked = reference_walk(name, tmp_path)
    assert np.array_equal(walked["ending"], stored[f"{name}/ending"])
    old = {field: stored[f"{name}/{field}"] for field in FIELDS}
    steps = None
    if name.startswith("velocity") or name.endswith("lipm"):
        scale = 0.01 if name.endswith("lipm") else 1
        limits = {field: scale * TOLERANCES.get(field, 0.005) for field in FIELDS}
    else:  # Digit's controller may be improved, but takes the same steps and tracks about as well
        steps = 4 if name.startswith("footholds") else 6  # until choices part
        limits = {"foothold": 0.1, "com": 0.1, "half_width": 0.005}
        assert np.nanmean(walked["error"]) < 1.4 * np.nanmean(old["error"])
    for field, limit in limits.items():
        pair = walked[field][:, :steps], old[field][:, :steps]
        np.testing.assert_allclose(*pair, atol=limit, err_msg=field)
