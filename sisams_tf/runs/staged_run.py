"""Does the work of `solve` and `evaluate` for a game with two stages.

The method is in the folder `stages/`. This module gives it what belongs to a run: the settings, the time limit, the
progress display, the run's folder and the handling of Ctrl-C. It also lends it the solver for simultaneous-move games,
which it calls the *general solver*, and uses on the second stage.

*Leaders* move in the first stage and *followers* in the second. The payoffs are those of a simultaneous-move game among
*agents*, of whom there is one for each move. The equilibrium path has a *branch* for each pure profile that the leaders
play. A *proof* is the bound on regrets, by interval arithmetic, that `solve` can add to its search for deviations.
"""

import contextlib
import dataclasses
import functools
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.analysis.preparation import prepare, run_with_backend_fallback
from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import OutOfTime, check_interrupt, deferred_ctrl_c, seconds_left
from sisams_tf.core.staged_game import StagedGame
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.metagame.strategy import Profile
from sisams_tf.outputs.equilibrium_path import Branch, EquilibriumPath
from sisams_tf.outputs.files import PathLike
from sisams_tf.outputs.solution import Solution, load_if_staged
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.progress import ProgressDisplay, showing_progress
from sisams_tf.runs.run import run_until_signal, timed_out_solution
from sisams_tf.runs.simultaneous import check_simultaneous, read_profile, solve_simultaneous
from sisams_tf.runs.staged_workdir import StagedWorkdir
from sisams_tf.runs.workdir import lock_workdir, prepare_with_stored_budget
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.settings import Settings
from sisams_tf.stages.given_profiles import Findings, assess_given_profile, solve_after, starting_profile
from sisams_tf.stages.model import build_model
from sisams_tf.stages.solver import StagedSolver
from sisams_tf.stages.subgames import SubgameSolvers
from sisams_tf.stages.verdict import audit_profile, build_solution
from sisams_tf.utilities.call_budget import DEFAULT_TIME_LIMIT

# One solve of a second stage may take this fraction of the time limit, or the second number of seconds if that is more.
_SUBGAME_TIME_FRACTION = 1 / 8
_MIN_SUBGAME_SECONDS = 2.0
# The columns of a `Solution` that have an entry for each player, apart from the strategies.
_PLAYER_FIELDS = ("values", "regrets", "value_errors", "regret_errors", "payoff_ranges", "regret_bounds")


class _GeneralSolver:
    """Solves and checks second stages with the user's settings."""

    def __init__(self, game: StagedGame, settings: Settings) -> None:
        support_size = settings.support_size
        if isinstance(support_size, Sequence):  # The followers get the largest of their sizes.
            support_size = max(size for player, size in enumerate(support_size) if player in game.timing.followers)
        time_limit = max(_SUBGAME_TIME_FRACTION * settings.time_limit, _MIN_SUBGAME_SECONDS)
        self._settings = dataclasses.replace(settings, support_size=support_size, time_limit=time_limit)

    def solve(self, game: Game, start: Profile | None = None, trials: int = 1) -> Solution:
        """Solves the game with no proof, or raises `OutOfTime` if the whole run's deadline cuts that short."""
        check_interrupt()
        is_near_deadline = seconds_left() < self._settings.time_limit
        time_limit = max(seconds_left(), 1e-3) if is_near_deadline else self._settings.time_limit
        settings = dataclasses.replace(self._settings, time_limit=time_limit, trials=trials, prove=False)
        solution = solve_simultaneous(game, settings, read_profile(game, start) if start else None)
        if is_near_deadline and not solution.converged and solution.stop_reason == "time_limit":
            raise OutOfTime
        return solution

    def check(self, game: Game, profile: Profile) -> Solution:
        """Checks the profile. A proof would cover the followers alone, so none is tried unless the user demands it."""
        is_demanded = self._settings.prove is True  # The default, None, would try a proof wherever it is cheap.
        return check_simultaneous(game, profile, dataclasses.replace(self._settings, prove=is_demanded))


def require_staged_settings(game: StagedGame, settings: Settings) -> None:
    """Raises `InputError` for a setting that has no meaning in a game with stages."""
    is_refused = {
        "method='paper'": settings.method != "auto",  # That is SISAMS alone, as Martin and Sandholm published it.
        "model_class": settings.model_class is not None,
        "symmetric=True": bool(settings.symmetric),
        "trials": settings.trials > 1,
        "tolerance=0": not settings.tolerance,
    }
    for name in filter(is_refused.get, is_refused):
        raise InputError(
            f"{name} does not apply to a game with stages, whose first stage has a search of its own; leave it out."
        )
    if isinstance(settings.support_size, Sequence) and len(settings.support_size) != game.players:
        raise InputError(f"support_size must be one number, or a list with one for each of the {game.players} players.")


def _build_solver(game: StagedGame, prepared: PreparedGame, settings: Settings, start: Profile | None) -> StagedSolver:
    model = build_model(game, prepared)
    solver = StagedSolver(SubgameSolvers(model, _GeneralSolver(game, settings)), settings)
    if start:
        leaders, known_profile = starting_profile(model, start)
        solver.state = dataclasses.replace(solver.state, profile=leaders, known_profile=known_profile)
    return solver


def _solve_after(solver: StagedSolver, actions: Sequence[Any]) -> Solution:
    """Solves the second stage for `Solution.after`, which is called once the run's own contexts have ended."""
    with temporary_process_settings(), deferred_ctrl_c():
        return solve_after(solver, actions)


def solve_staged(
    game: StagedGame,
    settings: Settings,
    start: Profile | None,
    workdir: PathLike | None,
    progress: bool | None,
    on_start: Callable[[], None] = lambda: None,
) -> Solution:
    """Solves the game. It takes the checked arguments of `solve`, and calls `on_start` once `workdir` is accepted.

    Raises:
        KeyboardInterrupt: Ctrl-C was pressed. With a folder this is `RunInterrupted`, which SIGTERM raises too.
    """
    require_staged_settings(game, settings)
    clock = Clock(settings.time_limit)
    with temporary_process_settings(), showing_progress(progress) as display, contextlib.ExitStack() as stack:
        try:
            with clock.work_deadline():  # A resumed run reuses the time per call of the utility that it first measured.
                prepared = prepare_with_stored_budget(game.agent_game, settings, workdir)
        except OutOfTime:
            return _unevaluated_solution(game, settings, clock, "time_limit")
        if workdir is not None:
            stack.enter_context(lock_workdir(Path(workdir)))

        def run(prepared: PreparedGame) -> Solution:
            solver = _build_solver(game, prepared, settings, start)
            folder = None if workdir is None else StagedWorkdir(Path(workdir), solver, clock)
            on_start()
            return _StagedRun(solver, clock, display, folder).run()

        # If a fast way of computing the payoffs turns out to disagree with the user's utility, a slower one takes over.
        solution, _ = run_with_backend_fallback(prepared, run)
        return solution


@dataclasses.dataclass(frozen=True)
class _StagedRun:
    """A solver, with the clock that limits it and the places where its work is reported."""

    solver: StagedSolver
    clock: Clock
    display: ProgressDisplay
    workdir: StagedWorkdir | None

    def run(self) -> Solution:
        """Takes the rounds and returns the solution. With a folder, a stop signal saves the best profile so far."""
        return run_until_signal(
            self._take_rounds, lambda reason: self._conclude(self.solver.stop_reason or reason), self.workdir
        )

    def _take_rounds(self) -> None:
        with contextlib.suppress(OutOfTime), self.clock.work_deadline():
            for _ in self.solver.run_rounds():
                if self.workdir:
                    self.workdir.record_round()
                self._show_progress()
                if self.clock.elapsed_seconds() > self.clock.work_time_limit:
                    break

    def _show_progress(self) -> None:
        latest = self.solver.latest
        settings = self.solver.settings
        fraction_done = self.clock.elapsed_seconds() / settings.time_limit
        exploitability = "not measured yet"
        if latest and latest.is_complete:
            exploitability = f"{sum(response.regret for response in latest.responses):.2e}"
            # Progress toward the tolerance is counted in digits.
            fraction_done = max(fraction_done, math.log(max(latest.merit, 1e-300)) / math.log(settings.tolerance))
        status = f"leaders  iteration {self.solver.state.round_count:<6} exploitability {exploitability}"
        self.display.show("leaders", status, fraction_done)

    def _conclude(self, stop_reason: str) -> Solution:
        """Returns the best profile so far as a solution, after having its second stage checked if it has not been."""
        solver = self.solver
        best = solver.state.best
        with contextlib.suppress(OutOfTime), self.clock.verification_deadline():
            # A start that leaves the followers no feasible action is an error only if the search found nothing better.
            if best is not None and (math.isfinite(best.merit) or stop_reason == "stall"):
                subgames = solver.subgames()
                solution = build_solution(
                    subgames,
                    best,
                    solver.audit or audit_profile(subgames, best),
                    solver.settings,
                    functools.partial(_solve_after, solver),
                    method=solver.settings.method,
                    iterations=solver.state.round_count,
                    stop_reason=stop_reason,
                    seconds=self.clock.elapsed_seconds(),
                )
                if solution.converged:
                    return solution
                stop_reason = "stall" if stop_reason == "tolerance" else stop_reason
                return dataclasses.replace(
                    solution, stop_reason=stop_reason, advice=_advice(stop_reason, bool(subgames.failures))
                )
        return _unevaluated_solution(solver.solvers.model.game, solver.settings, self.clock, stop_reason)


def _advice(stop_reason: str, has_failed_subgame: bool) -> str:
    if has_failed_subgame:
        return "Call after() on the solution with those actions to see why, or narrow the first movers' spaces."
    if stop_reason == "interrupted":
        return "Use the same workdir to go on."
    if stop_reason == "time_limit":
        return "Raise time_limit, and do not rely on this profile."
    return "Try another seed or a start. If the first movers' payoffs jump, their equilibrium may need a density."


def _unevaluated_solution(game: StagedGame, settings: Settings, clock: Clock, stop_reason: str) -> Solution:
    """Returns the solution of a run that ended before any regret was measured. Each agent plays a central action."""
    timing = game.timing
    agents = dataclasses.replace(timed_out_solution(game.agent_game, settings, None, clock), stop_reason=stop_reason)

    def restricted_to(selected: list[int]) -> Solution:
        fields = {name: getattr(agents, name)[selected] for name in _PLAYER_FIELDS}
        for name in ("strategies", "deviations", "spaces"):
            fields[name] = [getattr(agents, name)[agent] for agent in selected]
        return dataclasses.replace(agents, **fields)

    # The agents' central actions make a path with one branch, which joins the actions of a player who moves twice. No
    # figure has been measured, so each player simply takes those of its first agent.
    branch = Branch(1.0, restricted_to(timing.leader_agents).strategies, restricted_to(timing.follower_agents))
    path = EquilibriumPath(timing, [branch], game.agent_game.spaces)
    strategies = path.marginal_strategies()
    players = restricted_to([timing.agents_of(player)[0] for player in range(game.players)])
    deviations = [strategy.actions[0] for strategy in strategies]
    return dataclasses.replace(
        players, strategies=strategies, deviations=deviations, spaces=game.spaces, equilibrium_path=path
    )


def check_staged(game: StagedGame, strategies: Any, settings: Settings) -> Solution:
    """Returns a user's strategies as a solution, which is converged if they pass the verdict that a solve ends with."""
    solution, _ = examine_staged(game, strategies, settings)
    return solution


def examine_staged(game: StagedGame, strategies: Any, settings: Settings) -> tuple[Solution, Findings]:
    """Does the work of `check_staged`, and also returns what the solution was made from.

    That is the solver of the second stages, the leaders' searches, and the second stages on the equilibrium path.
    """
    profile = read_profile(game, strategies)
    given = load_if_staged(strategies) if isinstance(strategies, str | os.PathLike) else strategies
    # A short time limit must not shrink the search, as in any other evaluation.
    settings = dataclasses.replace(settings, time_limit=max(settings.time_limit, DEFAULT_TIME_LIMIT))
    require_staged_settings(game, settings)

    def check(prepared: PreparedGame) -> tuple[Solution, Findings]:
        solver = _build_solver(game, prepared, settings, start=None)
        findings = assess_given_profile(solver, profile, given if isinstance(given, Solution) else None)
        return build_solution(*findings, settings, functools.partial(_solve_after, solver)), findings

    result, _ = run_with_backend_fallback(prepare(game.agent_game, settings.time_limit), check)
    return result


def evaluation_of(solution: Solution) -> Evaluation:
    """Returns the figures of a checked solution in the form in which `evaluate` gives them.

    An `Evaluation` has no verdict. So if the regrets look small enough to pass but cannot be relied on, because a
    second stage did not converge or a search did not finish, their errors are infinite.
    """
    fields = {name: value for name, value in vars(solution).items() if name in Evaluation.__dataclass_fields__}
    evaluation = Evaluation(**fields)
    if not solution.converged and evaluation.relative_regret <= solution.tolerance:
        if solution.violation > 0:
            return dataclasses.replace(evaluation, is_feasible=False)
        return dataclasses.replace(evaluation, regret_errors=np.full(len(solution.regrets), np.inf))
    return evaluation
