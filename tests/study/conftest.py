"""A walker that simulates nothing, for the tests of folders, hashes and resuming."""

from dataclasses import fields

import numpy as np
import pytest

from bipedjax.sim.records import Ending, Record
from bipedjax.study import batch, runner

STEPS = 4
FLAGS = {"active": True, "landed": True, "standing": False, "fell": False, "in_hole": False}
WIDTHS = {"foothold": (3,), "com": (2,), "reference": (2,)}


def fake_records(job, index):
    """Like a real trial's, they depend on the seed, the stream and the index alone."""
    random = np.random.default_rng([job.seed, job.stream, index])
    floats = [field.name for field in fields(Record) if field.default is not None]
    floats.append("lateral_score")
    steps = {name: random.uniform(0.01, 0.1, (STEPS, *WIDTHS.get(name, ()))) for name in floats}
    steps |= {name: np.zeros(STEPS, int) for name in ("phase", "status", "fallback")}
    steps |= {name: np.full(STEPS, value) for name, value in FLAGS.items()}
    ends = dict(zip(("start", "goal"), random.uniform(1, 5, (2, 2)), strict=True))
    trial = {"index": index, "ending": int(Ending.REACHED), "steps": STEPS}
    return steps | ends | trial | {"threshold": 0.1, "certified": True}


@pytest.fixture
def walked(monkeypatch, tmp_path_factory):
    """Puts the fake in the walker's place, and lists the (stream, trials) of each chunk."""
    chunks, cache = [], tmp_path_factory.mktemp("fake-calibrations")

    def walk_chunk(job, first, stop, report):
        chunks.append((job.stream.name, range(first, stop)))
        trials = [fake_records(job, index) for index in range(first, stop)]
        return {name: np.array([trial[name] for trial in trials]) for name in trials[0]}

    monkeypatch.setattr(runner, "walk_chunk", walk_chunk)
    monkeypatch.setattr(runner, "compile_job", lambda job, _: batch.batch_size(job))
    for module in ("calibration", "evaluate"):  # no other test may find a fake calibration
        monkeypatch.setattr(f"bipedjax.study.{module}.cache_dir", lambda _: cache)
    return chunks
