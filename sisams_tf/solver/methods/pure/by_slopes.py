"""The pure search in a large game whose formula gives every player's slopes at once."""

import numpy as np

from sisams_tf.best_response.sizes import QUICK
from sisams_tf.core.spaces import Array
from sisams_tf.evaluation.regret import assess
from sisams_tf.solver.candidate import Candidate, Graded
from sisams_tf.solver.methods.pure.fixed_point import fixed_points
from sisams_tf.solver.methods.pure.method import Pure
from sisams_tf.solver.methods.pure.search import NEARLY_EXACT, Found, PureSearch
from sisams_tf.utilities.checks import nudged

_MOVERS = 0.5
"""The share of those with a better response who take it. If all did, they would overshoot together."""


class _Search(PureSearch):
    grades_by_lines = False

    @np.errstate(all="ignore")
    def newton(self, point: Array) -> Array:
        axes = self.oracle.axes
        if not np.isfinite(self._slopes(point)).all():
            point = nudged(self.survey.utility, point[None])[0]
        for reached in fixed_points(self._slopes, axes.joint, self._units, point, self.rng):
            self.note(axes.profile(point := reached))
        return point

    def graded(self, point: Array) -> Found:
        evaluation, responses = assess(self.oracle, profile := self.oracle.axes.profile(point), QUICK, self.rng)
        return self.found(point, Graded(Candidate(profile, evaluation), responses))

    def is_exact(self, found: Found) -> bool:
        return found.score <= NEARLY_EXACT

    def rounded(self, found: Found) -> Found:
        """Among so many coordinates some lie near a round number by chance, and a proof needs their last digits."""
        return found

    def _after_turns(self, point: Array) -> Array:
        evaluation = self.graded(point).graded.candidate.evaluation
        shares = evaluation.regrets / evaluation.payoff_ranges
        moves = (shares == shares.max()) | ((shares > NEARLY_EXACT) & (self.rng.random(len(shares)) < _MOVERS))
        return np.where(moves[self.survey.utility.owners], np.hstack(evaluation.deviations), point)

    def _slopes(self, point: Array) -> Array:
        """NaN for a player whose payoff is not finite."""
        formula = self.survey.formula(at_any_cost=False)
        payoffs, slopes = formula.deviations(point[None]).with_slopes(point[None])
        return np.where(np.isfinite(payoffs[formula.owners, 0]), slopes[0], np.nan)

    def _units(self, point: Array) -> Array:
        axes = self.oracle.axes
        units = axes.joint.widths.copy()
        units[axes.columns] = self.oracle.chart(point).units[axes.boxed]
        return units


class PureBySlopes(Pure):
    name, search = "slopes", _Search
