"""MuJoCo's constraint problem, solved by a Newton method cut to a biped's rows.

MJX's general solver spends most of a step on its line search and on assembling cone Hessians.
Here each row's force is a projection of its residual, whose derivative is the Hessian.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from bipedjax.algebra import apply

# By bytes of a float. Float64 is for derivatives, which hold only for a converged solution.
NEWTON_STEPS, SEARCH_STEPS = {4: 4, 8: 20}, {4: 3, 8: 10}


class Constraints(eqx.Module):
    """Rows with bounded forces (rods, dry friction, joint limits), then three for each contact."""

    jacobian: Float[Array, "rows dof"]
    reference: Float[Array, " rows"]  # the acceleration that each row asks for
    stiffness: Float[Array, " rows"]  # force per unit of acceleration; equal within a contact
    least: Float[Array, " bounded"]
    most: Float[Array, " bounded"]
    friction: Float[Array, ""]

    def forces(self, residual: Float[Array, " rows"]) -> Float[Array, " rows"]:
        """The elastic forces, projected onto their bounds and friction cones."""
        return self.linearised(residual)[0]

    def linearised(self, residual: Float[Array, " rows"]) -> tuple[Array, Callable[[Array], Array]]:
        """The forces, and a function from a change of the residual to how much they fall."""
        elastic, count, mu = -self.stiffness * residual, len(self.least), self.friction
        bounded, contact = elastic[:count], elastic[count:].reshape(-1, 3)
        normal, tangent = contact[:, :1], contact[:, 1:]
        shear = jnp.sqrt(tangent[:, :1] ** 2 + tangent[:, 1:] ** 2 + 1e-12)
        along = tangent * (1 / shear)
        edge = jnp.hstack([jnp.ones_like(normal), mu * along])  # of the cone, where it slides
        share = jnp.where(normal + mu * shear > 0, 1 / (1 + mu**2), 0)
        pressing, sticks = share * (normal + mu * shear), shear <= mu * normal
        contact = jnp.where(sticks, contact, pressing * edge)
        forces = jnp.concatenate([jnp.clip(bounded, self.least, self.most), contact.ravel()])

        # A sliding force can grow along the cone's edge, and turn around its axis.
        around = jnp.hstack([jnp.zeros_like(normal), -along[:, 1:], along[:, :1]])
        sliding = share[..., None] * edge[:, None] * edge[..., None]
        sliding += (pressing * mu / shear)[..., None] * around[:, None] * around[..., None]
        blocks = jnp.where(sticks[..., None], jnp.eye(3), sliding)
        blocks *= self.stiffness[count::3, None, None]
        free = jnp.where((bounded > self.least) & (bounded < self.most), self.stiffness[:count], 0)

        def fall(change: Float[Array, " rows"]) -> Float[Array, " rows"]:
            return jnp.append(free * change[:count], apply(blocks, change[count:].reshape(-1, 3)))

        return forces, fall


def solve_constraints(
    mass: Float[Array, "dof dof"],
    applied: Float[Array, " dof"],
    rows: Constraints,
    guess: Float[Array, " dof"],
) -> tuple[Float[Array, " dof"], Float[Array, " rows"]]:
    """The acceleration a with mass · a = applied + Jᵀ forces(J a − reference), and those forces."""
    jacobian, transposed = rows.jacobian, rows.jacobian.T

    def newton(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        acceleration, excess, residual = carry
        forces, fall = rows.linearised(residual)
        stiffened = jnp.matmul(transposed, jax.vmap(fall, 1, 1)(jacobian), precision="highest")
        # From the feet to the torso, so that the factor couples no two legs.
        factor = jax.lax.linalg.cholesky((mass + stiffened)[::-1, ::-1], symmetrize_input=False)
        unbalanced = apply(transposed, forces) - excess
        way = jax.scipy.linalg.cho_solve((factor, True), unbalanced[::-1])[::-1]
        inertial, change = apply(mass, way), apply(jacobian, way)
        line = rows, residual, change, jnp.sum(way * excess), jnp.sum(way * inertial)
        # At the solution the step is zero, so its length has no part in a derivative.
        share = _search(*jax.lax.stop_gradient(line))
        return acceleration + share * way, excess + share * inertial, residual + share * change

    start = guess, apply(mass, guess) - applied, apply(jacobian, guess) - rows.reference
    steps = NEWTON_STEPS[guess.dtype.itemsize]
    acceleration, _, residual = jax.lax.fori_loop(0, steps, newton, start)
    return acceleration, rows.forces(residual)


def _search(
    rows: Constraints,
    residual: Float[Array, " rows"],
    change: Float[Array, " rows"],
    slope: Float[Array, ""],
    curvature: Float[Array, ""],
) -> Float[Array, ""]:
    """The share of a Newton step at which the convex cost stops falling."""

    def refine(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        share, low, high = carry
        forces, fall = rows.linearised(residual + share * change)
        first = slope + share * curvature - jnp.sum(forces * change)
        second = curvature + jnp.sum(fall(change) * change)
        low, high = jnp.where(first < 0, share, low), jnp.where(first < 0, high, share)
        better = share - first / jnp.maximum(second, 1e-20)
        # `share` is now one end of the bracket. Across dry friction's two bounds, Newton's method
        # leads exactly to the other end and back, for ever or not as rounding has it.
        inside = jnp.abs(better - share) <= 0.99 * (high - low)
        return jnp.where(inside, better, (low + high) / 2), low, high

    one, steps = jnp.ones_like(slope), SEARCH_STEPS[slope.dtype.itemsize]
    return jax.lax.fori_loop(0, steps, refine, (one, 0 * one, 4 * one))[0]
