"""Computes interim payoffs: what one type of a player expects from an action, given the others' strategies.

It also measures the scale and the rounding noise of the payoffs near a profile, and the *region* in which a player
plays.

Types are given by their *positions*, which `private_types/__init__.py` defines. The strategies may have several
slightly different *variants*, for finite differences, and each integral says which of them the rivals play.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.core.spaces import Array, Space
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.policy import summarise_actions
from sisams_tf.private_types.quadrature import EX_ANTE, Integrator, Rows, Rule, RuleTrial
from sisams_tf.private_types.sampling import sample_plays

_PLAY_COUNT = 256  # sampled plays of the game, from which the scale of the payoffs is measured
_SPREAD_LEVELS = (0.02, 0.98)
_CHANGE_LEVEL = 0.25
# Roughness is measured by finite differences of order 7. Rounding to single precision makes them this large, relative
# to the payoffs.
_FLOAT32_ROUNDING = 2e-5
_TRIAL_ROW_COUNT = 8
_TARGET_ERROR = 1e-9  # of an integral, as a fraction of the payoffs' scale
_MAX_SECONDS_PER_INTEGRAL = 6e-3
_MIN_EVALUATIONS_PER_INTEGRAL = 512
_MEAN_COST_FACTOR = 16  # A player's mean payoff has one more variable, and may cost this many times as much.


class Region(NamedTuple):
    """The box of actions in which a player is expected to play. The fields are `[dim]`."""

    low: Array
    high: Array

    @property
    def widths(self) -> Array:
        """The unit of distance in each coordinate, which is 1 for one that is fixed."""
        return np.where(self.high > self.low, self.high - self.low, 1)

    def widened(self, space: Space) -> "Region":
        """Returns the box with its own width added on each side, as far as the space's bounds allow."""
        return Region(np.maximum(2 * self.low - self.high, space.low), np.minimum(2 * self.high - self.low, space.high))

    def including(self, actions: Array, space: Space) -> "Region":
        """Returns the box extended to hold `[count, dim]` actions, with a little room beyond them."""
        room = self.widths / 20
        low, high = np.clip([actions.min(axis=0) - room, actions.max(axis=0) + room], space.low, space.high)
        return Region(np.minimum(self.low, low), np.maximum(self.high, high))

    def points(self, space: Space, fractions: Array) -> Array:
        """Returns the actions nearest to the points at `[count, dim]` fractions of the box."""
        return space.project(self.low + fractions * (self.high - self.low))


@dataclasses.dataclass(frozen=True)
class InterimPayoffs:
    """One player's interim payoffs against a profile.

    Attributes:
        game: The game.
        player: The player.
        strategies: Every player's strategy.
        scale: How much the player's payoff varies from one play of the game to another.
        action_effect: How much it changes in one play when the player alone acts otherwise, or 0 if it never does.
        rounding: The rounding noise in the payoffs, relative to them.
    """

    game: BayesianGame
    player: int
    strategies: Sequence[Curves]
    scale: float
    action_effect: float
    rounding: float

    @classmethod
    def measure(cls, game: BayesianGame, player: int, strategies: Sequence[Curves]) -> "InterimPayoffs":
        """Measures the scale and the rounding from sampled plays, and from the same plays with other own actions."""
        batch = sample_plays(game.prior, strategies, _PLAY_COUNT, seed=0)
        payoffs = game.payoffs(player, batch).ravel()
        space = game.spaces[player]
        fractions = np.random.default_rng(0).random((_PLAY_COUNT, space.dim))
        batch[player] = played_region(game, player, strategies[player]).points(space, fractions)[None]
        both_samples = np.append(payoffs, game.payoffs(player, batch))
        finite = both_samples[np.isfinite(both_samples)]
        with np.errstate(invalid="ignore"):
            changes = np.abs(both_samples[_PLAY_COUNT:] - payoffs)
        changes = changes[np.isfinite(changes) & (changes > 0)]
        scale = _spread(payoffs)
        action_effect = float(np.quantile(changes, _CHANGE_LEVEL)) if len(changes) else 0.0
        # If every type can reach its ideal, play has no spread. The smaller changes then serve, since the larger may
        # be penalties.
        if len(changes) and scale < np.quantile(changes, _SPREAD_LEVELS[0]):
            scale = action_effect
        with np.errstate(over="ignore"):
            is_single_precision = (
                len(np.unique(finite)) > _PLAY_COUNT / 8 and (finite.astype(np.float32) == finite).all()
            )
        return cls(
            game,
            player,
            strategies,
            scale or float(np.abs(finite).max(initial=0)) or 1.0,
            action_effect,
            _FLOAT32_ROUNDING if is_single_precision else 1e-13,
        )

    @functools.cached_property
    def integrator(self) -> Integrator:
        def payoffs(batch: list[Array]) -> Array:
            return self.game.payoffs(self.player, batch)[None]

        return Integrator(payoffs, self.game.prior, self.strategies, np.array([self.scale]), self.rounding)

    @property
    def max_cost(self) -> float:
        """The most evaluations of the utility that one integral may take."""
        return max(self.game.evaluations_within(_MAX_SECONDS_PER_INTEGRAL), _MIN_EVALUATIONS_PER_INTEGRAL)

    def rows(self, positions: Array, actions: Array, variants: Array | int = 0) -> Rows:
        """Returns the integrals that `at` computes from the same `positions`, `actions` and `variants`."""
        return Rows(self.player, positions, actions.T, np.broadcast_to(variants, positions.shape))

    def at(
        self, positions: Array, actions: Array, rule: Rule, variants: Array | int = 0, max_cost: float = math.inf
    ) -> Array:
        """Returns the `[count]` payoffs of the types at `[count]` positions from `[count, dim]` actions.

        `variants` says which variant of the rivals' strategies each type faces. The integrals use `rule`, and raise
        `TooCostly` if they take more than `max_cost` evaluations of the utility each.
        """
        if not len(positions):
            return np.zeros(0)
        return np.fmax(self.integrator.means(self.rows(positions, actions, variants), rule, max_cost)[0], -np.inf)

    def mean_and_error(self) -> tuple[float, float]:
        """Returns the player's mean payoff over all its own types too, and the error of that integral."""
        trial = self.integrator.choose_rule(
            EX_ANTE, _MEAN_COST_FACTOR * self.max_cost, max(_TARGET_ERROR, self.rounding)
        )
        return float(trial.means[0, 0]), (trial.error + self.game.prior.error) * self.scale

    def choose_rule(self, rng: np.random.Generator, allowed_error: float = 0.0) -> RuleTrial:
        """Tries rules of integration on a few types, which play near their own actions or those of other types."""
        marginal = self.game.prior.marginals[self.player]
        levels = (np.arange(_TRIAL_ROW_COUNT) + rng.random(_TRIAL_ROW_COUNT)) / _TRIAL_ROW_COUNT
        positions = marginal.quantile(levels)
        played_actions = self.strategies[self.player].actions_at(positions, rng.random(len(levels))).T
        others = played_actions[rng.permutation(len(played_actions))]
        space = self.game.spaces[self.player]
        weights = np.where(
            space.discrete_mask, np.arange(len(played_actions))[:, None] % 2, rng.random((len(played_actions), 1)) ** 2
        )
        rows = self.rows(positions, space.project(played_actions + weights * (others - played_actions)))
        return self.integrator.choose_rule(rows, self.max_cost, max(_TARGET_ERROR, self.rounding, allowed_error))


def _spread(payoffs: Array) -> float:
    """Returns the range of the finite payoffs without their extremes, or 0 if that is only rounding."""
    finite = payoffs[np.isfinite(payoffs)]
    low, high = np.quantile(finite, _SPREAD_LEVELS) if len(finite) else (0, 0)
    return float(high - low) if high - low > 1e-12 * abs(high) else 0.0


def played_region(game: BayesianGame, player: int, strategy: Curves) -> Region:
    """Returns a box around the actions that a strategy plays, with room on each side, within the space's bounds."""
    space = game.spaces[player]
    actions, _ = summarise_actions(strategy, game.prior.marginals[player])
    low, high = actions.min(axis=1), actions.max(axis=1)
    margins = np.maximum((high - low) / 4, np.abs(low + high) / 40)
    margins = np.where(margins > 0, margins, np.minimum(space.widths, 1))
    low, high = np.clip([low - margins, high + margins], space.low, space.high)
    is_listed = space.discrete_mask & ~space.box_mask  # A label or an option has no neighbourhood.
    return Region(np.where(is_listed, space.low, low), np.where(is_listed, space.high, high))
