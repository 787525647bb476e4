"""The true ground, the map of it, and conformal bounds on the map's error."""

from bipedjax.terrain.calibrate import calibrate_map
from bipedjax.terrain.conformal import conformal_bound, smooth_bound
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.map import TerrainMap

__all__ = ["Ground", "TerrainMap", "calibrate_map", "conformal_bound", "smooth_bound"]
