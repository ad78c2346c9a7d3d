"""`Space.project` and `Space.tangent` inside a graph. Points are `[dim, count]`."""

import numpy as np
import tensorflow as tf

from sisams_tf.core.spaces import Array, Ball, Box, Product, Simplex, Space, Sphere

_MOST_COORDINATES_COMPARED = 16
"""Comparing all pairs needs no loop, but costs their square."""


def bounds(space: Space) -> Array:
    """`[2, dim]`: a box's low and high ends. They are passed to compiled code, which then serves every window."""
    return np.hstack(
        [[own.low, own.high] if isinstance(own, Box) else np.zeros((2, own.dim)) for own, _ in space.parts]
    )


def form(space: Space) -> tuple[object, ...]:
    """Equal for spaces that the same code can project on."""
    return tuple(own.dim if isinstance(own, Box) else own for own, _ in space.parts)


def project(space: Space, points: tf.Tensor, ends: tf.Tensor) -> tf.Tensor:
    """`ends` holds `bounds(space)`, as `[2, dim, 1]`."""
    match space:
        case Product():
            return tf.concat([project(own, points[part], ends[:, part]) for own, part in space.parts], axis=0)
        case Box():
            low, high = tf.unstack(ends)
            return tf.minimum(tf.maximum(points, low), high)
        case Simplex():
            shifted = points - tf.reduce_max(points, axis=0)  # keeps the sum exact for far points
            return tf.nn.relu(shifted - _level(shifted, space.total))
        case Sphere():
            return tf.math.l2_normalize(points, axis=0)
        case Ball():
            return tf.math.l2_normalize(points, axis=0, epsilon=1.0)
    raise TypeError(f"No projection for {space!r}")


def _level(points: tf.Tensor, total: float) -> tf.Tensor:
    """The height above which the coordinates sum to `total`."""

    def proposed(floor: tf.Tensor, points: tf.Tensor) -> tf.Tensor:
        """The level if just the coordinates from `floor` up survive. It is never above the true one."""
        above = tf.cast(points >= floor, points.dtype)
        return (tf.reduce_sum(above * points, axis=0) - total) / tf.reduce_sum(above, axis=0)

    if points.shape[0] <= _MOST_COORDINATES_COMPARED:
        return tf.reduce_max(proposed(points, points[:, None]), axis=0)
    lowest = tf.fill(points.shape[1:], tf.constant(-total, points.dtype))
    _, level = tf.while_loop(  # Michelot's iteration, which rises to the level in a few steps
        lambda before, level: tf.reduce_any(level > before),
        lambda _, level: (level, tf.maximum(level, proposed(level, points))),
        (2 * lowest, lowest),
    )
    return level


def tangent(space: Space, points: tf.Tensor, slopes: tf.Tensor) -> tf.Tensor:
    match space:
        case Product():
            return tf.concat([tangent(own, points[part], slopes[part]) for own, part in space.parts], axis=0)
        case Simplex():
            return slopes - tf.reduce_sum(points * slopes, axis=0) / space.total
        case Sphere():
            return slopes - points * tf.reduce_sum(points * slopes, axis=0)
    return slopes
