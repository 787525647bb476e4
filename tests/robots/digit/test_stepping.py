"""The swing foot's descent, with the body held still above level ground."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import pytest

from bipedjax.config import GaitConfig
from bipedjax.lipm.command import Command
from bipedjax.lipm.gait import Gait
from bipedjax.lipm.steps import step_in_place
from bipedjax.robots.digit.dynamics import dynamics
from bipedjax.robots.digit.gains import Gains
from bipedjax.robots.digit.kinematics import Robot
from bipedjax.robots.digit.model import digit_model
from bipedjax.robots.digit.stepping import advance, stand

GAIT, STEPS = Gait.from_config(GaitConfig()), 12


@jax.jit
def last_descent(error, slope):
    """The foot's wanted upward speed as it lands, after steps aimed `error` high."""
    gait, model, zero = GAIT, digit_model(), jnp.zeros(())
    body = dynamics(Robot.digit(), jnp.asarray(model.qpos0), jnp.zeros(model.nv))
    soles, ticks = body.com + body.soles, gait.ticks

    def period(memory, count):
        tick, swing = count % ticks, count // ticks % 2
        side = 2.0 * swing - 1
        steps = (step_in_place(gait, zero, way, jnp.array(False)) for way in (side, -side))
        aim = soles[swing].at[2].add(error)
        command = Command(*steps, aim, jnp.array([slope, 0]), aim[2], jnp.zeros(2), 40.0, False)
        touch = jnp.full(2, 100.0).at[swing].set(100.0 * (tick == ticks - 1))
        memory, *_ = advance(Gains(), gait, memory, body, touch, command, tick)
        return memory, memory.feet[1, swing, 2]

    memory = replace(stand(gait, soles, zero), load=jnp.array([0.0, 1]))
    return jax.lax.scan(period, memory, jnp.arange(STEPS * ticks))[1][-3]


@pytest.mark.parametrize(
    ("error", "slope", "feels"),
    [(0.0, 0.0, False), (0.03, 0.0, True), (-0.03, 0.1, True), (0.03, 0.6, False)],
)
def test_a_foot_feels_for_the_ground_only_after_misses_and_not_on_a_steep_slope(
    error, slope, feels
):
    assert last_descent(error, slope) == pytest.approx(-0.7 if feels else -0.4, abs=0.01)
