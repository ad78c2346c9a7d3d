"""Algorithm 2 as published: plain gradients, with actions squeezed into their spaces by bijectors."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from sisams_tf.core.spaces import Array, Ball, Box, Product, Simplex, Space, Sphere
from sisams_tf.sisams.rules.base import UpdateRule, decay

_LEARNING_RATE, _DECAY_STEPS = 1e-2, 2000
"""The paper states none. These serve all seven of its games."""
_PERTURBATION, _SHRINK_STEPS = 0.3, 200
"""In logits: at first it smooths a jump over about a tenth of the space."""
_INSIDE = 1e-9
"""No parameter reaches a boundary, so an action there first moves this share of the way inward."""


class PaperRule(UpdateRule):
    def actions(self, player: int, parameters: tf.Tensor) -> tf.Tensor:
        bijectors, sizes, _ = zip(*_squeezers(self.spaces[player], parameters.dtype), strict=True)
        parts = tf.split(parameters, sizes, axis=-1)
        return tf.concat([bijector.forward(part) for bijector, part in zip(bijectors, parts, strict=True)], axis=-1)

    def parameters(self, player: int, actions: Array) -> Array:
        space = self.spaces[player]
        inside = actions + _INSIDE * (space.sample(np.random.default_rng(0), 8).mean(axis=0) - actions)
        bijectors, _, dims = zip(*_squeezers(space, tf.float64), strict=True)
        parts = tf.split(inside, dims, axis=-1)
        return np.hstack([bijector.inverse(part) for bijector, part in zip(bijectors, parts, strict=True)])

    def default_optimizer(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.Adam(keras.optimizers.schedules.InverseTimeDecay(_LEARNING_RATE, _DECAY_STEPS, 1))

    def perturbation(self, player: int, iteration: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        return _PERTURBATION * decay(iteration, _SHRINK_STEPS, dtype)


def _squeezers(space: Space, dtype: tf.DType) -> list[tuple[Any, int, int]]:
    """(bijector, parameters in, coordinates out) for each block of the space."""
    import tensorflow_probability as tfp  # slow to import, and only this rule needs it

    tfb = tfp.bijectors

    def affine(shift: Any, scale: Any, inner: Any) -> Any:
        return tfb.Chain([tfb.Shift(tf.constant(shift, dtype)), tfb.Scale(tf.constant(scale, dtype)), inner])

    def interval(low: float, high: float) -> Any:
        if np.isfinite(low):
            return affine(low, high - low, tfb.Sigmoid()) if np.isfinite(high) else affine(low, 1, tfb.Softplus())
        return affine(high, -1, tfb.Softplus()) if np.isfinite(high) else tfb.Identity()

    def radial(offset: float, inverse: Any) -> Any:
        def forward(x: tf.Tensor) -> tf.Tensor:
            return x * tf.math.rsqrt(offset + tf.reduce_sum(x * x, axis=-1, keepdims=True))

        return tfb.Inline(forward, inverse, forward_min_event_ndims=1)

    match space:
        case Product():
            return [block for factor in space.factors for block in _squeezers(factor, dtype)]
        case Box(roomy=False):
            return [(affine(space.low, space.widths, tfb.Sigmoid()), space.dim, space.dim)]
        case Box():
            return [(interval(low, high), 1, 1) for low, high in zip(space.low, space.high, strict=True)]
        case Simplex():
            return [(affine(0, space.total, tfb.SoftmaxCentered()), space.dim - 1, space.dim)]
        case Sphere():
            return [(radial(0, tf.identity), space.dim, space.dim)]
        case Ball():
            unsqueeze = radial(1, lambda y: y * tf.math.rsqrt(1 - tf.reduce_sum(y * y, axis=-1, keepdims=True)))
            return [(unsqueeze, space.dim, space.dim)]
    raise TypeError(f"No squeezing function for {space!r}")
