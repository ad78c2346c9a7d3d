"""What branch and bound makes of a space's constraints: it drops the boxes that miss them, and prices a linear one."""

import numpy as np

from sisams_tf.constraints.curves import Curve, Traced
from sisams_tf.constraints.system import System
from sisams_tf.core.spaces import Array
from sisams_tf.proofs.enclosure import Enclosure
from sisams_tf.proofs.intervals import ROUNDING, Interval, exactly, stacked, zeros
from sisams_tf.proofs.quadratics import Quadratics, clearing_price, sum_above

_MOST_PRICED = 4
"""Rows, each of which is priced by itself."""
_MOST_NUMBERS = 2**23
"""In a curve's table. A larger one drops no box."""


def may_meet(system: System, boxes: Interval) -> Array:
    """For `[dim, count]` boxes."""
    matrix = system.matrix.toarray()
    up, down, doubt = matrix.clip(0), matrix.clip(max=0), (system.dim + 8) * ROUNDING * np.abs(matrix) @ boxes.magnitude
    linear = Interval(up @ boxes.low + down @ boxes.high - doubt, up @ boxes.high + down @ boxes.low + doubt)
    low, high = stacked([linear, *(_over(curve, boxes) for curve in system.curves)])
    return np.asarray(~((low > system.upper[:, None]) | (high < system.lower[:, None])).any(axis=0))


def _over(curve: Curve, boxes: Interval) -> Interval:
    count = boxes.low.shape[1]
    if not isinstance(curve.function, Traced) or curve.function.jacobian.whole.size * count > _MOST_NUMBERS:
        return Interval(*np.multiply.outer([-np.inf, np.inf], np.ones((len(curve.rows), count))))
    tape, fixed = curve.function.jacobian.whole, exactly(curve.function.jacobian.constants)
    inputs = zeros(tape.inputs, count)
    inputs.put(slice(None), exactly(curve.fixed[:, None]))
    inputs.put(curve.places, boxes.rows(curve.variables))
    found = Enclosure(tape, fixed, inputs).values.rows(tape.outputs[curve.rows])
    return Interval(np.where(found.is_unknown, -np.inf, found.low), np.where(found.is_unknown, np.inf, found.high))


def highest_within_a_row(system: System, forms: Quadratics) -> Array:
    """For each box, a bound on the payoff among the actions that meet one of the first linear rows."""
    tops = np.full(forms.centres.shape[1], np.inf)
    for row, lower, upper in zip(system.matrix[:_MOST_PRICED].toarray(), system.lower, system.upper, strict=False):
        for weights, limit in (row[:, None], upper), (-row[:, None], -lower):
            if np.isfinite(limit) and weights.any():
                tops = np.minimum(tops, _priced(weights, limit, forms))
    return tops


def _priced(weights: Array, limit: float, forms: Quadratics) -> Array:
    """By the Lagrangian of weights . x <= limit, at about the price that just meets it."""
    used = np.abs(weights[:, 0]) > 0
    steepest = (np.abs(forms.slopes) + np.abs(forms.bends) * forms.reach).max(axis=0)
    high = 2 * (steepest[:, used] / np.abs(weights[used])).max(axis=1, keepdims=True)
    room = limit - weights[:, 0] @ forms.centres
    low = clearing_price(
        lambda price: (weights * forms.peaks(price * weights)[1]).sum(axis=1, keepdims=True) > room,
        np.zeros(high.shape),
        high,
    )
    room = room + (len(weights) + 8) * ROUNDING * (abs(limit) + np.abs(weights[:, 0]) @ np.abs(forms.centres))
    rises = forms.rises(low * weights)[0].sum(axis=1)
    return np.asarray(sum_above(forms.values[0], rises, low[:, 0] * room, count=len(weights)).min(axis=0))
