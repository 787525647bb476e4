"""One closed loop over interchangeable plants."""

from bipedjax.sim.pendulum import PendulumPlant
from bipedjax.sim.plant import Conditions, Plant
from bipedjax.sim.records import Ending, Record, Rollout, Trace
from bipedjax.sim.scan import rollout
from bipedjax.sim.trials import Trial, make_trials

__all__ = [
    "Conditions",
    "Ending",
    "PendulumPlant",
    "Plant",
    "Record",
    "Rollout",
    "Trace",
    "Trial",
    "make_trials",
    "rollout",
]
