"""Find a vector for each risk level: by the pendulum's derivative, or by probing the plant."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bipedjax.runtime.progress import Observer
from bipedjax.tuning import descent
from bipedjax.tuning.checkpoint import Checkpoint
from bipedjax.tuning.descent import Descent, NonFiniteError, not_finite
from bipedjax.tuning.evaluator import Evaluator, Purpose
from bipedjax.tuning.metrics import Sample
from bipedjax.tuning.pendulum import PendulumProblem
from bipedjax.tuning.problem import TuningProblem
from bipedjax.tuning.rounds import COMPARED, Rounds, first_round, next_round
from bipedjax.tuning.space import Space


class Found(NamedTuple):
    vectors: list[np.ndarray]  # one for each risk level
    history: list[dict[str, Any]]
    stopped: str | None  # why the search ended early


def search_pendulum(problem: PendulumProblem, checkpoint: Checkpoint, observer: Observer) -> Found:
    if state := _stored_descent(problem, checkpoint):
        observer.notice(f"Resuming after iteration {state.iteration}.")
        state = descent.reevaluate(problem, state) if checkpoint.walked_differently else state
    else:
        with observer.stage("Walking the starting config"):
            state = descent.begin(problem)
    stopped = None
    with observer.stage("Compiling, then descending", problem.options.iterations) as progress:
        while state.iteration < problem.options.iterations:
            try:
                state = descent.step(problem, state)
            except NonFiniteError as error:
                if state.history:  # the iterate before this one was still sound
                    last = np.array(state.history[-1]["vector"])
                    state = descent.check(problem, replace(state, vectors=last))
                stopped = str(error)
                break
            if descent.check_is_due(problem, state):
                state = descent.check(problem, state)
            checkpoint.save("state", state.to_json())
            progress(state.iteration)
    return Found([candidate.vector for candidate in state.best], state.history, stopped)


def search_plant(
    problem: TuningProblem, evaluator: Evaluator, checkpoint: Checkpoint, observer: Observer
) -> Found:
    options, space, title = problem.options, Space(problem), "Starting config"

    def walk(vectors: Sequence[np.ndarray], group: int) -> list[Sample]:
        trials = options.validation_trials if group == COMPARED else options.batch
        return evaluator.samples(vectors, problem.terrains, Purpose.SEARCH, trials, title, group)

    if state := checkpoint.load("rounds", Rounds.from_json):
        observer.notice(f"Resuming after round {state.done}.")
    else:
        starts = [problem.start]
        if earlier := _stored_descent(problem, checkpoint):
            observer.notice("Resuming a tuning for the pendulum, from its best config.")
            starts.append(earlier.best[0].vector)
        state = first_round(walk, starts, options.levels)
        checkpoint.save("rounds", vars(state))
    [start] = walk([problem.start], COMPARED)
    if not math.isfinite(loss := start.metrics.objective):
        return Found(list(state.centres), state.history, not_finite(loss, "at the start"))
    while state.done < options.rounds:
        title = f"Round {state.done + 1} of {options.rounds}"
        state = next_round(space, state, walk)
        checkpoint.save("rounds", vars(state))
        observer.notice(f"{title}: {_describe(state.history[-1])}")
    return Found(list(state.centres), state.history, None)


def _stored_descent(
    problem: PendulumProblem | TuningProblem, checkpoint: Checkpoint
) -> Descent | None:
    return checkpoint.load("state", partial(Descent.from_json, terrains=len(problem.terrains)))


def _describe(row: dict[str, Any]) -> str:
    if refusal := row["refusal"][0]:
        return f"the new config was refused. {refusal}"
    return (
        f"the probes forecast {row['predicted'][0]:.4g}, and the objective was "
        f"{row['loss'][0]:.4g}, which is {'kept' if row['accepted'][0] else 'not kept'}."
    )
