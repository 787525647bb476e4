"""How many trials walk at once."""

import math
from typing import Any, NamedTuple

import jax

from bipedjax.engines import ENGINES, Engine

LEAST_BATCH = 64  # on an accelerator: the pilot, the calibration and a small run share a program
LONG_RUN = 8  # wide batches, from which a CPU's stage is worth a program of its own
DEVICE_SHARE = 0.5  # of an accelerator's memory; the rest is for the compiler's scratch space
HOST_MEMORY = 2**28  # bytes of grounds and routes that one CPU process may hold
STAGING_MEMORY = 2**31  # bytes of drawn grounds that the host makes ready for one accelerator
_ROUTE_GRIDS = 8  # the cost and its two slopes, with the copies that solving and sharing take


class Sizing(NamedTuple):
    """What decides a batch's size, besides the device."""

    trials: int | None = None  # that are to be walked; by default the config's
    asked: int | None = None  # the user's --batch
    most: int | None = None  # after running out of memory


class Footprint(NamedTuple):
    """Nodes that each batch element holds for itself."""

    ground: int = 0
    route: int = 0


def devices(sim: str) -> list[Any]:
    """The devices that share a batch."""
    return jax.local_devices()[: None if ENGINES[sim].pure_xla else 1]


def device_memory() -> int | None:
    """Bytes that JAX may use on one accelerator, or None on a CPU. It does not vary in a run."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        return None
    return (device.memory_stats() or {}).get("bytes_limit", 2**33)


def choose_batch_size(
    engine: Engine, sizing: Sizing, footprint: Footprint, memory: int | None, count: int = 1
) -> int:
    """Trials in a batch that `count` devices share, each with `memory` as `device_memory` gives it.

    A CPU has one size, so that another number of trials compiles nothing anew, and a wider one
    for long runs: in a narrow batch every solve of the MPC waits for the slowest. An accelerator
    takes the trials in as few equal batches as fit.
    """
    own = 4 * (footprint.ground + _ROUTE_GRIDS * footprint.route)
    if sizing.asked is not None:
        size = math.ceil(sizing.asked / count)
    elif memory is None or engine.on_host:
        long = (sizing.trials or 1) >= LONG_RUN * engine.wide_lanes * count
        most = engine.wide_lanes if long else engine.cpu_lanes
        size = min(most, _round_down(HOST_MEMORY / max(own, 1)))
    else:
        fit = DEVICE_SHARE * memory / (engine.lane_bytes + own)
        staged = STAGING_MEMORY / max(4 * footprint.ground, 1)
        most = _round_down(min(fit, staged, engine.accelerator_lanes))
        each = math.ceil((sizing.trials or 1) / count)
        size = min(most, max(LEAST_BATCH, _round_up(each / math.ceil(each / most))))
    return count * (size if sizing.most is None else max(1, min(size, sizing.most // count)))


def smallest_batch(trials: int, count: int) -> int:
    """The smallest batch that holds `trials` on `count` accelerators."""
    return count * max(LEAST_BATCH, _round_up(trials / count))


def _round_down(size: float) -> int:
    size = max(1, int(size))
    return size - size % _rung(size)


def _round_up(size: float) -> int:
    return _rung(size) * math.ceil(size / _rung(size))


def _rung(size: float) -> int:
    """Sizes go 64, 80, 96, 112, 128, 160…: few to compile, and at most a fifth is padding."""
    return 2 ** max(0, int(size).bit_length() - 3)
