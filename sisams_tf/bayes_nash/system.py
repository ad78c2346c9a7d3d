"""Joins the players' conditions from `conditions.py` into one system, which Newton's method solves by least squares.

Each first-order or indifference condition is divided by the length of its row of the Jacobian. It then measures how far
the strategy is off, and not how little payoff is at stake, so that types who rarely win are solved as well as the
others.

The system also has a small penalty on the splines' curvature. It continues a strategy smoothly over types that are
indifferent, such as those who never trade, and it vanishes as the other residuals do.

The unknowns are the thresholds and the coefficients of each *role*, which is a set of interchangeable players.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np
from scipy import linalg, optimize

from sisams_tf.bayes_nash.conditions import RoleConditions
from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import InterimPayoffs
from sisams_tf.bayes_nash.sketches import Setting
from sisams_tf.bayes_nash.splines import SplineStrategy
from sisams_tf.conditions.base import EquilibriumConditions
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.quadrature import RuleTrial, TooCostly

# A row's weight is at most this multiple of the median. One whose length is below the second fraction of the median
# depends on no unknown, and gets the median weight.
_MAX_RELATIVE_WEIGHT = 1e3
_NEGLIGIBLE_ROW = 1e-9
_CURVATURE_WEIGHT = 0.03  # times the size of the other residuals at the start
_MIN_STEP_METRIC = 1e-6  # It keeps an unknown on which no condition depends from drifting when a step is cut back.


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
            role: RoleConditions(InterimPayoffs.measure(game, role, profile), strategy, settings[role], rules[role])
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
