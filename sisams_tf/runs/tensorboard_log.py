"""Logs a run's progress and result for TensorBoard. `workdir.py` keeps one such log in each run's folder.

The solver works in rounds, each of which is one call of one method. A round may take many gradient steps of SISAMS,
Martin and Sandholm's method that moves the players' supports and probabilities together. The horizontal axis counts
iterations: one for each such step, and one for each round that refines the profile by other means.

Two kinds of exploitability (the sum of the players' regrets) are logged. That of the full game allows deviations to any
action. That of the metagame allows them only within each player's own support, and so is cheap but can be far too low.

The tags, which name the curves and images, are documented in docs/reference/files.md, and must not change.
"""

import itertools
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sisams_tf.core.game import Game
from sisams_tf.core.lazy import events, plots
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.metagame.strategy import Profile, effective_support_size
from sisams_tf.metagame.strategy_text import multipliers_by_name
from sisams_tf.outputs.solution import Solution
from sisams_tf.outputs.solution_report import format_table
from sisams_tf.private_types.policy import action_distributions
from sisams_tf.solver.candidate import Candidate
from sisams_tf.solver.state import SolverState

_MIN_SECONDS_BETWEEN_PLOTS = 10.0  # drawing the strategies takes a few tenths of a second
# Along the SISAMS steps, histograms are written each time that the iteration has grown by this factor.
_HISTOGRAM_GROWTH_FACTOR = 1.5
# Each method has a tag under "stage/" for the exploitability after its own rounds. TensorBoard sorts its tags, so these
# prefixes make the methods appear in the order in which they run. A method with no entry gets no prefix. The keys are
# the methods' names, which are kept as they are because they are stored in the tags.
_STAGE_PREFIXES = {
    "slopes": "0_",  # a pure equilibrium from the players' exact gradients
    "pure": "0_",  # a pure equilibrium from best responses and Newton's method
    "prices": "0_",  # a variational equilibrium under shared constraints
    "kinks": "0_",  # a pure equilibrium of payoffs that are not differentiable
    "sisams": "1_",  # SISAMS steps
    "exchange": "2_",  # the double oracle method
    "tables": "2_",  # the solvers for finite games
    "flows": "2_",  # a linear program for separable zero-sum games with integer actions
    "newton": "3_",  # Newton's method on a mixed profile
    "homotopy": "4_",  # a barrier path to an equilibrium of the metagame
    "crowd": "4_",  # the same for many players
    "tidy": "5_",  # pruning the supports
    "verify": "6_",  # the final verification, a thorough and independent search for deviations
    "prove": "7_",  # the proof of bounds on the regrets
}
# Only this many players, or multipliers, get a curve each. Writing a thousand would take longer than the round.
_MAX_CURVES = 64
_MIN_LOGGED_REGRET = 1e-17  # keeps an exact 0 visible on a logarithmic axis


class TensorBoardLog:
    """The log of one run, or of one part of a run that is resumed, in a new event file."""

    def __init__(self, folder: Path, game: Game, config: Mapping[str, object], state: SolverState) -> None:
        """Begins the log with a table of the config.

        Args:
            folder: The run's folder.
            game: The game that is being solved.
            config: The game, its parameters and the settings, by name.
            state: The solver's state, whose count of iterations is where the log begins.
        """
        self.game = game
        self._event_file = events.EventFile(folder)
        self._last_plot_time = -_MIN_SECONDS_BETWEEN_PLOTS  # this makes the first round get a plot
        self._next_histogram_iteration = 0.0
        self._mark_round_start(state)
        self._event_file.write(state.spent.iterations, [config_summary(config)])

    def _mark_round_start(self, state: SolverState) -> None:
        self._round_start_iterations = state.spent.iterations
        self._round_start_steps = state.spent.steps
        self._round_start_time = time.monotonic()

    def record_steps(self, steps: int, metagame_exploitability: float, get_profile: Callable[[], Profile]) -> None:
        """Logs progress in the middle of a round of SISAMS steps.

        Args:
            steps: The number of steps that this round has taken so far.
            metagame_exploitability: The value that the last step measured before it moved the profile. It is therefore
                logged at the iteration before.
            get_profile: Returns the current profile. It is called only when histograms are due.
        """
        iteration = self._round_start_iterations + steps
        if math.isfinite(metagame_exploitability):
            scalars = {"exploitability/metagame": max(metagame_exploitability, _MIN_LOGGED_REGRET)}
            self._event_file.write(iteration - 1, events.scalar_summaries(scalars))
        if iteration >= self._next_histogram_iteration:
            self._event_file.write(iteration, events.strategy_histograms(get_profile()))
            self._next_histogram_iteration = _HISTOGRAM_GROWTH_FACTOR * iteration

    def record_round(self, method: str, state: SolverState, best: Candidate) -> None:
        """Logs the current profile's statistics at the end of a round, and now and then a plot of it.

        Args:
            method: The name of the method that took the round.
            state: The solver's state after it.
            best: The best profile so far, with its regrets. It stands in for the current profile while the solver's
                present attempt (its run from one starting point) has none.
        """
        current = state.attempt.current_candidate or best
        scalars = self._round_scalars(method, state, current, best)
        self._event_file.write(state.spent.iterations, events.scalar_summaries(scalars))
        if time.monotonic() - self._last_plot_time >= _MIN_SECONDS_BETWEEN_PLOTS:
            png = plots.strategies_figure(self.game.spaces, current.profile, self.game.exact_cdf).to_png()
            self._event_file.write(state.spent.iterations, [events.image_summary("strategies", png)])
            self._last_plot_time = time.monotonic()
        self._mark_round_start(state)

    def _round_scalars(self, method: str, state: SolverState, current: Candidate, best: Candidate) -> dict[str, float]:
        """Returns the numbers that a round logs, by tag."""
        evaluation = current.evaluation
        scalars = {
            "exploitability/metagame": max(evaluation.metagame_exploitability, _MIN_LOGGED_REGRET),
            "progress/attempt": state.attempt.number,  # each restart begins a new attempt
        }
        # Regrets from a search of only a part of the action spaces may be far too low to be shown.
        if current.is_fully_searched:
            scalars |= _full_game_scalars(method, evaluation)
        if best.is_fully_searched:
            scalars["exploitability/best"] = max(best.evaluation.exploitability, _MIN_LOGGED_REGRET)
        step_count = state.spent.steps - self._round_start_steps
        if step_count > 0:
            scalars["progress/steps_per_second"] = step_count / (time.monotonic() - self._round_start_time)
        for player in range(min(self.game.players, _MAX_CURVES)):
            strategy = current.profile[player % len(current.profile)]  # a symmetric profile has only one strategy
            scalars[f"value/player_{player}"] = evaluation.values[player]
            scalars[f"effective_support/player_{player}"] = effective_support_size(strategy)
        return scalars | _constraint_scalars(evaluation)

    def record_result(self, solution: Solution, png: bytes) -> None:
        """Logs the solution's proved bounds, constraints, histograms and printed report, with `png` as its plot."""
        self._event_file.write(solution.iterations, result_summaries(solution, png))


def config_summary(config: Mapping[str, object]) -> Any:
    """Returns a table of the game, its parameters and the settings, which are given by name."""
    return events.text_summary("config", format_table([(key, str(value)) for key, value in config.items()]))


def regret_summaries(regrets: Mapping[int, float], phase: str = "") -> list[Any]:
    """Returns what a round logs in a game with stages or types, from players' regrets and its phase's name."""
    scalars = {f"regret/player_{player}": regret for player, regret in itertools.islice(regrets.items(), _MAX_CURVES)}
    exploitability = max(sum(regrets.values()), _MIN_LOGGED_REGRET)
    scalars["exploitability/full_game"] = exploitability
    scalars["exploitability/full_game_log10"] = math.log10(exploitability)
    if phase:
        scalars[f"stage/{phase}"] = exploitability
    return events.scalar_summaries(scalars)


def result_summaries(solution: Solution, png: bytes) -> list[Any]:
    """Returns the summaries with which a log ends. `png` is the plot of the solution's strategies."""
    bounds = {
        f"regret_bound/player_{player}": bound for player, bound in enumerate(solution.regret_bounds[:_MAX_CURVES])
    }
    bounds["exploitability/proved_bound"] = solution.regret_bounds.sum()
    scalars = {tag: max(bound, _MIN_LOGGED_REGRET) for tag, bound in bounds.items() if math.isfinite(bound)}
    return [
        *events.scalar_summaries(scalars | _constraint_scalars(solution)),
        *events.strategy_histograms(action_distributions(solution.strategies)),
        events.image_summary("strategies", png),
        events.text_summary("result", repr(solution)),
    ]


def _full_game_scalars(method: str, evaluation: Evaluation) -> dict[str, float]:
    """Returns the numbers that rest on a search for deviations in the full game, by tag."""
    exploitability = max(evaluation.exploitability, _MIN_LOGGED_REGRET)
    return {
        "exploitability/full_game": exploitability,
        "exploitability/full_game_log10": math.log10(exploitability),
        f"stage/{_STAGE_PREFIXES.get(method, '')}{method}": exploitability,
        **{f"regret/player_{player}": regret for player, regret in enumerate(evaluation.regrets[:_MAX_CURVES])},
    }


def _constraint_scalars(result: Evaluation | Solution) -> dict[str, float]:
    """Returns the largest violation and the shared constraints' Lagrange multipliers, by tag."""
    if result.binding is None:  # the game has no constraints
        return {}
    multipliers = itertools.islice(multipliers_by_name(result.multipliers).items(), _MAX_CURVES)
    return {
        "constraints/violation": result.violation,
        **{f"constraints/{name}": multiplier for name, multiplier in multipliers},
    }
