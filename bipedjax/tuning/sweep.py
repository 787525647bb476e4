"""Choose δ by walking it. Detours, fallbacks and refusals, its real costs, have no gradient."""

from collections.abc import Mapping
from dataclasses import dataclass

from bipedjax.tuning.figures import Figures, Sample, change

NEGLIGIBLE, FLAT = 0.02, 0.05  # shares of the objective: between two values, and over a sweep


@dataclass(frozen=True)
class Sweep:
    """The tuned config at several values of δ, on the same trials."""

    figures: dict[float, Figures]
    region: list[float]  # see `best_region`
    flat: bool  # the region holds them all, and their objectives hardly differ
    gradient: float  # the δ that the descent found
    chosen: float


def best_region(samples: Mapping[float, Sample], risk: float) -> list[float]:
    """The values of δ that meet the risk, and that paired trials show no other to beat.

    The best comes first. It must be shown to be within the risk, or the luckiest of the large
    values would win. If none meets the risk, those that fail least stand in for them.
    """
    figures = {delta: each.figures for delta, each in samples.items() if each.figures.sound}
    if not figures:
        return []
    allowed = max(risk, min(each.risk for each in figures.values()))
    safe = [delta for delta in figures if figures[delta].risk <= allowed]
    safe.sort(key=lambda delta: figures[delta].rank(risk))

    def as_good(delta: float) -> bool:
        rise = change(samples[safe[0]], samples[delta])
        return not rise.low > 0 or rise.value <= NEGLIGIBLE * abs(figures[safe[0]].objective)

    return list(filter(as_good, safe))


def choose_delta(samples: Mapping[float, Sample], risk: float, given: float, found: float) -> Sweep:
    """Of the user's δ and the gradient's, the smaller one in the best region; or else the best.

    A smaller δ is a stronger promise, so a larger one must earn its place. If the whole sweep is
    flat, δ stays as it was given.
    """
    region = best_region(samples, risk)
    figures = {delta: sample.figures for delta, sample in samples.items()}
    # Trials that scatter too much to tell the values apart do not show them to be alike.
    best, worst = (pick(each.objective for each in figures.values()) for pick in (min, max))
    flat, chosen = len(region) == len(samples) and worst - best <= FLAT * abs(best), given
    if region and not flat:
        chosen = min((delta for delta in region if delta in (given, found)), default=region[0])
    return Sweep(figures, sorted(region), flat, found, chosen)
