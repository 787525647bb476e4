"""Refuse an experiment that cannot walk before any trial begins, and explain refused trials."""

import jax
import numpy as np

from bipedjax.errors import InputError, RefusalError
from bipedjax.navigation.refusal import require_route, why_no_step, why_refused
from bipedjax.navigation.setup import Setup, make_task
from bipedjax.runtime.arrays import Arrays
from bipedjax.runtime.chunks import Chunks
from bipedjax.sim.records import Ending
from bipedjax.study.draws import Population, Stream, draw_trials
from bipedjax.study.experiment import Experiment
from bipedjax.study.plants import engine_notes
from bipedjax.study.scene import map_seed
from bipedjax.terrain.site import Frame
from bipedjax.terrain.survey import Survey


class NoArrivalError(RefusalError):
    """No pilot trial reached its goal."""


def require_walkable(
    setup: Setup, source: Population, frame: Frame | None = None, survey: Survey | None = None
) -> None:
    """Refuse what would stop every trial. A drawn end without a route refuses only its trial."""
    setup, ends = jax.device_put(setup), [source.start, source.goal]
    if source.suggested is not None:
        ends = [source.suggested[i] if end is None else end for i, end in enumerate(ends)]
    if given := [end for end in ends if end is not None]:
        require_route(setup, given[0], given[-1], frame, survey)
    elif reason := why_no_step(setup, make_task(setup, setup.terrain_map.extent / 2)):
        raise RefusalError(reason)


def require_routes(experiment: Experiment, pilots: int = 0) -> None:
    """`require_walkable`, and a route for one of the first `pilots` pilot trials."""
    scene = experiment.scene
    require_walkable(experiment.setup, experiment.population, scene.frame, scene.survey)
    seed = map_seed(experiment.config)
    reasons = (_reason(experiment, seed, Stream.PILOT, index) for index in range(pilots))
    if (first := next(reasons, None)) and all(reasons):
        raise RefusalError(f"None of the {pilots} pilot trials has a route. The first is {first}")


def require_an_arrival(experiment: Experiment, pilot: Arrays) -> None:
    """Refuse ground that the map allows, but that no pilot trial could cross.

    A long route over drawn ground may hold one bump too many for every pilot. Their steps still
    calibrate, so if there is a true ground, its trials are left to judge the route.
    """
    endings, landed, config = pilot["ending"], pilot["landed"], experiment.config
    drawn = config.calibrate.ground != "truth" and not experiment.scene.sampled
    rare = np.all(endings == Ending.FELL) and len(endings) < config.delta / 4 * landed.sum()
    if Ending.REACHED in endings or (drawn and rare):
        return
    if notes := engine_notes(experiment.config, [pilot]):
        raise InputError(" ".join(["No pilot trial reached its goal.", *notes]))
    kinds, counts = np.unique(endings, return_counts=True)
    names = (Ending(kind).name.lower().replace("_", " ") for kind in kinds)
    outcome = ", ".join(f"{count} {name}" for count, name in zip(counts, names, strict=True))
    cause = "The ground or the variations are too much for the robot."
    limit = experiment.config.gait.max_step_height
    if over := np.sum(np.abs(pilot["height_change"][landed]) > limit):
        cause = (
            f"{over} of their {landed.sum()} footsteps changed height by more than the limit of "
            f"{limit:g} m."
        )
    raise NoArrivalError(
        f"No safe route was found: none of the {len(endings)} pilot trials reached its goal "
        f"({outcome}). {cause} Choose another start and goal, or run with --method paper to see "
        "where the trials end."
    )


def refusal_notes(experiment: Experiment, chunks: Chunks) -> list[str]:
    endings = chunks.column("ending")
    refused = np.flatnonzero(endings == Ending.REFUSED).tolist()
    if not refused:
        return []
    reason = _reason(experiment, experiment.seed, experiment.stream, refused[0])
    example = f" Trial {refused[0]} is {reason}" if reason else ""
    return [f"{len(refused):,} of {len(endings):,} trials were refused.{example}"]


def _reason(experiment: Experiment, seed: int, stream: Stream, index: int) -> str | None:
    setup, frame = jax.device_put(experiment.setup), experiment.scene.frame
    trials = draw_trials(experiment.population, seed, stream, [index])
    draws = jax.tree.map(lambda leaf: leaf[0], trials)
    start = draws.conditions.position
    task = make_task(setup, draws.goal, draws.residuals, draws.residual_scales)
    if reason := why_refused(setup, task, start, frame, experiment.scene.survey):
        ends = frame.rounded([start, draws.goal])
        return "from ({:.10g}, {:.10g}) to ({:.10g}, {:.10g}). ".format(*ends.ravel()) + reason
    return None
