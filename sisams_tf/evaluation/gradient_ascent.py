"""Projected gradient ascent from many starts at once, each with its own step length.

With points x [starts, dim], gradients g, the widths W and a rate t for each start, a step is

    x' = project(x + t * W^2 * g),        and the next rate is   t' = |(x' - x) / W|^2 / ((x' - x) . (g - g')),

which is Barzilai and Borwein's: one over the curvature along the step. A step may lose a little, as long as it beats
the worst of the last few payoffs. On a narrow ridge that is many times faster than insisting on a gain.
"""

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.evaluation.peaks import Peaks
from sisams_tf.metagame.oracle import Landscape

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
_IDLE_STEPS = 3
"""A climb ends after this many steps in a row that promise nothing; one alone may just have had a low rate."""
_FIRST_CULL, _CULL_EVERY, _FINALISTS = 40, 20, 16
"""Only the most promising climbs are worth a long crawl, so the worse half is dropped now and then."""


def gradient_ascent(
    landscape: Landscape, space: Space, widths: Array, starts: Array, precision: float, steps: int
) -> Peaks:
    """The best point on each start's path. A climb stops when it expects to gain under `precision`."""
    points = starts.copy()
    values, slopes = landscape.slopes(space, points)
    best = Peaks(points.copy(), values.copy())
    recent, idle = np.tile(values, (_MEMORY, 1)), np.zeros(len(points), int)
    rates = _FIRST_STEP / _lengths(slopes * widths)
    rows = np.flatnonzero(np.isfinite(values))
    for step in range(steps):
        if not len(rows):
            break
        moved = space.project(points[rows] + rates[rows, None] * slopes[rows] * widths**2)
        new_values, new_slopes = landscape.slopes(space, moved)
        move = moved - points[rows]
        promised = np.einsum("kd,kd->k", move, slopes[rows])
        accepted = new_values >= recent[:, rows].min(axis=0) + _SUFFICIENT * promised
        rates[rows] = _next_rates(rates[rows], accepted, move, slopes[rows], new_slopes, widths)
        taken = rows[accepted]
        points[taken], values[taken], slopes[taken] = moved[accepted], new_values[accepted], new_slopes[accepted]
        recent[step % _MEMORY] = values
        better = values > best.values
        best.points[better], best.values[better] = points[better], values[better]
        idle[rows] = np.where(promised <= precision, idle[rows] + 1, 0)
        rows = _culled(rows[idle[rows] < _IDLE_STEPS], best.values, step)
    return best


def _next_rates(rates: Array, accepted: Array, move: Array, slopes: Array, new_slopes: Array, widths: Array) -> Array:
    bend = np.einsum("kd,kd->k", move, slopes - new_slopes)
    secant = np.divide(_lengths(move / widths) ** 2, bend, out=_GROWTH_IF_CONVEX * rates, where=bend > 1e-200)
    onward = np.minimum(np.minimum(secant, _MOST_GROWTH * rates), _LONGEST_STEP / _lengths(new_slopes * widths))
    return np.where(accepted, onward, np.clip(secant, _RETREAT[0] * rates, _RETREAT[1] * rates))


def _culled(rows: Array, values: Array, step: int) -> Array:
    if step < _FIRST_CULL or step % _CULL_EVERY:
        return rows
    return rows[np.argsort(-values[rows])[: max(_FINALISTS, len(rows) // 2)]]


def _lengths(vectors: Array) -> Array:
    return np.maximum(np.sqrt(np.einsum("kd,kd->k", vectors, vectors)), 1e-150)
