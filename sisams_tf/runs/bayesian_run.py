"""Does the work of `solve` and `evaluate` for a game with private types.

The methods are in the folder `bayes_nash/`. This module chooses between its two routes, and gives them what belongs to
a run: the settings, the time limit, the progress display, the run's folder and the handling of Ctrl-C.

- The *agent form* is the ordinary game with a player for each of finitely many types. It is solved and proved like any
  other game.
- The *general solver* uses a grid and then splines. It serves continuous types. It is also tried first for finitely
  many types in an auction, whose mixed strategies have densities, and where equal players are to play alike.

A solution has *converged* if a search has found no regret above the tolerance. It is *proved* if interval arithmetic
has shown that there is none, which needs the agent form.
"""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.bayes_nash.agent_form import MAX_SCENARIOS, AgentForm, has_agent_form
from sisams_tf.bayes_nash.game import BayesianGame, prior_of
from sisams_tf.bayes_nash.grid import whole_region
from sisams_tf.bayes_nash.jumps import find_jumps
from sisams_tf.bayes_nash.solutions import build_solution, unevaluated_solution
from sisams_tf.bayes_nash.solver import BayesianSolver
from sisams_tf.bayes_nash.verdict import verify
from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import OutOfTime
from sisams_tf.core.lazy import tensorflow_settings
from sisams_tf.metagame.strategy import Strategy, has_segments
from sisams_tf.outputs.files import PathLike
from sisams_tf.outputs.solution import Solution, read_strategies
from sisams_tf.private_types.policy import Policy, action_distributions, as_curves
from sisams_tf.private_types.user_policies import parse_policies
from sisams_tf.runs.bayesian_workdir import BayesianWorkdir, agent_folder, write_solution
from sisams_tf.runs.checkpoints import stored_call_seconds
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.progress import ProgressDisplay, showing_progress
from sisams_tf.runs.run import RunInterrupted, run_until_signal
from sisams_tf.runs.simultaneous import check_simultaneous, read_profile, solve_simultaneous
from sisams_tf.runs.workdir import CHECKPOINT_FOLDER_NAME, lock_workdir
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.settings import Settings
from sisams_tf.utilities.call_budget import DEFAULT_TIME_LIMIT

_ADVICE = {
    "interrupted": "Use the same workdir to go on.",
    "time_limit": "Raise time_limit, and do not rely on this profile.",
    "stall": (
        "Try another seed, narrower bounds or a start. If the equilibrium is mixed or irregular, "
        "a Choice of a few dozen actions can be solved more accurately."
    ),
}


def _agent_form_needs(game: Game, settings: Settings) -> list[str]:
    """Returns those features of the game and the settings that only the agent form provides."""
    is_asked_for = {
        "shared constraints": bool(game.constraints),
        "a noisy utility": game.stochastic,
        "method='paper'": settings.method != "auto",
        "model_class": settings.model_class is not None,
        "trials": settings.trials > 1,
        "tolerance=0": not settings.tolerance,
    }
    return [name for name, is_asked in is_asked_for.items() if is_asked]


def require_bayesian_settings(game: Game, settings: Settings) -> None:
    """Raises `InputError` if the game or its settings need an agent form, and it has none."""
    if isinstance(settings.support_size, Sequence) and len(settings.support_size) != game.players:
        raise InputError(f"support_size must be one number, or a list with one for each of the {game.players} players.")
    needs = _agent_form_needs(game, settings)
    if needs and not has_agent_form(game, prior_of(game)):
        remedy = "make the noise the game's state" if needs[0] == "a noisy utility" else "leave that out"
        raise InputError(
            f"A game with private types can have {needs[0]} only if its types, and any state, are finitely many, with "
            f"at most {MAX_SCENARIOS} combinations; give them as dicts, or {remedy}."
        )


def solve_bayesian(
    game: Game,
    settings: Settings,
    start: Sequence[Policy | Strategy] | None,
    workdir: PathLike | None,
    progress: bool | None,
    on_start: Callable[[], None] = lambda: None,
) -> Solution:
    """Solves the game. It takes the checked arguments of `solve`, and calls `on_start` once `workdir` is accepted.

    Raises:
        KeyboardInterrupt: Ctrl-C was pressed. With a folder this is `RunInterrupted`, which SIGTERM raises too.
    """
    clock = Clock(settings.time_limit)
    folder = None if workdir is None else Path(workdir)
    with temporary_process_settings(), contextlib.ExitStack() as stack:
        require_bayesian_settings(game, settings)
        prior = prior_of(game)
        start = read_profile(game, start) if start else []  # It may be from the same game at other parameters.
        form = AgentForm(game, prior) if has_agent_form(game, prior) else None
        if folder:
            stack.enter_context(lock_workdir(folder))
        general = None
        if not _agent_form_needs(game, settings):
            stack.enter_context(tensorflow_settings())
            try:
                with clock.work_deadline():
                    call_seconds = stored_call_seconds(folder / CHECKPOINT_FOLDER_NAME) if folder else None
                    prepared = BayesianGame(game, settings.time_limit, call_seconds)
                    is_general = form is None or settings.symmetric or game.symmetric or _is_auction(prepared)
            except OutOfTime:
                return unevaluated_solution(
                    game, prior, list(map(as_curves, start)), settings, **_stop_fields("time_limit")
                )
            # A player's role is the first player with whom it is interchangeable, so symmetry makes them all 0.
            if (settings.symmetric or game.symmetric) and any(prepared.roles):
                raise InputError(
                    f"symmetric is True, but player {next(filter(None, prepared.roles))} differs from player 0 in its "
                    "space, its types or its payoff; leave out symmetric."
                )
            if is_general:
                prepared.log_notices()
                with showing_progress(progress) as display:
                    run = _GeneralRun(
                        BayesianSolver(prepared, settings, list(map(as_curves, start))), form, clock, display
                    )
                    # It starts again with a slower way of computing payoffs, if the fast one proves wrong.
                    general = prepared.with_backend_fallback(lambda: run.run(folder, on_start))
                # The agent form takes over only if there is time, and if it cannot break a symmetry that was asked for.
                if general.stop_reason != "stall" or form is None or settings.symmetric or game.symmetric:
                    return general
        assert form
        agents_folder = agent_folder(folder, is_own_run=general is not None) if folder else None
        if general is None:
            on_start()
        if settings.symmetric or game.symmetric:
            logger.warning(
                "With private types and %s, symmetric=True is not enforced, so the players' strategies may differ.",
                _agent_form_needs(game, settings)[0],
            )
        time_limit = max(settings.time_limit - clock.elapsed_seconds(), 1e-3) if general else settings.time_limit
        solution = _solve_agent_form(
            form, dataclasses.replace(settings, time_limit=time_limit), start, agents_folder, progress
        )
        if general and not solution.converged and general.exploitability < solution.exploitability:
            solution = general
        if folder:
            write_solution(folder, solution)
        return solution


def _is_auction(game: BayesianGame) -> bool:
    """Returns whether the actions are numbers, and some payoff jumps at places that move with the rivals' actions."""
    regions = [whole_region(space) for space in game.spaces]
    has_scalar_actions = all(space.is_interval for space in game.spaces)
    return has_scalar_actions and any(find_jumps(game, role, regions).has_moving for role in set(game.roles))


def _solve_agent_form(
    form: AgentForm, settings: Settings, start: Sequence[Policy | Strategy], folder: Path | None, progress: bool | None
) -> Solution:
    sizes = settings.support_size
    sizes = [sizes[owner] for owner in form.owners] if isinstance(sizes, Sequence) else sizes
    # Agents of different types are not interchangeable, even where their players are.
    settings = dataclasses.replace(
        settings, support_size=sizes, symmetric=None if settings.symmetric else settings.symmetric
    )
    agents_start = read_profile(form.agent_game, form.agent_strategies(start)) if start else None
    try:
        return form.solution_from(solve_simultaneous(form.agent_game, settings, agents_start, folder, progress))
    except RunInterrupted as interruption:
        solution = interruption.solution and form.solution_from(interruption.solution)
        if folder and solution:
            write_solution(folder.parent, solution)
        raise RunInterrupted(interruption.signal_number, solution) from None


def _stop_fields(stop_reason: str) -> dict[str, Any]:
    return {"stop_reason": stop_reason, "advice": _ADVICE.get(stop_reason, "")}


@dataclasses.dataclass
class _GeneralRun:
    """The general solver, with the clock that limits it, its display, and the agent form if the game has one."""

    solver: BayesianSolver
    form: AgentForm | None
    clock: Clock
    display: ProgressDisplay
    workdir: BayesianWorkdir | None = None

    def run(self, folder: Path | None, on_start: Callable[[], None]) -> Solution:
        # An earlier call may have ended because its way of computing payoffs proved wrong. Its work is then dropped,
        # and must not be resumed from the folder either.
        self.solver.restart()
        if folder and self.workdir is None:
            self.workdir = BayesianWorkdir(folder, self.solver, self.clock)
        workdir = self.workdir
        on_start()

        def take_rounds() -> None:
            with contextlib.suppress(OutOfTime), self.clock.work_deadline():
                for phase in self.solver.run_rounds():
                    if workdir:
                        workdir.record_round(phase)
                    self._show_progress(phase)
                    if self.clock.elapsed_seconds() > self.clock.work_time_limit:
                        break

        return run_until_signal(take_rounds, self._conclude, workdir)

    def _show_progress(self, phase: str) -> None:
        settings, measured = self.solver.settings, self.solver.latest_regrets
        fraction_done = self.clock.elapsed_seconds() / settings.time_limit
        exploitability = "not measured yet"
        if measured:
            exploitability = f"{sum(regret.regret for regret in measured.regrets):.2e}"
            # Progress toward the tolerance is counted in digits.
            fraction_done = max(
                fraction_done, math.log(np.clip(measured.merit, 1e-300, 1)) / math.log(settings.tolerance)
            )
        self.display.show(
            phase,
            f"{phase:<8} iteration {self.solver.state.round_count:<6} exploitability {exploitability}",
            fraction_done,
        )

    def _conclude(self, cut_short_reason: str) -> Solution:
        """Returns the best profile as a solution. `cut_short_reason` is the stop reason unless the solver has ended."""
        solver, game = self.solver, self.solver.game
        run_fields: dict[str, Any] = {"iterations": solver.state.round_count, "seconds": self.clock.elapsed_seconds()}
        stop_reason = solver.stop_reason or cut_short_reason
        best = solver.state.best
        with contextlib.suppress(OutOfTime), self.clock.verification_deadline():
            best = solver.verify_unverified()
        if best is None:
            strategies = solver.unverified or solver.state.start
            return unevaluated_solution(
                game.game, game.prior, strategies, solver.settings, **run_fields, **_stop_fields(stop_reason)
            )
        solution = build_solution(game, best, solver.settings, **run_fields, stop_reason=stop_reason)
        if solution.converged:
            solution = self._after_agent_form_check(solution, run_fields)
        if not solution.converged:
            return dataclasses.replace(solution, **_stop_fields("stall" if stop_reason == "tolerance" else stop_reason))
        return dataclasses.replace(solution, equilibria=[solution])

    def _after_agent_form_check(self, solution: Solution, run_fields: dict[str, Any]) -> Solution:
        """Returns the agent form's verdict on the same strategies if it proves or refutes them, else the solution."""
        settings, seconds = self.solver.settings, self.clock.time_limit - self.clock.elapsed_seconds()
        if (
            self.form is None
            or settings.prove is False
            or seconds <= 0
            or has_segments(action_distributions(solution.strategies))
        ):
            return solution
        with contextlib.suppress(OutOfTime), self.clock.verification_deadline():
            checked = _check_agent_form(
                self.form, solution.strategies, dataclasses.replace(settings, time_limit=seconds)
            )
            is_refuted = not checked.converged and (checked.regrets > solution.tolerance * solution.payoff_ranges).any()
            if checked.proved or is_refuted:
                return dataclasses.replace(checked, method="auto", stop_reason=solution.stop_reason, **run_fields)
        return solution


def _check_agent_form(form: AgentForm, strategies: Sequence[Policy | Strategy], settings: Settings) -> Solution:
    settings = dataclasses.replace(settings, support_size=None, symmetric=None)
    return form.solution_from(check_simultaneous(form.agent_game, form.agent_strategies(strategies), settings))


@tensorflow_settings()
def check_bayesian(game: Game, strategies: Any, settings: Settings) -> Solution:
    """Returns a user's strategies as a solution, which is converged if they pass the verdict that a solve ends with."""
    require_bayesian_settings(game, dataclasses.replace(Settings(), support_size=None))
    prior = prior_of(game)
    if isinstance(strategies, str | os.PathLike):
        strategies = read_strategies(strategies, [space.unconstrained for space in game.spaces])
    policies = parse_policies(game.spaces, prior, strategies, is_start=False)
    if has_agent_form(game, prior) and not has_segments(action_distributions(policies)):
        return _check_agent_form(AgentForm(game, prior), policies, settings)
    if game.constraints or game.stochastic:
        raise InputError(
            "With shared constraints or a noisy utility, a type's strategy cannot have spreads; give atoms."
        )
    # A short time limit must not shrink the search, as in any other evaluation.
    prepared = BayesianGame(game, max(settings.time_limit, DEFAULT_TIME_LIMIT))
    prepared.log_notices()

    def check() -> Solution:
        profile = verify(prepared, list(map(as_curves, policies)), np.random.default_rng(settings.seed))
        return build_solution(prepared, profile, settings, policies)

    return prepared.with_backend_fallback(check)
