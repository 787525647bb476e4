"""The benchmark terrains. They are frozen: every published figure depends on these numbers."""

import numpy as np

NODES = 201  # along each side, for every built-in ground

# name: (side in m, relief in m)
SIZES = {
    "T1": (20.0, 0.7),
    "T2": (20.0, 0.7),
    "T3": (20.0, 0.7),
    "T4": (6.0, 0.2),
    "T5": (6.0, 0.2),
}


def waves(
    seed: int,
    side: float,
    wavelengths: tuple[float, float],
    heading: float = 0.0,
    spread: float = np.pi,
) -> np.ndarray:
    """Smooth random relief of unit variance, with equal power per octave of wavelength (m).

    Its waves run within `spread` (rad) of `heading`.
    """
    random = np.random.RandomState(seed)  # NumPy promises never to change this stream
    count = 400
    number = 2 * np.pi / np.exp(random.uniform(*np.log(wavelengths), size=count))
    angle = heading + random.uniform(-spread, spread, count)
    phase = np.exp(2j * np.pi * random.uniform(size=count))
    axis = np.linspace(0, side, NODES)
    along_x = np.exp(1j * np.outer(number * np.cos(angle), axis))
    along_y = np.exp(1j * np.outer(axis, number * np.sin(angle)))
    relief = np.real((along_y * phase) @ along_x)
    return (relief - relief.mean()) / relief.std()


def benchmark_heights(name: str) -> np.ndarray:
    """Heights of T1 to T5, rows up in y.

    Each is broad relief that the survey resolves, plus finer relief that it mostly cannot. The
    share of the latter sets the conformal bound, and was chosen to match the paper's.
    """
    side, relief = SIZES[name]
    match name:
        case "T1":  # bumps on low rises
            broad, fine = waves(10, side, (6, 16)), 0.90 * waves(11, side, (1.2, 3.2))
        case "T2":  # a swell, crossed by shorter ripples
            broad = waves(20, side, (4, 8), heading=0.5, spread=0.45)
            fine = 0.85 * waves(21, side, (1.3, 3.0), heading=1.2, spread=1.0)
        case "T3":  # hills, with softer undulations
            broad, fine = waves(30, side, (8, 20)), 0.55 * waves(31, side, (1.4, 2.6))
        case "T4":  # even roughness
            broad, fine = waves(40, side, (1.0, 2.5)), 0.85 * waves(41, side, (0.43, 1.0))
        case _:  # ruts
            broad = waves(50, side, (1.0, 3.0))
            fine = 1.00 * waves(51, side, (0.42, 1.0), heading=2.0, spread=0.9)
    heights = broad + fine
    return relief * (heights - heights.min()) / np.ptp(heights)


def jacksboro_heights() -> np.ndarray:
    """The Jacksboro fault's elevation model from matplotlib's sample data, rows up in y."""
    from matplotlib import cbook

    path = cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)
    with np.load(str(path)) as data:
        return data["elevation"][::-1].astype(float)  # stored with north first
