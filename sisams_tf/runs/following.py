"""Defines `follow`, which tracks an equilibrium as one parameter of the game changes, and finds where it jumps.

The method is natural-parameter continuation. A branch is a curve of equilibria that varies continuously with the
parameter. For each value that was asked for, `follow` does three things:

1. It moves the last equilibrium along its branch to the new value, by Newton's method on the first-order conditions, in
   steps that are as short as the branch demands. This is cheap, but says nothing about distant deviations.
2. It calls `solve` from that profile, or from the last equilibrium if the branch has ended. The solve checks the
   regrets in the full game, and finds another equilibrium if it must.
3. It decides whether the two equilibria lie on one branch, by bisecting the parameter's interval. A continuous change
   shrinks with the interval, and a jump does not.

The distance between two profiles is the largest energy distance between a player's two strategies. That is
2 E|X - Y| - E|X - X'| - E|Y - Y'|, for independent draws X, X' from one and Y, Y' from the other, so for pure actions
it is twice the Euclidean distance. A continuous coordinate is in units of the width of the region where play occurs.
"""

import dataclasses
import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from sisams_tf.analysis.preparation import prepare_from_nearby, require_game
from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.conditions.continuation import can_use_continuation, continue_equilibrium, extrapolate_equilibrium
from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game, WorkingGame
from sisams_tf.core.spaces import Array, Product
from sisams_tf.core.staged_game import agent_game_of
from sisams_tf.metagame.cdf import discretise_profile
from sisams_tf.metagame.energy_distance import SAME_EQUILIBRIUM_DISTANCE, player_distances
from sisams_tf.metagame.strategy import Profile, is_pure
from sisams_tf.outputs.solution import Solution
from sisams_tf.outputs.solution_path import SolutionPath
from sisams_tf.private_types.policy import action_distributions
from sisams_tf.runs.api import solve
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.progress import with_progress_bar
from sisams_tf.runs.simultaneous import read_profile

# The shortest step of the parameter, as a fraction of the interval between two values. A branch that needs shorter
# steps is taken to end.
_MIN_STEP_FRACTION = 2.0**-8
_MAX_BISECTIONS = 10  # of that interval, in the search for a jump; each may cost a full solve
# The smallest jump that is looked for, as a fraction of the distance between the equilibria at two values. Bisection
# shrinks a continuous change below this.
_MIN_JUMP_FRACTION = 1 / 20
# Pure equilibria within this distance count as the same. They are found far more precisely than mixed ones.
_SAME_PURE_PROFILE_DISTANCE = 1e-4


def follow(
    game: Game,
    name: str,
    values: Iterable[Any],
    *,
    start: Any = None,
    workdir: os.PathLike[str] | str | None = None,
    progress: bool | None = None,
    **settings: Any,
) -> SolutionPath:
    """Solves the game at each value of a parameter in turn, starting each solve from the last equilibrium.

    This follows one branch of equilibria for as long as it lasts, and reports where the equilibrium jumps. Each
    solution is checked for convergence on its own. The search for jumps can miss one that is smaller than a twentieth
    of the change between two values or is outweighed by a steep change beside it, several equal jumps between them, and
    a jump of a mixed strategy by under 1% of its range. Between two pure equilibria, any change of a discrete action is
    a jump.

    Args:
        game: A game that declares `parameters`.
        name: The parameter to vary. The others keep their values.
        values: Numbers, or arrays of the parameter's shape, in the order in which to take them.
        start: A profile from which the first solve starts, in any form that `evaluate` takes. Where there are several
            equilibria, it picks the branch that is followed.
        workdir: A folder in which each value's run gets a numbered folder, from 0. Using it again resumes them.
        progress: Whether to show a progress bar over the values. If it is left unset, a long call shows one at a
            terminal or in a notebook.
        **settings: Any of the settings of `solve`. They apply to each solve separately, and so does `time_limit`.

    Returns:
        A sequence with a `Solution` for each value, which also has `to_frame()`, `plot()` and `jumps`. An index after
            the first is among the `jumps` if the equilibrium there is not connected to the last one found, or if none
            was found there.

    Raises:
        InputError: The name, a value or a setting is not valid, or the game is undefined at one of the values. The
            message then names that value, and `workdir` keeps the solutions before it.

    Examples:
        A tax on each unit lowers the output of two Cournot firms, with no jump:

        >>> import sisams_tf as st
        >>> def profits(x, y, tax):
        ...     return (90 - tax - x - y) * x, (90 - tax - x - y) * y
        >>> path = st.follow(st.Game([(0, 100)] * 2, profits, parameters={"tax": 0}), "tax", [0, 15, 30])
        >>> [solution.strategies[0].actions.round(3).item() for solution in path], path.jumps
        ([30.0, 25.0, 20.0], [])
    """
    require_game(game)
    values = list(values) if isinstance(name, str) and np.iterable(values) else []
    if not values:
        raise InputError("follow takes a parameter's name and some values, as in follow(game, 'tax', [0, 1, 2]).")
    games = [game.with_parameters({name: value}) for value in values]  # a bad value is refused before any work
    shapes_types = game._information is not None and name in game._information.parameters_used(game._parameters)
    if not (shapes_types or WorkingGame(agent_game_of(game)).uses_parameter(name)):
        logger.warning(f"Neither the utility nor a constraint has an argument named {name}, so it changes nothing.")
    solutions: list[Solution] = []
    jumps: list[int] = []
    previous: _BranchPoint | None = None  # the latest solution that converged
    with temporary_process_settings():
        for index, current_game in enumerate(with_progress_bar(games, name, progress)):
            continued = None
            start_profile = start
            if previous:
                continued = previous.continue_to(current_game)
                start_profile = continued.profile if continued else previous.profile
            folder = None if workdir is None else Path(workdir, str(index))
            try:
                solution = solve(current_game, start=start_profile, workdir=folder, progress=False, **settings)
            except InputError as error:
                value = current_game._parameters.to_json_dict()[name]
                raise InputError(f"At {name} = {value!s:.60}: {error}") from None
            solutions.append(solution)
            # The solve has left its analysis of the game in the game's cache, `_workspace`, unless the game has stages.
            current = _BranchPoint(name, current_game, solution.strategies, current_game._workspace.prepared)
            is_connected = previous and solution.converged and _are_connected(previous, current, continued, settings)
            if index > 0 and not is_connected:
                jumps.append(index)
            if solution.converged:
                previous = current
    return SolutionPath(name, solutions, jumps)


@dataclasses.dataclass(frozen=True)
class _BranchPoint:
    """An equilibrium at one value of the parameter.

    Attributes:
        parameter_name: The parameter that varies.
        game: The game at this value.
        profile: Its equilibrium.
        prepared: The game's formula, compiled code and measured scales, at this value or at one nearby. It is None for
            a game with stages or private types, to which Newton's method does not apply.
    """

    parameter_name: str
    game: Game
    profile: Profile
    prepared: PreparedGame | None

    def interpolate_game(self, target: Game, fraction: float) -> Game:
        """Returns the game whose parameter lies this fraction of the way from this game's value to the target's."""
        start_value = self.game.parameters[self.parameter_name]
        end_value = target.parameters[self.parameter_name]
        if fraction == 1:
            return target
        return target.with_parameters({self.parameter_name: start_value + fraction * (end_value - start_value)})

    def continue_to(self, target: Game) -> "_BranchPoint | None":
        """Moves the equilibrium along its branch to the target game, by Newton's method.

        The first step covers the whole interval. The step is doubled after a success, and halved after a failure.

        Returns:
            The solution of the target's first-order conditions, which has not been checked against distant deviations.
            It is None if the branch ends on the way, or if Newton's method does not apply to such an equilibrium.
        """
        if self.prepared is None:
            return None
        profile = read_profile(self.game, self.profile)
        if not can_use_continuation(self.prepared, profile):
            return None
        fraction_done = 0.0
        step = 1.0
        while fraction_done < 1 and step >= _MIN_STEP_FRACTION:
            fraction = min(1, fraction_done + step)
            try:
                prepared = prepare_from_nearby(self.interpolate_game(target, fraction), self.prepared)
                next_profile = continue_equilibrium(prepared, profile)
            except InputError:  # the game need not be defined between the values; at one of them, solve will say so
                return None
            if next_profile:
                profile = next_profile
                fraction_done = fraction
                step = 2 * step
            else:
                step = (fraction - fraction_done) / 2
        return dataclasses.replace(self, game=target, profile=profile) if fraction_done == 1 else None

    def solve_at(self, target: Game, settings: dict[str, Any]) -> "_BranchPoint | None":
        """Returns the target's equilibrium by a full solve that starts from this one, or None if that solve fails."""
        try:
            solution = solve(target, start=self.profile, progress=False, **settings)
        except InputError:
            return None
        return dataclasses.replace(self, game=target, profile=solution.strategies) if solution.converged else None

    def tangent_predicts(self, other: "_BranchPoint", max_distance: float) -> bool:
        """Returns whether the tangent to the branch at this point leads to within `max_distance` of the other point."""
        assert self.prepared
        game_at_fraction = functools.partial(self.interpolate_game, other.game)
        try:
            predicted = extrapolate_equilibrium(self.prepared, self.profile, game_at_fraction)
        except InputError:
            return False
        return predicted is not None and dataclasses.replace(self, profile=predicted).distance_to(other) <= max_distance

    @property
    def played(self) -> Profile:
        """The distribution of each player's action, which for a player with a private type is over its types too."""
        return action_distributions(self.profile)

    @property
    def precision(self) -> float:
        """The distance within which another solve may place the same equilibrium."""
        is_precise = is_pure(self.played) and not self.game.stochastic
        return _SAME_PURE_PROFILE_DISTANCE if is_precise else SAME_EQUILIBRIUM_DISTANCE

    def distance_to(self, other: "_BranchPoint") -> float:
        return float(self.player_distances_to(other).max())

    def player_distances_to(self, other: "_BranchPoint") -> Array:
        """Returns the `[players]` energy distances between each player's strategies at the two points."""
        spaces = self.prepared.game.spaces if self.prepared else self.game.spaces
        # The widths of these regions are the units of the distances.
        regions = [
            space.effective_region(strategy.points, strategy.probabilities)
            for space, strategy in zip(spaces, discretise_profile(self.played), strict=True)
        ]
        return player_distances(self.played, other.played, regions)


def _are_connected(
    start: _BranchPoint, end: _BranchPoint, continued: _BranchPoint | None, settings: dict[str, Any]
) -> bool:
    """Returns whether the equilibrium changes continuously between two values of the parameter.

    It bisects the interval, and each time keeps the half with the larger change, until that change is too small to
    count as a jump. If no equilibrium is found at a midpoint, the two count as not connected.

    If Newton's method has led from `start` to `end`, it finds the midpoints too, in place of full solves. They are
    still needed, because Newton's method can cross a small discontinuity of the payoffs unnoticed. The tangent at
    `start` takes no account of a discontinuity, so the bisection is skipped if that tangent predicts `end`.

    Args:
        start: The equilibrium at the earlier value.
        end: The equilibrium at the later value.
        continued: Where Newton's method led from `start` at the later value, or None if it failed.
        settings: The settings for any full solve at a midpoint.
    """
    if _has_discrete_change(start, end):
        return False
    newton_reached_end = continued is not None and end.distance_to(continued) <= end.precision
    min_jump = max(start.precision, end.precision, _MIN_JUMP_FRACTION * start.distance_to(end))
    if newton_reached_end and start.tangent_predicts(end, min_jump):
        return True
    for _ in range(_MAX_BISECTIONS):
        if start.distance_to(end) <= min_jump:
            return True
        halfway_game = start.interpolate_game(end.game, fraction=0.5)
        midpoint = start.continue_to(halfway_game) if newton_reached_end else None
        if midpoint is None:
            midpoint = start.solve_at(halfway_game, settings)
        if midpoint is None:
            return False
        # This is how much further a player moves in the first half than in the second, for the most uneven player.
        first_half_excess = max(start.player_distances_to(midpoint) - midpoint.player_distances_to(end), key=abs)
        if newton_reached_end and abs(first_half_excess) <= min_jump:  # a jump would make one half the longer
            return True
        if first_half_excess > 0:
            end = midpoint
        else:
            start = midpoint
    return start.distance_to(end) <= min_jump


def _has_discrete_change(start: _BranchPoint, end: _BranchPoint) -> bool:
    """Returns whether both equilibria are pure and differ in a discrete coordinate, which cannot change gradually."""
    if not (is_pure(start.played) and is_pure(end.played)):
        return False
    start_actions, end_actions = (np.hstack([strategy.points for strategy in point.played]) for point in (start, end))
    return bool(((start_actions != end_actions) & Product(*start.game.spaces).discrete_mask).any())
