"""Solves the equilibrium conditions within one family of splines, and chooses the next, finer family.

The families are numbered by *levels*: straight lines, then cubics, then quintics, and then quintics with ever more
knots. Interchangeable players share a *role*, and have one strategy.
"""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.conditions import tail_weights
from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import InterimPayoffs
from sisams_tf.bayes_nash.sketches import Setting
from sisams_tf.bayes_nash.splines import SplineStrategy
from sisams_tf.bayes_nash.system import SplineConditions
from sisams_tf.conditions.newton import newton_iterates
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.quadrature import TooCostly

DEGREES = (1, 3, 5)  # of the first levels
_SPLIT_SHARE = 0.03  # A cell gets a knot if its error is at least this fraction of the largest.
_INTEGRAL_ERROR_PER_INACCURACY = 3e-3  # A rough strategy needs only rough integrals.
# Newton's method is run at most this many times at one level. Each run chooses its weights afresh.
_MAX_RUNS = 4
_MAX_STEPS = 10
# There are more conditions than unknowns, so the residual does not fall to 0. A run ends with a step that leaves more
# than this fraction of it. Another run follows if less than the second fraction of the run's first residual is left.
_STEP_PROGRESS = 0.8
_RUN_PROGRESS = 0.02
_NEGLIGIBLE_RESIDUAL = 1e-8


class SolvedLevel(NamedTuple):
    """The result of one level.

    Attributes:
        splines: Each role's strategy.
        residual: About how far the worst action is from meeting its condition, as a fraction of the region of play.
        integral_cost: The most evaluations of the utility that one interim payoff takes.
    """

    splines: dict[int, SplineStrategy]
    residual: float
    integral_cost: float


def degree_at(level: int) -> int:
    return DEGREES[min(level, len(DEGREES) - 1)]


def solve_level(
    game: BayesianGame,
    roles: Sequence[int],
    splines: Mapping[int, SplineStrategy],
    settings: Mapping[int, Setting],
    inaccuracy: float,
    rng: np.random.Generator,
) -> SolvedLevel:
    """Runs Newton's method from these splines, which are off by about `inaccuracy` times the region of play."""
    profile = [splines[role].to_curves(game.spaces[role]) for role in roles]
    trials = {
        role: InterimPayoffs.measure(game, role, profile).choose_rule(rng, _INTEGRAL_ERROR_PER_INACCURACY * inaccuracy)
        for role in splines
    }
    residual = math.inf
    for _ in range(_MAX_RUNS):
        if not any(len(spline.unknowns) for spline in splines.values()):
            residual = 0.0
            break
        try:
            start = SplineConditions.at(game, roles, splines, settings, trials)
        except TooCostly:
            break
        conditions = _run_newton(start)
        solved, residual = conditions.strategies, conditions.largest_residual
        splines = {role: spline.simplified() for role, spline in solved.items()}
        has_same_segments = all(splines[role] is solved[role] for role in splines)
        if has_same_segments and (not conditions.improves_on(start, _RUN_PROGRESS) or residual < _NEGLIGIBLE_RESIDUAL):
            break
    return SolvedLevel(dict(splines), residual, max(trial.cost for trial in trials.values()))


def _run_newton(start: SplineConditions) -> SplineConditions:
    """Takes steps until one makes little progress."""
    best = start
    with contextlib.suppress(TooCostly):
        for conditions in newton_iterates(start, _MAX_STEPS):
            has_stalled = conditions is not start and not conditions.improves_on(best, _STEP_PROGRESS)
            best = conditions
            if has_stalled:
                break
    return best


def finer_splines(
    splines: Mapping[int, SplineStrategy], settings: Mapping[int, Setting], level: int, parts: int
) -> list[SplineStrategy]:
    """Returns the splines for a level: of a higher degree, or with more knots where their errors are largest.

    A cell that gets more knots is cut into this many `parts`. The result is empty if every segment has a single action,
    so that there is nothing to refine.
    """
    errors: dict[tuple[int, int], Array] = {}  # of each cell, by role and segment
    for role, spline in splines.items():
        for index, segment in enumerate(spline.segments):
            if segment.degree:
                middles = (segment.cell_edges[:-1] + segment.cell_edges[1:]) / 2
                positions = spline.edges[index] + middles * np.diff(spline.edges)[index]
                weights = tail_weights(positions, settings[role].marginal) ** 2
                errors[role, index] = weights * (segment.cell_errors() / settings[role].region.widths).max(axis=1)
    if not errors:
        return []
    least_split_error = _SPLIT_SHARE * max(cells.max() for cells in errors.values())
    finer = []
    for role, spline in splines.items():
        segments = list(spline.segments)
        for index, segment in enumerate(segments):
            if segment.degree:
                is_split = (errors[role, index] >= least_split_error) & (level >= len(DEGREES))
                new_knots = segment.cell_edges[:-1] + np.arange(1, parts)[:, None] / parts * np.diff(segment.cell_edges)
                segments[index] = segment.refined(degree_at(level), np.union1d(segment.knots, new_knots[:, is_split]))
        finer.append(spline.with_segments(segments))
    return finer
