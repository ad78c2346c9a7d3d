"""A utility whose graph has been read as a formula, and which runs in the layout that suits the processor."""

import contextlib
import copy
import functools
import itertools
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.formulas.arithmetic import InNumPy, InTensorFlow
from sisams_tf.formulas.derivatives import gradient
from sisams_tf.formulas.program import Program
from sisams_tf.formulas.reader import read
from sisams_tf.formulas.terms import Formula, Unreadable
from sisams_tf.probing.probes import probe_points
from sisams_tf.probing.tensor_utility import TensorUtility
from sisams_tf.probing.utility import NO_SEED, Utility, batch_shape

_LEAST_INSTRUCTIONS, _INSTRUCTIONS_PER_OP = 200, 4
"""A longer program has unrolled something, such as a network's layers, that is quicker as it was written."""
_MOST_COORDINATES_APART = 16
"""More fill the vector registers by themselves."""
_AGREEMENT = 1e-12
"""A share of the payoffs' size. A formula differs from its graph only in the order of sums and in last digits."""


class FormulaUtility(Utility):
    def __init__(self, written: TensorUtility, formula: Formula, most_instructions: int | None) -> None:
        super().__init__(written.game, written.layout)
        self.written, self.formula = written, formula
        self.program = Program([(payoff,) for payoff in formula.payoffs], formula.variables, most_instructions)
        self.values = _held(formula)
        self._slopes: dict[int, tuple[Program, list[int]]] = {}

    def renewed(self, written: TensorUtility) -> "FormulaUtility":
        """The same programs, with the values that the variables hold now."""
        utility = copy.copy(self)
        utility.game, utility.written, utility.values = written.game, written, _held(self.formula)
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
                outputs, most = (
                    [(payoff,) for payoff in self.formula.payoffs],
                    _MOST_COORDINATES_APART * len(self.program.instructions),
                )
                return Program(outputs, self.formula.variables, most, grouped=False)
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
            terms, payoffs, variables = self.formula
            slopes = gradient(terms, payoffs[player], player, self.game.spaces[player].dim)
            runs = [(payoffs[player],), *(tuple(run) for _, run in itertools.groupby(slopes, lambda t: t.pattern))]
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

    def as_called(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        return self.written.as_called(actions, seed)

    def in_float32(self, actions: Sequence[Array]) -> Array:
        return self.arrays([action.astype(np.float32) for action in actions])

    def _run(self, program: Program, actions: Sequence[Array], outputs: Sequence[int]) -> list[Array]:
        check_interrupt()
        columns = [np.ascontiguousarray(action.transpose(2, 0, 1)) for action in actions]
        with np.errstate(all="ignore"):
            return program.run(InNumPy(actions[0].dtype, self.values), columns, outputs)


def _held(formula: Formula) -> list[Array]:
    return [np.asarray(variable.numpy()) for variable in formula.variables]


def as_formula(written: TensorUtility, graph: tf.Graph, any_length: bool = False) -> FormulaUtility:
    """The same utility as a formula. Raises Unreadable if its `graph` cannot be read, or the result disagrees."""
    most = None if any_length else _LEAST_INSTRUCTIONS + _INSTRUCTIONS_PER_OP * len(graph.get_operations())
    try:
        utility = FormulaUtility(written, read(graph, written.game.players), most)
        for player in range(written.game.players):  # a gradient can be too long to read where its payoff is not
            utility.gradient_program(player)
        probes = [rows[None, -32:] for rows in probe_points(written, written.game.spaces, 48)]
        called, computed = written.as_called(probes), utility.arrays(probes)
    except (ValueError, TypeError, tf.errors.OpError):
        raise Unreadable("an op in an unusual form") from None
    size = np.abs(np.nan_to_num(called, posinf=0, neginf=0)).max(axis=-1, keepdims=True)
    if not np.isclose(computed, called, rtol=0, atol=_AGREEMENT * size, equal_nan=True).all():
        raise Unreadable("a graph that gives other payoffs than a call")
    return utility
