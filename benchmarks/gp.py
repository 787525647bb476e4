"""The GP fit on 490 points, against the same kernel through GPJax's stock objective.

Both sides start from the same model and take the same Adam steps inside one compiled scan.
"""

import argparse
import itertools
import json
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import gpjax as gpx
import jax
import numpy as np
from gpjax.kernels.computations import DenseKernelComputation

from bipedjax.io.sites import load_site
from bipedjax.terrain import gp
from bipedjax.terrain.kernel import AttentiveKernel
from bipedjax.terrain.objective import negative_evidence
from bipedjax.terrain.survey import Survey, survey
from bipedjax.xla import COMPILER_OPTIONS

TARGET = 3.0
SEED = 1000


def stock_objective(model: Any, data: gpx.Dataset) -> jax.Array:
    return -gpx.objectives.conjugate_mll(model, data)


def measure(quick: bool = False) -> list[dict[str, Any]]:
    names = ("T3",) if quick else ("T1", "T3", "T4", "jacksboro")
    surveys = [survey(load_site(name), seed=SEED) for name in names]
    with jax.enable_x64():
        ours = _time(surveys, negative_evidence, False, COMPILER_OPTIONS)
        # The peer gets whichever matrix builder and compiler options suit it best.
        best = min(
            itertools.product((True, False), (COMPILER_OPTIONS, {})),
            key=lambda choice: _time(surveys[:1], stock_objective, *choice)["seconds"],
        )
        jax.clear_caches()  # so that its compilation is timed
        peer = _time(surveys, stock_objective, *best)
    worst = float(np.max(np.divide(ours["errors"], peer["errors"])))
    return [
        {
            "work": "GP fit, 490 points",
            "peer": "the same kernel through GPJax's stock objective",
            "ours": ours["seconds"],
            "peer_figure": peer["seconds"],
            "unit": "s per fit",
            "ratio": peer["seconds"] / ours["seconds"],
            "target": TARGET,
            "quality": (
                f"held-out RMS error {1000 * np.mean(ours['errors']):.2f} mm against "
                f"{1000 * np.mean(peer['errors']):.2f} mm over {', '.join(names)}; "
                f"worst ratio {worst:.4f}"
            ),
            "compile_s": ours["compile_s"],
            "peer_compile_s": peer["compile_s"],
            "cpu_ratio": peer["cpu_seconds"] / ours["cpu_seconds"],
        }
    ]


def _time(surveys: list[Survey], objective: Callable, dense: bool, options: dict) -> dict[str, Any]:
    """Mean time of a fit. The first is run twice, and the difference is its compilation."""
    walls, cpus, errors = [], [], []
    for sample in [surveys[0], *surveys]:
        process = gp.untrained(sample.train, sample.extent, "attentive", SEED)
        if dense:
            kernel = AttentiveKernel(jax.random.key(SEED), compute_engine=_DENSE)
            model = eqx.tree_at(lambda model: model.prior.kernel, process.model, kernel)
            process = process._replace(model=model)
        wall, cpu = time.perf_counter(), time.process_time()
        process = gp.train(process, SEED, objective, options)
        jax.block_until_ready(process.model)
        walls.append(time.perf_counter() - wall)
        cpus.append(time.process_time() - cpu)
        unseen = np.concatenate([sample.calibration, sample.spare])
        residuals = unseen[:, 2] - gp.predict(process, unseen[:, :2]).mean
        errors.append(float(np.sqrt(np.mean(residuals**2))))
    return {
        "seconds": float(np.mean(walls[1:])),
        "cpu_seconds": float(np.mean(cpus[1:])),
        "compile_s": max(walls[0] - walls[1], 0.0),
        "errors": errors[1:],
    }


_DENSE = DenseKernelComputation()

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one terrain instead of four")
    print(json.dumps(measure(parser.parse_args().quick), indent=2))
