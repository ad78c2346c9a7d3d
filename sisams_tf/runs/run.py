"""Drives a solver to its end, with or without a folder."""

import dataclasses
import signal
from collections.abc import Callable
from typing import Any

from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import deferred_ctrl_c, deferred_signals
from sisams_tf.outputs.solution import Solution
from sisams_tf.runs.workdir import Workdir
from sisams_tf.solver.candidate import Candidate
from sisams_tf.solver.loop import Solver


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
    facts = {"method": settings.method, "iterations": solver.state.spent.iterations, "stop_reason": outcome.stop_reason}
    return as_solution(
        game,
        outcome.best,
        settings.tolerance,
        advice=outcome.advice,
        equilibria=[as_solution(game, found, settings.tolerance, **facts) for found in outcome.equilibria],
        notices=list(solver.survey.notices),
        seconds=solver.state.spent.seconds,
        **facts,
    )


def run(solver: Solver, workdir: Workdir | None, on_round: Callable[[str], None]) -> Solution:
    if workdir is None:
        with deferred_ctrl_c():
            for method in solver.rounds():
                on_round(method)
            return concluded(solver)
    with deferred_signals(signal.SIGINT, signal.SIGTERM) as requests:
        try:
            for method in solver.rounds():
                workdir.record_round(method)
                on_round(method)
        except BaseException:
            if not requests.received:  # TensorFlow may have wrapped the interrupt in an error of its own
                raise
        workdir.save()
        requests.honoured = 1  # only a second signal skips the grading
        solution = concluded(solver) if solver.state.spent.rounds else None
        if solution:
            workdir.record_result(solution)
    if requests.received:
        raise Interrupted(requests.received[0], solution)
    assert solution is not None
    return solution
