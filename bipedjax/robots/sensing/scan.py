"""A height scan: how far the ground lies below a body, on a grid that turns with its yaw."""

from dataclasses import replace
from typing import Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import mujoco
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from bipedjax.algebra import floats, length
from bipedjax.errors import InputError
from bipedjax.kernels.hints import each
from bipedjax.robots.body import RobotBody
from bipedjax.robots.hardware import Sensor
from bipedjax.robots.signals import Observation
from bipedjax.robots.skeleton import Skeleton
from bipedjax.sim.plant import Conditions
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.spline import Spline

Source = Literal["map", "truth", "level"]


class HeightScan(Sensor):
    """A sensor that fills an observation's `heights`, m, on a grid around a body.

    From the `map`, it reads the robot's own map at the pose that the sensors before it gave. From
    the `truth`, it reads the true ground at the true pose. `level` is level ground under the lower
    foot, which shows what the scan is worth.
    """

    body: str = eqx.field(static=True)
    size: tuple[float, float] = eqx.field(static=True, default=(1.6, 1.0))  # m, along x and y
    resolution: float = eqx.field(static=True, default=0.1)  # m
    fastest: Literal["x", "y"] = eqx.field(static=True, default="x")  # of the grid's indices
    centre: tuple[float, float] = eqx.field(static=True, default=(0.0, 0.0))  # m, from the body
    # A walker sets the rest.
    source: Source = eqx.field(static=True, default="map")
    noise: Float[Array, ""] | None = None  # m, standard deviation of each height
    map: Spline | None = None
    robot: RobotBody | None = None
    skeleton: Skeleton | None = None
    index: int = eqx.field(static=True, default=0)  # of the body

    @property
    def points(self) -> Float[np.ndarray, "points 2"]:
        x, y = (np.arange(-n / 2, n / 2 + 1e-9, self.resolution) for n in self.size)
        grid = np.meshgrid(x, y, indexing="xy" if self.fastest == "x" else "ij")
        return np.stack(grid, -1).reshape(-1, 2) + self.centre

    def mounted(self, model: mujoco.MjModel, robot: RobotBody) -> Self:
        if (index := mujoco.mj_name2id(model, mujoco.mjtObj.mjOBJ_BODY, self.body)) < 1:
            raise InputError(f"The height scan is on {self.body}, and the model has no such body.")
        skeleton = jax.tree.map(floats, Skeleton.of(model, [0]))
        return replace(self, robot=robot, skeleton=skeleton, index=index)

    def at_rest(self, observation: Observation) -> Observation:
        return replace(observation, heights=jnp.full(len(self.points), observation.qpos[2]))

    def start(self, key: PRNGKeyArray, conditions: Conditions, truth: Observation) -> Array:
        """Where the map's origin really lies, which the robot does not know."""
        return jnp.zeros(2) if conditions.offset is None else conditions.offset

    def draw(self, key: PRNGKeyArray, conditions: Conditions, ticks: int) -> Array | None:
        return None if self.noise is None else jax.random.split(key, ticks)

    def __call__(
        self,
        offset: Array,
        key: Array | None,
        truth: Observation,
        ground: Ground,
        seen: Observation,
    ) -> tuple[Array, Observation]:
        assert self.robot is not None and self.skeleton is not None
        qpos = truth.qpos if self.source == "truth" else seen.qpos
        origin, axes = self.skeleton.frames(qpos)[self.index]
        ahead = axes[:2, 0] / jnp.maximum(length(axes[:2, 0]), 1e-6)
        left = jnp.stack([-ahead[1], ahead[0]])

        def below(point: Float[Array, "2"]) -> Float[Array, ""]:
            place = origin[:2] + point[0] * ahead + point[1] * left
            if self.source == "truth":
                return ground.height(place)
            assert self.map is not None
            return self.map(place - offset)

        if self.source == "level" or (self.source == "map" and self.map is None):
            floor = jnp.full(len(self.points), self.robot.sole_poses(qpos)[0][:, 2].min())
        else:
            floor = each(below)(floats(self.points))
        if key is not None and self.noise is not None:
            floor += self.noise * jax.random.normal(key, floor.shape)
        return offset, replace(seen, heights=origin[2] - floor)
