"""One iteration's directions: the body of Algorithm 2 in Martin and Sandholm's paper."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any, Protocol

import tensorflow as tf

from sisams_tf.sisams.rules.base import UpdateRule
from sisams_tf.sisams.tensor import Shard, Tensors, is_sampled, sampled_payoffs, tensor_payoffs

_MOST_ATOMS_COMPARED = 256
"""Up to here, comparing all pairs beats sorting under XLA."""


class Replicas(Hashable, Protocol):
    """Devices or machines that share the work of a step."""

    has_workers: bool

    def split(self, function: Callable[..., Any], use_xla: bool) -> Callable[..., Any]:
        """Takes a function whose first argument is a shard, and returns its sum over all shards."""

    def announce(self, model: Any, iterations: int) -> None:
        """Called before the model runs these iterations."""


def ranks(values: tf.Tensor) -> tf.Tensor:
    """Ordinal ranks from 1 (lowest) to n; ties go by position."""
    if values.shape[0] > _MOST_ATOMS_COMPARED:
        return tf.cast(1 + tf.argsort(tf.argsort(values, stable=True)), values.dtype)
    index = tf.range(values.shape[0])
    below = (values < values[:, None]) | ((values == values[:, None]) & (index <= index[:, None]))
    return tf.reduce_sum(tf.cast(below, values.dtype), axis=1)


def mix_weights(values: tf.Tensor) -> tf.Tensor:
    """The coefficients of mix(values) = sum(rank * values) / n."""
    return ranks(values) / values.shape[0]


@dataclasses.dataclass(frozen=True)
class Step:
    """Lists hold one entry per player, or a single entry when all players share a strategy."""

    rule: UpdateRule
    replicas: Replicas | None = None
    compiles_payoffs: bool = False
    """For a step in a plain graph: whether its passes over the metagame are compiled by themselves."""

    def __call__(self, x: Tensors, logits: Tensors, seed: tf.Tensor) -> tuple[Tensors, Tensors, tf.Tensor]:
        """Returns the ascent directions of the supports and of the logits, and the metagame exploitability."""
        rule, w = self.rule, [tf.nn.softmax(own) for own in logits]

        # u[i][k] is what player i's atom k earns against the others' weights.
        u, slopes = self.linearised(x, w, seed)

        # Exploitability is the sum over i of (best[i] - w[i]) . u[i], and the supports climb mixes[i] . u[i].
        mixes = [mix_weights(own) for own in u]
        best = [tf.one_hot(tf.argmax(mix), mix.shape[0], dtype=mix.dtype) for mix in mixes]
        gains = [best[i] - w[i] for i in range(len(u))]
        units = [rule.unit(i, own.dtype) for i, own in enumerate(u)]
        weighed = [gains[i] / units[i] for i in range(len(u))]
        x_slopes, w_slopes = slopes(mixes, weighed)

        x_dot = [rule.support_direction(i, x[i], x_slopes[i], seed[1]) for i in range(len(u))]
        logit_dot = [rule.logit_direction(w[i], u[i] / units[i] - w_slopes[i]) for i in range(len(u))]
        regrets = [tf.reduce_sum(gain * own) for gain, own in zip(gains, u, strict=True)]
        return x_dot, logit_dot, tf.add_n(regrets) * (rule.survey.game.players // len(u))

    def linearised(self, x: Tensors, w: Tensors, seed: tf.Tensor) -> tuple[Tensors, Callable[..., Any]]:
        """The `payoffs`, and a function from mixes and gains to the `slopes`."""
        return self.summed(self.payoffs)(x, w, seed), functools.partial(self.summed(self.slopes), x, w, seed)

    def summed(self, function: Callable[..., Any]) -> Callable[..., Any]:
        if self.replicas:
            return self.replicas.split(function, self.rule.survey.xla_serves_any_device)
        whole = functools.partial(function, Shard())
        return tf.function(whole, jit_compile=True, autograph=False) if self.compiles_payoffs else whole

    def per_player(self, x: Tensors, w: Tensors, rivals: Tensors = ()) -> tuple[Tensors, Tensors]:
        """Every player's atoms and weights. `rivals` stand in for `x` as the opponents of a shared strategy."""
        players = self.rule.survey.game.players
        supports = [self.rule.actions(i, own) for i, own in enumerate(x)]
        if len(x) < players:
            supports += [tf.stop_gradient(self.rule.actions(0, rivals[0]) if rivals else supports[0])] * (players - 1)
        return supports, list(w) * (players // len(w))

    def payoffs(self, shard: Shard, x: Tensors, w: Tensors, seed: tf.Tensor, rivals: Tensors = ()) -> Tensors:
        supports, weights = self.per_player(x, w, rivals)
        form = sampled_payoffs if is_sampled([support.shape[0] for support in supports]) else tensor_payoffs
        return form(self.rule.survey.for_steps, supports, weights, seed, shard)[: len(x)]

    def slopes(
        self, shard: Shard, x: Tensors, w: Tensors, seed: tf.Tensor, mixes: Tensors, gains: Tensors
    ) -> tuple[Tensors, Tensors]:
        """The gradient of mixes[i] . u[i] in x[i], and of the sum of gains[i] . u[i] in the weights."""
        differentiable = self.rule.survey.differentiable
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([w, x] if differentiable else w)
            u = self.payoffs(shard, x, w, seed)
        x_slopes = [
            tape.gradient(u[i], x[i], mixes[i], unconnected_gradients="zero")
            if differentiable
            else mixes[i][:, None] * self.pseudogradient(shard, x, w, seed, i)
            for i in range(len(x))
        ]
        w_slopes = tape.gradient(u, w, gains, unconnected_gradients="zero")
        return [tf.convert_to_tensor(own) for own in x_slopes], [tf.convert_to_tensor(own) for own in w_slopes]

    def pseudogradient(self, shard: Shard, x: Tensors, w: Tensors, seed: tf.Tensor, i: int) -> tf.Tensor:
        """The slope of each atom's payoff convolved with a Gaussian, from one antithetic pair of perturbations."""
        if not self.rule.spaces[i].freedom:
            return tf.zeros_like(x[i])
        width = self.rule.perturbation(i, seed[1], x[i].dtype)
        noise = tf.random.stateless_normal(x[i].shape, seed + [0, (i + 1) * 2**23], dtype=x[i].dtype)
        noise *= 1 - self.rule.held(i)
        ahead, behind = (
            self.payoffs(shard, [*x[:i], self.rule.confine(i, x[i] + offset), *x[i + 1 :]], w, seed, rivals=x)[i]
            for offset in (width * noise, -width * noise)
        )
        return (ahead - behind)[:, None] * noise / (2 * width)
