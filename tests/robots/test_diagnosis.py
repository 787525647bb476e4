"""What `check` says of a robot that walks, but not as it is told."""

import pytest

from bipedjax.robots.diagnosis import Tracking, _remarks


@pytest.mark.parametrize(
    ("drift", "sign", "said"),
    [(0, 1, []), (0, -1, ["other way"]), (-0.3, 1, ["drifts"]), (0.3, -1, ["drifts", "other way"])],
)
def test_a_drift_is_told_from_a_flipped_sign(drift, sign, said):
    commands = {"stand": (0, 0, 0), "left": (0, 0.2, 0)}
    commands |= dict.fromkeys(("forward", "slow", "creep"), (0.3, 0, 0))
    walks = [Tracking(n, c, (c[0], drift + sign * c[1], 0), None) for n, c in commands.items()]
    assert all(words in remark for words, remark in zip(said, _remarks(walks), strict=True))
