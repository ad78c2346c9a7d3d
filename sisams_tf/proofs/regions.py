"""A space as a box and some constraints, each of the form sum(x^power) = level, or <= level.

A constraint is priced into a bound by a Lagrange multiplier.
"""

import numpy as np

from sisams_tf.constraints.reading import system_of
from sisams_tf.core.spaces import Array, PowerSum, Space
from sisams_tf.proofs.intervals import ROUNDING, Interval, absolute
from sisams_tf.proofs.quadratics import Quadratics, clearing_price, sum_above
from sisams_tf.proofs.rows import highest_within_a_row, may_meet


def _priced(constraint: PowerSum, whole: Quadratics) -> tuple[Array, Array]:
    """`[forms, boxes]`: the most that its coordinates add within the constraint; and their moves to that point."""
    place, power, level = constraint.place, constraint.power, constraint.level
    own = whole.coordinates(place)
    normal, curved = power * own.centres ** (power - 1), 2.0 * (power - 1)
    length = np.maximum(own.reach, curved)
    high = 2 * (np.abs(own.slopes) + np.abs(own.bends) * length).max(axis=0).sum(axis=1, keepdims=True)

    def is_overspent(price: Array) -> Array:
        reached = own.centres + own.peaks(price * normal, price * curved)[1]
        return np.asarray((reached**power).sum(axis=1, keepdims=True) > level)

    low = clearing_price(is_overspent, -high * (not constraint.is_slack), high)
    rises, moves = own.rises(low * normal, low * curved)
    used, price = (own.centres**power).sum(axis=0), low[:, 0]
    return sum_above(rises.sum(axis=1), price * level, -price * used, count=len(own.centres)), moves


class Region:
    """Of a bounded space."""

    def __init__(self, space: Space) -> None:
        self.space, self.constraints, self.is_free = space, space.sums, np.ones(space.dim, bool)
        self.box = Interval(space.low[:, None], space.high[:, None])
        self.widths = np.maximum(space.high - space.low, 1e-300)[:, None]
        for constraint in self.constraints:
            self.is_free[constraint.place] = False
        self._system = system_of(space).folded() if any(part.system for part, _ in space.parts) else None

    def trimmed(self, boxes: Interval) -> tuple[Interval, Array]:
        """The boxes without some of what lies outside the space, and which of them may still reach it."""
        low, high, reaches = boxes.low.copy(), boxes.high.copy(), np.ones(boxes.low.shape[1], bool)
        for place, power, level, is_slack in self.constraints:
            near, far = (end**power for end in absolute(boxes.rows(place)))
            least, most = near.sum(axis=0), far.sum(axis=0)
            slack = (len(near) + 2) * ROUNDING * (most + level)
            reaches &= (least <= level + slack) & (is_slack | (most >= level - slack))
            if power == 1:
                low[place] = np.maximum(near, far - (most - level) - slack)
                high[place] = np.minimum(far, near + (level - least) + slack)
        low, high = self.space.snapped(low, high)
        if self._system and self.space.has_options:  # an empty box may have endless ends
            reaches &= (low <= high).all(axis=0)
            low, high = (np.where(reaches, own, self.box.low) for own in (low, high))
        if self._system:
            reaches &= may_meet(self._system, Interval(low, high))
        return Interval(low, high), reaches & (low <= high).all(axis=0)

    def highest(self, quadratics: Quadratics) -> tuple[Array, Array]:
        """For each box, a bound on the payoff within the space, and the point at which the better form peaks."""
        rises, moves = quadratics.rises()
        added = [rises[:, self.is_free].sum(axis=1)]
        for constraint in self.constraints:
            rise, moves[:, constraint.place] = _priced(constraint, quadratics)
            added.append(rise)
        first, second = sum_above(quadratics.values[0], *added, count=self.space.dim)
        points = quadratics.centres + np.nan_to_num(np.where(first < second, *moves))
        tops = np.minimum(quadratics.plain[0], np.minimum(first, second))
        if self._system and not self.constraints and len(tops) > 1:
            tops = np.minimum(tops, highest_within_a_row(self._system, quadratics))
        return tops, points
