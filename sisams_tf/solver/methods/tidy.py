"""Submits a profile that looks solved, after looking for a smaller one that is as good."""

import numpy as np

from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.candidate import Graded
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.methods import newton
from sisams_tf.solver.numerics.pools import Pooling
from sisams_tf.solver.round import Round

_ROOM = 0.5
"""A smaller profile may use up this share of the goal, which leaves the rest for what the verdict finds."""
_EXACT = 1e-13
"""Newton's method cannot improve on this score."""
_MOST_ATOMS = (64, 4)
"""A larger strategy is no easier to read at half its size, and its programs are slow."""
_FRESH_DEVIATIONS = (128, 8)
"""Points all over the space, so that the smaller profile is not fitted to the known peaks alone."""


class Tidy(Stateless):
    name = "tidy"
    takes = (Standing.REFINED,)

    def step(self, this: Round, state: NoState) -> NoState | None:
        if not this.looks_solved:
            return None
        attempt, allowed = this.attempt, max(this.current.score, _ROOM * this.goal)
        if this.current.score > _EXACT and newton.unknowns(this) <= newton.CHEAP_UNKNOWNS:
            graded = newton.polished(this)
            if graded.candidate.score <= allowed:
                attempt.current, attempt.responses = graded
        for player in range(len(this.current.profile)):
            while not this.out_of_time() and (halved := _halved(this, player, allowed)):
                attempt.current, attempt.responses = halved
        attempt.leader, attempt.standing = this.current, Standing.SUBMITTED
        return state


def _halved(this: Round, player: int, allowed: float) -> Graded | None:
    """The profile with half the player's atoms, if its score is at most `allowed`."""
    profile, responses = this.current.profile, this.attempt.responses
    sizes = list(map(len, profile))
    if not 1 < sizes[player] <= this.survey.utility.afford(*_MOST_ATOMS):
        return None
    sizes[player] = (sizes[player] + 1) // 2
    deviations = [
        np.vstack(
            [
                profile[i].points,
                responses[i].peaks,
                window.cover(this.rng, this.survey.utility.afford(*_FRESH_DEVIATIONS)),
            ]
        )
        for i, window in enumerate(this.oracle.windows(profile)[: len(profile)])
    ]
    smaller, exploitability = Pooling(this.oracle, this.current.evaluation, this.rng).thin(profile, sizes, deviations)
    if exploitability > len(profile) * allowed:
        return None
    graded = this.grade(smaller)
    return graded if graded.candidate.score <= allowed else None
