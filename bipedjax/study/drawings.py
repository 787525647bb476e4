"""The shapes that replays show. Large meshes are kept once, in the cache, and not in each run."""

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from bipedjax.errors import InputError
from bipedjax.io.storage import read_arrays, write_arrays
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.cache import cache_dir, digest

if TYPE_CHECKING:
    from bipedjax.robots.walker import Walker

LARGE = 20_000  # faces of a model's meshes; beyond this a run holds only their rough hulls


def store_drawing(walker: "Walker") -> Arrays:
    """What a run's traces hold of it."""
    from bipedjax.robots.drawing import drawing_xml

    if walker.anatomy.model.nmeshface <= LARGE:
        return {"drawing": np.array(drawing_xml(walker))}
    rough = drawing_xml(walker, rough=True)
    name = f"{digest(rough, walker.anatomy.model.mesh_vert)}.npz"
    if not (path := cache_dir("drawings") / name).exists():
        write_arrays(path, {"drawing": np.frombuffer(drawing_xml(walker).encode(), np.uint8)})
    return {"drawing": np.array(rough), "drawing_file": np.array(name)}


def load_drawing(traces: Arrays) -> str | None:
    """With its full meshes, if this machine's cache has them."""
    if "drawing_file" in traces:
        with suppress(InputError, KeyError):
            path = cache_dir("drawings") / str(traces["drawing_file"])
            return read_arrays(path)["drawing"].tobytes().decode()
    return str(traces["drawing"]) if "drawing" in traces else None
