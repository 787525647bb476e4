"""What tuning gains on Digit, and at what cost: `python -m experiments.tuning`.

Every walk and every finished part is kept, so repeat the command to carry on.
"""

import itertools
import json
import shutil
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
import tyro
from scipy import stats

import bipedjax as bj
from bipedjax.io.storage import read_json, write_json
from bipedjax.runtime.cache import digest
from bipedjax.study.intervals import trial_rate
from bipedjax.terrain.builtin import NODES, waves
from bipedjax.tuning.evaluator import Evaluator, Purpose, open_evaluator
from bipedjax.tuning.fitted import FittedProblem
from bipedjax.tuning.metrics import Sample, best_region, change
from bipedjax.tuning.options import TuningConfig
from bipedjax.tuning.problem import Terrain, TuningProblem
from bipedjax.tuning.tunables import to_vector
from bipedjax.tuning.tune import ROLLOUTS, make_problem
from experiments import tuning_peers as peers

SHORT = {"start": (12.0, 5.0), "goal": (8.0, 8.0)}  # 5 m
HELD_OUT = "T2", "T3", "T4", "T5"
DELTAS = 0.02, 0.04, 0.08, 0.15, 0.3, 0.5
SLACK = 1.02  # a peer this close to our objective has reached it
RANKED = 20  # configs
SWEPT = 64  # trials at each δ

Row = dict[str, Any]
Part = Literal["gain", "held-out", "line", "ranking", "cma", "delta"]


@dataclass(frozen=True)
class Case:
    """One tuning, and what is measured around it."""

    config: bj.Config
    effort_weight: float
    risk: float
    out: Path

    @property
    def folder(self) -> Path:
        ground = Path(self.config.survey).stem if self.config.survey else self.config.terrain
        route = "full" if self.config.start is None else "short"
        parts = ground, route, self.config.seed, self.effort_weight, self.risk
        return self.out / "-".join(map(str, parts))

    def kept(self, name: str, measure: Callable[[], Row]) -> Row:
        if not (path := self.folder / f"{name}.json").exists():
            write_json(path, measure())
        return read_json(path)

    def tuned(self) -> Row:
        """tuning.json. The tuning has its own walks, so that its time is that of a first one."""
        if not (self.folder / "tuning.json").exists():
            resumed, began = self.folder.exists(), time.perf_counter()
            bj.tune(self.config, self.folder, effort_weight=self.effort_weight, risk=self.risk)
            seconds = None if resumed else time.perf_counter() - began
            write_json(self.folder / "time.json", {"seconds": seconds})
        shutil.copytree(self.folder / ROLLOUTS, self.out / ROLLOUTS, dirs_exist_ok=True)
        return read_json(self.folder / "tuning.json") | self.kept("time", dict)

    @contextmanager
    def opened(self) -> Iterator[tuple[TuningProblem, Evaluator, np.ndarray]]:
        """The problem, its plant, and the tuned vector."""
        options = TuningConfig(self.risk, self.effort_weight).for_digit()
        problem, tuned = make_problem(self.config, options), self.tuned()
        vector = to_vector(
            bj.load_config(self.folder / "tuned.toml"), problem.terrains[0].threshold
        )
        with open_evaluator(problem, (), self.out / ROLLOUTS, bj.Observer()) as evaluator:
            yield problem, evaluator, vector if tuned["change"] else problem.start

    def visited(self, problem: TuningProblem) -> list[np.ndarray]:
        return [problem.start, *(np.array(row["vector"][0]) for row in self.tuned()["history"])]


def past_rubble(out: Path, survey: int, seed: int) -> bj.Config:
    """A survey of 6 m of rubble that thins out towards two sides, too sparse to show its bumps.

    The straight way crosses the roughest of it, and the way round is a fifth longer.
    """
    x, y = np.meshgrid(*[np.linspace(0, 6, NODES)] * 2)
    size = 0.03 * np.clip((5.8 - np.maximum(x, y)) / 2, 0.1, 1)
    points = np.stack([x, y, size * waves(60, 6, (0.45, 1.2))], -1)[::4, ::4].reshape(-1, 3)
    out.mkdir(parents=True, exist_ok=True)
    if not (path := out / f"rubble-{survey}.csv").exists():
        surveyed = np.random.default_rng(survey).permutation(points)[:500]
        np.savetxt(path, surveyed, "%.4f", ",", header="x,y,z", comments="")
    gait, route = bj.GaitConfig(max_step_height=0.1), {"start": (1.5, 5.2), "goal": (5.2, 1.5)}
    mapping = bj.SurveyConfig(seed=survey)
    return bj.Config(survey=str(path), mapping=mapping, gait=gait, sim="mujoco", seed=seed, **route)


def gain(case: Case) -> Row:
    kept = "before", "after", "gain", "change", "met", "sweep", "model_error", "rollouts"
    tuned = case.tuned()
    return {name: tuned[name] for name in kept} | {"seconds": tuned.get("seconds")}


def held_out(case: Case) -> Row:
    """From corner to corner of every other benchmark terrain."""
    with case.opened() as (problem, evaluator, vector):
        rows, trials = {}, problem.options.validation_trials
        for name in HELD_OUT:
            terrain = Terrain(replace(case.config, terrain=name))
            rows[name] = _compare(evaluator, [terrain], problem.start, vector, trials)
        return rows


def line(case: Case) -> Row:
    """`before` is the line search's result, and `after` is ours."""
    with case.opened() as (problem, evaluator, vector):
        best, _ = peers.line_search(problem, evaluator)
        found = {"speed_weight": np.exp(best[4]), "rollouts": evaluator.rollouts}
        trials = problem.options.report_trials
        return found | _compare(evaluator, problem.terrains, best, vector, trials)


def ranking(case: Case) -> Row:
    """The model as it is after the last round, on configs scattered about the default."""
    with case.opened() as (problem, evaluator, _):
        visited = case.visited(problem)
        centre = visited[_last_kept(case.tuned())]
        model = FittedProblem(problem, evaluator, visited, centre, case.risk, bj.Observer())
        unseen = list(
            itertools.islice(peers.scattered(problem, evaluator, case.config.seed), RANKED)
        )
        forecasts = np.array([model.forecast(vector).batch for vector, _ in unseen])
    walked = np.array([metrics.objective for _, metrics in unseen])
    return {
        "rank_correlation": stats.spearmanr(forecasts, walked).statistic,
        "mean_error": np.mean(np.abs(forecasts / walked - 1)),
        "forecast": forecasts,
        "walked": walked,
    }


def cma(case: Case, patience: float) -> Row:
    """Rollouts until one of its configs does as well as ours, on the trials that both search on.

    That favours the peer, whose luckiest config counts. The sweep and the report, which any
    search would need after it, count for neither.
    """
    with case.opened() as (problem, evaluator, _):
        searched = [peers.visit(problem, evaluator, vector)[1] for vector in case.visited(problem)]
        ours, mark = evaluator.rollouts, searched[_last_kept(case.tuned())]
    with case.opened() as (problem, evaluator, _):
        clock, best, began = case.folder / "cma-seconds.json", np.inf, time.perf_counter()
        seconds = read_json(clock)["seconds"] if clock.exists() else {}
        for vector, metrics in peers.cma_es(problem, evaluator, case.config.seed):
            # A walk that is read back from the disk keeps the time that it first took.
            seconds.setdefault(digest(vector), time.perf_counter() - began)
            write_json(clock, {"seconds": seconds})
            began = time.perf_counter()
            best = min(best, metrics.objective if metrics.risk <= case.risk else np.inf)
            if best <= SLACK * mark.objective or evaluator.rollouts >= patience * ours:
                break
        return {
            "ours": {"objective": mark.objective, "rollouts": ours},
            "peer": {"objective": best, "rollouts": evaluator.rollouts},
            "peer_seconds": sum(seconds.values()),
            "peer_reached": best <= SLACK * mark.objective,
        }


def delta(case: Case) -> Row:
    """A finer sweep than the tuning's own, on trials that chose nothing."""
    with case.opened() as (problem, evaluator, vector):
        chosen, trials = float(f"{np.exp(vector[0]):.6g}"), SWEPT
        samples = {
            value: evaluator.sample(
                problem.swept(vector, value), problem.terrains, Purpose.REPORT, trials, "Sweep"
            )
            for value in sorted({*DELTAS, chosen})
        }
    return gain(case) | {
        "chosen": chosen,
        "gradient": case.tuned()["sweep"]["gradient"],
        "range": [np.exp(side[0]) for side in problem.bounds],
        "best_region": best_region(samples, case.risk),
        "finer": {value: _described(sample) for value, sample in samples.items()},
    }


def _last_kept(tuned: Row) -> int:
    """The place of the search's answer among the vectors that it visited."""
    return max((1 + i for i, row in enumerate(tuned["history"]) if row["accepted"][0]), default=0)


def _compare(
    evaluator: Evaluator, terrains: Any, first: np.ndarray, second: np.ndarray, trials: int
) -> Row:
    old, new = (
        evaluator.sample(v, terrains, Purpose.REPORT, trials, "Fresh") for v in (first, second)
    )
    return {
        "before": _described(old),
        "after": _described(new),
        "gain": 1 - new.metrics.objective / old.metrics.objective,
        "change": change(old, new)._asdict(),
    }


def _described(sample: Sample) -> Row:
    risk = trial_rate(sample.metrics.failures, sample.metrics.trials)
    return asdict(sample.metrics) | {"risk": risk._asdict(), "refusal": sample.refusal}


def main(
    out: Path = Path("results", "tuning"),
    parts: tuple[Part, ...] = ("gain", "held-out", "line", "ranking", "cma", "delta"),
    seeds: tuple[int, ...] = (7500, 7501, 7502),
    effort_weights: tuple[float, ...] = (0.05, 0.002),
    risks: tuple[float, ...] = (0.4, 0.1),
    rubble: tuple[int, ...] = (7501, 7400),
    patience: float = 4,
    full: bool = False,
) -> None:
    """Tune Digit in the C engine on T1, and print one line of JSON for each part.

    Args:
        out: Folder for the walks and the results.
        parts: What to measure.
        seeds: Of the survey and the trials. Only `cma` and `ranking` use more than the first.
        effort_weights: Each has its own tuning. Those two use the first, and `delta` the last.
        risks: The targets of `delta`, which tunes past rubble. The other parts aim for 0.1.
        rubble: Seeds of the rubble's surveys and maps, from which its trials' grounds are drawn.
        patience: CMA-ES is stopped at this many times our rollouts.
        full: Have `cma` and `ranking` walk from corner to corner, and not 5 m.
    """
    base = bj.Config(terrain="T1", sim="mujoco", seed=seeds[0])
    measures = {"gain": gain, "held-out": held_out, "line": line, "ranking": ranking}
    measures |= {"cma": lambda case: cma(case, patience), "delta": delta}
    for part in parts:
        if part == "delta":
            rough = (past_rubble(out, survey, seeds[0]) for survey in rubble)
            cases = [Case(each, effort_weights[-1], risk, out) for each in rough for risk in risks]
        elif part in ("cma", "ranking"):
            configs = (replace(base, seed=seed, **({} if full else SHORT)) for seed in seeds)
            cases = [Case(config, effort_weights[0], 0.1, out) for config in configs]
        else:
            cases = [Case(base, weight, 0.1, out) for weight in effort_weights]
        for case in cases:
            name = f"cma-{patience:g}" if part == "cma" else part
            row = case.kept(name, lambda case=case, part=part: measures[part](case))
            print(json.dumps({"case": case.folder.name, "part": part} | row), flush=True)


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (bj.InputError, OSError) as error:
        sys.exit(str(error))
