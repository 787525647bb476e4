"""A digest of the robot, its controller and its engine, to detect a stale calibration."""

import hashlib
from pathlib import Path

import jax
import mujoco
import numpy as np

from bipedjax.sim.digit import Controller


def fingerprint(controller: Controller, engine_source: str, model: bytes = b"") -> str:
    here = Path(__file__).parent
    sources = [
        *sorted((here.parent / "digit").glob("*.py")),
        here / "digit.py",
        Path(engine_source),
    ]
    digest = hashlib.sha256(mujoco.__version__.encode() + model)
    for source in sources:
        digest.update(source.read_bytes())
    for leaf in jax.tree.leaves(controller):
        digest.update(np.asarray(leaf).tobytes())
    return digest.hexdigest()[:16]
