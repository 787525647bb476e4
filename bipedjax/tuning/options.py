"""What tuning aims for, and how hard it tries. Imports no JAX."""

import math
from dataclasses import dataclass

from bipedjax.errors import InputError

LEAST_RISK = 0.002


@dataclass(frozen=True)
class TuningConfig:
    """Tuning walks the pendulum, whatever the run's --sim."""

    risk: float = 0.1
    """Largest share of routes that may fail: a step too high, or no arrival."""
    effort_weight: float = 0.05
    """Seconds that one N² m² s of torque effort is worth."""
    curve: tuple[float, ...] | None = None
    """Other risks to tune for, for the trade-off curve. By default risk / 3 and 3 risk."""
    also: tuple[str, ...] = ()
    """More terrains to tune on. The risk is then the mean over all."""
    held_out: tuple[str, ...] = ()
    """Terrains on which the result is only reported."""
    iterations: int = 24
    """Gradient steps."""
    batch: int = 16
    """Trials in each gradient."""
    memory: float = 0.8
    """Share of the state's derivative that a step passes on. 1 is the true, chaotic, gradient."""
    validation: int | None = None
    """Trials that choose among the iterates. By default 96, or 5 / risk if that is more."""
    report: int | None = None
    """Fresh trials behind each reported figure. By default 256, or 10 / risk if that is more."""

    def __post_init__(self) -> None:
        rules = {
            "risk": (LEAST_RISK <= self.risk < 1, f"at least {LEAST_RISK} and below 1"),
            "effort_weight": (0 <= self.effort_weight < math.inf, "0 or more"),
            "curve": (all(0 < risk < 1 for risk in self.curve or ()), "risks between 0 and 1"),
            "memory": (0 <= self.memory <= 1, "between 0 and 1"),
        }
        for name in ("iterations", "batch", "validation", "report"):
            count = getattr(self, name)
            optional = count is None and name in ("validation", "report")
            rules[name] = optional or (type(count) is int and count > 0), "a whole number above 0"
        for name, (holds, wanted) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {wanted}, not {getattr(self, name)}.")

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
