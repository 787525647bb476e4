"""How the ground that a map misses is shared among wavelengths, as its survey shows.

The heights are modelled as a sum of Gaussian fields, from finer than the survey's spacing to much
coarser. Ground that is smooth between the points leaves nothing to the finest, and fractal ground
leaves it much. The map takes the long waves out, and what is left is its error.
"""

import numpy as np
from jaxtyping import Float
from scipy import linalg, spatial

_LENGTHS = np.array([0.15, 0.35, 0.5, 0.7, 1, 2, 4, 8])  # of correlation, in spacings of the points
_PATCH, _PATCHES = 200, 8  # points that are fitted together, at most; patches of them that are used
_ROUNDS = 30
_JITTER = 1e-5  # share of a patch's variance


def error_spectrum(
    points: Float[np.ndarray, "n 3"],
    spacing: float,
    error: float,
    finest: float,
    waves: Float[np.ndarray, "rows columns"],
) -> Float[np.ndarray, "rows columns"]:
    """The amplitude at each squared wavenumber of `waves`, for an error of unit variance.

    The map's points are `spacing` apart, and its errors have a root mean square of `error`. What
    the points cannot tell from noise is taken to correlate over `finest`. All are in m.
    """
    variances = _variances(points, spacing * _LENGTHS)
    lengths = np.maximum(spacing * _LENGTHS, min(finest, spacing * _LENGTHS[1]))
    ground = sum(
        variance * 2 * np.pi * length**2 * np.exp(-waves * length**2 / 2)
        for variance, length in zip(variances, lengths, strict=True)
    )
    # What Wiener's filter leaves, when each point stands for its own square of ground.
    noise = (max(error, 1e-6) * spacing) ** 2
    left = ground * noise / (ground + noise)
    return np.sqrt(left / np.sum(left))


def _variances(points: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Of each field, m², by maximum likelihood with the patches taken as independent."""
    patches = [points]
    while len(patches[0]) > _PATCH:
        ordered = (
            patch[np.argsort(patch[:, np.ptp(patch[:, :2], axis=0).argmax()])] for patch in patches
        )
        patches = [half for patch in ordered for half in np.array_split(patch, 2)]
    patches = patches[:: -(-len(patches) // _PATCHES)]
    heights = [patch[:, 2] - patch[:, 2].mean() for patch in patches]
    squares = (spatial.distance.cdist(each[:, :2], each[:, :2], "sqeuclidean") for each in patches)
    kernels = [np.exp(-each / (2 * lengths[:, None, None] ** 2)) for each in squares]
    total = float(np.concatenate(heights).var()) + 1e-12
    variances = np.full(len(lengths), total / len(lengths))
    for _ in range(_ROUNDS):
        seen, expected = np.zeros((2, len(lengths)))
        for height, fields in zip(heights, kernels, strict=True):
            covariance = np.tensordot(variances, fields, 1) + _JITTER * total * np.eye(len(height))
            inverse = linalg.inv(covariance)
            weights = inverse @ height
            seen += fields @ weights @ weights
            expected += np.tensordot(fields, inverse, 2)
        # The likelihood is stationary where each field's two terms are equal.
        variances = np.maximum(variances * seen / expected, 1e-9 * total)
    return variances
