"""A walker's limits, and routes that keep within them and within users' constraints."""

import itertools
import math
from bisect import bisect_left
from dataclasses import asdict, dataclass, fields, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy import ndimage

from bipedjax.algebra import floats
from bipedjax.autodiff import needs_numbers
from bipedjax.errors import InputError
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import next_foothold, next_step, step_in_place
from bipedjax.mpc.terms import Terms, constrains, describe_step, least_slack
from bipedjax.navigation.relief import FEATURES, map_relief
from bipedjax.navigation.setup import Setup, Task
from bipedjax.terrain.map import TerrainMap
from bipedjax.terrain.site import Frame
from bipedjax.terrain.traversability import HARD, Traversability

# Headings, sides and shares of the top speed of the straight steps that are tried at each node.
_PROBES = np.array(list(itertools.product(np.arange(8) * np.pi / 4, (1, -1), (0.15, 0.5, 0.9))))


@dataclass(frozen=True)
class Limits:
    """The fastest commands and the hardest ground that a walker may be given."""

    speed: float = 0.5
    """Forward speed of a velocity command, m/s."""
    sideways: float = 0.2
    """Its largest sideways speed, m/s."""
    turn_rate: float = 0.8
    """Its largest yaw rate, rad/s."""
    slope: float = math.inf
    """Steepest gradient, m/m."""
    ledge: float = math.inf
    """Highest sudden step, up or down, m."""
    roughness: float = math.inf
    """Largest root mean square of the heights about the local plane, m."""

    def __post_init__(self) -> None:
        for name, value in asdict(self).items():
            if not value >= 0:
                raise InputError(f"The limit {name} must be 0 or more, not {value}.")


class LimitedTraversability(Traversability):
    """Ground beyond a limit is forbidden, and ground beyond about half of one is costly."""

    relief: Float[Array, "3 rows columns"] = eqx.field(kw_only=True)  # each of FEATURES
    limits: Float[Array, "3"] = eqx.field(kw_only=True)

    @property
    def usage(self) -> Float[Array, "3 rows columns"]:
        return self.relief / jnp.maximum(self.limits, 1e-4)[:, None, None]

    def cost(
        self, gait: Gait, bound: Float[Array, ""], bound_scale: Float[Array, ""]
    ) -> Float[Array, "rows columns"]:
        within = HARD * jnp.minimum(self.usage.max(0), 1)
        return jnp.maximum(super().cost(gait, bound, bound_scale), within)

    def forbidden(
        self, gait: Gait, cost: Float[Array, "rows columns"]
    ) -> Bool[Array, "rows columns"]:
        return super().forbidden(gait, cost) | (self.usage.max(0) > 1)


@needs_numbers("Limits of slope, ledge and roughness have no derivative. Adapt the setup first.")
def within_limits(setup: Setup, limits: Limits) -> Setup:
    """A setup whose routes keep within the limits of the ground. Not for use inside `jit`.

    Where the navigator chooses footholds, it judges each of them and the setup stays as it is.
    """
    values, ground = np.array([getattr(limits, name) for name in FEATURES]), setup.traversability
    if ground.moves is not None or np.isinf(values).all():
        return setup
    relief = map_relief(setup.terrain_map, float(setup.delta), ground.rise.shape)
    parts = {field.name: getattr(ground, field.name) for field in fields(Traversability)}
    limited = LimitedTraversability(**parts, relief=floats(relief), limits=floats(values))
    return replace(setup, traversability=limited)


def why_beyond_limits(
    setup: Setup, task: Task, start: ArrayLike, frame: Frame | None = None
) -> str | None:
    """If every way to the goal breaks a limit, the worst place on the way that breaks it least."""
    ground, start = setup.traversability, np.asarray(start, float)
    if not (isinstance(ground, LimitedTraversability) and setup.method.route):
        return None
    if task.route.reaches(floats(start)):
        return None
    usage, spacing = np.asarray(ground.usage), np.asarray(ground.spacing, float)
    worst = np.where(ground.hole | ground.barred, np.inf, usage.max(0))
    cells = (np.asarray(end) // spacing for end in (start, task.goal))
    ends = [np.clip(cell[::-1], 0, np.array(worst.shape) - 2).astype(int) for cell in cells]

    def joined(level: float) -> bool:
        labels = np.asarray(ndimage.label(worst <= level)[0])  # pyright: ignore[reportIndexIssue]
        first, last = (labels[row : row + 2, column : column + 2] for row, column in ends)
        return bool(np.intersect1d(first, last).any())

    levels = np.unique(worst[np.isfinite(worst)])
    least = bisect_left(levels, True, key=joined)
    if least == len(levels) or levels[least] <= 1:
        return None  # something else bars the way
    row, column = np.argwhere(worst == levels[least])[0]
    kind = int(usage[:, row, column].argmax())
    name, unit = FEATURES[kind], " m" * (kind > 0)
    x, y = (frame or Frame()).rounded(spacing * (column, row))
    return (
        f"No route keeps within the walker's limits. The easiest passes ({x:.10g}, {y:.10g}), "
        f"where the {name} may be {ground.relief[kind, row, column]:.3f}{unit} given the map's "
        f"error, and the limit is {ground.limits[kind]:.3f}{unit}. Survey more points, or choose "
        "another start or goal."
    )


def keep_out(
    traversability: Traversability, gait: Gait, terrain_map: TerrainMap, terms: Terms
) -> Traversability:
    """Bar the nodes on which every step tried breaks a constraint: the MPC sees only a metre."""
    if not constrains(terms):
        return traversability
    rows, columns = traversability.rise.shape
    nodes = jnp.stack(jnp.meshgrid(jnp.arange(columns), jnp.arange(rows)), -1).reshape(-1, 2)

    def allowed(point: Float[Array, "2"], probe: Float[Array, "3"]) -> Bool[Array, ""]:
        heading, side, speed = probe[0], probe[1], probe[2] * gait.max_speed
        before = step_in_place(gait, heading, side)
        for _ in range(2):  # until the pace is steady
            before = next_step(gait, before, speed, 0.0)
        step = next_step(gait, before, speed, 0.0)
        behind = point - next_foothold(gait, jnp.zeros(2), before, step)
        previous = jnp.append(behind, terrain_map.mean(behind))
        return least_slack(terms, describe_step(gait, terrain_map, previous, step, point, 0)) >= 0

    everywhere = jax.jit(jax.vmap(jax.vmap(allowed, (None, 0)), (0, None)))
    found = everywhere(nodes * traversability.spacing[None], jnp.asarray(_PROBES, float))
    return replace(traversability, barred=~found.any(1).reshape(rows, columns))
