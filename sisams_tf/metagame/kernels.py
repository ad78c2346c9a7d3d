"""Float64 payoffs of trial actions against opposing profiles, in blocks of a few fixed shapes.

Fixed shapes bound the memory, and keep XLA from compiling again whenever a support changes size.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.probing.checks import explain, nudge, undefined_payoff
from sisams_tf.probing.compiling import Compiled
from sisams_tf.probing.survey import Survey

Shape = tuple[int, int]

_SHAPES = ((128, 64), (256, 256), (16, 4096))
"""Blocks for a climb, for a cover, and for the many profiles of several opponents. Each shape is a compilation."""
_STOCHASTIC_SHAPES = ((16, 4), (256, 4), (64, 64))
"""Smaller, because a padded cell is paid for in every draw."""
_BLACK_BOX_CELLS, _BLACK_BOX_COLUMNS = 2**16, 4096
"""NumPy needs no padding, and blocks of this size keep its temporaries in the cache."""
_CALL_COST = 20_000
"""The cost of a trip from Python to XLA, in payoff cells."""


class Draws(NamedTuple):
    """A stochastic utility is averaged over the seeds (key, 0) to (key, count - 1)."""

    key: int = 0
    count: int = 1  # type: ignore[assignment]


class Kernels:
    """`trials` is `[rows, dim]`. `profiles` is `[columns, all dims]`: the opponents' actions side by side."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.spaces = survey.game.spaces
        self._compiled: dict[tuple[int, Shape, bool], Compiled] = {}

    def table(self, player: int, trials: Array, profiles: Array, draws: Draws) -> Array:
        """`[rows, columns]` payoffs. A cell that is not finite takes the payoff just beside it."""
        table = self._raw_table(player, trials, profiles, draws)
        if math.isfinite(table.sum()):
            return table
        broken = ~np.isfinite(table)
        rows, columns = np.flatnonzero(broken.any(axis=1)), np.flatnonzero(broken.any(axis=0))
        own, others = self.nudged(player, trials[rows], profiles[columns])
        part = np.ix_(rows, columns)
        table[part] = np.where(broken[part], self._raw_table(player, own, others, draws), table[part])
        if not np.isfinite(table).all() and all(space.bounded for space in self.spaces):
            row, column = np.argwhere(~np.isfinite(table))[0]
            actions = self._seated(player, trials[row], profiles[column])
            raise undefined_payoff(self.spaces, player, actions, table[row, column])
        return table

    def slopes(self, player: int, trials: Array, profiles: Array, weights: Array, draws: Draws) -> Array:
        """`[rows, 1 + dim]`: each trial's weighted payoff, then its gradient."""
        result = np.zeros((len(trials), 1 + trials.shape[1]))
        for rows, columns, shape in self._blocks(len(trials), len(profiles), draws):
            result[rows] += self._run(player, shape, trials[rows], profiles[columns], draws, weights[columns])
        return result

    def nudged(self, player: int, trials: Array, profiles: Array) -> tuple[Array, Array]:
        actions = self._seated(player, trials, profiles)
        moved = [nudge(self.spaces[seat], action, seat) for seat, action in enumerate(actions)]
        return moved.pop(player), np.hstack([profiles[:, :0], *moved])

    def _seated(self, player: int, own: Any, profiles: Any) -> list[Any]:
        """Every player's action, in the order of the utility's arguments."""
        actions, start = [], 0
        for seat, space in enumerate(self.spaces):
            actions.append(own if seat == player else profiles[..., start : start + space.dim])
            start += 0 if seat == player else space.dim
        return actions

    def _raw_table(self, player: int, trials: Array, profiles: Array, draws: Draws) -> Array:
        table = np.empty((len(trials), len(profiles)))
        for rows, columns, shape in self._blocks(len(trials), len(profiles), draws):
            if self.survey.game.black_box:
                table[rows, columns] = self._black_box(player, trials[rows], profiles[columns], draws)
            else:
                block = self._run(player, shape, trials[rows], profiles[columns], draws)
                table[rows, columns] = block[:, : len(profiles[columns])]
        return table

    def _black_box(self, player: int, trials: Array, profiles: Array, draws: Draws) -> Any:
        actions = self._seated(player, trials[:, None], profiles[None])
        seeds = [np.array([draws.key, draw]) for draw in range(draws.count)]
        try:
            return sum(self.survey.utility.arrays(actions, seed)[player] for seed in seeds) / draws.count
        except Exception as error:
            raise explain(error) from None

    def _blocks(self, rows: int, columns: int, draws: Draws) -> Iterator[tuple[slice, slice, Shape]]:
        def cost(shape: Shape) -> int:
            calls = math.ceil(rows / shape[0]) * math.ceil(columns / shape[1])
            return calls * (_CALL_COST + shape[0] * shape[1] * draws.count * self.spaces[0].dim)

        shape = min(_STOCHASTIC_SHAPES if self.survey.game.stochastic else _SHAPES, key=cost)
        if not self.spaces[1:]:  # with no opponents, one column is all there is
            shape = (shape[0], 1)
        if self.survey.game.black_box:
            shape = (_BLACK_BOX_CELLS // min(columns, _BLACK_BOX_COLUMNS), min(columns, _BLACK_BOX_COLUMNS))
        for row in range(0, rows, shape[0]):
            for column in range(0, columns, shape[1]):
                check_interrupt()
                yield slice(row, row + shape[0]), slice(column, column + shape[1]), shape

    def _run(
        self, player: int, shape: Shape, trials: Array, profiles: Array, draws: Draws, weights: Array | None = None
    ) -> Array:
        """One block: its slopes if `weights` are given, and otherwise its table."""
        key = (player, shape, weights is not None)
        if key not in self._compiled:
            self._compiled[key] = Compiled(self.survey, functools.partial(self._kernel, *key))
        # Everything travels in one vector, because each tensor that crosses from Python has a price.
        parts: list[Any] = [draws, _pad(trials, shape[0]).T.ravel(), _pad(profiles, shape[1]).T.ravel()]
        if weights is not None:
            parts += [weights, np.zeros(shape[1] - len(weights))]
        return np.asarray(self._compiled[key](tf.constant(np.concatenate(parts))))[: len(trials)]

    def _kernel(self, player: int, shape: Shape, with_slopes: bool, packed: tf.Tensor) -> tf.Tensor:
        rows, columns = shape
        own = self.spaces[player].dim
        others = sum(space.dim for space in self.spaces) - own
        draws, trials, profiles, weights = tf.split(packed, [2, own * rows, others * columns, columns * with_slopes])
        draws = tf.cast(draws, tf.int32)
        trials, profiles = (
            tf.transpose(tf.reshape(trials, [own, rows])),
            tf.transpose(tf.reshape(profiles, [others, columns])),
        )

        def table(seed: tf.Tensor) -> tf.Tensor:
            return self.survey.utility.tensors(self._seated(player, trials[:, None], profiles[None]), seed)[player]

        def slopes(seed: tf.Tensor) -> tf.Tensor:
            with tf.GradientTape() as tape:
                tape.watch(trials)
                values = tf.reduce_sum(table(seed) * weights, axis=1)
            return tf.concat([values[:, None], tape.gradient(values, trials, unconnected_gradients="zero")], axis=1)

        one_draw = slopes if with_slopes else table
        if not self.survey.game.stochastic:
            return one_draw(draws)
        _, total = tf.while_loop(
            lambda draw, _: draw < draws[1],
            lambda draw, total: (draw + 1, total + one_draw(tf.stack([draws[0], draw]))),
            (0, tf.zeros([rows, 1 + own if with_slopes else columns], tf.float64)),
        )
        return total / tf.cast(draws[1], tf.float64)


def _pad(rows: Array, count: int) -> Array:
    """Fills up with copies of a real row, where the utility is sure to be defined."""
    return rows if len(rows) == count else np.concatenate([rows, np.repeat(rows[:1], count - len(rows), axis=0)])
