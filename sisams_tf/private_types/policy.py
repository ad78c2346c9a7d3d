"""Defines `Policy`, the strategy of a player who has a private type, and converts it to and from the solver's form.

That form is `Curves`: a list of *branches*, each of which gives an action to every *position* in an interval. A
continuous type is its own position, and type k of finitely many has the positions from k to k + 1.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.spaces.kinds import CoordinateKind, label_text, to_storage_dtype
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.policy_text import describe_continuous_types, describe_finite_types
from sisams_tf.private_types.prior import gauss_rule

# A number stands for one of finitely many types, or for an end of the support, if it is this near in relative terms.
TYPE_TOLERANCE = 1e-9
_MAX_LISTED_TYPES = 8  # in an error message
# The distribution of a policy's actions is summarised at the Gauss nodes of this many equally likely ranges of types.
_SUMMARY_INTERVALS = 32
_SUMMARY_ORDER = 3
# A type that mixes with a density gets enough uniform segments to bring its quantiles within this fraction of their
# range, but no more than the second number for each branch.
_SEGMENT_TOLERANCE = 1e-7
_MAX_SEGMENTS = 2048


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Policy:
    """The strategy of a player who has a private type: an action, or a mixture of actions, for each type.

    A `Solution` holds one for each such player. Call it on a type to get the action, print it for a short table, and
    use `solution.plot()` to draw it. It can also be passed to `evaluate`, or as the `start` of `solve`.

    Where types are unbounded, those beyond the outermost 1e-10 of the probability act as the last type before them.

    Attributes:
        types: The list of the possible types if they are finitely many, and otherwise `None`.
        support: For a continuous type, its least and its greatest possible value.
        thresholds: For a continuous type, the values at which the strategy passes from one smooth piece to the next,
            as where a firm stops entering or a bidder starts to bid.

    Examples:
        In a first-price auction between two bidders whose values are uniform, each bids half of its value:

        >>> import sisams_tf as st
        >>> from scipy import stats
        >>> def payoffs(a, b, types):
        ...     return (a > b) * (types[0] - a), (b > a) * (types[1] - b)
        >>> bid = st.solve(st.Game([(0, 1)] * 2, payoffs, types=[stats.uniform(0, 1)] * 2)).strategies[0]
        >>> round(bid(0.8), 6), bid([0.2, 0.4]).round(6)
        (0.4, array([0.1, 0.2]))
    """

    marginal: Marginal  # the distribution of the player's type
    curves: Curves
    action_shape: tuple[int, ...]
    kinds: tuple[CoordinateKind, ...]  # as in a `Strategy`
    finite_strategies: Sequence[Strategy] = ()  # one for each type, if they are finitely many

    @classmethod
    def from_strategies(cls, marginal: Marginal, strategies: Sequence[Strategy]) -> "Policy":
        """Returns the policy in which finitely many types play these strategies."""
        first = strategies[0]
        return cls(marginal, Curves.from_strategies(strategies), first.actions.shape[1:], first.kinds, list(strategies))

    @property
    def types(self) -> list[Any] | None:
        values = self.marginal.distribution.values
        return None if values is None else list(values)

    @property
    def support(self) -> tuple[float, float] | None:
        return None if self.marginal.is_finite else self.marginal.distribution.support

    @property
    def thresholds(self) -> Array | None:
        return None if self.marginal.is_finite else self.curves.low[0, self.curves.first_of_interval[1:-1]]

    def __call__(self, types: ArrayLike) -> Any:
        """Returns the action of a type, or of each type in an array. If a type mixes, this is its mean action.

        Args:
            types: One type, or a list or an array of them.

        Returns:
            A float for one type and a scalar action. Otherwise it is an array with the shape of `types`, followed by
                that of an action. A label counts as its index, so use `given(type).labels` for its text.

        Raises:
            InputError: If a type is not one that this player can have.
        """
        positions = self._positions_of(types)
        flat = positions.ravel()
        if self.finite_strategies:
            means = np.array([strategy.probabilities @ strategy.points for strategy in self.finite_strategies])[
                flat.astype(int)
            ]
        else:
            owners, branches = self.curves.all_branches_at(flat)
            weighted = self.curves.along(branches)(flat[owners]) * self.curves.probabilities[branches]
            means = np.array([np.bincount(owners, coordinate, len(flat)) for coordinate in weighted], float).T
        means = means.reshape(positions.shape + self.action_shape)
        return means if means.ndim else float(means)

    def given(self, type: Any) -> Strategy:
        """Returns the mixed strategy that one type plays.

        Args:
            type: The type.

        Returns:
            A `Strategy`, which has a single action unless this type mixes.

        Raises:
            InputError: If it is not one type that this player can have.
        """
        position = self._positions_of(type)
        if position.ndim:
            raise InputError("given takes one type; for several, call the policy itself or use sample.")
        if self.finite_strategies:
            return self.finite_strategies[int(position)]
        _, branches = self.curves.all_branches_at(position[None])
        actions = self.curves.along(branches)(position.repeat(len(branches)))
        return self._strategy_of(actions, self.curves.probabilities[branches])

    def sample(self, types: ArrayLike, seed: int | np.random.Generator | None = None) -> Array:
        """Draws an action for each of some types, independently.

        Args:
            types: One type, or a list or an array of them.
            seed: An integer or a NumPy generator, for repeatable draws. Without one, the draws are unpredictable.

        Returns:
            An array with the shape of `types`, followed by that of an action. Labels are given by their indices.

        Raises:
            InputError: If a type is not one that this player can have.
        """
        positions = self._positions_of(types)
        levels, offsets = np.random.default_rng(seed).random((2, positions.size))
        # One of finitely many types draws its position, which is what places its action within a uniform segment.
        drawn = np.floor(positions.ravel()) + offsets if self.marginal.is_finite else positions.ravel()
        actions = self.curves.along(self.curves.branches_at(positions.ravel(), levels))(drawn)
        return to_storage_dtype(self.kinds, actions.T.reshape(positions.shape + self.action_shape))

    @functools.cached_property
    def action_distribution(self) -> Strategy:
        """The distribution of the action before the type is known. For a continuous type it is a summary by atoms."""
        if self.finite_strategies:
            shares = np.diff(self.marginal.levels)
            parts = [
                (s.actions, share * s.probabilities, s.spreads)
                for s, share in zip(self.finite_strategies, shares, strict=True)
            ]
            actions, probabilities, spreads = map(np.concatenate, zip(*parts, strict=True))
            return Strategy(actions, probabilities, spreads, self.kinds)
        return self._strategy_of(*summarise_actions(self.curves, self.marginal))

    def _strategy_of(self, actions: Array, probabilities: Array) -> Strategy:
        """Returns the strategy with these `[dim, count]` actions, in which equal ones are merged."""
        points, indices = np.unique(actions.T, axis=0, return_inverse=True)
        weights = np.bincount(indices.ravel(), probabilities)
        return Strategy(points.reshape(-1, *self.action_shape), weights / weights.sum(), kinds=self.kinds)

    def _positions_of(self, types: Any) -> Array:
        """Returns the positions of a user's types, in the same shape, or raises `InputError`."""
        if self.marginal.is_finite:
            is_single = self._find_type(types) is not None or isinstance(types, str) or not np.iterable(types)
            entries = np.empty((), object) if is_single else np.array(types, object)
            if is_single:
                entries[()] = types
            return np.array([self._index_of(entry) + 0.5 for entry in entries.flat]).reshape(entries.shape)
        low, high = self.marginal.distribution.support
        try:
            positions = np.asarray(types)
        except ValueError:  # The lists are ragged.
            positions = np.array(None)
        if positions.dtype.kind not in "iuf":
            raise InputError(f"The type is {types!r:.60}; give a number from {low:.7g} to {high:.7g}, or an array.")
        first, last = self.marginal.positions[[0, -1]]
        margin = TYPE_TOLERANCE * (last - first)
        is_outside = ~((low - margin <= positions) & (positions <= high + margin))
        if is_outside.any():
            raise InputError(
                f"The type {positions[is_outside][0]:.10g} is outside this player's support; "
                f"give a type from {low:.7g} to {high:.7g}."
            )
        return np.asarray(np.clip(positions.astype(float), first, last))

    @functools.cached_property
    def _index_by_type(self) -> dict[Any, int]:
        """The finitely many types, and their texts, which are all that a file keeps of a label."""
        distribution = self.marginal.distribution
        pairs = [*enumerate(distribution.stored_values or ()), *enumerate(distribution.values or ())]
        return {value: index for index, value in pairs}

    def _find_type(self, value: Any) -> int | None:
        try:
            index = self._index_by_type.get(value)
        except TypeError:  # It is a list or an array.
            return None
        if index is not None or not isinstance(value, numbers.Real):
            return self._index_by_type.get(label_text(value)) if index is None else index
        for known, index in self._index_by_type.items():
            if isinstance(known, numbers.Real) and math.isclose(known, value, rel_tol=TYPE_TOLERANCE):
                return index
        return None

    def _index_of(self, value: Any) -> int:
        index = self._find_type(value)
        if index is None:
            known = self.marginal.distribution.stored_values or []
            listed = ", ".join(map(repr, known[:_MAX_LISTED_TYPES])) + (", ..." if known[_MAX_LISTED_TYPES:] else "")
            raise InputError(f"The type {value!r:.40} is outside this player's support; give one of {listed}.")
        return index

    def __repr__(self) -> str:
        return "\n".join(describe_policy(self))


def describe_policy(policy: Policy) -> list[str]:
    """Returns lines of text, each with a type or a range of types, and what it plays."""
    if policy.marginal.is_finite:
        return describe_finite_types(policy.marginal, policy.finite_strategies)
    assert policy.support and policy.thresholds is not None
    scale = np.abs(policy.action_distribution.points).max()
    return describe_continuous_types(
        policy.marginal, policy.curves, policy.support, policy.thresholds, policy.given, scale
    )


def summarise_actions(curves: Curves, marginal: Marginal) -> tuple[Array, Array]:
    """Returns `[dim, count]` actions and their probabilities, which stand for a strategy's play over all types."""
    ends = marginal.cdf(np.append(curves.low[0], curves.high[0]))
    edges = np.unique(np.clip(np.append(np.linspace(0, 1, _SUMMARY_INTERVALS + 1), ends), 0, 1))
    nodes, weights = gauss_rule(_SUMMARY_ORDER)
    positions = marginal.quantile((edges[:-1] + nodes * np.diff(edges)).ravel())
    owners, branches = curves.all_branches_at(positions)
    probabilities = (weights * np.diff(edges)).ravel()[owners] * curves.probabilities[branches]
    return curves.along(branches)(positions[owners]), probabilities


def as_curves(strategy: Policy | Strategy) -> Curves:
    """Returns what a solution holds for a player, with or without a type, in the solver's form."""
    return strategy.curves if isinstance(strategy, Policy) else Curves.from_strategies([strategy])


def action_distributions(strategies: Sequence[Policy | Strategy]) -> list[Strategy]:
    """Returns the distribution of each player's action, whether or not the player has a type."""
    return [strategy.action_distribution if isinstance(strategy, Policy) else strategy for strategy in strategies]


def from_finite_strategies(strategies: Sequence[Strategy], marginal: Marginal, space: Space) -> Policy | Strategy:
    """Returns what a solution holds for a player whose finitely many types play these strategies."""
    shaped = [strategy.shaped(space) for strategy in strategies]
    return Policy.from_strategies(marginal, shaped) if marginal.distribution.has_type else shaped[0]


def from_curves(curves: Curves, marginal: Marginal, space: Space) -> Policy | Strategy:
    """Inverts `as_curves`. The curves must have no projection. A density is approximated by uniform segments."""
    if not marginal.is_finite:
        kinds = space.kinds if space.has_discrete_coordinates else ()
        return Policy(marginal, curves, space.shape, kinds)
    type_of_branch = ((curves.low[0] + curves.high[0]) / 2).astype(int)
    strategies = [
        _mixture_of(curves, np.flatnonzero(type_of_branch == index)) for index in range(len(marginal.levels) - 1)
    ]
    return from_finite_strategies(strategies, marginal, space)


def _mixture_of(curves: Curves, branches: Array) -> Strategy:
    """Returns the mixed strategy of one of finitely many types, which plays these branches."""
    parts = []
    for branch in branches:
        low, high = curves.low[0, branch], curves.high[0, branch]
        # The fractions are densest at the ends, where an equilibrium's density is often 0 or infinite.
        fractions = (1 - np.cos(np.linspace(0, np.pi, _MAX_SEGMENTS + 1))) / 2
        actions = curves.along(np.full(len(fractions), branch))(low + fractions * (high - low))
        # The fewest chords that follow the branch are kept. Only scalar actions have densities.
        stride = _MAX_SEGMENTS
        while stride > 1:
            chords = np.interp(fractions, fractions[::stride], actions[0, ::stride])
            if np.abs(chords - actions[0]).max() <= _SEGMENT_TOLERANCE * np.ptp(actions[0]):
                break
            stride //= 2
        first, last = actions[:, :-1:stride].T, actions[:, stride::stride].T
        weights = np.diff(fractions[::stride]) * (high - low) * curves.probabilities[branch]
        parts.append(np.column_stack([weights, (first + last) / 2, np.abs(last - first) / 2]))
    table = np.vstack(parts)
    table = table[table[:, 0] > 0]
    components, indices = np.unique(table[:, 1:], axis=0, return_inverse=True)
    weights = np.bincount(indices.ravel(), table[:, 0])
    centres, half_widths = np.hsplit(components, 2)
    # Rounding must not take the end of a segment past a bound of the space.
    half_widths = np.maximum(half_widths - 2 * np.spacing(np.abs(centres) + half_widths), 0)
    return Strategy(centres, weights / weights.sum(), half_widths)
