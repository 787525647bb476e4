"""Probe the plant about the best vector, step down the smoothed gradient, and walk the result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from bipedjax.errors import InputError
from bipedjax.tuning.descent import costs, risk_penalty
from bipedjax.tuning.metrics import Sample, aim
from bipedjax.tuning.slopes import Probe, Surface, draw_offsets, fit_surface
from bipedjax.tuning.space import Space

LONGEST_STEP = 2.0  # spreads
SHRINK = 0.7  # of the spreads, after a step that is not kept
MODEL_TRIALS = 128  # the surface's risk weighs as much as this many trials of one vector

COMPARED = 0  # the group of trials on which each step is judged

# Vectors on one group of trials. It remembers them.
Walk = Callable[[Sequence[np.ndarray], int], list[Sample]]


@dataclass(frozen=True)
class Rounds:
    """All that is needed to go on, beside the walks. Arrays have a leading axis of risk levels."""

    done: int
    centres: np.ndarray  # the best vectors so far
    widths: np.ndarray  # shares of the first spreads
    probes: list[Probe]
    history: list[dict[str, Any]]  # one row for each round

    @staticmethod
    def from_json(content: dict[str, Any]) -> "Rounds":
        """Format 2 kept no probes, and goes on from its best vectors."""
        centres = np.array(content["centres"], float)
        widths = np.array(content.get("widths", np.ones(len(centres))), float)
        probes = [
            Probe(
                np.array(point, float),
                int(group),
                float(loss),
                np.array(failed, float),
                int(trials),
            )
            for point, group, loss, failed, trials in content.get("probes", ())
        ]
        return Rounds(content["done"], centres, widths, probes, content["history"])


def first_round(walk: Walk, starts: list[np.ndarray], levels: Sequence[float]) -> Rounds:
    """At the best of `starts`, the first of which is the user's config."""
    samples = walk(starts, COMPARED)
    if reason := samples[0].refusal:
        raise InputError(reason)
    ranks = ([sample.metrics.rank(level) for sample in samples] for level in levels)
    centres = np.array([starts[row.index(min(row))] for row in ranks])
    return Rounds(0, centres, np.ones(len(levels)), [], [])


def next_round(space: Space, state: Rounds, walk: Walk) -> Rounds:
    """One step for each risk level. All levels learn from all probes."""
    centres, widths, probes, rows = state.centres.copy(), state.widths.copy(), state.probes, []
    options = space.problem.options
    for index, level in enumerate(options.levels):
        centre, spread = state.centres[index], widths[index] * space.spread
        [old], wanted = walk([centre], COMPARED), (level, aim(level, options.report_trials))
        point, group = space.point(centre), 1 + state.done * len(centres) + index
        probes = probes + probe(space, point, spread, group, walk)
        surface = fit_surface(probes or _usable(space, [centre], [old], COMPARED), point, spread)
        vector, new = _backtrack(space, point, step(surface, space.bounds, *wanted), walk)
        moved = space.point(vector)
        accepted = _improves((old, new), (surface.risks(point), surface.risks(moved)), *wanted)
        fall = math.expm1(surface.change(moved)[0] * np.sign(old.metrics.objective))
        rows.append(
            {
                "vector": vector.tolist(),
                "loss": new.metrics.objective,
                "predicted": old.metrics.objective * (1 + fall),
                "time": new.metrics.time,
                "effort": new.metrics.effort,
                "failed": new.metrics.risk,
                "failure": float(surface.risks(moved).max()),
                "accepted": accepted,
                "refusal": new.refusal,
                "radius": float(widths[index]),
            }
        )
        centres[index] = vector if accepted else centre
        widths[index] *= 1 if accepted else SHRINK
    row = {name: [each[name] for each in rows] for name in rows[0]} | {"iteration": state.done}
    return Rounds(state.done + 1, centres, widths, probes, [*state.history, row])


def probe(
    space: Space, centre: np.ndarray, spread: np.ndarray, group: int, walk: Walk
) -> list[Probe]:
    """The first is the centre itself."""
    problem, free = space.problem, spread > 0
    offsets = np.zeros((problem.options.iterations, len(centre)))
    drawn = draw_offsets(len(offsets), int(free.sum()), (problem.config.seed, group))
    offsets[1:, free] = drawn[:-1]
    offsets[:, 0] = offsets[:, 0].round().clip(-1, 1)  # each δ has its footholds tested anew
    vectors = [space.vector(centre + offset * spread) for offset in offsets]
    return _usable(space, vectors, walk(vectors, group), group)


def step(surface: Surface, bounds: tuple, level: float, aim: float) -> np.ndarray:
    """The surface's best point, with the price of its risk, as far out as the probes went.

    A coordinate moves only for a gain beyond its standard error, so noise moves it less.
    """

    def cost(point: np.ndarray) -> float:
        penalty = risk_penalty(surface.risks(point).max(), level, aim)
        return float(sum(surface.change(point)) + penalty)

    centre, reach = surface.centre, LONGEST_STEP * surface.spread
    box = np.clip([centre - reach, centre + reach], *bounds).T
    return optimize.minimize(cost, centre.clip(*box.T), method="SLSQP", bounds=box, tol=1e-8).x


def model_error(history: list[dict[str, Any]]) -> float | None:
    """The mean relative error of the objectives that were forecast before they were walked."""
    errors = [
        abs(predicted / walked - 1)
        for row in history
        for predicted, walked in zip(row.get("predicted", ()), row["loss"], strict=False)
        if walked and predicted is not None and math.isfinite(predicted + walked)
    ]
    return float(np.mean(errors)) if errors else None


def _backtrack(
    space: Space, centre: np.ndarray, goal: np.ndarray, walk: Walk
) -> tuple[np.ndarray, Sample]:
    """The step, or the longest part of it that `run` does not refuse."""
    share = 1.0
    while True:
        vector = space.vector(centre + share * (goal - centre))
        [sample] = walk([vector], COMPARED)
        if not sample.refusal or share < 0.2:
            return vector, sample
        share /= 2


def _usable(
    space: Space, vectors: Sequence[np.ndarray], samples: Sequence[Sample], group: int
) -> list[Probe]:
    """A config that is refused says nothing of the slope."""
    return [
        Probe(space.point(vector), group, loss, each.failed.sum(1), each.failed.shape[1])
        for vector, each in zip(vectors, samples, strict=True)
        if math.isfinite(loss := each.metrics.objective)
    ]


def _improves(
    samples: Sequence[Sample], forecasts: Sequence[np.ndarray], level: float, aim: float
) -> bool:
    """Whether the second costs less. Few trials cannot measure a small risk, so the probes help."""
    risks = [
        (each.failed.sum(1) + MODEL_TRIALS * forecast) / (each.failed.shape[1] + MODEL_TRIALS)
        for each, forecast in zip(samples, forecasts, strict=True)
    ]
    objectives = [each.metrics.objective if each.metrics.sound else math.inf for each in samples]
    old, new = costs(objectives, risks, level, aim)
    return bool(new < old)
