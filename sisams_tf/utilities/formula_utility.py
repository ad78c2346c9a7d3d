"""A utility that has been traced as a formula, and which runs in the layout that suits the processor."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.formulas.arithmetic import InNumPy, InTensorFlow
from sisams_tf.formulas.derivatives import gradient
from sisams_tf.formulas.program import Program
from sisams_tf.formulas.rewriting import guarded
from sisams_tf.formulas.terms import Formula, Unreadable
from sisams_tf.utilities.utility import NO_SEED, Utility, batch_shape

_MOST_COORDINATES_APART = 16
"""More fill the vector registers by themselves."""


class FormulaUtility(Utility):
    """Raises Unreadable if it takes more than `most_instructions`, or has no gradient."""

    def __init__(self, plain: Utility, formula: Formula, most_instructions: int | None, graph: Any = None) -> None:
        super().__init__(plain.game, plain)
        self.formula, self.graph, self.values = formula, graph, _held(formula)
        self._outputs = [(payoff,) for payoff in guarded(formula).payoffs]
        self.program = Program(self._outputs, formula.variables, most_instructions)
        self._slopes: dict[int, tuple[Program, list[int]]] = {}
        for player in range(self.game.players):  # so that an op with no derivative shows now
            self.gradient_program(player)

    def renewed(self) -> "FormulaUtility":
        """The same programs, with the values that the variables hold now."""
        utility = copy.copy(self)
        utility.values = _held(self.formula)
        return utility

    def tensors(self, actions: Sequence[tf.Tensor], seed: tf.Tensor) -> list[tf.Tensor]:
        return self._tensors(self._for_steps, actions, range(len(actions)))

    def own_tensor(self, player: int, actions: Sequence[tf.Tensor], seed: tf.Tensor) -> tf.Tensor:
        return self._tensors(self.program, actions, [player])[0]

    @functools.cached_property
    def _for_steps(self) -> Program:
        """A step's variables have their coordinates last, and XLA keeps that layout unless they are taken apart."""
        if max(space.dim for space in self.game.spaces) <= _MOST_COORDINATES_APART:
            with contextlib.suppress(Unreadable):
                most = _MOST_COORDINATES_APART * len(self.program.instructions)
                return Program(self._outputs, self.formula.variables, most, grouped=False)
        return self.program

    def _tensors(self, program: Program, actions: Sequence[tf.Tensor], players: Sequence[int]) -> list[tf.Tensor]:
        batch, columns = batch_shape(actions), [tf.transpose(action, [2, 0, 1]) for action in actions]
        payoffs = [tf.squeeze(own, 0) for own in program.run(InTensorFlow(actions[0].dtype), columns, players)]
        return [own if own.shape == batch else tf.broadcast_to(own, batch) for own in payoffs]

    def arrays(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        payoffs = np.empty((len(actions), *batch_shape(actions)), actions[0].dtype)
        for player, own in enumerate(self._run(self.program, actions, range(len(actions)))):
            payoffs[player] = own[0]
        return payoffs

    def own_array(self, player: int, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        return np.broadcast_to(self._run(self.program, actions, [player])[0][0], batch_shape(actions))

    def gradient_program(self, player: int) -> tuple[Program, list[int]]:
        """Its outputs, which have these heights, are the player's payoff and then its slope in each own coordinate."""
        if player not in self._slopes:
            (terms, _, variables), (payoff,) = self.formula, self._outputs[player]
            slopes = gradient(terms, payoff, player, self.game.spaces[player].dim)
            runs = [(payoff,), *(tuple(run) for _, run in itertools.groupby(slopes, lambda t: t.pattern))]
            self._slopes[player] = Program(runs, variables), list(map(len, runs))
        return self._slopes[player]

    def with_gradient(self, player: int, actions: Sequence[Array], weights: Array) -> Array:
        """`[1 + dim, columns]`: those outputs, one under another, with the rows of the batch summed by `weights`."""
        program, heights = self.gradient_program(player)
        result, start = np.empty((sum(heights), batch_shape(actions)[1])), 0
        for height, value in zip(heights, self._run(program, actions, range(len(heights))), strict=True):
            result[start : start + height] = weights @ value if value.shape[1] > 1 else weights.sum() * value[:, 0]
            start += height
        return result

    def own_slopes(self, points: Sequence[Array]) -> list[Array]:
        actions = [rows[None] for rows in points]
        return [self.with_gradient(player, actions, np.ones(1))[1:].T for player in range(len(points))]

    def _run(self, program: Program, actions: Sequence[Array], outputs: Sequence[int]) -> list[Array]:
        check_interrupt()
        columns = [np.ascontiguousarray(action.transpose(2, 0, 1)) for action in actions]
        with np.errstate(all="ignore"):
            return program.run(InNumPy(actions[0].dtype, self.values), columns, outputs)


def _held(formula: Formula) -> list[Array]:
    return [np.asarray(variable.numpy()) for variable in formula.variables]
