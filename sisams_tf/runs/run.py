"""Drives a solver to its end, with or without a folder."""

import contextlib
import dataclasses
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

from sisams_tf.core.game import Game
from sisams_tf.outputs.solution import Solution
from sisams_tf.runs.workdir import Workdir
from sisams_tf.solver.solver import Solver
from sisams_tf.solver.state import Candidate


class Interrupted(KeyboardInterrupt):
    """Ctrl-C or SIGTERM. The run was saved, and `solution` is the best so far if there is one."""

    def __init__(self, signal_number: int, solution: Solution | None) -> None:
        super().__init__("The run was saved; use the same workdir to go on.")
        self.signal_number, self.solution = signal_number, solution


def as_solution(game: Game, candidate: Candidate, tolerance: float, **facts: Any) -> Solution:
    profile, evaluation = candidate.profile, candidate.evaluation
    strategies = [profile[player % len(profile)].shaped(space) for player, space in enumerate(game.spaces)]
    figures = {field.name: getattr(evaluation, field.name) for field in dataclasses.fields(evaluation)}
    return Solution(strategies, **figures, converged=candidate.score <= tolerance, tolerance=tolerance, **facts)


def concluded(solver: Solver) -> Solution:
    outcome, game, settings = solver.conclude(), solver.survey.game, solver.settings
    facts = {"method": settings.method, "iterations": solver.state.iterations, "stop_reason": outcome.stop_reason}
    return as_solution(
        game,
        outcome.best,
        settings.tolerance,
        advice=outcome.advice,
        equilibria=[as_solution(game, found, settings.tolerance, **facts) for found in outcome.equilibria],
        notices=list(solver.survey.notices),
        seconds=solver.state.seconds,
        **facts,
    )


def run(solver: Solver, workdir: Workdir | None, on_round: Callable[[str], None]) -> Solution:
    if workdir is None:
        for stage in solver.rounds():
            on_round(stage)
        return concluded(solver)
    with _stop_signals() as received:
        try:
            for stage in solver.rounds():
                workdir.record_round(stage)
                on_round(stage)
            workdir.save()
            solution = concluded(solver)
            workdir.record_result(solution)
            return solution
        except BaseException:
            if not received:  # TensorFlow may have wrapped the interrupt in an error of its own
                raise
        workdir.save()
        best = concluded(solver) if solver.state.rounds else None
        if best:
            workdir.record_result(best)
        raise Interrupted(received[0], best)


@contextlib.contextmanager
def _stop_signals() -> Iterator[list[int]]:
    """Makes SIGTERM act like Ctrl-C, which abandons the round in hand. Yields the signals received."""
    received: list[int] = []

    def stop(number: int, _: object) -> None:
        received.append(number)
        raise KeyboardInterrupt

    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
