"""A config's metrics on a set of trials, and the paired tests that choose among configs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from bipedjax.study.intervals import Estimate, mean

CONFIDENCE = 0.8  # with which trials must show a risk to be within its level

LEAST_AIM, MOST_AIM = 0.3, 0.7  # shares of that level
NEGLIGIBLE, FLAT = 0.02, 0.05  # shares of the objective: between two values, and over a sweep


def allowed_failures(risk: float, trials: int) -> int:
    """The most with which Clopper and Pearson's bound is at most `risk`, or else none."""
    return int(np.sum(special.bdtr(np.arange(1, trials), trials, risk) <= 1 - CONFIDENCE))


def aim(risk: float, trials: int) -> float:
    """The risk to steer for, so that these trials are likely to show it to be within `risk`."""
    likely = float(special.bdtri(allowed_failures(risk, trials), trials, CONFIDENCE))
    return min(max(likely, LEAST_AIM * risk), MOST_AIM * risk)


@dataclass(frozen=True)
class Metrics:
    """Exact means over a set of trials. Over several terrains, the failures are the worst one's."""

    objective: float  # infinite if `run` refuses the config
    time: float  # s
    effort: float  # N² m² s
    failures: int
    trials: int
    usage: float  # of the tube's tightest limit; the metric is certified only below 1

    @property
    def risk(self) -> float:
        return self.failures / self.trials

    @property
    def sound(self) -> bool:
        return self.usage < 1 and math.isfinite(self.objective)

    def within(self, risk: float) -> bool:
        """Whether these trials show the risk to be at most `risk`, or could show no less."""
        return self.failures <= allowed_failures(risk, self.trials)

    def rank(self, risk: float) -> tuple[bool, float, float]:
        """Least is best: the objective counts once the risk is met."""
        return not self.sound, 0 if self.within(risk) else self.risk, self.objective

    @classmethod
    def from_json(cls, content: dict[str, Any]) -> Self:
        values: Any = {key: math.nan if x is None else x for key, x in content.items()}
        return cls(**values)


def over_terrains(each: Sequence[Metrics]) -> Metrics:
    worst = max(each, key=lambda metrics: metrics.risk)
    objective, time, effort = np.mean([(f.objective, f.time, f.effort) for f in each], 0).tolist()
    usage = max(metrics.usage for metrics in each)
    return Metrics(objective, time, effort, worst.failures, worst.trials, usage)


class Sample(NamedTuple):
    """One config's trials. Arrays have the axes (terrains, trials)."""

    loss: np.ndarray  # each trial's part in the loss: their mean is the objective
    time: np.ndarray  # s
    effort: np.ndarray  # N² m² s
    failed: np.ndarray
    usage: np.ndarray  # the same for all trials of a terrain
    refusal: str | None = None  # why `run` would not walk it on one of the terrains

    @classmethod
    def refused(cls, trials: int, reason: str) -> Self:
        endless = np.full((1, trials), np.inf)
        return cls(endless, endless, endless, np.ones((1, trials), bool), endless, reason)

    @classmethod
    def join(cls, samples: Sequence[Self]) -> Self:
        *arrays, refusals = zip(*samples, strict=True)
        joined: Any = map(np.concatenate, arrays)
        return cls(*joined, refusal=next(filter(None, refusals), None))

    @property
    def by_terrain(self) -> list[Metrics]:
        rows = zip(self.loss, self.time, self.effort, self.failed, self.usage, strict=True)
        return [
            Metrics(
                float(loss.mean()),
                float(time.mean()),
                float(effort.mean()),
                int(failed.sum()),
                len(failed),
                float(usage.max()),
            )
            for loss, time, effort, failed, usage in rows
        ]

    @property
    def metrics(self) -> Metrics:
        return over_terrains(self.by_terrain)


def change(before: Sample, after: Sample) -> Estimate:
    """The change of the objective, with its 95% interval. Both walked the same trials."""
    if not (before.metrics.sound and after.metrics.sound):
        return Estimate(math.nan, math.nan, math.nan, before.loss.size)
    differences = (after.loss - before.loss).ravel()
    return mean(differences, np.ones(len(differences)))


def safer(sample: Sample, other: Sample) -> bool:
    """Whether it fails less often than the other on the same trials, by McNemar's test at 5%."""
    saved, lost = (np.sum(a.failed & ~b.failed) for a, b in ((other, sample), (sample, other)))
    return bool(saved and special.bdtr(lost, saved + lost, 0.5) < 0.05)


def is_better(before: Sample, after: Sample, risk: float) -> bool:
    """Whether paired trials show a lower objective at no worse a risk, or a needed lower risk."""
    if not after.metrics.sound:
        return False
    pairs = list(zip(before.by_terrain, after.by_terrain, strict=True))
    if any(new.risk > max(risk, old.risk) for old, new in pairs):
        return False
    needed = not before.metrics.within(risk) and safer(after, before)
    return needed or change(before, after).high < 0


@dataclass(frozen=True)
class Sweep:
    """The tuned config at several values of δ, on the same trials."""

    metrics: dict[float, Metrics]
    region: list[float]  # see `best_region`
    flat: bool  # the region holds them all, and their objectives hardly differ
    gradient: float  # the δ that the descent found
    chosen: float

    @property
    def figures(self) -> dict[float, Metrics]:
        """Another name for `metrics`."""
        return self.metrics


def best_region(samples: Mapping[float, Sample], risk: float) -> list[float]:
    """The values of δ that meet the risk, and that paired trials show no other to beat.

    The best comes first. It must be shown to be within the risk, or the luckiest of the large
    values would win. If none meets the risk, those that fail least stand in for them.
    """
    metrics = {delta: each.metrics for delta, each in samples.items() if each.metrics.sound}
    if not metrics:
        return []
    allowed = max(risk, min(each.risk for each in metrics.values()))
    safe = [delta for delta in metrics if metrics[delta].risk <= allowed]
    safe.sort(key=lambda delta: metrics[delta].rank(risk))

    def as_good(delta: float) -> bool:
        rise = change(samples[safe[0]], samples[delta])
        return not rise.low > 0 or rise.value <= NEGLIGIBLE * abs(metrics[safe[0]].objective)

    return list(filter(as_good, safe))


def choose_delta(samples: Mapping[float, Sample], risk: float, given: float, found: float) -> Sweep:
    """Of the user's δ and the gradient's, the smaller one in the best region; or else the best.

    A smaller δ is a stronger promise, so a larger one must earn its place. If the whole sweep is
    flat, δ stays as it was given.
    """
    region = best_region(samples, risk)
    metrics = {delta: sample.metrics for delta, sample in samples.items()}
    # Trials that scatter too much to tell the values apart do not show them to be alike.
    best, worst = (pick(each.objective for each in metrics.values()) for pick in (min, max))
    flat, chosen = len(region) == len(samples) and worst - best <= FLAT * abs(best), given
    if region and not flat:
        chosen = min((delta for delta in region if delta in (given, found)), default=region[0])
    return Sweep(metrics, sorted(region), flat, found, chosen)
