"""The true ground, from a file of its own, laid under a survey."""

import jax
import jax.numpy as jnp
import numpy as np

from bipedjax.config import READING, Config
from bipedjax.errors import InputError
from bipedjax.io.sites import load_site
from bipedjax.terrain import gridding
from bipedjax.terrain.ground import Ground
from bipedjax.terrain.site import Site


def load_truth(config: Config, surveyed: Site) -> tuple[Ground, np.ndarray]:
    """The truth in the survey's local metres, stretched as it is, and where the truth is known."""
    assert config.survey is not None and config.truth is not None
    if config.truth == config.survey:
        return surveyed.ground, surveyed.known
    reading = {key: getattr(config, key) for key in READING} | {"size": None, "relief": None}
    stretched = config.size is not None or config.relief is not None
    plain = load_site(config.survey, **reading) if stretched else surveyed
    truth = load_site(config.truth, **reading | {"columns": None})
    if None not in (truth.frame.crs, plain.frame.crs) and truth.frame.crs != plain.frame.crs:
        raise InputError(
            f"The truth is in {truth.frame.crs} and the survey in {plain.frame.crs}. Give both in "
            "the same coordinates."
        )
    stretch = np.ptp(surveyed.points, axis=0) / np.maximum(np.ptp(plain.points, axis=0), 1e-12)
    stretch = np.where([config.size is not None] * 2 + [config.relief is not None], stretch, 1)

    cell = np.min(truth.extent / (np.array(truth.known.shape[::-1]) - 1) * stretch[:2])
    rows, columns = np.maximum(gridding.ground_shape(surveyed.extent, cell), surveyed.known.shape)
    nodes = gridding.grid_nodes(surveyed.extent, (rows, columns))
    places = truth.frame.to_local(plain.frame.to_user(nodes / stretch[:2]))
    inside = ((places > -cell) & (places < truth.extent + cell)).all(-1)
    known = inside & gridding.is_known(truth.known, truth.extent, places)
    if (share := known[gridding.is_known(surveyed.known, surveyed.extent, nodes)].mean()) < 0.5:
        raise InputError(
            f"The truth covers only {share:.0%} of the survey. Give both in the same coordinates, "
            "or --crop to what they share."
        )
    heights = jax.jit(jax.vmap(jax.vmap(truth.ground.height)))(jnp.asarray(places, float))
    heights = plain.frame.to_local(truth.frame.to_user(np.dstack([places, heights])))[..., 2]
    return Ground(jnp.asarray(heights * stretch[2], float), surveyed.ground.extent), known
