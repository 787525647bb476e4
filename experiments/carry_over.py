"""How much of a tuned config's gain Digit keeps: `python -m experiments.carry_over tuned.toml`."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import tyro

import bipedjax as bj
from bipedjax.sim.records import Ending
from bipedjax.study import intervals
from bipedjax.tuning.options import TuningConfig
from experiments.tables import COLUMNS, markdown

SHOWN = ("Goals [%]", "Too high", "ANE", "In tube, %")


def main(tuned: Path, /, terrains: tuple[str, ...] = ("T1", "T3"), trials: int = 32) -> None:
    """Walk Digit, in the C engine, with the defaults and with a tuned config on the same trials.

    Time, effort and the objective are means over the trials that reached the goal.
    """
    config, rows = bj.load_config(tuned), []
    default = replace(config, delta=bj.Config.delta, mpc=bj.MpcConfig(), tube=bj.TubeConfig())
    for terrain in terrains:
        for name, each in (("default", default), ("tuned", config)):
            result = bj.run(replace(each, terrain=terrain, sim="mujoco", trials=trials))
            shown = (COLUMNS[column](result.summary) for column in SHOWN)
            rows.append([terrain, name, *_objective(result), *shown])
    print(markdown(["Terrain", "Config", "Time, s", "Effort", "Objective", *SHOWN], rows))


def _objective(result: bj.Result) -> list[str]:
    records, step = result.records, result.config.gait.step_time
    reached = records["ending"] == Ending.REACHED
    if not reached.any():
        return ["–"] * 3
    time = step * records["steps"][reached]
    effort = step * np.nansum(records["torque_rms"][reached] ** 2, 1)
    total = intervals.mean(time + TuningConfig.effort_weight * effort, np.ones(len(time)))
    objective = f"{total.value:.1f} [{total.low:.1f}, {total.high:.1f}]"
    return [f"{time.mean():.1f}", f"{effort.mean():.0f}", objective]


if __name__ == "__main__":
    try:
        tyro.cli(main)
    except (bj.InputError, OSError) as error:
        sys.exit(str(error))
