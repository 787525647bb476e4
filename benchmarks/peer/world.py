"""The gait, the map and the ground, in plain floats and NumPy."""

import math
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from bipedjax.terrain.ground import Ground
from bipedjax.terrain.spline import Spline

_BASIS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


class Step(NamedTuple):
    heading: float
    side: float
    start: np.ndarray  # (forward, left) by (CoM - foot, velocity)
    standing: bool


class Aim(NamedTuple):
    """Where the swing foot should land, as in `Command`."""

    foothold: np.ndarray
    slope: np.ndarray
    clearance_height: float


def rotation(angle: float) -> np.ndarray:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])


def transition(omega: float, time: float) -> np.ndarray:
    """Multiplies rows of (position, velocity) from the right."""
    cosh, sinh = math.cosh(omega * time), math.sinh(omega * time)
    return np.array([[cosh, omega * sinh], [sinh / omega, cosh]])


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


class Gait:
    """The fields of our `Gait` as floats, and the steps that follow from them."""

    height: float
    width: float
    max_step_height: float
    max_speed: float
    max_turn: float

    def __init__(self, gait: Any) -> None:
        numbers = (field.name for field in fields(gait) if field.name != "span")
        vars(self).update({name: float(getattr(gait, name)) for name in numbers})
        self.ticks, self.duration, self.omega = gait.ticks, gait.duration, float(gait.omega)
        self.placement_gain = float(gait.placement_gain)
        self.half_tanh = math.tanh(self.omega * self.duration / 2)
        self.sway = self.omega * self.width / 2 * self.half_tanh
        # At the start of each control period, and at the end of the last.
        times = np.linspace(0, self.duration, self.ticks + 1)
        self.flows = np.stack([transition(self.omega, time) for time in times])

    def marching(self, heading: float, side: float, standing: bool) -> Step:
        start = np.array([[0, 0], [-side * self.width / 2, side * self.sway]])
        return Step(heading, side, start, standing)

    def next_step(self, step: Step, speed: float, turn: float) -> Step:
        cosh, growth = self.flows[-1, 0]
        velocity = rotation(-turn) @ step.start @ self.flows[-1, :, 1]
        offset = ((speed, step.side * self.sway) - cosh * velocity) / growth
        return Step(step.heading + turn, -step.side, np.array([offset, velocity]).T, False)

    def next_foothold(self, foot: np.ndarray, step: Step, following: Step) -> np.ndarray:
        com = foot + rotation(step.heading) @ step.start @ self.flows[-1, :, 0]
        return com - rotation(following.heading) @ following.start[:, 0]

    def place_foot(self, step: Step, velocity: np.ndarray) -> np.ndarray:
        return step.start[:, 0] + self.placement_gain * (velocity - step.start[:, 1])

    def step_length(self, speed: float) -> float:
        return 2 * speed * self.half_tanh / self.omega


class Surface:
    """Height and gradient of one of the map's splines."""

    def __init__(self, spline: Spline) -> None:
        self.coefficients = np.asarray(spline.coefficients, float)
        self.spacing = np.asarray(spline.spacing).tolist()

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        cells, powers = [], []
        for axis, spacing in enumerate(self.spacing):
            count = self.coefficients.shape[1 - axis] - 3
            cell, t = _locate(float(point[axis]) / spacing, count)
            rate = (0 <= point[axis] <= count * spacing) / spacing
            cells.append(cell)
            powers.append([[1, t, t * t, t**3], [0, rate, 2 * t * rate, 3 * t * t * rate]])
        (x, y), (column, row) = np.array(powers) @ _BASIS, cells
        values = y @ self.coefficients[row : row + 4, column : column + 4] @ x.T
        return float(values[0, 0]), np.array([values[0, 1], values[1, 0]])


class Floor:
    """Height of the true ground's triangles."""

    def __init__(self, ground: Ground) -> None:
        self.heights = np.asarray(ground.heights).tolist()
        self.extent = np.asarray(ground.extent).tolist()

    def __call__(self, point: np.ndarray) -> float:
        rows, columns = len(self.heights) - 1, len(self.heights[0]) - 1
        column, x = _locate(float(point[0]) / self.extent[0] * columns, columns)
        row, y = _locate(float(point[1]) / self.extent[1] * rows, rows)
        first, last = self.heights[row][column], self.heights[row + 1][column + 1]
        corner = self.heights[row][column + 1] if x > y else self.heights[row + 1][column]
        return first + (corner - first) * max(x, y) + (last - corner) * min(x, y)

    def holds(self, point: np.ndarray) -> bool:
        return 0 <= point[0] <= self.extent[0] and 0 <= point[1] <= self.extent[1]


def _locate(scaled: float, cells: int) -> tuple[int, float]:
    scaled = clip(scaled, 0, cells)
    cell = min(int(scaled), cells - 1)
    return cell, scaled - cell
