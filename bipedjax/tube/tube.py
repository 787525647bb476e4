"""The tube around the reference that the state cannot leave, the same in every step."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from bipedjax.lipm.gait import Gait, Step, clock_saltation, flow
from bipedjax.tube.contraction import Metric, stiffness_errors

Time = Float[Array, " *axes"] | float  # s, since touchdown

# The torque is held for a control period, which costs a little contraction. So the tube counts on
# this share of the metric's rate, and `verify_metric` checks that it is enough.
HELD = 0.97
_RATES = 32
_FLOOR = 1e-3  # keeps a tube that is not `certified` finite


class Tube(eqx.Module):
    """The errors e with sqrt(eᵀMe) ≤ size(t). It shrinks in a step and grows at touchdown."""

    metric: Metric
    start: Float[Array, ""]  # size at touchdown
    steady: Float[Array, ""]  # size that an endless step would settle to
    disturbance: Float[Array, ""]  # m/s², largest terrain disturbance inside the tube
    certified: Bool[Array, ""]  # invariant, before scaling, within the torque limit
    duration: float = eqx.field(static=True)  # s, of a step

    def size(self, time: Time) -> Float[Array, " *axes"]:
        decay = jnp.exp(-2 * HELD * self.metric.rate * time)
        return jnp.sqrt(self.start**2 * decay + self.steady**2 * (1 - decay))

    def ratio(self, error: Float[Array, "*axes 2"], time: Time) -> Float[Array, " *axes"]:
        """The error's length over the tube's size: at most 1 inside."""
        # The offset keeps the gradient finite where there is no error.
        return jnp.sqrt(self.metric.squared_length(error) + 1e-18) / self.size(time)

    def radius(self, time: Time) -> Float[Array, " *axes"]:
        """Largest Euclidean norm of an error in the tube."""
        return self.size(time) * self.metric.radius

    @property
    def peak_torque(self) -> Float[Array, ""]:
        """Largest torque that the law asks for in the tube, N m."""
        return self.start * self.metric.support(self.metric.gain)

    def margins(self, omega: Float[Array, ""]) -> Float[Array, "2"]:
        """Least v + ωx at a step's start, and v − ωx at its end, for positive orbital energy.

        Along the reference the first grows and the second decays as exp(ωt). The size times
        either exponential is largest at an end of the step, so the ends decide for all of it.
        """
        rising = self.metric.support(jnp.array([omega, 1])) * self.start
        last = jnp.maximum(self.size(self.duration), self.start * jnp.exp(-omega * self.duration))
        return jnp.stack([rising, self.metric.support(jnp.array([-omega, 1])) * last])


def step_gain(gait: Gait, metric: Metric) -> Float[Array, ""]:
    """Worst growth of an error over one step and its touchdown. A tube exists below 1."""
    return metric.stretch(clock_saltation(gait)) * jnp.exp(-HELD * metric.rate * gait.duration)


def make_tube(
    gait: Gait,
    metric: Metric,
    torque_limit: Float[Array, ""] | float,
    height_error: Float[Array, ""] | float,
    scale: Float[Array, ""] | float = 1.0,
) -> Tube:
    """The tube for ground within `height_error` of the map, enlarged by `scale`.

    The disturbance is Δω² (x* + e − τ/mg). Its parts in e and τ are feedback, and join the closed
    loop; only Δω² x* drives the error, with |x*| up to `gait.max_reach`. Then E = eᵀMe obeys
    E' ≤ −2λ (E − steady²), and the worst Δω² is at an end of its range.
    """
    errors = stiffness_errors(gait, height_error)
    steady, contracts = _steady_size(gait, metric, errors)

    # The fixed point of start = stretch · size(duration).
    gain, decay = step_gain(gait, metric), jnp.exp(-2 * HELD * metric.rate * gait.duration)
    start = steady * gain * jnp.sqrt((1 / decay - 1) / jnp.maximum(1 - gain**2, _FLOOR))

    peak = start * metric.support(metric.gain)
    reach = gait.max_reach + start * metric.support(jnp.array([1, 0], start.dtype))
    return Tube(
        metric=metric,
        start=scale * start,
        steady=scale * steady,
        disturbance=errors[1] * (reach + jnp.minimum(peak, torque_limit) / gait.weight),
        certified=contracts & (1 - gain**2 >= _FLOOR) & (peak <= torque_limit),
        duration=gait.duration,
    )


def holds_when_saturated(
    gait: Gait,
    metric: Metric,
    torque_limit: Float[Array, ""] | float,
    height_error: Float[Array, ""] | float,
    scale: Float[Array, ""] | float,
) -> Bool[Array, ""]:
    """Whether the tube, enlarged by `scale`, is invariant with the torque clipped at its limit.

    Inside it the clipped torque lies between Ke and κKe, where κ is the limit over the peak. E' is
    linear in the torque, so it is enough that the weaker law too shrinks errors as fast as the tube
    shrinks. That is slower than the metric's rate, so several rates are tried.
    """
    tube = make_tube(gait, metric, torque_limit, height_error)
    share = jnp.minimum(1, torque_limit / (scale * tube.peak_torque))
    # Both bounds on E' are linear in E, so the step's ends decide.
    ends = (scale * jnp.stack([tube.start, tube.size(gait.duration)])) ** 2
    needed = metric.rate * (ends - (scale * tube.steady) ** 2)

    def keeps_up(rate: Float[Array, ""]) -> Bool[Array, ""]:
        weaker = replace(metric, gain=share * metric.gain, rate=rate)
        steady, contracts = _steady_size(gait, weaker, stiffness_errors(gait, height_error))
        return contracts & jnp.all(rate * (ends - steady**2) >= needed)

    rates = metric.rate * jnp.arange(1, _RATES + 1) / _RATES
    return tube.certified & ((share == 1) | jax.vmap(keeps_up)(rates).any())


def energy_margin(gait: Gait, tube: Tube, step: Step) -> Float[Array, ""]:
    """In m/s; positive exactly when the whole tube moves forward at positive orbital energy."""
    omega, first = gait.omega, step.start[0]
    last = flow(omega, first, gait.duration_of(step))
    nominal = jnp.stack([first[1] + omega * first[0], last[1] - omega * last[0]])
    return jnp.min(nominal - tube.margins(omega))


def _steady_size(gait: Gait, metric: Metric, errors: Float[Array, "2"]) -> tuple[Array, Array]:
    """The size that errors settle to, and whether they contract, for these errors of ω²."""
    damping, contracts = _spare_damping(metric, gait.omega**2 + errors, gait.weight)
    sizes = jnp.abs(errors) * gait.max_reach / jnp.sqrt(4 * HELD * metric.rate * damping)
    return jnp.max(sizes), contracts


def _spare_damping(
    metric: Metric, stiffness: Float[Array, "2"], weight: Float[Array, ""]
) -> tuple[Float[Array, "2"], Bool[Array, ""]]:
    """For each true ω², the largest μ with E'/2 ≤ −λE − μ (Me)₂²; and whether all are positive."""
    m, rate = metric.matrix, metric.rate
    spring = stiffness * (1 - metric.gain[0] / weight)
    damper = -stiffness * metric.gain[1] / weight
    # N = −sym(M (A + BK)) − λM, and μ = 1 / (bᵀN⁻¹b) for M's second column b.
    xx = -m[0, 1] * spring - rate * m[0, 0]
    xv = -(m[0, 0] + m[0, 1] * damper + m[1, 1] * spring) / 2 - rate * m[0, 1]
    vv = -m[0, 1] - m[1, 1] * damper - rate * m[1, 1]
    across = vv * m[0, 1] ** 2 - 2 * xv * m[0, 1] * m[1, 1] + xx * m[1, 1] ** 2
    damping = (xx * vv - xv**2) / jnp.where(across > 0, across, 1)
    return jnp.maximum(damping, _FLOOR), jnp.all((across > 0) & (damping >= _FLOOR))
