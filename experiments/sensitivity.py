"""Digit's sensitivities in MJX against central differences: `python -m experiments.sensitivity`."""

import sys

import numpy as np

from bipedjax import Config
from bipedjax.tuning.sensitivity import NAMES, errors_and_slopes
from experiments.cells import SEED

NUDGE = 1e-6  # small enough that no contact moves to another control period
TOLERANCE = 0.05


def main() -> None:
    each, misses = np.eye(len(NAMES)), []
    logs = np.vstack([sign * NUDGE * each for sign in (0, 1, -1)])
    found = errors_and_slopes(Config(terrain="T3", seed=SEED), 4, logs, np.vstack([each] * 3))
    (errors, above, below), (slopes, _, _) = found.reshape(2, 3, -1)
    differences = (above - below) / (2 * NUDGE)
    print("| Gain | d log ANE / d log gain | Central difference |\n| --- | --- | --- |")
    for name, error, slope, difference in zip(NAMES, errors, slopes, differences, strict=True):
        print(f"| `{name}` | {slope / error:+.5f} | {difference / error:+.5f} |")
        if not abs(slope - difference) <= TOLERANCE * abs(difference):
            misses.append(name)
    if misses:
        sys.exit(f"The two differ by over {TOLERANCE:.0%} for {', '.join(misses)}.")


if __name__ == "__main__":
    main()
