"""A utility that runs outside TensorFlow: on NumPy arrays, or in plain Python."""

import functools
import math
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np
import tensorflow as tf

from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import OutOfTime, check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.probing.branching import by_branch
from sisams_tf.probing.returns import payoffs_of
from sisams_tf.probing.utility import NO_SEED, Layout, Utility, batch_shape, side_by_side

SLOW_SECONDS = 1e-4
"""Above this for each profile, the millions of payoffs of an ordinary solve would take many minutes."""
_TIMED_FEW, _TIMED_MANY = 3, 256
"""Profiles in the two calls whose times are compared. The second call has fewer if it would last over a second."""
_MEMORY_NUMBERS = 2**22
"""Remembered actions and payoffs. Past this many the memory starts afresh."""


class BlackBox(Utility):
    black_box = True

    def __init__(self, game: Game, layout: Layout) -> None:
        super().__init__(game, layout)
        self.on_trial = True
        """While its layout is being tried, nothing falls back to single calls."""
        self._memory: dict[tuple[int, bytes], Array] = {}
        self._batch_size = _TIMED_MANY

    def measure_cost(self, profiles: Array) -> None:
        """Sets `slow` by what one more profile costs. The overhead of a call on a batch does not count."""

        def seconds(count: int) -> float:
            started = perf_counter()
            self._compute(np.resize(profiles, (count, profiles.shape[1])), 0)
            return perf_counter() - started

        self.on_trial = False
        each = min(seconds(_TIMED_FEW) for _ in range(2)) / _TIMED_FEW
        if each > SLOW_SECONDS and not self.singly:
            self._batch_size = many = int(np.clip(1 / each, 2 * _TIMED_FEW, _TIMED_MANY))
            each = (seconds(many) - each * _TIMED_FEW) / (many - _TIMED_FEW)
        self.slow = each > SLOW_SECONDS

    def tensors(self, actions: Sequence[tf.Tensor], seed: tf.Tensor) -> list[tf.Tensor]:
        shape = (self.game.players, *batch_shape(actions))

        def call(key: Array, *points: Array) -> Array:
            try:
                return self.caller.copy().run(self.arrays, points, key)
            except OutOfTime:  # TensorFlow would print it. The caller's next check raises it again.
                return np.full(shape, np.nan)

        stacked = tf.numpy_function(call, [seed, *(tf.cast(action, tf.float64) for action in actions)], tf.float64)
        return tf.unstack(tf.cast(tf.reshape(stacked, shape), actions[0].dtype))

    def arrays(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        if not self.slow:
            return self.as_called(actions, seed)
        return self._remembered(side_by_side(actions), self._key(seed)).reshape(-1, *batch_shape(actions))

    def as_called(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        batch, key = batch_shape(actions), self._key(seed)
        if self.layout is Layout.BROADCAST:
            return self._batched(actions, key, batch)
        profiles = side_by_side(actions)
        if self.layout is Layout.EXPANDED:
            return self._batched([profiles[:, place].reshape(*batch, -1) for place in self.places], key, batch)
        return self._compute(profiles, key).reshape(-1, *batch)

    def rows(self, profiles: Array, seed: Array = NO_SEED) -> Array:
        return (self._remembered if self.slow else self._compute)(profiles, self._key(seed))

    def _key(self, seed: Array) -> int:
        return (int(seed[0]) * 1_000_003 + int(seed[1])) % 2**32 if self.game.stochastic else 0

    def _remembered(self, profiles: Array, key: int) -> Array:
        if len(self._memory) * (profiles.shape[1] + self.game.players) > _MEMORY_NUMBERS:
            self._memory = {}
        names, memory = [(key, row.tobytes()) for row in profiles], self._memory
        missing = list({name: row for row, name in enumerate(names) if name not in memory}.values())
        size = 1 if self.singly else self._batch_size  # so that a deadline is seen, and loses nothing
        for at in range(0, len(missing), size):
            rows = missing[at : at + size]
            memory.update(zip([names[row] for row in rows], self._compute(profiles[rows], key).T, strict=True))
        return np.array([memory[name] for name in names]).T

    def _compute(self, profiles: Array, key: int) -> Array:
        if self.singly:
            return self._one_by_one(key, profiles)
        if self.layout is Layout.BRANCHING:
            check_interrupt()
            singly = None if self.on_trial else functools.partial(self._one_by_one, key)
            with np.errstate(all="ignore"):
                return by_branch(lambda lanes: payoffs_of(self.game, lanes, key, ()), profiles, singly)
        if self.layout is Layout.FLAT:
            return self._batched([profiles[:, place] for place in self.places], key, (len(profiles),))
        return self._batched([profiles[None, :, place] for place in self.places], key, (1, len(profiles)))[:, 0]

    def _batched(self, actions: Sequence[Array], key: int, batch: tuple[int, ...]) -> Array:
        check_interrupt()
        payoffs = np.empty((self.game.players, *batch))
        # Copies, because a simulator may write to its arguments.
        shaped = [(own if s.shape else own[..., 0]).copy() for own, s in zip(actions, self.game.spaces, strict=True)]
        with np.errstate(all="ignore"):  # payoffs that are not finite are reported by whoever asked for them
            for player, payoff in enumerate(payoffs_of(self.game, shaped, key, batch)):
                payoffs[player] = payoff
        return payoffs

    def _one_by_one(self, key: int, profiles: Array) -> Array:
        game, results = self.game, list[Any]()
        columns: list[Any] = []
        for space, place in zip(game.spaces, self.places, strict=True):
            own = profiles[:, place].copy()
            columns.append(own if space.shape else own[:, 0] if self.layout is Layout.SINGLE else own[:, 0].tolist())
        with np.errstate(all="ignore"):
            for actions in zip(*columns, strict=True):
                check_interrupt()
                try:
                    results.append(payoffs_of(game, actions, key, ()))
                except (ArithmeticError, ValueError) as error:  # plain Python raises where NumPy returns NaN
                    if isinstance(error, ValueError) and not _is_domain_error(error):
                        raise
                    results.append([math.nan] * game.players)
        table = np.array(results)
        return np.where(table.imag == 0, table.real, np.nan).T if table.dtype.kind == "c" else table.astype(float).T


def _is_domain_error(error: ValueError) -> bool:
    return any(words in str(error) for words in ("math domain error", "expected a positive", "expected a nonnegative"))
