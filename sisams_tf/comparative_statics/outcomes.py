"""Computes the expected outcome at an equilibrium, for `sensitivity`, `design` and `calibrate`.

An *outcome* is a function of the user's that is written like a utility, such as tax revenue, and returns a number or an
array. The default outcome is all the players' actions, end to end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from sisams_tf.comparative_statics.equilibria import Equilibrium
from sisams_tf.constraints.feasible_sets import get_feasible_sets
from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array
from sisams_tf.core.user_functions import takes_seed
from sisams_tf.evaluation.feasibility import evaluate_constraints
from sisams_tf.evaluation.outcomes import expected_outcome, has_exact_means, takes_multipliers, with_multipliers
from sisams_tf.metagame.strategy import Strategy, is_pure
from sisams_tf.private_types.policy import action_distributions

# The outcome's variation is measured by moving every action and probability this fraction of the way to a random one.
_PERTURBATION = 0.01
_PERTURBATION_COUNT = 3
# An outcome's scale includes this fraction of its magnitude, on which its rounding error depends.
_MAGNITUDE_FRACTION = 0.01
# A constraint is active within this fraction of its scale. Unit gradients are dependent if they are this near to being
# so.
_ACTIVITY_TOLERANCE = 1e-8


class Outcome:
    """A user's outcome function, or the default one if `function` is None."""

    def __init__(self, function: Callable[..., Any] | None, name: str = "outcome") -> None:
        if function is not None and not callable(function):
            raise InputError(f"The {name} is {function!r:.60}; give a function that takes one action per player.")
        self.function = function

    @property
    def needs_payoffs(self) -> bool:
        """Whether the mean depends on the game's payoffs, through the multipliers, as well as on the profile."""
        return self.function is not None and takes_multipliers(self.function)

    def mean(self, equilibrium: Equilibrium) -> Array:
        """Returns the expected outcome, in its own shape."""
        game = equilibrium.game
        profile = equilibrium.profile
        if self.function is None:
            return np.concatenate(
                [strategy.probabilities @ strategy.points for strategy in action_distributions(profile)]
            )
        if equilibrium.solution is not None:
            return np.asarray(equilibrium.solution.expect(self.function))
        function = self.function
        if self.needs_payoffs and game.constraints:
            function = with_multipliers(function, _multipliers(equilibrium), game._parameters)
        return np.asarray(expected_outcome(function, profile, game.spaces, game._parameters))

    def depends_on_open_multipliers(self, equilibrium: Equilibrium) -> Array | bool:
        """Returns which entries of the flattened outcome use multipliers that are not unique, or False if none do."""
        game = equilibrium.game
        if not (
            self.needs_payoffs and game.constraints and equilibrium.prepared and _has_dependent_normals(equilibrium)
        ):
            return False
        assert self.function
        rng = np.random.default_rng(0)
        multipliers = _multipliers(equilibrium)
        others = [
            multiplier + rng.random(np.shape(multiplier)) * (1 + np.abs(multiplier)) for multiplier in multipliers
        ]
        first, second = (
            expected_outcome(
                with_multipliers(self.function, values, game._parameters),
                equilibrium.profile,
                game.spaces,
                game._parameters,
            )
            for values in (multipliers, others)
        )
        return np.ravel(first != second)

    def is_exact_at(self, equilibrium: Equilibrium) -> bool:
        """Returns whether the mean varies smoothly with the strategies. One that is sampled moves in small steps."""
        if self.function is None or equilibrium.game._information or is_pure(equilibrium.profile):
            return True
        return has_exact_means(equilibrium.profile) and not takes_seed(self.function)

    def scales(self, equilibrium: Equilibrium) -> Array:
        """Returns the typical size of a change in each entry of the flattened outcome, by which errors are judged.

        The mean alone would not do, since it may be 0, as the value of a fair game is.
        """
        mean = self.mean(equilibrium).ravel()
        if equilibrium.prepared is None:  # The game has stages or private types.
            return np.maximum(np.abs(mean), _MAGNITUDE_FRACTION * np.abs(mean).max())
        rng = np.random.default_rng(0)
        changes = np.zeros(len(mean))
        for _ in range(_PERTURBATION_COUNT):
            profile = []
            for region, strategy in zip(
                equilibrium.oracle.effective_regions(equilibrium.profile), equilibrium.profile, strict=True
            ):
                points = strategy.points + _PERTURBATION * (region.sample(rng, len(strategy)) - strategy.points)
                weights = strategy.probabilities + _PERTURBATION * (
                    rng.dirichlet(np.ones(len(strategy))) - strategy.probabilities
                )
                profile.append(Strategy(region.project(points), weights))
            try:
                perturbed = self.mean(Equilibrium(equilibrium.game, profile, equilibrium.prepared)).ravel()
            except InputError:  # The outcome need not be defined away from the equilibrium.
                continue
            changes = np.fmax(changes, np.where(np.isfinite(perturbed), np.abs(perturbed - mean), 0))
        return np.asarray(changes / _PERTURBATION + _MAGNITUDE_FRACTION * np.abs(mean))


def _multipliers(equilibrium: Equilibrium) -> list[Array]:
    """Returns the multipliers of the shared constraints, under which every equilibrium is pure."""
    oracle = equilibrium.oracle
    actions = [strategy.points[0] for strategy in equilibrium.profile]
    report = evaluate_constraints(oracle, equilibrium.profile, actions, oracle.prepared.payoff_scale.ranges)
    return list(report["multipliers"])


def _has_dependent_normals(equilibrium: Equilibrium) -> bool:
    """Returns whether the active shared constraints have dependent gradients, so that their multipliers are open.

    Coordinates that are on a bound are left out, since the bound's own multiplier can balance any force on them.
    """
    feasible_sets = get_feasible_sets(equilibrium.oracle.prepared.game)
    assert feasible_sets
    system = feasible_sets.shared_system
    point = np.hstack([strategy.points for strategy in equilibrium.profile])
    is_active = (system.violations(system.values(point)) > -_ACTIVITY_TOLERANCE * system.row_scales(point))[0]
    is_free = (system.low < point[0]) & (point[0] < system.high)
    normals = np.vstack([system.matrix.toarray(), system.nonlinear_jacobians(point)[0]])[is_active][:, is_free]
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), np.finfo(float).tiny)
    rank = np.linalg.matrix_rank(normals, tol=_ACTIVITY_TOLERANCE) if normals.size else 0
    return bool(rank < len(normals))
