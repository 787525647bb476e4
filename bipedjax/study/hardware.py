"""Draw each trial's hardware: its motors and links, its sensors' biases, and the ground's grip."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bipedjax.presets import GROUND_FRICTION
from bipedjax.sim.plant import BodyErrors, Conditions, SensorErrors


class Fleet(NamedTuple):
    """The robots of a run."""

    vary: Any  # from `presets.hardware`
    estimates: bool
    bodies: int
    joints: int

    def equip(self, conditions: Conditions, generators: list[np.random.Generator]) -> Conditions:
        """A batch of conditions, with each trial's hardware from its own generator."""
        rows = map(self._draw, generators)
        grip, body, sensors = jax.tree.map(lambda *values: np.array(values, np.float32), *rows)
        friction = conditions.friction_scale * grip / GROUND_FRICTION
        sensors = sensors if self.estimates else None
        return replace(conditions, friction_scale=friction, body=body, sensors=sensors)

    def _draw(self, random: np.random.Generator) -> tuple[float, BodyErrors, SensorErrors]:
        """Every number is drawn whatever its size, so that runs with other hardware are paired."""
        vary, within = self.vary, lambda count: random.uniform(-1, 1, count)
        ranges = vary.ground_friction, vary.delay, vary.motor_lag, vary.strength
        grip, *motors = (random.uniform(*ends) for ends in ranges)
        body: list[Any] = [*motors, 1 + vary.link_mass * within(self.bodies), vary.com * within(3)]
        fix = vary.fix_across, vary.fix_across, vary.fix_height, np.radians(vary.fix_yaw)
        biases: list[Any] = [
            vary.joint_bias * within(self.joints),
            np.radians(vary.tilt_bias) * within(2),
            vary.gyro_bias * within(3),
            fix * random.normal(size=4),
        ]
        return grip, BodyErrors(*body), SensorErrors(*biases)


def hardware_records(conditions: Conditions) -> dict[str, np.ndarray]:
    """Each trial's draws, by the names under which they are stored."""
    parts = {"": conditions.body, "bias_": conditions.sensors}
    return {
        f"drawn_{prefix}{field.name}": getattr(part, field.name)
        for prefix, part in parts.items()
        for field in (fields(part) if part else ())
    }
