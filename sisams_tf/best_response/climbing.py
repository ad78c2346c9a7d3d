"""One step of projected gradient ascent from many starts at once, for NumPy and for TensorFlow alike.

With points x [dim, starts], the widths W, slopes g per width, and a rate t for each start, a step is

    x' = project(x + t * W * g),        and the next rate is   t' = |m|^2 / (m . (g - g')),   for m = (x' - x) / W

which is Barzilai and Borwein's: one over the curvature along the step. A step may lose a little, as long as it beats
the worst of the last few payoffs. On a narrow ridge that is many times faster than insisting on a gain.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.core.spaces import Array

_FIRST_STEP = 3e-3
"""In widths: short enough to stay on a narrow peak's slope."""
_LONGEST_STEP = 1e3
"""In widths. It only keeps a rate finite where a boundary holds the point."""
_MEMORY = 6
"""How many recent payoffs a step is compared with. Barzilai-Borwein steps rise and fall in cycles about this long."""
_SUFFICIENT = 1e-4
"""Armijo's share of the promised gain, which rules out cycling."""
_GROWTH_IF_CONVEX, _MOST_GROWTH = 4, 30
"""Where the payoff bends upward the formula gives no rate, and where it is nearly straight it gives a wild one."""
_RETREAT = (0.1, 0.4)
"""After a failed step, the rate is the formula's, kept between these shares of the last."""
_TINY = 1e-150
"""A slope whose square is still a normal number."""
IDLE_STEPS = 3
"""A climb ends after this many steps in a row that promise nothing; one alone may just have had a low rate."""


class Climbs(NamedTuple):
    """Each field has a column for each start, and the fields lie one under another in a single array."""

    points: Any
    slopes: Any
    best_points: Any
    best_values: Any
    rates: Any
    """0 until the start has been measured, which is all that its first step does."""
    idle: Any
    recent: Any
    """The latest payoffs, newest first."""

    @staticmethod
    def heights(dim: int) -> list[int]:
        return [dim, dim, dim, 1, 1, 1, _MEMORY]

    @classmethod
    def of(cls, packed: Array) -> "Climbs":
        """Views of an array's rows."""
        dim = (len(packed) - sum(cls.heights(0))) // 3
        ends = itertools.accumulate(cls.heights(dim), initial=0)
        return cls(*(packed[start:end] for start, end in itertools.pairwise(ends)))

    @classmethod
    def starting_at(cls, points: Array) -> Array:
        packed = np.zeros((sum(cls.heights(len(points))), points.shape[1]))
        climbs = cls.of(packed)
        climbs.points[:] = climbs.best_points[:] = points
        climbs.best_values[:] = climbs.recent[:] = -np.inf
        return packed


class Hill(NamedTuple):
    """What is climbed, and the arithmetic to do it in."""

    measure: Callable[[Any], tuple[Any, Any]]
    """The payoffs `[1, starts]` at some points, and their slopes per width."""
    project: Callable[[Any], Any]
    widths: Any
    precision: Any
    """A step that promises less than this is idle."""
    xp: Any
    """`where`, `minimum`, `maximum`, `sqrt` and `concatenate`, as NumPy has them."""
    totals: Callable[[Any], Any]
    """The sums down the columns of several arrays, `[1, starts]` each."""
    lowest: Callable[[Any], Any]
    """The least in each column."""


IN_NUMPY = (np, lambda arrays: np.add.reduce(arrays, axis=1, keepdims=True), np.minimum.reduce)
"""The last three fields of a `Hill`."""


def stepped(hill: Hill, climbs: Climbs) -> Any:
    """The packed climbs after one more step."""
    xp, (points, slopes, best_points, best_values, rates, idle, recent) = hill.xp, climbs
    is_new = rates <= 0
    moved = xp.where(is_new, points, hill.project(points + rates * slopes * hill.widths))
    values, new_slopes = hill.measure(moved)
    move = (moved - points) / hill.widths
    products = move * slopes, move * new_slopes, move * move, new_slopes * new_slopes
    promised, onward, travelled, steepness = hill.totals(products)
    bend, steepness = promised - onward, xp.maximum(xp.sqrt(steepness), _TINY)
    accepted = values >= hill.lowest(recent) + _SUFFICIENT * promised

    secant = xp.where(bend > _TINY, travelled / xp.maximum(bend, _TINY), _GROWTH_IF_CONVEX * rates)
    faster = xp.minimum(xp.minimum(secant, _MOST_GROWTH * rates), _LONGEST_STEP / steepness)
    retreat = xp.minimum(xp.maximum(secant, _RETREAT[0] * rates), _RETREAT[1] * rates)
    history = xp.concatenate([xp.where(accepted, values, recent[:1]), recent[:-1]], axis=0)
    is_best = values > best_values
    after = Climbs(
        points=xp.where(accepted, moved, points),
        slopes=xp.where(accepted, new_slopes, slopes),
        best_points=xp.where(is_best, moved, best_points),
        best_values=xp.where(is_best, values, best_values),
        rates=xp.where(is_new, _FIRST_STEP / steepness, xp.where(accepted, faster, retreat)),
        idle=xp.where(is_new | (promised > hill.precision), 0 * idle, idle + 1),
        recent=xp.where(is_new, values, history),
    )
    return xp.concatenate(after, axis=0)
