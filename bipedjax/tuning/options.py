"""What tuning aims for, and how hard it tries. Imports no JAX."""

import math
from dataclasses import dataclass, replace

from bipedjax.errors import InputError

LEAST_RISK = 0.002
WEIGHTS = tuple(f"{name}_weight" for name in ("goal", "heading", "slope", "speed", "turn"))
TUNABLES = ("delta", *WEIGHTS, "rate", "metric")


@dataclass(frozen=True)
class TuningConfig:
    """Tuning is for the plant of --sim, and the method of --method."""

    risk: float = 0.1
    """Largest share of routes that may fail, on each terrain: an unsafe step, or no arrival."""
    effort_weight: float = 0.05
    """Seconds that one N² m² s of torque effort is worth."""
    curve: tuple[float, ...] | None = None
    """Other risks to tune for, for the trade-off curve. On the pendulum, risk / 3 and 3 risk."""
    also: tuple[str, ...] = ()
    """More terrains to tune on. The risk target holds on each."""
    held_out: tuple[str, ...] = ()
    """Terrains on which the result is only reported."""
    iterations: int = 24
    """Configs that each round probes; for the pendulum on a sparse map, gradient steps."""
    batch: int = 16
    """Trials on each terrain for each probe, or in each gradient."""
    memory: float = 0.8
    """Share of the pendulum's derivative that a step passes on. 1 is the true gradient."""
    validation: int | None = None
    """Trials that choose the result. At least 3 / risk and 32; on the pendulum 5 / risk and 96."""
    report: int | None = None
    """Trials behind each figure. At least 6 / risk and 64; on the pendulum 10 / risk and 256."""
    rounds: int = 3
    """Times that the plant is probed, and a step is taken down its smoothed gradient."""
    fixed: tuple[str, ...] = ()
    """Tunables to leave as they are: delta, a weight such as speed_weight, rate or metric."""
    sweep: tuple[float, ...] = (0.04, 0.4)
    """Values of delta to walk beside the given one and the gradient's."""
    with_gains: bool = False
    """Also tune the gains of Digit's controller."""

    def __post_init__(self) -> None:
        rules = {
            "risk": (LEAST_RISK <= self.risk < 1, f"at least {LEAST_RISK} and below 1"),
            "effort_weight": (0 <= self.effort_weight < math.inf, "0 or more"),
            "curve": (all(0 < risk < 1 for risk in self.curve or ()), "risks between 0 and 1"),
            "fixed": (
                set(self.fixed) < set(TUNABLES),
                f"a list of some, but not all, of {', '.join(TUNABLES)}",
            ),
            "sweep": (all(0 < delta < 1 for delta in self.sweep), "values between 0 and 1"),
            "memory": (0 <= self.memory <= 1, "between 0 and 1"),
        }
        for name in ("iterations", "batch", "validation", "report", "rounds"):
            count = getattr(self, name)
            optional = count is None and name in ("validation", "report")
            rules[name] = optional or (type(count) is int and count > 0), "a whole number above 0"
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)}.")

    def for_digit(self) -> "TuningConfig":
        """With the smaller defaults of a plant whose trials are costly."""
        trials = max(32, math.ceil(3 / self.risk))
        return replace(
            self,
            curve=self.curve or (),
            validation=self.validation or trials,
            report=self.report or 2 * trials,
        )

    @property
    def levels(self) -> tuple[float, ...]:
        """The risks tuned for, the target first."""
        usual = self.risk / 3, min(3 * self.risk, (1 + self.risk) / 2)
        return tuple(dict.fromkeys((self.risk, *(usual if self.curve is None else self.curve))))

    @property
    def validation_trials(self) -> int:
        return self.validation or max(96, math.ceil(5 / self.risk))

    @property
    def report_trials(self) -> int:
        return self.report or max(256, math.ceil(10 / self.risk))
