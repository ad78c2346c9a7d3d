"""Approximates a Bayes-Nash equilibrium on a grid of types and actions, by dual averaging.

This is the general method. It assumes neither that strategies are monotone nor that they are pure, and gives about two
digits. Each type keeps a score for each action, adds the action's expected payoff to it in every iteration, and plays
the softmax of its scores. That is entropic dual averaging (Nesterov, 2009), which Fichtl, Oberlechner and Bichler
(2022) applied to auctions. Here the expected payoffs come from a fresh sample of the rivals in each iteration, so the
cost does not grow exponentially with their number. The result is the mean strategy over the later iterations.

A grid over generous bounds would miss the equilibrium altogether. So short runs first find each player's *region*,
the box of actions that its types choose: they shrink it to fit, or widen it where a type presses against its edge.

Interchangeable players share a *role*, which is the number of the first of them, and have one strategy.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import Region
from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.spaces.base import quasi_random_unit_points
from sisams_tf.metagame.strategy import strategy_from_weights
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.sampling import as_batch, player_arguments, state_arguments
from sisams_tf.stages.batched_search import distinct_rows


class GridSize(NamedTuple):
    """The size of a run of dual averaging.

    Attributes:
        types: The number of equally likely ranges into which a continuous type is cut.
        actions: The number of actions on an interval. A vector action gets more.
        samples: The number of draws of the rivals in an iteration.
        iterations: The number of iterations. A longer run takes shorter steps.
    """

    types: int
    actions: int
    samples: int
    iterations: int

    def within(self, evaluations: float) -> "GridSize":
        """Returns a size with at most about this many evaluations of the utility, by shrinking every dimension."""
        factor = min(1, (evaluations / np.prod(self, dtype=float)) ** (1 / len(self)))
        return GridSize(*(max(round(size * factor), least) for size, least in zip(self, _MIN_SIZE, strict=True)))


_MIN_SIZE = GridSize(types=4, actions=9, samples=2, iterations=12)
_REGION_SEARCH_SIZE = GridSize(types=12, actions=25, samples=16, iterations=48)
_REGION_SEARCH_SECONDS = 0.2  # for each of its runs
_MAX_REGION_CHANGES = 16
_MAX_REVERSALS = 2
# In one change a region shrinks or grows by at most this factor. It is kept if it would shrink by less than the second.
_MAX_REGION_FACTOR = 8
_MIN_REGION_FACTOR = 1.6
# A region is at least this fraction as wide as its distance from 0, even if all types choose the same action.
_MIN_RELATIVE_WIDTH = 1e-3
_MAX_VECTOR_FACTOR = 8  # on the number of actions
_MAX_LISTED_ACTIONS = 128  # A finite space with no more actions is its own grid.
_POSTERIOR_DRAWS = 256  # of the state, for each type

# A type's payoffs are measured in units of this quantile of its actions' losses, so that a penalty has no effect.
_LOSS_QUANTILE = 0.25
# That unit stays between these multiples of the median over the types, and a loss counts as at most so many units.
_UNIT_LIMITS = (0.02, 4.0)
_MAX_LOSS = 30
_UNIT_MEMORY = 0.9  # The units follow an exponential moving average of the payoffs with this weight.
# Play that cycles averages out only if the steps are short. In a run that is longer than this, they are shortened by
# the second power of the ratio.
_SHORT_RUN_ITERATIONS = 240
_STEP_SIZE_POWER = 0.25
_STEP_SIZE = 0.7  # It is divided by the square root of the iteration's number.
# An action counts as chosen by a type if it has this fraction of the probability of the likeliest.
_CHOSEN_FRACTION = 0.05
_MIN_PROBABILITY = 1e-3  # Less likely actions are dropped from the result.


@dataclasses.dataclass(frozen=True)
class GridStrategy:
    """A role's strategy on its grid.

    Attributes:
        edges: `[types + 1]`, the positions between which each type of the grid lies.
        positions: `[types]`, the position that stands for each.
        actions: `[actions, dim]`.
        steps: `[dim]`, about the distance between neighbouring actions, or 0 for a discrete coordinate.
        probabilities: `[types, actions]`.
        losses: `[types, actions]`, how much less than the best action each one earned in the later iterations.
    """

    edges: Array
    positions: Array
    actions: Array
    steps: Array
    probabilities: Array
    losses: Array

    def to_curves(self) -> Curves:
        rows = [strategy_from_weights(self.actions, row, _MIN_PROBABILITY) for row in self.probabilities]
        return Curves.from_strategies(rows, self.edges)


def whole_region(space: Space) -> Region:
    """Returns the space's own bounds, with a finite one in place of any that is infinite."""
    low = np.where(np.isfinite(space.low), space.low, np.minimum(space.high, 0) - 1)
    return Region(low, np.where(np.isfinite(space.high), space.high, np.maximum(space.low, 0) + 1))


def find_regions(game: BayesianGame, roles: Sequence[int], rng: np.random.Generator) -> dict[int, Region]:
    """Returns each role's region."""
    regions = first_regions = {role: whole_region(game.spaces[role]) for role in dict.fromkeys(roles)}
    if all(game.spaces[role].count <= _MAX_LISTED_ACTIONS for role in regions):
        return regions
    size = _REGION_SEARCH_SIZE.within(game.evaluations_within(_REGION_SEARCH_SECONDS) / len(regions))
    has_shrunk = dict.fromkeys(regions, False)
    reversals = dict.fromkeys(regions, 0)  # how often each region has had to grow just after shrinking
    for _ in range(_MAX_REGION_CHANGES):
        strategies = run_dual_averaging(game, roles, regions, size, rng, offers_origin=True)
        chosen = {role: _chosen_box(game.spaces[role], regions[role], strategies[role]) for role in regions}
        # A player whose types all choose the same action, such as 0, says nothing about the scale of its actions.
        is_pooled = {role: box.low == box.high for role, box in chosen.items()}
        is_anyone_spread = any(not pooled.all() for pooled in is_pooled.values())
        fitted = {
            role: _fit_region(game.spaces[role], regions[role], chosen[role], strategies[role].steps, is_anyone_spread)
            for role in regions
        }
        for role, region in regions.items():
            has_grown = (fitted[role].low < region.low).any() or (fitted[role].high > region.high).any()
            reversals[role] += bool(has_grown and has_shrunk[role])
            has_shrunk[role] = not has_grown and not np.array_equal(fitted[role], region)
            if reversals[role] >= _MAX_REVERSALS:  # Its play cycles, and the region must hold the whole cycle.
                fitted[role] = Region(
                    np.minimum(fitted[role].low, region.low), np.maximum(fitted[role].high, region.high)
                )
        if all(np.array_equal(fitted[role], regions[role]) for role in regions):
            return regions
        regions = fitted
    return regions if is_anyone_spread else first_regions


def _chosen_box(space: Space, region: Region, strategy: GridStrategy) -> Region:
    """Returns the smallest box that holds every type's choices.

    A type that is indifferent among many actions, as a bidder who never wins is, counts with the one nearest to 0.
    One that chooses to leave the region counts with the nearest edge.
    """
    is_chosen = strategy.probabilities >= _CHOSEN_FRACTION * strategy.probabilities.max(axis=1, keepdims=True)
    is_best = strategy.losses == 0
    distances = np.abs(strategy.actions - space.nearest_to_zero).sum(axis=1)
    is_inside = ((region.low <= strategy.actions) & (strategy.actions <= region.high)).all(axis=1)
    nearest_best = np.where(is_best & is_inside, distances, np.inf).argmin(axis=1)
    is_indifferent = (is_best.sum(axis=1) > 1) & (is_best & is_inside).any(axis=1)
    chosen = strategy.actions[np.append(np.nonzero(is_chosen[~is_indifferent])[1], nearest_best[is_indifferent])]
    return Region(*np.clip([chosen.min(axis=0), chosen.max(axis=0)], *region))


def _fit_region(space: Space, region: Region, chosen: Region, steps: Array, keeps_pooled: bool) -> Region:
    """Returns the next region, from the box that was `chosen` in the present one, whose grid has these `steps`.

    With `keeps_pooled`, a coordinate in which every type chooses the action nearest to 0 stops shrinking at a width of
    1. Such a choice says nothing about the scale of the actions.
    """
    widths = region.high - region.low
    steps = np.maximum(steps, space.spacing)
    # The margin covers the grid's error, limits how fast the region shrinks, and keeps it wider than rounding.
    margins = np.maximum(2 * steps, (chosen.high - chosen.low) / 5)
    margins = np.maximum(margins, (widths / _MAX_REGION_FACTOR - (chosen.high - chosen.low)) / 2)
    margins = np.maximum(margins, _MIN_RELATIVE_WIDTH * np.abs(chosen.high))
    low, high = np.maximum(chosen.low - margins, space.low), np.minimum(chosen.high + margins, space.high)
    is_kept = _MIN_REGION_FACTOR * (high - low) > widths
    is_kept |= keeps_pooled & (chosen.low == chosen.high) & (chosen.low == space.nearest_to_zero) & (widths <= 1)
    is_kept |= ~space.box_mask & space.discrete_mask  # A label or an option from a list has no neighbourhood.
    low, high = np.where(is_kept, region.low, low), np.where(is_kept, region.high, high)
    # Where the choices are wide and reach the edge, the region is too small. Narrow ones have only moved.
    growth = np.where(chosen.high - chosen.low > widths / 2, 1, _MAX_REGION_FACTOR / 2) * widths
    low = np.where(chosen.low < region.low + steps / 2, np.maximum(region.low - growth, space.low), low)
    high = np.where(chosen.high > region.high - steps / 2, np.minimum(region.high + growth, space.high), high)
    return Region(low, high)


def _action_grid(space: Space, region: Region, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Returns `[actions, dim]` actions that cover a region, and the `[dim]` steps between them."""
    if space.count <= _MAX_LISTED_ACTIONS:
        return space.members(), np.zeros(space.dim)
    if space.dim == 1:
        fractions = np.linspace(0, 1, count)[:, None]
    else:
        count *= min(2 * space.dim, _MAX_VECTOR_FACTOR)
        # Some points are pushed onto the faces of the box, where best responses often lie.
        fractions = np.clip(1.2 * quasi_random_unit_points(rng, count, space.dim) - 0.1, 0, 1)
    points_per_side = max(count ** (1 / max(space.degrees_of_freedom, 1)) - 1, 2)
    steps = np.where(space.discrete_mask, 0, (region.high - region.low) / points_per_side)
    return distinct_rows(region.points(space, fractions)), steps


class _Learner:
    """One role's grid, scores and present strategy."""

    def __init__(
        self,
        game: BayesianGame,
        role: int,
        region: Region,
        size: GridSize,
        rng: np.random.Generator,
        offers_origin: bool,
    ) -> None:
        marginal = game.prior.marginals[role]
        if marginal.is_finite:
            self.edges, self.positions = marginal.positions, marginal.positions[:-1] + 0.5
        else:
            quantiles = marginal.quantile(np.linspace(0, 1, 2 * size.types + 1))
            self.edges, self.positions = quantiles[::2], quantiles[1::2]
            self.edges[[0, -1]] = marginal.positions[[0, -1]]
        self.space = game.spaces[role]
        self._step_size = _STEP_SIZE * min(1, (_SHORT_RUN_ITERATIONS / size.iterations) ** _STEP_SIZE_POWER)
        self.actions, self.steps = _action_grid(self.space, region, size.actions, rng)
        if offers_origin and self.space.is_interval:
            self.actions = distinct_rows(
                np.vstack([self.actions, self.space.project(self.space.nearest_to_zero[None])])
            )
        shape = (len(self.positions), len(self.actions))
        self.probabilities = np.full(shape, 1 / len(self.actions))
        self._scores = np.zeros(shape)
        self._recent_losses = np.zeros(shape)
        self.total_probabilities = np.zeros(shape)
        self.total_losses = np.zeros(shape)
        # The draws of the state are shared by all types unless the type says something about it.
        is_informed = len(game.prior.types[role].states) > 1
        levels = (np.arange(_POSTERIOR_DRAWS) + 0.5) / _POSTERIOR_DRAWS
        self.states = game.prior.draw_states(role, self.positions if is_informed else self.positions[:1], levels)

    def draw_actions(self, positions: Array, rng: np.random.Generator) -> Array:
        """Returns `[dim, count]` actions for the types at `[count]` positions.

        Each is spread over its cell of the grid, so that a tie with a rival is as rare as in the continuous game.
        """
        types = np.searchsorted(self.edges[1:-1], positions, side="right")
        thresholds = (self.probabilities.cumsum(axis=1) + np.arange(len(self.positions))[:, None]).ravel()
        picks = np.searchsorted(thresholds, types + _stratified(rng, len(types))) - types * len(self.actions)
        actions = self.actions[np.clip(picks, 0, len(self.actions) - 1)]
        if self.space.is_interval:
            actions = self.space.project(actions + self.steps * rng.uniform(-0.5, 0.5, actions.shape))
        return actions.T

    def update(self, payoffs: Array, iteration: int, is_averaged: bool) -> None:
        """Adds `[types, actions]` estimates of the expected payoffs to the scores. Iterations count from 1."""
        with np.errstate(invalid="ignore"):
            losses = np.nan_to_num(payoffs.max(axis=1, keepdims=True) - payoffs, posinf=1e100)
        self._recent_losses += max(1 - _UNIT_MEMORY, 1 / iteration) * (losses - self._recent_losses)
        # Actions that are as good as the best do not count, and nor do those that are not allowed.
        excess = np.sort(self._recent_losses - self._recent_losses.min(axis=1, keepdims=True), axis=1)
        first, last = (excess <= 0).sum(axis=1), (excess < 1e50).sum(axis=1)
        ranks = np.minimum(first + (_LOSS_QUANTILE * (last - first)).astype(int), last - 1)
        units = excess[np.arange(len(excess)), ranks]
        units = np.clip(units, *np.multiply(_UNIT_LIMITS, np.median(units[units > 0]) if units.any() else 1))
        self._scores -= self._step_size / np.sqrt(iteration) * np.minimum(losses / units[:, None], _MAX_LOSS)
        weights = np.exp(self._scores - self._scores.max(axis=1, keepdims=True))
        self.probabilities = weights / weights.sum(axis=1, keepdims=True)
        if is_averaged:
            self.total_probabilities += self.probabilities
            self.total_losses += losses

    def result(self) -> GridStrategy:
        probabilities = self.total_probabilities / self.total_probabilities.sum(axis=1, keepdims=True)
        losses = self.total_losses - self.total_losses.min(axis=1, keepdims=True)
        return GridStrategy(self.edges, self.positions, self.actions, self.steps, probabilities, losses)


def _stratified(rng: np.random.Generator, count: int) -> Array:
    """Returns evenly spaced uniform numbers in a random order, as in a Latin hypercube sample."""
    return (rng.permutation(count) + rng.random()) / count


def run_dual_averaging(
    game: BayesianGame,
    roles: Sequence[int],
    regions: Mapping[int, Region],
    size: GridSize,
    rng: np.random.Generator,
    offers_origin: bool = False,
) -> dict[int, GridStrategy]:
    """Returns each role's strategy, after starting from the uniform one on its region.

    With `offers_origin`, a type may also take the action nearest to 0, wherever its region is. That lets it drop out of
    a bidding war, which would otherwise drive the region ever higher.
    """
    prior = game.prior
    learners = {role: _Learner(game, role, region, size, rng, offers_origin) for role, region in regions.items()}
    for iteration in range(1, size.iterations + 1):
        check_interrupt()
        for role, learner in learners.items():
            states = learner.states[:, (_stratified(rng, size.samples) * _POSTERIOR_DRAWS).astype(int)].ravel()
            arguments = state_arguments(prior, states)
            for player in range(len(roles)):
                if player != role:
                    positions = prior.types[player].quantile(_stratified(rng, len(states)), states)
                    actions = learners[roles[player]].draw_actions(positions, rng)
                    arguments |= player_arguments(prior, player, actions, positions)
            type_count, action_count = learner.probabilities.shape
            if len(learner.states) == 1:
                # The rows are the draws, and the columns are all pairs of a type and an action.
                own_arguments = player_arguments(
                    prior, role, np.tile(learner.actions.T, type_count), learner.positions.repeat(action_count)
                )
                batch = as_batch({place: array[:, :, None] for place, array in arguments.items()} | own_arguments)
                payoffs = game.payoffs(role, batch).mean(axis=0).reshape(type_count, -1)
            else:  # The rows are the actions, and the columns are every type's own draws.
                own_arguments = player_arguments(
                    prior, role, learner.actions.T[:, :, None], learner.positions.repeat(size.samples)
                )
                payoffs = (
                    game.payoffs(role, as_batch(arguments | own_arguments))
                    .reshape(action_count, type_count, -1)
                    .mean(axis=2)
                    .T
                )
            learner.update(payoffs, iteration, is_averaged=2 * iteration > size.iterations)
    return {role: learner.result() for role, learner in learners.items()}
