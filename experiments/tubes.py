"""How often tubes hold, the route that δ chooses, and timed steps: `python -m experiments.tubes`.

It resumes, as `experiments.hardware` does.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import tyro
from matplotlib.figure import Figure

from bipedjax import Config, GaitConfig, SurveyConfig, VariationConfig
from experiments.cells import IN_MJX, TERRAINS, survey_seeds
from experiments.hardware import DRAW, SEED, UNCALIBRATED, Row, grounds, shared, walk

DELTAS = 0.5, 0.3, 0.15, 0.05
PUSHES = 60, 100, 140, 180  # N, for 0.1 s
ON_THE_STONES = 4.0, 4.2, 4.5, 4.7  # s: each quarter of a fixed step, and either foot
TIMINGS = {"fixed": GaitConfig(), "timed": GaitConfig(step_times=(0.3, 0.5))}


def surveys(ground: str) -> list[Config]:
    """Each has its own calibration, since the promise is a mean over calibrations too."""
    if ground in TERRAINS:
        return [Config(ground, seed=seed) for seed in survey_seeds(ground)]
    ways = "", "-back" * (ground == "stairs")
    return [Config(f"{ground}-{DRAW + k}{ways[k % 2]}", seed=SEED + k) for k in range(IN_MJX)]


def study() -> Iterator[tuple[Row, list[Config]]]:
    sites, base = grounds(None), Config(seed=SEED, hardware="typical")
    for delta in (0.15, 0.05):
        for ground in (*TERRAINS, "stairs", "blocks", "stones"):
            configs = shared(surveys(ground), hardware="typical", delta=delta)
            yield ("tubes", ground, f"{delta:g}"), configs
    pushed = replace(base, terrain=f"bridges-{DRAW}", vary=VariationConfig(push=120))
    for delta in DELTAS:
        yield ("route", "bridges", f"{delta:g}"), shared([pushed], 400, delta=delta)
    leaps = [replace(base, terrain=f"leaps-{DRAW + k}") for k in range(4)]
    for timing, gait in TIMINGS.items():
        yield (timing, "leaps", ""), shared(leaps, gait=gait)
        for push in PUSHES:
            configs = [
                replace(site, seed=SEED + k, vary=VariationConfig(push=push, push_time=time))
                for site in sites["stones"]
                for k, time in enumerate(ON_THE_STONES)
            ]
            changes = {"hardware": "typical", "without": UNCALIBRATED, "gait": gait}
            changes["mapping"] = SurveyConfig(seed=SEED)
            yield (timing, "stones", f"{push} N"), shared(configs, **changes)


def draw(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(7.5, 2.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharex=True)
    deltas, trials = [row["varied"] for row in rows], rows[0]["trials"]
    left.bar(deltas, [100 * row["detours"] / trials for row in rows], 0.6)
    left.set(xlabel="δ", ylabel="Took the wide bridge, %", ylim=(0, 102))
    for row in rows:
        failed = 100 - 100 * row["succeeded"] / trials
        low, high = (100 - 100 * float(row[end]) for end in ("high", "low"))
        right.errorbar(row["varied"], failed, [[failed - low], [high - failed]], fmt="C0o")
    right.set(xlabel="δ", ylabel="Failed, %, with 95% interval", ylim=(0, None))
    figure.savefig(path, dpi=130)


def main(
    out: Path = Path("results/tubes"), only: tuple[str, ...] = (), workers: int | None = None
) -> None:
    """Walk the study, and write tubes.csv and bridges.png.

    Args:
        out: Folder for the figures of each run, the table and the picture.
        only: Walk just the rows, as "part/ground/varied", that begin with one of these.
        workers: CPU worker processes. By default one for each core.
    """
    rows = walk(study(), out / "tubes.csv", only, workers)
    if routes := [row for row in rows if row["part"] == "route"]:
        draw(routes, out / "bridges.png")


if __name__ == "__main__":
    tyro.cli(main)
