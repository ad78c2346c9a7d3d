"""A solution as people read it."""

import decimal
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.cumulative import Cumulative
from sisams_tf.metagame.strategy import Strategy

if TYPE_CHECKING:
    from sisams_tf.outputs.solution import Solution

_MOST_ATOMS_LISTED, _MOST_COORDINATES_LISTED = 4, 4
"""A larger mixture is summarised."""
_MOST_COORDINATES_SUMMARISED = 10
_QUARTILES = np.array([0.25, 0.5, 0.75])
_DUST = 1e-9
"""This share of a scale is what rounding left of 0."""
_STOPS = {
    "tolerance": " Stopped at the tolerance.",
    "time_limit": " Stopped at the time limit.",
    "steps": " Stopped after the last step.",
    "stall": " Stopped at a stall.",
    "interrupted": " Interrupted.",
}


def report(solution: "Solution") -> str:
    rows: list[tuple[str, ...]] = [("player", "value", "regret", "at most", "strategy")]
    for i, strategy in enumerate(solution.strategies):
        value, (first, *more) = _swept(solution.values[i], solution.payoff_ranges[i]), in_words(strategy)
        figures = (
            _with_error(f"{value:.7g}", solution.value_errors[i], solution.payoff_ranges[i]),
            _with_error(f"{solution.regrets[i]:.2e}", solution.regret_errors[i], solution.payoff_ranges[i]),
            _rounded_up(solution.regret_bounds[i]),
        )
        rows += [(str(i), *figures, first), *(("", "", "", "", line) for line in more)]
    rows = rows if np.isfinite(solution.regret_bounds).any() else [row[:3] + row[4:] for row in rows]
    return f"{aligned(rows)}\n\n{_verdict(solution)}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def in_words(strategy: Strategy) -> list[str]:
    """A pure action in full, a few atoms with their probabilities, or else a summary of each coordinate."""
    if strategy.has_stretches:
        return _with_stretches(strategy)
    points, is_scalar = _swept(strategy.points, np.abs(strategy.points).max()), strategy.actions.ndim == 1

    def action(point: Array, digits: int) -> str:
        numbers = ", ".join(f"{number:.{digits}g}" for number in point)
        return numbers if is_scalar else f"({numbers})"

    if len(strategy) == 1:
        return [action(points[0], 7)]
    if len(strategy) <= _MOST_ATOMS_LISTED and points.shape[1] <= _MOST_COORDINATES_LISTED:
        pairs = zip(points, strategy.probabilities, strict=True)
        return [", ".join(f"{action(point, 5)} at {chance:.4g}" for point, chance in pairs)]
    summaries = [_summary(column, strategy.probabilities) for column in points.T[:_MOST_COORDINATES_SUMMARISED]]
    if is_scalar:
        return [f"{len(strategy)} atoms {summaries[0]}"]
    rest = points.shape[1] - len(summaries)
    lines = [f"  [{index}] {summary}" for index, summary in enumerate(summaries)]
    return [f"{len(strategy)} atoms", *lines, *[f"  and {rest} more coordinates"] * (rest > 0)]


def _with_stretches(strategy: Strategy) -> list[str]:
    ends, chances, is_atom = strategy.ends, strategy.probabilities, strategy.spreads.ravel() == 0
    pieces = [
        (low if atom else f"evenly on [{low}, {high}]") + f" at {chance:.4g}" * (len(strategy) > 1)
        for (low, high), chance, atom in zip(_figures(ends.T, ends).tolist(), chances, is_atom, strict=True)
    ]
    if len(strategy) <= _MOST_ATOMS_LISTED:
        return [", ".join(pieces)]
    summary = _in_brief(ends, float(strategy.actions.ravel() @ chances), Cumulative(strategy).quantiles(_QUARTILES))
    atoms = [pieces[piece] for piece in np.argsort(-chances) if is_atom[piece]]
    listed = ", ".join(atoms[:_MOST_ATOMS_LISTED] + ["..."] * (len(atoms) > _MOST_ATOMS_LISTED))
    return [f"{counted(strategy)} {summary}", *[f"  atoms: {listed}"] * bool(atoms)]


def counted(strategy: Strategy) -> str:
    spread = int(np.count_nonzero(strategy.spreads))
    kinds = [(spread, "stretch", "es"), (len(strategy) - spread, "atom", "s")]
    return " and ".join(f"{count} {noun}{plural * (count > 1)}" for count, noun, plural in kinds if count)


def _summary(values: Array, chances: Array) -> str:
    quartiles = np.quantile(values, _QUARTILES, weights=chances, method="inverted_cdf")
    return _in_brief(values, float(values @ chances), quartiles)


def _in_brief(values: Array, mean: float, quartiles: Array) -> str:
    low, high, average, *middle = _figures(np.array([values.min(), values.max(), mean, *quartiles]), values)
    return f"in [{low}, {high}], mean {average}, quartiles {', '.join(middle)}"


def _figures(numbers: Array, values: Array) -> Array:
    """With enough digits to tell the ends of `values` apart, however far from 0 they lie."""
    size = np.abs(values).max()
    digits = 4 + int(np.clip(np.log10(max(size, 1e-300) / max(np.ptp(values), 1e-300)), 0, 6))
    return np.char.mod(f"%.{digits}g", _swept(numbers, size))


def _verdict(solution: "Solution") -> str:
    verdict, regrets = (
        ("Converged", "every regret is") if solution.converged else ("NOT converged", "not all regrets are known to be")
    )
    text = f"{verdict}: exploitability {solution.exploitability:.2e}; "
    text += f"{regrets} within {solution.tolerance:g} of what is at stake."
    lines = [text + _STOPS.get(solution.stop_reason, ""), *_proof(solution), *solution.remarks]
    if len(solution.equilibria) > 1:
        lines.append(f"The trials found {len(solution.equilibria)} distinct equilibria, listed under 'equilibria'.")
    return "\n".join([*lines, solution.advice]).rstrip()


def _proof(solution: "Solution") -> list[str]:
    bound, reason = solution.regret_bounds.sum(), solution.unproved_reason
    if solution.proved:
        return [f"Proved: no action gains more than that, and exploitability is at most {_rounded_up(bound)}."]
    lines = [f"Searched, not proved{': ' * bool(reason)}{reason}."] * solution.converged
    return lines + [f"Exploitability is proved to be at most {_rounded_up(bound)}."] * bool(np.isfinite(bound))


def _rounded_up(bound: float) -> str:
    if not np.isfinite(bound):
        return "-"
    return f"{float(decimal.Context(3, decimal.ROUND_CEILING).create_decimal(float(bound))):.2e}"


def _swept(numbers: Array | Sequence[float], scale: float) -> Array:
    """Hides rounding dust such as 1e-17, and the sign of zero."""
    return np.where(np.abs(numbers) <= _DUST * scale, 0.0, numbers)


def _with_error(figure: str, error: float, scale: float) -> str:
    return f"{figure} +/- {error:.1e}" if error > _DUST * scale else figure
