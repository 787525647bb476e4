from dataclasses import replace

import numpy as np
import pytest

import bipedjax as bj
from bipedjax.study.sensitivity import NAMES, error_and_slope


@pytest.mark.timeout(600)
def test_digits_sensitivities_match_central_differences(small):
    config = replace(small, method="calibrated")
    found, evaluate = bj.sensitivities(config, steps=3), error_and_slope(config, 3)
    for name, direction in zip(NAMES, np.eye(len(NAMES)), strict=True):
        above, below = (evaluate(nudge * direction, direction)[0] for nudge in (1e-6, -1e-6))
        assert found[name] != 0
        assert found[name] == pytest.approx(np.log(above / below) / 2e-6, rel=0.05), name


def test_a_stride_that_only_stands_has_none():
    with pytest.raises(bj.InputError, match="Use 2 or more"):
        bj.sensitivities(steps=1)
