"""Expected payoffs inside a graph, summed over the opponents' profiles in a loop of tiles.

The loop's length is an argument, so one compilation serves every support size, and no padding is paid for. Trials lie
on the last axis, along the processor's vector registers, and a tile fits in its cache.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.dispatch import widening
from sisams_tf.metagame.paired import Draws, mean_over_draws
from sisams_tf.probing.utility import Utility, padded

TILE_NUMBERS, _WIDEST_TILE = 128, 16
"""A tile's opposing profiles times a trial's coordinates, and the most profiles."""
_FIRST_CAPACITY, _GROWTH = (1024, 8192), 32
"""The profiles that a compilation has room for, with two players and with more, and what each next one multiplies."""


class Opposition(NamedTuple):
    tiles: tf.Tensor
    """`[room, 1 + their dims, tile]`: each profile's weight, and then the opponents' actions."""
    counts: tf.Tensor
    """The seeds' key, the number of draws, and the number of tiles in use."""


def opposition(spaces: Sequence[Space], profiles: Array, weights: Array, draws: Draws, dtype: Any) -> Opposition:
    width = int(np.clip(TILE_NUMBERS // max(space.dim for space in spaces), 2, _WIDEST_TILE)) * widening()
    width, capacity = width if spaces[1:] else 1, _FIRST_CAPACITY[len(spaces) > 2]
    while capacity < len(weights):
        capacity *= _GROWTH
    used = math.ceil(len(weights) / width)
    rows = np.column_stack([np.pad(weights, (0, used * width - len(weights))), padded(profiles, used * width)])
    tiles = np.zeros((math.ceil(capacity / width), rows.shape[1], width), dtype)
    tiles[:used] = rows.reshape(used, width, -1).swapaxes(1, 2)
    return Opposition(tf.constant(tiles), tf.constant([*draws, used], tf.int32))


def seated(spaces: Sequence[Space], player: int, own: Any, profiles: Any) -> list[Any]:
    """Every player's action, in the order of the utility's arguments. `profiles` has the others' side by side."""
    actions, start = [], 0
    for seat, space in enumerate(spaces):
        actions.append(own if seat == player else profiles[..., start : start + space.dim])
        start += 0 if seat == player else space.dim
    return actions


def expected(utility: Utility, player: int, trials: tf.Tensor, against: Opposition, with_slopes: bool) -> tf.Tensor:
    """For `trials` of shape `[dim, count]`, a row of payoffs, and under it a row for each slope if they are wanted."""
    key, draws, tiles = tf.unstack(against.counts)
    shape = [1 + with_slopes * trials.shape[0], trials.shape[1]]

    def on_tile(index: tf.Tensor, seed: tf.Tensor) -> tf.Tensor:
        weights, profiles = tf.split(tf.gather(against.tiles, index), [1, -1])
        with tf.GradientTape(watch_accessed_variables=False) as tape:
            tape.watch([trials] * with_slopes)
            own, others = tf.expand_dims(tf.transpose(trials), 0), tf.expand_dims(tf.transpose(profiles), 1)
            payoffs = utility.own_tensor(player, seated(utility.game.spaces, player, own, others), seed)
            values = tf.reduce_sum(payoffs * tf.transpose(weights), axis=0, keepdims=True)
        if not with_slopes:
            return values
        return tf.concat([values, tape.gradient(values, trials, unconnected_gradients="zero")], axis=0)

    def one_draw(seed: tf.Tensor) -> tf.Tensor:
        return tf.while_loop(
            lambda index, _: index < tiles,
            lambda index, total: (index + 1, total + on_tile(index, seed)),
            (0, tf.zeros(shape, trials.dtype)),
        )[1]

    seeds = tf.stack([key, draws])
    return mean_over_draws(one_draw, seeds, shape) if utility.game.stochastic else one_draw(seeds)
