"""The gradient of the augmented Lagrangian, scaled by a positive model of its curvature.

Derivatives are with respect to the speeds and the headings, since each end velocity depends on
one of each.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from bipedjax.planning.horizon import (
    CLEAR,
    DOWN,
    UP,
    Evaluation,
    Horizon,
    Plan,
    Rows,
    previous,
    speed_weights,
)
from bipedjax.planning.lanes import total


def descend(
    horizon: Horizon,
    plan: Plan,
    at: Evaluation,
    multipliers: Rows,
    forces: Rows,
    stiffness: Rows,
    damping: Float[Array, " lanes"],
) -> tuple[Plan, Rows]:
    """The step that minimises the local model, and the change that it predicts in each row."""
    motion, ground, weights = at.motion, at.ground, horizon.weights
    steps, lanes = plan.shape[1:]
    eye = np.eye(steps, dtype=plan.dtype)[:, :, None]
    below = np.eye(steps, k=-1, dtype=plan.dtype)[:, :, None]
    zero = jnp.zeros((steps, steps, lanes), plan.dtype)

    def join(by_speed, by_heading):
        return jnp.concatenate([by_speed + zero, by_heading + zero], 1)

    cos, sin = motion.forward
    vx, vy = motion.velocity
    tangent = jnp.stack([jnp.concatenate([cos, -vy]), jnp.concatenate([sin, vx])])  # 2 n L
    lever = jnp.tile(jnp.swapaxes(horizon.lever, 0, 1), (1, 2, 1))  # H+1 n L
    points = lever[None] * tangent[:, None]  # 2 H+1 n L
    feet, com = points[:, :-1], points[:, -1]
    d_speed, d_turn = join(eye, 0), join(0, eye - below)
    align = cos * previous(cos, 0) + sin * previous(sin, 0)
    d_entry = join(below * align[:, None], (eye - below) * motion.entry[1][:, None])
    start, end = horizon.mixing[:, :, None, None]
    dz, ds, dc = total(ground.gradient[k][:, :, None] * feet[k][None] for k in range(2))
    rise, doubt = dz - previous(dz, 0), horizon.spread[:, None] * ds
    G = jnp.concatenate(
        [jnp.stack([d_speed, d_turn]), start * d_entry[None] + end * d_speed[None], jnp.stack([doubt + rise, doubt - rise, dc])]
    )
    xx, xy, yy = ground.curvature
    gx, gy = ground.gradient[:, 0]
    ws = 2 * weights.slope[None]
    pull = ws * jnp.stack([xx * gx + xy * gy, xy * gx + yy * gy])
    goal = 2 * weights.goal[None] * motion.miss
    own = jnp.concatenate([jnp.stack([2 * speed_weights(horizon), 2 * weights.turn[None] + zero[0, :, :1]] if False else jnp.broadcast_arrays(2 * speed_weights(horizon), 2 * weights.turn[None], cos)[:2]), jnp.zeros((7, steps, lanes), plan.dtype)])
    force = forces + own * at.rows
    last = np.eye(2 * steps, dtype=plan.dtype)[-1][:, None]
    flat = G.reshape(-1, 2 * steps, lanes)
    ff = feet.reshape(-1, 2 * steps, lanes)
    grad = (
        jnp.sum(flat * force.reshape(-1, 1, lanes), 0)
        + jnp.sum(ff * pull.reshape(-1, 1, lanes), 0)
        + total(com * goal[:, None])
        + last * (2 * weights.heading * motion.askew)[None]
    )
    # curvature
    m = multipliers[UP] - multipliers[DOWN]
    m = m - jnp.concatenate([m[1:], 0 * m[:1]])
    ms = (multipliers[UP] + multipliers[DOWN]) * horizon.spread
    a, b, c = ws * (xx**2 + xy**2) + m * xx, ws * xy * (xx + yy) + m * xy, ws * (yy**2 + xy**2) + m * yy
    mean, rad = (a + c) / 2, jnp.sqrt(((a - c) / 2) ** 2 + b**2) + 1e-9
    hi, lo = jnp.maximum(mean + rad, 0), jnp.maximum(mean - rad, 0)
    k = (hi - lo) / (2 * rad)
    a, b, c = (hi + lo) / 2 + k * (a - mean), k * b, (hi + lo) / 2 + k * (c - mean)
    wf = jnp.concatenate([a[:, None] * feet[0] + b[:, None] * feet[1], b[:, None] * feet[0] + c[:, None] * feet[1]])
    pf = pull + m[None] * ground.gradient[:, 0] + ms[None] * ground.gradient[:, 1] + multipliers[CLEAR][None] * ground.gradient[:, 2]
    pf = jnp.concatenate([pf, goal[:, None]], 1)
    ax, ay = total(pf[:, i, None] * horizon.lever[None, :, i] for i in range(steps + 1))
    dd = jnp.maximum(-(ax * vx + ay * vy), 0)
    room = 0.8 * jnp.sqrt(own[0] * (dd + own[1] / steps**2))
    ee = jnp.clip(ay * cos - ax * sin, -room, room)
    extra = jnp.concatenate([join(eye * damping, eye * ee[None]), join(eye * ee[None], eye * (dd[None] + damping))])
    left = jnp.concatenate([flat, ff, com])
    right = jnp.concatenate([flat * (stiffness + own).reshape(-1, 1, lanes), wf, 2 * weights.goal * com])
    K = jnp.sum(left[:, :, None] * right[:, None], 0) + extra + last[:, None] * last[None] * 2 * weights.heading
    d = -eliminate(K, grad[:, None], damping)[:, 0]
    change = jnp.sum(G * d[None, None], 2)
    return change[:2], change


def eliminate(matrix, right, floor):
    import jax
    n = len(matrix)
    def body(k, A):
        row = A[k]
        row = row / jnp.maximum(jnp.abs(row[k]), floor)[None]
        return jnp.where((jnp.arange(n) == k)[:, None, None], row[None], A - A[:, k][:, None] * row[None])
    return jax.lax.fori_loop(0, n, body, jnp.concatenate([matrix, right], 1))[:, n:]
