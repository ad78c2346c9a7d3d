"""Float64 payoffs of trial actions against opposing profiles, in blocks of a few fixed shapes.

Fixed shapes bound the memory, and keep XLA from compiling again whenever a support changes size.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.metagame.paired import CHUNK_NUMBERS, Draws, Paired, mean_over_draws
from sisams_tf.probing.checks import explain, nudge, undefined_payoff
from sisams_tf.probing.compiling import Compiled
from sisams_tf.probing.survey import Survey
from sisams_tf.probing.utility import padded, side_by_side

Shape = tuple[int, int]

_SHAPES = ((128, 64), (256, 256), (16, 4096))
"""Blocks for a climb, for a cover, and for the many profiles of several opponents. Each shape is a compilation."""
_STOCHASTIC_SHAPES = ((16, 4), (256, 4), (64, 64))
"""Smaller, because a padded cell is paid for in every draw."""
_BLACK_BOX_CELLS, _BLACK_BOX_COLUMNS = 2**16, 4096
"""NumPy needs no padding, and blocks of this size keep its temporaries in the cache."""
_CALL_COST = 20_000
"""The cost of a trip from Python to XLA, in payoff cells."""
_MOST_PLAYERS_COMPILED, _FEW_COLUMNS = 3, 16
"""With more players, a compilation for each repays itself only against more opposing profiles than this."""
_CHECKED = slice(-12, None)
"""The probes at which compiled payoffs are checked. They lie off the ties, which rounding may break either way."""


class Kernels:
    """`trials` is `[rows, dim]`. `profiles` is `[columns, all dims]`: the opponents' actions side by side."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.spaces = survey.game.spaces
        self.paired = Paired(survey)
        self._compiled: dict[tuple[int, Shape, bool], Compiled] = {}
        self._checked: set[int] = set()
        self._traces_faithfully = not survey.utility.black_box

    def compiles(self, columns: int) -> bool:
        """Whether payoffs against this many opposing profiles come from compiled code."""
        return self._traces_faithfully and (len(self.spaces) <= _MOST_PLAYERS_COMPILED or columns > _FEW_COLUMNS)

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
        if not np.isfinite(table).all() and not any(space.roomy for space in self.spaces):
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
            if self.compiles(len(profiles)) and self._agrees(player, shape):
                block = self._run(player, shape, trials[rows], profiles[columns], draws)
                table[rows, columns] = block[:, : len(profiles[columns])]
            else:
                table[rows, columns] = self._uncompiled(player, trials[rows], profiles[columns], draws)
        return table

    def _agrees(self, player: int, shape: Shape) -> bool:
        """Checks once that the compiled payoffs are those of the utility as called, and falls back until they are."""
        survey = self.survey
        if player in self._checked or survey.game.stochastic:  # XLA draws other numbers, from the same distribution
            return True
        actions = [rows[_CHECKED] for rows in survey.probes]
        trials = actions.pop(player)
        profiles = np.hstack(actions) if actions else np.empty((1, 0))
        called = self._uncompiled(player, trials, profiles, Draws())
        share = max(1e-9, 100 * survey.rounding)
        while self._traces_faithfully:
            compiled = self._run(player, shape, trials, profiles, Draws())[:, : len(profiles)]
            if np.allclose(compiled, called, rtol=share, atol=share * survey.ranges[player], equal_nan=True):
                self._checked.add(player)
                break
            how, instead = ("under XLA", "as a plain graph") if survey.use_xla else ("as a graph", "directly")
            survey.notify(
                f"The utility gives other payoffs {how} than when it is called, so it runs {instead}, which is slower."
            )
            self._traces_faithfully, survey.use_xla = survey.use_xla, False
        return self._traces_faithfully

    def _uncompiled(self, player: int, trials: Array, profiles: Array, draws: Draws) -> Any:
        actions = self._seated(player, trials[:, None], profiles[None])
        if not self.survey.utility.black_box:
            return self.paired.raw(side_by_side(actions), draws)[player].reshape(len(trials), -1)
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
        if not self.compiles(columns):
            cells = min(_BLACK_BOX_CELLS, max(1, CHUNK_NUMBERS // self.paired.dim))
            shape = (cells // (width := min(columns, _BLACK_BOX_COLUMNS, cells)), width)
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
        parts: list[Any] = [draws, padded(trials, shape[0]).T.ravel(), padded(profiles, shape[1]).T.ravel()]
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
        return mean_over_draws(one_draw, draws, [rows, 1 + own if with_slopes else columns])
