"""The stand-in for one of a `Choice`'s labels."""

import functools
from collections.abc import Callable
from typing import Any

from sisams_tf.core.spaces import Array
from sisams_tf.tracing import elements
from sisams_tf.tracing.stand_ins import TRUTH, as_truth, cast, traced


class Label:
    """One of some `labels`, by its `index`. Comparing it needs no fork, and anything else forks on each label."""

    def __init__(self, index: Any, labels: Array) -> None:
        self._index, self._labels = index, labels

    def decided(self) -> Any:
        return self._labels[int(elements.decided(self._index))]

    def _is_one_that(self, test: Callable[[Any], Any]) -> Any:
        """`test` gives each label a truth, which the actions may decide too."""
        truths = (cast(traced(test(own)), TRUTH).data.item() for own in self._labels)
        cases = (elements.both(own, elements.apply("Equal", self._index, at)) for at, own in enumerate(truths))
        return as_truth(functools.reduce(elements.either, cases))

    def __eq__(self, other: Any) -> Any:
        if isinstance(other, Label) and other._labels is self._labels:
            return as_truth(elements.apply("Equal", self._index, other._index))
        return self._is_one_that(lambda own: other == own)

    def __ne__(self, other: Any) -> Any:
        return as_truth(elements.negation(traced(self == other).data.item()))

    def __hash__(self) -> int:
        return hash(self.decided())

    def __bool__(self) -> bool:
        return bool(self.decided())
