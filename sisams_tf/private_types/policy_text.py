"""Describes a `Policy` as a short table, which is how it prints, by itself and in a solution's report."""

from typing import TYPE_CHECKING

import numpy as np

from sisams_tf.metagame.strategy_text import describe_strategy, remove_rounding_noise

if TYPE_CHECKING:
    from sisams_tf.private_types.policy import Policy

_MAX_ROWS = 12  # Further types, or ranges of types, are only counted.
_SHOWN_LEVELS = np.linspace(0, 1, 5)
# In the table of an unbounded type, these quantiles take the place of the ends.
_UNBOUNDED_END_LEVELS = (0.01, 0.99)


def describe_policy(policy: "Policy") -> list[str]:
    """Returns lines of text, each with a type or a range of types, and what it plays."""
    rows = _finite_rows(policy) if policy.marginal.is_finite else _continuous_rows(policy)
    width = max(len(heading) for heading, _ in rows[:_MAX_ROWS])
    lines = []
    for heading, (first_line, *further_lines) in rows[:_MAX_ROWS]:
        lines += [f"{heading:<{width}} -> {first_line}", *(" " * (width + 4) + line for line in further_lines)]
    return lines + [f"and {len(rows) - _MAX_ROWS} more"] * (len(rows) > _MAX_ROWS)


def _finite_rows(policy: "Policy") -> list[tuple[str, list[str]]]:
    values = policy.marginal.distribution.stored_values or []
    return [
        (f"type {value:.7g}" if isinstance(value, float) else f"type {value}", describe_strategy(strategy))
        for value, strategy in zip(values, policy.finite_strategies, strict=True)
    ]


def _continuous_rows(policy: "Policy") -> list[tuple[str, list[str]]]:
    """Lists the ranges of types if each has one action, and otherwise a few quantiles and the thresholds."""
    curves = policy.curves
    assert policy.support and policy.thresholds is not None
    has_few_pieces = len(policy.thresholds) < _MAX_ROWS
    scale = np.abs(policy.action_distribution.points).max()

    def played_by(position: float) -> list[str]:
        strategy = policy.given(position)
        actions = remove_rounding_noise(strategy.actions, scale)
        return describe_strategy(type(strategy)(actions, strategy.probabilities, kinds=strategy.kinds))

    if curves.is_constant.all() and has_few_pieces:
        ends = [policy.support[0], *policy.thresholds, policy.support[1]]
        centres = (curves.low[0] + curves.high[0])[curves.first_of_interval[:-1]] / 2
        return [
            (f"types {low:.7g} to {high:.7g}", played_by(centre))
            for low, high, centre in zip(ends, ends[1:], centres, strict=False)
        ]
    levels = _SHOWN_LEVELS.copy()
    levels[[0, -1]] = np.where(np.isfinite(policy.support), levels[[0, -1]], _UNBOUNDED_END_LEVELS)
    quantiles = policy.marginal.quantile(levels)
    rounded = [float(f"{position:.3g}") for position in remove_rounding_noise(quantiles, np.abs(quantiles).max())]
    is_distinct = len(set(rounded)) == len(rounded)
    positions = np.clip(rounded if is_distinct else quantiles, *policy.support)
    rows = {position: (f"type {position:.7g}", played_by(position)) for position in positions}
    if len(policy.thresholds) <= _MAX_ROWS - len(positions):
        # A quantile that is a threshold too is listed once, as the threshold.
        for threshold in policy.thresholds:
            rows = {key: row for key, row in rows.items() if abs(key - threshold) > 1e-6 * np.ptp(quantiles)}
            rows[threshold] = (f"from {threshold:.7g}", played_by(threshold))
    return [rows[position] for position in sorted(rows)]
