"""Unitree's G1 under its walking policy, in JAX. See docs/guides/robot.md for the files."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import bipedjax.robots as robots

REST = np.tile([-0.1, 0, 0, 0.3, -0.2, 0], 2)  # rad
KP, KD = np.tile([100, 100, 100, 150, 40, 40], 2), np.tile([2, 2, 2, 4, 2, 2], 2)


class Lstm(eqx.Module):
    weights: dict[str, jax.Array]
    period: float = 0.02  # s

    def start(self, stance: robots.Stance) -> tuple:
        return jnp.zeros(64), jnp.zeros(64), jnp.zeros(12)

    def act(self, memory: tuple, seen: robots.Observation, command: jax.Array) -> tuple:
        (hidden, cell, action), w = memory, self.weights
        clock = 2 * jnp.pi * seen.time / 0.8
        body = seen.qvel[3:6] / 4, seen.gravity, command * jnp.array([2, 2, 0.25])
        joints = seen.qpos[7:] - REST, seen.qvel[6:] / 20, action
        inputs = jnp.hstack([*body, *joints, jnp.sin(clock), jnp.cos(clock)])
        gates = w["w_input"] @ inputs + w["w_hidden"] @ hidden + w["bias"]
        enter, forget, new, leave = gates.reshape(4, -1)
        cell = jax.nn.sigmoid(forget) * cell + jax.nn.sigmoid(enter) * jnp.tanh(new)
        hidden = jax.nn.sigmoid(leave) * jnp.tanh(cell)
        action = w["w2"] @ jax.nn.elu(w["w1"] @ hidden + w["b1"]) + w["b2"]
        return (hidden, cell, action), REST + 0.25 * action


def make(model: str, policy: str) -> robots.Walker:
    """From g1_12dof.xml, and the policy's weights as an .npz file."""
    with np.load(policy) as arrays:
        weights = {name: jnp.asarray(arrays[name]) for name in arrays}
    return robots.Walker(
        model,
        Lstm(weights),
        torso="pelvis",
        feet=("left_ankle_roll_link", "right_ankle_roll_link"),
        pose=REST,
        servo=(KP, KD),
        limits=robots.Limits(speed=0.65),  # at 0.5 m/s bumps hold its toes for longer
    )
