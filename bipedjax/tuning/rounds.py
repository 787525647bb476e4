"""Descend a fitted model within a trust region, walk the result on the plant, and refit.

A route jumps when δ opens or closes ground to it, so each round first scans δ on the model. δ may
move among the neighbours that cost within 2% of the cheapest, and leaps to them only while the
trust region is at least as large as at first. The region grows after a round that gave half of its
forecast gain, and is halved after one that is not kept.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from bipedjax.errors import InputError
from bipedjax.tuning.descent import FIRST_MULTIPLIER, SHARES, costs
from bipedjax.tuning.metrics import NEGLIGIBLE, Sample

FIRST_RADIUS, LARGEST_RADIUS = 0.8, 1.6  # in logarithms, times each tunable's share
MODEL_TRIALS = 32  # the model's risk weighs as much as this many trials of the plant

Box = tuple[np.ndarray, np.ndarray]
Walk = Callable[[np.ndarray], Sample]  # on the same trials for every vector; it remembers them


class Forecast(NamedTuple):
    objective: float
    risks: np.ndarray  # one for each terrain
    batch: float  # the objective on just those trials that the rounds walk


class Surrogate(Protocol):
    """A model of the plant near one config, for one risk level."""

    level: float
    aim: float  # see `metrics.aim`

    def forecast(self, vector: np.ndarray) -> Forecast: ...

    def along_delta(self) -> list[np.ndarray]:
        """That config at values of δ across its range, in order. Its own is among them."""
        ...

    def descend(
        self, start: np.ndarray, box: Box, multipliers: np.ndarray, turn: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Its best vector in the box, and each terrain's Lagrange multiplier there."""
        ...


Refit = Callable[[Sequence[np.ndarray], np.ndarray, float], Surrogate]  # visited, centre, level


@dataclass(frozen=True)
class Rounds:
    """All that is needed to go on, beside the walks. Arrays have a leading axis of risk levels."""

    done: int
    visited: list[np.ndarray]
    centres: np.ndarray  # the best vectors so far
    radii: np.ndarray
    multipliers: np.ndarray
    history: list[dict[str, Any]]  # one row for each round

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Rounds":
        names = "visited", "centres", "radii", "multipliers"
        visited, *arrays = (np.array(content[name], float) for name in names)
        return Rounds(content["done"], list(visited), *arrays, history=content["history"])


def first_round(walk: Walk, starts: list[np.ndarray], levels: Sequence[float]) -> Rounds:
    """At the best of `starts`, the first of which is the user's config."""
    samples = [walk(vector) for vector in starts]
    if reason := samples[0].refusal:
        raise InputError(reason)
    ranks = ([sample.metrics.rank(level) for sample in samples] for level in levels)
    centres = np.array([starts[row.index(min(row))] for row in ranks])
    multipliers = np.full((len(levels), len(samples[0].loss)), FIRST_MULTIPLIER)
    return Rounds(0, starts, centres, np.full(len(levels), FIRST_RADIUS), multipliers, [])


def next_round(
    state: Rounds, walk: Walk, refit: Refit, levels: Sequence[float], bounds: Box
) -> Rounds:
    """One new config for each level. The plant decides whether it is kept."""
    centres, radii, multipliers = map(np.copy, (state.centres, state.radii, state.multipliers))
    visited, rows = list(state.visited), []
    for index, (level, centre) in enumerate(zip(levels, state.centres, strict=True)):
        model, reach = refit(visited, centre, level), radii[index] * SHARES
        stretch = best_stretch(model)
        start = min(stretch, key=lambda vector: abs(vector[0] - centre[0]))
        if radii[index] < FIRST_RADIUS and start[0] != centre[0]:  # too little trust for a leap
            start, stretch = centre, [centre]
        box = low, high = np.maximum(start - reach, bounds[0]), np.minimum(start + reach, bounds[1])
        low[0], high[0] = max(low[0], stretch[0][0]), min(high[0], stretch[-1][0])
        vector, multipliers[index] = model.descend(start, box, multipliers[index], state.done)
        old, new, hoped = walk(centre), walk(vector), model.forecast(vector)
        known = model.forecast(centre)
        visited.append(vector)
        accepted = _improves(model, (old, new), (known, hoped))
        gain = old.metrics.objective - new.metrics.objective
        rows.append(
            {
                "vector": vector.tolist(),
                "loss": new.metrics.objective,
                "predicted": hoped.batch,
                "time": new.metrics.time,
                "effort": new.metrics.effort,
                "failed": new.metrics.risk,
                "failure": float(hoped.risks.max()),
                "accepted": accepted,
                "refusal": new.refusal,
                "radius": float(radii[index]),
            }
        )
        if not accepted:
            radii[index] /= 2
        elif gain > (known.batch - hoped.batch) / 2:
            radii[index] = min(1.5 * radii[index], LARGEST_RADIUS)
        centres[index] = vector if accepted else centre
    row = {name: [each[name] for each in rows] for name in rows[0]} | {"iteration": state.done}
    return Rounds(state.done + 1, visited, centres, radii, multipliers, [*state.history, row])


def best_stretch(model: Surrogate) -> list[np.ndarray]:
    """The neighbouring values of δ among which a gradient may move, as configs.

    A route jumps when δ opens or closes ground to it, and no derivative warns of the detour or of
    the danger. So the model walks the whole range. The stretch does as well as its best.
    """
    vectors = model.along_delta()
    values = forecast_costs(model, vectors)
    good = values <= values.min() + NEGLIGIBLE
    stretches = np.cumsum(~good)
    return [vectors[i] for i in np.flatnonzero(good & (stretches == stretches[values.argmin()]))]


def forecast_costs(model: Surrogate, vectors: Sequence[np.ndarray]) -> np.ndarray:
    objectives, risks, _ = zip(*map(model.forecast, vectors), strict=True)
    return costs(objectives, risks, model.level, model.aim)


def model_error(history: list[dict[str, Any]]) -> float | None:
    """The mean relative error of the objectives that were forecast before they were walked."""
    errors = [
        abs(predicted / walked - 1)
        for row in history
        for predicted, walked in zip(row.get("predicted", ()), row["loss"], strict=False)
        if walked and predicted is not None and math.isfinite(predicted + walked)
    ]
    return float(np.mean(errors)) if errors else None


def _improves(model: Surrogate, samples: Sequence[Sample], forecasts: Sequence[Forecast]) -> bool:
    """Whether the second costs less. One batch cannot measure a small risk, so the model helps."""
    risks = [
        (each.failed.sum(1) + MODEL_TRIALS * forecast.risks) / (each.failed.shape[1] + MODEL_TRIALS)
        for each, forecast in zip(samples, forecasts, strict=True)
    ]
    objectives = [each.metrics.objective if each.metrics.sound else math.inf for each in samples]
    old, new = costs(objectives, risks, model.level, model.aim)
    return bool(new < old)
