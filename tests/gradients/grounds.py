"""A small survey of hills, with no file and no training."""

import numpy as np

import bipedjax as bj
from bipedjax.terrain.survey import Survey

EXTENT = np.array([4.0, 3.5])
RBF = bj.Hyperparameters(lengthscale=0.8, amplitude=0.2, noise=0.02)


def hills(x, y):
    return 0.25 * np.sin(1.7 * x) * np.cos(1.3 * y)


def surveyed(training, calibration, patchy=False):
    random = np.random.default_rng(0)
    x, y = (random.uniform(size=(training + calibration, 2)) * EXTENT).T
    noise = np.where(x > 2, 0.05, 0.004) if patchy else 0.02
    points = np.stack([x, y, hills(x, y) + noise * random.normal(size=len(x))], 1)
    return Survey(*np.split(points, [training, len(x)]), EXTENT, np.ones((2, 2), bool))


def heights_of(survey):
    return np.append(survey.train[:, 2], survey.calibration[:, 2])
