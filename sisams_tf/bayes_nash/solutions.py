"""Turns a measured profile of a game with private types into the `Solution` that the user gets.

The profile has converged if its regrets meet the tolerance, and its actions meet the players' own constraints.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.verdict import MeasuredProfile, applied_tolerance
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Space
from sisams_tf.core.spaces.kinds import to_storage_dtype
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.outputs.solution import Solution
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.policy import Policy, action_distributions, from_curves
from sisams_tf.private_types.prior import Prior
from sisams_tf.solver.settings import Settings

# An action counts as breaking a player's own constraint if it is this fraction of the played actions' size from the
# feasible set. A distance below the second fraction of the space's width is only the rounding of the projection.
_FEASIBILITY_TOLERANCE = 1e-7
_PROJECTION_ROUNDING = 1e-13
# A remark names the worst type if its regret is above this fraction of the payoff range.
_NOTABLE_TYPE_REGRET = 1e-3


def build_solution(
    game: BayesianGame,
    profile: MeasuredProfile,
    settings: Settings,
    strategies: Sequence[Policy | Strategy] = (),
    **other_fields: Any,
) -> Solution:
    """Returns a verified profile as a solution.

    Args:
        game: The game.
        profile: The profile, with the regrets that the verdict found.
        settings: The settings, whose tolerance decides whether it has converged.
        strategies: The same profile as the user gave it, if it is the user's.
        **other_fields: Further fields of `Solution`, such as `iterations`.
    """
    marginals, regrets = game.prior.marginals, profile.regrets
    strategies = list(strategies or map(from_curves, profile.strategies, marginals, game.spaces))
    tolerance, remark = applied_tolerance(profile, settings)
    violation = max(map(_distance_outside, action_distributions(strategies), game.spaces))
    converged = bool(profile.merit <= tolerance and not violation)
    worst = [int(regret.gains.argmax()) for regret in regrets]
    worst_types = [
        _type_at(marginal, regret.positions[index])
        for marginal, regret, index in zip(marginals, regrets, worst, strict=True)
    ]
    worst_regrets = np.array([max(regret.gains.max(), regret.regret) for regret in regrets])
    ranges = np.array([regret.payoff_range for regret in regrets])

    remarks = [remark] if remark and converged else []
    player = int((worst_regrets / ranges).argmax())
    if converged and worst_regrets[player] > max(_NOTABLE_TYPE_REGRET, tolerance) * ranges[player]:
        remarks.append(
            f"The regrets are means over the types. Player {player}'s type {worst_types[player]!s:.12} can gain "
            f"{worst_regrets[player]:.2g}, so do not rely on the strategy near it."
        )
    if violation:
        remarks.append(f"Some types play actions that are {violation:.2g} away from meeting their constraints.")
    return Solution(
        strategies,
        values=profile.values,
        regrets=np.array([regret.regret for regret in regrets]),
        value_errors=profile.value_errors,
        regret_errors=np.array([regret.error for regret in regrets]),
        payoff_ranges=ranges,
        deviations=[
            to_storage_dtype(space.kinds, regret.responses[index].reshape(space.shape))
            for space, regret, index in zip(game.spaces, regrets, worst, strict=True)
        ],
        worst_type_regrets=worst_regrets,
        worst_types=worst_types,
        converged=converged,
        tolerance=tolerance,
        method="auto",
        remarks=remarks,
        notices=[*game.notices, *remarks],
        violation=violation,
        unproved_reason="the payoffs are numerical integrals over the types",
        spaces=game.spaces,
        parameters=game.game._parameters,
        prior=game.prior,
        **other_fields,
    )


def _type_at(marginal: Marginal, position: float) -> Any:
    values = marginal.distribution.values
    return float(position) if values is None else values[int(position)]


def _distance_outside(actions: Strategy, space: Space) -> float:
    """Returns how far the played actions are from those that meet a player's own constraints, apart from rounding."""
    if not space.user_constraints():
        return 0.0
    distances = np.abs(space.project(actions.points.astype(float)) - actions.points)
    size = np.minimum(np.abs(actions.points).max(), space.widths)
    allowed = _FEASIBILITY_TOLERANCE * size + _PROJECTION_ROUNDING * space.widths
    return float(np.where(distances > allowed, distances, 0).max())


def unevaluated_solution(
    game: Game, prior: Prior, strategies: Sequence[Curves], settings: Settings, **other_fields: Any
) -> Solution:
    """Returns the solution of a run that ended before any verdict. With no `strategies`, all play a central action."""
    marginals = prior.marginals
    if not strategies:
        centres = [Strategy(space.project(space.centre), [1.0]) for space in game.spaces]
        strategies = [
            Curves.from_strategies([centre] * (len(marginal.levels) - 1))
            if marginal.is_finite
            else Curves.from_strategies([centre], marginal.positions[[0, -1]])
            for centre, marginal in zip(centres, marginals, strict=True)
        ]
    policies = list(map(from_curves, strategies, marginals, game.spaces))
    zeros = np.zeros(game.players)
    return Solution(
        policies,
        values=zeros + math.nan,
        regrets=zeros + math.inf,
        value_errors=zeros,
        regret_errors=zeros,
        payoff_ranges=zeros,
        deviations=[strategy.actions[0] for strategy in action_distributions(policies)],
        tolerance=float(settings.tolerance),
        method="auto",
        spaces=game.spaces,
        parameters=game._parameters,
        prior=prior,
        **other_fields,
    )
