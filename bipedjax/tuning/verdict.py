"""From a search's answer to a result, by fresh trials of the plant."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bipedjax.config import Config
from bipedjax.study.intervals import Estimate, trial_rate
from bipedjax.tuning.evaluator import Evaluator, Purpose
from bipedjax.tuning.metrics import Metrics, Sample, Sweep, change, choose_delta, is_better
from bipedjax.tuning.problem import Terrain, TuningProblem
from bipedjax.tuning.rounds import model_error
from bipedjax.tuning.search import Found
from bipedjax.tuning.tunables import GAINS, NAMES, to_config

Pair = tuple[Metrics, Metrics]  # before and after


@dataclass(frozen=True)
class Tuning:
    """Every figure is from fresh trials of the config's plant, walked as `run` walks them."""

    config: Config  # tuned for the target risk; the given one if nothing better was found
    risk: float  # the target
    met: bool  # the fresh trials show the risk to be within it, on each terrain
    stopped: str | None  # why the descent ended early
    before: Metrics
    after: Metrics
    curve: dict[float, Metrics]  # for each risk level
    held_out: dict[str, Pair]  # on other terrains
    history: list[dict[str, Any]]  # each iteration or round, with one value for each level
    terrains: dict[str, Pair] = field(default_factory=dict)  # on each that was tuned on
    change: Estimate | None = None  # of the objective, with its 95% interval; None if unchanged
    rejected: Metrics | None = None  # of the search's answer, if it was not better
    sweep: Sweep | None = None
    model_error: float | None = None  # mean relative error of the probes' forecasts
    rollouts: int = 0  # trials of the plant behind all of this
    refusals: dict[str, str] = field(default_factory=dict)  # why `run` refuses it, by terrain
    configs: dict[float, Config] = field(default_factory=dict)  # for each risk level

    @property
    def gain(self) -> float:
        """The share by which the objective fell."""
        if self.before == self.after:
            return 0.0
        return (self.before.objective - self.after.objective) / (abs(self.before.objective) or 1)

    def to_json(self) -> dict[str, Any]:
        def described(metrics: Metrics) -> dict[str, Any]:
            risk = trial_rate(metrics.failures, metrics.trials)
            return asdict(metrics) | {"risk": risk._asdict()}

        def paired(pairs: dict[str, Pair]) -> dict[str, Any]:
            return {
                name: {"before": described(before), "after": described(after)}
                for name, (before, after) in pairs.items()
            }

        def swept(sweep: Sweep) -> dict[str, Any]:
            rows = [{"delta": delta, **described(each)} for delta, each in sweep.metrics.items()]
            names = "region", "flat", "gradient", "chosen"
            return {"figures": rows} | {name: getattr(sweep, name) for name in names}

        size = len(self.history[0]["vector"][0]) if self.history else len(NAMES)
        kept = "risk", "met", "stopped", "gain", "model_error", "rollouts", "refusals", "history"
        return {name: getattr(self, name) for name in kept} | {
            "before": described(self.before),
            "after": described(self.after),
            "change": self.change and self.change._asdict(),
            "rejected": self.rejected and described(self.rejected),
            "curve": [
                {"level": level, **described(metrics), "config": asdict(self.configs[level])}
                for level, metrics in self.curve.items()
            ],
            "terrains": paired(self.terrains),
            "held_out": paired(self.held_out),
            "sweep": self.sweep and swept(self.sweep),
            "vector_names": (*NAMES, *GAINS)[:size],
        }


def conclude(
    problem: TuningProblem, evaluator: Evaluator, found: Found, others: Sequence[Terrain]
) -> Tuning:
    """Settle δ on one set of fresh trials, and judge the result against the start on another."""
    options, terrains, config = problem.options, problem.terrains, problem.terrains[0].config

    def report(vector: np.ndarray, where: Sequence[Terrain]) -> Sample:
        title = f"Fresh trials, {'before' if vector is problem.start else 'tuned'}"
        return evaluator.samples([vector], where, Purpose.REPORT, options.report_trials, title)[0]

    before, answers = report(problem.start, terrains), []
    for level, vector in zip(options.levels, found.vectors, strict=True):
        vector, sweep = _settle_delta(problem, evaluator, vector, level)
        after, rejected = report(vector, terrains), None
        if not is_better(before, after, level):
            if to_config(config, vector, problem.start) != config:
                rejected = after.metrics
            vector, after = problem.start, before
        answers.append((vector, after, sweep, rejected))
    vectors, afters, sweeps, rejections = zip(*answers, strict=True)
    configs = [to_config(config, vector, problem.start) for vector in vectors]
    pairs = {t.name: [report(v, [t]) for v in (problem.start, vectors[0])] for t in terrains}
    held = {t.name: [report(v, [t]) for v in (problem.start, vectors[0])] for t in others}
    return Tuning(
        config=configs[0],
        risk=options.risk,
        met=afters[0].metrics.within(options.risk),
        stopped=found.stopped,
        before=before.metrics,
        after=afters[0].metrics,
        curve={level: after.metrics for level, after in zip(options.levels, afters, strict=True)},
        held_out={name: (old.metrics, new.metrics) for name, (old, new) in held.items()},
        history=found.history,
        terrains={name: (old.metrics, new.metrics) for name, (old, new) in pairs.items()},
        change=None if afters[0] is before else change(before, afters[0]),
        rejected=rejections[0],
        sweep=sweeps[0],
        model_error=model_error(found.history),
        rollouts=evaluator.rollouts,
        refusals={name: new.refusal for name, (_, new) in (pairs | held).items() if new.refusal},
        configs=dict(zip(options.levels, configs, strict=True)),
    )


def _settle_delta(
    problem: TuningProblem, evaluator: Evaluator, vector: np.ndarray, level: float
) -> tuple[np.ndarray, Sweep | None]:
    options, given = problem.options, problem.terrains[0].config.delta
    if "delta" in options.fixed:
        return vector, None
    found = to_config(problem.terrains[0].config, vector, problem.start).delta
    # A value that is next to one of these two would be walked for nothing.
    apart = (d for d in options.sweep if min(abs(math.log(d / x)) for x in (given, found)) > 0.25)
    if len(deltas := sorted({given, found, *apart})) == 1:
        return vector, None
    vectors = {delta: problem.at_delta(vector, delta) for delta in deltas}
    trials = problem.terrains, Purpose.CHOICE, options.validation_trials
    samples = evaluator.samples(list(vectors.values()), *trials, "Sweep of δ")
    sweep = choose_delta(dict(zip(deltas, samples, strict=True)), level, given, found)
    return vectors[sweep.chosen], sweep
