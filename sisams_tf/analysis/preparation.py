"""Turns a user's `Game` into a `PreparedGame`, and reuses as much as it can of an earlier preparation.

A *prepared game* holds measurements of the game (the scale, smoothness and symmetry of its payoffs), its compiled code,
and its *backend*, which is the fastest way to compute its payoffs. A backend may be a *formula* traced from the
utility's code, or a *black box*, which can only call the utility. Every backend must agree with *direct calls* of the
user's function on single profiles. If a disagreement (a `BackendMismatch`) comes to light at any time, the game is
prepared again with the next fastest backend. A `BackendSelection` holds the backend in use, and finds that next one.

Preparing is expensive, so the result is cached in the game's `_workspace`, which games that differ only in their
parameters share. Parameters are named numbers, such as a tax rate, that the utility and the constraints take besides
the actions. The backend works on a `WorkingGame`: a copy of the game whose functions have their parameters bound.

Spaces, constraints and working games are replaced by new objects when they change, and are otherwise kept. So the code
below detects a change by comparing identities.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.analysis.shared_constraints import PreparedSharedConstraintGame
from sisams_tf.constraints.extraction import mark_as_black_box
from sisams_tf.constraints.feasible_sets import refresh_game_constraints
from sisams_tf.core.constraint import Constraint
from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game, WorkingGame
from sisams_tf.core.lazy import tensorflow_settings
from sisams_tf.core.spaces import Space
from sisams_tf.core.staged_game import StagedGame
from sisams_tf.utilities.backend_selection import BackendSelection
from sisams_tf.utilities.black_box import BlackBox
from sisams_tf.utilities.call_budget import DEFAULT_TIME_LIMIT, CallBudget
from sisams_tf.utilities.diagnostics import BackendMismatch, ConstraintMismatch

T = TypeVar("T")


def require_game(game: object) -> None:
    """Raises an `InputError` unless the argument is a `Game`."""
    if not isinstance(game, Game):
        raise InputError(f"Expected a Game and got {type(game).__name__}; build one with Game(spaces, utility).")


@tensorflow_settings()
def prepare(game: Game, time_limit: float = DEFAULT_TIME_LIMIT, call_seconds: float | None = None) -> PreparedGame:
    """Returns the prepared game, which is the cached one if nothing has changed since the last call.

    After a change, the game is measured again, and keeps whichever of its backend and its compiled code still apply.

    Args:
        game: The user's game.
        time_limit: The seconds that the solver may take. They determine how many calls a black box may have.
        call_seconds: The cost of one call of a black box, if an earlier part of the same run has measured it.

    Raises:
        InputError: If the game is invalid, for example because its utility fails or is undefined over a region.
    """
    require_game(game)
    if isinstance(game, StagedGame):
        raise InputError(
            "The game has stages, which the SISAMS model and sweeps cannot handle; "
            "use solve, follow or python -m sisams_tf.train."
        )
    if game._information:
        raise InputError(
            "The game has private types, which the SISAMS model and sweeps cannot handle; "
            "use solve, follow or python -m sisams_tf.train."
        )
    workspace = game._workspace
    cached: PreparedGame = workspace.prepared  # This is None on the first call.
    if isinstance(game, WorkingGame):  # Such a game belongs to a prepared game that is in use.
        return cached
    _require_unchanged_bounds(game)
    working_game = refresh_game_constraints(_working_game_for(game, workspace.working_game))
    workspace.working_game = working_game

    compiled_entries: dict[Hashable, Any] = {}
    if (
        cached is None
        or not _are_same_objects(cached.declared_spaces, working_game.spaces)
        or not cached.has_same_code()
    ):
        # There is nothing to reuse: this is the first call, or the spaces or the utility's behaviour have changed.
        backend_selection = BackendSelection(working_game, time_limit)
    elif cached.backend_selection.game is not working_game:  # The parameters or the shared constraints have changed.
        backend_selection, compiled_entries = _select_backend_at_new_parameters(cached, working_game, time_limit)
    elif not cached.has_same_variables():
        # A `tf.Variable` that the utility reads has a new value. The backend and the compiled code read it too.
        backend_selection = cached.backend_selection
        compiled_entries = cached.compiled_code.entries
    elif not cached.has_same_backend() or not _has_same_budget(cached, time_limit, call_seconds):
        # The selection has moved on to a slower backend, or the number of calls, which sets sample sizes, has changed.
        backend_selection = cached.backend_selection
    else:
        return cached
    return _measure_and_cache(game, backend_selection, time_limit, call_seconds, compiled_entries)


def prepare_from_nearby(game: Game, nearby: PreparedGame) -> PreparedGame:
    """Prepares a game cheaply, by borrowing the measurements of `nearby`, which is the same game at other parameters.

    This serves the Newton steps that follow an equilibrium as a parameter changes. The result is not cached, and must
    not be used to verify an equilibrium.
    """
    working_game = refresh_game_constraints(_working_game_for(game, nearby.backend_selection.game))
    backend_selection, compiled_entries = _select_backend_at_new_parameters(
        nearby, working_game, nearby.budget.time_limit
    )
    return nearby.with_borrowed_measurements(backend_selection, compiled_entries)


def run_with_backend_fallback(prepared: PreparedGame, work: Callable[[PreparedGame], T]) -> tuple[T, PreparedGame]:
    """Calls `work(prepared)`, and repeats it with a slower backend each time that it raises a `BackendMismatch`.

    Returns:
        The result of `work`, and the prepared game with which it succeeded.
    """
    while True:
        try:
            return work(prepared), prepared
        except BackendMismatch as mismatch:
            prepared = prepare_with_slower_backend(prepared, mismatch)


def prepare_with_slower_backend(prepared: PreparedGame, mismatch: BackendMismatch) -> PreparedGame:
    """Prepares the game again, with a slower way to compute the utility or the constraint that caused `mismatch`."""
    time_limit = prepared.budget.time_limit
    if isinstance(mismatch, ConstraintMismatch):
        mark_as_black_box(mismatch.constraint)
        return prepare(prepared.user_game, time_limit)
    if prepared.has_same_backend():  # Otherwise the backend at fault has already been given up.
        prepared.backend_selection.fall_back(mismatch)
    return _measure_and_cache(
        prepared.user_game, prepared.backend_selection, time_limit, call_seconds=None, compiled_entries={}
    )


def _measure_and_cache(
    game: Game,
    backend_selection: BackendSelection,
    time_limit: float,
    call_seconds: float | None,
    compiled_entries: dict[Hashable, Any],
) -> PreparedGame:
    """Builds the prepared game with the fastest backend that agrees with direct calls, and caches it in `game`.

    Constructing a `PreparedGame` takes the measurements and checks the backend. `compiled_entries` is code that was
    compiled earlier for the selection's present backend, so it is dropped if that backend fails.
    """
    prepared_class = PreparedSharedConstraintGame if game.constraints else PreparedGame
    while True:
        try:
            budget = _call_budget(backend_selection, time_limit, call_seconds)
            prepared = prepared_class(game, backend_selection, budget, compiled_entries)
        except BackendMismatch as mismatch:
            backend_selection.fall_back(mismatch)
            compiled_entries = {}
        else:
            game._workspace.prepared = prepared
            return prepared


def _select_backend_at_new_parameters(
    earlier: PreparedGame, working_game: WorkingGame, time_limit: float
) -> tuple[BackendSelection, dict[Hashable, Any]]:
    """Returns a backend for the utility of `earlier` at other parameters, and the compiled code that still applies.

    Parameters are usually inputs of a formula, so the same formula and its compiled code can serve for new values.
    """
    has_same_spaces = _are_same_objects(earlier.declared_spaces, working_game.spaces)
    earlier_backend = earlier.backend_selection.utility if has_same_spaces else None
    backend_selection = BackendSelection(working_game, time_limit, earlier_backend)
    formula = getattr(backend_selection.utility, "formula", None)
    has_same_formula = formula is not None and formula is getattr(earlier.utility, "formula", None)
    return backend_selection, earlier.compiled_code.entries if has_same_formula else {}


def _working_game_for(game: Game, previous: WorkingGame | None) -> WorkingGame:
    """Returns a working game with the parameters of `game`.

    It keeps the analysed constraints of the `previous` working game, unless the new parameters change a space or a
    constraint.
    """
    if previous is None:
        return WorkingGame(game)
    if previous.parameters == game._parameters:
        return previous
    # `with_parameters` returns the same object if the constraint takes none of the parameters that have changed.
    constraints = [constraint.with_parameters(game._parameters, game.players) for constraint in previous.constraints]
    if not _are_same_objects([*previous.original_spaces, *previous.constraints], [*game.spaces, *constraints]):
        return WorkingGame(game)
    return WorkingGame(
        game, spaces=previous.spaces, constraints=previous.constraints, all_constraints=previous.all_constraints
    )


def _are_same_objects(first: Sequence[object], second: Sequence[object]) -> bool:
    return all(map(operator.is_, first, second))


def _call_budget(backend_selection: BackendSelection, time_limit: float, call_seconds: float | None) -> CallBudget:
    """Returns the budget of utility calls. Only a black box has a cost in seconds, and so a limited number of calls.

    The budget also records the arithmetic work for one profile, including its projection onto the spaces. That limits
    the analysis of a very large game, whatever its backend.
    """
    utility = backend_selection.utility
    projection_cost = sum(space.projection_cost for space in backend_selection.game.spaces)
    if not isinstance(utility, BlackBox):
        work_per_profile = utility.work_per_profile + projection_cost
        return CallBudget(seconds_per_call=0, time_limit=time_limit, work_per_profile=work_per_profile)
    if call_seconds is None:
        call_seconds = CallBudget.from_measured_cost(utility.seconds_per_profile, time_limit).seconds_per_call
    return CallBudget(seconds_per_call=call_seconds, time_limit=time_limit, work_per_profile=1 + projection_cost)


def _has_same_budget(prepared: PreparedGame, time_limit: float, call_seconds: float | None) -> bool:
    return _call_budget(prepared.backend_selection, time_limit, call_seconds).max_calls == prepared.budget.max_calls


def _require_unchanged_bounds(game: Game) -> None:
    """Raises an `InputError` if a bound of a space or a constraint came from a `tf.Variable` that has since changed.

    A bound is read only once, when its space or constraint is made, so the change would otherwise be ignored.
    """
    for index, constraint in enumerate(game.constraints):
        constraint.watched_variables.require_unchanged(f"shared constraint {index}")
    for player, space in enumerate(game.spaces):
        objects_with_bounds: list[Space | Constraint] = [*space.nested_parts(), *space.user_constraints()]
        for bounded_object in objects_with_bounds:
            bounded_object.watched_variables.require_unchanged(f"player {player}'s space")
