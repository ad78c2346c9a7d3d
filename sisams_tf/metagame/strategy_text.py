"""Describes a mixed strategy in a few lines of text, for the printed report and the titles of plots.

A strategy is a mixture of components. Each is an atom (a single action) or, where an action is one number, a uniform
segment (an interval played with constant density, whose half-width is in `strategy.spreads`). A small mixture is listed
in full, with the probability after "at". A large one is summarised:

    -1 at 0.5, 1 at 0.5
    0 at 0.4, evenly on [0, 0.6] at 0.6
    10 atoms in [1, 9], mean 6, quartiles 3, 4, 9

`strategy.kinds` is empty if all coordinates of an action are continuous. Otherwise it says what each one holds, and for
a coordinate that is an index into some labels, the kind is the tuple of those labels.

The module also has two helpers that other reports share: `multipliers_by_name` and `remove_rounding_noise`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.core.spaces.kinds import REAL, CoordinateKind, is_labelled
from sisams_tf.metagame.cdf import StrategyCdf
from sisams_tf.metagame.strategy import Strategy

# A mixture of continuous actions is listed in full only if it is within both of these limits.
_MAX_LISTED_COMPONENTS = 8
_MAX_LISTED_COORDINATES = 4
_MAX_LISTED_DISCRETE_ATOMS = 16  # the limit for a mixture with discrete actions, of any length
_MAX_LIKELIEST = 4  # atoms or labels that a summary names
_MAX_SUMMARISED_COORDINATES = 10  # each takes a line; further ones are only counted
_LINE_LENGTH = 64  # characters, at about which a list of components is wrapped
_QUARTILES = np.array([0.25, 0.5, 0.75])
# A summary's numbers have at least this many significant digits, and up to this many more for a narrow support.
_MIN_DIGITS = 4
_MAX_EXTRA_DIGITS = 6
# A number that is at most this fraction of its scale is taken to be a 0 with rounding error, and is printed as 0.
RELATIVE_ROUNDING_NOISE = 1e-9


def describe_strategy(strategy: Strategy) -> list[str]:
    """Returns lines of text: a pure strategy's action, a small mixture in full, or a summary of a large one."""
    if strategy.has_stretches:  # "stretches" are uniform segments
        return _describe_with_segments(strategy)
    kinds = strategy.kinds or (REAL,) * strategy.points.shape[1]
    is_continuous = [kind == REAL for kind in kinds]
    scale = np.abs(strategy.points).max(initial=0, where=is_continuous)
    actions = np.where(is_continuous, remove_rounding_noise(strategy.points, scale), strategy.points)
    if len(strategy) == 1:
        return [strategy.in_text(actions[0], digits=7)]
    is_small_discrete = strategy.kinds and len(strategy) <= _MAX_LISTED_DISCRETE_ATOMS
    is_small = len(strategy) <= _MAX_LISTED_COMPONENTS and actions.shape[1] <= _MAX_LISTED_COORDINATES
    if is_small_discrete or is_small:
        return _wrap_items([_describe_atom(strategy, actions, atom) for atom in range(len(strategy))])
    return _summarise_atoms(strategy, actions, kinds)


def _describe_atom(strategy: Strategy, actions: Array, atom: int) -> str:
    """Returns one atom with its probability. `actions` is the `[atoms, dim]` support, without rounding noise."""
    return f"{strategy.in_text(actions[atom], digits=5)} at {strategy.probabilities[atom]:.4g}"


def _summarise_atoms(strategy: Strategy, actions: Array, kinds: Sequence[CoordinateKind]) -> list[str]:
    """Summarises each coordinate of a large mixture of atoms. `actions` is its `[atoms, dim]` support."""
    probabilities = strategy.probabilities
    summaries = [
        _summarise_labels(kind, column, probabilities)
        if is_labelled(kind)
        else _summarise_numbers(column, probabilities)
        for kind, column in zip(kinds, actions.T[:_MAX_SUMMARISED_COORDINATES], strict=False)
    ]
    if strategy.actions.ndim == 1:  # an action is a scalar
        lines = [f"{len(strategy)} atoms {summaries[0]}"]
        holds_discrete_numbers = strategy.kinds and not is_labelled(kinds[0])
        if holds_discrete_numbers:
            likeliest = np.argsort(-probabilities, kind="stable")[:_MAX_LIKELIEST]
            lines.append(f"  likeliest: {', '.join(_describe_atom(strategy, actions, atom) for atom in likeliest)}")
        return lines
    lines = [f"{len(strategy)} atoms"]
    lines += [f"  [{coordinate}] {summary}" for coordinate, summary in enumerate(summaries)]
    omitted_count = actions.shape[1] - len(summaries)
    if omitted_count > 0:
        lines.append(f"  and {omitted_count} more coordinates")
    return lines


def _describe_with_segments(strategy: Strategy) -> list[str]:
    """Lists the components of a strategy with uniform segments, or summarises it and names its likeliest atoms."""
    ends = strategy.ends  # [2, components]: where each begins and ends
    probabilities = strategy.probabilities
    is_atom = strategy.spreads.ravel() == 0
    components = []
    for index, (low, high) in enumerate(_format_numbers(ends.T, support=ends).tolist()):
        text = low if is_atom[index] else f"evenly on [{low}, {high}]"
        components.append(f"{text} at {probabilities[index]:.4g}" if len(strategy) > 1 else text)
    if len(strategy) <= _MAX_LISTED_COMPONENTS:
        return _wrap_items(components)
    mean = float(strategy.actions.ravel() @ probabilities)
    summary = _format_summary(ends, mean, StrategyCdf(strategy).quantiles(_QUARTILES))
    lines = [f"{describe_support_size(strategy)} {summary}"]
    ranked_atoms = [components[index] for index in np.argsort(-probabilities) if is_atom[index]]
    if ranked_atoms:
        lines.append(f"  atoms: {_join_likeliest(ranked_atoms)}")
    return lines


def describe_support_size(strategy: Strategy) -> str:
    """Counts the strategy's components in words, such as "3 uniform segments and 1 atom"."""
    segment_count = int(np.count_nonzero(strategy.spreads))
    counts = {"uniform segment": segment_count, "atom": len(strategy) - segment_count}
    return " and ".join(f"{count} {noun}s" if count > 1 else f"1 {noun}" for noun, count in counts.items() if count)


def _wrap_items(items: list[str]) -> list[str]:
    """Joins items with commas, into lines of about `_LINE_LENGTH` characters."""
    lines = items[:1]
    for item in items[1:]:
        if len(lines[-1]) + len(item) < _LINE_LENGTH:
            lines[-1] += f", {item}"
        else:
            lines[-1] += ","
            lines.append(item)
    return lines


def _join_likeliest(ranked_items: list[str]) -> str:
    """Joins the first few items with commas, and ends with "..." if there are more."""
    text = ", ".join(ranked_items[:_MAX_LIKELIEST])
    return f"{text}, ..." if len(ranked_items) > _MAX_LIKELIEST else text


def _summarise_labels(labels: Sequence[str], label_indices: Array, probabilities: Array) -> str:
    """Names a coordinate's likeliest labels. Both arrays have an entry for each atom."""
    marginals = np.bincount(label_indices.astype(int), weights=probabilities)
    ranked_indices = np.argsort(-marginals, kind="stable")[: np.count_nonzero(marginals)]
    return "with " + _join_likeliest([f"{labels[index]} at {marginals[index]:.4g}" for index in ranked_indices])


def _summarise_numbers(values: Array, probabilities: Array) -> str:
    """Gives a coordinate's range, mean and quartiles. Both arrays have an entry for each atom."""
    quartiles = np.quantile(values, _QUARTILES, weights=probabilities, method="inverted_cdf")
    return _format_summary(values, float(values @ probabilities), quartiles)


def _format_summary(support: Array, mean: float, quartiles: Array) -> str:
    statistics = np.array([support.min(), support.max(), mean, *quartiles])
    low, high, mean_text, *quartile_texts = _format_numbers(statistics, support)
    return f"in [{low}, {high}], mean {mean_text}, quartiles {', '.join(quartile_texts)}"


def _format_numbers(numbers: Array, support: Array) -> Array:
    """Returns an array of texts, with enough digits to tell the ends of `support` apart even if it is far from 0."""
    magnitude = np.abs(support).max()
    # This is about the number of leading digits that the two ends have in common. The floors keep it finite.
    common_digits = np.log10(max(magnitude, 1e-300) / max(np.ptp(support), 1e-300))
    digits = _MIN_DIGITS + int(np.clip(common_digits, 0, _MAX_EXTRA_DIGITS))
    return np.char.mod(f"%.{digits}g", remove_rounding_noise(numbers, magnitude))


def multipliers_by_name(multipliers: Sequence[Any]) -> dict[str, float]:
    """Flattens Lagrange multipliers into named numbers, for a table's columns or TensorBoard's tags.

    Args:
        multipliers: A number or an array for each shared constraint (one that binds the players' actions jointly).

    Returns:
        The multiplier of constraint c under "multiplier_c", or under "multiplier_c[k]" if it has several entries k.
    """
    by_name = {}
    for constraint, entries in enumerate(multipliers):
        has_several_entries = np.size(entries) > 1
        for entry, multiplier in enumerate(np.ravel(entries)):
            suffix = f"[{entry}]" if has_several_entries else ""
            by_name[f"multiplier_{constraint}{suffix}"] = float(multiplier)
    return by_name


def remove_rounding_noise(numbers: Array | Sequence[float], scale: float) -> Array:
    """Replaces the numbers that are negligible beside `scale`, such as 1e-17 or -0.0, by 0."""
    return np.where(np.abs(numbers) <= RELATIVE_ROUNDING_NOISE * scale, 0.0, numbers)
