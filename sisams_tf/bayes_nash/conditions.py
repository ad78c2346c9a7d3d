"""States the conditions for a pure Bayes-Nash equilibrium in splines, for Newton's method to solve by least squares.

Write U(a, t) for a player's interim payoff from the action a at the type t, and s for its strategy. The residuals are:

1. First-order conditions. At several types t in each cell of each spline, the gradient of U(a, t) in a vanishes at
   s(t), unless the action is on a bound. The gradient is a central difference of U, so it includes the movement of any
   jump, such as the greater probability of winning with a higher bid.
2. Indifference. A type at a threshold earns the same from the actions on its two sides.
3. End conditions. The type at each end of a segment gains nothing from a nearby action. In an auction the first-order
   conditions are differential equations, and these supply their boundary conditions, without knowing the game: the
   highest bids are equal, the lowest type of an all-pay auction bids 0, and the first to bid bids the reserve price.
4. A small penalty on curvature. It continues a strategy smoothly over types that are indifferent, such as those who
   never trade, and it vanishes as the other residuals do.

Each residual of the first two kinds is divided by the length of its row of the Jacobian. It then measures how far the
strategy is off, and not how little payoff is at stake, so that types who rarely win are solved as well as the others.

Interchangeable players share a *role*, and have one strategy and one set of conditions.
"""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, optimize

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import InterimPayoffs
from sisams_tf.bayes_nash.sketches import Setting
from sisams_tf.bayes_nash.splines import SplineStrategy
from sisams_tf.conditions.base import EquilibriumConditions
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.prior import gauss_rule
from sisams_tf.private_types.quadrature import RuleTrial, SobolRule, TooCostly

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
# A row's weight is at most this multiple of the median. One whose length is below the second fraction of the median
# depends on no unknown, and gets the median weight.
_MAX_RELATIVE_WEIGHT = 1e3
_NEGLIGIBLE_ROW = 1e-9
_CURVATURE_WEIGHT = 0.03  # times the size of the other residuals at the start
_MIN_STEP_METRIC = 1e-6  # It keeps an unknown on which no condition depends from drifting when a step is cut back.
# A step is refused if it makes the integrals this many times as costly, plus the second number of evaluations. That
# happens when splines wiggle, so that every integrand has many jumps.
_MAX_COST_GROWTH = 8
_MIN_COST_ALLOWANCE = 2000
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


class _RoleConditions:
    """The residuals of one role. Arrays of actions here are `[variants, count, dim]`."""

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
            changes = self._slopes(payoffs.strategies[payoffs.player])[0] * nodes.spacings * widths[nodes.coordinates]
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

    def _slopes(self, curves: Curves) -> Array:
        """Returns the `[variants, nodes]` magnitudes of the strategy's slopes, in regions per unit of type."""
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
        if choices is not None:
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
        space, widths, nodes = self._setting.space, self._setting.region.widths, self.nodes
        indices = np.arange(len(nodes.segments))

        node_positions, actions = self._locate(curves, nodes.segments, nodes.fractions)
        # A coordinate that is projected, as on a simplex, is moved before the projection, and so stays on its face.
        centres = np.where(
            space.continuous_box_mask, actions, self._locate(curves, nodes.segments, nodes.fractions, False)[1]
        )
        moves = self._action_steps[:, None] * np.eye(space.dim)[nodes.coordinates]
        below, above = (self._feasible(curves, nodes.segments, centres + sign * moves) for sign in (-1, 1))

        left = self._left_of_thresholds
        # One of finitely many types is told by its position, which must not reach the next type.
        threshold_positions, left_actions = self._locate(curves, left, np.ones(len(left)))
        _, right_actions = self._locate(curves, left + 1, np.zeros(len(left)))

        end_positions, end_actions = self._locate(curves, self._end_segments, self._end_fractions)
        deviations = self._end_deviations(strategies, end_actions, end_choices)

        requests = [
            (node_positions, below),
            (node_positions, above),
            (threshold_positions, left_actions),
            (threshold_positions, right_actions),
        ]
        requests += [(end_positions, each) for each in (end_actions, *deviations)]
        positions, all_actions = (np.concatenate(arrays, axis=1) for arrays in zip(*requests, strict=True))
        payoffs = dataclasses.replace(self._payoffs, strategies=strategies)
        variants = np.arange(len(positions)).repeat(positions.shape[1])
        values = (
            payoffs.at(positions.ravel(), all_actions.reshape(-1, space.dim), self._rule, variants, self._max_cost)
            / payoffs.scale
        )
        sizes = np.cumsum([each.shape[1] for each, _ in requests])[:-1]
        at_below, at_above, at_left, at_right, at_ends, *at_deviations = np.split(
            values.reshape(positions.shape), sizes, axis=1
        )

        is_box = space.continuous_box_mask[nodes.coordinates]
        distances = np.where(is_box, (above - below)[:, indices, nodes.coordinates], 2 * self._action_steps)
        gradients = (at_above - at_below) / distances * widths[nodes.coordinates]
        # The residual is the natural map: a step along the gradient, cut short at the floor and the ceiling.
        own = actions[:, indices, nodes.coordinates]
        room = [
            (bound[nodes.coordinates, nodes.segments] - own) / widths[nodes.coordinates]
            for bound in (curves.floors, curves.ceilings)
        ]
        gradients *= self._slopes(curves) if self._setting.jumps.has_moving else 1
        first_order = np.where(self._is_confined, gradients, np.clip(gradients, *room))

        gains = (
            np.array([each - at_ends for each in at_deviations]).reshape(-1, *at_ends.shape)
            if at_ends.size
            else np.zeros((1, *at_ends.shape))
        )
        gains = np.where(np.isfinite(gains), gains, 0)
        if end_choices is None:
            end_choices = np.where(gains.max(axis=0) > 0, gains.argmax(axis=0), -1)[0]
        end_gains = np.where(end_choices >= 0, gains.max(axis=0), 0)
        residuals = np.hstack([first_order, at_left - at_right, end_gains])
        return np.where(np.isfinite(residuals), residuals, _UNDEFINED_RESIDUAL), end_choices


class _System:
    """What stays the same during one run of Newton's method: the nodes, the rules of integration and the weights."""

    def __init__(
        self,
        game: BayesianGame,
        roles: Sequence[int],
        strategies: Mapping[int, SplineStrategy],
        settings: Mapping[int, Setting],
        rules: Mapping[int, RuleTrial],
    ) -> None:
        self._game = game
        self._roles = roles
        self._first_strategies = strategies
        self._sizes = np.cumsum([len(strategy.unknowns) for strategy in strategies.values()])[:-1]
        # Linked ends are one unknown of the system. `_sources` gives the system's unknown for each of the strategies'.
        links = np.concatenate([strategy.unknown_links for strategy in strategies.values()])
        _, self._firsts, self._sources = np.unique(
            np.where(links < 0, np.arange(len(links)), -1 - links), return_index=True, return_inverse=True
        )
        scales = [
            strategy.unknown_scales(settings[role].position_scale, settings[role].region.widths)
            for role, strategy in strategies.items()
        ]
        self.scales = np.concatenate(scales)[self._firsts]
        self.bounds = np.hstack([strategy.unknown_bounds for strategy in strategies.values()])[:, self._firsts]
        orderings = linalg.block_diag(*(strategy.monotonicity_matrix for strategy in strategies.values()))
        identity = np.eye(len(self.scales))
        is_bounded = np.isfinite(self.bounds)
        # The unknowns x must satisfy `constraint_matrix @ x >= constraint_bounds`.
        self.constraint_matrix = np.vstack(
            [orderings @ identity[self._sources], identity[is_bounded[0]], -identity[is_bounded[1]]]
        )
        self.constraint_bounds = np.concatenate(
            [np.zeros(len(orderings)), self.bounds[0, is_bounded[0]], -self.bounds[1, is_bounded[1]]]
        )
        profile = self._curves(self.unknowns_of(strategies)[None])
        self.by_role = {
            role: _RoleConditions(InterimPayoffs.measure(game, role, profile), strategy, settings[role], rules[role])
            for role, strategy in strategies.items()
        }
        self.step = max(conditions.steps.unknown for conditions in self.by_role.values())

    def _curves(self, unknowns: Array) -> list[Curves]:
        parts = zip(
            self._first_strategies.items(), np.split(unknowns[:, self._sources], self._sizes, axis=1), strict=True
        )
        curves = {role: strategy.to_curves(self._game.spaces[role], part) for (role, strategy), part in parts}
        return [curves[role] for role in self._roles]

    def unknowns_of(self, strategies: Mapping[int, SplineStrategy]) -> Array:
        """Returns the system's unknowns, in which linked ends have their mean."""
        unknowns = np.concatenate([strategy.unknowns for strategy in strategies.values()])
        return np.asarray(np.clip(np.bincount(self._sources, unknowns) / np.bincount(self._sources), *self.bounds))

    def strategies_at(self, unknowns: Array) -> dict[int, SplineStrategy]:
        parts = zip(self._first_strategies.items(), np.split(unknowns[self._sources], self._sizes), strict=True)
        return {role: strategy.with_unknowns(part) for (role, strategy), part in parts}

    def residuals(self, unknowns: Array, end_choices: Sequence[Array | None]) -> tuple[Array, list[Array]]:
        """Returns all the roles' unweighted residuals at `[variants, unknowns]`, and the deviations of their ends."""
        profile = self._curves(unknowns)
        results = [
            conditions.residuals(profile, choices)
            for conditions, choices in zip(self.by_role.values(), end_choices, strict=True)
        ]
        return np.hstack([residuals for residuals, _ in results]), [choices for _, choices in results]

    @functools.cached_property
    def curvature_matrix(self) -> Array:
        """`[rows, unknowns]`, which gives the curvature of every spline from the scaled unknowns."""
        blocks = []
        for strategy in self._first_strategies.values():
            blocks.append(np.zeros((0, strategy.is_threshold.sum())))
            blocks += [
                np.kron(segment.curvature_matrix, np.eye(len(segment.free_coordinates)))
                for segment in strategy.segments
            ]
        return np.asarray(linalg.block_diag(*blocks) @ np.eye(len(self.scales))[self._sources])


class SplineConditions(EquilibriumConditions):
    """The conditions at one profile of splines. There are more residuals than unknowns."""

    needs_damping = True
    tolerance = 1e-11

    def __init__(self, system: _System, unknowns: Array, weighted_like: "SplineConditions | None" = None) -> None:
        """Evaluates the conditions, with the weights of `weighted_like`, or else with fresh ones."""
        self._system = system
        self._unknowns = unknowns
        (self._unweighted,), self._end_choices = system.residuals(unknowns[None], [None] * len(system.by_role))
        self._weights: Array = weighted_like._weights if weighted_like else self._choose_weights()
        self._latest_jacobian: Array = weighted_like._latest_jacobian if weighted_like else np.zeros(0)
        self._weighted = self._weights * self._unweighted
        self._smoothing: float = (
            weighted_like._smoothing
            if weighted_like
            else _CURVATURE_WEIGHT * min(float(np.linalg.norm(self._weighted)), 1)
        )
        self.residual = np.append(
            self._weighted, self._smoothing * system.curvature_matrix @ (unknowns / system.scales)
        )

    @classmethod
    def at(
        cls,
        game: BayesianGame,
        roles: Sequence[int],
        strategies: Mapping[int, SplineStrategy],
        settings: Mapping[int, Setting],
        rules: Mapping[int, RuleTrial],
    ) -> Self:
        """Returns the conditions at the roles' strategies, with each role's setting and rule of integration."""
        system = _System(game, roles, strategies, settings, rules)
        return cls(system, system.unknowns_of(strategies))

    @property
    def strategies(self) -> dict[int, SplineStrategy]:
        return self._system.strategies_at(self._unknowns)

    @functools.cached_property
    def _unweighted_jacobian(self) -> Array:
        """Forward differences in the scaled unknowns, which are all evaluated together as variants of the profile."""
        system = self._system
        steps = np.where(self._unknowns + system.step * system.scales > system.bounds[1], -system.step, system.step)
        moves = np.vstack([np.zeros(len(steps)), np.diag(steps * system.scales)])
        residuals, _ = system.residuals(self._unknowns + moves, self._end_choices)
        return np.asarray((residuals[1:] - residuals[0]).T / steps)

    def _choose_weights(self) -> Array:
        fixed_weights = np.concatenate([conditions.fixed_weights for conditions in self._system.by_role.values()])
        is_end = np.concatenate([conditions.is_end_condition for conditions in self._system.by_role.values()])
        lengths = np.linalg.norm(self._unweighted_jacobian, axis=1)
        is_live = ~is_end & (lengths > _NEGLIGIBLE_ROW * min(lengths.max(initial=0), 1))
        typical = np.median(lengths[is_live]) if is_live.any() else 1.0
        lengths = np.where(is_live, np.maximum(lengths, typical / _MAX_RELATIVE_WEIGHT), typical)
        return np.asarray(fixed_weights / np.where(is_end, 1, lengths))

    def jacobian(self) -> Array:
        self._latest_jacobian = np.vstack(
            [self._weights[:, None] * self._unweighted_jacobian, self._smoothing * self._system.curvature_matrix]
        )
        return self._latest_jacobian

    def take_step(self, step: Array) -> Self:
        """Takes the step or, if that would break a constraint, the feasible one that has most nearly its effect."""
        system = self._system
        matrix = system.constraint_matrix * system.scales
        shortfalls = system.constraint_bounds - system.constraint_matrix @ self._unknowns - matrix @ step
        if (shortfalls > 0).any():
            metric = np.vstack([self._latest_jacobian, (_MIN_STEP_METRIC + self.error / 100) * np.eye(len(step))])
            step = step + _least_correction(metric, matrix, shortfalls)
        unknowns = system.unknowns_of(system.strategies_at(self._unknowns + step * system.scales))
        try:
            return type(self)(system, unknowns, weighted_like=self)
        except TooCostly:
            return self

    @property
    def largest_residual(self) -> float:
        """About how far the worst action is from meeting its condition, as a fraction of the region."""
        return float(np.abs(self._weighted).max(initial=0))


def _least_correction(metric: Array, matrix: Array, shortfalls: Array) -> Array:
    """Returns the d that minimises the norm of `metric @ d` subject to `matrix @ d >= shortfalls`.

    This is Lawson and Hanson's (1974) reduction of least distance programming to non-negative least squares.
    """
    triangle = np.linalg.qr(metric, mode="r")
    normals = linalg.solve_triangular(triangle, matrix.T, trans="T")
    lengths = np.maximum(np.linalg.norm(normals, axis=0), 1e-300)
    distances = shortfalls / lengths
    system = np.vstack([normals / lengths, distances / distances.max()])
    target = np.append(np.zeros(len(normals)), 1)
    residual = system @ optimize.nnls(system, target, maxiter=100 * len(distances))[0] - target
    if not residual[-1] < 0:  # The constraints contradict each other, and are left to the clipping of the unknowns.
        return np.zeros(len(normals))
    return np.asarray(linalg.solve_triangular(triangle, -distances.max() * residual[:-1] / residual[-1]))
