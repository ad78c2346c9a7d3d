"""What is learned from a utility's code alone, and so still holds when its variables change."""

import contextlib
from typing import Any

import tensorflow as tf

from sisams_tf.core.game import Game
from sisams_tf.probing.calling import find_calling
from sisams_tf.probing.formula_utility import FormulaUtility, as_formula
from sisams_tf.probing.graphs import signature
from sisams_tf.probing.tensor_utility import TensorUtility
from sisams_tf.probing.utility import Utility

_MOST_PLAYERS_READ = 20
"""With more, one more trace costs more than it can save."""


class Reading:
    """`graph` is the utility's trace on a batch, or None for a black box. `notice` says what would be faster."""

    def __init__(self, game: Game) -> None:
        self._written, self.graph, self.notice = find_calling(game)
        self._single = self._trace()
        self._fastest: Utility | None = None
        self._signature = self._single and signature(self._single)

    def utility(self, game: Game) -> Utility:
        """The fastest form of the utility, with its variables' present values."""
        if not isinstance(self._written, TensorUtility):
            return self._written
        written = TensorUtility(game, self._written.layout, self._written.repaired)
        if self._fastest is None:
            self._fastest = as_formula(written, self._single) if self._single and not game.stochastic else written
        return self._fastest.renewed(written) if isinstance(self._fastest, FormulaUtility) else written

    def held(self) -> list[bytes]:
        """What its variables hold."""
        return [tf.convert_to_tensor(own).numpy().tobytes() for own in (self.graph.variables if self.graph else ())]

    def is_same_code(self) -> bool | None:
        """Whether it still traces to the same graph; None if that cannot be told."""
        return self._single and self._signature == ((again := self._trace()) and signature(again))

    def _trace(self) -> Any:
        if isinstance(self._written, TensorUtility) and self._written.game.players <= _MOST_PLAYERS_READ:
            with contextlib.suppress(Exception):  # it has been traced on a batch, and that is all that it needs
                return self._written.single_graph()
        return None
