"""What an update rule decides. The defaults are Algorithm 2's."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import tensorflow as tf

from sisams_tf.core.spaces import Array
from sisams_tf.sisams.tensor import Tensors
from sisams_tf.survey.survey import Survey


class Directions(NamedTuple):
    """What one iteration finds. Lists hold one entry per player, or a single entry when all share a strategy."""

    supports: Tensors
    logits: Tensors
    exploitability: tf.Tensor
    """Of the metagame."""
    memory: Tensors = ()
    """What the rule keeps for the next iteration."""


class UpdateRule(abc.ABC):
    """A support is stored as `parameters`, `[atoms, size]`, which the rule maps to actions, `[atoms, dim]`."""

    least_players = 1
    flat_cost: float | None = None
    """If a cell costs the same for any number of players: that cost, beside Algorithm 2's for two."""

    def __init__(self, survey: Survey) -> None:
        self.adapt(survey)

    def adapt(self, survey: Survey) -> None:
        """Takes the game's latest measurements. Compiled steps see them without being compiled again."""
        self.survey, self.spaces = survey, survey.game.spaces

    def directions(self, step: Any, x: Tensors, logits: Tensors, memory: Tensors, seed: tf.Tensor) -> Directions:
        return Directions(*step(x, logits, seed))

    def fresh_memory(self, supports: Sequence[Array], logits: Sequence[Array]) -> list[Array]:
        return []

    @abc.abstractmethod
    def actions(self, player: int, parameters: tf.Tensor) -> tf.Tensor: ...

    @abc.abstractmethod
    def parameters(self, player: int, actions: Array) -> Array: ...

    @abc.abstractmethod
    def default_optimizer(self) -> keras.optimizers.Optimizer: ...

    @abc.abstractmethod
    def perturbation(self, player: int, iteration: tf.Tensor, dtype: tf.DType) -> tf.Tensor:
        """The standard deviation of a pseudogradient's Gaussian, in parameter units."""

    def held(self, player: int) -> Array:
        """Which parameters stand for discrete coordinates. No step moves them."""
        return self.spaces[player].discrete

    def confine(self, player: int, parameters: tf.Tensor) -> tf.Tensor:
        """Brings parameters back to where they are valid."""
        return parameters

    def unit(self, player: int, dtype: tf.DType) -> tf.Tensor | float:
        """The amount of this player's regret that counts as one unit of exploitability."""
        return 1.0

    def support_direction(self, player: int, atoms: tf.Tensor, slope: tf.Tensor, iteration: tf.Tensor) -> tf.Tensor:
        return slope

    def logit_direction(self, weights: tf.Tensor, slope: tf.Tensor) -> tf.Tensor:
        """Takes a slope in the weights through the softmax."""
        return weights * (slope - tf.reduce_sum(weights * slope))


def decay(iteration: tf.Tensor, scale: float, dtype: tf.DType) -> tf.Tensor:
    """Falls from 1 as 1 / sqrt(1 + iteration / scale). It needs no horizon, so a run can be extended."""
    return tf.math.rsqrt(1 + tf.cast(iteration, dtype) / scale)
