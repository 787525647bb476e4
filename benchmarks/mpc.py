"""The footstep MPC against CasADi's compiled SQP and IPOPT: `python -m benchmarks.mpc [--quick]`.

All solve the same problems from the same warm starts, and IPOPT's plans judge the others'. Pin the
process to one core for a fair ratio, since the peers use only one.
"""

import argparse
import functools
import json
import time
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from benchmarks.ipopt import IpoptPlanner
from benchmarks.nlp import PeerPlanner
from benchmarks.problems import Harvest, harvest
from benchmarks.sqp import SqpPlanner
from bipedjax.config import Config, SurveyConfig
from bipedjax.kernels.batches import vectorize
from bipedjax.mpc.buffered import BufferedSolver
from bipedjax.mpc.problem import TOLERANCE
from bipedjax.mpc.solver import solve
from bipedjax.study.intervals import lower_bound
from bipedjax.study.scene import prepare_scene

BATCH = 1024
SEED = 1000
PEERS = {"sqp": "CasADi SQP + DAQP, generated C", "ipopt": "CasADi + IPOPT, warm-started"}
# By our solver and then by peer: the ratios in a batch, and for one solve.
TARGETS = {"newton": {"sqp": (15, 1), "ipopt": (100, 20)}, "gradient": {"sqp": (1, None)}}

Figures = dict[str, Any]  # of one solver: a number, or one for each problem


def measure(quick: bool = False, seed: int = SEED) -> list[dict]:
    """Throughput, latency and quality of each solver. `quick` uses T1 only, and fewer solves."""
    terrains = ["T1"] if quick else ["T1", "T2", "T3"]
    runs = [_run(terrain, 128 if quick else BATCH, seed) for terrain in terrains]
    return [row for solver in TARGETS for row in _rows(solver, runs)]


def _rows(solver: str, runs: list[dict[str, Figures]]) -> list[dict]:
    ours, sqp, ipopt = (
        {key: np.concatenate([np.ravel(run[name][key]) for run in runs]) for key in runs[0][name]}
        for name in (solver, "sqp", "ipopt")
    )
    quality = _quality(ours, ipopt) | {
        "buffered_as_good_as_batch": int(ours["alike"].sum()),
        "buffered_load_ms": 1e3 * np.median(ours["load"]),
        "jitted_solve_ms": 1e3 * np.median(ours["plain"]),
    }

    def row(work: str, peer: str, unit: str, *figures: float) -> dict:
        names = "ours", "peer_figure", "ratio", "target"
        noted = {"sqp": _quality(sqp, ipopt)} if peer == "sqp" else quality
        labels = {"work": f"MPC ({solver}), {work}", "peer": PEERS[peer], "unit": unit}
        return labels | {"quality": noted} | dict(zip(names, figures, strict=True))

    rows = []
    for name, (in_batch, alone) in TARGETS[solver].items():
        peer = sqp if name == "sqp" else ipopt
        # A peer's failures run long, so it is timed on its successes only, and we on everything.
        seconds, built = peer["single"][peer["feasible"]], {"peer_compile_s": peer["build"][0]}
        rates = BATCH / ours["batch"].mean().item(), 1 / seconds.mean().item()
        latencies = 1e3 * np.median(ours["single"]).item(), 1e3 * np.median(seconds).item()
        rows += [
            row("batch of 1,024", name, "solves/s", *rates, rates[0] / rates[1], in_batch)
            | {"compile_s": ours["batch_compile"][0]}
            | built,
            row("one solve", name, "ms, median", *latencies, latencies[1] / latencies[0], alone)
            | {"compile_s": ours["single_compile"][0]}
            | built,
        ][: 2 if alone else 1]
    share = quality["matched"] / quality["peer_solved"]
    return [*rows, row("quality", "ipopt", "share within 1% and 1 mm", share, 1, share, 0.95)]


def _quality(plans: Figures, ipopt: Figures) -> dict[str, float]:
    """How a solver's plans compare with IPOPT's, on the problems that IPOPT solved."""
    solved, pressed = ipopt["feasible"], ipopt["feasible"] & ipopt["pressed"]
    gap = plans["cost"] / ipopt["cost"] - 1
    matched = plans["feasible"] & (plans["violation"] <= TOLERANCE) & (gap <= 0.01)
    return {
        "problems": len(solved),
        "peer_solved": int(solved.sum()),
        "matched": int(matched[solved].sum()),
        "matched_lower_bound": lower_bound(int(matched[solved].sum()), int(solved.sum()), 0.95),
        "with_active_constraints": int(pressed.sum()),
        "matched_with_active_constraints": int(matched[pressed].sum()),
        "cost_gap_99th_percentile": float(np.percentile(gap[solved], 99)),
        "feasible_where_peer_failed": int(plans["feasible"][~solved].sum()),
        "falsely_feasible": int((plans["feasible"] & (plans["violation"] > TOLERANCE)).sum()),
    }


def _run(terrain: str, compared: int, seed: int) -> dict[str, Figures]:
    scene = prepare_scene(Config(terrain=terrain, seed=seed, mapping=SurveyConfig(seed=seed)))
    inputs = jax.device_put(harvest(scene.terrain_map, scene.ground, BATCH, seed))
    model, lanes = (*inputs[:3], inputs.warm.plan.shape[-1]), jax.device_get(inputs[3:])
    singles = [jax.tree.map(lambda leaf, i=i: leaf[i], lanes) for i in range(compared)]
    build, ipopt = _timed(IpoptPlanner, *model)
    seconds, answers = zip(
        *(_timed(ipopt.solve_packed, ipopt.pack(*one)) for one in singles), strict=True
    )
    judge = {
        "single": seconds,
        "build": build,
        "feasible": [answer.solved for answer in answers],
        "cost": [answer.cost for answer in answers],
        "pressed": [np.abs(answer.warm.multipliers[2:]).max() > 0.01 for answer in answers],
    }
    ours = {solver: _ours(solver, inputs, singles, ipopt) for solver in TARGETS}
    return ours | {"ipopt": judge, "sqp": _sqp(model, singles)}


def _sqp(model: tuple, singles: list) -> Figures:
    build, peer = _timed(SqpPlanner, *model)
    seconds, answers = [], []
    for arguments in [peer.pack(*one) for one in singles]:
        peer.load(arguments)
        seconds.append(_timed(peer.run)[0])
        answers.append(peer.answer())
    plans = [(answer.speeds, answer.turns) for answer in answers]
    figures = {"single": seconds, "build": build, "feasible": [each.solved for each in answers]}
    return figures | _judged(peer, singles, plans)


def _judged(judge: PeerPlanner, singles: list, plans: Iterable[tuple]) -> Figures:
    found = [judge.judge(one[0], *plan) for one, plan in zip(singles, plans, strict=False)]
    return {"cost": [each[0] for each in found], "violation": [each[1] for each in found]}


def _ours(solver: str, inputs: Harvest, singles: list, peer: PeerPlanner) -> Figures:
    chosen = functools.partial(solve, solver=solver)
    axes, given = (None, None, None, 0, 0), inputs
    if jax.default_backend() == "cpu":
        batch, given = vectorize(chosen, axes), jax.device_get(inputs)
    else:
        batch = jax.jit(jax.vmap(chosen, axes))
    batch_compile, plans = _compile(lambda: jax.device_get(batch(*given)))
    # Like the peer, a single solve is built for its gait, weights and map, and its buffers are
    # filled off the clock.
    build = functools.partial(BufferedSolver, *inputs[:3], singles[0][0], solver=solver)
    single_compile, single = _compile(build)
    loads, runs, alike = [], [], []
    for one, feasible, cost in zip(singles, plans.feasible, plans.cost, strict=False):
        loads.append(_timed(single.load, *one)[0])
        runs.append(_timed(single.run)[0])
        found = single.solution
        alike.append(found.feasible == feasible and (not feasible or found.cost <= 1.01 * cost))
    plain = jax.jit(functools.partial(chosen, *inputs[:3])).lower(*singles[0]).compile()
    return {
        "batch": np.median([_timed(_ready, batch, *given)[0] for _ in range(15)]),
        "batch_compile": batch_compile,
        "single": runs,
        "load": loads,
        "alike": alike,
        "plain": [_timed(_ready, plain, *one)[0] for one in jax.device_put(singles)],
        "single_compile": single_compile,
        "feasible": plans.feasible[: len(singles)],
    } | _judged(peer, singles, zip(plans.speeds, plans.turns, strict=True))


def _compile(build: Callable) -> tuple[float, Any]:
    """Timed with the cache on disk switched off."""
    was = jax.config.values["jax_enable_compilation_cache"]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        reset_cache()
        return _timed(build)
    finally:
        jax.config.update("jax_enable_compilation_cache", was)
        reset_cache()


def _ready(program: Callable, *arguments: Any) -> None:
    # One array of a compiled program's results is ready only when all are.
    jax.block_until_ready(program(*arguments).status)


def _timed(function: Callable, *arguments: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - start, result


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="one terrain, fewer solves by the peers"
    )
    parser.add_argument("--seed", type=int, default=SEED, help="of the surveys and the walks")
    options = parser.parse_args()
    print(json.dumps(measure(options.quick, options.seed), indent=2))
