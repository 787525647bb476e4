"""The footstep MPC against CasADi with IPOPT: `python -m benchmarks.mpc [--quick]`.

Both solve the same problems from the same warm starts. Pin the process to one core for a fair
ratio, since IPOPT uses only one.
"""

import argparse
import functools
import json
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from benchmarks.ipopt import IpoptPlanner
from benchmarks.problems import Harvest, harvest
from bipedjax.config import Config, SurveyConfig
from bipedjax.mpc.problem import TOLERANCE
from bipedjax.mpc.solver import solve
from bipedjax.study.intervals import lower_bound
from bipedjax.study.scene import prepare_scene

BATCH = 1024
SEED = 1000
PEER = "CasADi + IPOPT, warm-started"
TARGETS = {"newton": (100, 20), "gradient": (10, 1)}  # ratios in a batch, and for one solve


def measure(quick: bool = False, seed: int = SEED) -> list[dict]:
    """Throughput, latency and quality of each solver. `quick` uses T1 only, and fewer solves."""
    terrains = ["T1"] if quick else ["T1", "T2", "T3"]
    runs = [_run(terrain, 128 if quick else BATCH, seed) for terrain in terrains]
    return [row for solver in TARGETS for row in _rows(solver, [run[solver] for run in runs])]


def _rows(solver: str, runs: list[dict[str, Any]]) -> list[dict]:
    each = {key: np.concatenate([np.ravel(run[key]) for run in runs]) for key in runs[0]}
    solved, pressed = each["peer_solved"], each["peer_solved"] & each["pressed"]
    gap = each["cost"] / each["peer_cost"] - 1
    matched = each["feasible"] & (each["violation"] <= TOLERANCE) & (gap <= 0.01)
    quality = {
        "problems": len(solved),
        "peer_solved": int(solved.sum()),
        "matched": int(matched[solved].sum()),
        "matched_lower_bound": lower_bound(int(matched[solved].sum()), int(solved.sum()), 0.95),
        "with_active_constraints": int(pressed.sum()),
        "matched_with_active_constraints": int(matched[pressed].sum()),
        "cost_gap_99th_percentile": float(np.percentile(gap[solved], 99)),
        "feasible_where_peer_failed": int(each["feasible"][~solved].sum()),
        "falsely_feasible": int((each["feasible"] & (each["violation"] > TOLERANCE)).sum()),
    }

    def row(work: str, ours: float, peer: float, unit: str, ratio: float, target: float) -> dict:
        figures = {"ours": ours, "peer_figure": peer, "ratio": ratio, "target": target}
        return {
            "work": f"MPC ({solver}), {work}",
            "peer": PEER,
            "unit": unit,
            "quality": quality,
        } | {name: float(figure) for name, figure in figures.items()}

    def compiling(key: str) -> dict:
        return {"compile_s": float(each[key][0]), "peer_compile_s": float(each["peer_build"][0])}

    # IPOPT's failures run long, so it is timed on its successes only. We are timed on everything.
    rate, peer_rate = BATCH / each["batch"].mean(), 1 / each["peer"][solved].mean()
    latency, peer_latency = 1e3 * np.median(each["single"]), 1e3 * np.median(each["peer"][solved])
    share, (in_batch, alone) = matched[solved].mean(), TARGETS[solver]
    return [
        row("batch of 1,024", rate, peer_rate, "solves/s", rate / peer_rate, in_batch)
        | compiling("batch_compile"),
        row("one solve", latency, peer_latency, "ms, median", peer_latency / latency, alone)
        | compiling("single_compile"),
        row("quality", share, 1, "share within 1% and 1 mm", share, 0.95),
    ]


def _run(terrain: str, compared: int, seed: int) -> dict[str, dict[str, Any]]:
    scene = prepare_scene(Config(terrain=terrain, seed=seed, mapping=SurveyConfig(seed=seed)))
    inputs = jax.device_put(harvest(scene.terrain_map, scene.ground, BATCH, seed))
    shared, lanes = inputs[:3], jax.device_get(inputs[3:])
    singles = [jax.tree.map(lambda leaf, i=i: leaf[i], lanes) for i in range(compared)]
    peer_build, peer = _timed(IpoptPlanner, *shared, inputs.warm.plan.shape[-1])
    peer_times, answers = zip(
        *(_timed(peer.solve_packed, peer.pack(*one)) for one in singles), strict=True
    )
    theirs = {
        "peer": peer_times,
        "peer_build": peer_build,
        "peer_solved": [answer.solved for answer in answers],
        "peer_cost": [answer.cost for answer in answers],
        "pressed": [np.abs(answer.warm.multipliers[2:]).max() > 0.01 for answer in answers],
    }
    return {solver: _ours(solver, inputs, singles, peer) | theirs for solver in TARGETS}


def _ours(solver: str, inputs: Harvest, singles: list, peer: IpoptPlanner) -> dict[str, Any]:
    chosen = functools.partial(solve, solver=solver)
    batch_compile, batch = _compile(jax.jit(jax.vmap(chosen, (None, None, None, 0, 0))), *inputs)
    plans = jax.device_get(batch(*inputs))
    # Like the peer, a single solve is built for its gait, weights and map, and takes the problem.
    single_compile, single = _compile(jax.jit(functools.partial(chosen, *inputs[:3])), *singles[0])
    judged = [
        peer.judge(problem, plans.speeds[i], plans.turns[i])[:2]
        for i, (problem, _) in enumerate(singles)
    ]
    return {
        "batch": np.median([_timed(batch, *inputs)[0] for _ in range(15)]),
        "batch_compile": batch_compile,
        "single": [_timed(single, *one)[0] for one in jax.device_put(singles)],
        "single_compile": single_compile,
        "feasible": plans.feasible[: len(singles)],
        "cost": [cost for cost, _ in judged],
        "violation": [violation for _, violation in judged],
    }


def _compile(function: Any, *arguments: Any) -> tuple[float, Any]:
    """Timed with the cache on disk switched off."""
    was = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        reset_cache()
        return _timed(lambda: function.lower(*arguments).compile())
    finally:
        jax.config.update("jax_enable_compilation_cache", was)
        reset_cache()


def _timed(function: Callable, *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    # One array of a compiled program's results is ready only when all are.
    if hasattr(result, "status"):
        result.status.block_until_ready()
    return time.perf_counter() - start, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one terrain, fewer IPOPT solves")
    parser.add_argument("--seed", type=int, default=SEED, help="of the surveys and the walks")
    options = parser.parse_args()
    print(json.dumps(measure(options.quick, options.seed), indent=2))
