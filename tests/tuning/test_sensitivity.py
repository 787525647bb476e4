from dataclasses import replace

import jax
import numpy as np
import pytest

import bipedjax as bj
from bipedjax.tuning import sensitivity
from bipedjax.tuning.sensitivity import NAMES, errors_and_slopes


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.long
def test_digits_sensitivities_match_central_differences(small, monkeypatch):
    # A trace in float32 comes first, so that any constant that it left behind would be used.
    setup = bj.make_setup(small, bj.map_from_heights(np.zeros((9, 9)), (6, 6)))
    world = bj.MjxPlant(), setup, bj.load_site("T4").ground, bj.sim.make_trials((1, 1), (5, 5))
    kept = jax.jit(lambda *world: bj.rollout(*world, 2)).trace(*world)
    assert kept.out_info.records.error.dtype == np.float32
    nudges, differences = 1e-6 * np.eye(len(NAMES)), []

    def with_nudged_walks(config, steps, logs, directions):
        """They ride along with the real call, since another would trace the loop again."""
        rows = np.vstack([logs, nudges, -nudges]), np.vstack([directions] * 3)
        asked, above, below = np.split(errors_and_slopes(config, steps, *rows), 3, axis=1)
        differences.extend(np.log(above[0] / below[0]) / 2e-6)
        return asked

    monkeypatch.setattr(sensitivity, "errors_and_slopes", with_nudged_walks)
    found = bj.sensitivities(replace(small, method="calibrated"), steps=3)
    assert all(found.values())
    assert [found[name] for name in NAMES] == pytest.approx(differences, rel=1e-3)


def test_a_step_that_only_stands_has_none():
    with pytest.raises(bj.InputError, match="Use 2 or more"):
        bj.sensitivities(steps=1)
