"""Reads the shape of a pure strategy from a rough one, and turns it into splines that Newton's method can refine.

A *sketch* is a list of types with an action for each. It may come from the grid, from a user's start, or from best
responses. What matters most is where it jumps. A new segment begins:

- where a discrete coordinate changes;
- where the action crosses a fixed jump of the payoff, such as a reserve price;
- where it changes by far more than it does nearby;
- where the payoff itself jumps in the type.

The first two divide the actions into *regimes*. One of finitely many types is sketched as the quantile function of its
mixed strategy.
"""

from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.grid import GridStrategy
from sisams_tf.bayes_nash.interim import Region
from sisams_tf.bayes_nash.jumps import Jumps
from sisams_tf.bayes_nash.regrets import PlayerRegret
from sisams_tf.bayes_nash.splines import Segment, SplineStrategy
from sisams_tf.core.spaces import Array, Space
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.policy import summarise_actions

_POINTS_PER_FINITE_TYPE = 32
_POINTS_PER_CURVE = 64  # when a strategy that is already continuous is sketched
# A type of the grid is given the mean of its actions within this fraction of the region from its median action.
_CLUSTER_RADIUS = 0.2
# A change is a jump if it exceeds this multiple of the two actions' uncertainties, plus the second multiple of the
# changes beside it.
_JUMP_UNCERTAINTIES = 3
_JUMP_NEIGHBOUR_CHANGES = 3
_CURVE_UNCERTAINTY = 0.005  # as a fraction of the region
_PURIFIED_UNCERTAINTY = 0.07
# One of finitely many types mixes with a density if its actions spread over more than this many uncertainties.
_MIN_DENSITY_WIDTH = 10
# A range of types this many times as wide as their interquartile range has a long tail, and gets knots from the start.
_LONG_TAIL_RATIO = 4.5
# A best response replaces a type's action if it gains at least this fraction of the most that any type gains, and lies
# in another regime or further away than the second fraction of the region.
_MIN_GAIN_SHARE = 0.01
_MIN_SWITCH_DISTANCE = 0.1


class Sketch(NamedTuple):
    """Some types, in increasing order, and their actions.

    Attributes:
        edges: `[count + 1]`, the positions between which each action is played.
        positions: `[count]`, the position at which it is most accurate.
        actions: `[count, dim]`.
        uncertainties: `[count]`, how far each action may be off, as a fraction of the region.
    """

    edges: Array
    positions: Array
    actions: Array
    uncertainties: Array


class Setting(NamedTuple):
    """What is known about a role before its strategy is refined."""

    space: Space
    marginal: Marginal
    region: Region
    jumps: Jumps

    def regimes(self, actions: Array) -> Array:
        """Returns `[count, dim]` codes, whose rows are equal for actions in the same regime."""
        sides = [
            np.searchsorted(fixed.mean(axis=1), column)
            for fixed, column in zip(self.jumps.fixed, actions.T, strict=True)
        ]
        return np.where(self.space.discrete_mask, actions, np.transpose(sides))

    def bounds_of_regime(self, action: Array) -> tuple[Array, Array]:
        """Returns the `[dim]` floor and ceiling of an action's regime."""
        space = self.space
        bounds = np.where(space.continuous_box_mask, [space.low, space.high], [[-np.inf], [np.inf]])
        for coordinate, fixed in enumerate(self.jumps.fixed):
            side = np.searchsorted(fixed.mean(axis=1), action[coordinate])
            bounds[:, coordinate] = np.concatenate([bounds[:1, coordinate], fixed.ravel(), bounds[1:, coordinate]])[
                2 * side : 2 * side + 2
            ]
        floor, ceiling = np.where(space.discrete_mask, action, bounds)
        return floor, ceiling

    def distances(self, first: Array, second: Array) -> Array:
        """Returns the largest difference in any coordinate, as a fraction of the region."""
        return np.asarray((np.abs(first - second) / self.region.widths).max(axis=-1))

    @property
    def position_scale(self) -> float:
        """The unit of distance between types: twice their interquartile range, or the width of a finite type."""
        return 1.0 if self.marginal.is_finite else 2 * float(np.ptp(self.marginal.quantile(np.array([0.25, 0.75]))))

    def initial_knots(self, low: float, high: float) -> Array:
        """Returns the fractions of a segment at which to put knots, ever further apart in a long tail of the types."""
        quartile_range = self.position_scale / 2
        if self.marginal.is_finite or high - low < _LONG_TAIL_RATIO * quartile_range:
            return np.zeros(0)
        (median,) = self.marginal.quantile(np.array([0.5]))
        first, last = np.arcsinh((np.array([low, high]) - median) / quartile_range)
        knots = median + quartile_range * np.sinh(np.linspace(first, last, round(last - first) + 2)[1:-1])
        return np.asarray((knots - low) / (high - low))


def _equally_likely_edges(marginal: Marginal) -> Array:
    """Returns positions that cut a continuous type, or each of finitely many, into equally likely ranges."""
    if marginal.is_finite:
        return np.arange((len(marginal.levels) - 1) * _POINTS_PER_FINITE_TYPE + 1) / _POINTS_PER_FINITE_TYPE
    edges = marginal.quantile(np.linspace(0, 1, _POINTS_PER_CURVE + 1))
    edges[[0, -1]] = marginal.positions[[0, -1]]
    return edges


def sketch_grid(strategy: GridStrategy, setting: Setting) -> Sketch:
    """Returns one action for each type of the grid, or the quantiles of each of finitely many types."""
    step = max((strategy.steps / setting.region.widths).max(), 1e-3)
    order = np.lexsort(strategy.actions.T[::-1])
    actions, probabilities = strategy.actions[order], strategy.probabilities[:, order]
    cumulative = probabilities.cumsum(axis=1)
    if setting.marginal.is_finite:
        edges = _equally_likely_edges(setting.marginal)
        levels = (np.arange(_POINTS_PER_FINITE_TYPE) + 0.5) / _POINTS_PER_FINITE_TYPE
        picks = np.concatenate([np.searchsorted(row[:-1], levels) for row in cumulative])
        return Sketch(edges, (edges[:-1] + edges[1:]) / 2, actions[picks], np.full(len(picks), step / 2))
    # The median is taken within the likeliest regime.
    _, regimes = np.unique(setting.regimes(actions), axis=0, return_inverse=True)
    is_in_regime = regimes.ravel()[:, None] == np.arange(regimes.max() + 1)
    weights = probabilities * is_in_regime.T[(probabilities @ is_in_regime).argmax(axis=1)]
    cumulative = weights.cumsum(axis=1)
    medians = actions[
        (cumulative < cumulative[:, -1:] / 2).sum(axis=1) if setting.space.dim == 1 else weights.argmax(axis=1)
    ]
    distances = setting.distances(medians[:, None], actions)
    variances = (weights * distances**2).sum(axis=1) / weights.sum(axis=1)
    weights = weights * (distances <= max(_CLUSTER_RADIUS, 1.5 * step))
    means = np.where(setting.space.discrete_mask, medians, weights @ actions / weights.sum(axis=1, keepdims=True))
    return Sketch(strategy.edges, strategy.positions, means, np.sqrt(variances + (step / 2) ** 2))


def sketch_purified(curves: Curves, setting: Setting) -> Sketch:
    """Returns the monotone pure strategy whose actions have the same distribution as those of a mixed one.

    If a continuous type matters little to the payoffs, it can do the mixing, as in Harsanyi's purification.
    """
    sketch = sketch_curves(curves, setting)
    if setting.marginal.is_finite:
        return sketch
    actions, probabilities = summarise_actions(curves, setting.marginal)
    order = np.lexsort(actions[::-1])
    is_decreasing = np.cov(np.arange(len(sketch.actions)), sketch.actions[:, 0])[0, 1] < 0
    edges = _equally_likely_edges(setting.marginal)
    levels = (np.arange(_POINTS_PER_CURVE) + 0.5) / _POINTS_PER_CURVE
    picks = order[np.searchsorted(probabilities[order].cumsum()[:-1], 1 - levels if is_decreasing else levels)]
    # A gap in the grid's mixture of continuous actions is no evidence of a jump.
    return Sketch(
        edges, setting.marginal.quantile(levels), actions.T[picks], np.full(len(levels), _PURIFIED_UNCERTAINTY)
    )


def sketch_curves(curves: Curves, setting: Setting) -> Sketch:
    """Returns the actions of a strategy at many types, among which are those on each side of its thresholds."""
    marginal = setting.marginal
    edges = _equally_likely_edges(marginal)
    edges = np.unique(np.append(edges, np.clip(curves.low[0], edges[0], edges[-1])))
    positions = marginal.quantile((marginal.cdf(edges[:-1]) + marginal.cdf(edges[1:])) / 2)
    positions = np.clip(positions, edges[:-1], edges[1:])
    # Type k of finitely many has the positions from k to k + 1, so the fraction picks among its mixed branches.
    actions = curves.actions_at(positions, positions % 1 if marginal.is_finite else 0.5).T
    return Sketch(edges, positions, actions, np.full(len(positions), _CURVE_UNCERTAINTY))


def with_distant_responses(curves: Curves, regret: PlayerRegret, setting: Setting) -> Sketch | None:
    """Returns a sketch in which types switch to best responses that no small change could reach, or None if none do."""
    sketch = sketch_curves(curves, setting)
    played_actions = curves.actions_at(regret.positions).T
    is_distant = (setting.regimes(played_actions) != setting.regimes(regret.responses)).any(axis=1)
    is_distant |= setting.distances(played_actions, regret.responses) > _MIN_SWITCH_DISTANCE
    switches = is_distant & (regret.gains > _MIN_GAIN_SHARE * regret.gains.max())
    if not switches.any():
        return None
    actions = sketch.actions.copy()
    if setting.marginal.is_finite:  # Such a type gives the new action a little of its probability.
        actions[np.searchsorted(sketch.positions, np.ceil(regret.positions[switches])) - 1] = regret.responses[switches]
        return sketch._replace(actions=actions)
    # The types that switch are added to the sketch, and take with them those that are nearest to them.
    nearest = np.abs(sketch.positions[:, None] - regret.positions).argmin(axis=1)
    actions[switches[nearest]] = regret.responses[nearest[switches[nearest]]]
    positions, order = np.unique(np.append(regret.positions[switches], sketch.positions), return_index=True)
    actions = np.vstack([regret.responses[switches], actions])[order]
    edges = np.concatenate([sketch.edges[:1], (positions[:-1] + positions[1:]) / 2, sketch.edges[-1:]])
    return Sketch(edges, positions, actions, np.full(len(positions), _CURVE_UNCERTAINTY))


def _with_edges_at(sketch: Sketch, positions: Array) -> Sketch:
    """Returns the same sketch with these among its edges. Each takes the place of an edge that it nearly equals."""
    if not len(positions):
        return sketch
    cell_widths = np.diff(sketch.edges)
    is_near = (
        np.abs(sketch.edges[1:-1, None] - positions).min(axis=1) < np.minimum(cell_widths[:-1], cell_widths[1:]) / 2
    )
    edges = np.union1d(sketch.edges[np.concatenate([[True], ~is_near, [True]])], positions)
    centres = (edges[:-1] + edges[1:]) / 2
    cells = np.searchsorted(sketch.edges[1:-1], centres)
    return Sketch(edges, centres, sketch.actions[cells], sketch.uncertainties[cells])


def fit_splines(sketch: Sketch, setting: Setting, degree: int, allows_densities: bool) -> SplineStrategy:
    """Cuts a sketch into segments, and fits a spline of this degree to each.

    One of finitely many types gets single actions, unless `allows_densities` and its actions are widely spread.
    """
    is_finite = setting.marginal.is_finite
    sketch = _with_edges_at(sketch, setting.jumps.in_type)
    changes = setting.distances(sketch.actions[:-1], sketch.actions[1:])
    padded = np.pad(changes, 1)
    # The changes beside a jump are compared as slopes, since the types need not be evenly spaced.
    gaps = np.pad(np.diff(sketch.positions), 1, constant_values=1)
    beside = np.maximum(padded[:-2] / gaps[:-2], padded[2:] / gaps[2:]) * gaps[1:-1]
    uncertainties = sketch.uncertainties[:-1] + sketch.uncertainties[1:]
    is_jump = changes > _JUMP_UNCERTAINTIES * uncertainties + _JUMP_NEIGHBOUR_CHANGES * beside * (not is_finite)
    allows_densities = allows_densities and is_finite and setting.space.is_interval and setting.jumps.has_moving
    is_jump &= not allows_densities  # The grid gives a density unevenly, with gaps that mean nothing.
    # Whole positions separate finitely many types.
    is_fixed_edge = sketch.edges[1:-1] % 1 == 0 if is_finite else np.isin(sketch.edges[1:-1], setting.jumps.in_type)
    is_break = is_jump | is_fixed_edge | np.diff(setting.regimes(sketch.actions), axis=0).any(axis=1)
    starts = np.flatnonzero(np.append(True, is_break))
    edges = np.append(sketch.edges[starts], sketch.edges[-1])

    segments = []
    for points, low, high in zip(
        np.split(np.arange(len(sketch.positions)), starts[1:]), edges, edges[1:], strict=False
    ):
        actions = sketch.actions[points]
        floor, ceiling = setting.bounds_of_regime(actions[len(points) // 2])
        is_constant = bool((ceiling - floor <= 1e-9 * setting.region.widths).all())
        if is_constant:  # The two bounds are all but equal. The one that is kept must be exact if it is the space's.
            ceiling = floor = floor if (floor == setting.space.low).all() else ceiling
        elif is_finite:
            spread = setting.distances(actions.min(axis=0), actions.max(axis=0))
            is_spread = spread > _MIN_DENSITY_WIDTH * sketch.uncertainties[points].mean()
            is_constant = not (allows_densities and is_spread)
        own_degree = 0 if is_constant else degree
        knots = setting.initial_knots(low, high) if own_degree > 1 else np.zeros(0)
        fractions = (sketch.positions[points] - low) / (high - low)
        # Actions on a bound would pull the spline away from its course beyond the bound.
        is_clipped = ((actions - floor < 2 * _CURVE_UNCERTAINTY * setting.region.widths) & (floor < ceiling)).any(
            axis=1
        )
        weights = np.where(is_clipped & (own_degree == 1), 0.1, 1) / sketch.uncertainties[points]
        if own_degree and len(points) == 1 and len(starts) > 1:
            # One type gives no slope. The spline is started from the bound that faces the neighbouring segment.
            neighbour = points[0] + (1 if low == edges[0] else -1)
            facing = np.clip(sketch.actions[neighbour], floor, ceiling)
            if (facing != sketch.actions[neighbour]).all():
                fractions, actions, weights = (
                    np.append(fractions, low == edges[0]),
                    np.vstack([actions, facing]),
                    weights.repeat(2),
                )
        segments.append(Segment.fit(own_degree, knots, fractions, actions, weights, floor, ceiling))
    is_threshold = np.concatenate([[False], ~is_fixed_edge[starts[1:] - 1], [False]])
    return SplineStrategy(edges, is_threshold, segments)
