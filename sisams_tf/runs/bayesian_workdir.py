"""Keeps the folder of a run on a game with private types: its checkpoints, its TensorBoard log and its solution.

A checkpoint is written after every round. It has the solver's state, which only the same source code reads, and the
best strategies so far, from which any later version can go on. The agent form of a game with finitely many types is an
ordinary run, in the subfolder "agents".
"""

import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.solver import BayesianSolver, BayesianState
from sisams_tf.core.lazy import events, plots
from sisams_tf.outputs.files import write_atomically
from sisams_tf.outputs.solution import SOLUTION_FILE_NAME, Solution
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.policy import from_curves
from sisams_tf.private_types.prior import Prior
from sisams_tf.runs.checkpoints import Checkpoint, save_checkpoint
from sisams_tf.runs.resume_checks import describe_settings_mismatch
from sisams_tf.runs.tensorboard_log import config_summary, regret_summaries, result_summaries
from sisams_tf.runs.workdir import CHECKPOINT_FOLDER_NAME, load_run_to_resume, without_budget_settings
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.state import StoredResults, WorkSpent

_AGENT_FOLDER_NAME = "agents"
_MIN_SECONDS_BETWEEN_PLOTS = 2.0  # Drawing takes a few tenths of a second.
# Two priors are compared by their quantiles at these levels, in the states at the same levels.
_COMPARED_LEVELS = np.array([0.03, 0.27, 0.51, 0.74, 0.98])
_COMPARISON_TOLERANCE = 1e-9
_FINGERPRINT_PROFILES = 128


def agent_folder(folder: Path, is_own_run: bool) -> Path:
    """Returns the subfolder for the agent form.

    Raises:
        InputError: The folder has checkpoints of its own, and `is_own_run` does not say that they are this run's.
    """
    if not (is_own_run or (folder / _AGENT_FOLDER_NAME).exists()):
        load_run_to_resume(folder, lambda _: "a different game, or a run with other settings")
    return folder / _AGENT_FOLDER_NAME


def write_solution(folder: Path, solution: Solution) -> bytes:
    """Writes the solution file and the plot of its strategies, and returns that plot as PNG."""
    solution.save(folder / SOLUTION_FILE_NAME)
    png = plots.strategies_figure(solution.spaces, solution.strategies).to_png()
    write_atomically(folder / "strategies.png", png)
    return png


def _prior_summary(prior: Prior) -> list[Any]:
    """Returns a few numbers that tell two priors apart."""
    states = prior.state.quantile(_COMPARED_LEVELS, np.zeros(()))
    quantiles = [np.broadcast_to(table.quantile(_COMPARED_LEVELS[:, None], states), (5, 5)) for table in prior.types]
    return list(np.append(states, quantiles).tolist())


def _fingerprint(game: BayesianGame) -> dict[str, Any]:
    """Returns what identifies a game, as `resume_checks.game_fingerprint` does for one without types."""
    batch = game.probe_batch(_FINGERPRINT_PROFILES)
    return {
        "spaces": [repr(space) for space in game.spaces],
        "parameters": game.game._parameters.to_json_dict(),
        "types": {
            "values": [table.stored_values for table in (game.prior.state, *game.prior.types)],
            "quantiles": _prior_summary(game.prior),
        },
        "actions": [argument[0].tolist() for argument in batch],
        "payoffs": [
            np.ma.masked_invalid(game.payoffs(player, batch)[0]).tolist() for player in range(game.game.players)
        ],
    }


def describe_bayesian_mismatch(game: BayesianGame, stored: dict[str, Any]) -> str | None:
    """Returns how a stored fingerprint differs from this game, as a phrase that follows "holds", or None."""
    current = _fingerprint(game)
    if "types" not in stored:
        return "a different game, without private types"
    for name, value in stored["parameters"].items():
        if current["parameters"].get(name, value) != value:
            return f"a different game, with the parameter {name}={value!r:.60}"
    if stored["spaces"] != current["spaces"]:
        return f"a different game, on the spaces {', '.join(stored['spaces'])}"
    if stored["types"]["values"] != current["types"]["values"] or not _are_close(
        stored["types"]["quantiles"], current["types"]["quantiles"]
    ):
        return "a different game, whose types have other distributions"
    batch = [np.array(argument)[None] for argument in stored["actions"]]
    payoffs = [game.payoffs(player, batch)[0] for player in range(game.game.players)]
    if not _are_close(stored["payoffs"], np.where(np.isfinite(payoffs), payoffs, np.nan)):
        return "a different game: the spaces are the same, but the payoffs are not"
    return None


def _are_close(stored: Any, current: Any) -> bool:
    current = np.array(current, float)
    margin = _COMPARISON_TOLERANCE * np.median(np.abs(np.nan_to_num(current)))
    return np.allclose(np.array(stored, float), current, rtol=_COMPARISON_TOLERANCE, atol=margin, equal_nan=True)


class BayesianWorkdir:
    """A locked folder, together with the solver whose work is recorded in it."""

    def __init__(self, folder: Path, solver: BayesianSolver, clock: Clock) -> None:
        """Resumes the solver and the clock from any run in the folder, writes a checkpoint, and begins the log.

        Raises:
            InputError: The folder holds a different run, or its checkpoints cannot be read.
        """
        self._folder = folder
        self._solver = solver
        self._clock = clock
        settings = solver.settings.as_stored()
        self._fixed_settings = without_budget_settings(settings)
        if stored := load_run_to_resume(folder, self._describe_mismatch):
            self._resume(stored)
        self._fingerprint = _fingerprint(solver.game)
        self._last_plot_time = -_MIN_SECONDS_BETWEEN_PLOTS
        self.write_checkpoint()
        self._event_file = events.EventFile(folder)
        self._event_file.write(solver.state.round_count, [config_summary({"game": solver.game.game, **settings})])

    def _describe_mismatch(self, stored: Checkpoint) -> str | None:
        game_mismatch = describe_bayesian_mismatch(self._solver.game, stored.game)
        return game_mismatch or describe_settings_mismatch(stored.settings, self._fixed_settings)

    def _resume(self, stored: Checkpoint) -> None:
        self._clock.earlier_seconds = stored.results.spent.seconds
        solver = self._solver
        # The stored regrets are trusted only if a hash shows that the utility and the prior are unchanged. Otherwise
        # the stored strategies are a start.
        is_trusted = stored.digest is not None and stored.digest == solver.game.digest
        if stored.state is not None and (is_trusted or stored.state.best is None):
            solver.state = stored.state
        elif stored.policies:
            restarted = BayesianState.initial([Curves.from_json_list(branches) for branches in stored.policies])
            solver.state = dataclasses.replace(restarted, round_count=stored.results.spent.rounds)

    def write_checkpoint(self) -> None:
        """Saves the state after the last finished round."""
        solver, state = self._solver, self._solver.state
        spent = WorkSpent(rounds=state.round_count, iterations=state.round_count, seconds=self._clock.elapsed_seconds())
        strategies = state.best.strategies if state.best else solver.unverified or state.start
        checkpoint = Checkpoint(
            game=self._fingerprint,
            settings=self._fixed_settings,
            results=StoredResults(
                None, equilibria=[], attempt_count=state.attempt.number + 1, success_count=0, spent=spent
            ),
            state=state,
            digest=solver.game.digest,
            call_seconds=solver.game.call_seconds,
            policies=[strategy.to_json_list() for strategy in strategies],
        )
        save_checkpoint(self._folder / CHECKPOINT_FOLDER_NAME, checkpoint)

    def record_round(self, phase: str) -> None:
        """Saves the round that has just finished, and logs its regrets and its strategies."""
        self.write_checkpoint()
        solver, game = self._solver, self._solver.game
        summaries = []
        if profile := solver.measure_latest():
            summaries += regret_summaries(
                {player: measured.regret for player, measured in enumerate(profile.regrets)}, phase
            )
        if time.monotonic() - self._last_plot_time >= _MIN_SECONDS_BETWEEN_PLOTS:
            policies = list(map(from_curves, solver.latest, game.prior.marginals, game.spaces))
            summaries.append(
                events.image_summary("strategies", plots.strategies_figure(game.spaces, policies).to_png())
            )
            self._last_plot_time = time.monotonic()
        self._event_file.write(solver.state.round_count, summaries)

    def record_result(self, solution: Solution) -> None:
        self._event_file.write(solution.iterations, result_summaries(solution, write_solution(self._folder, solution)))
