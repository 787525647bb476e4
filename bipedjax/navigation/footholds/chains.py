"""The cheapest chain of single footholds from everywhere to one place, by Dijkstra's search.

A state is a side, a heading and a cell of about 4 cm, and stands on the safest place in that cell.
Steps may go forwards, sideways or backwards, and a turn takes as many as it would when walking.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int
from scipy import ndimage

from bipedjax.lipm.gait import in_frame, rotation
from bipedjax.navigation.footholds.steps import BACKWARDS, NARROWEST, WIDEST, Foot, Rules
from bipedjax.terrain.footholds import AMPLE, HEADINGS

CELL = 0.04  # m
# Costs are in units of an easy step.
_AT_LIMIT = 30.0  # of a step that just keeps a limit. It falls to nothing AMPLE inside the limit.
_UNSAFE = 100.0  # more, for breaking one
_STRETCH, _USUAL_LENGTH = 100.0, 0.25  # for each m² beyond the usual width, or this length in m
_CLIMBING, _TURNING = 5.0, 1.0  # at the limit of height; for each rad
_BAND, _GROWTH = 1.0, 0.005  # states settle together within this cost, and this share of theirs
_OTHER_STARTS = 25.0  # beyond the best chain from an origin, so that other headings have one too
_BATCH = 2**14  # steps judged in one call
_FACING = np.exp(2j * np.pi * np.arange(HEADINGS) / HEADINGS).astype(np.complex64)


def joining_cost(rules: Rules, *feet: Foot) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Of five feet, two of them down: what the fourth's cost-to-go omits, and if that is unsafe.

    The cost goes on rising beyond each limit, so that it also ranks unsafe steps.
    """
    parts = [_placing(rules, *feet[k : k + 2]) for k in (1, 2)]
    parts += [_strain(rules.swing_limits(*feet[k : k + 3])) for k in range(3)]
    costs, unsafe = map(jnp.stack, zip(*parts, strict=True))
    return jnp.sum(costs + _UNSAFE * unsafe), unsafe.any()


class States(NamedTuple):
    """Each is by (heading, row, column). Both sides share them."""

    points: Complex[np.ndarray, "headings rows columns"]  # m, as x + iy
    margins: Float[np.ndarray, "headings rows columns"]  # m
    cell: Float[np.ndarray, "2"]  # m
    corner: Float[np.ndarray, "2"]  # m, of the first cell


@dataclass(frozen=True)
class Chains:
    """By flat index of (side, heading, row, column), with the right foot first."""

    states: States
    cost: Float[np.ndarray, " n"]  # of the steps still to go; infinite where it is not known
    following: Int[np.ndarray, " n"]  # the next state, or at the end this one
    capture: Complex[np.ndarray, " n"]  # m, where the capture point must be as this foot lands

    def point(self, index: np.ndarray) -> np.ndarray:
        return self.states.points.ravel()[index % self.states.points.size]

    def onward(self, index: np.ndarray) -> Int[np.ndarray, " m"]:
        """These states, and all that their chains pass."""
        seen = np.zeros(len(self.cost), bool)
        while len(index := np.unique(index[~seen[index]])):
            seen[index], index = True, self.following[index]
        return np.flatnonzero(seen)


def foothold_states(rules: Rules) -> States:
    margins, spacing = np.asarray(rules.footholds.margins), np.asarray(rules.footholds.spacing)
    size = max(round(CELL / spacing.max()), 1)
    rows, columns = np.array(margins.shape[1:]) // size
    points, found = [], []
    for layer in margins[:, : rows * size, : columns * size]:
        # Of two equal places, the one with safer neighbours.
        rank = layer + 0.1 * ndimage.uniform_filter(layer, 3)
        blocks = rank.reshape(rows, size, columns, size).swapaxes(1, 2).reshape(rows, columns, -1)
        row, column = size * np.indices((rows, columns)) + np.divmod(blocks.argmax(-1), size)
        points.append((column * spacing[0] + 1j * row * spacing[1]).astype(np.complex64))
        found.append(layer[row, column])
    return States(np.stack(points), np.stack(found), size * spacing, -spacing / 2)


def find_chains(
    rules: Rules,
    states: States,
    end: Bool[np.ndarray, "rows columns"],
    origins: list[Bool[np.ndarray, "rows columns"]],
    area: Bool[np.ndarray, "rows columns"],
) -> Chains:
    """To the cells of `end`, through those of `area`, until all of the `origins` have some."""
    gait, count = rules.gait, states.points.size
    decay = float(np.exp(-gait.omega * gait.duration))
    sway = float(gait.width) * decay / (1 + decay) * 1j * _FACING[:, None, None]
    arrived = np.tile((end & (states.margins > AMPLE / 4)).ravel(), 2)
    chains = Chains(
        states,
        np.where(arrived, np.float32(0), np.float32(np.inf)),
        np.arange(2 * count, dtype=np.int32),
        np.stack([states.points + sway, states.points - sway]).ravel(),
    )
    longest = np.hypot(float(gait.max_step_length), WIDEST) / states.cell.min()
    rim = np.asarray(ndimage.distance_transform_edt(np.pad(end, 1, "edge")))[1:-1, 1:-1] <= longest
    waiting = np.flatnonzero(arrived.reshape(-1, *end.shape) & (rim & area))
    safe = (area & (states.margins > 0)).ravel()
    unmet, enough, moves = list(origins), np.inf, _moves(rules, states)
    while len(waiting) and (least := chains.cost[waiting].min()) < enough:
        due = chains.cost[waiting] <= least * (1 + _GROWTH) + _BAND
        unmet = [each for each in unmet if not each.ravel()[waiting[due] % end.size].any()]
        enough = enough if unmet else min(enough, least * (1 + _GROWTH) + _OTHER_STARTS)
        improved = _relax(rules, chains, *_steps_onto(chains, safe, moves, waiting[due]), decay)
        waiting = np.union1d(waiting[~due], improved)
    return chains


def _moves(rules: Rules, states: States) -> list[Int[np.ndarray, "2 n"]]:
    """For each side and heading, the (rows, columns) to the cells where the other foot may be."""
    longest = float(rules.gait.max_step_length)
    reach = int(np.hypot(longest, WIDEST) / states.cell.min())
    shifts = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1)
    steps = -(shifts[1] * states.cell[0] + 1j * shifts[0] * states.cell[1]) / _FACING[:, None]
    along = (steps.real > -BACKWARDS) & (steps.real < longest)
    widths = np.concatenate([-steps.imag, steps.imag])
    return [
        shifts[:, kept]
        for kept in np.tile(along, (2, 1)) & (widths > NARROWEST) & (widths < WIDEST)
    ]


def _steps_onto(
    chains: Chains, safe: np.ndarray, moves: list, feet: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs (stance, foot) of safe states, for which a step onto that foot may be cheaper."""
    (_, rows, columns), found = chains.states.margins.shape, []
    margins = chains.states.margins.ravel()[feet % len(safe)]
    least = chains.cost[feet] + 1 + _AT_LIMIT * np.maximum(1 - margins / AMPLE, 0) ** 4
    layers, cells = np.divmod(feet, rows * columns)
    for layer in np.unique(layers):
        (side, heading), here = divmod(layer, HEADINGS), layers == layer
        row, column = np.stack(np.divmod(cells[here], columns))[..., None] + moves[layer][:, None]
        cell = row.clip(0, rows - 1) * columns + column.clip(0, columns - 1)
        for turn in (0, -1, 1):
            place = (heading + turn) % HEADINGS * rows * columns + cell
            stance = place + (1 - side) * len(safe)
            better = safe[place] & (chains.cost[stance] > least[here, None])
            found.append((stance[better], np.repeat(feet[here], better.sum(1))))
    stances, feet = map(np.concatenate, zip(*found, strict=True))
    return stances, feet


def _relax(
    rules: Rules, chains: Chains, stances: np.ndarray, feet: np.ndarray, decay: float
) -> np.ndarray:
    """Take the steps that make a chain cheaper, and return their stances."""
    cells, improved = chains.states.points[0].size, [stances[:0]]
    for first in range(0, len(feet), _BATCH):
        stance, foot = (np.resize(each[first : first + _BATCH], _BATCH) for each in (stances, feet))
        three = np.stack([stance, foot, chains.following[foot]])
        points = chains.point(three)
        added = _judge(rules, np.real(points), np.imag(points), three // cells)
        cost = chains.cost[foot] + np.asarray(added)
        better = np.flatnonzero(cost < chains.cost[stance])
        better = better[np.argsort(-cost[better])]  # the cheapest is written last
        stance, foot = stance[better], foot[better]
        chains.cost[stance], chains.following[stance] = cost[better], foot
        chains.capture[stance] = (1 - decay) * points[0, better] + decay * chains.capture[foot]
        improved.append(stance)
    return np.concatenate(improved)


@jax.jit
def _judge(rules: Rules, x: Array, y: Array, layers: Array) -> Float[Array, " n"]:
    """What three feet in a row add to the cost of the last two. It is infinite if unsafe."""

    def one(x: Array, y: Array, layers: Array) -> Array:
        ground, unit = rules.footholds, 2 * jnp.pi / HEADINGS
        turns = (layers - layers[1] + HEADINGS // 2) % HEADINGS - HEADINGS // 2
        points, headings = jnp.stack([x, y], -1), unit * (layers[1] + turns)
        feet = (
            Foot(point, ground.read(ground.heights, point), heading, 2.0 * (layer // HEADINGS) - 1)
            for point, heading, layer in zip(points, headings, layers, strict=True)
        )
        stance, foot, following = feet
        placing, unsafe = _placing(rules, stance, foot)
        swinging, broken = _strain(rules.swing_limits(stance, foot, following))
        sharp = jnp.abs(foot.heading - stance.heading) > 1.001 * rules.gait.max_turn
        return jnp.where(unsafe | broken | sharp, jnp.inf, placing + swinging)

    return jax.vmap(one, 1)(x, y, layers)


def _placing(rules: Rules, stance: Foot, foot: Foot) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    strain, unsafe = _strain(rules.step_limits(stance, foot))
    forward, left = in_frame(rotation(foot.heading), foot.point - stance.point)
    longer = jnp.maximum(forward - _USUAL_LENGTH, 0) + jnp.maximum(-forward, 0)
    cost = (
        1
        + strain
        + rules.slipping(stance, foot)
        + _STRETCH * ((foot.side * left - rules.gait.width) ** 2 + longer**2)
        + _CLIMBING * ((foot.height - stance.height) / rules.gait.max_step_height) ** 4
        + _TURNING * jnp.abs(foot.heading - stance.heading)
    )
    return cost, unsafe


def _strain(limits: list[Array]) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    cost = sum(jnp.maximum(1 + limit / AMPLE, 0) ** 4 for limit in limits)
    return _AT_LIMIT * jnp.asarray(cost), jnp.any(jnp.stack(limits) > 0)
