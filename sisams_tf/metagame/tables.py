"""The metagame inside a TensorFlow graph: what each atom earns against the other players' weights.

Both forms return one shard's part of each player's payoff vector. The parts add up to the whole, and so do their
gradients, which is all that splitting over replicas needs.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from sisams_tf.probing.utility import Utility

Tensors = Sequence[tf.Tensor]

MAX_CELLS = 2**20
"""With three or more players, a larger tensor is sampled instead."""
SAMPLES = 512
"""Profiles for each step. Their noise averages out over the steps."""


class Shard(NamedTuple):
    replica: tf.Tensor | int = 0
    replicas: int = 1

    def rows(self, count: int) -> tuple[tf.Tensor, tf.Tensor]:
        """This shard's row numbers, padded to a common length, and which of them are real."""
        length = math.ceil(count / self.replicas)
        rows = self.replica * length + tf.range(length)
        return tf.minimum(rows, count - 1), rows < count


def is_sampled(sizes: Sequence[int]) -> bool:
    return len(sizes) > 2 and math.prod(sizes) > MAX_CELLS


def cell_count(sizes: Sequence[int]) -> int:
    """How many profiles one iteration evaluates."""
    return SAMPLES * sum(sizes) if is_sampled(sizes) else math.prod(sizes)


def tensor_payoffs(utility: Utility, supports: Tensors, weights: Tensors, seed: tf.Tensor, shard: Shard) -> Tensors:
    """From the full tensor, held as a matrix: player 0's atoms down, every profile of the others across."""
    sizes = [support.shape[0] for support in supports]
    first, first_weights = supports[0], weights[0]
    if shard.replicas > 1:
        rows, real = shard.rows(sizes[0])
        first, first_weights = tf.gather(first, rows), tf.gather(first_weights, rows) * tf.cast(real, first.dtype)

    def axes(player: int) -> list[int]:
        return [math.prod(sizes[1:player]), sizes[player], math.prod(sizes[player + 1 :])]

    def across(values: tf.Tensor, player: int) -> tf.Tensor:
        tail = list(values.shape[1:])
        return tf.reshape(tf.broadcast_to(tf.reshape(values, [1, -1, 1, *tail]), axes(player) + tail), [-1, *tail])

    others = range(1, len(sizes))
    tables = utility.tensors([first[:, None], *(across(supports[j], j)[None] for j in others)], seed)
    chances = {j: across(weights[j], j) for j in others}
    payoffs = [tf.reduce_sum(tables[0] * math.prod(chances.values()), axis=1)]
    if shard.replicas > 1:
        payoffs[0] = tf.math.unsorted_segment_sum(payoffs[0] * tf.cast(real, first.dtype), rows, sizes[0])
    for i in others:
        columns = tf.reduce_sum(tables[i] * first_weights[:, None], axis=0)
        columns *= math.prod(chances[j] for j in others if j != i)
        payoffs.append(tf.reduce_sum(tf.reshape(columns, axes(i)), axis=[0, 2]))
    return payoffs


def sampled_payoffs(utility: Utility, supports: Tensors, weights: Tensors, seed: tf.Tensor, shard: Shard) -> Tensors:
    """From sampled profiles, at a cost that is quadratic in the players.

    Profiles are drawn from the weights mixed with a little of the uniform, so that light atoms get a gradient too.
    Importance ratios undo that, and carry the derivative with respect to the weights.
    """
    players, dtype = len(supports), supports[0].dtype
    unit = tf.random.stateless_uniform([players, SAMPLES, 1], seed + [0, 2**30], dtype=dtype)
    rows, real = shard.rows(SAMPLES)
    profiles, ratios = [], []
    for player, (support, own) in enumerate(zip(supports, weights, strict=True)):
        proposal = tf.stop_gradient(own + (1 / own.shape[0] - own) / players)
        picks = tf.reduce_sum(tf.cast(unit[player] > tf.cumsum(proposal)[:-1], tf.int32), axis=1)
        profiles.append(tf.gather(support, tf.gather(picks, rows))[None])
        ratios.append(tf.gather(own / proposal, picks))
    payoffs = []
    for i in range(players):
        table = utility.tensors([*profiles[:i], supports[i][:, None], *profiles[i + 1 :]], seed)[i]
        importance = math.prod(ratios[:i] + ratios[i + 1 :])
        importance = tf.gather(importance / tf.reduce_sum(importance), rows) * tf.cast(real, dtype)
        payoffs.append(tf.reduce_sum(table * importance, axis=1))
    return payoffs
