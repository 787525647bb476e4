"""Find a vector for each risk level: through the pendulum itself, or through a model of Digit."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bipedjax.runtime.progress import Observer
from bipedjax.tuning import descent
from bipedjax.tuning.checkpoint import Checkpoint
from bipedjax.tuning.descent import Descent, NonFiniteError
from bipedjax.tuning.evaluator import Evaluator, Purpose
from bipedjax.tuning.fitted import FittedProblem
from bipedjax.tuning.metrics import Sample
from bipedjax.tuning.problem import TuningProblem
from bipedjax.tuning.rounds import Rounds, first_round, next_round


class Found(NamedTuple):
    vectors: list[np.ndarray]  # one for each risk level
    history: list[dict[str, Any]]
    stopped: str | None  # why the search ended early


def search_pendulum(problem: TuningProblem, checkpoint: Checkpoint, observer: Observer) -> Found:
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


def search_digit(
    problem: TuningProblem, evaluator: Evaluator, checkpoint: Checkpoint, observer: Observer
) -> Found:
    options, title, stopped = problem.options, "Starting config", None

    def walk(vector: np.ndarray) -> Sample:
        return evaluator.sample(vector, problem.terrains, Purpose.SEARCH, options.batch, title)

    def refit(visited: Sequence[np.ndarray], centre: np.ndarray, level: float) -> FittedProblem:
        return FittedProblem(problem, evaluator, visited, centre, level, observer)

    if state := checkpoint.load("rounds", Rounds.from_json):
        observer.notice(f"Resuming after round {state.done}.")
        for vector in state.visited:  # from the disk, so that they are counted
            walk(vector)
    else:
        starts = [problem.start]
        if earlier := _stored_descent(problem, checkpoint):
            observer.notice("Resuming a tuning for the pendulum, from its best config.")
            starts.append(earlier.best[0].vector)
        state = first_round(walk, starts, options.levels)
        checkpoint.save("rounds", vars(state))
    while state.done < options.rounds:
        title = f"Round {state.done + 1} of {options.rounds}"
        try:
            state = next_round(state, walk, refit, options.levels, problem.bounds)
        except NonFiniteError as error:
            stopped = str(error)
            break
        checkpoint.save("rounds", vars(state))
        observer.notice(f"{title}: {_describe(state.history[-1])}")
    return Found(list(state.centres), state.history, stopped)


def _stored_descent(problem: TuningProblem, checkpoint: Checkpoint) -> Descent | None:
    return checkpoint.load("state", partial(Descent.from_json, terrains=len(problem.terrains)))


def _describe(row: dict[str, Any]) -> str:
    if refusal := row["refusal"][0]:
        return f"the new config was refused. {refusal}"
    return (
        f"the model forecast {row['predicted'][0]:.4g}, and Digit's objective was "
        f"{row['loss'][0]:.4g}, which is {'kept' if row['accepted'][0] else 'not kept'}."
    )
