"""The pure search with discrete coordinates: best responses in turn pick them, and Newton's method the rest."""

import numpy as np

from sisams_tf.best_response.search import best_responses
from sisams_tf.best_response.sizes import QUICK
from sisams_tf.core.spaces import Array
from sisams_tf.solver.methods.pure.by_slopes import GradedBySearch
from sisams_tf.solver.methods.pure.method import PROGRESS, Progress, Pure
from sisams_tf.solver.methods.pure.search import Found
from sisams_tf.solver.supports.resting import rested

_MOST_ROUNDS_FOR_ONE = 8
_ROUNDING = 1e-14
"""A gain below this share of the payoff is no reason to move."""


class _Search(GradedBySearch):
    def newton(self, point: Array) -> Array:
        return super().newton(point) if len(self.oracle.axes.owners) else point

    def _after_turns(self, point: Array) -> Array:
        oracle, point = self.oracle, point.copy()
        for player, place in enumerate(self.survey.utility.places):
            found = best_responses(
                oracle, oracle.axes.profile(point), player, self.survey.ranges[player], QUICK, self.rng
            )
            if found.peak_values[0] > (here := found.atom_values[0]) + _ROUNDING * abs(np.nan_to_num(here, neginf=0)):
                point[place] = found.peaks[0]
        return point

    def rounded(self, found: Found) -> Found:
        if not len((axes := self.oracle.axes).owners):
            return found
        found = super().rounded(found)
        return self._if_as_good(axes.point(rested(self.oracle, axes.profile(found.point))), found, 1e-15) or found

    def with_more_draws(self, point: Array) -> Array:
        return super().with_more_draws(point) if len(self.oracle.axes.owners) else point

    def _is_near(self, point: Array, other: Array) -> bool:
        return np.array_equal(point, other)


class PureAmongOptions(Pure):
    search, patience = _Search, 2

    def progress(self, state: Progress, found: Found) -> Progress:
        """A switch often raises the others' gains at first, and the more players, the longer turns take to settle."""
        if found.gain < PROGRESS * state.mark:
            return Progress(state.start, found.point, found.gain)
        players = len(found.graded.responses)
        return Progress(state.start, found.point, state.mark, state.idle + 1 / min(players, _MOST_ROUNDS_FOR_ONE))
