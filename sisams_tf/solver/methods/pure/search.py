"""The moves and the quick grades of a search among pure profiles. A point is every player's action side by side."""

import dataclasses
from collections.abc import Callable

import numpy as np

from sisams_tf.best_response.lines import Scan, climb_lines, line_responses
from sisams_tf.core.spaces import Array
from sisams_tf.evaluation.payoff_ranges import payoff_ranges
from sisams_tf.evaluation.regret import evaluation_of, new_key
from sisams_tf.metagame.strategy import Profile
from sisams_tf.payoffs.oracle import Oracle
from sisams_tf.solver.candidate import Candidate, Graded
from sisams_tf.solver.methods.pure.stationary import Stationary, advanced
from sisams_tf.solver.methods.pure.turns import take_turns
from sisams_tf.survey.smoothness import difference_step
from sisams_tf.utilities.formula_utility import FormulaUtility

_SCAN, _SLOW_SCAN = Scan(grid=32, rungs=12, peaks=1, cuts=12, zooms=2), Scan(grid=10, rungs=4, peaks=1, cuts=2, zooms=3)
"""A call costs far more than a profile in it, unless the utility is slow."""
_MOST_LINES = 4
"""Freedoms of one player that a round scans. Newton's method moves them all, and the verdict searches them all."""
_TURNS_WITH_JUMPS = 2
"""A player who has gone past a jump comes back in its next turn, so only every second turn shows progress."""
_WORSE, _FAR_BETTER = 2, 0.01
"""Newton's result is kept unless it multiplies the gain by the first. Among jumps it must multiply it by the second."""
_NEWTON_STEPS = (25, 8)
"""As usual, and with few calls. Far from a pole a step may only double an action."""
_STEP, _NOISY_STEP = 1e-4, 0.04
"""In units. A mean over draws has a kink for each, and a difference has to span many."""
_EXACT, _EXACT_WITH_JUMPS, _NOISY_EXACT = 1e-13, 1e-10, 1e-3
"""Scores that leave nothing to gain. The first places a smooth peak to 6 digits, and the second a tie to more."""
_DRAWS, _BLACK_BOX_DRAWS, _SLOW_DRAWS = (4096, 2**17), (1024, 2**15), (32, 256)
"""For the Jacobian, and for the last slopes. An action's error is about one over the root of the second."""
_NICE_DIGITS, _NICE_WITHIN = 5, 1e-7
"""A coordinate this close, in units, to a number of so few digits is tried at that number."""


@dataclasses.dataclass(frozen=True)
class Found:
    point: Array
    graded: Graded
    gain: float
    """The largest regret as a share of the survey's range, which stays the same from one profile to the next."""

    @property
    def score(self) -> float:
        return self.graded.candidate.score


class PureSearch:
    """`note` is given each profile that the search moves to."""

    def __init__(self, oracle: Oracle, rng: np.random.Generator, note: Callable[[Profile], None]) -> None:
        self.oracle, self.survey, self.rng, self.note = oracle, oracle.survey, rng, note
        survey, noisy = self.survey, self.survey.game.stochastic
        self.scan = _SLOW_SCAN if survey.budget.is_tight else _SCAN
        self._is_thrifty = survey.budget.is_tight and survey.smooth
        step = _NOISY_STEP if noisy else difference_step(survey.rounding, _STEP)
        # Differences cost a profile for each freedom, and a formula's gradients one for each player.
        is_wide = max(space.dim for space in survey.game.spaces) > survey.game.players
        is_flat = oracle.axes.joint.is_flat
        exact_products = is_wide and is_flat and survey.smooth and isinstance(survey.utility, FormulaUtility)
        self.stationary = Stationary(step, step > _STEP and not noisy and survey.differentiable, exact_products)

    def newton(self, point: Array) -> Array:
        for chart in self.stationary.steps(self.oracle.chart(point), self.survey.budget.afford(*_NEWTON_STEPS)):
            self.note(self.oracle.axes.profile(point := chart.point))
        return point

    def graded(self, point: Array) -> Found:
        """By a scan along the freedoms, which for scalar actions is the whole space."""
        chart, freedoms, profile = self.oracle.chart(point), self._freedoms(), self.oracle.axes.profile(point)
        tops = climb_lines(chart, freedoms, self.scan, self.rng)
        if self.survey.has_isolated_nans and not np.isfinite(chart.pure.raw(point[None], chart.draws)).all():
            tops.here[:] = -np.inf  # or a pole would look like everyone's peak
        found = line_responses(chart, freedoms, tops)
        evaluation = evaluation_of(self.survey, profile, found, payoff_ranges(self.oracle, profile))
        return self.found(point, Graded(Candidate(profile, evaluation), found))

    def found(self, point: Array, graded: Graded) -> Found:
        return Found(point, graded, float((graded.candidate.evaluation.regrets / self.survey.ranges).max()))

    def improved(self, point: Array, with_turns: bool) -> Found:
        """After everyone's turns, and after Newton's method too unless that leads somewhere worse."""
        smooth, chart = self.survey.smooth, self.oracle.chart(point)
        for _ in range(with_turns * (1 if smooth else _TURNS_WITH_JUMPS)):
            chart = take_turns(chart, self._freedoms(), self.scan, not smooth, self.rng)
        found = self.graded(self.newton(chart.point))
        if self.is_exact(found) or np.array_equal(found.point, chart.point) or (smooth and not with_turns):
            return found
        plain = self.graded(chart.point)
        return found if found.gain <= (_WORSE if smooth else _FAR_BETTER) * plain.gain else plain

    def is_exact(self, found: Found) -> bool:
        if self.survey.game.stochastic:
            return found.score <= _NOISY_EXACT
        exact = _EXACT if self.survey.smooth else _EXACT_WITH_JUMPS
        is_rounding = found.gain <= 3 * self.survey.rounding and (
            self.survey.rounding > 1e-12 or found.score <= _EXACT_WITH_JUMPS
        )
        return found.score <= exact or is_rounding

    def rounded(self, found: Found) -> Found:
        """At round numbers, where those are as good: ties and kinks often lie exactly on one."""
        if self._is_thrifty:  # the verdict would lose the payoffs that are remembered, a sixth of all its calls
            return found
        chart = self.oracle.chart(found.point)
        short = np.array([float(f"{number:.{_NICE_DIGITS - 1}e}") for number in chart.at])
        short[np.abs(chart.at) < _NICE_WITHIN * chart.units] = 0
        point = chart.moved(np.where(np.abs(short - chart.at) < _NICE_WITHIN * chart.units, short, chart.at)).point
        return self._if_as_good(point, found, 1e-15) or found

    def symmetric(self, found: Found) -> Found | None:
        """An equally good profile in which all play the same: their mean action, or their lowest or highest."""
        actions, space = found.point.reshape(self.survey.game.players, -1), self.survey.game.spaces[0]
        lowest, highest = actions[actions[:, 0].argmin()], actions[actions[:, 0].argmax()]
        mean = space.project(lowest + (actions - lowest).mean(axis=0, keepdims=True))[0]
        slack = _NOISY_EXACT if self.survey.game.stochastic else _EXACT
        tries = (self._if_as_good(np.tile(action, len(actions)), found, slack) for action in (mean, lowest, highest))
        return next(filter(None, tries), None)

    def with_more_draws(self, point: Array) -> Array:
        """Newton's method on more draws, and then one step, with the same Jacobian, from the slopes of very many."""
        utility, stationary = self.survey.utility, self.stationary
        counts = _SLOW_DRAWS if utility.budget.is_tight else _BLACK_BOX_DRAWS if utility.black_box else _DRAWS
        some, many = (dataclasses.replace(self.oracle, key=new_key(self.rng), draws=count) for count in counts)
        *_, chart = stationary.steps(some.chart(point), 2)
        slopes = stationary.measure(many.chart(chart.point))
        move = stationary.move(slopes, slopes.stiffness, stationary.jacobian(chart))
        # A longer move than the first draws' error can explain comes from a Jacobian that is all noise.
        return advanced(chart, move).point if np.abs(move).max() < 10 * counts[0] ** -0.5 else chart.point

    def _if_as_good(self, point: Array, found: Found, slack: float) -> Found | None:
        if self._is_thrifty and self._is_near(point, found.point):
            candidate = dataclasses.replace(found.graded.candidate, profile=self.oracle.axes.profile(point))
            return Found(point, found.graded._replace(candidate=candidate), found.gain)  # the verdict will tell
        other = found if np.array_equal(point, found.point) else self.graded(point)
        return other if other.score <= max(2 * found.score, slack) else None

    def _is_near(self, point: Array, other: Array) -> bool:
        return np.allclose(point, other, rtol=_NICE_WITHIN, atol=_NICE_WITHIN * self.oracle.axes.least_unit.min())

    def _freedoms(self) -> Array:
        owners = self.oracle.axes.owners
        order = np.lexsort((self.rng.random(len(owners)), owners))
        return order[np.arange(len(owners)) - np.searchsorted(owners, owners) < _MOST_LINES]
