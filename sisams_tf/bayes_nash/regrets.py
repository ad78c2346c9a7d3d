"""Measures the regrets of a profile in a game with private types. This is the verdict, and it guides the solver too.

A type's *regret* is the most that it gains by changing its action, given its beliefs. A player's regret is the mean
over its types. For each player, the measurement has four parts:

1. It picks types at random points, and at both sides of the strategy's thresholds and of the payoff's jumps.
2. It searches each type's best response over the whole action space. It samples the space at all scales, adds the
   actions at which payoffs jump, and those that do best among thousands against a few plays of the rivals. It then
   climbs from the best few and from the type's own action.
3. It computes each gain again with a rule of integration that shares no nodes with the first. The difference is the
   error of integrating over the rivals.
4. It averages the gains by an adaptive Simpson rule in the types' quantiles. Its error comes from comparing it with the
   rule on half as many points.

The reported regret includes both errors. Nothing here knows how the profile was found.

Types are given by their positions: a continuous type is its own, and the k-th of finitely many has those from k to
k + 1. A strategy consists of branches, each of which gives an action to every position in an interval.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import InterimPayoffs, Region, played_region
from sisams_tf.bayes_nash.jumps import find_jumps
from sisams_tf.core.spaces import Array
from sisams_tf.core.spaces.base import quasi_random_unit_points
from sisams_tf.evaluation.regret import STANDARD_ERROR_MARGIN
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.policy import summarise_actions
from sisams_tf.private_types.prior import gauss_rule
from sisams_tf.private_types.quadrature import Rule, SobolRule
from sisams_tf.private_types.sampling import player_arguments, sample_plays
from sisams_tf.stages.batched_search import (
    ClimbSize,
    Objective,
    Starts,
    best_of_each,
    climb,
    distinct_rows,
    find_peaks,
    nearest_neighbours,
    sample_actions,
)


class Effort(NamedTuple):
    """The size of a measurement.

    Attributes:
        seconds: About how long it may take for all the players together. The sizes below are cut to fit.
        max_panels: The most ranges of types with which the Simpson rule starts. Each has five types.
        refinements: How many times it may bisect the ranges with the largest errors.
        max_samples: The most sampled actions for each type, in each of three samples.
        is_verdict: Whether the integrals and the backend are checked independently.
    """

    seconds: float
    max_panels: int
    refinements: int
    max_samples: int
    is_verdict: bool


QUICK = Effort(seconds=1.0, max_panels=6, refinements=0, max_samples=16, is_verdict=False)
THOROUGH = Effort(seconds=4.0, max_panels=16, refinements=5, max_samples=96, is_verdict=True)

_MIN_PANELS = 2
_MIN_SAMPLES = 12
_SAMPLE_FACTOR_FOR_FINITE_TYPES = 16  # They are few, so each can have a larger search.
_MAX_ENUMERATED_ACTIONS = 1024
_CLIMB_EVALUATIONS = 60  # roughly what one type's climbs take, for each of the first four coordinates
_MAX_PEAKS = 4
_SCREENING_RULE = SobolRule(8)
_MAX_SCREENED_ACTIONS = 4096
_SCREENING_SECONDS = 0.4
_SCREENED_STARTS = 2  # for each type
_MAX_RIVAL_ATOMS = 32
# A peak is climbed if it would be the best action after rising this many times as far as it stands above its
# neighbours.
_PEAK_OPTIMISM = 2
_CHEAP_INTEGRAL_COST = 400  # Below this many evaluations, a climb takes fewer steps with more points in each.
_CLIMB_RESOLUTION = 1e-11
_ROUNDING = 1e-13  # as a fraction of the payoffs

# The Simpson rule's outermost types lie this fraction of a range inside it, and so on the right side of a threshold.
_END_MARGIN = 1e-9
_TAIL_LEVELS = np.array([1e-6, 1e-4, 1e-2])  # An unbounded tail gets ranges of its own, which end at these quantiles.
_SIMPSON_WEIGHTS = np.array([1, 4, 2, 4, 1]) / 12
_COARSE_SIMPSON_WEIGHTS = np.array([1, 0, 4, 0, 1]) / 6
# The rule is refined until its error is below this fraction of the regret, or the second fraction of the payoff scale.
_RELATIVE_ERROR = 1e-4
_NEGLIGIBLE_ERROR = 1e-10

# A payoff range is at most this multiple of the types' mean loss from a typical action in the region of play.
_MAX_RANGE_PER_LOSS = 20
_PANELS_PER_PROBABILITY = 256  # in the mean over a density of actions
_SYMMETRY_PLAYS = 4096
_CONFIRMED_PLAYS = 64
_CONFIRMATION_TOLERANCE = 1e-9  # as a fraction of the payoff scale
_CHECKED_ROWS = 12


@dataclasses.dataclass(frozen=True)
class PlayerRegret:
    """What was measured for one player. The arrays have an entry for each type that was searched, in increasing order.

    Attributes:
        regret: The mean gain over the types, plus `error`.
        error: The error of integration in that mean.
        payoff_range: The scale of which a tolerance is a fraction.
        is_sampled: Whether the integrals over the rivals were estimated from samples.
        positions: `[types]`, the types' positions.
        gains: `[types]`, their regrets.
        responses: `[types, dim]`, the best actions that were found for them.
    """

    regret: float
    error: float
    payoff_range: float
    is_sampled: bool
    positions: Array
    gains: Array
    responses: Array

    @property
    def merit(self) -> float:
        """The regret with a margin for its error, as a fraction of the payoff range. It is held to the tolerance."""
        merit = (self.regret + STANDARD_ERROR_MARGIN * self.error) / self.payoff_range
        return math.inf if math.isnan(merit) else merit

    @property
    def relative_gain(self) -> float:
        """The regret without its error, as a fraction of the payoff range. It is what the solver can reduce."""
        return (self.regret - self.error) / self.payoff_range if math.isfinite(self.regret) else math.inf


def first_alike(roles: Sequence[int], strategies: Sequence[Curves]) -> list[int]:
    """Returns, for each player, its role's first player if that has the same strategy, and otherwise itself."""
    return [role if strategies[role].equals(strategies[player]) else player for player, role in enumerate(roles)]


def verdict_sources(game: BayesianGame, strategies: Sequence[Curves]) -> list[int]:
    """Returns, for each player, the first player whose regret is also its own, by a symmetry that holds in play too."""
    sources = first_alike(game.exact_roles, strategies)
    copies = [player for player, source in enumerate(sources) if source != player]
    plays = (
        sample_plays(game.prior, strategies, min(game.symmetry_sample_size, _SYMMETRY_PLAYS), seed=2) if copies else []
    )
    for player in copies:
        if not game.are_interchangeable_in_play(sources[player], player, plays):
            sources[player] = player
    return sources


def measure_regrets(
    game: BayesianGame, strategies: Sequence[Curves], effort: Effort, rng: np.random.Generator
) -> list[PlayerRegret]:
    """Returns the regret of each player.

    Raises:
        BackendMismatch: The fast way of computing payoffs disagrees with direct calls at actions that matter.
    """
    regions = [played_region(game, player, strategy) for player, strategy in enumerate(strategies)]
    sources = verdict_sources(game, strategies) if effort.is_verdict else first_alike(game.roles, strategies)
    effort = effort._replace(seconds=effort.seconds / len(set(sources)))
    regrets = {
        player: _RegretSearch(InterimPayoffs.measure(game, player, strategies), regions, effort, rng).run()
        for player in sorted(set(sources))
    }
    return [regrets[source] for source in sources]


class _TypeResults(NamedTuple):
    """The results for some types. `responses` is `[types, dim]`, and the other fields are `[types]`.

    A type's typical loss is how much less than its best it earns from a random action in the region of play.
    """

    positions: Array
    gains: Array
    errors: Array
    typical_losses: Array
    responses: Array

    def joined_with(self, other: "_TypeResults") -> "_TypeResults":
        return _TypeResults(*(np.concatenate(fields) for fields in zip(self, other, strict=True)))


class _RegretSearch:
    """The measurement of one player's regret."""

    def __init__(
        self, payoffs: InterimPayoffs, regions: Sequence[Region], effort: Effort, rng: np.random.Generator
    ) -> None:
        self._payoffs = payoffs
        self._effort = effort
        self._rng = rng
        self._game = game = payoffs.game
        self._space = game.spaces[payoffs.player]
        self._marginal = game.prior.marginals[payoffs.player]
        self._strategy = payoffs.strategies[payoffs.player]
        self._region = regions[payoffs.player]
        widened = [
            region.widened(self._space) if player == payoffs.player else region for player, region in enumerate(regions)
        ]
        self._jumps = find_jumps(game, payoffs.player, widened)
        self._trial = payoffs.choose_rule(rng)
        self._rule = self._trial.rule
        if isinstance(self._rule, SobolRule):  # The solver must not have trained on the same points.
            self._rule = SobolRule(self._rule.count, int(rng.integers(2**31)))

        integrals = game.evaluations_within(effort.seconds) / self._trial.cost
        type_count = len(self._marginal.levels) - 1 if self._marginal.is_finite else 4 * effort.max_panels
        max_samples = effort.max_samples * min(self._space.dim, 4)
        if self._marginal.is_finite:
            max_samples *= _SAMPLE_FACTOR_FOR_FINITE_TYPES
        sample_size = int(np.clip(integrals / type_count / 8, _MIN_SAMPLES, max_samples))
        self._samples, self._is_in_region = self._sample_actions(sample_size)
        self._max_types = integrals / (len(self._samples) + _CLIMB_EVALUATIONS * min(self._space.dim, 4))

    def _sample_actions(self, count: int) -> tuple[Array, Array]:
        """Returns the actions that every type tries, and which of them are the even sample of the region of play."""
        game, space, region = self._game, self._space, self._region
        if space.count <= _MAX_ENUMERATED_ACTIONS:
            return space.members(), np.ones(int(space.count), bool)
        parts = [
            region.points(space, quasi_random_unit_points(self._rng, count, space.dim)),
            sample_actions(space, self._rng, count),
        ]
        # Against rivals with comparable actions, the best response is often just beside an action that they play.
        for other, strategy in enumerate(self._payoffs.strategies):
            if game.spaces[other].dim != space.dim or any(map(strategy.equals, self._payoffs.strategies[:other])):
                continue
            played = summarise_actions(strategy, game.prior.marginals[other])[0].T
            parts.append(played[self._rng.permutation(len(played))[: count // 2]])
            branches = self._rng.permutation(len(strategy.probabilities))[: min(count // 4, _MAX_RIVAL_ATOMS)]
            ends = [strategy.along(branches)(end[0, branches]).T for end in (strategy.low, strategy.high)]
            offset = np.maximum(1e-12 * region.widths, space.spacing)
            parts += [end + sign * offset for end in ends for sign in (-1, 1)]
        # Both sides of each fixed jump, such as a reserve price, are tried. Other coordinates are the first sample's.
        for coordinate, sides in enumerate(self._jumps.fixed):
            parts.append(np.where(np.arange(space.dim) == coordinate, sides.reshape(-1, 1), parts[0][:1]))
        samples = distinct_rows(space.project(np.vstack(parts)))
        return samples, np.arange(len(samples)) < len(distinct_rows(parts[0]))

    def run(self) -> PlayerRegret:
        if self._marginal.is_finite:
            results = self._search(self._marginal.positions[:-1] + 0.5)  # the middle of each type's positions
            weights, averaging_error = np.diff(self._marginal.levels), 0.0
        else:
            results, weights, averaging_error = self._average_over_types()
        error = averaging_error + _weighted_sum(weights, results.errors) + self._game.prior.error * self._payoffs.scale
        if self._effort.is_verdict:
            error += self._check_independently(results)
        order = np.argsort(results.positions)
        return PlayerRegret(
            regret=_weighted_sum(weights, results.gains) + error,
            error=error,
            payoff_range=self._payoff_range(results, weights),
            is_sampled=isinstance(self._rule, SobolRule),
            positions=results.positions[order],
            gains=results.gains[order],
            responses=results.responses[order],
        )

    def _payoff_range(self, results: _TypeResults, weights: Array) -> float:
        """Returns how much the payoff varies in play, but no more than the player's own action can explain.

        Neither measure depends on the bounds, or on actions that no type plays. The second keeps a large payoff that
        comes with the type alone from loosening the tolerance.
        """
        scale = self._payoffs.scale
        mean_loss = max(float(weights @ results.typical_losses), _weighted_sum(weights, results.gains))
        # A player who mixes loses nothing on average from other actions, though they change its payoff in each play.
        # `action_effect` is the size of those changes.
        return float(min(scale, max(_MAX_RANGE_PER_LOSS * mean_loss, self._payoffs.action_effect)) or scale)

    def _average_over_types(self) -> tuple[_TypeResults, Array, float]:
        """Searches continuous types, and returns their results, their weights in the mean, and that mean's error."""
        marginal = self._marginal
        panel_count = int(np.clip(self._max_types / 8, _MIN_PANELS, self._effort.max_panels))
        edges = (np.arange(1, panel_count) + self._rng.uniform(-0.4, 0.4, panel_count - 1)) / panel_count
        thresholds = marginal.cdf(self._strategy.low[0, self._strategy.first_of_interval[1:-1]])
        # If the thresholds are too many to visit, a random part of them is taken.
        thresholds = self._rng.permutation(thresholds)[: int(max(self._max_types / 5, 2 * self._effort.max_panels))]
        is_unbounded = ~np.isfinite(marginal.distribution.support)
        tail_levels = _TAIL_LEVELS if panel_count > 2 * len(_TAIL_LEVELS) else _TAIL_LEVELS[-1:]
        tails = np.stack([tail_levels, 1 - tail_levels])[is_unbounded].ravel()
        edges = np.unique(
            np.clip(np.concatenate([[0, 1], edges, thresholds, marginal.cdf(self._jumps.in_type), tails]), 0, 1)
        )
        low, high = edges[:-1], edges[1:]

        fractions = np.clip(np.linspace(0, 1, 5), _END_MARGIN, 1 - _END_MARGIN)
        results = self._search(marginal.quantile((low[:, None] + fractions * (high - low)[:, None]).ravel()))
        nodes = np.arange(len(results.positions)).reshape(-1, 5)  # each panel's types, as indices of the results
        for refinement in range(self._effort.refinements + 1):
            with np.errstate(invalid="ignore"):
                errors = np.abs(results.gains[nodes] @ (_SIMPSON_WEIGHTS - _COARSE_SIMPSON_WEIGHTS)) * (high - low)
                regret = results.gains[nodes] @ _SIMPSON_WEIGHTS @ (high - low)
            if not math.isfinite(regret):
                errors = np.zeros(len(low))
            target = max(_RELATIVE_ERROR * regret, _NEGLIGIBLE_ERROR * self._payoffs.scale)
            # The later rounds may add a few types even if the first has used up the allowance.
            room = max(int((self._max_types - len(results.positions)) / 4 / 2), 1)
            if refinement == self._effort.refinements or not errors.sum() > max(target, results.errors.mean()):
                break
            split = np.argsort(-errors)[
                : min(room, np.count_nonzero(errors > max(target / len(low), errors.max() / 30)))
            ]
            levels = low[split, None] + np.array([1, 3, 5, 7]) / 8 * (high - low)[split, None]
            ninths = np.empty((len(split), 9), int)
            ninths[:, ::2] = nodes[split]
            ninths[:, 1::2] = len(results.positions) + np.arange(levels.size).reshape(-1, 4)
            results = results.joined_with(self._search(marginal.quantile(levels.ravel())))
            middles = (low + high)[split] / 2
            low, high = np.append(low, middles), np.append(high, high[split])
            high[split] = middles
            nodes[split] = ninths[:, :5]
            nodes = np.vstack([nodes, ninths[:, 4:]])
        weights = np.bincount(nodes.ravel(), np.outer(high - low, _SIMPSON_WEIGHTS).ravel())
        return results, weights, float(errors.sum())

    def _own_payoffs(self, positions: Array, rule: Rule, is_recheck: bool = False) -> tuple[Array, Starts]:
        """Returns what each type earns from its strategy, and the best of its own actions as a start for a climb."""
        # There is an entry for each pair of a type and a branch that it plays. `owners` are the types' indices.
        owners, branches = self._strategy.all_branches_at(positions)
        weights = self._strategy.probabilities[branches]
        points = positions[owners]
        if self._marginal.is_finite:  # Such a type has a density of actions if a branch is not constant.
            rules = [
                (np.array([0.5]), np.ones(1)) if is_constant else _rule_for_density(weight, is_recheck)
                for is_constant, weight in zip(self._strategy.is_constant[branches], weights, strict=True)
            ]
            node_counts = [len(nodes) for nodes, _ in rules]
            owners, branches, weights = (array.repeat(node_counts) for array in (owners, branches, weights))
            nodes, node_weights = np.hstack(rules)
            points, weights = np.floor(positions[owners]) + nodes, weights * node_weights
        actions = self._strategy.along(branches)(points).T
        payoffs = self._payoffs.at(positions[owners], actions, rule)
        best = np.lexsort([payoffs, owners])[np.searchsorted(owners, np.arange(len(positions)), side="right") - 1]
        steps = np.tile(self._region.widths / _MIN_SAMPLES, (len(best), 1))
        return np.bincount(owners, weights * payoffs), Starts(owners[best], actions[best], payoffs[best], steps)

    @np.errstate(invalid="ignore")
    def _search(self, positions: Array) -> _TypeResults:
        """Searches the best responses of the types at these positions."""
        space, samples = self._space, self._samples

        def objective(types: Array, actions: Array) -> Array:
            return self._payoffs.at(positions[types], actions, self._rule)

        types = np.arange(len(positions))
        values, own_starts = self._own_payoffs(positions, self._rule)
        sampled = objective(types.repeat(len(samples)), np.tile(samples, (len(types), 1))).reshape(len(types), -1)
        responses, best_values = best_of_each(own_starts, samples[sampled.argmax(axis=1)], sampled.max(axis=1))
        if len(samples) < space.count:
            starts = own_starts.select(np.isfinite(own_starts.values)).joined_with(
                self._promising_peaks(sampled, own_starts, best_values)
            )
            if self._effort.is_verdict:
                starts = starts.joined_with(self._screened_starts(positions, best_values, objective))
            precision = max(_ROUNDING, self._trial.error / 1000, self._payoffs.rounding / 100) * self._payoffs.scale
            if not self._effort.is_verdict:
                precision *= 10
            size = ClimbSize(4 if self._trial.cost < _CHEAP_INTEGRAL_COST else 1, _CLIMB_RESOLUTION)
            ends = climb(objective, space, starts, np.full(len(types), precision), size)
            ends = ends.select(ends.values > best_values[ends.functions])  # A climb that only ties changes nothing.
            responses, best_values = best_of_each(ends, responses, best_values)

        gains = best_values - values
        errors = np.zeros(len(types))
        if self._effort.is_verdict:
            other_rule = self._rule.independent_version()
            other_values, _ = self._own_payoffs(positions, other_rule, is_recheck=True)
            other_gains = self._payoffs.at(positions, responses, other_rule) - other_values
            errors = np.nan_to_num(np.abs(gains - other_gains) + np.abs(values - other_values), posinf=0)
            gains, values = np.fmax(gains, other_gains), other_values
        rounding = _ROUNDING * np.abs(np.nan_to_num(best_values, posinf=0, neginf=0))
        # A type whose own payoff is not a finite number has an infinite regret.
        gains = np.where(np.isfinite(values), np.where(gains > rounding, gains, 0), np.inf)
        losses = np.nan_to_num(best_values[:, None] - sampled[:, self._is_in_region])
        typical_losses = np.where(losses > 1e3 * rounding[:, None], np.minimum(losses, self._payoffs.scale), 0).mean(
            axis=1
        )
        return _TypeResults(positions, gains, np.where(errors > rounding, errors, 0), typical_losses, responses)

    def _screened_starts(self, positions: Array, best_values: Array, objective: Objective) -> Starts:
        """Returns the actions that beat each type's best so far, among those that a dense but noisy search favours.

        A few draws of the rivals cost far less than an integral, and show a narrow window of much higher payoffs.
        """
        space, region = self._space, self._region
        affordable = self._game.evaluations_within(_SCREENING_SECONDS) / (_SCREENING_RULE.count * len(positions))
        count = int(np.clip(affordable, _MIN_SAMPLES, _MAX_SCREENED_ACTIONS))
        wider = region.widened(space)
        actions = np.vstack(
            [
                wider.points(space, quasi_random_unit_points(self._rng, count, space.dim)),
                sample_actions(space, self._rng, count // 4),
            ]
        )
        types = np.arange(len(positions))
        noisy = self._payoffs.at(positions.repeat(len(actions)), np.tile(actions, (len(types), 1)), _SCREENING_RULE)
        favoured = np.argsort(-noisy.reshape(len(types), -1), axis=1, kind="stable")[:, :_SCREENED_STARTS].ravel()
        types = types.repeat(_SCREENED_STARTS)
        steps = np.tile(wider.widths / count ** (1 / space.dim), (len(types), 1))
        starts = Starts(types, actions[favoured], objective(types, actions[favoured]), steps)
        return starts.select(starts.values > best_values[types])

    def _promising_peaks(self, sampled: Array, own_starts: Starts, best_values: Array) -> Starts:
        """Returns the local maxima of the `[types, samples]` payoffs from which a climb might find something better."""
        neighbours = nearest_neighbours(self._space, self._samples)
        peaks = find_peaks(self._samples, neighbours, sampled, _MAX_PEAKS)
        indices = (peaks.actions[:, None] == self._samples).all(axis=-1).argmax(axis=1)
        heights = peaks.values - sampled[peaks.functions[:, None], neighbours[indices]].min(axis=1)
        is_promising = peaks.values + _PEAK_OPTIMISM * heights >= best_values[peaks.functions]
        # A peak that is next to the type's own action, and lower than it, would only climb to that.
        is_beside_own = (np.abs(peaks.actions - own_starts.actions[peaks.functions]) <= peaks.steps).all(axis=1)
        is_redundant = is_beside_own & (peaks.values <= own_starts.values[peaks.functions])
        return peaks.select(is_promising & ~is_redundant & np.isfinite(peaks.values))

    def _check_independently(self, results: _TypeResults) -> float:
        """Confirms the payoffs by direct calls, and returns any error that a sample reveals in the integrals."""
        game, player = self._game, self._payoffs.player
        plays = sample_plays(game.prior, self._payoffs.strategies, _CONFIRMED_PLAYS, seed=1)
        picks = self._rng.integers(len(results.positions), size=_CONFIRMED_PLAYS // 2)
        picks[0] = results.gains.argmax()
        arguments = player_arguments(game.prior, player, results.responses[picks].T, results.positions[picks])
        for place, argument in arguments.items():
            if place == player or not game.prior.has_state:  # Another type might be impossible in the sampled state.
                plays[place] = np.hstack([plays[place][:, len(picks) :], argument.T[None]])
        tolerances = np.where(np.arange(game.game.players) == player, self._payoffs.scale, np.inf)
        game.confirm(plays, max(_CONFIRMATION_TOLERANCE, self._payoffs.rounding) * tolerances)
        if isinstance(self._rule, SobolRule):
            return 0.0
        positions, actions = results.positions[picks[:_CHECKED_ROWS]], results.responses[picks[:_CHECKED_ROWS]]
        means = self._payoffs.at(positions, actions, self._rule)[None]
        missed = self._payoffs.integrator.excess_over_sample(
            self._payoffs.rows(positions, actions), means, self._payoffs.max_cost
        )
        return float(missed.mean()) * self._payoffs.scale


def _rule_for_density(probability: float, includes_ends: bool) -> tuple[Array, Array]:
    """Returns nodes in (0, 1), with weights that sum to 1, for a density of actions that has this probability.

    Each panel gets a two-point Gauss rule or, with `includes_ends`, Simpson's. Only that sees a few bad actions at an
    end, such as bids just below a reserve price.
    """
    nodes, weights = gauss_rule(2)
    if includes_ends:
        nodes, weights = np.array([[0, 0.5, 1], [1 / 6, 4 / 6, 1 / 6]])
    count = max(math.ceil(_PANELS_PER_PROBABILITY * probability), 1)
    nodes = (np.arange(count)[:, None] + nodes.ravel()).ravel() / count
    return np.clip(nodes, _END_MARGIN, 1 - _END_MARGIN), np.tile(weights.ravel(), count) / count


def _weighted_sum(weights: Array, values: Array) -> float:
    """Returns the sum without the terms of no weight, whose values may be infinite."""
    with np.errstate(invalid="ignore"):
        return float(weights[weights > 0] @ values[weights > 0])
