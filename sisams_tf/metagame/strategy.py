"""A mixed strategy with finitely many atoms."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array, Space

_ROUNDING = 1e-2
"""How far typed probabilities may sum from 1."""
_OVERHANG = 2e-3
"""In widths: how far outside its space rounding to three digits can leave a typed action."""


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Strategy:
    """Plays `actions[k]` with probability `probabilities[k]`.

    >>> coin = Strategy([-1, 1], [0.25, 0.75])
    >>> float(coin.actions @ coin.probabilities), coin.sample(3, seed=0).shape
    (0.5, (3,))
    """

    actions: Array
    probabilities: Array

    def __init__(self, actions: ArrayLike, probabilities: ArrayLike) -> None:
        object.__setattr__(self, "actions", _numbers("actions", actions))
        object.__setattr__(self, "probabilities", _numbers("probabilities", probabilities))

    def __len__(self) -> int:
        return len(self.probabilities)

    @property
    def points(self) -> Array:
        """The actions as `[atoms, dim]`, even when they are scalars."""
        return self.actions.reshape(len(self), -1)

    def shaped(self, space: Space) -> "Strategy":
        """The same strategy, with actions in the shape that the space's utility takes."""
        return Strategy(self.actions.reshape(len(self), *space.shape), self.probabilities)

    @functools.cached_property
    def distribution(self) -> Any:
        """The strategy as a TensorFlow Probability distribution."""
        import tensorflow_probability as tfp  # slow to import, and most runs never need it

        tfd = tfp.distributions
        atoms = tfd.Deterministic(self.actions) if self.actions.ndim == 1 else tfd.VectorDeterministic(self.actions)
        return tfd.MixtureSameFamily(tfd.Categorical(probs=self.probabilities), atoms)

    def sample(self, count: int, seed: int | np.random.Generator | None = None) -> Array:
        """`count` independent actions; unpredictable unless a seed is given."""
        return self.actions[np.random.default_rng(seed).choice(len(self), count, p=self.probabilities)]


Profile = list[Strategy]
"""One strategy per player, or a single one that all players share."""


def _numbers(name: str, values: ArrayLike) -> Array:
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.empty(0)
    if array.dtype.kind not in "iuf" or array.ndim == 0 or array.size == 0 or not np.isfinite(array).all():
        raise InputError(f"{name} must be a list of finite numbers, or of equally long lists of them")
    return array.astype(float)


def mixture(points: Array, weights: Array, least: float = 0.0) -> Strategy:
    """The strategy on those `points` whose weight is above `least`."""
    kept = weights > min(least, weights.max() / 2)
    return Strategy(points[kept], weights[kept] / weights[kept].sum())


def is_alike(profile: Profile) -> bool:
    """Whether all players have exactly the same strategy."""
    return all(
        np.array_equal(own.actions, profile[0].actions) and np.array_equal(own.probabilities, profile[0].probabilities)
        for own in profile
    )


def effective_size(strategy: Strategy) -> float:
    """The number of equally likely atoms that would have the same entropy."""
    live = strategy.probabilities[strategy.probabilities > 0]
    return float(np.exp(-live @ np.log(live)))


def as_strategy(given: Any, field: str) -> Strategy:
    """A valid strategy from a Strategy, a mapping, an (actions, probabilities) pair or one action.

    `field` names it in errors.
    """
    given = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
    if all(isinstance(own, numbers.Real) for own in (given if isinstance(given, list | tuple) and given else [given])):
        given = ([given], [1])
    if isinstance(given, Strategy):
        given = (given.actions, given.probabilities)
    if isinstance(given, dict):
        for key in ("actions", "probabilities"):
            if key not in given:
                raise InputError(f"{field}.{key} is missing; each player needs actions and probabilities.")
        given = (given["actions"], given["probabilities"])
    if not isinstance(given, Sequence) or isinstance(given, str) or len(given) != 2:
        raise InputError(f"{field} is not a strategy; give one action, or actions and probabilities.")
    try:
        strategy = Strategy(*given)
    except InputError as error:
        raise InputError(f"{field}.{error}.") from None
    weights = strategy.probabilities
    if weights.shape != strategy.actions.shape[:1]:
        raise InputError(
            f"{field}.probabilities has shape {list(weights.shape)} for {len(strategy.actions)} actions; "
            "give one probability per action."
        )
    if weights.min() < -1e-9:
        raise InputError(f"{field}.probabilities[{weights.argmin()}] is {weights.min():g}; none may be negative.")
    if abs(weights.sum() - 1) > _ROUNDING + 1e-12:
        raise InputError(f"{field}.probabilities sum to {weights.sum():g}; make them sum to 1.")
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-12:
        weights = weights.clip(0) / weights.clip(0).sum()
    return Strategy(strategy.actions, weights)


def as_profile(spaces: Sequence[Space], given: Any) -> Profile:
    """A user's strategies, checked against the game's spaces. Actions that rounding left just outside are moved in."""
    given = list(given) if isinstance(given, np.ndarray) and given.ndim else getattr(given, "strategies", given)
    if not isinstance(given, Sequence) or len(given) != len(spaces):
        raise InputError(f"The game has {len(spaces)} players; give a list with one strategy for each.")
    profile = []
    for player, space in enumerate(spaces):
        field = f"players[{player}]"
        strategy = as_strategy(given[player], field)
        if strategy.actions.ndim > 2 or strategy.points.shape[1] != space.dim:
            raise InputError(
                f"{field}.actions have shape {list(strategy.actions.shape[1:])} each; "
                f"give actions of {space}, with shape {list(space.shape)}."
            )
        inside = space.project(strategy.points)
        outside = (np.abs(inside - strategy.points) / space.widths).max(axis=-1)
        if outside.max() > _OVERHANG:
            raise InputError(
                f"{field}.actions[{outside.argmax()}] is {strategy.actions[outside.argmax()].tolist()}, "
                f"outside {space}; correct the action, or check that this is the right game."
            )
        # Projecting a point that is already inside could break an exact tie.
        profile.append(mixture(np.where(outside[:, None] > 1e-14, inside, strategy.points), strategy.probabilities))
    return profile
