"""The same footstep MPC in CasADi: the peers' problem, and an independent check.

It is written from the pendulum's equations and shares no code with the JAX solver. It gets the
same help: end speeds as variables, the map as a spline, exact sparse derivatives in scalar
expressions, and warm starts of both the plan and the multipliers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bipedjax.lipm.gait import Gait
from bipedjax.mpc.problem import CLEARANCE, Problem, Weights
from bipedjax.terrain.map import TerrainMap

_ROWS = 7  # constraints of one step, besides the limits on its speed and turn


class PeerWarm(NamedTuple):
    plan: np.ndarray  # (2, horizon): speeds, turns
    multipliers: np.ndarray  # (9, horizon): of those two, then of the other constraints


class Answer(NamedTuple):
    speeds: np.ndarray
    turns: np.ndarray
    cost: float
    solved: bool
    warm: PeerWarm  # shifted by one step


class Calculus(NamedTuple):
    """The problem and its derivatives, for a solver to pick from."""

    nlp: dict[str, ca.MX]  # as `nlpsol` takes it
    cost: ca.SX
    rows: ca.SX
    gradient: ca.SX
    jacobian: ca.SX
    hessian: ca.SX  # of the Lagrangian
    duals: tuple[ca.SX, ca.SX]  # in it: the cost's factor, and the rows' multipliers
    function: Callable[..., ca.Function]  # (name, expressions, *duals), as a function of x and p


class PeerPlanner(ABC):
    """Built once for a map. A `Problem` may hold NumPy arrays; a `Warm` serves as a warm start."""

    def __init__(self, gait: Gait, weights: Weights, terrain_map: TerrainMap, horizon: int) -> None:
        self.horizon, self._later = horizon, np.minimum(np.arange(horizon) + 1, horizon - 1)
        self._limits = {
            name: float(getattr(gait, name))
            for name in ("max_speed", "max_turn", "min_reach", "max_reach", "max_step_height")
        }
        plan, given = ca.SX.sym("plan", 2 * horizon), ca.SX.sym("given", 12 + horizon)
        ground = _Ground(terrain_map)
        cost, rows, feet = _model(gait, weights, ground, plan, given)

        # Finding a point's spline cell has no derivative. So all calculus is done on scalar
        # expressions in the cells' coefficients, which one cheap look-up feeds.
        x, p = ca.MX.sym("x", plan.numel()), ca.MX.sym("p", given.numel())
        corners = ca.Function("corners", [plan, given], [ca.vertcat(*ground.corners)])(x, p)
        patches = ground.look_up(corners)

        def function(name: str, outputs: list[ca.SX], *extra: ca.SX) -> ca.Function:
            inputs = [plan, given, ca.vertcat(*ground.patches), *extra]
            scalar = ca.Function(name, inputs, outputs, {"cse": True})
            more = [ca.MX.sym("more", symbol.numel()) for symbol in extra]
            return ca.Function(name, [x, p, *more], scalar.call([x, p, patches, *more]))

        factor, multipliers = ca.SX.sym("factor"), ca.SX.sym("multipliers", rows.numel())
        self._evaluate = function("evaluate", [cost, rows, feet])
        self._build(
            Calculus(
                nlp={
                    "x": x,
                    "p": p,
                    "f": function("f", [cost])(x, p),
                    "g": function("g", [rows])(x, p),
                },
                cost=cost,
                rows=rows,
                gradient=ca.gradient(cost, plan),
                jacobian=ca.jacobian(rows, plan),
                hessian=ca.hessian(factor * cost + ca.dot(multipliers, rows), plan)[0],
                duals=(factor, multipliers),
                function=function,
            )
        )

    @abstractmethod
    def _build(self, calculus: Calculus) -> None: ...

    @abstractmethod
    def solve_packed(self, arguments: dict[str, np.ndarray]) -> Answer: ...

    def solve(self, problem: Problem, warm: Any = None) -> Answer:
        return self.solve_packed(self.pack(problem, warm))

    def pack(self, problem: Problem, warm: Any = None) -> dict[str, np.ndarray]:
        """The solver's arguments, apart so that a benchmark can leave their preparation untimed."""
        limits, ones = self._limits, np.ones(self.horizon)
        if warm is None:
            warm = PeerWarm(np.zeros((2, self.horizon)), np.zeros((2 + _ROWS, self.horizon)))
        half_width, spread = ones * float(problem.bound), ones * float(problem.bound_scale)
        if float(problem.first_half_width) >= 0:
            half_width[0], spread[0] = float(problem.first_half_width), 0
        rise = np.where(problem.step_active, limits["max_step_height"] - half_width, np.inf)
        energy = [np.where(problem.energy_active, m, -np.inf) for m in np.asarray(problem.margins)]
        clear = np.where(problem.clear_active, CLEARANCE, -np.inf)
        reach, free = limits["max_reach"] * ones, np.inf * ones
        fastest = np.clip(np.asarray(problem.speed_limit), 0, limits["max_speed"]) * ones
        step, multipliers = problem.step, np.asarray(warm.multipliers, float)
        given = step.start, step.heading, step.side, problem.foot, problem.waypoint
        return {
            "x0": np.asarray(warm.plan, float).ravel(),
            "p": np.concatenate([np.asarray(a).ravel() for a in (*given, problem.offset, spread)]),
            "lbx": np.concatenate([0 * ones, -limits["max_turn"] * ones]),
            "ubx": np.concatenate([fastest, limits["max_turn"] * ones]),
            "lbg": np.ravel([limits["min_reach"] * ones, -reach, *energy, -free, -free, clear]),
            "ubg": np.ravel([reach, reach, free, free, rise, rise, free]),
            "lam_x0": multipliers[:2].ravel(),
            "lam_g0": multipliers[2:].ravel(),
        }

    def _answer(self, result: dict[str, np.ndarray], solved: bool) -> Answer:
        """From the solver's flat outputs."""
        plan = result["x"].reshape(2, -1).copy()
        multipliers = np.concatenate([result["lam_x"], result["lam_g"]]).reshape(-1, self.horizon)
        multipliers = multipliers if solved else np.zeros_like(multipliers)
        warm = PeerWarm(plan[:, self._later], multipliers[:, self._later])
        return Answer(*plan, result["f"].item(), solved, warm)

    def judge(self, problem: Problem, speeds: Any, turns: Any) -> tuple[float, float, np.ndarray]:
        """Any plan's cost, worst constraint violation and footholds, in float64."""
        given, plan = self.pack(problem), np.concatenate([speeds, turns], dtype=float)
        cost, rows, feet = (a.full() for a in self._evaluate(plan, given["p"]))
        rows = rows.ravel()
        excess = given["lbx"] - plan, plan - given["ubx"], given["lbg"] - rows, rows - given["ubg"]
        return cost.item(), float(np.concatenate([*excess, [0]]).max()), feet.T


class _Ground:
    """The map's mean, scale, clearance and slope at a point. It notes each cell that it needs."""

    def __init__(self, terrain_map: TerrainMap) -> None:
        splines = terrain_map.mean, terrain_map.scale, terrain_map.clearance
        self.layers = np.stack([np.asarray(spline.coefficients, float) for spline in splines], -1)
        self.spacing = np.asarray(terrain_map.mean.spacing, float)
        self.corners: list[ca.SX] = []
        self.patches: list[ca.SX] = []

    def look_up(self, corners: ca.MX) -> ca.MX:
        # An interpolant read at its nodes, since CasADi would copy a constant table at every call.
        rows = np.lib.stride_tricks.sliding_window_view(self.layers.ravel(), 12)[::3]
        nodes = [np.arange(len(rows), dtype=float)]
        table = ca.interpolant("table", "linear", nodes, rows.ravel(), {"lookup_mode": ["exact"]})
        below = ca.DM(np.arange(4.0) * self.layers.shape[1])
        index = ca.vertcat(*(corner + below for corner in ca.vertsplit(corners)))
        return ca.vec(table.map(index.numel())(index.T))

    def __call__(self, point: ca.SX) -> tuple[ca.SX, ...]:
        spacing, cells = self.spacing, np.array(self.layers.shape[1::-1]) - 3
        clamped = ca.fmin(ca.fmax(point, 0), cells * spacing)
        cell = ca.fmin(ca.floor(clamped / spacing), cells - 1)
        values = ca.SX.sym("patch", 48)
        self.corners.append(cell[1] * self.layers.shape[1] + cell[0])
        self.patches.append(values)
        within = ca.SX.sym("within", 2)
        x, y = (
            ca.vertcat((1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 1 + 3 * (t + t**2 - t**3), t**3) / 6
            for t in ca.vertsplit(within)
        )
        basis = ca.horzcat(x, y, ca.jacobian(x, within[0]), ca.jacobian(y, within[1]))
        x, y, dx, dy = ca.horzsplit(ca.substitute(basis, within, clamped / spacing - cell))
        mean, scale, clearance = (ca.reshape(values[k::3], 4, 4) for k in range(3))
        along = mean @ y
        slope = ca.vertcat(dx.T @ along, x.T @ mean @ dy) / spacing * (point == clamped)
        beyond = ca.sum1(ca.fabs(point - clamped))
        return x.T @ along, x.T @ scale @ y, x.T @ clearance @ y - beyond, slope


def _model(
    gait: Gait, weights: Weights, ground: _Ground, plan: ca.SX, given: ca.SX
) -> tuple[ca.SX, ca.SX, ca.SX]:
    horizon, omega = plan.numel() // 2, float(gait.omega)
    cosh, sinh = np.cosh(omega * gait.duration), np.sinh(omega * gait.duration)
    sway = omega * float(gait.width) / 2 * np.tanh(omega * gait.duration / 2)

    def rotate(angle: ca.SX, vector: ca.SX) -> ca.SX:
        cos, sin = ca.cos(angle), ca.sin(angle)
        return ca.vertcat(cos * vector[0] - sin * vector[1], sin * vector[0] + cos * vector[1])

    offset, velocity, heading, side = given[[0, 2]], given[[1, 3]], given[4], given[5]
    height, waypoint, spread = given[8] - given[11], given[9:11], given[12:]
    com = given[6:8] + rotate(heading, cosh * offset + sinh / omega * velocity)
    velocity = omega * sinh * offset + cosh * velocity
    toward = rotate(-heading, waypoint - com)
    bearing = heading + ca.atan2(toward[1], toward[0])

    cost, rows, feet = 0, [], []
    for step in range(horizon):
        speed, turn = plan[step], plan[horizon + step]
        heading, side, entry = heading + turn, -side, rotate(-turn, velocity)
        velocity = ca.vertcat(speed, -side * sway)
        offset = (velocity - cosh * entry) / (omega * sinh)
        final = cosh * offset + sinh / omega * entry
        feet.append(com - rotate(heading, offset))
        com = feet[-1] + rotate(heading, final)
        mean, scale, clearance, slope = ground(feet[-1])
        rise, half_width, height = mean - height, spread[step] * scale, mean
        energy = entry[0] + omega * offset[0], speed - omega * final[0]
        rows.append(
            ca.horzcat(
                -offset[0], final[0], *energy, half_width + rise, half_width - rise, clearance
            )
        )
        cost += float(weights.slope) * ca.sumsqr(slope) + float(weights.turn) * turn**2
        cost += float(weights.speed) * speed**2 * (0.5 if step == horizon - 1 else 1)
    cost += float(weights.goal) * ca.sumsqr(com - waypoint)
    cost += float(weights.heading) * (heading - bearing) ** 2
    return cost, ca.vec(ca.vertcat(*rows)), ca.horzcat(*feet)
