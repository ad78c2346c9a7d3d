"""States the conditions for a pure Bayes-Nash equilibrium in splines, for one player.

Write U(a, t) for a player's interim payoff from the action a at the type t, and s for its strategy. The residuals are:

1. First-order conditions. At several types t in each cell of each spline, the gradient of U(a, t) in a vanishes at
   s(t), unless the action is on a bound. The gradient is a central difference of U, so it includes the movement of any
   jump, such as the greater probability of winning with a higher bid.
2. Indifference. A type at a threshold earns the same from the actions on its two sides.
3. End conditions. The type at each end of a segment gains nothing from a nearby action. In an auction the first-order
   conditions are differential equations, and these supply their boundary conditions, without knowing the game: the
   highest bids are equal, the lowest type of an all-pay auction bids 0, and the first to bid bids the reserve price.

`system.py` weights these, and presents them to Newton's method. Interchangeable players share a *role*, and have one
strategy and one set of conditions.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.interim import InterimPayoffs
from sisams_tf.bayes_nash.sketches import Setting
from sisams_tf.bayes_nash.splines import SplineStrategy
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.prior import gauss_rule
from sisams_tf.private_types.quadrature import RuleTrial, SobolRule

_NODES_PER_COEFFICIENT = 2
_MIN_NODES_PER_CELL = 3
# In an unbounded tail with less than this probability, a condition's weight is a power of the share of the tail that
# lies beyond its type. So the rarest types, on whom a spline cannot be accurate, do not spoil it for the others.
_TAIL_PROBABILITY = 0.01
_MIN_TAIL_SHARE = 1e-10
_TAIL_WEIGHT_POWER = 0.25


class _Steps(NamedTuple):
    """The steps of finite differences, as fractions of the region: in the action, and in the unknowns."""

    action: float
    unknown: float


_PRECISE_STEPS = _Steps(action=3e-5, unknown=3e-8)
# These suit payoffs with coarse rounding, and payoffs with jumps whose means come from samples.
_ROUGH_STEPS = _Steps(action=3e-2, unknown=1e-2)
# Where payoffs jump at rivals' actions, U bends as sharply as the strategy is flat. The step in the action is then at
# most this fraction of the strategy's change between nodes, though no less than the second fraction of the usual step.
_STEP_PER_NODE_SPACING = 2e-3
_MIN_STEP_FRACTION = 1e-3
_ATOM_STEP_FRACTION = 1e-2  # An atom that ties with a rival's ends up about one step from its place.
# There the gradient is also inversely proportional to the strategy's slope. It is multiplied by that slope, plus this
# much, which makes the condition of a symmetric auction linear in the strategy.
_MIN_SLOPE = 1e-4

_END_MARGIN = 1e-9  # An end's type lies this fraction of its segment inside it.
# An end's type tries moves of these fractions of the region. With a scalar action it also tries the few nearest actions
# at which some player's segment ends, from just below and just above, and its own floor and ceiling.
_END_DEVIATIONS = np.array([1e-2, 1e-4, 1e-6])
_MAX_ANCHORS = 4
_ANCHOR_CLEARANCE = 1e-11
_END_WEIGHT = 3.0
# A step is refused if it makes the integrals this many times as costly, plus the second number of evaluations. That
# happens when splines wiggle, so that every integrand has many jumps.
_MAX_COST_GROWTH = 8
_MIN_COST_ALLOWANCE = 2000
_ROUNDING = 4e-15
_UNDEFINED_RESIDUAL = 1.0  # It stands for a residual whose payoffs are not finite.


@dataclasses.dataclass(frozen=True)
class _Nodes:
    """The types at which one role's first-order conditions are imposed. There is an entry for each free coordinate.

    Attributes:
        segments: `[count]`, the segment of each.
        fractions: `[count]`, its place in the segment.
        coordinates: `[count]`, the coordinate of the action.
        spacings: `[count]`, about the distance to the next node or end, as a fraction of the segment.
        weights: `[count]`, which are below 1 in the tails.
    """

    segments: Array
    fractions: Array
    coordinates: Array
    spacings: Array
    weights: Array

    @classmethod
    def place(cls, strategy: SplineStrategy, setting: Setting) -> "_Nodes":
        rows = [np.zeros((0, 5))]
        for index, segment in enumerate(strategy.segments):
            low, high = strategy.edges[index : index + 2]
            # A line has no knots, but a long tail still needs its nodes where the types are.
            edges = np.union1d(segment.cell_edges, setting.initial_knots(low, high) if segment.degree == 1 else [])
            count = max(-(-_NODES_PER_COEFFICIENT * len(segment.coefficients) // (len(edges) - 1)), _MIN_NODES_PER_CELL)
            nodes, shares = gauss_rule(1 if setting.marginal.is_finite and not segment.degree else count)
            fractions = (edges[:-1] + nodes * np.diff(edges)).ravel()
            spacings = (shares * np.diff(edges)).ravel() / 3
            weights = tail_weights(low + fractions * (high - low), setting.marginal)
            for coordinate in segment.free_coordinates:
                rows.append(np.column_stack(np.broadcast_arrays(index, fractions, coordinate, spacings, weights)))
        segments, fractions, coordinates, spacings, weights = np.vstack(rows).T
        return cls(segments.astype(int), fractions, coordinates.astype(int), spacings, weights)


def tail_weights(positions: Array, marginal: Marginal) -> Array:
    """Returns the weight of a condition at each type, which is 1 except far out in an unbounded tail."""
    levels = marginal.cdf(positions)
    is_unbounded = ~np.isfinite(marginal.distribution.support)
    tails = np.min(np.stack([levels, 1 - levels])[is_unbounded], axis=0, initial=1)
    return np.asarray(np.clip(tails / _TAIL_PROBABILITY, _MIN_TAIL_SHARE, 1) ** _TAIL_WEIGHT_POWER)


class RoleConditions:
    """The residuals of one role.

    Arrays of actions here are `[variants, count, dim]`. A variant is a copy of the strategies with one unknown moved,
    for the Jacobian. A confined spline is one whose coefficients are held within its bounds, so that it is not clipped.
    """

    def __init__(self, payoffs: InterimPayoffs, strategy: SplineStrategy, setting: Setting, trial: RuleTrial) -> None:
        self._payoffs = payoffs
        self._setting = setting
        self._rule = rule = trial.rule
        self._max_cost = _MAX_COST_GROWTH * trial.cost + _MIN_COST_ALLOWANCE
        self.nodes = nodes = _Nodes.place(strategy, setting)
        self._left_of_thresholds = np.flatnonzero(strategy.is_threshold) - 1
        widths = setting.region.widths
        is_rough = payoffs.rounding > 1e-9 or (isinstance(rule, SobolRule) and setting.jumps.has_moving)
        self.steps = _ROUGH_STEPS if is_rough else _PRECISE_STEPS
        self._is_confined = np.array([segment.is_confined for segment in strategy.segments])[nodes.segments]
        scales = np.array([segment.action_scales(widths) for segment in strategy.segments])
        self._action_steps = self.steps.action * scales[nodes.segments, nodes.coordinates]
        if setting.jumps.has_moving and not is_rough:
            # In an auction the payoff changes as fast as the rivals' bids do. So a finite difference must be small
            # beside the change in the action from one node to the next.
            changes = (
                self._derivatives_in_type(payoffs.strategies[payoffs.player])[0]
                * nodes.spacings
                * widths[nodes.coordinates]
            )
            changes *= np.diff(strategy.edges)[nodes.segments] / setting.position_scale
            is_atom = np.array([not segment.degree for segment in strategy.segments])[nodes.segments]
            fractions = np.where(is_atom, _ATOM_STEP_FRACTION, _STEP_PER_NODE_SPACING * changes / self._action_steps)
            self._action_steps *= np.clip(fractions, _MIN_STEP_FRACTION, 1)

        has_freedom = np.array([len(segment.free_coordinates) > 0 for segment in strategy.segments])
        end_segments = np.flatnonzero(has_freedom).repeat(2)
        end_fractions = np.resize([_END_MARGIN, 1 - _END_MARGIN], len(end_segments))
        self._end_segments, self._end_fractions = end_segments, end_fractions
        self._end_weights = tail_weights(strategy.edges[end_segments + (end_fractions > 0.5)], setting.marginal)
        directions = np.diag(widths)[~setting.space.discrete_mask]
        lengths = np.concatenate([_END_DEVIATIONS, -_END_DEVIATIONS])
        self._end_moves = (lengths[:, None, None] * directions).reshape(-1, len(widths))
        # The anchors are those of other players, so that a player's own strategy counts only if a rival shares it.
        rivals = [
            other for other, space in enumerate(payoffs.game.spaces) if other != payoffs.player and space.dim == 1
        ]
        self._anchor_players = list(
            {id(payoffs.strategies[other]): other for other in rivals if setting.space.is_interval}.values()
        )

    @property
    def fixed_weights(self) -> Array:
        """The weight of each residual, apart from the length of its row."""
        return np.concatenate(
            [self.nodes.weights, np.ones(len(self._left_of_thresholds)), _END_WEIGHT * self._end_weights]
        )

    @property
    def is_end_condition(self) -> Array:
        return np.arange(len(self.fixed_weights)) >= len(self.fixed_weights) - len(self._end_segments)

    def _locate(
        self, curves: Curves, segments: Array, fractions: Array, is_clipped: bool = True
    ) -> tuple[Array, Array]:
        """Returns the `[variants, count]` positions at these fractions of these segments, and the actions there."""
        positions = curves.low[:, segments] + fractions * (curves.high - curves.low)[:, segments]
        variants, branches = np.broadcast_arrays(np.arange(len(positions))[:, None], segments)
        actions = curves.along(branches.ravel(), variants.ravel(), is_clipped)(positions.ravel())
        return positions, actions.T.reshape(*positions.shape, curves.dim)

    def _derivatives_in_type(self, curves: Curves) -> Array:
        """Returns the `[variants, nodes]` magnitudes of the action's derivative, in regions per unit of type."""
        nodes = self.nodes
        (first, before), (last, after) = (
            self._locate(curves, nodes.segments, nodes.fractions + sign * nodes.spacings / 100, is_clipped=False)
            for sign in (-1, 1)
        )
        changes = (after - before)[:, np.arange(len(nodes.segments)), nodes.coordinates] / self._setting.region.widths[
            nodes.coordinates
        ]
        return np.hypot(changes * self._setting.position_scale / np.maximum(last - first, 1e-300), _MIN_SLOPE)

    def _end_deviations(self, strategies: Sequence[Curves], actions: Array, choices: Array | None) -> list[Array]:
        """Returns the actions that the ends' types try in place of their own `actions`: all, or each one's choice.

        A deviation to an *anchor*, such as a rival's highest bid, moves with that bid. Its gain is therefore a smooth
        function of the unknowns, although the payoff has a kink or a jump there.
        """
        curves = strategies[self._payoffs.player]
        deviations = [actions + move for move in self._end_moves]
        if self._anchor_players:
            ends = [
                self._locate(
                    rival,
                    np.arange(len(rival.probabilities)).repeat(2),
                    np.resize([0, 1], 2 * len(rival.probabilities)),
                )[1]
                for rival in map(strategies.__getitem__, self._anchor_players)
            ]
            anchors = np.concatenate(ends, axis=1)[..., 0]
            clearance = _ANCHOR_CLEARANCE * self._setting.region.widths
            nearest = np.argsort(np.abs(anchors[0] - actions[0]), axis=1, kind="stable")[:, :_MAX_ANCHORS]
            deviations += [anchors[:, indices, None] + sign * clearance for indices in nearest.T for sign in (-1, 1)]
            bounds = (bound.T[self._end_segments] for bound in (curves.floors, curves.ceilings))
            deviations += [np.where(np.isfinite(bound), bound, actions) for bound in bounds]
        if choices is not None:  # Each end keeps the deviation that was chosen for it, so that its residual is smooth.
            deviations = (
                [np.array(deviations)[choices, :, np.arange(len(choices))].transpose(1, 0, 2)]
                if len(choices)
                else [actions]
            )
        return [self._feasible(curves, self._end_segments, deviation) for deviation in deviations]

    def _feasible(self, curves: Curves, segments: Array, actions: Array) -> Array:
        actions = np.clip(actions, curves.floors.T[segments], curves.ceilings.T[segments])
        return curves.project(actions) if curves.project else actions

    @np.errstate(all="ignore")
    def residuals(self, strategies: Sequence[Curves], end_choices: Array | None) -> tuple[Array, Array]:
        """Returns the `[variants, residuals]` residuals, and the deviation that each end's type gains most from.

        Those choices are indices of moves, or -1 for none. If they are given, they are used for every variant, so that
        the residuals are smooth. Otherwise there must be a single variant.
        """
        curves = strategies[self._payoffs.player]
        node_positions, actions, below, above = self._first_order_actions(curves)
        left = self._left_of_thresholds
        threshold_positions, left_actions = self._locate(curves, left, np.ones(len(left)))
        _, right_actions = self._locate(curves, left + 1, np.zeros(len(left)))
        end_positions, end_actions = self._locate(curves, self._end_segments, self._end_fractions)
        deviations = self._end_deviations(strategies, end_actions, end_choices)

        at_below, at_above, at_left, at_right, at_ends, *at_deviations = self._interim_payoffs(
            strategies,
            [node_positions] * 2 + [threshold_positions] * 2 + [end_positions] * (1 + len(deviations)),
            [below, above, left_actions, right_actions, end_actions, *deviations],
        )
        first_order = self._first_order_residuals(curves, actions, above - below, _difference(at_above, at_below))
        # The first gain is that of not deviating, so that the largest is never negative.
        gains = np.array([np.zeros(at_ends.shape), *(_difference(payoffs, at_ends) for payoffs in at_deviations)])
        gains = np.where(np.isfinite(gains), gains, 0)
        if end_choices is None:
            end_choices = gains.argmax(axis=0)[0] - 1
        residuals = np.hstack(
            [
                first_order,
                _difference(at_left, at_right),
                np.where(end_choices >= 0, gains[-1] if len(deviations) == 1 else gains.max(axis=0), 0),
            ]
        )
        return np.where(np.isfinite(residuals), residuals, _UNDEFINED_RESIDUAL), end_choices

    def _interim_payoffs(
        self, strategies: Sequence[Curves], positions: list[Array], actions: list[Array]
    ) -> list[Array]:
        """Returns the scaled payoffs of several groups of `[variants, count]` types and their actions, in one call."""
        all_positions, all_actions = np.hstack(positions), np.hstack(actions)
        variants = np.arange(len(all_positions)).repeat(all_positions.shape[1])
        payoffs = dataclasses.replace(self._payoffs, strategies=strategies)
        values = payoffs.at(
            all_positions.ravel(),
            all_actions.reshape(len(variants), all_actions.shape[-1]),
            self._rule,
            variants,
            self._max_cost,
        )
        group_ends = np.cumsum([group.shape[1] for group in positions])
        return np.split(values.reshape(all_positions.shape) / payoffs.scale, group_ends[:-1], axis=1)

    def _first_order_actions(self, curves: Curves) -> tuple[Array, Array, Array, Array]:
        """Returns the nodes' positions and actions, and the actions a step below and a step above those."""
        space, nodes = self._setting.space, self.nodes
        positions, actions = self._locate(curves, nodes.segments, nodes.fractions)
        # A coordinate that is projected, as on a simplex, is moved before the projection, and so stays on its face.
        _, unprojected = self._locate(curves, nodes.segments, nodes.fractions, is_clipped=False)
        centres = np.where(space.continuous_box_mask, actions, unprojected)
        moves = self._action_steps[:, None] * np.eye(space.dim)[nodes.coordinates]
        below, above = (self._feasible(curves, nodes.segments, centres + sign * moves) for sign in (-1, 1))
        return positions, actions, below, above

    def _first_order_residuals(self, curves: Curves, actions: Array, moves: Array, changes: Array) -> Array:
        """Returns the `[variants, nodes]` residuals, from the `changes` in payoff that the `moves` in action make."""
        setting, nodes = self._setting, self.nodes
        entries = (slice(None), np.arange(len(nodes.segments)), nodes.coordinates)
        widths = setting.region.widths[nodes.coordinates]
        distances = np.where(
            setting.space.continuous_box_mask[nodes.coordinates], moves[entries], 2 * self._action_steps
        )
        gradients = (
            changes / distances * widths * (self._derivatives_in_type(curves) if setting.jumps.has_moving else 1)
        )
        # Where types may pool, the residual is the natural map: a step along the gradient that ends at the bounds.
        lowest, highest = (
            (bound[nodes.coordinates, nodes.segments] - actions[entries]) / widths
            for bound in (curves.floors, curves.ceilings)
        )
        return np.where(self._is_confined, gradients, np.clip(gradients, lowest, highest))


def _difference(first: Array, second: Array) -> Array:
    """Returns a difference of payoffs, or 0 if it is only rounding. An indifferent type then imposes no condition."""
    return np.where(np.abs(first - second) < _ROUNDING * np.abs(first), 0, first - second)
