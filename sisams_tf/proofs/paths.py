"""Bounds a payoff that is a sum over the coordinates of a finite space, by the longest path through its layers."""

from collections.abc import Iterator, Sequence

import numpy as np

from sisams_tf.core.spaces.layers import Layer, Longest
from sisams_tf.proofs.bracket import Bracket
from sisams_tf.proofs.expansion import Expansion
from sisams_tf.proofs.intervals import ROUNDING


def bound_by_paths(bracket: Bracket, layers: Sequence[Layer], expansion: Expansion) -> Iterator[float]:
    """Lowers the bracket's ceiling. It costs less than the verdict did, so no budget holds it back."""
    yield 0
    most = max(len(own.levels) for own in layers)
    terms = expansion.at(np.array([np.resize(own.levels, most) for own in layers]))
    if terms.is_unknown.any() or np.isposinf(terms.high).any():
        return
    tops = terms.high + (len(layers) + 1) * ROUNDING * np.abs(np.nan_to_num(terms.high, neginf=0))  # for their sum
    best = Longest(layers, [row[: len(own.levels)] for row, own in zip(tops, layers, strict=True)])
    if np.isfinite(best.total):
        bracket.offer(best.path()[None])
        bracket.ceiling = min(bracket.ceiling, best.total)
