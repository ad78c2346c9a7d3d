"""A utility that TensorFlow can trace."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.probing.leniency import lenient
from sisams_tf.probing.returns import payoffs_of
from sisams_tf.probing.utility import NO_SEED, Layout, Utility, batch_shape, padded, side_by_side

_MOST_PLAYERS_EAGER = 8
"""With more, a call has so many ops that one graph for all calls soon repays its tracing."""
_BLOCK = 1024
"""Profiles in a call of that graph."""


class TensorUtility(Utility):
    """`repaired` traces it with the rules of `leniency`."""

    def __init__(self, game: Game, layout: Layout, repaired: bool = False) -> None:
        super().__init__(game, layout)
        self.repaired = repaired
        # Repairs need a graph, and `vectorized_map` would make a new one on each call.
        self._needs_graph = repaired or self.singly
        self._traces: dict[Any, Any] = {}

    def direct(self, actions: Sequence[tf.Tensor], seed: tf.Tensor) -> list[tf.Tensor]:
        """`tensors`, outside a graph."""
        return (self.traced(actions) if self._needs_graph else self.tensors)(actions, seed)

    def traced(self, actions: Sequence[tf.Tensor]) -> Any:
        """The graph for these shapes. One `tf.function` for all shapes would warn the user of its retracing."""
        specs = tuple(tf.TensorSpec(action.shape, action.dtype) for action in actions)
        if specs not in self._traces:
            function = tf.function(lambda actions, seed: self.tensors(actions, seed), autograph=False)
            self._traces[specs] = function.get_concrete_function(list(specs), tf.TensorSpec([2], tf.int32))
        return self._traces[specs]

    def tensors(self, actions: Sequence[tf.Tensor], seed: tf.Tensor) -> list[tf.Tensor]:
        batch = batch_shape(actions)
        if self.layout is Layout.BROADCAST:
            return self._call(actions, seed, batch)
        actions = [tf.broadcast_to(action, [*batch, action.shape[-1]]) for action in actions]
        if self.layout is Layout.EXPANDED:
            return self._call(actions, seed, batch)
        rows = [tf.reshape(action, [-1, action.shape[-1]]) for action in actions]
        if self.singly:
            payoffs = tf.vectorized_map(lambda profile: self._call(profile, seed, ()), rows, warn=False)
        else:
            payoffs = self._call(rows, seed, (math.prod(batch),))
        return [tf.reshape(payoff, batch) for payoff in payoffs]

    def arrays(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        if not self._needs_graph and self.game.players <= _MOST_PLAYERS_EAGER:
            return self.as_called(actions, seed)
        profiles, blocks = side_by_side(actions), []
        for at in range(0, len(profiles), _BLOCK):
            check_interrupt()
            blocks.append(
                self._block(tf.constant(padded(profiles[at : at + _BLOCK], _BLOCK).T), tf.constant(seed, tf.int32))
            )
        return np.hstack(blocks)[:, : len(profiles)].reshape(-1, *batch_shape(actions))

    def as_called(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        check_interrupt()
        self._traces.clear()  # a graph would still hold the Python values that it was traced with
        return np.stack(self.direct([tf.constant(action) for action in actions], tf.constant(seed, tf.int32)))

    def own_slopes(self, points: Sequence[Array]) -> list[Array]:
        actions, slopes = [tf.constant(rows[None]) for rows in points], super().own_slopes(points)
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(actions)
            payoffs = self.direct(actions, tf.constant(NO_SEED))
        for player, (payoff, action) in enumerate(zip(payoffs, actions, strict=True)):
            with contextlib.suppress(LookupError):  # an op with no registered gradient
                slopes[player] = tape.gradient(payoff, action, unconnected_gradients="zero")[0].numpy()
        return slopes

    def single_graph(self) -> tf.Graph:
        """A fresh trace on one profile."""
        batch = () if self.singly else (1,) if self.layout is Layout.FLAT else (1, 1)
        specs = [tf.TensorSpec([*batch, space.dim], tf.float64) for space in self.game.spaces]
        function = tf.function(lambda actions: self._call(actions, tf.constant(NO_SEED), batch), autograph=False)
        return function.get_concrete_function(specs).graph

    def columns(self, profiles: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        """`[players, count]`, for `[all dims, count]`."""
        parts = tf.split(profiles, [space.dim for space in self.game.spaces])
        return tf.concat(self.tensors([tf.transpose(part)[None] for part in parts], seed), axis=0)

    @functools.cached_property
    def _block(self) -> Any:
        specs = tf.TensorSpec([self.places[-1].stop, _BLOCK], tf.float64), tf.TensorSpec([2], tf.int32)
        return tf.function(self.columns, autograph=False).get_concrete_function(*specs)

    def _call(self, actions: Sequence[tf.Tensor], seed: tf.Tensor, batch: tuple[int, ...]) -> list[tf.Tensor]:
        spaces, dtype = self.game.spaces, actions[0].dtype
        shaped = [own if space.shape else tf.squeeze(own, -1) for own, space in zip(actions, spaces, strict=True)]
        with lenient(self.repaired):
            payoffs = payoffs_of(self.game, shaped, seed, batch)
        payoffs = [tf.cast(tf.convert_to_tensor(payoff, dtype_hint=dtype), dtype) for payoff in payoffs]
        return [own if own.shape == batch else tf.broadcast_to(own, tf.constant(batch, tf.int32)) for own in payoffs]
