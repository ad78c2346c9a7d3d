"""Keeps the best of what the attempts have found."""

import dataclasses

from sisams_tf.metagame.oracle import Oracle
from sisams_tf.solver.attempt import Attempt
from sisams_tf.solver.candidate import Candidate
from sisams_tf.solver.standard import Standard

_FRUITFUL = 0.7
"""A restart has paid if it takes the score below this share. Less is the luck of a stall's last rounds."""


@dataclasses.dataclass(frozen=True)
class Best:
    candidate: Candidate | None = None
    """The best profile; one that has passed its verdict comes before any that has not."""
    equilibria: list[Candidate] = dataclasses.field(default_factory=list)
    """The distinct profiles that have passed."""
    successes: int = 0
    """Attempts that passed, whether or not they found something new."""
    fruitless: int = 0
    """Attempts since the last that passed or improved markedly on `candidate`."""

    def including(self, attempt: Attempt, standard: Standard) -> "Best":
        """What the best would be if the attempt ended now."""
        if attempt.leader is None:
            return self
        passed, equilibria = attempt.meets(standard), self.equilibria
        if passed:
            windows = Oracle(standard.survey).windows(attempt.leader.profile)
            if not any(attempt.leader.resembles(known, windows) for known in equilibria):
                equilibria = [*equilibria, attempt.leader]
        best = min(equilibria or filter(None, [self.candidate, attempt.leader]), key=lambda own: own.score)
        fruitful = passed or self.candidate is None or best.score < _FRUITFUL * self.candidate.score
        return Best(best, equilibria, self.successes + passed, 0 if fruitful else self.fruitless + 1)

    def within(self, standard: Standard) -> "Best":
        """Without the equilibria that fail this standard."""
        met = [candidate for candidate in self.equilibria if standard.is_met(candidate)]
        if len(met) == len(self.equilibria):
            return self
        return dataclasses.replace(self, equilibria=met, successes=len(met))
