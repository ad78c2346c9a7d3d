"""Describes a `Policy` as a short table, which is how it prints, by itself and in a solution's report.

Each row has a type or a range of types, an arrow, and the strategy that it plays.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.metagame.strategy_text import describe_strategy, remove_rounding_noise
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal

Row = tuple[str, list[str]]  # a type or a range of types, and the lines that say what it plays

_MAX_ROWS = 12  # Further types, or ranges of types, are only counted.
_SHOWN_LEVELS = np.linspace(0, 1, 5)
# In the table of an unbounded type, these quantiles take the place of the ends.
_UNBOUNDED_END_LEVELS = (0.01, 0.99)


def _format_rows(rows: list[Row]) -> list[str]:
    width = max(len(heading) for heading, _ in rows[:_MAX_ROWS])
    lines = []
    for heading, (first_line, *further_lines) in rows[:_MAX_ROWS]:
        lines += [f"{heading:<{width}} -> {first_line}", *(" " * (width + 4) + line for line in further_lines)]
    return lines + [f"and {len(rows) - _MAX_ROWS} more"] * (len(rows) > _MAX_ROWS)


def describe_finite_types(marginal: Marginal, strategies: Sequence[Strategy]) -> list[str]:
    """Returns lines of text with the strategy of each of finitely many types."""
    values = marginal.distribution.stored_values or []
    return _format_rows(
        [
            (f"type {value:.7g}" if isinstance(value, float) else f"type {value}", describe_strategy(strategy))
            for value, strategy in zip(values, strategies, strict=True)
        ]
    )


def describe_continuous_types(
    marginal: Marginal,
    curves: Curves,
    support: tuple[float, float],
    thresholds: Array,
    given: Callable[[float], Strategy],
    scale: float,
) -> list[str]:
    """Returns lines with the ranges of types if each has one action, and otherwise a few quantiles and the thresholds.

    Args:
        marginal: The distribution of the type.
        curves: The strategy.
        support: The lowest and the highest type.
        thresholds: The types at which the strategy changes its form.
        given: The function from a type to its mixed strategy.
        scale: The size of the actions, beside which rounding noise is not shown.
    """
    has_few_pieces = len(thresholds) < _MAX_ROWS

    def played_by(position: float) -> list[str]:
        strategy = given(position)
        actions = remove_rounding_noise(strategy.actions, scale)
        return describe_strategy(Strategy(actions, strategy.probabilities, kinds=strategy.kinds))

    if curves.is_constant.all() and has_few_pieces:
        ends = [support[0], *thresholds, support[1]]
        centres = (curves.low[0] + curves.high[0])[curves.first_of_interval[:-1]] / 2
        ranges = zip(ends, ends[1:], centres, strict=False)
        return _format_rows([(f"types {low:.7g} to {high:.7g}", played_by(centre)) for low, high, centre in ranges])
    levels = _SHOWN_LEVELS.copy()
    levels[[0, -1]] = np.where(np.isfinite(support), levels[[0, -1]], _UNBOUNDED_END_LEVELS)
    quantiles = marginal.quantile(levels)
    rounded = [float(f"{position:.3g}") for position in remove_rounding_noise(quantiles, np.abs(quantiles).max())]
    is_distinct = len(set(rounded)) == len(rounded)
    positions = np.clip(rounded if is_distinct else quantiles, *support)
    rows = {position: (f"type {position:.7g}", played_by(position)) for position in positions}
    if len(thresholds) <= _MAX_ROWS - len(positions):
        # A quantile that is a threshold too is listed once, as the threshold.
        for threshold in thresholds:
            rows = {key: row for key, row in rows.items() if abs(key - threshold) > 1e-6 * np.ptp(quantiles)}
            rows[threshold] = (f"from {threshold:.7g}", played_by(threshold))
    return _format_rows([rows[position] for position in sorted(rows)])
