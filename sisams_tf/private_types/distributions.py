"""Defines the tables that stand for the distribution of one player's type, or of the state.

A solve evaluates a distribution function millions of times, at states that the user's code has never seen. So it works
from a table, which `tabulation.py` builds and a solution file stores. The tables are in *positions*: a continuous type
is its own position, and the k-th of finitely many types occupies the positions from k to k + 1.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import interpolate

from sisams_tf.core.spaces import Array, Box, Choice, Space

# A panel is cut into this many equal parts for the tables from which quantiles are interpolated.
_QUANTILE_POINTS_PER_PANEL = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Distribution:
    """The distribution of a position given the state's position, as piecewise polynomials.

    The range from `low` to `high` is cut into *panels*, and on each the cumulative distribution function (CDF) is a
    polynomial. The panels are the same fractions of the range in every state. Between the tabulated states, the ends of
    the range and the polynomials are interpolated linearly. That is exact if the state only shifts and scales the type
    in proportion to itself.

    Attributes:
        states: `[states]`, the increasing positions of the tabulated states. There is one if the state does not matter.
        low: `[states]`, the lowest position. If the distribution is unbounded, a tail of 1e-10 lies below it.
        high: `[states]`, the highest position, in the same sense.
        edges: `[panels + 1]`, the ends of the panels, as fractions of the range.
        coefficients: `[degree + 1, states, panels]`, the CDF's Chebyshev coefficients on each panel.
        support: The least and the greatest possible type, which may be infinite.
        values: The possible types if they are finitely many, and otherwise None. A player with no type has `(None,)`.
        error: The largest difference from the user's CDF that was found, averaged over the states.
    """

    states: Array
    low: Array
    high: Array
    edges: Array
    coefficients: Array
    support: tuple[float, float]
    values: tuple[Any, ...] | None = None
    error: float = 0.0

    @property
    def has_type(self) -> bool:
        return self.values is None or len(self.values) > 1 or self.values[0] is not None

    @functools.cached_property
    def space(self) -> Space:
        """The set of types, as an action space. It converts the types into the form in which a utility gets them."""
        return Box(self.low.min(), self.high.max()) if self.values is None else Choice(self.values)

    @functools.cached_property
    def _coded_values(self) -> Array:
        """The numbers by which `space` holds the finitely many types. A label is held as its index."""
        assert self.values
        return np.arange(len(self.values), dtype=float) if self.space.labels else np.array(self.values, float)

    def types_at(self, positions: Array) -> Array:
        """Returns the types at these positions, as `space` holds them."""
        if self.values is None:
            return positions
        return self._coded_values[np.clip(positions.astype(int), 0, len(self.values) - 1)]

    def bounds(self, states: Array) -> tuple[Array, Array]:
        """Returns the lowest and the highest position in each of these states."""
        return np.interp(states, self.states, self.low), np.interp(states, self.states, self.high)

    def cdf(self, positions: Array, states: Array) -> Array:
        """Returns the probability of a position at most this one. The two arguments are broadcast together."""
        return self._evaluate(self.coefficients, positions, states)[0]

    def density(self, positions: Array, states: Array) -> Array:
        """Returns the probability density, which is 0 outside the range."""
        derivatives, widths, is_inside = self._evaluate(self._derivative_coefficients, positions, states)
        return np.where(is_inside, np.maximum(derivatives, 0) / widths, 0)

    @functools.cached_property
    def _derivative_coefficients(self) -> Array:
        """The coefficients of the CDF's derivative in the fraction of the range."""
        return np.asarray(chebyshev.chebder(self.coefficients) * 2 / np.diff(self.edges))

    def _evaluate(self, coefficients: Array, positions: Array, states: Array) -> tuple[Array, Array, Array]:
        """Returns a piecewise polynomial's values, the widths of the range, and which positions lie within it."""
        low, high = self.bounds(states)
        fractions = (positions - low) / (high - low)
        clipped = np.clip(fractions, 0, 1)
        panels = np.searchsorted(self.edges[1:-1], clipped, side="right")
        arguments = 2 * (clipped - self.edges[panels]) / np.diff(self.edges)[panels] - 1
        if self._has_one_shape:
            local = coefficients[:, 0, panels]
        else:
            earlier, weights = (np.broadcast_to(array, panels.shape) for array in self._state_cells(states))
            local = (1 - weights) * coefficients[:, earlier, panels] + weights * coefficients[:, earlier + 1, panels]
        return chebyshev.chebval(arguments, local, tensor=False), high - low, clipped == fractions

    @functools.cached_property
    def _has_one_shape(self) -> bool:
        """Whether the state only shifts and scales the distribution, to within the table's own accuracy."""
        return bool(np.ptp(self.coefficients, axis=1).max() <= max(self.error, 1e-13))

    def _state_cells(self, states: Array) -> tuple[Array, Array]:
        """Returns the tabulated state before each of these, and the weight of the one after it."""
        earlier = np.searchsorted(self.states[1:-1], states, side="right")
        return earlier, np.clip((states - self.states[earlier]) / np.diff(self.states)[earlier], 0, 1)

    @functools.cached_property
    def fine_fractions(self) -> Array:
        """Fractions of the range that are close enough together for the CDF to be nearly linear between them."""
        parts = 1 if self.values else _QUANTILE_POINTS_PER_PANEL
        return np.interp(np.arange(parts * (len(self.edges) - 1) + 1) / parts, range(len(self.edges)), self.edges)

    @functools.cached_property
    def _fine_levels(self) -> Array:
        """`[states, fine fractions]`, the CDF."""
        positions = self.low[:, None] + self.fine_fractions * (self.high - self.low)[:, None]
        return np.maximum.accumulate(self.cdf(positions, self.states[:, None]), axis=1)

    def quantile(self, levels: Array, states: Array) -> Array:
        """Returns the positions at which the CDF reaches these levels, to the five digits that sampling needs."""
        low, high = self.bounds(states)
        if self._has_one_shape:
            return np.asarray(low + (high - low) * np.interp(levels, self._fine_levels[0], self.fine_fractions))
        # Bisection finds the two fine fractions around each level, in the CDF that is interpolated for its state.
        levels, earlier, weights = np.broadcast_arrays(levels, *self._state_cells(states))

        def level_at(indices: Array) -> Array:
            table = self._fine_levels
            return np.asarray((1 - weights) * table[earlier, indices] + weights * table[earlier + 1, indices])

        below, above = np.zeros(levels.shape, int), np.full(levels.shape, len(self.fine_fractions) - 1)
        for _ in range(math.ceil(math.log2(len(self.fine_fractions)))):
            middle = (below + above) // 2
            is_reached = level_at(middle) > levels
            below, above = np.where(is_reached, below, middle), np.where(is_reached, middle, above)
        share = np.clip((levels - level_at(below)) / np.maximum(level_at(above) - level_at(below), 1e-300), 0, 1)
        fractions = (1 - share) * self.fine_fractions[below] + share * self.fine_fractions[above]
        return np.asarray(low + (high - low) * fractions)

    def equals(self, other: "Distribution") -> bool:
        """Returns whether the two tables are the same, as they are for two players with equal distributions."""
        arrays = ("states", "low", "high", "edges", "coefficients")
        has_same_arrays = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in arrays)
        return has_same_arrays and self.values == other.values

    def to_json_dict(self) -> dict[str, Any]:
        """Returns the table as a solution file holds it. Labels become their texts."""
        document = {name: getattr(self, name).tolist() for name in ("states", "low", "high", "edges", "coefficients")}
        document["support"] = [end if math.isfinite(end) else None for end in self.support]
        return document | {"values": self.stored_values, "error": self.error}

    @property
    def stored_values(self) -> list[Any] | None:
        """The finitely many types as plain numbers or texts, or None if the type is continuous."""
        if self.values is None or not self.has_type:
            return self.values and [None]  # type: ignore[return-value]
        return list(self.space.kinds[0]) if self.space.labels else np.array(self.values).tolist()

    @classmethod
    def from_json_dict(cls, document: dict[str, Any]) -> "Distribution":
        arrays = [np.array(document[name], float) for name in ("states", "low", "high", "edges", "coefficients")]
        low, high = document["support"]
        support = (-math.inf if low is None else low, math.inf if high is None else high)
        values = None if document["values"] is None else tuple(document["values"])
        return cls(*arrays, support, values, document["error"])  # type: ignore[call-arg, arg-type]


def finite_distribution(values: Sequence[Any], states: Array, probabilities: Array) -> Distribution:
    """Returns the distribution that gives these values `[states, values]` probabilities."""
    count = len(values)
    levels = probabilities.cumsum(axis=1)
    coefficients = np.stack([levels - probabilities / 2, probabilities / 2])
    low, high = np.zeros(len(states)), np.full(len(states), float(count))
    return Distribution(states, low, high, np.arange(count + 1) / count, coefficients, (0, count), tuple(values))


@dataclasses.dataclass(frozen=True, eq=False)
class Marginal:
    """The distribution of one player's position before the state is drawn.

    Attributes:
        positions: Increasing positions, from the lowest to the highest. For finitely many types they are 0, 1, 2, ...
        levels: The CDF at those positions.
        distribution: The distribution given the state, which says what the positions stand for.
    """

    positions: Array
    levels: Array
    distribution: Distribution

    @property
    def is_finite(self) -> bool:
        return self.distribution.values is not None

    @functools.cached_property
    def _cubic_cdf(self) -> Any:
        with np.errstate(all="ignore"):
            return interpolate.PchipInterpolator(self.positions, self.levels)

    def cdf(self, positions: Array) -> Array:
        if len(self.distribution.states) == 1:
            return self.distribution.cdf(positions, np.zeros(()))
        if self.is_finite:
            return np.interp(positions, self.positions, self.levels)
        return np.asarray(self._cubic_cdf(np.clip(positions, self.positions[0], self.positions[-1])))

    def quantile(self, levels: Array) -> Array:
        """Returns the positions at which `cdf` reaches these levels."""
        cells = np.clip(np.searchsorted(self.levels, levels, side="right"), 1, len(self.levels) - 1)
        low, high = self.positions[cells - 1], self.positions[cells]
        low_levels, high_levels = self.levels[cells - 1], self.levels[cells]
        for _ in range(4):  # These are steps of the method of false position.
            share = np.clip((levels - low_levels) / np.maximum(high_levels - low_levels, 1e-300), 0, 1)
            positions = low + share * (high - low)
            reached = self.cdf(positions)
            is_below = reached <= levels
            low, low_levels = np.where(is_below, positions, low), np.where(is_below, reached, low_levels)
            high, high_levels = np.where(is_below, high, positions), np.where(is_below, high_levels, reached)
        return np.asarray(positions)
