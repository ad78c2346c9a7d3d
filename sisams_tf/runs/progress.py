"""A progress bar on a terminal, and plain lines anywhere else."""

import math
import sys
import time

from tqdm import tqdm

from sisams_tf.solver.loop import Solver

_LINE_SECONDS = 2.0
"""Often enough to show life, and seldom enough for a log file."""


class Progress:
    def __init__(self, solver: Solver, visible: bool = True) -> None:
        self.solver, self.visible = solver, visible
        self._methods: set[str] = set()
        self._printed = time.monotonic()
        self._bar = tqdm(
            total=100,
            desc="compiling",
            bar_format="{percentage:3.0f}%|{bar:16}| {elapsed} {desc}",
            disable=not (visible and sys.stderr.isatty()),
            leave=False,
        )

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def __call__(self, method: str) -> None:
        spent, attempt, current = self.solver.state.spent, self.solver.state.attempt.number, self.solver.current
        text = f"{method:8} iteration {spent.iterations:<6} exploitability {current.evaluation.exploitability:.2e}"
        text += f", attempt {attempt}" * (attempt > 1)
        if not self._bar.disable:
            self._bar.n = max(self._bar.n, 100 * self._share_done(self.solver.leader.score))
            self._bar.set_description_str(text)
        elif self.visible and (method not in self._methods or time.monotonic() - self._printed >= _LINE_SECONDS):
            print(f"{spent.seconds:6.1f} s  {text}", file=sys.stderr, flush=True)
            self._methods.add(method)
            self._printed = time.monotonic()

    def _share_done(self, score: float) -> float:
        """The nearest of the ways to stop."""
        spent, settings = self.solver.state.spent, self.solver.settings
        digits = math.log(max(score, 1e-300)) / math.log(settings.tolerance) if settings.tolerance else 0
        steps = spent.steps / max(1, settings.steps) if settings.method == "paper" or not settings.tolerance else 0
        solved = digits if settings.trials == 1 else self.solver.best.successes / settings.trials
        return min(1, max(solved, steps, spent.seconds / settings.time_limit))
