"""A payoff that is a sum of terms in one coordinate each is bounded on a grid for each, and not on their product.

Within a box, the best cells of the grids add up. On a simplex they must also add up to the budget. A price on the
budget bounds that, and dynamic programming over the cells' numbers closes the gap that a price leaves. The same program
on the cells' ends gives a best response. Cells that cannot reach the goal are dropped, and the rest are divided.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array, PowerSum
from sisams_tf.proofs.bracket import Bracket
from sisams_tf.proofs.expansion import CALL_COST, Expansion
from sisams_tf.proofs.intervals import ROUNDING, Interval
from sisams_tf.proofs.quadratics import HALVINGS, Quadratics, clearing_price, sum_above
from sisams_tf.proofs.regions import Region

_FIRST_CELLS, _MOST_CELLS = 64, 2**46
_FEW_NUMBERS, _MOST_NUMBERS = 2**10, 2**19
"""Live cells of all coordinates. While they are few, each is divided into eight and not two."""
_MOST_SHARES, _MOST_STATES = 2**16, 2**23
"""A simplex's grid, and that times its dimension. The program takes the square of the one, and stores the other."""
_FEW_COORDINATES, _SHARES_WHEN_FEW = 4, 2**10
"""With so few, boxes are cheaper than a finer grid."""
_BLOCK, _SUM_COST = 2**17, 0.3
"""Sums in one pass of the program, and what each costs."""


def suits(region: Region) -> bool:
    return region.space.dim > 1 and all(constraint.power == 1 for constraint in region.constraints)


def bound_by_parts(bracket: Bracket, region: Region, expansion: Expansion) -> Iterator[float]:
    """Lowers the bracket's ceiling. It yields the cost of each grid first, and may be dropped at any point."""
    dim, count, dropped = region.space.dim, _FIRST_CELLS, -math.inf
    finest = min(_MOST_SHARES, _MOST_STATES // dim) if region.constraints else _MOST_CELLS
    finest = _SHARES_WHEN_FEW if region.constraints and dim <= _FEW_COORDINATES else finest
    cells = np.tile(np.arange(count + 1), (dim, 1))  # the last is the upper end alone, and -1 is none
    while not bracket.is_over and count <= finest and 0 < cells.size <= _MOST_NUMBERS:
        cells = _within(region, cells, count)
        sums = sum(2 * count * (cells[own.place] >= 0).sum() for own in region.constraints)
        calls = HALVINGS + 4 * dim * bool(region.constraints)
        enclosing = expansion.cost(cells.shape[1]) + expansion.cost_of_points(cells.shape[1])
        yield enclosing + _SUM_COST * sums + calls * CALL_COST
        bound, reach = _bound(bracket, region, expansion, cells, count)
        bracket.ceiling = min(bracket.ceiling, max(bound, dropped))
        is_live = (cells >= 0) & (reach > bracket.goal)
        dropped = reach[(cells >= 0) & ~is_live].max(initial=dropped)
        if not is_live.any(axis=1).all():
            bracket.ceiling = min(bracket.ceiling, dropped)
            return
        parts = 8 if is_live.sum() < _FEW_NUMBERS and not region.constraints else 2
        cells, count = _divided(cells, is_live, parts, parts * count), parts * count


def _bound(bracket: Bracket, region: Region, expansion: Expansion, cells: Array, count: int) -> tuple[float, Array]:
    """A bound for all actions in these cells, and one for those that use each. It offers the best of their ends."""
    boxes = Interval(*(_edges(region, (np.maximum(cells, 0) + end) / count) for end in (0, 1)))
    at_ends = np.where(cells >= 0, np.nan_to_num(expansion.at(boxes.low).low, nan=-np.inf, neginf=-np.inf), -np.inf)
    prices, picks = np.zeros((len(cells), 1)), at_ends.argmax(axis=1)
    for constraint in region.constraints:
        prices[constraint.place] = _price(constraint, at_ends[constraint.place], boxes.low[constraint.place])
        picks[constraint.place] = _best_split(at_ends[constraint.place], cells[constraint.place], count)
    bracket.offer(action := boxes.low[np.arange(len(cells)), picks][None])
    bracket.grid_action = region.space.project(action)[0]

    tops = np.where(cells >= 0, _tops(expansion.over(boxes, (boxes.low + boxes.high) / 2), boxes, prices), -np.inf)
    best = tops.max(axis=1)
    refunds = [prices[own.place.start, 0] * own.level for own in region.constraints]
    # Every sum below has at most one term from each row, and this covers its rounding.
    slack = (len(cells) + 2) * ROUNDING * np.where(cells >= 0, np.abs(tops), 0).max(axis=1).sum()
    by_price = float(sum_above(best.sum(), *refunds, slack, count=1))
    reach = np.where(np.isfinite(by_price), by_price + 2 * slack - (best[:, None] - tops), np.inf)
    if not bracket.goal < by_price < math.inf:
        return by_price, reach
    # Cell k of each coordinate holds between k and k + 1 shares.
    within = [
        _tables(tops[own.place], cells[own.place], count)[-1, max(0, count - len(tops[own.place])) :].max()
        for own in region.constraints
    ]
    if -math.inf in within:
        return -math.inf, reach
    return float(sum_above(best[region.is_free].sum(), *within, *refunds, slack, count=1)), reach


def _edges(region: Region, shares: Array) -> Array:
    """Equal shares give equal edges, so rounding leaves no gap between cells, or between one grid and the next."""
    return np.clip(_on_grid(region, shares), *region.box)


def _on_grid(region: Region, shares: Array) -> Array:
    """A simplex's grid spans its whole budget, even where caps leave a coordinate less."""
    low, high = (end.copy() for end in region.box)
    for own in region.constraints:
        low[own.place], high[own.place] = 0, own.level
    return np.where(shares >= 1, high, np.minimum(low + shares * (high - low), high))


def _within(region: Region, cells: Array, count: int) -> Array:
    """Without the cells that lie outside the region's box."""
    starts, ends = (_on_grid(region, (cells + end) / count) for end in (0, 1))
    return np.where((starts <= region.box.high) & (ends >= region.box.low), cells, -1)


def _tops(quadratics: Quadratics, boxes: Interval, prices: Array) -> Array:
    """Bounds on each cell's term less its price."""
    forms = sum_above(quadratics.values, quadratics.rises(prices)[0], -prices * quadratics.centres, count=1)
    cheapest = np.minimum(prices * boxes.low, prices * boxes.high)
    return np.minimum(sum_above(quadratics.plain, -cheapest, count=1), forms.min(axis=0))


def _price(constraint: PowerSum, values: Array, amounts: Array) -> float:
    """The price at which the best amounts, chosen one by one, use up the budget."""
    finite, rows = values[np.isfinite(values)], np.arange(len(values))
    unit = np.ptp(finite) / constraint.level if finite.size else 0.0

    def is_overspent(scaled: Array) -> Array:  # through sinh, since prices can differ by many orders
        chosen = (values - unit * math.sinh(scaled) * amounts).argmax(axis=1)
        return np.asarray(amounts[rows, chosen].sum() > constraint.level)

    return float(unit * math.sinh(clearing_price(is_overspent, np.array(-16.0), np.array(16.0))))


def _tables(values: Array, cells: Array, count: int) -> Array:
    """Row i has, for each total of the cells' numbers, the most that the first i coordinates give."""
    tables, rows = np.full((len(values) + 1, count + 1), -np.inf), max(1, _BLOCK // count)
    tables[0, 0], padded = 0, np.full(2 * count + 1, -np.inf)
    shifted = sliding_window_view(padded, count + 1)[::-1]
    for before, after, gains, numbers in zip(tables, tables[1:], values, cells, strict=False):
        padded[count:], gains, numbers = before, gains[numbers >= 0], numbers[numbers >= 0]
        for at in range(0, len(numbers), rows):
            check_interrupt()
            sums = shifted[numbers[at : at + rows], (least := numbers[at]) :]
            sums += gains[at : at + rows, None]
            np.maximum(after[least:], sums.max(axis=0), out=after[least:])
    return tables


def _best_split(values: Array, cells: Array, count: int) -> list[int]:
    """The place of each coordinate's cell, in the best choice whose numbers add up to `count`, or to nearly that."""
    tables, picks = _tables(values, cells, count), []
    left = int(np.flatnonzero(tables[-1] > -np.inf).max(initial=0))
    for before, gains, numbers in zip(tables[-2::-1], values[::-1], cells[::-1], strict=True):
        totals = np.where(numbers <= left, gains + before.take(left - numbers, mode="clip"), -np.inf)
        picks.append(int(totals.argmax()))
        left -= numbers[picks[-1]]
    return picks[::-1]


def _divided(cells: Array, is_live: Array, parts: int, count: int) -> Array:
    order = np.argsort(~is_live, axis=1, kind="stable")[:, : is_live.sum(axis=1).max()]
    kept = np.take_along_axis(np.where(is_live, cells, -1), order, axis=1)
    children = (parts * kept[..., None] + np.arange(parts)).reshape(len(cells), -1)
    return np.where((children >= 0) & (children <= count), children, -1)
