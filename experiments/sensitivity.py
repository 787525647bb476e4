"""Digit's sensitivities in MJX against central differences: `python -m experiments.sensitivity`."""

import sys

import numpy as np

from bipedjax import Config
from bipedjax.study.sensitivity import NAMES, error_and_slope
from experiments.cells import SEED

NUDGE = 1e-6  # small enough that no contact moves to another control period
TOLERANCE = 0.05


def main() -> None:
    evaluate, misses = error_and_slope(Config(terrain="T3", seed=SEED), steps=4), []
    print("| Gain | d log ANE / d log gain | Central difference |\n| --- | --- | --- |")
    for name, direction in zip(NAMES, np.eye(len(NAMES)), strict=True):
        error, slope = evaluate(0 * direction, direction)
        above, below = (evaluate(sign * NUDGE * direction, direction)[0] for sign in (1, -1))
        difference = (above - below) / (2 * NUDGE)
        print(f"| `{name}` | {slope / error:+.5f} | {difference / error:+.5f} |", flush=True)
        if not abs(slope - difference) <= TOLERANCE * abs(difference):
            misses.append(name)
    if misses:
        sys.exit(f"The two differ by over {TOLERANCE:.0%} for {', '.join(misses)}.")


if __name__ == "__main__":
    main()
