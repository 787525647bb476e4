"""Replace the Gaussian process with a model of your own, and keep the conformal guarantee.

The command line takes the same model: bipedjax run --map-model examples/own_map.py:thin_plate
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import RBFInterpolator

import bipedjax as bj


def thin_plate(points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """From (n, 3) training points to a function that gives the heights at (m, 2) places."""
    return RBFInterpolator(points[:, :2], points[:, 2], smoothing=0.01)


if __name__ == "__main__":
    # The map alone: any predictor, and points that it has not seen.
    survey = bj.survey(bj.load_site("T4"))
    terrain_map = bj.calibrate_map(thin_plate(survey.train), survey.calibration, survey.extent)
    bound = terrain_map.threshold(0.15)
    errors = survey.spare[:, 2] - terrain_map.mean.at(survey.spare[:, :2])
    print(f"At 85% the bound is {bound:.3f} m.")
    print(f"It covers {np.mean(np.abs(errors) <= bound):.1%} of {len(errors)} other points.")

    # A whole run, which splits the survey and calibrates the model itself.
    result = bj.run(bj.Config(terrain="T4", sim="lipm", trials=64), map_model=thin_plate)
    print(f"{result.summary['reached']} of 64 trials reached the goal.")
    print(f"{result.summary['coverage']:.1%} of their footsteps lay in their intervals.")
