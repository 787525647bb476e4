"""What the navigator is given: a `Setup` that all trials share, and a `Task` for each."""

from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from bipedjax.algebra import floats
from bipedjax.config import Config
from bipedjax.lipm.gait import Gait
from bipedjax.mpc.problem import Weights
from bipedjax.mpc.terms import Terms
from bipedjax.navigation.route import Route, differentiable, find_route, no_route
from bipedjax.terrain.conformal import smooth_bound
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.online import Contacts, estimate
from bipedjax.terrain.traversability import Traversability
from bipedjax.tube.capture import needed_room
from bipedjax.tube.contraction import Metric
from bipedjax.tube.lateral import LateralTube
from bipedjax.tube.tube import Tube, make_tube
from bipedjax.xla import brief_jit


class Method(eqx.Module):
    """Which constraints, bounds and torque are in use. Traced, so one compilation serves all."""

    height: Bool[Array, ""]  # the MPC limits height changes, with the interval added
    energy: Bool[Array, ""]  # the MPC keeps the whole tube at positive orbital energy
    torque: Bool[Array, ""]  # the contraction torque acts
    external: Bool[Array, ""]  # it comes from the paper's flywheel, not from the ankle
    route: Bool[Array, ""]  # the waypoint follows a cost-to-go, not the straight line
    adaptive: Bool[Array, ""]  # intervals vary with place and with what the feet measure
    scaled_tube: Bool[Array, ""]  # the tube is scaled by its calibration on rollouts

    @classmethod
    def from_config(cls, config: Config) -> Self:
        def keeps(part: str) -> bool:
            return config.method == "calibrated" and part not in config.without

        constrained = config.method != "baseline"
        torque = config.method in ("paper", "calibrated")
        return cls(
            height=jnp.array(constrained),
            energy=jnp.array(constrained),
            torque=jnp.array(torque),
            external=jnp.array(torque and not keeps("ankle")),
            route=jnp.array(keeps("route")),
            adaptive=jnp.array(keeps("intervals")),
            scaled_tube=jnp.array(keeps("tube")),
        )


class ScaleFactors(eqx.Module):
    """What calibration on rollouts gives. Each applies only if the method has that part."""

    tube: Float[Array, ""]  # times the tube that terrain error alone needs
    interval: Float[Array, ""]  # half-width / online unit; negative for the survey's own
    lateral: Float[Array, ""] = eqx.field(default=1.0, converter=floats)  # times `Setup.lateral`

    @classmethod
    def of(
        cls, tube: ArrayLike = 1.0, interval: ArrayLike = -1.0, lateral: ArrayLike = 1.0
    ) -> Self:
        return cls(floats(tube), floats(interval), lateral)


class Setup(eqx.Module):
    """The map, the gait and the method. Changing a number in it compiles nothing anew."""

    gait: Gait
    method: Method
    weights: Weights
    planner: Any  # a `LocalPlanner`
    metric: Metric
    torque_limit: Float[Array, ""]  # N m
    delta: Float[Array, ""]
    terrain_map: TerrainMap
    traversability: Traversability
    planning: ScaleFactors  # these steer the walk
    reported: (
        ScaleFactors  # these only judge it, so calibration walks and later ones are exchangeable
    )
    horizon: int = eqx.field(static=True)
    solver: str = eqx.field(static=True, default="newton")
    terms: Terms = ()  # users' costs and constraints
    # Whether bounds use `smooth_bound`, which has a gradient in delta and guarantees nothing.
    smooth: Bool[Array, ""] | None = None
    lateral: LateralTube | None = None  # for the map's own C, unscaled

    def bound(self, scores: Float[Array, " k"]) -> Float[Array, ""]:
        if self.smooth is None:
            return self.terrain_map.bound(scores, self.delta)
        exact = self.terrain_map.bound(scores, jax.lax.stop_gradient(self.delta))
        return jnp.where(
            self.smooth, self.terrain_map.bound(scores, self.delta, smooth_bound), exact
        )


class Task(eqx.Module):
    """One goal, with the bounds from one calibration sample."""

    goal: Float[Array, "2"]  # m
    threshold: Float[Array, ""]  # m, the paper's C
    multiplier: Float[Array, ""]  # the survey's conformal quantile of |error| / scale
    tube: Tube  # for a terrain error of C, unscaled
    route: Route  # its `cost_to_go(point)` is in metres of easy ground


def make_task(
    setup: Setup,
    goal: Float[Array, "2"],
    residuals: Float[Array, " k"] | None = None,
    residual_scales: Float[Array, " k"] | None = None,
) -> Task:
    """The bounds, tube and route for one `goal`. The calibration sample is by default the map's."""
    return _make_task(setup, goal, *_sample(setup, residuals, residual_scales))


@brief_jit
def _make_task(setup: Setup, goal: Array, residuals: Array, scales: Array) -> Task:
    route = solve_route(setup, route_request(setup, goal, residuals, scales))
    return task_on_route(setup, route, goal, residuals, scales)


def route_request(
    setup: Setup, goal: Float[Array, "2"], residuals: Array | None, scales: Array | None
) -> Float[Array, "3"]:
    """All that a trial's route depends on: the goal, and the bound that closes ground to it.

    Among footholds that is the room which they need to either side.
    """
    # The route keeps the exact bounds, so it is constant in δ between their jumps.
    exact = replace(setup, smooth=None, delta=jax.lax.stop_gradient(setup.delta))
    threshold, multiplier = _bounds(exact, residuals, scales)
    bound = jnp.where(setup.method.adaptive, multiplier, threshold)
    if setup.traversability.moves is not None:
        bound = foothold_room(exact, threshold, setup.planning)[1]
    return jnp.where(setup.method.route, jnp.append(goal, bound), 0)


def solve_route(setup: Setup, request: Float[Array, "3"]) -> Route:
    given = _route_problem(setup, request)
    return jax.lax.cond(
        setup.method.route, lambda: find_route(*given), lambda: no_route(setup.traversability)
    )


def _route_problem(setup: Setup, request: Float[Array, "3"]) -> tuple:
    cost = traversal_cost(setup, request[2], request[2])
    ground = setup.traversability.towards(request[:2]).needing(request[2])
    return setup.gait, ground, cost, request[:2]


def task_on_route(
    setup: Setup, route: Route, goal: Array, residuals: Array | None, scales: Array | None
) -> Task:
    given = _route_problem(setup, route_request(setup, goal, residuals, scales))
    route = differentiable(route, setup.method.route, given)
    threshold, multiplier = _bounds(setup, residuals, scales)
    tube = make_tube(setup.gait, setup.metric, setup.torque_limit, threshold)
    return Task(goal, threshold, multiplier, tube, route)


def _sample(setup: Setup, residuals: Array | None, scales: Array | None) -> tuple[Array, Array]:
    if residuals is None or scales is None:
        return setup.terrain_map.residuals, setup.terrain_map.residual_scales
    return residuals, scales


def _bounds(setup: Setup, residuals: Array | None, scales: Array | None) -> tuple[Array, Array]:
    residuals, scales = _sample(setup, residuals, scales)
    # A tube that is scaled on rollouts must be the same in all of them, or the scale would have to
    # cover the luck of each trial's sample too.
    own, sampled = (setup.bound(jnp.abs(r)) for r in (setup.terrain_map.residuals, residuals))
    threshold = jnp.where(setup.method.scaled_tube, own, sampled)
    return threshold, setup.bound(jnp.abs(residuals) / scales)


def traversal_cost(
    setup: Setup, threshold: Float[Array, ""], multiplier: Float[Array, ""]
) -> Float[Array, "rows columns"]:
    """Share of the step height limit that each of the route's nodes needs, under this method."""
    adaptive = setup.method.adaptive
    bounds = jnp.where(adaptive, 0, threshold), jnp.where(adaptive, multiplier, 0)
    return setup.traversability.cost(setup.gait, *bounds)


def tube_scale(setup: Setup, scales: ScaleFactors) -> Float[Array, ""]:
    return jnp.where(setup.method.scaled_tube, scales.tube, 1)


def scaled_tube(setup: Setup, task: Task, scales: ScaleFactors) -> Tube:
    scale = tube_scale(setup, scales)
    return make_tube(setup.gait, setup.metric, setup.torque_limit, task.threshold, scale)


def foothold_room(setup: Setup, error: Float[Array, ""], scales: ScaleFactors) -> Float[Array, "2"]:
    """The tubes' `needed_room` at this terrain error. Only the method calibrated asks for any."""
    if setup.lateral is None:
        return jnp.zeros(2)
    gait, limit = setup.gait, setup.torque_limit
    tube = make_tube(gait, setup.metric, limit, error, scales.tube)
    room = needed_room(gait, limit, error, tube, setup.lateral.scaled(scales.lateral))
    return jnp.where(setup.method.scaled_tube, room, 0)


def interval_multiplier(task: Task, scales: ScaleFactors) -> Float[Array, ""]:
    return jnp.where(scales.interval < 0, task.multiplier, scales.interval)


def reported_interval(
    setup: Setup, task: Task, contacts: Contacts, point: Float[Array, "2"]
) -> tuple[Float[Array, ""], Float[Array, ""], Float[Array, ""]]:
    """The method's interval at a point is centre ± unit · multiplier, returned in that order."""
    adaptive, online = setup.method.adaptive, estimate(setup.terrain_map, contacts, point)
    return (
        jnp.where(adaptive, online.centre, setup.terrain_map.mean(point)),
        jnp.where(adaptive, online.unit, 1),
        jnp.where(adaptive, interval_multiplier(task, setup.reported), task.threshold),
    )
