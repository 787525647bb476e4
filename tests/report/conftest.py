"""Variants of one real run, with the summary recomputed from the changed records."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from bipedjax.io.storage import plain
from bipedjax.runtime.arrays import is_per_step, pad_steps
from bipedjax.study.plants import pose_joints
from bipedjax.study.statistics import summarise
from bipedjax.study.success import succeeded


@pytest.fixture(scope="session")
def variant(small_run):
    stored = dict(small_run.records)
    del stored["format"]

    def make(trials=range(4), edit=lambda records: None, **settings):
        records = {name: values[list(trials)] for name, values in stored.items()}
        edit(records)
        records["succeeded"] = succeeded(records)
        config = replace(small_run.config, trials=len(trials), **settings)
        summary = small_run.summary | plain(summarise(records) | {"config": asdict(config)})
        summary["pose_joints"] = pose_joints(config)
        traces = {
            trial: {name: values[: records["steps"][trial]] for name, values in trace.items()}
            for trial, trace in small_run.traces.items()
            if trial < len(trials)
        }
        return replace(small_run, config=config, summary=summary, records=records, traces=traces)

    return make


@pytest.fixture(scope="session")
def end():
    def cut(records, trial, steps, ending):
        """End a trial early."""
        for name, values in records.items():
            if is_per_step(name):
                values[trial] = pad_steps(values[np.newaxis, trial, :steps], values.shape[1])[0]
        records["steps"][trial], records["ending"][trial] = steps, ending

    return cut
