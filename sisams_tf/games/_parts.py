"""Pieces that several games share, laid out so that XLA can vectorise them."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from sisams_tf.core.errors import InputError, require_number

_LONG_AXIS = 16
"""An axis longer than this fills the processor's vector registers by itself."""


def is_long(action: tf.Tensor) -> bool:
    """Whether XLA can vectorise over the action's coordinates. If not, unstacking them is several times faster."""
    return bool(action.shape[-1] > _LONG_AXIS)


def squared_distance(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
    if is_long(x):
        return tf.reduce_sum(tf.square(x - y), axis=-1)
    return sum(tf.square(a - b) for a, b in zip(tf.unstack(x, axis=-1), tf.unstack(y, axis=-1), strict=True))


def shares(bids: Sequence[tf.Tensor], beta: float) -> list[tf.Tensor]:
    """Each player's share of a prize: a softmax over the players, or an argmax that splits ties."""
    if len(bids) == 2:
        lead = bids[0] - bids[1]
        first = (1 + tf.sign(lead)) / 2 if math.isinf(beta) else tf.sigmoid(beta * lead)
        return [first, 1 - first]
    top = tf.stop_gradient(functools.reduce(tf.maximum, bids))
    claims = [tf.cast(bid == top, bid.dtype) if math.isinf(beta) else tf.exp(beta * (bid - top)) for bid in bids]
    total = sum(claims)
    return [claim / total for claim in claims]


def positive_numbers(name: str, given: Sequence[float] | None, count: int) -> list[float]:
    """`count` numbers, all 1 by default."""
    if given is None or (np.ndim(given) == 1 and len(given) == 0):
        return [1.0] * count
    if np.shape(given) != (count,):
        raise InputError(f"{name} is {given!r}; give {count} numbers, or none to make them all 1.")
    return [require_number(f"{name}[{index}]", number) for index, number in enumerate(given)]
