"""A run's folder: held by one process at a time, and only ever continued by the same run."""

import contextlib
import dataclasses
import datetime
import itertools
import time
from collections.abc import Iterator, Mapping
from pathlib import Path

import filelock

from sisams_tf.core.errors import InputError, logger
from sisams_tf.outputs.files import require_writable, write_atomically, writing
from sisams_tf.outputs.plots import strategies_png
from sisams_tf.outputs.solution import FILE_NAME, Solution
from sisams_tf.outputs.summaries import Summaries
from sisams_tf.runs.checkpoints import Checkpoint, load_checkpoint, save_checkpoint
from sisams_tf.runs.identity import game_difference, game_identity, settings_difference
from sisams_tf.solver.loop import Solver

CHECKPOINTS = "checkpoints"
CHECKPOINT_SECONDS = 2.0
"""Writing one takes milliseconds, so little work is ever at risk."""
_BUDGETS = ("tolerance", "time_limit", "steps", "trials")
"""The settings that may change when a run is continued."""


def new_folder(parent: Path) -> Path:
    """Creates a folder named after the time, which no other process has been given."""
    stamp = datetime.datetime.now().strftime("%Y%m%d-%H%M%S")
    with writing(parent):
        parent.mkdir(parents=True, exist_ok=True)
        for suffix in itertools.chain([""], (f"-{number}" for number in itertools.count(2))):
            with contextlib.suppress(FileExistsError):
                (folder := parent / f"{stamp}{suffix}").mkdir()
                break
    return folder


@contextlib.contextmanager
def held(folder: Path) -> Iterator[None]:
    """Locks the folder. The system frees the lock if the process is killed."""
    require_writable(folder, "workdir")
    lock = filelock.FileLock(folder / ".lock", timeout=0)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{folder} is in use by another process; wait for it, or choose another workdir."
            ) from None
    try:
        yield
    finally:
        lock.release()


class Workdir:
    """Resumes `solver` from a held folder, and keeps the folder up to date."""

    def __init__(self, folder: Path, solver: Solver, parameters: Mapping[str, object]) -> None:
        self.folder, self.solver = folder, solver
        settings = {**dataclasses.asdict(solver.settings), "support_size": solver.plan.sizes}
        self._fixed = {key: value for key, value in settings.items() if key not in _BUDGETS}
        self._resume()
        self._game = game_identity(solver.survey)
        self.save()
        config = {"game": solver.survey.game, **{f"parameters.{k}": v for k, v in parameters.items()}, **settings}
        self._summaries = Summaries(folder, solver.survey.game, config, solver.state)

    def _resume(self) -> None:
        stored = load_checkpoint(self.folder / CHECKPOINTS)
        if stored is None:
            difference = f"a {FILE_NAME} with no checkpoint" if (self.folder / FILE_NAME).exists() else None
        else:
            difference = game_difference(self.solver.survey, stored.game)
            difference = difference or settings_difference(stored.settings, self._fixed)
        if difference:
            raise InputError(f"{self.folder} holds {difference}; choose another workdir. Nothing was changed.")
        if stored is None or not (spent := stored.results.spent).rounds:
            return
        how = "" if stored.state else " Another version wrote it, so it goes on from its best profile."
        logger.warning(f"Resuming {self.folder} from iteration {spent.iterations}, {spent.seconds:.0f} s in.{how}")
        if stored.state:
            self.solver.state = stored.state
        else:
            self.solver.take_over(stored.results)

    def save(self) -> None:
        checkpoint = Checkpoint(self._game, self._fixed, self.solver.results(), self.solver.state)
        save_checkpoint(self.folder / CHECKPOINTS, checkpoint)
        self._saved = time.monotonic()

    def record_round(self, method: str) -> None:
        if time.monotonic() - self._saved >= CHECKPOINT_SECONDS:
            self.save()
        self._summaries.record_round(method, self.solver.state, self.solver.leader)

    def record_result(self, solution: Solution) -> None:
        solution.save(self.folder / FILE_NAME)
        picture = strategies_png(self.solver.survey.game, solution.strategies)
        write_atomically(self.folder / "strategies.png", picture)
        self._summaries.record_result(solution.iterations, picture, repr(solution))
