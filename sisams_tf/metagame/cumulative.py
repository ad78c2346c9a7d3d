"""The distribution function of a strategy on an interval, whose pieces may overlap, and its inverse."""

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Profile, Strategy, mixture

_STAND_INS = 128
"""Atoms that serve for stretches where only a scale or a rough distance is wanted."""


class Cumulative:
    """It is linear between `knots`, and at each it rises from `before` to `after`."""

    def __init__(self, strategy: Strategy) -> None:
        self.knots, places = np.unique(strategy.ends, return_inverse=True)
        (first, last), chances = places.reshape(2, -1), strategy.probabilities
        self.atoms = np.bincount(first, chances * (first == last), len(self.knots))
        # Each piece is shared among the gaps that it spans. A running sum of densities would lose the small ones.
        pieces = np.repeat(np.arange(len(chances)), last - first)
        gaps = np.arange(len(pieces)) + (last - np.cumsum(last - first))[pieces]
        shares = np.diff(self.knots)[gaps] / (self.knots[last] - self.knots[first])[pieces]
        self.masses = np.bincount(gaps, chances[pieces] * shares, len(self.knots) - 1)
        self.spread_below = np.append(0, self.masses.cumsum())
        self.after = self.spread_below + self.atoms.cumsum()
        self.before = self.after - self.atoms

    def of_stretches(self, actions: Array) -> Array:
        """The probability that a stretch plays below each action."""
        return np.interp(actions, self.knots, self.spread_below)

    def at(self, actions: Array, inclusive: bool = True) -> Array:
        atoms = np.append(0, self.atoms.cumsum())[
            np.searchsorted(self.knots, actions, "right" if inclusive else "left")
        ]
        return self.of_stretches(actions) + atoms

    def quantiles(self, levels: Array) -> Array:
        heights = np.maximum.accumulate(np.column_stack([self.before, self.after]).ravel())
        return np.interp(levels, heights, np.repeat(self.knots, 2))


def as_atoms(strategy: Strategy, count: int = _STAND_INS) -> Strategy:
    """At most `count` atoms for a strategy with stretches: its own, and the rest at even steps of probability."""
    if not strategy.has_stretches:
        return strategy
    points, chances, spreads = strategy.points, strategy.probabilities, strategy.spreads.reshape(-1, 1)
    is_heavy = (spreads[:, 0] == 0) & (chances > 1 / count)
    rest, steps = Cumulative(mixture(points, chances * ~is_heavy, spreads=spreads)), count - is_heavy.sum()
    places, labels = np.unique(
        np.append(points[is_heavy], rest.quantiles((np.arange(steps) + 0.5) / steps)), return_inverse=True
    )
    weights = np.append(chances[is_heavy], np.full(steps, chances[~is_heavy].sum() / steps))
    return mixture(places[:, None], np.bincount(labels, weights))


def atoms_of(profile: Profile) -> Profile:
    return [as_atoms(own) for own in profile]
