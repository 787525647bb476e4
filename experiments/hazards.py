"""Hazards to plant in one trial: in its true ground, or from a line across its path onwards."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bipedjax.robots import Sensor, Walker
from bipedjax.robots.digit.walker import Digit, digit_walker
from bipedjax.sim.plant import Conditions
from bipedjax.sim.trials import Trial
from bipedjax.terrain.gridding import grid_nodes
from bipedjax.terrain.ground import Ground

KINDS = "slip", "trip", "edge", "hole", "collision", "saturation", "lost_position", "push"
DEPTH = 0.8  # m beyond the line, for which the ice and the weakness last
MARGIN = 3  # steps at either end of a walk that get no hazard


class Hazards(Conditions):
    """With what changes beyond a line across the path."""

    line: Any = None  # (2, 2): a point of it, and the way across it
    grip: Any = None  # factor on the friction
    power: Any = None  # factor on the motors' torque
    jump: Any = None  # (2,) m, in the estimate of the position

    def beyond(self, qpos: Any) -> Any:
        return jnp.sum((qpos[:2] - self.line[0]) * self.line[1])


def unharmed(conditions: Conditions) -> Hazards:
    """Of a batch."""
    ones = np.ones_like(conditions.heading)
    line, jump = (np.zeros((len(ones), *shape), np.float32) for shape in ((2, 2), (2,)))
    return Hazards(**vars(conditions), line=line, grip=ones, power=ones, jump=jump)


class Planted(NamedTuple):
    kind: str
    place: np.ndarray  # (2,) m
    trial: Trial
    ground: Ground


def plant(
    kind: str, trial: Trial, ground: Ground, clean: dict, random: np.random.Generator
) -> Planted:
    """At a step of the `clean` record, which the trial repeats until it meets the hazard."""
    feet, given = clean["foothold"][:, :2], trial.conditions
    steps = np.flatnonzero(clean["landed"])[MARGIN:-MARGIN]
    if kind == "trip":  # only a long stride has room for a block that neither foothold touches
        strides = np.linalg.norm(feet[steps] - feet[steps - 2], axis=1)
        steps = steps[strides >= np.nanmedian(strides)]
    step, side, within = random.choice(steps), random.choice((-1, 1)), random.uniform
    heading, place = clean["heading"][step + 1], clean["com"][step]
    forward, left = np.array(
        [[np.cos(heading), np.sin(heading)], [-np.sin(heading), np.cos(heading)]]
    )
    changes: dict[str, Any] = {"line": [place, forward]}
    size, height = (0, 0), 0  # of a box in the ground: half its length and width, and its rise
    match kind:
        case "slip":
            changes["grip"] = within(0.05, 0.3)
        case "saturation":
            changes["power"] = within(0.25, 0.5)
        case "lost_position":
            turn = within(0, 2 * np.pi)
            changes["jump"] = within(0.5, 1) * np.array([np.cos(turn), np.sin(turn)])
        case "push":
            changes |= {"push": within(200, 700), "push_time": 0.4 * (step + 1 + within(0, 1))}
        case "trip":
            place, size, height = (
                (feet[step] + feet[step - 2]) / 2,
                (0.03, 0.07),
                within(0.15, 0.35),
            )
        case "hole":
            place, size, height = feet[step], (0.22, 0.13), -within(0.2, 0.5)
        case "edge":  # a stone or a drop, whose rim runs along the sole
            place, size = feet[step] + side * left * (0.06 + within(-0.02, 0.02)), (0.16, 0.06)
            height = within(0.05, 0.12) if random.random() < 0.5 else -0.3
        case "collision":
            place, size, height = place + side * left * within(0.24, 0.32), (0.05, 0.05), 1.6
    nodes = grid_nodes(np.asarray(ground.extent, float), ground.heights.shape) - place
    inside = (np.abs(nodes @ forward) < size[0]) & (np.abs(nodes @ left) < size[1])
    ground = replace(ground, heights=np.float32(ground.heights + height * inside))
    given = replace(given, **{name: np.float32(value) for name, value in changes.items()})
    return Planted(kind, place, replace(trial, conditions=given), ground)


class _Relocalisation(Sensor):
    """The estimate jumps at the line, and stays wrong."""

    def start(self, key: Any, conditions: Any, first: Any) -> tuple:
        if not isinstance(conditions, Hazards):  # the walker's own check of its parts
            return jnp.array(False), jnp.zeros((2, 2)), jnp.zeros(2)
        return jnp.array(False), conditions.line, conditions.jump

    def draw(self, key: Any, conditions: Any, ticks: int) -> None:
        return None

    def __call__(self, state: tuple, drawn: None, truth: Any, ground: Ground, seen: Any) -> tuple:
        lost, line, jump = state
        lost |= jnp.sum((truth.qpos[:2] - line[0]) * line[1]) > 0
        return (lost, line, jump), replace(seen, qpos=seen.qpos.at[:2].add(lost * jump))


@dataclass(frozen=True)
class _Physics:
    """A simulator whose friction and motors change while the torso is just beyond the line."""

    inner: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def step(self, ground: Ground, given: Any, state: Any, ctrl: Any, wrench: Any) -> Any:
        within = jnp.abs(given.beyond(state.readout.qpos) - DEPTH / 2) < DEPTH / 2
        grip, power = (jnp.where(within, factor, 1) for factor in (given.grip, given.power))
        body = replace(given.body, strength=power * given.body.strength)
        given = replace(given, friction_scale=grip * given.friction_scale, body=body)
        return self.inner.step(ground, given, state, ctrl, wrench)


class _HazardousDigit(Digit):
    def plant(self, sim: str = "mjx", ground: Ground | None = None) -> Any:
        plant = super().plant(sim, ground)
        return replace(plant, simulator=_Physics(plant.simulator))


def hazardous_digit() -> Walker:
    digit = digit_walker()
    parts = {field.name: getattr(digit, field.name) for field in fields(digit)}
    return _HazardousDigit(**parts | {"sensors": (_Relocalisation(),)})
