"""Every planner and engine still walks as the release did."""

import io
import tarfile
from pathlib import Path

import numpy as np
import pytest

from tests.compatibility.walks import FIELDS, WALKS, reference_walk

pytestmark = [pytest.mark.slow, pytest.mark.timeout(600)]
TOLERANCES = {"foothold": 0.015, "com": 0.015, "torque_rms": 1.5}


@pytest.mark.parametrize("name", WALKS)
def test_a_walk_is_the_releases(name, tmp_path):
    with tarfile.open(Path(__file__).with_name("804d2af.tar.xz")) as archive:
        stored = np.load(io.BytesIO(archive.extractfile("./walks.npz").read()))
    walked = reference_walk(name, tmp_path)
    assert np.array_equal(walked["ending"], stored[f"{name}/ending"])
    # Digit's contacts amplify a difference in rounding by thousands within ten steps.
    scale = 0.01 if name.endswith("lipm") else 1
    for field in FIELDS:
        limit = scale * TOLERANCES.get(field, 0.005)
        np.testing.assert_allclose(
            walked[field], stored[f"{name}/{field}"], atol=limit, err_msg=field
        )
