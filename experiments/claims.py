"""How often `compare` and `certify --target` claim what is false: `python -m experiments.claims`.

No robot walks. Their rules judge simulated trials, whose rates of success are known.
"""

from pathlib import Path

import numpy as np
import tyro
from scipy import stats

from bipedjax.runtime.arrays import Arrays
from bipedjax.study.compare import COSTS, paired_differences
from bipedjax.study.intervals import lower_bound, trial_rate
from bipedjax.study.target import walk_towards
from experiments.sweeps import write_rows

SEED = 3300
COMPARISONS, CERTIFICATES = 2000, 10_000
TARGET, CONFIDENCE = 0.99, 0.95


def simulate(
    random: np.random.Generator, pairs: int, rates: tuple[float, float], slower: float = 0.0
) -> list[Arrays]:
    """Two tables whose trials share their luck, with skewed costs."""
    shared = random.normal(size=pairs)
    tables = []
    for rate, extra in zip(rates, (0, slower), strict=True):
        luck = (shared + random.normal(size=(4, pairs))) / 2**0.5
        costs = dict(zip(COSTS, np.exp(luck[1:]), strict=True))
        costs["time_s"] += extra
        tables.append({"succeeded": stats.norm.cdf(luck[0]) < rate} | costs)
    return tables


def said_to_differ(random: np.random.Generator, pairs: int, rate: float) -> bool:
    found = paired_differences(*simulate(random, pairs, (rate, rate)))
    return any(figure.better for figure in found.values())


def certified(random: np.random.Generator, trials: int, rate: float) -> bool:
    failures = np.append(0, np.cumsum(random.random(trials) > rate))
    stop = walk_towards(TARGET, CONFIDENCE, trials, failures.item)
    return lower_bound(stop - failures[stop], stop, CONFIDENCE) >= TARGET


def main(out: Path = Path("results/claims")) -> None:
    """Write claims.csv.

    Args:
        out: Folder for the table.
    """
    random, rows = np.random.default_rng(SEED), []
    for claim, count, cases in (
        (said_to_differ, COMPARISONS, ((16, 0.9), (64, 0.6), (256, 0.9))),
        (certified, CERTIFICATES, ((299, 0.989), (628, 0.989), (628, 0.98))),
    ):
        for trials, rate in cases:
            found = trial_rate(sum(claim(random, trials, rate) for _ in range(count)), count)
            percent = f"{100 * found.value:.2f} [{100 * found.low:.2f}, {100 * found.high:.2f}]"
            row = {"claim": claim.__name__, "trials": trials, "rate": rate, "simulations": count}
            rows.append(row | {"claimed": found.count, "percent": percent})
    out.mkdir(parents=True, exist_ok=True)
    write_rows(rows, out / "claims.csv")
    print((out / "claims.csv").read_text("utf-8"), end="")


if __name__ == "__main__":
    tyro.cli(main)
