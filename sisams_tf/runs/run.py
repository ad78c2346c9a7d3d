"""Runs a solver to its end, and turns its outcome into the `Solution` that the user gets.

`solve`, a sweep and the train command all call `run_solver`. A solver works in rounds, each of which is one call of one
method, and then concludes with the final verification of its best profile: a thorough search for deviations, and an
attempt at a proof. If the run has a folder, each round is logged there, and Ctrl-C or SIGTERM saves the run before
stopping it.

The *prepared game* is the game with its compiled utility and what has been measured about it. A *notice* is a message
to the user about the game or the settings, and a *remark* is one about a particular profile.
"""

import contextlib
import dataclasses
import math
import signal
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from sisams_tf.core.errors import logger
from sisams_tf.core.game import Game, WorkingGame
from sisams_tf.core.interrupts import StopRequests, deadline, deferred_ctrl_c, deferred_signals
from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.spaces.kinds import to_storage_dtype
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.metagame.strategy import Profile, Strategy
from sisams_tf.outputs.solution import Solution
from sisams_tf.runs.heartbeat import heartbeat
from sisams_tf.runs.workdir import Workdir
from sisams_tf.solver.advice import time_limit_advice
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.loop import Solver
from sisams_tf.solver.outcome import CandidateVerdict, SolveOutcome, unevaluated_outcome
from sisams_tf.solver.settings import Settings
from sisams_tf.solver.state import WorkSpent
from sisams_tf.utilities.call_budget import CallBudget
from sisams_tf.utilities.direct_calls import DirectCalls


class RunInterrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM stopped a run that has a folder, and the run was saved there.

    Attributes:
        signal_number: The first signal that arrived.
        solution: The best profile so far. It is None if no round had ended, or if a second signal skipped its
            verification.
    """

    def __init__(self, signal_number: int, solution: Solution | None) -> None:
        super().__init__("The run was saved; use the same workdir to go on.")
        self.signal_number = signal_number
        self.solution = solution


def run_solver(solver: Solver, workdir: Workdir | None, on_round: Callable[[str], None]) -> Solution:
    """Runs the solver's rounds until it stops, and returns its verified best profile.

    A signal does not raise at whatever line happens to be running. It is noted, and the solver raises KeyboardInterrupt
    at the next place where its work can be dropped cleanly.

    Args:
        solver: A new or a resumed solver.
        workdir: The run's folder, for checkpoints, logs and the solution, if it has one.
        on_round: Is called after each round with the name of its method.

    Raises:
        KeyboardInterrupt: Ctrl-C was pressed. With a folder this is `RunInterrupted`, which SIGTERM raises too.
    """
    if workdir is not None:
        return _run_in_workdir(solver, workdir, on_round)
    with deferred_ctrl_c():
        for method in solver.run_rounds():
            on_round(method)
        return conclude_run(solver)


def _run_in_workdir(solver: Solver, workdir: Workdir, on_round: Callable[[str], None]) -> Solution:
    """Runs the solver and records its work. A first signal ends the rounds, and a second skips the verification.

    Meanwhile a background thread, the heartbeat, writes a checkpoint whenever a long round has delayed one.
    """
    with deferred_signals(signal.SIGINT, signal.SIGTERM) as stop_requests:
        with suppressing_interrupt(stop_requests), heartbeat(workdir.on_heartbeat):
            for method in solver.run_rounds():
                workdir.record_round(method)
                on_round(method)
        workdir.write_checkpoint()
        # Only signals beyond this number raise. So the verification goes on after a first one, whenever that arrives.
        stop_requests.num_handled = 1
        solution = None
        with suppressing_interrupt(stop_requests):
            # A run that was stopped before any round had ended has no profile worth verifying.
            if solver.state.spent.rounds or not stop_requests.received_signals:
                solution = conclude_run(solver)
        if solution is not None:
            workdir.record_result(solution)
    if stop_requests.received_signals:
        raise RunInterrupted(stop_requests.received_signals[0], solution)
    assert solution is not None
    return solution


class RecordingFolder(Protocol):
    """A run's folder, as `run_until_signal` uses it."""

    def write_checkpoint(self) -> None: ...

    def record_result(self, solution: Solution) -> None: ...


def run_until_signal(
    take_rounds: Callable[[], None], conclude: Callable[[str], Solution], folder: RecordingFolder | None
) -> Solution:
    """Runs the solver of a game with stages or with types. With a folder, a stop signal saves the best profile so far.

    Args:
        take_rounds: Takes rounds until the solver ends or time runs out.
        conclude: Returns the solution. It is given the stop reason to use if the solver has not ended.
        folder: The run's folder, if it has one.

    Raises:
        KeyboardInterrupt: Ctrl-C was pressed. With a folder this is `RunInterrupted`, which SIGTERM raises too.
    """
    if folder is None:
        with deferred_ctrl_c():
            take_rounds()
            return conclude("time_limit")
    solution = None
    with deferred_signals(signal.SIGINT, signal.SIGTERM) as stop_requests:
        with suppressing_interrupt(stop_requests):
            take_rounds()
        folder.write_checkpoint()
        stop_requests.num_handled = 1  # Only a second signal cuts the conclusion short.
        with suppressing_interrupt(stop_requests):
            solution = conclude("interrupted" if stop_requests.received_signals else "time_limit")
            folder.record_result(solution)
    if stop_requests.received_signals:
        raise RunInterrupted(stop_requests.received_signals[0], solution)
    assert solution is not None
    return solution


@contextlib.contextmanager
def suppressing_interrupt(stop_requests: StopRequests) -> Iterator[None]:
    """Suppresses any exception once a signal has arrived, since TensorFlow may wrap the interrupt in its own error."""
    try:
        yield
    except BaseException:
        if not stop_requests.received_signals:
            raise


def conclude_run(solver: Solver) -> Solution:
    """Has the solver verify its best profile, if it has not already, and returns that as a solution."""
    outcome = solver.conclude()
    prepared = solver.prepared  # it is read afterwards, because concluding may prepare the game again
    spent = solver.state.spent
    notices = [*prepared.notices, *solver.plan.model_cache.notices]
    # SISAMS is the gradient method that moves the supports and the probabilities together. `model_class` replaces the
    # Keras model that takes its steps, and the solver may have finished by other methods alone.
    if solver.settings.model_class and not spent.steps:
        notice = "This solve took no SISAMS step, so model_class was not used; method 'paper' always takes them."
        notices.append(notice)
        logger.warning(notice)
    return solution_from_outcome(prepared.game, outcome, solver.settings.method, spent, notices)


def timed_out_solution(game: Game, settings: Settings, start: Profile | None, clock: Clock) -> Solution:
    """Returns the solution of a call whose time ran out while its game, or a saved run, was still being checked.

    Its profile is `start`, or else the centre of each space, and is made feasible if there is time. Its regrets are
    infinite, since they were not measured. Its values come from one direct call of the user's utility, at each
    player's likeliest action.
    """
    with deadline(math.inf):  # the limit has passed, but finding how to call the utility takes only a call or two
        direct_calls = game._workspace.direct_calls  # preparing the game left this, if it got so far
        if direct_calls is None or direct_calls.game.parameters != game._parameters:
            direct_calls = DirectCalls(WorkingGame(game), uses_feasible_profiles=False)
    budget = CallBudget.from_measured_cost(direct_calls.seconds_per_profile, settings.time_limit)
    with clock.verification_deadline():
        outcome = unevaluated_outcome(direct_calls, settings.tolerance, start, time_limit_advice(game, budget))
    spent = WorkSpent(seconds=clock.elapsed_seconds())
    return solution_from_outcome(game, outcome, settings.method, spent, notices=[])


def solution_from_outcome(
    game: Game, outcome: SolveOutcome, method: str, spent: WorkSpent, notices: Sequence[str]
) -> Solution:
    """Returns the solution for a solver's best profile, with a solution for each of its equilibria inside.

    Args:
        game: The game that was solved.
        outcome: The best profile, the distinct equilibria, and why the solver stopped.
        method: The setting of that name: "auto" if the solver chose its methods, or "paper" for SISAMS as published.
        spent: The iterations and seconds that the solve took.
        notices: What was noticed about the game. The remarks on the best profile are added to them.
    """
    run_fields = {"method": method, "iterations": spent.iterations, "stop_reason": outcome.stop_reason}
    equilibria = [build_solution(game, verdict, **run_fields) for verdict in outcome.equilibria]
    return build_solution(
        game,
        outcome.best,
        advice=outcome.advice,
        equilibria=equilibria,
        notices=[*notices, *outcome.best.remarks],
        seconds=spent.seconds,
        **run_fields,
    )


def build_solution(game: Game, verdict: CandidateVerdict, **other_fields: Any) -> Solution:
    """Returns one profile as a solution, with each action in the shape and the types of its player's space.

    Args:
        game: The game in which the profile is played.
        verdict: The profile and its regrets, with the tolerance that it was held to and any remarks.
        **other_fields: Further fields of `Solution`, such as `iterations`.
    """
    profile = verdict.candidate.profile
    evaluation = verdict.candidate.evaluation
    # A symmetric profile has a single strategy, which the remainder gives to every player.
    strategies = [
        _sort_if_discrete(profile[player % len(profile)].shaped(space)) for player, space in enumerate(game.spaces)
    ]
    solution_field_names = {field.name for field in dataclasses.fields(Solution)}
    evaluation_fields = {name: value for name, value in vars(evaluation).items() if name in solution_field_names}
    evaluation_fields["deviations"] = deviations_in_action_dtype(game.spaces, evaluation)
    return Solution(
        strategies,
        converged=verdict.converged,
        tolerance=verdict.tolerance,
        remarks=verdict.remarks,
        spaces=game.spaces,
        parameters=game._parameters,
        **evaluation_fields,
        **other_fields,
    )


def deviations_in_action_dtype(spaces: Sequence[Space], evaluation: Evaluation) -> list[Array]:
    """Returns each player's best deviation, as integers if all coordinates of its space are integers or labels."""
    return [
        to_storage_dtype(space.kinds, deviation) for space, deviation in zip(spaces, evaluation.deviations, strict=True)
    ]


def _sort_if_discrete(strategy: Strategy) -> Strategy:
    """Puts the support in lexicographic order, if its actions have any discrete coordinate."""
    if not strategy.kinds:  # `kinds` is empty if all coordinates are continuous.
        return strategy
    order = np.lexsort(strategy.points.T[::-1])  # lexsort takes its last key first
    return Strategy(strategy.actions[order], strategy.probabilities[order], kinds=strategy.kinds)
