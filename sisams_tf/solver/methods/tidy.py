"""Submits a profile that looks solved, after looking for a smaller one that is as good."""

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.candidate import Graded
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.methods import newton
from sisams_tf.solver.numerics import sparsity
from sisams_tf.solver.numerics.pools import Pooling
from sisams_tf.solver.round import Round

_ROOM = 0.5
"""A smaller profile may use up this share of the goal, which leaves the rest for what the verdict finds."""
_EXACT = 1e-13
"""Newton's method cannot improve on this score."""
_MOST_ATOMS = (64, 4)
"""A larger strategy is no easier to read at half its size, and its programs are slow."""
_MOST_SPARSE_ATOMS = 16
"""Once the redundant atoms are gone, only a small strategy is likely to do with half."""
_FRESH_DEVIATIONS = (128, 8)
"""Points all over the space, so that the smaller profile is not fitted to the known peaks alone."""


class Tidy(Stateless):
    name = "tidy"
    takes = (Standing.REFINED,)

    def step(self, this: Round, state: NoState) -> NoState | None:
        if not this.looks_solved:
            return None
        attempt, allowed = this.attempt, max(this.current.score, _ROOM * this.goal)
        if _can_be_sparse(this) and (sparse := _sparse(this, allowed)):
            attempt.current, attempt.responses = sparse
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
    profile = this.current.profile
    sizes = list(map(len, profile))
    most = _MOST_SPARSE_ATOMS if _can_be_sparse(this) else _MOST_ATOMS[0]
    if not 1 < sizes[player] <= this.survey.utility.afford(most, _MOST_ATOMS[1]):
        return None
    sizes[player] = (sizes[player] + 1) // 2
    pooling = Pooling(this.oracle, this.current.evaluation, this.rng)
    smaller, exploitability = pooling.thin(profile, sizes, _deviations(this))
    if exploitability > len(profile) * allowed:
        return None
    graded = this.grade(smaller)
    return graded if graded.candidate.score <= allowed else None


def _can_be_sparse(this: Round) -> bool:
    return this.survey.smooth and not this.survey.utility.slow and sparsity.applies(this.oracle, this.current.profile)


def _sparse(this: Round, allowed: float) -> Graded | None:
    """The profile without its redundant atoms, if it has some and stays solved."""
    profile, limit = this.current.profile, max(allowed, this.margin * this.goal)
    errors = max(allowed - this.current.score, (limit - this.current.score) / 2) * this.current.evaluation.payoff_ranges
    smaller = sparsity.sparser(this.oracle, profile, _deviations(this), errors / 2) if errors.all() else profile
    if list(map(len, smaller)) == list(map(len, profile)):
        return None
    graded = this.grade(smaller)
    return graded if graded.candidate.score <= limit else None


def _deviations(this: Round) -> list[Array]:
    profile, count = this.current.profile, this.survey.utility.afford(*_FRESH_DEVIATIONS)
    return [
        np.vstack([own.points, responses.peaks, window.cover(this.rng, count)])
        for own, responses, window in zip(profile, this.attempt.responses, this.oracle.windows(profile), strict=False)
    ]
