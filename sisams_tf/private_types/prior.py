"""Defines `Prior`, the joint distribution of the state and the types, and applies Bayes' rule to it.

All types and states here are *positions*: a continuous one is its own position, and the k-th of finitely many occupies
the positions from k to k + 1. A game with no state is treated as having one that can take a single value.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.core.information import Information
from sisams_tf.core.parameters import Parameters
from sisams_tf.core.spaces import Array, Space
from sisams_tf.private_types.distributions import Distribution, Marginal
from sisams_tf.private_types.smooth_pieces import split_into_smooth_pieces
from sisams_tf.private_types.tabulation import tabulate_fixed, tabulate_given_state

# `state_nodes` cuts the states into at least this many intervals, with a three-point Gauss rule in each.
_MIN_STATE_INTERVALS = 256
_STATE_ORDER = 3
_MARGINAL_POINTS = 385
# The posterior of the state is split until its seventh differences, times their probability, are below this. A Gauss
# rule of five points is then accurate to about seven digits.
_POSTERIOR_TOLERANCE = 1e-2
_POSTERIOR_SAMPLING_POINTS = 16  # in each of its panels


class Intervals(NamedTuple):
    """Some intervals, each of which belongs to one of several `owners`. The fields are `[count]` arrays."""

    owners: Array
    low: Array
    high: Array


@functools.cache
def gauss_rule(order: int) -> tuple[Array, Array]:
    """Returns the `[order, 1]` nodes and weights of the Gauss-Legendre rule on the interval from 0 to 1."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes[:, None] + 1) / 2, weights[:, None] / 2


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    """The distribution of the state, and of each player's type given the state.

    Attributes:
        state: The state's distribution. Its `has_type` is false if the game has no state.
        types: A distribution for each player. Its `has_type` is false for a player who has none.
    """

    state: Distribution
    types: tuple[Distribution, ...]

    @classmethod
    def tabulate(cls, information: Information, parameters: Parameters) -> "Prior":
        """Builds the tables from the user's distributions, at these values of the game's parameters."""
        state = tabulate_fixed(information.state, "The state")
        if information.state is not None and callable(information.types):
            types_given = functools.partial(information.types_given, parameters=parameters)
            return cls(state, tuple(tabulate_given_state(types_given, state)))
        distributions = information.types_given(None, parameters)
        tables: dict[int, Distribution] = {}
        for player, distribution in enumerate(distributions):
            if id(distribution) not in tables:
                tables[id(distribution)] = tabulate_fixed(distribution, f"Player {player}'s type")
        return cls(state, tuple(tables[id(distribution)] for distribution in distributions))

    @property
    def has_state(self) -> bool:
        return self.state.has_type

    @functools.cached_property
    def has_type(self) -> list[bool]:
        """Whether each player has a type."""
        return [distribution.has_type for distribution in self.types]

    @property
    def has_finite_types(self) -> bool:
        """Whether no player has a continuous type."""
        return all(distribution.values for distribution in self.types)

    @property
    def error(self) -> float:
        """An estimate of the probability that the tables have misplaced."""
        return sum(distribution.error for distribution in (self.state, *self.types))

    @property
    def private_spaces(self) -> list[Space]:
        """The spaces of the arguments that follow the actions in an ex post function: the types, and the state."""
        return [distribution.space for distribution in (*self.types, self.state) if distribution.has_type]

    def state_density(self, states: Array) -> Array:
        return self.state.density(states, np.zeros(()))

    def state_probability(self, low: Array, high: Array) -> Array:
        return np.asarray(self.state.cdf(high, np.zeros(())) - self.state.cdf(low, np.zeros(())))

    @property
    def state_edges(self) -> Array:
        """The ends of the panels of the state's distribution."""
        return np.asarray(self.state.low + self.state.edges * (self.state.high - self.state.low))

    @functools.cached_property
    def state_nodes(self) -> tuple[Array, Array]:
        """Positions of the state and their probabilities, over which smooth functions of it can be averaged."""
        edges = self.state_edges
        if self.state.values:
            return edges[:-1] + 0.5, self.state_probability(edges[:-1], edges[1:])
        parts = -(-_MIN_STATE_INTERVALS // (len(edges) - 1))
        edges = np.interp(np.arange(parts * (len(edges) - 1) + 1) / parts, range(len(edges)), edges)
        edges = np.unique(np.concatenate([edges, *(distribution.states[1:-1] for distribution in self.types)]))
        nodes, weights = gauss_rule(_STATE_ORDER)
        states = edges[:-1] + nodes * np.diff(edges)
        weights = weights * self.state_density(states)
        weights *= self.state_probability(edges[:-1], edges[1:]) / np.maximum(weights.sum(axis=0), 1e-300)
        return states.ravel(), weights.ravel()

    @functools.cached_property
    def marginals(self) -> list[Marginal]:
        """Each player's distribution before the state is drawn."""
        distinct = {id(distribution): distribution for distribution in self.types}
        marginals = {key: self._marginal_of(distribution) for key, distribution in distinct.items()}
        return [marginals[id(distribution)] for distribution in self.types]

    def _marginal_of(self, distribution: Distribution) -> Marginal:
        low, high = distribution.low.min(), distribution.high.max()
        states, weights = self.state_nodes if len(distribution.states) > 1 else (np.zeros(1), np.ones(1))
        positions = low + distribution.fine_fractions * (high - low)
        if distribution.values:
            positions = np.arange(len(distribution.values) + 1.0)
        elif len(states) > 1:
            # The positions are spread over the conditional quantiles of all states, and so are dense in the tails too.
            levels = np.array([0, 1e-6, 1e-3, 0.05, 0.25, 0.5, 0.75, 0.95, 1 - 1e-3, 1 - 1e-6, 1])
            quantiles = distribution.quantile(levels[:, None], states)
            positions = np.unique([low, *np.quantile(quantiles, np.linspace(0, 1, _MARGINAL_POINTS)), high])
        levels = np.maximum.accumulate(distribution.cdf(positions[:, None], states) @ weights)
        return Marginal(positions, np.clip(levels / levels[-1], 0, 1), distribution)

    def likelihood(self, player: int, positions: Array, states: Array) -> Array:
        """Returns the density of the player's positions in these states."""
        return self.types[player].density(positions, states)

    def posterior_panels(self, player: int, positions: Array) -> Intervals:
        """Returns intervals of states that cover those in which each position is possible, and on which the posterior
        density is smooth. The owner of an interval is the index of its position.
        """
        low, high = self._possible_states(player, positions)
        edges = self.state_edges
        panel_low, panel_high = np.maximum(low[:, None], edges[:-1]), np.minimum(high[:, None], edges[1:])
        owners, panels = np.nonzero(panel_low < panel_high)
        low, high = panel_low[owners, panels], panel_high[owners, panels]
        if self.state.values:
            return Intervals(owners, low, high)
        nodes, weights = gauss_rule(_POSTERIOR_SAMPLING_POINTS)
        means = (weights * self.likelihood(player, positions[owners], low + nodes * (high - low))).sum(axis=0)
        evidence = np.bincount(owners, means * self.state_probability(low, high), len(positions))

        def likelihood_ratios(intervals: Array, _channels: Array) -> Callable[[Array], Array]:
            type_indices = owners[intervals]
            return lambda states: (
                self.likelihood(player, positions[type_indices], states) / np.maximum(evidence[type_indices], 1e-300)
            )

        pieces = split_into_smooth_pieces(
            likelihood_ratios, 1, low, high, lambda _, *ends: self.state_probability(*ends), _POSTERIOR_TOLERANCE
        )
        order = np.lexsort([pieces.low, owners[pieces.intervals]])
        return Intervals(owners[pieces.intervals][order], pieces.low[order], pieces.high[order])

    def _possible_states(self, player: int, positions: Array) -> tuple[Array, Array]:
        """Returns the least and the greatest state whose range of the player's types holds each position."""
        distribution = self.types[player]
        first, last = np.full(len(positions), self.state.low[0]), np.full(len(positions), self.state.high[0])
        if len(distribution.states) == 1 or self.state.values or distribution.values:
            return first, last
        # Between two tabulated states, the distance from the position to each end of the range is linear.
        start, end = np.zeros((len(positions), 1)), np.ones((len(positions), 1))
        for room in positions[:, None] - distribution.low, distribution.high - positions[:, None]:
            before, after = room[:, :-1], room[:, 1:]
            crossing = before / np.where(before == after, 1, before - after)
            start = np.maximum(start, np.where(before >= 0, 0, np.where(after >= 0, crossing, 1)))
            end = np.minimum(end, np.where(after >= 0, 1, np.where(before >= 0, crossing, 0)))
        starts, ends = (distribution.states[:-1] + share * np.diff(distribution.states) for share in (start, end))
        least = np.where(starts < ends, starts, np.inf).min(axis=1)
        greatest = np.where(starts < ends, ends, -np.inf).max(axis=1)
        return np.where(least < greatest, least, first), np.where(least < greatest, greatest, last)

    def draw_states(self, player: int | None, positions: Array, levels: Array) -> Array:
        """Returns `[count, draws]` states from the posterior of a player at each of `[count]` positions.

        The draws are the quantiles at the `levels`, which are `[draws]` or `[count, draws]`. If `player` is None, they
        are those of the prior.
        """
        levels = np.broadcast_to(levels, (len(positions), levels.shape[-1]))
        if player is None or len(self.types[player].states) == 1:
            return self.state.quantile(levels, np.zeros(()))
        owners, low, high = self.posterior_panels(player, positions)
        edges = low + np.linspace(0, 1, _POSTERIOR_SAMPLING_POINTS + 1)[:, None] * (high - low)
        likelihoods = self.likelihood(player, positions[owners], (edges[:-1] + edges[1:]) / 2)
        masses = np.maximum(self.state_probability(edges[:-1], edges[1:]), 0) * likelihoods + 1e-300
        states = np.empty(levels.shape)
        for index in range(len(positions)):
            is_own = owners == index
            cumulative = np.append(0, masses[:, is_own].T.cumsum())
            ends = np.append(low[is_own][0], edges[1:, is_own].T)
            states[index] = np.interp(levels[index], cumulative / cumulative[-1], ends)
        return states

    def to_json_dict(self) -> dict[str, Any]:
        return {"state": self.state.to_json_dict(), "types": [table.to_json_dict() for table in self.types]}

    @classmethod
    def from_json_dict(cls, document: dict[str, Any]) -> "Prior":
        types = tuple(map(Distribution.from_json_dict, document["types"]))
        return cls(Distribution.from_json_dict(document["state"]), types)
