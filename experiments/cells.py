"""Every run of the study. Cells on one terrain share surveys, starts and goals, so they pair."""

import itertools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bipedjax import CalibrationConfig, Config

METHODS = ("paper", "no-torque", "baseline", "calibrated")
PARTS = ("ankle", "tube", "intervals", "route")
DELTAS = {"T1": 0.15, "T2": 0.15, "T3": 0.15, "T4": 0.005, "T5": 0.005}
TERRAINS = tuple(DELTAS)
CURVE = (0.3, 0.2, 0.1, 0.05)  # at 0.02, no tube on T1 fits the torque limit
SURVEYS, IN_MJX = 5, 10  # over which a cell spreads its trials
BRIEF = CalibrationConfig(
    pilot=8, trials=16
)  # the C engine is slow, and calibrates for each survey
SEED = 2000  # and up; lower seeds were used to develop the controller


@dataclass(frozen=True)
class Cell:
    """A sweep over surveys."""

    group: str
    terrain: str
    label: str
    config: Config  # of the first survey; `trials` is for each
    surveys: int = SURVEYS

    @property
    def seeds(self) -> range:
        return range(self.config.seed, self.config.seed + 10 * self.surveys, 10)

    @property
    def folder(self) -> Path:
        return Path(self.group, f"{self.terrain}-{self.label}".replace(" ", "-"))


def survey_seeds(terrain: str) -> range:
    return range(first := SEED + TERRAINS.index(terrain), first + 10 * IN_MJX, 10)


def _base(terrain: str) -> Config:
    return Config(terrain=terrain, delta=DELTAS[terrain], seed=survey_seeds(terrain)[0])


def _digit(terrain: str, **settings: Any) -> Config:
    """The strict delta of T4 and T5 takes 400 calibration trials, so it is a group of its own."""
    config = replace(_base(terrain), **{"sim": "mujoco", "trials": 16} | settings)
    return replace(config, delta=0.15, calibrate=BRIEF) if config.method == "calibrated" else config


def full_study(model: Path | None, files: list[Path]) -> list[Cell]:
    cells = []
    for terrain, method in itertools.product(DELTAS, METHODS):
        config = _digit(terrain, sim="mjx", method=method, trials=100)
        config = replace(config, calibrate=CalibrationConfig())
        cells.append(Cell("mjx", terrain, method, config, IN_MJX))
        cells.append(Cell("typical", terrain, method, replace(config, hardware="typical"), IN_MJX))
        if method in ("paper", "calibrated"):
            cells.append(Cell("mujoco", terrain, method, _digit(terrain, method=method)))
        if method == "paper":
            config = _digit(terrain, method=method, controller="passivity")
            cells.append(Cell("passivity", terrain, "passivity", config))
        config = replace(_base(terrain), sim="lipm", method=method, trials=512)
        cells.append(Cell("lipm", terrain, method, config))
    for terrain in ("T4", "T5"):
        cells.append(Cell("strict", terrain, "calibrated", replace(_base(terrain), sim="mujoco")))
    for part in PARTS:
        cells.append(Cell("parts", "T1", f"without {part}", _digit("T1", without=(part,))))
    for scene in ("patchy", "wall", "trap", "cliff"):
        config = Config(terrain=scene, sim="mujoco", seed=SEED, calibrate=BRIEF)
        cells.append(Cell("scenes", scene, "calibrated", config))
    for delta in CURVE:
        for method in ("paper", "calibrated"):
            config = replace(_base("T1"), sim="lipm", method=method, delta=delta, trials=128)
            cells.append(Cell("curve", "T1", f"{method} {delta}", config))
    if model is not None:
        config = replace(_base("T3"), sim="mujoco", method="paper", model=str(model))
        cells.append(Cell("reference", "T3", "paper", config))
    for path in files:
        config = Config(
            terrain=str(path), sim="mujoco", size=20, relief=0.7, seed=SEED, calibrate=BRIEF
        )
        for method in ("paper", "calibrated"):
            cells.append(Cell("files", path.stem, method, replace(config, method=method)))
    return cells


def quick_study() -> list[Cell]:
    """A few short walks in every table. It checks the machinery, and its figures mean little."""
    base = Config(terrain="T4", seed=SEED, trials=4, calibrate=CalibrationConfig(4, 8))
    cells = [
        Cell(sim, "T4", method, replace(base, sim=sim, method=method), 1 + (sim == "lipm"))
        for sim in ("mjx", "mujoco", "lipm")
        for method in METHODS
    ]
    without = replace(base, sim="mujoco", without=("tube", "intervals"))
    curve = replace(base, sim="lipm", method="paper", delta=0.3)
    return [
        *cells,
        Cell("parts", "T4", "without bounds", without, 1),
        Cell("curve", "T4", "0.3", curve, 2),
    ]
