"""Taylor's upper bounds on a payoff over boxes, and how high they reach.

With d the move from a box's centre, the payoff is at most

    value + sum over i of (slope_i |d_i| + bend_i d_i^2 / 2),

where the slope depends on the side. There are two such forms: the mean-value form, with no bends, and one of second
order, whose excess falls with the cube of the box's width.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.proofs.intervals import ROUNDING, UNDERFLOW

HALVINGS = 36
"""Of a range of prices."""
_SIDES = np.array([1.0, -1.0]).reshape(2, 1, 1, 1)


class Quadratics(NamedTuple):
    plain: Array
    """`[parts, boxes]`: the bound by interval arithmetic alone, which is the best on a wide box."""
    values: Array
    """`[parts, boxes]`"""
    slopes: Array
    """`[sides, forms, dim, boxes]`"""
    bends: Array
    """`[forms, dim, boxes]`"""
    centres: Array
    """`[dim, boxes]`"""
    reach: Array
    """`[sides, 1, dim, boxes]`: from the centre to the box's end."""
    jumps: Array
    """`[parts, boxes]`: whether the payoff may jump, or has no finite slope."""

    def coordinates(self, place: slice) -> "Quadratics":
        own = {name: getattr(self, name)[..., place, :] for name in ("slopes", "bends", "centres", "reach")}
        return self._replace(**own)

    def peaks(self, tilt: Array | float = 0.0, arch: Array | float = 0.0) -> tuple[Array, Array]:
        """`[forms, dim, boxes]` each: the most that a coordinate adds less `tilt` d + `arch` d^2 / 2, and that d."""
        slopes, bends, reach = self.slopes - _SIDES * tilt, self.bends - arch, self.reach
        lengths = np.where(bends < 0, np.clip(-slopes / bends, 0, reach), reach * (slopes + bends * reach / 2 > 0))
        ahead, behind = lengths * (slopes + bends * lengths / 2)
        return np.maximum(ahead, behind), np.where(ahead >= behind, lengths[0], -lengths[1])

    def rises(self, tilt: Array | float = 0.0, arch: Array | float = 0.0) -> tuple[Array, Array]:
        """`peaks`, with the heights raised by all that rounding can have taken, from `tilt` and `arch` too."""
        heights, moves = self.peaks(tilt, arch)
        sizes = self.reach * (np.abs(self.slopes) + np.abs(tilt) + self.reach * (np.abs(self.bends) + np.abs(arch)))
        return heights + 4 * ROUNDING * sizes.max(axis=0) + UNDERFLOW, moves


def clearing_price(is_too_low: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """About the least that is not too low, by bisection. Any price gives a true bound, so it need not be exact."""
    for _ in range(HALVINGS):
        is_over = is_too_low(price := (low + high) / 2)
        low, high = np.where(is_over, price, low), np.where(is_over, high, price)
    return low


def sum_above(*terms: Array | float, count: int = 0) -> Array:
    """No less than the exact sum, where each term may carry `count` roundings of its own. NaN becomes infinite."""
    result = sum(terms) + (len(terms) + count) * ROUNDING * sum(map(np.abs, terms))
    return np.where(np.isnan(result), np.inf, result)
