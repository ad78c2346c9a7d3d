"""Integrates a function of the actions, the types and the state, over the players whose types are not given.

The usual integral is an *interim payoff*: what one type of one player expects from an action, over the state and the
rivals' types. Many such integrals are computed together, and each is called a *row*. There are two kinds of rule:

- `GaussRule` integrates over one variable after another. It splits each variable's range at the function's jumps and
  kinks, and applies a Gauss-Legendre rule to every piece. It is accurate to many digits, but its cost grows
  exponentially with the number of variables on which the function depends smoothly.
- `SobolRule` averages over quasi-random points. It serves where that cost is too high.

The breaks in an outer variable are those of the integral over the inner ones, which would be costly to search. So they
are sought in the function itself, with the inner players at their extreme types: all at their lowest, then one at its
highest, then two, and so on. The function with k of them at their highest is called *channel* k. That finds where a bid
passes the highest or the k-th highest of the others.

Neither rule knows its own error. That is measured by comparing it with its `independent_version`.

The function takes a list of `[rows or 1, columns, dim]` arrays, as a `Utility` does: each player's action, the type of
each player who has one, and the state if there is one. It returns `[entries, rows, columns]`. Types and states are
integrated over their *positions*, as the package's docstring explains.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.prior import Intervals, Prior, gauss_rule
from sisams_tf.private_types.sampling import (
    Arguments,
    as_batch,
    draw_players,
    player_arguments,
    sobol_points,
    state_arguments,
)
from sisams_tf.private_types.smooth_pieces import Pieces, split_into_smooth_pieces

_MAX_SCANNED_INTERVALS = 2**14  # at a time, which bounds the memory
_MAX_SAMPLED_PROFILES = 2**17
# These are the orders and the tolerances of the Gauss rules that are tried, and the numbers of parts.
_SINGLE_VARIABLE_ACCURACY = (7, 1e-9)
_NESTED_ACCURACIES = ((3, 1e-7), (5, 1e-8), (8, 1e-9))
_PART_COUNTS = (1, 8, 64)
# The next finer rule costs about this many times as much. If that is too much, an acceptable error ends the search.
_COST_GROWTH = 8
_ACCEPTABLE_ERROR = 1e-5
_GAUSS_PREFERENCE = 5  # Sampling is chosen only if its error is this many times smaller.
# A Gauss rule is checked against a few Sobol samples.
_CHECK_SAMPLE_COUNT = 3
_MAX_CHECK_SAMPLE_SIZE = 4096
_CHECK_MARGIN = 4  # The rule has missed something if it is further from their mean than this multiple of their spread.
_EXTRA_STATE_ORDER = 3  # The state's integrand includes the densities of all the types, and so needs more nodes.
_STATE_TOLERANCE_FACTOR = 1e3  # That integrand is continuous in the state, so only clear kinks need a split.
# The secant method has found a tie once its step is this fraction of the bracket. Its error is then far smaller still.
_TIE_PRECISION = 1e-11
_MAX_SECANT_STEPS = 10
# An extreme type lies this fraction of the range inside it.
_EXTREME_TYPE_MARGIN = 1e-9
# Where the function is not finite, the search for breaks sees this multiple of its scale, which makes a jump.
_UNDEFINED_LEVEL = -7.3
# A part of the range with less probability than this is left out, so that an undefined value there does no harm.
_NEGLIGIBLE_PROBABILITY = 1e-14
# So is a combination of parts with less weight than this. Their number would grow exponentially with the players.
_NEGLIGIBLE_WEIGHT = 1e-18


@dataclasses.dataclass(frozen=True)
class GaussRule:
    """Nested Gauss-Legendre rules on smooth pieces.

    Attributes:
        order: The number of nodes in a piece.
        tolerance: How rough a piece may be, as a fraction of the function's scale.
        trusts_flat_pieces: Whether a piece of an outer variable gets a single node if the function is constant on it
            at the inner players' extreme types. That is right for an auction, and wrong if sums of bids are compared.
        parts: Each interval is cut into this many before it is scanned, so that narrower bumps are seen.
        is_reversed: Whether the players are taken in reverse order, and a single node is put off centre.
    """

    order: int
    tolerance: float
    trusts_flat_pieces: bool = False
    parts: int = 1
    is_reversed: bool = False

    def independent_version(self) -> "GaussRule":
        """Returns a slightly better rule, which shares no nodes with this one."""
        return GaussRule(self.order + 1, self.tolerance / 3, self.trusts_flat_pieces, self.parts, not self.is_reversed)


@dataclasses.dataclass(frozen=True)
class SobolRule:
    """The mean over `count` scrambled Sobol points, which are the same for all rows."""

    count: int
    seed: int = 0

    def independent_version(self) -> "SobolRule":
        return SobolRule(self.count, self.seed + 1)


Rule = GaussRule | SobolRule


class RuleTrial(NamedTuple):
    """How a rule has done on some rows.

    Attributes:
        rule: The rule.
        error: Its largest error, as a fraction of the function's scale.
        cost: The evaluations of the function that it took for each row.
        means: `[entries, count]`, the integrals by its independent version.
    """

    rule: Rule
    error: float
    cost: float
    means: Array


class Rows(NamedTuple):
    """The integrals to compute, in each of which one player has a given type and action.

    Attributes:
        player: That player, or None for integrals over all the players.
        positions: `[count]`, the positions of its types.
        actions: `[dim, count]`, its actions.
        variants: `[count]`, which variant of the other players' strategies each row is played against. Variants are
            slightly different copies of a strategy, for finite differences. Usually there is only variant 0.
    """

    player: int | None
    positions: Array
    actions: Array
    variants: Array


EX_ANTE = Rows(None, np.zeros(1), np.zeros((0, 1)), np.zeros(1, int))  # the single integral over everything


class _Draws(NamedTuple):
    """Values of the variables that have been fixed so far, at the nodes of the outer rules.

    Attributes:
        arguments: The function's arguments by their places in its list, each `[dim, ..., count]`.
        states: `[count]`, the state's positions.
        variants: `[count]`, the variants of the strategies.
        weights: `[count]`, the weight of each draw in its integral.
    """

    arguments: Arguments
    states: Array
    variants: Array
    weights: Array

    def select(self, indices: Array | slice) -> "_Draws":
        arguments = {place: argument[:, indices] for place, argument in self.arguments.items()}
        return _Draws(arguments, self.states[indices], self.variants[indices], self.weights[indices])

    def with_arguments(self, arguments: Arguments) -> "_Draws":
        return self._replace(arguments=self.arguments | arguments)


class TooCostly(Exception):
    """Some integrals have used up the evaluations that they were allowed."""


class Integrator:
    """Integrates one function when the players use given strategies.

    Attributes:
        evaluations: How many times the function has been evaluated, counting each profile of a batch.
    """

    def __init__(
        self,
        function: Callable[[list[Array]], Array],
        prior: Prior,
        strategies: Sequence[Curves],
        scales: Array,
        rounding: float = 1e-13,
    ) -> None:
        """Stores the integrand.

        Args:
            function: The function, as the module's docstring describes it.
            prior: The distribution of the state and the types.
            strategies: Each player's strategy.
            scales: `[entries]`, the typical variation of each entry of the function.
            rounding: The size of the function's rounding noise, relative to its values.
        """
        self._function = function
        self._prior = prior
        self._strategies = strategies
        self._scales = scales
        self._rounding = rounding
        self.evaluations = 0
        self._max_evaluations = math.inf

    @np.errstate(all="ignore")
    def means(self, rows: Rows, rule: Rule, max_cost: float = math.inf) -> Array:
        """Returns the `[entries, count]` integrals, or raises `TooCostly` beyond `max_cost` evaluations for each."""
        self._max_evaluations = self.evaluations + max_cost * len(rows.variants)
        others = [player for player in range(len(self._strategies)) if player != rows.player]
        own_arguments = (
            {} if rows.player is None else player_arguments(self._prior, rows.player, rows.actions, rows.positions)
        )
        draws = _Draws(own_arguments, np.zeros(len(rows.variants)), rows.variants, np.ones(len(rows.variants)))
        if isinstance(rule, SobolRule):
            return self._sample(rows, draws, others, rule)
        others = others[::-1] if rule.is_reversed else others
        if self._prior.has_state:
            return self._over_state(rows, draws, others, rule)
        return self._over_players(draws, others, rule)

    def choose_rule(self, rows: Rows, max_cost: float, target: float) -> RuleTrial:
        """Returns the trial of the cheapest rule that is accurate enough on some rows, or else the best affordable one.

        Args:
            rows: The rows on which to try the rules.
            max_cost: The most evaluations of the function that one row may take.
            target: The error to reach, as a fraction of the function's scale.
        """
        trials: list[RuleTrial] = []
        for parts in _PART_COUNTS:
            best = self._best_gauss_trial(rows, max_cost, target, parts)
            if best is None:
                break
            # Both versions of a Gauss rule can miss the same narrow bump, which a sample would not.
            missed = float(self.excess_over_sample(rows, best.means, max_cost).max())
            trials.append(best._replace(error=max(best.error, missed)))
            if not missed:
                break
        best = min(trials, key=lambda trial: trial.error, default=None)
        if best and best.error <= max(target, _ACCEPTABLE_ERROR):
            return best
        # Gauss rules are preferred. If the function jumps, so does a sample's mean as the action varies, which spoils
        # derivatives.
        sampled = self._try_rule(rows, SobolRule(_sample_size(max_cost)), math.inf)
        return best if best and best.error < _GAUSS_PREFERENCE * sampled.error else sampled

    def _best_gauss_trial(self, rows: Rows, max_cost: float, target: float, parts: int) -> RuleTrial | None:
        variable_count = len(self._strategies) - (rows.player is not None) + self._prior.has_state
        if variable_count <= 1:  # Sampling could not do better at any cost.
            return self._try_rule(rows, GaussRule(*_SINGLE_VARIABLE_ACCURACY, parts=parts), math.inf)
        # Short of the target, the least product of error and cost wins: twice the cost must buy half the error.
        trials: list[RuleTrial] = []
        for trusts_flat_pieces in (True, False):
            with contextlib.suppress(TooCostly):
                for step, (order, tolerance) in enumerate(_NESTED_ACCURACIES):
                    trials.append(
                        self._try_rule(rows, GaussRule(order, tolerance, trusts_flat_pieces, parts), max_cost)
                    )
                    if trials[-1].error <= target:
                        return trials[-1]
                    if step and trials[-1].error > trials[-2].error / 2:
                        break  # More nodes do not help.
                    if _COST_GROWTH * trials[-1].cost > max_cost and trials[-1].error <= _ACCEPTABLE_ERROR:
                        return min(trials, key=lambda trial: trial.error * trial.cost)
        return min(trials, key=lambda trial: trial.error * trial.cost, default=None)

    def _try_rule(self, rows: Rows, rule: Rule, max_cost: float) -> RuleTrial:
        """Applies a rule and its independent version, or raises `TooCostly`."""
        start = self.evaluations
        means = self.means(rows, rule, max_cost)
        cost = (self.evaluations - start) / len(rows.variants)
        other_means = self.means(rows, rule.independent_version())
        return RuleTrial(rule, float(self._distances(means, other_means).max()), cost, other_means)

    def excess_over_sample(self, rows: Rows, means: Array, max_cost: float) -> Array:
        """Returns how far each row's `means` are from a sample's, in units of the scale, or 0 if that is chance.

        `means` is `[entries, count]`, for these `rows`. One sample takes at most `max_cost` evaluations for a row.
        """
        count = min(_sample_size(max_cost), _MAX_CHECK_SAMPLE_SIZE)
        samples = [self.means(rows, SobolRule(count, seed)) for seed in range(_CHECK_SAMPLE_COUNT)]
        with np.errstate(invalid="ignore"):
            sample_mean = np.mean(samples, axis=0)
        spread = max(self._distances(sample, sample_mean).max() for sample in samples)
        # A sample that is not finite has met an undefined payoff, which a finite mean has missed.
        has_missed_undefined = (np.isfinite(means) & ~np.isfinite(sample_mean)).any(axis=0)
        distances = np.where(has_missed_undefined, 1.0, self._distances(means, sample_mean))
        # An event that is rarer than one point of the sample may be missing from all the samples.
        return np.where(distances > _CHECK_MARGIN * (spread + 1 / count), distances, 0)

    @np.errstate(invalid="ignore")
    def _distances(self, first: Array, second: Array) -> Array:
        """Returns the `[count]` differences between two estimates, in units of the scale.

        An estimate that is larger than the scale, as after a penalty, is its own unit. One that is not finite has none.
        """
        distances = np.abs(first - second) / np.maximum(self._scales[:, None], np.abs(first))
        return np.asarray(np.where(np.isfinite(distances), distances, 0).max(axis=0))

    def _evaluate(self, arguments: Arguments) -> Array:
        """Returns the function's `[entries, points, count]` values, from `[dim, count]` or `[dim, points, count]`."""
        check_interrupt()
        values = self._function(as_batch(arguments))
        self.evaluations += values[0].size
        if self.evaluations > self._max_evaluations:
            raise TooCostly
        return values

    def _probe(self, arguments: Arguments) -> Array:
        """Returns a finite number for each profile, in units of the scale, that breaks wherever an entry does."""
        values = self._evaluate(arguments)
        if len(values) == 1:
            combined = values[0] / self._scales[0]
        else:  # The weights are unequal and irrational, so that the entries' jumps cannot cancel.
            combined = np.tensordot(np.sqrt(np.linspace(1, np.pi, len(values))) / self._scales, values, 1)
        return np.where(np.isfinite(combined), combined, _UNDEFINED_LEVEL)

    def _in_states(self, draws: _Draws, states: Array) -> _Draws:
        return draws.with_arguments(state_arguments(self._prior, states))._replace(states=states)

    def _extreme_arguments(self, draws: _Draws, player: int, is_highest: Array | bool) -> Arguments:
        """Returns the action and the type of a player at its lowest or its highest position."""
        low, high = self._prior.types[player].bounds(draws.states)
        positions = low + np.where(is_highest, 1 - _EXTREME_TYPE_MARGIN, _EXTREME_TYPE_MARGIN) * (high - low)
        actions = self._strategies[player].actions_at(positions, 1.0 * is_highest, draws.variants)
        return player_arguments(self._prior, player, actions, positions)

    def _over_state(self, rows: Rows, draws: _Draws, players: list[int], rule: GaussRule) -> Array:
        """Integrates over the posterior of the state, and within that over the players."""
        prior = self._prior
        owners, low, high = self._state_intervals(rows)

        def functions(intervals: Array, channels: Array) -> Callable[[Array], Array]:
            def probe(states: Array) -> Array:
                at_states = self._in_states(draws.select(np.tile(owners[intervals], len(states))), states.ravel())
                for rank, player in enumerate(players):
                    is_highest = np.tile(channels > rank, len(states))
                    at_states = at_states.with_arguments(self._extreme_arguments(at_states, player, is_highest))
                return self._probe(at_states.arguments).reshape(states.shape)

            return probe

        if prior.state.values:
            nodes, weights = gauss_rule(1)
        else:
            nodes, weights = gauss_rule(rule.order + _EXTRA_STATE_ORDER)
            # Only to decide where to split, a piece's share of its interval stands in for its posterior probability.
            pieces = split_into_smooth_pieces(
                functions,
                len(players) + 1,
                low,
                high,
                lambda intervals, first, last: (last - first) / (high - low)[intervals],
                _STATE_TOLERANCE_FACTOR * rule.tolerance,
                self._rounding,
                max_pieces=8,
            )
            owners, low, high = owners[pieces.intervals], pieces.low, pieces.high
        states = low + nodes * (high - low)
        weights = weights * (prior.state_density(states) + 1e-300)
        weights = weights / weights.sum(axis=0) * prior.state_probability(low, high)
        if rows.player is not None:
            weights = weights * prior.likelihood(rows.player, rows.positions[owners], states)
        owners, states, weights = np.tile(owners, len(nodes)), states.ravel(), np.maximum(weights.ravel(), 1e-300)
        weights /= np.bincount(owners, weights)[owners]
        is_kept = weights > _NEGLIGIBLE_PROBABILITY
        inner = self._over_players(self._in_states(draws.select(owners[is_kept]), states[is_kept]), players, rule)
        return _sum_by_owner(inner * weights[is_kept], owners[is_kept], len(rows.variants))

    def _state_intervals(self, rows: Rows) -> Intervals:
        """Returns the panels of each row's posterior, which are found once for each distinct type."""
        if rows.player is None:
            edges = self._prior.state_edges
            panels, of_row = (
                Intervals(np.zeros(len(edges) - 1, int), edges[:-1], edges[1:]),
                np.zeros_like(rows.variants),
            )
        else:
            positions, of_row = np.unique(rows.positions, return_inverse=True)
            panels = self._prior.posterior_panels(rows.player, positions)
        panel_counts = np.bincount(panels.owners)
        counts = panel_counts[of_row]
        owners = np.arange(len(of_row)).repeat(counts)
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        indices = (panel_counts.cumsum() - panel_counts)[of_row][owners] + ranks
        return Intervals(owners, panels.low[indices], panels.high[indices])

    def _over_players(self, draws: _Draws, players: list[int], rule: GaussRule) -> Array:
        """Returns the `[entries, count]` integrals over these players, a few thousand draws at a time."""
        if not players:
            return self._evaluate(draws.arguments)[:, 0]
        if not len(draws.states):
            return np.zeros((len(self._scales), 0))
        interval_count = len(self._strategies[players[0]].probabilities) + len(self._prior.types[players[0]].edges) - 2
        size = max(1, _MAX_SCANNED_INTERVALS // (interval_count * len(players) * rule.parts))
        chunks = [draws.select(slice(start, start + size)) for start in range(0, len(draws.states), size)]
        return np.hstack([self._over_first_player(chunk, players, rule) for chunk in chunks])

    def _over_first_player(self, draws: _Draws, players: list[int], rule: GaussRule) -> Array:
        """Applies the rule to the first player, with the integral over the others as its integrand.

        Each draw gives the player's positions some *intervals*, on each of which its action is smooth. An interval is
        split into *pieces* where the function breaks, and a piece has one *node* or several. `owners` and `branches`
        give the draw and the branch of each interval. The inner functions take the numbers of some intervals.
        """
        player, *inner_players = players
        curves, distribution = self._strategies[player], self._prior.types[player]
        (owners, low, high), branches = self._player_intervals(draws, player)
        if rule.parts > 1:
            ends = low + np.linspace(0, 1, rule.parts + 1)[:, None] * (high - low)
            owners, branches, low, high = (
                np.tile(owners, rule.parts),
                np.tile(branches, rule.parts),
                ends[:-1].ravel(),
                ends[1:].ravel(),
            )
        # All the positions of one of finitely many types stand for the same type, which any of them identifies.
        centres = (low + high) / 2
        extremes = [[self._extreme_arguments(draws, other, end) for end in (False, True)] for other in inner_players]

        def arguments_along(intervals: Array) -> Callable[[Array], Arguments]:
            actions_at = curves.along(branches[intervals], draws.variants[owners[intervals]])
            return lambda positions: player_arguments(
                self._prior, player, actions_at(positions), centres[intervals] if distribution.values else positions
            )

        def other_arguments(intervals: Array, channels: Array) -> Arguments:
            """Returns the arguments that stay fixed. In channel k, the first k inner players are at their highest."""
            draw_indices = owners[intervals]
            fixed = draws.select(draw_indices).arguments
            for rank, (lowest, highest) in enumerate(extremes):
                fixed |= {
                    place: np.where(channels > rank, highest[place][:, draw_indices], lowest[place][:, draw_indices])
                    for place in lowest
                }
            return fixed

        def functions(intervals: Array, channels: Array) -> Callable[[Array], Array]:
            fixed, arguments_at = other_arguments(intervals, channels), arguments_along(intervals)
            return lambda positions: np.broadcast_to(self._probe(fixed | arguments_at(positions)), positions.shape)

        def ties(intervals: Array, channels: Array, around: Array) -> Array:
            fixed = other_arguments(intervals, channels)
            others = [action for place, action in fixed.items() if place < len(self._strategies) and len(action) == 1]
            if curves.dim > 1 or not others:
                return np.full(len(intervals), np.nan)
            return _find_ties(
                curves.along(branches[intervals], draws.variants[owners[intervals]]), np.vstack(others), around
            )

        def mass(intervals: Array, first: Array, last: Array) -> Array:
            levels = distribution.cdf(np.stack([first, last]), draws.states[owners[intervals]])
            return np.asarray(np.maximum(levels[1] - levels[0], 0) * curves.probabilities[branches[intervals]])

        # An atom is a single action of one of finitely many types. It needs no search for breaks, unless the values
        # that the search finds are needed to merge equal pieces. A flat piece is one on which the function is constant.
        is_atom = curves.is_constant[branches] & bool(distribution.values)
        if is_atom.all() and not (inner_players and rule.trusts_flat_pieces):
            pieces = Pieces(np.arange(len(low)), low, high, np.zeros((1, 1, len(low))))
        else:
            pieces = split_into_smooth_pieces(
                functions, len(players), low, high, mass, rule.tolerance, self._rounding, guesses=ties
            )
        masses = mass(pieces.intervals, pieces.low, pieces.high)
        is_flat = is_atom[pieces.intervals]
        if rule.trusts_flat_pieces or not inner_players:
            is_flat = is_flat | (pieces.values == pieces.values[0]).all(axis=(0, 1))
        if rule.trusts_flat_pieces and inner_players:
            masses = _merge_equal_pieces(owners[pieces.intervals], pieces.values[0], masses, is_flat, rule.is_reversed)

        matters = (masses > _NEGLIGIBLE_PROBABILITY) & (
            masses * draws.weights[owners[pieces.intervals]] > _NEGLIGIBLE_WEIGHT
        )
        # A flat piece gets one node, and any other the Gauss nodes, with weights that sum to its probability.
        flat, curved = (np.flatnonzero(mask & matters) for mask in (is_flat, ~is_flat))
        widths = pieces.high - pieces.low
        nodes, weights = gauss_rule(rule.order)
        curved_positions = pieces.low[curved] + nodes * widths[curved]
        densities = distribution.density(curved_positions, draws.states[owners[pieces.intervals[curved]]])
        weights = weights * (densities + 1e-300)
        weights = np.append(masses[flat], weights / weights.sum(axis=0) * masses[curved])
        positions = np.append(pieces.low[flat] + (0.29 if rule.is_reversed else 0.5) * widths[flat], curved_positions)
        intervals = pieces.intervals[np.append(flat, np.tile(curved, rule.order))]
        at_nodes = draws.select(owners[intervals]).with_arguments(arguments_along(intervals)(positions))
        inner = self._over_players(at_nodes._replace(weights=at_nodes.weights * weights), inner_players, rule)
        return _sum_by_owner(inner * weights, owners[intervals], len(draws.states))

    def _player_intervals(self, draws: _Draws, player: int) -> tuple[Intervals, Array]:
        """Returns, for each draw, a player's branches, cut at their kinks and at its distribution's panels.

        The second result is the branch of each part.
        """
        curves, distribution = self._strategies[player], self._prior.types[player]
        first, last = distribution.bounds(draws.states)
        low = np.maximum(curves.low[draws.variants], first[:, None])
        high = np.minimum(curves.high[draws.variants], last[:, None])
        owners, branches = np.nonzero(low < high)
        low, high = low[owners, branches], high[owners, branches]
        # A branch never spans two of finitely many types, so their panels cut nothing.
        inner_edges = np.zeros(0) if distribution.values else distribution.edges[1:-1]
        cuts = np.hstack(
            [
                first[owners, None] + inner_edges * (last - first)[owners, None],
                curves.clipping_points[draws.variants[owners]],
            ]
        )
        edges = np.column_stack([low, np.clip(np.sort(cuts, axis=1), low[:, None], high[:, None]), high])
        parts, cells = np.nonzero(edges[:, :-1] < edges[:, 1:])
        return Intervals(owners[parts], edges[parts, cells], edges[parts, cells + 1]), branches[parts]

    def _sample(self, rows: Rows, draws: _Draws, players: list[int], rule: SobolRule) -> Array:
        """Returns the `[entries, count]` means over Sobol points."""
        levels = sobol_points(2 * len(players) + 1, rule.count, rule.seed)
        # Rows of the same variant, and of the same type if that matters to the posterior, share their draws.
        is_correlated = rows.player is not None and len(self._prior.types[rows.player].states) > 1
        keys = np.stack([rows.variants, rows.positions * is_correlated], axis=1)
        _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        states = self._prior.draw_states(rows.player, rows.positions[firsts], levels[0])
        means = np.empty((len(self._scales), len(rows.variants)))
        size = max(1, _MAX_SAMPLED_PROFILES // rule.count)
        for group, first in enumerate(firsts):
            sampled = draw_players(
                self._prior, self._strategies, players, states[group], levels[1:], rows.variants[first]
            )
            members = np.flatnonzero(groups.ravel() == group)
            for start in range(0, len(members), size):
                chunk = members[start : start + size]
                own_arguments = {place: argument[:, chunk, None] for place, argument in draws.arguments.items()}
                means[:, chunk] = self._evaluate(own_arguments | sampled).mean(axis=-1)
        return means


def _find_ties(actions_at: Callable[[Array], Array], other_actions: Array, around: Array) -> Array:
    """Returns the position at which a player's scalar action equals another player's, where payoffs most often break.

    Args:
        actions_at: The player's strategy, from `[..., count]` positions to `[1, ..., count]` actions.
        other_actions: `[others, count]`, the other players' actions. The first that ties is taken.
        around: `[3, count]`, positions between whose ends to look. The result is NaN if no tie is found there.
    """
    (first_actions, last_actions) = actions_at(around[::2])[0]
    crosses = (first_actions - other_actions) * (last_actions - other_actions) < 0
    target = other_actions[crosses.argmax(axis=0), np.arange(around.shape[1])]
    earlier, earlier_gap, latest, latest_gap = around[0], first_actions - target, around[2], last_actions - target
    precision = _TIE_PRECISION * (around[2] - around[0]) + np.spacing(np.abs(around[1]))
    is_found = ~crosses.any(axis=0)
    for _ in range(_MAX_SECANT_STEPS):
        is_stuck = latest_gap == earlier_gap  # Both points lie where the strategy is constant.
        step = np.where(is_found | is_stuck, 0, latest_gap * (earlier - latest) / (latest_gap - earlier_gap))
        is_found |= (np.abs(step) <= precision) & (~is_stuck | (latest_gap == 0))
        earlier, earlier_gap, latest = latest, latest_gap, np.clip(latest + step, around[0], around[2])
        if is_found.all():
            break
        latest_gap = actions_at(latest)[0] - target
    is_tie = crosses.any(axis=0) & is_found & (around[0] < latest) & (latest < around[2])
    return np.where(is_tie, latest, np.nan)


def _sample_size(max_cost: float) -> int:
    """Returns the largest power of 2 within the cost, since only such numbers of Sobol points are evenly spread."""
    return int(2 ** max(6, int(math.log2(max_cost))))


def _sum_by_owner(values: Array, owners: Array, owner_count: int) -> Array:
    """Returns the `[entries, owners]` sums of `[entries, count]` values."""
    return np.array([np.bincount(owners, entry, owner_count) for entry in values])


def _merge_equal_pieces(owners: Array, values: Array, masses: Array, is_flat: Array, keeps_lightest: bool) -> Array:
    """Returns the masses after the flat pieces of one owner with equal `[channels, pieces]` values have been merged.

    One piece of each such group gets the whole mass, and the others none. In an auction, all the rival's types that
    lose to a bid then need a single node.
    """
    flat = np.flatnonzero(is_flat & (masses > _NEGLIGIBLE_PROBABILITY))
    flat = flat[np.lexsort([masses[flat] if keeps_lightest else -masses[flat], *values[:, flat], owners[flat]])]
    keys = np.vstack([owners[flat], values[:, flat]])
    starts = np.flatnonzero(np.append(True, (np.diff(keys) != 0).any(axis=0))[: len(flat)])
    merged = np.where(is_flat, 0.0, masses)
    if len(flat):
        merged[flat[starts]] = np.add.reduceat(masses[flat], starts)
    return merged
