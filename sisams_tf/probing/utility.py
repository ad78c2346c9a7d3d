"""The one way in which the package calls a user's utility.

Every call has two leading axes: each action is `[rows or 1, columns or 1, dim]`, and each payoff comes back
as `[rows, columns]`.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array

NO_SEED = np.zeros(2, np.int32)


class Utility:
    """Adapts a game's utility to tensors (for graphs) and to arrays (for everything else).

    `expand` broadcasts the actions before the call, for utilities that stack them. `singly` maps the utility over
    single profiles.
    """

    def __init__(self, game: Game, *, expand: bool = False, singly: bool = False) -> None:
        self.game = game
        self.singly = singly or not game.vectorized
        self.expand = expand or self.singly
        # Eagerly, `vectorized_map` would trace again on each call.
        self._eager = tf.function(self.tensors, autograph=False) if self.singly else self.tensors

    def tensors(self, actions: Sequence[tf.Tensor], seed: tf.Tensor) -> list[tf.Tensor]:
        batch, dtype = _batch_shape(actions), actions[0].dtype
        if self.game.black_box:
            inputs = [seed, *(tf.cast(action, tf.float64) for action in actions)]
            stacked = tf.numpy_function(lambda key, *points: self.arrays(points, key), inputs, tf.float64)
            return tf.unstack(tf.cast(tf.reshape(stacked, [self.game.players, *batch]), dtype))
        if self.expand:
            actions = [tf.broadcast_to(action, [*batch, action.shape[-1]]) for action in actions]
        if self.singly:
            rows = [tf.reshape(action, [-1, action.shape[-1]]) for action in actions]
            mapped = tf.vectorized_map(lambda profile: self._call_tensors(profile, seed, ()), rows, warn=False)
            return [tf.reshape(payoff, batch) for payoff in mapped]
        return self._call_tensors(actions, seed, batch)

    def arrays(self, actions: Sequence[Array], seed: Array = NO_SEED) -> Array:
        """`[players, rows, columns]`, computed at once with no graph."""
        if not self.game.black_box:
            return np.stack(self._eager([tf.constant(action) for action in actions], tf.constant(seed, tf.int32)))
        batch, key = _batch_shape(actions), (int(seed[0]) * 1_000_003 + int(seed[1])) % 2**32
        if self.expand:
            actions = [np.broadcast_to(action, (*batch, action.shape[-1])) for action in actions]
        payoffs = np.empty((self.game.players, *batch))
        with np.errstate(all="ignore"):  # payoffs that are not finite are reported by whoever asked for them
            if self.singly:
                for cell in np.ndindex(batch):
                    payoffs[:, *cell] = self._call_single([action[cell].copy() for action in actions], key)
            else:
                # Copies, because a simulator may write to its arguments.
                for player, payoff in enumerate(self._call([action.copy() for action in actions], key, batch)):
                    payoffs[player] = payoff
        return payoffs

    def _call_single(self, actions: Sequence[Array], key: int) -> Sequence[Any]:
        check_interrupt()
        try:
            return self._call(actions, key, ())
        except ArithmeticError:  # plain Python raises where NumPy returns NaN
            return [np.nan] * self.game.players

    def _call_tensors(self, actions: Sequence[tf.Tensor], seed: tf.Tensor, batch: tuple[int, ...]) -> list[tf.Tensor]:
        dtype = actions[0].dtype
        payoffs = [tf.convert_to_tensor(payoff, dtype_hint=dtype) for payoff in self._call(actions, seed, batch)]
        return [tf.broadcast_to(tf.cast(payoff, dtype), tf.constant(batch, tf.int32)) for payoff in payoffs]

    def _call(self, actions: Sequence[Any], seed: Any, batch: tuple[int, ...]) -> Sequence[Any]:
        game = self.game
        shaped = [
            action if space.shape else action[..., 0][()] if game.black_box else tf.squeeze(action, -1)
            for action, space in zip(actions, game.spaces, strict=True)
        ]
        function = functools.partial(game.utility, seed=seed) if game.stochastic else game.utility
        return _one_per_player(function(*shaped), game.players, batch)


def _batch_shape(actions: Sequence[Any]) -> tuple[int, int]:
    return max(action.shape[0] for action in actions), max(action.shape[1] for action in actions)


def _shape(value: Any) -> tuple[int | None, ...] | None:
    shape = getattr(value, "shape", ())
    return None if isinstance(shape, tf.TensorShape) and shape.rank is None else tuple(shape)


def _one_per_player(result: Any, players: int, batch: tuple[int, ...]) -> Sequence[Any]:
    if result is None:
        raise InputError("The utility returned nothing; end it with a return of one payoff per player.")
    if hasattr(result, "__next__"):
        result = list(result)
    if not isinstance(result, tuple | list):
        shape = _shape(result) or ()
        stacked = len(shape) == len(batch) + 1 and shape[0] == players
        result = [result[player] for player in range(players)] if stacked else [result]
    if len(result) != players:
        cause = f"player {len(result)} has none" if len(result) < players else f"there is no player {players}"
        raise InputError(
            f"The utility returned {len(result)} payoff{'s' * (len(result) != 1)} for {players} "
            f"player{'s' * (players != 1)}, so {cause}; return a tuple with one payoff per player"
            f"{', or use Game.zero_sum' if (len(result), players) == (1, 2) else ''}."
        )
    for player, payoff in enumerate(result):
        shape = _shape(payoff) or ()
        fits = len(shape) == len(batch) and all(a in (None, 1, b) for a, b in zip(shape, batch, strict=True))
        if shape and not fits:
            raise InputError(
                f"Player {player}'s payoff has shape {list(shape)} for a batch of actions of shape {list(batch)}; "
                "return one number per profile: index actions as x[..., 0] and reduce them with axis=-1."
            )
    return result
