"""The step as `auto` takes it: scaled to the game, projected rather than squeezed, and natural in the weights."""

import keras
import tensorflow as tf

from sisams_tf.core.spaces import Array, Simplex
from sisams_tf.metagame.projection import bounds, project
from sisams_tf.sisams.rules.base import UpdateRule, decay

_LONGEST_MOVE = 0.05
"""In widths, so that a steep slope cannot throw an atom past its peak."""
_MARGIN = 1e-6
"""Where a gradient is not finite on the boundary, actions stay this share of the way toward the middle."""
_SMOOTH_RATE = 0.5
"""Over the curvature: half of Newton's step, since the opponents move too."""
_ROUGH_RATE, _PERTURBATION, _SHRINK_STEPS = 0.01, 0.1, 20
"""Smoothing a jump over a width leaves a slope of about one over that width, so rate and width shrink together."""
_DECAY_STEPS = 100
"""Steps stay near their full size for about one round."""


class ProjectedRule(UpdateRule):
    """Projection reaches the boundaries, where many equilibria have atoms. A sigmoid or a softmax never does."""

    def actions(self, player: int, parameters: tf.Tensor) -> tf.Tensor:
        space = self.spaces[player]
        if not self.survey.singular:
            return parameters
        middle = space.from_cube(0.5 + 0 * space.widths[None])
        return parameters + _MARGIN * (middle - parameters)

    def parameters(self, player: int, actions: Array) -> Array:
        return actions

    def default_optimizer(self) -> keras.optimizers.Optimizer:
        return keras.optimizers.SGD(_Decay())

    def perturbation(self, player: int, iteration: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        return _PERTURBATION * decay(iteration, _SHRINK_STEPS, dtype) * self.spaces[player].widths

    def confine(self, player: int, parameters: tf.Tensor) -> tf.Tensor:
        space = self.spaces[player]
        ends = tf.constant(bounds(space)[..., None], parameters.dtype)
        return tf.transpose(project(space, tf.transpose(parameters), ends))

    def unit(self, player: int) -> float:
        return float(self.survey.regret_units(self.survey.ranges)[player])

    def support_direction(self, player: int, slope: tf.Tensor, iteration: tf.Tensor) -> tf.Tensor:
        """A step of one over the curvature, cut to a small part of the space."""
        survey, space = self.survey, self.spaces[player]
        move = slope * (space.widths / survey.ranges[player])
        if isinstance(space, Simplex):
            move -= tf.reduce_mean(move, axis=-1, keepdims=True)
        if survey.smooth:
            move *= _SMOOTH_RATE / survey.curvatures[player]
        else:
            move *= _ROUGH_RATE * decay(iteration, _SHRINK_STEPS, slope.dtype)
        length = tf.norm(move, axis=-1, keepdims=True)
        return move * (_LONGEST_MOVE / tf.maximum(length, _LONGEST_MOVE)) * space.widths

    def logit_direction(self, weights: tf.Tensor, slope: tf.Tensor) -> tf.Tensor:
        """The natural gradient, which does not vanish for light atoms."""
        return tf.clip_by_value(slope - tf.reduce_sum(weights * slope), -1.0, 1.0)


class _Decay(keras.optimizers.schedules.LearningRateSchedule):
    def __call__(self, step: tf.Tensor) -> tf.Tensor:
        return decay(step, _DECAY_STEPS, tf.float32)

    def get_config(self) -> dict[str, object]:
        return {}
