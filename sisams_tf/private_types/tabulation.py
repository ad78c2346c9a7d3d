"""Turns the user's distributions, from SciPy, TensorFlow Probability or dicts, into `Distribution` tables.

A continuous distribution is cut into panels, on each of which a polynomial matches its cumulative distribution function
(CDF) to about eleven digits. A panel that fails is split at the break in its density, if it has one. If the types
depend on a continuous state, more states are tabulated until linear interpolation between them is accurate too.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from sisams_tf.core.errors import InputError, summarise_error
from sisams_tf.core.information import MAX_FINITE_TYPES
from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.lazy import tf
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.distributions import Distribution, finite_distribution
from sisams_tf.private_types.smooth_pieces import SCAN_FRACTIONS, locate_breaks

_TAIL_PROBABILITY = 1e-10  # An unbounded distribution is cut off where this much is left.
_DEGREE = 14
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_CHECK_POINTS = chebyshev.chebpts1(_DEGREE)  # These lie between the nodes.
_CDF_TOLERANCE = 1e-11
_MAX_PANELS = 256
_MAX_SPLITS = 40
# A distribution whose table is still wrong by this much has a jump in its CDF.
_MAX_CDF_ERROR = 1e-4

_INITIAL_STATE_LEVELS = np.linspace(0, 1, 9)
# The first and the last tabulated state lie this fraction of the range inside it. At the very end, the types'
# distribution may not exist, as for signals between 0 and twice a value of 0.
_STATE_MARGIN = 1e-9
# Two states are close enough if the error in the CDF between them, times their probability, is at most this.
_STATE_TOLERANCE = 1e-9
_MAX_STATES = 257  # Each costs a few milliseconds, most of them in SciPy's freezing of a distribution.
_MAX_SHAPE_STATES = 9  # The panels are chosen to suit this many of them.
_COMPARED_FRACTIONS = np.linspace(0.01, 0.99, 25)


class _Continuous:
    """A user's continuous distribution, seen on fractions of its range.

    Attributes:
        support: The least and the greatest possible value.
        low: The lower end of the range, which leaves out a negligible tail if the support is unbounded.
        high: The upper end of the range.
    """

    def __init__(self, distribution: Any, owner: str) -> None:
        is_tensorflow = hasattr(distribution, "event_shape")
        self._distribution = distribution = _in_float64(distribution) if is_tensorflow else distribution
        self._dtype = distribution.dtype.as_numpy_dtype if is_tensorflow else float
        self._density = distribution.prob if is_tensorflow else getattr(distribution, "pdf", None)
        self.owner = owner
        try:
            if not np.issubdtype(self._dtype, np.floating) or self._density is None:
                raise _make_atoms_error(owner)
            least, low, high, greatest = self._quantiles(np.array([0, _TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY, 1]))
            if hasattr(distribution, "support"):
                least, greatest = distribution.support()
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{owner} has a distribution whose CDF cannot be computed ({summarise_error(error)}); use another."
            ) from None
        self.support = (float(least), float(greatest))
        # A bound is used if it is not much further out than the tail, as it would be in a generous truncation.
        self.low = float(least if low - least <= high - low else low)
        self.high = float(greatest if greatest - high <= high - low else high)
        if not -np.inf < self.low < self.high < np.inf:
            raise InputError(f"{owner} has a distribution with invalid parameters, such as a scale of 0; correct them.")
        if self._cdf(np.array([self.low])).item() > _MAX_CDF_ERROR:  # It is censored, with an atom at its lower bound.
            raise _make_atoms_error(owner)

    def _quantiles(self, levels: Array) -> Array:
        for name in ("ppf", "icdf", "quantile"):
            try:
                quantiles = np.asarray(getattr(self._distribution, name)(levels.astype(self._dtype)), float)
            except (AttributeError, NotImplementedError):
                continue
            if np.isfinite(quantiles[1:3]).all():
                return np.where(np.isnan(quantiles), np.where(levels < 0.5, -np.inf, np.inf), quantiles)
        # Bisection on the CDF serves otherwise. The inverse hyperbolic sine lets it cover all magnitudes.
        largest = np.arcsinh(np.finfo(self._dtype).max / 4)
        below, above = np.full((2, 2), [[-largest], [largest]], float)
        for _ in range(64):
            middle = (below + above) / 2
            is_below = np.nan_to_num(self._cdf(np.sinh(middle))) < np.minimum(levels[1:3], self._cdf(np.sinh(above)))
            below, above = np.where(is_below, middle, below), np.where(is_below, above, middle)
        return np.array([-np.inf, np.sinh(below[0]), np.sinh(above[1]), np.inf])

    def _cdf(self, values: Array) -> Array:
        return np.asarray(self._distribution.cdf(values.astype(self._dtype)), float)

    def values_at(self, fractions: Array) -> Array:
        return np.asarray(self.low + fractions * (self.high - self.low))

    def cdf(self, fractions: Array) -> Array:
        """Returns the CDF of the distribution without its tails, so that it is exactly 0 and 1 at the ends."""
        levels = self._cdf(self.values_at(np.append(fractions, [0, 1])))
        return np.asarray((levels[:-2] - levels[-2]) / (levels[-1] - levels[-2])).reshape(np.shape(fractions))

    def density(self, fractions: Array) -> Array:
        assert self._density
        return np.nan_to_num(np.asarray(self._density(self.values_at(fractions).astype(self._dtype)), float), posinf=0)


def _in_float64(value: Any) -> Any:
    """Returns a TensorFlow Probability distribution with its parameters in float64. By default they are in float32."""
    if hasattr(value, "parameters") and hasattr(value, "copy"):
        # A parameter that is a whole number, as in Uniform(0, 1), has been converted to float32 too.
        names = [name for name in value.parameters if name not in ("dtype", "name", "event_ndims", "axis")]
        try:
            return value.copy(**{name: _in_float64(value.parameters[name]) for name in names})
        except (TypeError, ValueError):  # It then keeps its single precision, which its table's `error` shows.
            return value
    if isinstance(value, list | tuple):
        return [_in_float64(entry) for entry in value]
    if tf.is_tensor(value) or (isinstance(value, int | float | np.ndarray | np.number) and not isinstance(value, bool)):
        return np.asarray(value, np.float64)
    return value


def _make_atoms_error(owner: str) -> InputError:
    return InputError(
        f"{owner} has a distribution that gives single values a positive probability; give a continuous "
        "distribution, or a dict from each value to its probability."
    )


def _read(distribution: Any, owner: str) -> Any:
    """Returns a dict of probabilities, which is {None: 1} for no type, or a `_Continuous`."""
    if distribution is None:
        return {None: 1.0}
    return distribution if isinstance(distribution, dict) else _Continuous(distribution, owner)


@np.errstate(all="ignore")
def tabulate_fixed(distribution: Any, owner: str) -> Distribution:
    """Returns the table of a distribution that depends on nothing. `owner` begins the messages of errors."""
    return _tabulate([_read(distribution, owner)], np.zeros(1), np.ones(1), owner)


@np.errstate(all="ignore")
def tabulate_given_state(types_given: Callable[[Any], list[Any]], state: Distribution) -> list[Distribution]:
    """Returns each player's table, from a function that takes a state and returns the players' distributions."""
    rows: dict[float, list[Any]] = {}  # the players' distributions, by the state's position

    def read_state(position: float) -> list[Any]:
        check_interrupt()
        types = types_given(state.values[int(position)] if state.values else float(position))
        distinct = {id(entry): entry for entry in types}
        first_players = {id(entry): player for player, entry in reversed(list(enumerate(types)))}
        read = {key: _read(entry, f"Player {first_players[key]}'s type") for key, entry in distinct.items()}
        return [read[id(entry)] for entry in types]

    error = 0.0
    if state.values:
        for index in range(len(state.values)):  # Each state's row holds for all of its positions.
            rows[index] = rows[np.nextafter(index + 1, 0)] = read_state(index)
    else:
        error = _add_continuous_states(rows, read_state, state)
    positions = np.array(sorted(rows))
    probabilities = np.gradient(state.cdf(positions, np.zeros(()))) + 1e-300  # of the states nearest to each
    tables: dict[tuple[int, ...], Distribution] = {}
    columns = list(zip(*(rows[position] for position in positions), strict=True))
    for player, column in enumerate(columns):
        if tuple(map(id, column)) not in tables:
            table = _tabulate(column, positions, probabilities, f"Player {player}'s type")
            tables[tuple(map(id, column))] = dataclasses.replace(table, error=table.error + error)
    return [tables[tuple(map(id, column))] for column in columns]


def _add_continuous_states(
    rows: dict[float, list[Any]], read_state: Callable[[float], list[Any]], state: Distribution
) -> float:
    """Fills `rows` by bisecting the states, worst interval first, and returns the mean error that is left."""
    (low,), (high,) = state.low, state.high
    margin = _STATE_MARGIN * min(high - low, np.ptp(state.quantile(np.array([0.25, 0.75]), np.zeros(()))))
    positions = state.quantile(_INITIAL_STATE_LEVELS, np.zeros(()))
    positions = np.unique(np.clip(np.append(positions, low + state.edges * (high - low)), low + margin, high - margin))
    rows.update({position: read_state(position) for position in positions})

    def bisect(first: float, last: float) -> tuple[float, float, float, float, list[Any]]:
        middle = first + 0.499 * (last - first)  # An exact half could hide an error that is symmetric about it.
        row = read_state(middle)
        errors = [_interpolation_error(*entries, 0.499) for entries in zip(rows[first], rows[last], row, strict=True)]
        probability = np.diff(state.cdf(np.array([first, last]), np.zeros(()))).item()
        return max(errors) * probability, first, middle, last, row

    intervals = [bisect(first, last) for first, last in itertools.pairwise(positions)]
    while len(rows) < _MAX_STATES:
        intervals.sort(key=lambda interval: interval[0])
        if intervals[-1][0] <= _STATE_TOLERANCE:
            break
        _, first, middle, last, rows[middle] = intervals.pop()
        intervals += [bisect(first, middle), bisect(middle, last)]
    return float(sum(interval[0] for interval in intervals))


def _interpolation_error(first: Any, last: Any, between: Any, weight: float) -> float:
    """Returns how far one player's distribution in a state is from the interpolation of those in two others."""
    if not type(first) is type(last) is type(between):
        return 0.0  # `_tabulate` refuses this.
    if isinstance(between, dict):
        interpolated = {key: (1 - weight) * first.get(key, 0) + weight * last.get(key, 0) for key in between}
        return float(sum(abs(between[key] - interpolated[key]) for key in between))
    low, high = (1 - weight) * first.values_at(np.arange(2)) + weight * last.values_at(np.arange(2))
    fractions = (low + _COMPARED_FRACTIONS * (high - low) - between.low) / (between.high - between.low)
    levels = (1 - weight) * first.cdf(_COMPARED_FRACTIONS) + weight * last.cdf(_COMPARED_FRACTIONS)
    return float(np.abs(between.cdf(fractions) - levels).max())


def _tabulate(column: Sequence[Any], states: Array, state_probabilities: Array, owner: str) -> Distribution:
    """Returns the table of one player's distributions, of which there is one for each of the states."""
    kinds = {
        "continuous" if isinstance(entry, _Continuous) else "absent" if None in entry else "finite" for entry in column
    }
    if len(kinds) > 1:
        raise InputError(
            f"{owner} is of different kinds in different states; make it always a continuous distribution, "
            "always a dict, or always None."
        )
    if isinstance(column[0], dict):
        values = list(dict.fromkeys(value for entry in column for value in entry))
        # Values that move with the state use up the allowance of states, and are about as many as those.
        moves_with_state = min(len(values), len(states)) >= _MAX_STATES and len(states) < 2 * len(values)
        if len(values) > MAX_FINITE_TYPES or moves_with_state:
            raise InputError(
                f"{owner} has other possible values in every state; list the same values in all. If the player knows "
                "the state, leave out state=, make it that player's type, and read it from types in the utility."
            )
        probabilities = np.array([[entry.get(value, 0.0) for value in values] for entry in column])
        return finite_distribution(values, states, probabilities)

    shape_states = np.unique(np.linspace(0, len(column) - 1, _MAX_SHAPE_STATES).round().astype(int))
    edges = _choose_panels([column[index] for index in shape_states])
    coefficients, errors = _fit_panels(column, edges[:-1], edges[1:])
    error = float(np.average(errors.max(axis=1), weights=state_probabilities))
    if not error <= _MAX_CDF_ERROR:
        raise _make_atoms_error(owner)
    # Dropping the coefficients that are 0 makes a polynomial CDF, such as the uniform one, quick to evaluate.
    degree = max(1, np.flatnonzero(np.abs(coefficients).max(axis=(1, 2)) > _CDF_TOLERANCE / 1000).max())
    low, high = np.array([[entry.low, entry.high] for entry in column]).T
    support = (min(entry.support[0] for entry in column), max(entry.support[1] for entry in column))
    if len(column) > 1:  # The range over all the states is a little wider than over the tabulated ones.
        margin = 10 * _STATE_MARGIN * (high.max() - low.min())
        support = (support[0] - margin, support[1] + margin)
    return Distribution(states, low, high, edges, coefficients[: degree + 1], support, error=error)


def _fit_panels(distributions: Sequence[_Continuous], low: Array, high: Array) -> tuple[Array, Array]:
    """Returns the CDFs' `[degree + 1, distributions, panels]` coefficients, and `[distributions, panels]` errors."""
    fractions = low + (np.append(_NODES, _CHECK_POINTS)[:, None] + 1) / 2 * (high - low)
    levels = np.stack([distribution.cdf(fractions) for distribution in distributions], axis=1)
    coefficients = np.tensordot(np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE)), levels[: len(_NODES)], 1)
    fitted = np.tensordot(chebyshev.chebvander(_CHECK_POINTS, _DEGREE), coefficients, 1)
    return coefficients, np.abs(fitted - levels[len(_NODES) :]).max(axis=0)


def _choose_panels(distributions: Sequence[_Continuous]) -> Array:
    """Returns the edges of panels on which polynomials match all these CDFs, as fractions of their ranges."""

    def densities(_panels: Array, channels: Array) -> Callable[[Array], Array]:
        def density(fractions: Array) -> Array:
            values = np.empty(fractions.shape)
            for channel in np.unique(channels):
                values[:, channels == channel] = distributions[channel].density(fractions[:, channels == channel])
            return values

        return density

    edges = [0.0, 1.0]
    low, high = np.zeros(1), np.ones(1)
    for _ in range(_MAX_SPLITS):
        check_interrupt()
        _, errors = _fit_panels(distributions, low, high)
        # A panel that is only a few floats wide cannot be improved. Floats are denser near the lower end, if that is 0.
        resolution = max(np.spacing(max(-entry.low, entry.high)) / (entry.high - entry.low) for entry in distributions)
        is_split = (errors.max(axis=0) > _CDF_TOLERANCE) & (high - low > 1e3 * resolution * np.minimum(high * 1e9, 1))
        low, high, worst = low[is_split], high[is_split], errors.argmax(axis=0)[is_split]
        if not 0 < len(low) <= _MAX_PANELS - len(edges):
            break
        points = low + np.clip(SCAN_FRACTIONS, 1e-9, 1 - 1e-9) * (high - low)
        panels = np.arange(len(low))
        splits = np.mean(locate_breaks(densities, panels, worst, points, densities(panels, worst)(points)), axis=0)
        # A split very near an end would make little progress, as at a density that is infinite there.
        shares = (splits - low) / (high - low)
        splits = np.where(np.abs(shares - 0.5) < 0.499, splits, low + np.clip(shares, 1 / 8, 7 / 8) * (high - low))
        edges += splits.tolist()
        low, high = np.append(low, splits), np.append(splits, high)
    return np.unique(edges)
