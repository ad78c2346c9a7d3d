"""Finds a game's equilibrium at one value of its parameters after another, as cheaply as each allows.

There are three ways, from the cheapest to the dearest:

1. An *inner solve* takes a few Newton steps on the first-order conditions, from a nearby profile. It neither analyses
   the game again nor looks for distant deviations, so its result is only a candidate.
2. A *checked* inner solve adds the thorough search for deviations with which any solve ends.
3. A *full solve* is `solve` itself, without a proof. It alone serves games with stages, private types, densities, noise
   or kinks.

Newton's method converges to an unstable equilibrium as readily as to a stable one.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from sisams_tf.analysis.preparation import prepare_from_nearby
from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.conditions.base import EquilibriumConditions
from sisams_tf.conditions.continuation import (
    MAX_ERROR,
    can_use_continuation,
    conditions_at,
    has_no_unknowns,
    profile_of,
)
from sisams_tf.conditions.newton import solve_by_newton
from sisams_tf.conditions.pure import PureConditions
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import check_interrupt, seconds_left
from sisams_tf.metagame.strategy import Profile
from sisams_tf.outputs.solution import Solution
from sisams_tf.payoffs.oracle import PayoffOracle
from sisams_tf.runs.api import check_strategies, require_known_settings, solve_with_settings
from sisams_tf.runs.simultaneous import read_profile
from sisams_tf.solver.settings import Settings

# A checked inner solve passes if its regrets are within this fraction of the payoff ranges. That is far below the usual
# tolerance, so that a distant action is noticed as soon as it has become better.
_MAX_CHECKED_REGRET = 1e-9
_MIN_SOLVE_SECONDS = 1e-3


@dataclasses.dataclass(frozen=True)
class Equilibrium:
    """An equilibrium, or a candidate for one, at some values of the parameters.

    Attributes:
        game: The game at those values.
        profile: A strategy for each player.
        prepared: The game's formula and compiled code, with measurements from these values or from nearby ones. It is
            None for a game with stages or private types.
        solution: The solution that says that it is an equilibrium, or None if it is only a candidate.
        conditions: The first-order conditions at the profile, if Newton's method has solved them.
    """

    game: Game
    profile: Profile
    prepared: PreparedGame | None
    solution: Solution | None = None
    conditions: EquilibriumConditions | None = None

    @classmethod
    def from_solution(cls, game: Game, solution: Solution) -> "Equilibrium":
        """Wraps the result of a solve or a check of the game that has only just ended."""
        # The solve has left its prepared game in the game's cache, `_workspace`.
        return cls(game, read_profile(game, solution), game._workspace.prepared, solution)

    @functools.cached_property
    def oracle(self) -> PayoffOracle:
        """The source of the game's expected payoffs."""
        assert self.prepared
        return PayoffOracle(self.prepared)

    def allows_newton(self, profile: Profile) -> bool:
        """Returns whether a profile of this kind, in this game, has conditions that Newton's method can solve."""
        return self.prepared is not None and can_use_continuation(self.prepared, profile)

    def at_parameters_of(self, game: Game) -> "Equilibrium":
        """Returns the same profile as a candidate in the game at other parameters, which borrows these measurements."""
        assert self.prepared
        return Equilibrium(game, self.profile, prepare_from_nearby(game, self.prepared))


@np.errstate(all="ignore")
def refine_by_newton(candidate: Equilibrium) -> Equilibrium | None:
    """Solves the first-order conditions from a candidate's profile, or returns None if that fails or does not apply."""
    if not candidate.allows_newton(candidate.profile):
        return None
    oracle = candidate.oracle
    if has_no_unknowns(oracle, candidate.profile):
        return candidate
    conditions = solve_by_newton(conditions_at(oracle, candidate.profile))
    if not conditions.error <= MAX_ERROR or (isinstance(conditions, PureConditions) and conditions.is_on_kink):
        return None
    return Equilibrium(candidate.game, profile_of(oracle, conditions), candidate.prepared, conditions=conditions)


def inner_solve(game: Game, nearby: Equilibrium, start: Profile | None = None) -> Equilibrium | None:
    """Solves the game's first-order conditions, from `start` or else from the profile of a nearby equilibrium."""
    start = start or nearby.profile
    if not nearby.allows_newton(start):
        return None
    return refine_by_newton(dataclasses.replace(nearby.at_parameters_of(game), profile=start))


class EquilibriumFinder:
    """Runs checks and full solves with the user's settings, within the deadline of the calling code."""

    def __init__(self, game: Game, settings: Mapping[str, Any]) -> None:
        """Checks the settings of `solve` that a user gave for this game, or raises `InputError`."""
        require_known_settings(game, settings)
        self.settings = Settings(**settings)

    def _quick_settings(self, **changes: Any) -> Settings:
        check_interrupt()
        time_limit = min(self.settings.time_limit, max(seconds_left(), _MIN_SOLVE_SECONDS))
        return dataclasses.replace(self.settings, time_limit=time_limit, prove=False, trials=1, **changes)

    def full_solve(self, game: Game, start: Profile | None) -> Equilibrium | None:
        """Solves the game, and returns None if the solve does not converge."""
        solution = solve_with_settings(game, self._quick_settings(), start)
        return Equilibrium.from_solution(game, solution) if solution.converged else None

    def check(self, candidate: Equilibrium | None, allowed_regret: float = 0.0) -> Equilibrium | None:
        """Returns the candidate with its solution if its relative regrets are at most about `allowed_regret`."""
        if candidate is None:
            return None
        settings = self._quick_settings(tolerance=_MAX_CHECKED_REGRET + allowed_regret)
        solution = check_strategies(candidate.game, candidate.profile, settings)
        # The verdict under shared constraints also has the residual of the first-order conditions, which Newton's
        # method has made as small as finite differences allow.
        has_passed = (solution.regrets <= settings.tolerance * solution.payoff_ranges).all()
        # A profile with no unknowns is not moved by Newton's method, even if the new parameters have made it
        # infeasible.
        is_feasible = solution.converged or not solution.violation or candidate.conditions is not None
        return dataclasses.replace(candidate, solution=solution) if has_passed and is_feasible else None

    def solve_from(self, game: Game, nearby: Equilibrium | None, start: Profile | None = None) -> Equilibrium | None:
        """Returns an equilibrium by a checked inner solve or, failing that, a full solve, or None if there is none."""
        if nearby is None:
            return self.full_solve(game, start)
        return self.check(inner_solve(game, nearby, start)) or self.full_solve(game, start or nearby.profile)

    def final_solve(self, game: Game, start: Profile | None, seconds: float) -> Solution:
        """Returns the solution that the user gets, with the proof and the trials that the settings ask for."""
        settings = dataclasses.replace(self.settings, time_limit=max(seconds, _MIN_SOLVE_SECONDS))
        return solve_with_settings(game, settings, start)
