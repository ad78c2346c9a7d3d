"""Computes interim payoffs: what one type of a player expects from an action, given the others' strategies.

It also measures what those integrals, and the searches over them, need to know about the payoffs near a profile: their
scale, their rounding noise, and where they jump.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.core.spaces import Array, Space
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.policy import summarise_actions
from sisams_tf.private_types.quadrature import EX_ANTE, Integrator, Rows, Rule, RuleTrial
from sisams_tf.private_types.sampling import as_batch, sample_plays
from sisams_tf.private_types.smooth_pieces import split_into_smooth_pieces

_PLAY_COUNT = 256  # sampled plays of the game, from which the scale of the payoffs is measured
_SPREAD_LEVELS = (0.02, 0.98)
_FLOAT32_ROUNDING = 2e-5  # a seventh difference of numbers that have single precision, relative to them
_TRIAL_ROW_COUNT = 8
_TARGET_ERROR = 1e-9  # of an integral, as a fraction of the payoffs' scale
_MAX_SECONDS_PER_INTEGRAL = 6e-3
_MIN_EVALUATIONS_PER_INTEGRAL = 512
_MEAN_COST_FACTOR = 16  # A player's mean payoff has one more variable, and may cost this many times as much.

_SCANNED_LINES = 32  # along which each coordinate is searched for jumps
_MAX_SCANNED_COORDINATES = 4
_MIN_JUMP = 1e-6  # as a fraction of the payoff's variation along the line
# A jump is fixed if this many lines have it at the same action, to within the second fraction of the region's width.
_MIN_LINES_AT_FIXED_JUMP = 3
_SAME_ACTION = 1e-9
_JUMP_CLEARANCE = 1e-12  # The two sides of a fixed jump are this fraction of the width away from it.


class Region(NamedTuple):
    """The box of actions in which a player is expected to play. The fields are `[dim]`."""

    low: Array
    high: Array

    @property
    def widths(self) -> Array:
        """The unit of distance in each coordinate, which is 1 for one that is fixed."""
        return np.where(self.high > self.low, self.high - self.low, 1)

    def points(self, space: Space, fractions: Array) -> Array:
        """Returns the actions nearest to the points at `[count, dim]` fractions of the box."""
        return space.project(self.low + fractions * (self.high - self.low))


class Jumps(NamedTuple):
    """Where a player's payoff jumps as its own action changes.

    Attributes:
        fixed: For each coordinate, `[count, 2]` values just below and just above each jump that stays in one place
            whatever the others do, as at a reserve price.
        has_moving: Whether some jump moves with the rivals' actions or the types, as it does at the highest rival bid.
    """

    fixed: list[Array]
    has_moving: bool


@dataclasses.dataclass(frozen=True)
class InterimPayoffs:
    """One player's interim payoffs against a profile.

    Attributes:
        game: The game.
        player: The player.
        strategies: Every player's strategy.
        scale: How much the player's payoff varies from one play of the game to another.
        rounding: The rounding noise in the payoffs, relative to them.
    """

    game: BayesianGame
    player: int
    strategies: Sequence[Curves]
    scale: float
    rounding: float

    @classmethod
    def measure(cls, game: BayesianGame, player: int, strategies: Sequence[Curves]) -> "InterimPayoffs":
        """Measures the scale and the rounding from sampled plays, in some of which the player acts as another type."""
        batch = sample_plays(game.prior, strategies, _PLAY_COUNT, seed=0)
        payoffs = game.payoffs(player, batch).ravel()
        batch[player] = np.roll(batch[player], _PLAY_COUNT // 3, axis=1)
        mimicking_payoffs = game.payoffs(player, batch).ravel()
        all_payoffs = np.append(payoffs, mimicking_payoffs)
        finite = all_payoffs[np.isfinite(all_payoffs)]
        candidates = (_spread(payoffs), _spread(mimicking_payoffs), np.abs(finite).max(initial=0), 1.0)
        with np.errstate(over="ignore"):
            is_single_precision = (
                len(np.unique(finite)) > _PLAY_COUNT / 8 and (finite.astype(np.float32) == finite).all()
            )
        return cls(
            game,
            player,
            strategies,
            float(next(filter(None, candidates))),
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
        return Rows(self.player, positions, actions.T, np.broadcast_to(variants, positions.shape))

    def at(
        self, positions: Array, actions: Array, rule: Rule, variants: Array | int = 0, max_cost: float = math.inf
    ) -> Array:
        """Returns the `[count]` payoffs of the types at `[count]` positions from `[count, dim]` actions."""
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
        own = self.strategies[self.player].actions_at(positions, rng.random(len(levels))).T
        others = own[rng.permutation(len(own))]
        space = self.game.spaces[self.player]
        weights = np.where(space.discrete_mask, np.arange(len(own))[:, None] % 2, rng.random((len(own), 1)) ** 2)
        rows = self.rows(positions, space.project(own + weights * (others - own)))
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


def find_jumps(game: BayesianGame, player: int, regions: Sequence[Region]) -> Jumps:
    """Scans the payoff along the player's continuous coordinates, against random types and actions of the others."""
    rng = np.random.default_rng(0)
    space, region = game.spaces[player], regions[player]
    # Half of the lines have all the others near the same end of their regions, where they hide the fewest jumps.
    sides = np.resize([-1, 0, -1, 1], _SCANNED_LINES)[:, None]
    actions = []
    for other_space, other_region in zip(game.spaces, regions, strict=True):
        uniform = rng.random((_SCANNED_LINES, other_space.dim))
        near_end = np.abs(sides - 10 ** (-1 - 3 * uniform))
        actions.append(other_region.points(other_space, np.where(sides < 0, uniform, near_end)))
    arguments = game.random_arguments(actions, rng)
    fixed = [np.zeros((0, 2))] * space.dim
    has_moving = False
    for coordinate in np.flatnonzero(space.continuous_box_mask & (region.low < region.high))[:_MAX_SCANNED_COORDINATES]:

        def along(lines: Array, _channels: Array, coordinate: int = coordinate) -> Callable[[Array], Array]:
            others = {place: argument[:, lines] for place, argument in arguments.items()}

            def payoffs(values: Array) -> Array:
                own = np.repeat(others[player][:, None], len(values), axis=1)
                own[coordinate] = values
                # The inverse hyperbolic sine keeps an infinite or a huge penalty from hiding the other jumps.
                return np.arcsinh(np.nan_to_num(game.payoffs(player, as_batch(others | {player: own})), neginf=-1e100))

            return payoffs

        fixed[coordinate], moves = _scan_for_jumps(along, region.low[coordinate], region.high[coordinate])
        has_moving |= moves
    return Jumps(fixed, has_moving)


def _scan_for_jumps(
    along: Callable[[Array, Array], Callable[[Array], Array]], low: float, high: float
) -> tuple[Array, bool]:
    """Returns the two sides of each jump that several lines share, and whether there are other jumps."""
    lines = np.arange(_SCANNED_LINES)
    clearance = _JUMP_CLEARANCE * (high - low) + 4 * np.spacing(max(-low, high))
    ends = np.array([low, low + clearance, (low + high) / 2, high - clearance, high])
    at_ends = along(lines, lines)(ends[:, None].repeat(len(lines), axis=1))
    scale = np.median(np.ptp(at_ends, axis=0)) or np.ptp(at_ends) or 1.0
    pieces = split_into_smooth_pieces(
        along,
        1,
        np.full(len(lines), low),
        np.full(len(lines), high),
        lambda _, first, last: (last - first) / (high - low),
        _MIN_JUMP * scale / 100,
        max_pieces=16,
    )
    inner = np.flatnonzero(pieces.low > low)
    places, line_of = pieces.low[inner], pieces.intervals[inner]
    # A jump is as large across a narrow gap as across a wide one, whereas a steep slope is not.
    near, far = (
        np.abs(np.diff(along(line_of, line_of)(places + [[-gap], [gap]]), axis=0))[0] if len(inner) else places
        for gap in (clearance, 100 * clearance)
    )
    places = np.sort(places[(near > _MIN_JUMP * scale) & (near > 0.9 * far)])
    groups = np.split(places, np.flatnonzero(np.diff(places) > _SAME_ACTION * (high - low)) + 1)
    sides = [
        np.median(group) + np.array([-clearance, clearance])
        for group in groups
        if len(group) >= _MIN_LINES_AT_FIXED_JUMP
    ]
    # A jump may also lie at a bound, as where any positive bid costs a fee.
    for end in 0, 3:
        if np.mean(np.abs(at_ends[end + 1] - at_ends[end]) > 1e3 * _MIN_JUMP * scale) > 0.5:
            sides.append(ends[end : end + 2])
    has_moving = any(0 < len(group) < _MIN_LINES_AT_FIXED_JUMP for group in groups)
    return np.sort(np.reshape(sides, (-1, 2)), axis=0), has_moving
