"""The step on a metagame that is too large for the cache: one pass over it, a block at a time, with no table stored.

The slopes seem to need a second pass, since mixes and gains come from the payoffs. But an atom's slope is only scaled
by its mix, and the gains are one best atom less the weights, of which only that atom's row has to wait.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from sisams_tf.core.spaces import Space
from sisams_tf.payoffs.dispatch import widening
from sisams_tf.sisams.step import Step
from sisams_tf.sisams.tensor import Shard, Tensors, is_sampled, tensor_payoffs

_CACHED_NUMBERS, _BLOCK_NUMBERS = 2**20, 2**19
"""Coordinates of cells. A larger table than the first is cut into blocks of the second."""


def _numbers(sizes: Sequence[int], spaces: Sequence[Space]) -> float:
    return math.prod(sizes) * max(space.dim for space in spaces) / widening()


def needs_blocks(sizes: Sequence[int], spaces: Sequence[Space]) -> bool:
    return not is_sampled(sizes) and _numbers(sizes, spaces) > _CACHED_NUMBERS


class StepInBlocks(Step):
    def linearised(self, x: Tensors, w: Tensors, seed: tf.Tensor) -> tuple[Tensors, Callable[..., Any]]:
        u, x_slopes, w_slopes = self.summed(self._all_blocks)(x, w, seed)

        def slopes(mixes: Tensors, _: Tensors) -> tuple[Tensors, Tensors]:
            of_best = self._best_rows(x, w, seed, [tf.argmax(mix) for mix in mixes])
            scaled = [mix[:, None] * own for mix, own in zip(mixes, x_slopes, strict=True)]
            return scaled, list(map(tf.subtract, of_best, w_slopes))

        return u, slopes

    def _all_blocks(self, shard: Shard, x: Tensors, w: Tensors, seed: tf.Tensor) -> Any:
        sizes = [own.shape[0] for own in x] * (len(self.rule.spaces) // len(x))
        count = math.ceil(min(sizes[0], _numbers(sizes, self.rule.spaces) / _BLOCK_NUMBERS) / shard.replicas)
        ones = [tf.ones_like(own) for own in w]
        weighed = [own / self.rule.unit(i, own.dtype) for i, own in enumerate(w)]

        def add_block(index: tf.Tensor, totals: Any) -> tuple[tf.Tensor, Any]:
            block = Shard(shard.replica * count + index, shard.replicas * count)
            part = self.payoffs(block, x, w, seed), *self.slopes(block, x, w, seed, ones, weighed)
            return index + 1, tf.nest.map_structure(tf.add, totals, part)

        zeros = tf.nest.map_structure(tf.zeros_like, (list(w), list(x), list(w)))
        return tf.while_loop(lambda index, _: index < count, add_block, (0, zeros), parallel_iterations=1)[1]

    def _best_rows(self, x: Tensors, w: Tensors, seed: tf.Tensor, best: Tensors) -> Tensors:
        """The gradient in the weights of what the `best` atoms earn in all."""
        payoffs = functools.partial(tensor_payoffs, self.rule.survey.for_steps, seed=seed, shard=Shard())
        with tf.GradientTape() as tape:
            tape.watch(w)
            (supports, weights), earned = self.per_player(x, w), []
            for i, atom in enumerate(best):
                alone = [*supports[:i], tf.gather(supports[i], atom[None]), *supports[i + 1 :]]
                certain = [*weights[:i], tf.ones([1], w[i].dtype), *weights[i + 1 :]]
                earned.append(payoffs(alone, certain)[i] / self.rule.unit(i, w[i].dtype))
        return list(map(tf.convert_to_tensor, tape.gradient(earned, w, unconnected_gradients="zero")))
