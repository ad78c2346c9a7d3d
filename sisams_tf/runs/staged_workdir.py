"""Keeps the folder of a run whose game has two stages: its checkpoints, its TensorBoard log and its solution.

The files are the same as those that `workdir.py` keeps for any other game. A checkpoint is written after every round,
which is one search for the first movers' deviations and one update of their profile. With the same source code, a
resumed run repeats an unbroken one. With any other version it starts again from the first movers' best profile.

A checkpoint identifies its game in two ways. The *fingerprint* has the spaces, the order of moves and the payoffs at a
few profiles, and a run whose fingerprint differs is refused. The *digest* is a hash of the utility's whole formula, if
it has one. It also reveals an edit that those few payoffs do not show, after which the stored regrets are dropped, and
the solve goes on from its latest profile.

A checkpoint holds the solver's whole `state`, which only the same source code can read, and `results` in a format that
every version reads. The state's `best` is the best profile so far with its regrets, and that of the results is the
profile alone.
"""

import dataclasses
from pathlib import Path

from sisams_tf.core.lazy import events, plots
from sisams_tf.outputs.files import write_atomically
from sisams_tf.outputs.solution import SOLUTION_FILE_NAME, Solution
from sisams_tf.runs.checkpoints import Checkpoint, save_checkpoint
from sisams_tf.runs.resume_checks import describe_game_mismatch, describe_settings_mismatch, game_fingerprint
from sisams_tf.runs.tensorboard_log import config_summary, regret_summaries, result_summaries
from sisams_tf.runs.workdir import CHECKPOINT_FOLDER_NAME, load_run_to_resume, without_budget_settings
from sisams_tf.solver.clock import Clock
from sisams_tf.solver.state import StoredResults, WorkSpent
from sisams_tf.stages.solver import StagedSolver


class StagedWorkdir:
    """A locked folder, together with the solver whose work is recorded in it."""

    def __init__(self, folder: Path, solver: StagedSolver, clock: Clock) -> None:
        """Resumes the solver and the clock from any run in the folder, writes a checkpoint, and begins the log.

        Raises:
            InputError: The folder holds a different run, or its checkpoints cannot be read.
        """
        self._folder = folder
        self._solver = solver
        self._clock = clock
        self._model = solver.solvers.model
        settings = solver.settings.as_stored()
        self._fixed_settings = without_budget_settings(settings)
        if stored := load_run_to_resume(folder, self._describe_mismatch):
            self._resume(stored)
        self._fingerprint = game_fingerprint(self._model.prepared, self._model.game.timing)
        self.write_checkpoint()
        self._event_file = events.EventFile(folder)
        self._event_file.write(solver.state.round_count, [config_summary({"game": self._model.game, **settings})])

    def _describe_mismatch(self, stored: Checkpoint) -> str | None:
        """Returns how the stored run differs from this solver's, or None if the solver may go on with it."""
        game_mismatch = describe_game_mismatch(self._model.prepared, stored.game, self._model.game.timing)
        return game_mismatch or describe_settings_mismatch(stored.settings, self._fixed_settings)

    def _resume(self, stored: Checkpoint) -> None:
        self._clock.earlier_seconds = stored.results.spent.seconds
        solver = self._solver
        if stored.state is None:
            solver.state = dataclasses.replace(solver.state, profile=stored.results.best or [])
            return
        # A second stage that did not converge may do so with a longer time limit.
        solver.state = dataclasses.replace(stored.state, failures=[])
        # The stored regrets are trusted only if they left out no such stage, and the utility is known to be unchanged.
        if stored.state.failures or stored.digest is None or stored.digest != self._model.prepared.digest:
            solver.state = dataclasses.replace(solver.state, best=None)

    def write_checkpoint(self) -> None:
        """Saves the state after the last finished round."""
        state = self._solver.state
        spent = WorkSpent(rounds=state.round_count, iterations=state.round_count, seconds=self._clock.elapsed_seconds())
        best_profile = state.best.profile if state.best else state.profile
        checkpoint = Checkpoint(
            game=self._fingerprint,
            settings=self._fixed_settings,
            # The two counts serve runs that restart or make several trials, which a game with stages does not.
            results=StoredResults(best_profile or None, equilibria=[], attempt_count=1, success_count=0, spent=spent),
            state=state,
            digest=self._model.prepared.digest,
            # The time of one call of the utility sizes the searches, so a resumed run must use the same figure.
            call_seconds=self._model.prepared.budget.seconds_per_call,
        )
        save_checkpoint(self._folder / CHECKPOINT_FOLDER_NAME, checkpoint)

    def record_round(self) -> None:
        """Saves the round that has just finished, and logs the first movers' regrets if it searched them fully."""
        self.write_checkpoint()
        assessment = self._solver.latest
        if assessment and assessment.is_complete:
            regrets = [response.regret for response in assessment.responses]
            summaries = regret_summaries(dict(zip(self._model.game.timing.leaders, regrets, strict=True)))
            self._event_file.write(self._solver.state.round_count, summaries)

    def record_result(self, solution: Solution) -> None:
        """Writes the solution file and the plot of its strategies, and logs the result."""
        solution.save(self._folder / SOLUTION_FILE_NAME)
        png = plots.strategies_figure(solution.spaces, solution.strategies).to_png()
        write_atomically(self._folder / "strategies.png", png)
        self._event_file.write(solution.iterations, result_summaries(solution, png))
