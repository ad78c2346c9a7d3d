"""Checks the data that a user gives to `calibrate`, and computes the equilibrium outcomes that they are compared with.

The data come in *rows*. Each row has the values of some known parameters, such as the tax in one market, and the
outcome that was observed there, perhaps several times. A *point* has a number for each free entry of the other
parameters.

If the observed outcome is the players' actions, a row's equilibrium is sought by Newton's method from those actions. It
is then normally the one nearest to them, whether or not it is stable. Otherwise it is sought from the row's last
equilibrium. Such an *inner solve* only meets the first-order conditions. To *check* it is to search each player's whole
action space for a better action, which takes far longer.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sisams_tf.comparative_statics.equilibria import Equilibrium, EquilibriumFinder, inner_solve
from sisams_tf.comparative_statics.outcomes import Outcome
from sisams_tf.comparative_statics.parameter_vectors import FreeParameters
from sisams_tf.conditions.continuation import conditions_at
from sisams_tf.core.errors import InputError, require_known_keys
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.pandas_labels import is_pandas_object
from sisams_tf.core.spaces import Array, action_slices
from sisams_tf.metagame.strategy import Profile, Strategy


def parse_given(game: Game, given: Any, observed: Any, free_names: Sequence[str]) -> list[Mapping[str, Any]]:
    """Returns the known parameters of each row, from a list of dicts or a DataFrame, or raises `InputError`."""
    if given is None:
        return [{}]
    if is_pandas_object(given) and hasattr(given, "columns"):
        if is_pandas_object(observed) and not given.index.equals(observed.index):
            raise InputError(
                "The rows of given and observed have different labels; put them in the same order with .loc."
            )
        given = given.to_dict("records")
    if not isinstance(given, Sequence) or not given or not all(isinstance(row, Mapping) for row in given):
        raise InputError("given must have a dict of known parameters for each row, as in [{'tax': 0}, {'tax': 5}].")
    for row in given:
        require_known_keys(row, game._parameters, "parameter")
        for name in set(row).intersection(free_names):
            raise InputError(f"The parameter {name} is in both given and over; leave it out of one of them.")
        game._parameters.with_values(row)  # This refuses a bad value before any work is done.
    return list(given)


def parse_observed(observed: Any) -> Array:
    """Returns the observations as an array of floats, or raises `InputError`."""
    try:
        if is_pandas_object(observed):  # Its nullable types would otherwise give an array of objects.
            observed = observed.to_numpy(float, na_value=np.nan)
        array = np.asarray(observed)
    except (TypeError, ValueError):  # The rows differ in length, or a column holds text.
        array = np.array(None)
    if array.dtype.kind not in "biuf" or not array.size:
        raise InputError(
            "observed must be a number, or a rectangular array of numbers; join each row's actions end to end."
        )
    is_missing = ~np.isfinite(array) | (np.ma.getmask(observed) if np.ma.isMaskedArray(observed) else False)
    if is_missing.any():
        position = np.argwhere(is_missing)[0].tolist()
        raise InputError(f"observed{position or ''} is not a finite number; leave out the rows with missing data.")
    return array.astype(float)


def arrange_observed(observed: Array, row_count: int, has_given: bool, outcome_shape: tuple[int, ...]) -> Array:
    """Returns the observations as `[rows, repetitions, outcome entries]`, or raises `InputError` if they do not fit.

    Args:
        observed: The user's data.
        row_count: The number of rows of known parameters, which is 1 if the user gave none.
        has_given: Whether the user gave such rows. The first axis of `observed` then runs over them.
        outcome_shape: The shape of one observation.
    """
    size = int(np.prod(outcome_shape))
    if has_given and observed.shape[:1] != (row_count,):
        raise InputError(
            f"observed has shape {list(observed.shape)}, and given has {row_count} rows; give a row for each."
        )
    row_shape = observed.shape[1:] if has_given else observed.shape
    is_repeated = row_shape[1:] == outcome_shape and len(row_shape) > len(outcome_shape)
    # Actions may be listed player by player, which is the same as end to end. Any other array must keep its own shape.
    is_single = row_shape == outcome_shape or (len(outcome_shape) <= 1 and int(np.prod(row_shape)) == size)
    if not (is_repeated or is_single):
        subject = "Each row of observed" if has_given else "observed"
        raise InputError(
            f"{subject} has shape {list(row_shape)}, and the outcome has shape {list(outcome_shape)}; "
            "give one number for each of the outcome's, which by default are all the actions, end to end."
        )
    return observed.reshape(row_count, -1, size)


@dataclasses.dataclass(frozen=True)
class Row:
    """One row of the data.

    Attributes:
        known: The values of the known parameters.
        observed: `[repetitions, outcome entries]`.
        observed_profile: The mean observed actions as a pure profile, or None if the outcome is not the actions or some
            action is discrete.
    """

    known: Mapping[str, Any]
    observed: Array
    observed_profile: Profile | None


def make_rows(game: Game, given: Sequence[Mapping[str, Any]], observed: Array, observes_actions: bool) -> list[Row]:
    """Pairs the known parameters with the `[rows, repetitions, outcome entries]` observations.

    `given` has a dict of known parameters for each row. If `observes_actions`, each observation is all the players'
    actions end to end, and their mean becomes the profile from which the row's equilibrium is sought.
    """
    spaces = [space.unconstrained for space in game.spaces]
    rows = []
    for known, row in zip(given, observed, strict=True):
        profile = None
        if observes_actions and not game._information and not any(space.has_discrete_coordinates for space in spaces):
            actions = row.mean(axis=0, keepdims=True)
            profile = [
                Strategy(space.project(actions[:, columns]), [1.0])
                for space, columns in zip(spaces, action_slices(spaces), strict=True)
            ]
        rows.append(Row(known, row, profile))
    return rows


class RowSolver:
    """Finds the equilibrium of any row at any point.

    Attributes:
        checks_each: Whether every equilibrium is checked. Otherwise only the final ones are.
        errors: The errors that showed the game to be undefined at some points.
    """

    def __init__(self, finder: EquilibriumFinder, free: FreeParameters, outcome: Outcome, first: Equilibrium) -> None:
        """`first` is any equilibrium of the game.

        Its profile is the first start of every row. Its scales of the payoffs and actions serve at all parameters.
        """
        self._finder = finder
        self._free = free
        self._outcome = outcome
        self._latest = first
        self._latest_by_row: dict[int, Equilibrium] = {}
        # Newton's method cannot change a discrete action, so it would keep the first one at every point.
        self.checks_each = any(space.has_discrete_coordinates for space in first.game.spaces)
        self.errors: list[InputError] = []

    def equilibrium(self, row: Row, point: Array, may_solve_in_full: bool = True) -> Equilibrium | None:
        """Returns the row's equilibrium, or None if the game is undefined or is not solved at this point.

        Where the inner solve fails, a full solve takes over, unless `may_solve_in_full` is False.
        """
        check_interrupt()
        nearby = self._latest_by_row.get(id(row), self._latest)
        try:
            game = self._free.game_at(point, row.known)
            equilibrium = inner_solve(game, nearby, row.observed_profile)
            if self.checks_each:
                equilibrium = self._finder.check(equilibrium)
            if equilibrium is None and not may_solve_in_full:
                return None
            if equilibrium is None and row.observed_profile and len(max(nearby.profile, key=len)) > 1:
                # The observed actions are the means of mixed strategies, so they are no place to start.
                equilibrium = self._finder.solve_from(game, nearby)
            elif equilibrium is None:
                equilibrium = self._finder.full_solve(game, row.observed_profile or nearby.profile)
        except InputError as error:
            self.errors.append(error)
            return None
        if equilibrium:
            self._latest = self._latest_by_row[id(row)] = equilibrium
        return equilibrium

    def residuals(self, row: Row, equilibrium: Equilibrium | None) -> Array:
        """Returns the row's flattened observations less the fitted outcome, or NaN if it has no equilibrium."""
        fitted = self._outcome.mean(equilibrium).ravel() if equilibrium else np.nan
        return np.asarray((row.observed - fitted).ravel())

    def can_use_first_order_conditions(self, row: Row) -> bool:
        return row.observed_profile is not None and self._latest.allows_newton(row.observed_profile)

    @np.errstate(all="ignore")
    def first_order_residuals(self, row: Row, point: Array) -> Array:
        """Returns how far the observed actions are from meeting the first-order conditions at a point.

        This needs no equilibrium, so it is smooth in the parameters even where the equilibria fold or multiply.

        Raises:
            InputError: If the game is undefined at the point.
        """
        check_interrupt()
        assert row.observed_profile
        candidate = self._latest.at_parameters_of(self._free.game_at(point, row.known))
        conditions = conditions_at(candidate.oracle, row.observed_profile)
        # An action that its payoff presses against a bound has equal bounds on its step, and meets its condition. An
        # undefined residual is dropped too. That is harmless, since the result only suggests where the real fit starts.
        low, high = conditions.step_bounds()
        return np.nan_to_num(np.where(low < high, conditions.residual, 0), posinf=0, neginf=0)
