"""Contraction metrics, their torque law, and the tubes that they give."""

from bipedjax.tube.contraction import Metric, metric_from_parameters, torque
from bipedjax.tube.tube import Tube, make_tube

__all__ = ["Metric", "Tube", "make_tube", "metric_from_parameters", "torque"]
