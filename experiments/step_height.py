"""How high a ledge Digit can step, up and down: `python -m experiments.step_height`.

The map is exact but for the spline's smoothing. The method is `baseline` with no slope cost and no
slope avoidance, so nothing turns the robot away, and no torque law helps it.
"""

import numpy as np

import bipedjax as bj
from bipedjax.sim.records import Ending
from experiments.cells import SEED

SIDE, NODES = 6.0, 201


def main() -> None:
    mpc = bj.MpcConfig(slope_weight=0, swerve_weight=0)
    config = bj.Config(sim="mujoco", method="baseline", seed=SEED, mpc=mpc)
    x, y = np.meshgrid(*[np.linspace(0, SIDE, NODES)] * 2)
    print("| Ledge, m | Goals | Largest step of those trials, m |\n| --- | --- | --- |")
    for ledge in (0.1, 0.15, 0.2, 0.25, 0.3):
        # Every diagonal route climbs onto this plateau, and comes down again.
        heights = ledge * (np.hypot(x - SIDE / 2, y - SIDE / 2) < 1.3)
        site = bj.site_from_heights(heights, (SIDE, SIDE))
        terrain_map = bj.map_from_heights(heights, (SIDE, SIDE), error=0.01)
        tube = bj.design_tube(terrain_map, config)
        result = bj.simulate(site, bj.survey(site), terrain_map, tube, config)
        changes = np.abs(
            result.records["height_change"][result.records["ending"] == Ending.REACHED]
        )
        largest = f"{np.nanmax(changes):.2f}" if changes.size else "–"
        print(f"| {ledge} | {result.summary['reached']}/{config.trials} | {largest} |", flush=True)


if __name__ == "__main__":
    main()
