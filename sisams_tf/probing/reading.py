"""What is learned from a utility's code alone, and so still holds when its variables change."""

import contextlib
from typing import Any

import tensorflow as tf

from sisams_tf.core.game import Game
from sisams_tf.formulas.terms import Unreadable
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
        self._signature = self._single and signature(self._single)
        self._formulas: dict[bool, FormulaUtility | str] = {}

    def utility(self, game: Game) -> Utility:
        """The fastest form of the utility, with its variables' present values."""
        if not isinstance(self._written, TensorUtility):
            return self._written
        try:
            return self.formula(game, at_any_cost=False)
        except Unreadable:
            return self._with_tensors(game)

    def formula(self, game: Game, at_any_cost: bool) -> FormulaUtility:
        """Raises Unreadable, with the reason in words."""
        if at_any_cost not in self._formulas:
            try:
                self._formulas[at_any_cost] = self._read(game, at_any_cost)
            except Unreadable as obstacle:
                self._formulas[at_any_cost] = str(obstacle)
        if isinstance(found := self._formulas[at_any_cost], str):
            raise Unreadable(found)
        return found.renewed(self._with_tensors(game))

    def _read(self, game: Game, at_any_cost: bool) -> FormulaUtility:
        written, graph, is_large = self._with_tensors(game), self._single, game.players > _MOST_PLAYERS_READ
        if game.stochastic:
            raise Unreadable("the utility has noise")
        if is_large and not game.black_box:
            if not at_any_cost:
                raise Unreadable("so many players need prove=True")
            with contextlib.suppress(Exception):  # it may really take nothing but NumPy
                graph = written.single_graph()
        if graph is None:
            raise Unreadable("the utility is a black box; write it with tf functions")
        try:
            return as_formula(written, graph, at_any_cost)
        except Unreadable as obstacle:
            raise Unreadable(f"the utility has {obstacle}, which a proof cannot follow") from None

    def _with_tensors(self, game: Game) -> TensorUtility:
        is_repaired = not isinstance(self._written, TensorUtility) or self._written.repaired
        return TensorUtility(game, self._written.layout, is_repaired)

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
