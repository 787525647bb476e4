"""Every run of the study. Runs on one terrain share a survey, starts and goals, so they pair."""

from dataclasses import dataclass, replace
from pathlib import Path

from bipedjax import CalibrationConfig, Config

METHODS = ("paper", "no-torque", "baseline", "calibrated")
PARTS = ("ankle", "tube", "intervals", "route")
DELTAS = {"T1": 0.15, "T2": 0.15, "T3": 0.15, "T4": 0.005, "T5": 0.005}
CURVE = (0.3, 0.2, 0.1, 0.05)  # at 0.02, no tube on T1 fits the torque limit
BRIEF = CalibrationConfig(pilot=8, trials=8)  # for runs of which only the goals are read
SEED = 2000  # and up; lower seeds were used to develop the controller


@dataclass(frozen=True)
class Cell:
    group: str
    terrain: str
    label: str
    config: Config

    @property
    def folder(self) -> Path:
        return Path(self.group, f"{self.terrain}-{self.label}".replace(" ", "-"))


def _base(terrain: str) -> Config:
    return Config(terrain=terrain, delta=DELTAS[terrain], seed=SEED + list(DELTAS).index(terrain))


def _trials(sim: str, terrain: str, method: str) -> int:
    """Zero leaves a cell out. Calibrating takes up to 400 walks, so the faster engine does most."""
    if sim == "lipm":
        return 4096
    short = terrain in ("T4", "T5")
    if sim == "mjx":
        return 0 if short and method == "calibrated" else 16
    if method in ("paper", "calibrated"):
        return 64 if short else 32
    return 16 if terrain == "T1" else 0


def full_study(model: Path | None, files: list[Path]) -> list[Cell]:
    cells = []
    for sim in ("mjx", "mujoco", "lipm"):
        for terrain in DELTAS:
            for method in METHODS:
                if trials := _trials(sim, terrain, method):
                    config = replace(_base(terrain), sim=sim, method=method, trials=trials)
                    cells.append(Cell(sim, terrain, method, config))
    for seed in range(9200, 9205):
        for method in ("paper", "calibrated"):
            config = Config("T2", sim="mujoco", method=method, seed=seed, calibrate=BRIEF)
            cells.append(Cell("surveys", "T2", f"{method} {seed}", config))
    for part in PARTS:
        config = replace(_base("T1"), sim="mujoco", without=(part,), trials=32)
        cells.append(Cell("parts", "T1", f"without {part}", config))
    for scene in ("patchy", "wall", "trap", "cliff"):
        config = Config(terrain=scene, sim="mujoco", seed=SEED, trials=32)
        cells.append(Cell("scenes", scene, "calibrated", config))
    for delta in CURVE:
        for method in ("paper", "calibrated"):
            config = replace(_base("T1"), sim="lipm", method=method, delta=delta, trials=512)
            cells.append(Cell("curve", "T1", f"{method} {delta}", config))
    if model is not None:
        config = replace(_base("T3"), sim="mujoco", method="paper", model=str(model))
        cells.append(Cell("reference", "T3", "paper", config))
    for path in files:
        config = Config(terrain=str(path), sim="mujoco", size=20, relief=0.7, seed=SEED, trials=32)
        for method in ("paper", "calibrated"):
            cells.append(Cell("files", path.stem, method, replace(config, method=method)))
    return cells


def quick_study() -> list[Cell]:
    """A few short walks in every table. It checks the machinery, and its figures mean little."""
    base = Config(terrain="T4", seed=SEED, trials=4, calibrate=CalibrationConfig(4, 8))
    cells = [
        Cell(sim, "T4", method, replace(base, sim=sim, method=method))
        for sim in ("mjx", "mujoco", "lipm")
        for method in METHODS
    ]
    without = replace(base, sim="mujoco", without=("tube", "intervals"))
    curve = replace(base, sim="lipm", method="paper", delta=0.3)
    return [
        *cells,
        Cell("parts", "T4", "without bounds", without),
        Cell("curve", "T4", "0.3", curve),
    ]
