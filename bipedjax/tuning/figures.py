"""How a config did on a set of trials, and whether that differs from how another did."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from bipedjax.study.intervals import Estimate, mean

CONFIDENCE = 0.8  # with which trials must show a risk to be within its level

LEAST_AIM, MOST_AIM = 0.3, 0.7  # shares of that level


def allowed_failures(risk: float, trials: int) -> int:
    """The most with which Clopper and Pearson's bound is at most `risk`, or else none."""
    return int(np.sum(special.bdtr(np.arange(1, trials), trials, risk) <= 1 - CONFIDENCE))


def aim(risk: float, trials: int) -> float:
    """The risk to steer for, so that these trials are likely to show it to be within `risk`."""
    likely = float(special.bdtri(allowed_failures(risk, trials), trials, CONFIDENCE))
    return min(max(likely, LEAST_AIM * risk), MOST_AIM * risk)


@dataclass(frozen=True)
class Figures:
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


def over_terrains(each: Sequence[Figures]) -> Figures:
    worst = max(each, key=lambda figures: figures.risk)
    objective, time, effort = np.mean([(f.objective, f.time, f.effort) for f in each], 0).tolist()
    usage = max(figures.usage for figures in each)
    return Figures(objective, time, effort, worst.failures, worst.trials, usage)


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
    def by_terrain(self) -> list[Figures]:
        rows = zip(self.loss, self.time, self.effort, self.failed, self.usage, strict=True)
        return [
            Figures(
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
    def figures(self) -> Figures:
        return over_terrains(self.by_terrain)


def change(before: Sample, after: Sample) -> Estimate:
    """The change of the objective, with its 95% interval. Both walked the same trials."""
    if not (before.figures.sound and after.figures.sound):
        return Estimate(math.nan, math.nan, math.nan, before.loss.size)
    differences = (after.loss - before.loss).ravel()
    return mean(differences, np.ones(len(differences)))


def safer(sample: Sample, other: Sample) -> bool:
    """Whether it fails less often than the other on the same trials, by McNemar's test at 5%."""
    saved, lost = (np.sum(a.failed & ~b.failed) for a, b in ((other, sample), (sample, other)))
    return bool(saved and special.bdtr(lost, saved + lost, 0.5) < 0.05)


def is_better(before: Sample, after: Sample, risk: float) -> bool:
    """Whether paired trials show a lower objective at no worse a risk, or a needed lower risk."""
    if not after.figures.sound:
        return False
    pairs = list(zip(before.by_terrain, after.by_terrain, strict=True))
    if any(new.risk > max(risk, old.risk) for old, new in pairs):
        return False
    needed = not before.figures.within(risk) and safer(after, before)
    return needed or change(before, after).high < 0
