"""Does the work of `solve` and `evaluate` for a game in which all the players move at once.

Both begin by preparing the game, which finds the fastest way to compute its payoffs and measures properties such as
their range and smoothness. The result is a `PreparedGame`.

A solve then chooses a plan, which is the list of methods that suit the game, and runs a `Solver` on it. The solver ends
with the final verification: a thorough search for each player's best deviation, on fresh random numbers, which is
followed by an attempt to prove upper bounds on the regrets. An evaluation applies just that search and proof to a given
profile.
"""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.analysis.preparation import prepare, run_with_backend_fallback
from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.bayes_nash.game import prior_of
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import OutOfTime
from sisams_tf.core.lazy import keras_model, tensorflow_settings
from sisams_tf.evaluation.regret import verify_external_profile
from sisams_tf.metagame.strategy import Profile
from sisams_tf.metagame.user_strategies import parse_profile
from sisams_tf.outputs.files import PathLike
from sisams_tf.outputs.solution import Solution, read_strategies
from sisams_tf.private_types.user_policies import parse_policies
from sisams_tf.proofs.regret_bounds import ProofBudget
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.progress import showing_progress
from sisams_tf.runs.run import build_solution, run_solver, timed_out_solution
from sisams_tf.runs.workdir import Workdir, lock_workdir, prepare_with_stored_budget
from sisams_tf.solver.candidate import Candidate
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.criterion import ConvergenceCriterion
from sisams_tf.solver.loop import Solver
from sisams_tf.solver.outcome import make_verdict
from sisams_tf.solver.plans import choose_plan
from sisams_tf.solver.settings import Settings
from sisams_tf.solver.verification import prove_candidate
from sisams_tf.utilities.call_budget import DEFAULT_TIME_LIMIT


def solve_simultaneous(
    game: Game,
    settings: Settings,
    start: Profile | None = None,
    workdir: PathLike | None = None,
    progress: bool | None = False,
    replicas: "keras_model.TensorFlowReplicas | None" = None,
) -> Solution:
    """Solves the game. It takes the arguments of `solve`, once they have been checked.

    `replicas` stands for the devices among which the work is shared, and is None for a single device.
    """
    clock = Clock(settings.time_limit)  # it starts here, so that preparing the game counts toward the limit
    with temporary_process_settings(replicas), showing_progress(progress) as display, contextlib.ExitStack() as stack:
        try:
            with clock.work_deadline():
                prepared = prepare_with_stored_budget(game, settings, workdir)
                solver = Solver(choose_plan(prepared, settings, start, replicas), clock)
                run_folder = None
                if workdir is not None:
                    stack.enter_context(lock_workdir(Path(workdir)))
                    run_folder = Workdir(Path(workdir), solver, parameters={})  # this resumes any stored run
        except OutOfTime:  # time ran out before the solver could start
            return timed_out_solution(game, settings, start, clock)
        display.watch(solver)
        return run_solver(solver, run_folder, on_round=display)


def check_simultaneous(game: Game, strategies: Any, settings: Settings) -> Solution:
    """Returns a given profile as a solution, which is converged if its regrets meet the tolerance of the settings."""
    candidate, prepared = evaluate_strategies(game, strategies, settings)
    return build_solution(game, make_verdict(candidate, ConvergenceCriterion(prepared, settings)))


@tensorflow_settings()
def evaluate_strategies(game: Game, strategies: Any, settings: Settings) -> tuple[Candidate, PreparedGame]:
    """Does the work of `evaluate`, for it and for the commands.

    Returns:
        The profile with its evaluation, and the prepared game that gave it. If a fast way of computing payoffs turns
        out to disagree with calls of the user's utility, the game is prepared again with a slower one.
    """
    # The limit sets a black box's budget of calls. A short one must cut only the proof, and never the search.
    # `Settings` has turned a limit of None into infinity.
    prepared = prepare(game, max(settings.time_limit, DEFAULT_TIME_LIMIT))
    profile = read_profile(game, strategies)
    return run_with_backend_fallback(prepared, lambda prepared: _verify_and_prove(prepared, profile, settings))


def _verify_and_prove(prepared: PreparedGame, profile: Profile, settings: Settings) -> Candidate:
    """Searches for the best deviations, and then tries to prove bounds on the regrets in the time that is left."""
    rng = np.random.default_rng(settings.seed)
    clock = Clock(settings.time_limit)
    candidate = Candidate(profile, verify_external_profile(prepared, profile, rng), is_verified=True)
    with clock.verification_deadline():
        criterion = ConvergenceCriterion(prepared, settings)
        return prove_candidate(criterion, candidate, ProofBudget(settings.prove, clock.is_out_of_time))


def read_profile(game: Game, strategies: Any) -> list[Any]:
    """Converts a user's strategies, in any form that `evaluate` takes, into a checked `Strategy` for each player.

    The actions must lie in the game's spaces, but they may violate its constraints. A player with a private type gets
    a `Policy`.
    """
    spaces = [space.unconstrained for space in game.spaces]
    if isinstance(strategies, str | os.PathLike):
        strategies = read_strategies(strategies, spaces)
    if game._information:
        return parse_policies(spaces, prior_of(game), strategies, is_start=True)
    return parse_profile(spaces, strategies)
