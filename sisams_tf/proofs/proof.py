"""Adds proved bounds to an evaluation, and any better deviation that turns up on the way."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from sisams_tf.core.interrupts import OutOfTime
from sisams_tf.core.spaces import Array
from sisams_tf.evaluation.gradient_ascent import gradient_ascent
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.formulas.terms import Unreadable
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.metagame.strategy import Profile
from sisams_tf.probing.checks import describe
from sisams_tf.probing.survey import Survey
from sisams_tf.proofs.hunt import Hunt
from sisams_tf.proofs.problem import Problem

_TRIALS_IN_A_VERDICT, _TRIALS_IN_A_ROUND, _LEAST_TRIAL_WORK, _MOST_TRIAL_WORK = 20, 1, 32, 4000
_SHORT_COST = 2500
"""A short attempt's budget follows a rough count of the solve's work, and not the clock, so that it can be repeated."""
_LEAST_COST = 4e6
"""For each player. It is seldom used up, and it finds a narrow peak in a few dimensions."""
_CLIMB_STEPS, _CLIMB_PRECISION = 60, 1e-12
_GO_ON = "set prove=True to go on"


class Effort(NamedTuple):
    """`prove` is the setting. `rounds` is how many the solve has taken."""

    prove: bool | None
    out_of_time: Callable[[], bool]
    rounds: int = 0


def with_proof(survey: Survey, profile: Profile, found: Evaluation, tolerance: float, effort: Effort) -> Evaluation:
    """It works until each bound is within the tolerance, or close to a regret that is not."""
    if effort.prove is False:
        return dataclasses.replace(found, unproved_reason="prove is False")
    profile, hunts, reasons = Oracle(survey).seated(profile), dict[int, Hunt](), []
    with np.errstate(all="ignore"):
        work = {}
        for player in range(survey.game.players):
            try:
                problem = Problem(survey, profile, player, is_patient=bool(effort.prove))
                work[player] = _work(problem, found, tolerance, hunts)
            except Unreadable as obstacle:
                reasons.append(str(obstacle))
        is_cut_short = _share_out(work, math.inf if effort.prove else _short_budget(profile, effort.rounds), effort)
        for player, hunt in hunts.items():
            found = _including(survey, profile, found, player, hunt)
    for player, hunt in hunts.items():
        if hunt.stuck_at is not None and not hunt.is_over:
            fault = "may have a pole, or be undefined," if hunt.ceiling == math.inf else "has no closer bound"
            reasons.append(f"player {player}'s payoff {fault} near {describe([hunt.space], [hunt.stuck_at])}")
    if is_cut_short:
        reasons.append("time ran out; raise time_limit" if effort.prove else f"the short attempt ended; {_GO_ON}")
    if not reasons and (found.regret_bounds > tolerance * found.payoff_ranges).any():
        is_near = (found.regrets <= tolerance * found.payoff_ranges).all()
        reasons.append("rounding or memory allows no closer bound" if is_near else "")
    return dataclasses.replace(found, unproved_reason=reasons[0] if reasons else "")


def _work(problem: Problem, found: Evaluation, tolerance: float, hunts: dict[int, Hunt]) -> Iterator[float]:
    player = problem.player
    yield problem.opening_cost
    hunt = hunts[player] = problem.hunt(tolerance * found.payoff_ranges[player], found.deviations[player].ravel())
    yield from problem.steps(hunt)


def _share_out(work: dict[int, Iterator[float]], budget: float, effort: Effort) -> bool:
    """Gives each step to the player who has had least. Returns whether any work was left undone."""
    spent, asked, is_cut_short = dict.fromkeys(work, 0.0), {player: next(own) for player, own in work.items()}, False
    with contextlib.suppress(OutOfTime):
        while asked:
            player = min(asked, key=lambda own: spent[own] + asked[own])
            # Past the limit, a long proof still gets as far as a short one would.
            if asked[player] > budget or (effort.prove and sum(spent.values()) > _LEAST_COST and effort.out_of_time()):
                return True
            budget, spent[player] = budget - asked[player], spent[player] + asked[player]
            if (cost := next(work[player], None)) is None:
                del asked[player]
            else:
                asked[player] = cost
    return is_cut_short or bool(asked)


def _short_budget(profile: Profile, rounds: int) -> float:
    profiles = math.prod(map(len, profile))
    works = [min(profiles // len(own) * own.points.shape[1], _MOST_TRIAL_WORK) + _LEAST_TRIAL_WORK for own in profile]
    trials = _TRIALS_IN_A_VERDICT + _TRIALS_IN_A_ROUND * rounds
    return sum(max(_LEAST_COST, _SHORT_COST / 10 * trials * work) for work in works)


def _including(survey: Survey, profile: Profile, found: Evaluation, player: int, hunt: Hunt) -> Evaluation:
    regrets, bounds, deviations = found.regrets.copy(), found.regret_bounds.copy(), list(found.deviations)
    if not hunt.is_over and survey.smooth and hunt.grid_action is not None:
        with contextlib.suppress(OutOfTime):
            hunt.offer(_climbed(survey, profile, player, hunt.grid_action, found.payoff_ranges[player]))
    if (gain := hunt.best - hunt.earned[1]) > regrets[player]:
        regrets[player], deviations[player] = gain, hunt.action.reshape(hunt.space.shape)
    bounds[player] = max(hunt.regret_bound, regrets[player] * (not found.regret_errors[player]))
    return dataclasses.replace(found, regrets=regrets, regret_bounds=bounds, deviations=deviations)


def _climbed(survey: Survey, profile: Profile, player: int, start: Array, scale: float) -> Array:
    landscape, space = Oracle(survey).landscape(player, profile).in_passing(), survey.game.spaces[player]
    climb = functools.partial(gradient_ascent, landscape, space, space.widths)
    return climb(start[None], scale, _CLIMB_PRECISION, _CLIMB_STEPS).points
