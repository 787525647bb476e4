"""The methods under study, as switches. They are traced, so one compilation serves them all."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from bipedjax.config import Config


class Method(eqx.Module):
    """Which constraints, bounds and torque are in use."""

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
