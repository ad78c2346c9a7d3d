"""Checks the strategies that users supply, in code or in files, and converts them to `Strategy` objects.

`parse_strategy` accepts the several ways of writing one strategy, and needs no game. `parse_profile` also checks every
player's strategy against its action space, for `evaluate`, for the solver's `start` and for the Keras model. Typed
numbers are often rounded, so probabilities that nearly sum to 1 are rescaled, and actions just outside their space are
projected onto it.

Each component of a strategy is an atom (one action), or a uniform segment whose half-width is its entry of `spreads`.
`has_stretches` says whether a strategy has any segment. Only games whose spaces are all intervals allow segments.

The `kinds` of a strategy say what each coordinate of an action is: a string for a number (`REAL`, `OPTION` for one of a
list of floats, an integer or a boolean), or a tuple of texts if the coordinate is the index of a label such as "rock".
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.spaces.kinds import NUMERIC_KINDS, OPTION, REAL, CoordinateKind, is_labelled
from sisams_tf.metagame.action_labels import is_single_action, labels_to_text, reindex_labels, text_to_indices
from sisams_tf.metagame.strategy import Profile, Strategy, strategy_from_segments, strategy_from_weights

# The sum of typed probabilities may differ from 1 by this much.
_PROBABILITY_SUM_TOLERANCE = 1e-2
# A sum within this of 1 differs from it only by floating-point rounding, and is not rescaled.
_PROBABILITY_SUM_ROUNDING = 1e-12
# A probability may be negative by this much, and is then read as 0.
_NEGATIVE_PROBABILITY_TOLERANCE = 1e-9
# An action may lie this far outside its space, as a fraction of the space's width or of a discrete coordinate's
# spacing. Rounding a typed action to three digits can leave it that far out.
_MAX_DISTANCE_OUTSIDE = 2e-3
# An atom that projection would move by no more than this, in the same units, counts as inside its space.
_PROJECTION_ROUNDING = 1e-14


class _StrategyFields(NamedTuple):
    """The arguments of a `Strategy` as a user wrote them, not yet checked. Those that were left out are None."""

    actions: Any
    probabilities: Any
    spreads: Any = None
    kinds: Any = None


def parse_strategy(user_strategy: Any, field: str) -> Strategy:
    """Converts one player's strategy, as a user wrote it, to a `Strategy` whose probabilities sum to 1.

    Args:
        user_strategy: A `Strategy`; a single action; a pair (actions, probabilities); a dict from actions to their
            probabilities; or a dict with the keys "actions" and "probabilities", and optionally "spreads" and "kinds".
            Labels may be given as text. A flat list of numbers is a single vector action.
        field: The name of the strategy in error messages, such as "players[0]".

    Raises:
        InputError: If the input has none of these forms, or is not a probability distribution.
    """
    fields = _extract_fields(user_strategy, field)
    try:
        actions, kinds_from_text = text_to_indices(fields.actions)
        strategy = Strategy(actions, fields.probabilities, fields.spreads)
        kinds = kinds_from_text or _parse_kinds(fields.kinds or (), strategy)
    except InputError as error:  # Each of these messages begins with the name of an argument, such as "actions".
        raise InputError(f"{field}.{error}.") from None
    return Strategy(strategy.actions, _normalise_probabilities(strategy, field), strategy.spreads, kinds)


def _extract_fields(user_strategy: Any, field: str) -> _StrategyFields:
    """Recognises which of the forms of `parse_strategy` the user wrote, and takes it apart."""
    if isinstance(user_strategy, np.ndarray | np.generic):
        user_strategy = user_strategy.tolist()
    if is_single_action(user_strategy):
        return _StrategyFields(actions=[user_strategy], probabilities=[1])
    if _maps_actions_to_probabilities(user_strategy):
        return _StrategyFields(actions=list(user_strategy), probabilities=list(user_strategy.values()))
    if hasattr(user_strategy, "given"):
        raise InputError(
            f"{field} is a policy, but that player has no private type; check that this is the right game."
        )
    if isinstance(user_strategy, Strategy):
        user_strategy = vars(user_strategy)
    if isinstance(user_strategy, dict):
        for key in ("actions", "probabilities"):
            if key not in user_strategy:
                raise InputError(f"{field}.{key} is missing; each player needs actions and probabilities.")
        return _StrategyFields(
            user_strategy["actions"],
            user_strategy["probabilities"],
            user_strategy.get("spreads"),
            user_strategy.get("kinds"),
        )
    if not isinstance(user_strategy, Sequence) or isinstance(user_strategy, str) or len(user_strategy) != 2:
        raise InputError(f"{field} is not a strategy; give one action, or actions and probabilities.")
    return _StrategyFields(actions=user_strategy[0], probabilities=user_strategy[1])


def _maps_actions_to_probabilities(value: Any) -> bool:
    """Returns whether a value is a dict such as {"rock": 0.5, "paper": 0.5}."""
    return (
        isinstance(value, dict)
        and len(value) > 0
        and all(isinstance(probability, numbers.Real) for probability in value.values())
        and {"actions", "probabilities"}.isdisjoint(value)
    )


def _normalise_probabilities(strategy: Strategy, field: str) -> Array:
    """Returns the strategy's probabilities with small errors corrected, or raises InputError if an error is large."""
    probabilities = strategy.probabilities
    if probabilities.shape != strategy.actions.shape[:1]:
        raise InputError(
            f"{field}.probabilities has shape {list(probabilities.shape)} for {len(strategy.actions)} actions; "
            "give one probability per action."
        )
    if probabilities.min() < -_NEGATIVE_PROBABILITY_TOLERANCE:
        raise InputError(
            f"{field}.probabilities[{probabilities.argmin()}] is {probabilities.min():g}; none may be negative."
        )
    sum_error = abs(probabilities.sum() - 1)
    if sum_error > _PROBABILITY_SUM_TOLERANCE + _PROBABILITY_SUM_ROUNDING:
        raise InputError(f"{field}.probabilities sum to {probabilities.sum():g}; make them sum to 1.")
    if probabilities.min() < 0 or sum_error > _PROBABILITY_SUM_ROUNDING:
        non_negative = probabilities.clip(0)
        return non_negative / non_negative.sum()
    return probabilities


def _parse_kinds(user_kinds: Any, strategy: Strategy) -> tuple[CoordinateKind, ...]:
    """Returns a user's `kinds` as a tuple, or raises InputError if they are invalid or do not fit the actions."""
    kinds: tuple[Any, ...]
    if isinstance(user_kinds, list | tuple):
        kinds = tuple(tuple(map(str, kind)) if isinstance(kind, list | tuple) else kind for kind in user_kinds)
    else:
        kinds = (None,)  # The next check refuses this.
    columns = strategy.actions.reshape(len(strategy.actions), -1).T
    has_valid_length = len(kinds) in (0, len(columns))
    if not has_valid_length or not all(isinstance(kind, tuple) or kind in NUMERIC_KINDS for kind in kinds):
        raise InputError(f"kinds must have for each coordinate a list of labels, or one of {', '.join(NUMERIC_KINDS)}")
    for kind, column in zip(kinds, columns, strict=False):
        if kind in (REAL, OPTION):
            continue
        has_fractions = (column % 1).any()
        if has_fractions or (is_labelled(kind) and not 0 <= column.min() <= column.max() < len(kind)):
            raise InputError("actions must be whole numbers, or indices of the labels, where their kinds say so")
    return kinds


def parse_profile(spaces: Sequence[Space], user_profile: Any) -> Profile:
    """Converts a user's strategies to a profile of a game, after checking them against its action spaces.

    Args:
        spaces: Each player's action space.
        user_profile: A sequence with a strategy for each player, in any form that `parse_strategy` accepts; or an
            object that has such a sequence as its `strategies`, as a `Solution` does.

    Returns:
        A strategy for each player, with `[components, dim]` actions that lie in its space. Labels are given by their
        indices in the space, and components of zero probability are dropped.

    Raises:
        InputError: If a strategy is malformed, or does not fit its space.
    """
    if isinstance(user_profile, np.ndarray) and user_profile.ndim:
        user_strategies = list(user_profile)
    else:
        user_strategies = getattr(user_profile, "strategies", user_profile)
    if not isinstance(user_strategies, Sequence) or len(user_strategies) != len(spaces):
        raise InputError(f"The game has {len(spaces)} players; give a list with one strategy for each.")
    profile = []
    for player, space in enumerate(spaces):
        field = f"players[{player}]"
        strategy = parse_strategy(labels_to_text(space, user_strategies[player]), field)
        if strategy.actions.ndim > 2 or strategy.points.shape[1] != space.dim:
            raise InputError(
                f"{field}.actions have shape {list(strategy.actions.shape[1:])} each; "
                f"give actions of {space}, with shape {list(space.shape)}."
            )
        strategy = reindex_labels(space, strategy, field)
        if strategy.has_stretches and not all(any_space.is_interval for any_space in spaces):
            raise InputError(
                f"{field} has spreads, which need every player's action to be a number in an interval; give atoms."
            )
        _require_nearly_inside(space, strategy, field)
        profile.append(project_strategy(space, strategy))
    return profile


def _require_nearly_inside(space: Space, strategy: Strategy, field: str) -> None:
    """Raises InputError if a component lies further outside the space than the rounding of typed numbers explains."""
    _, distances_outside = _project_ends(space, strategy)
    if distances_outside.max() > _MAX_DISTANCE_OUTSIDE:
        worst = distances_outside.argmax()
        half_width = strategy.spreads[worst]
        half_width_text = f" +/- {half_width.tolist()}" if half_width.any() else ""
        raise InputError(
            f"{field}.actions[{worst}] is {strategy.actions[worst].tolist()}{half_width_text}, "
            f"outside {space}; correct the action, or check that this is the right game."
        )


def _project_ends(space: Space, strategy: Strategy) -> tuple[Array, Array]:
    """Projects the lower and the upper end of each component onto the space. Both ends of an atom are its action.

    Returns:
        The `[2, components, dim]` projected ends, and the `[components]` distance by which each component lies outside.
        That is the largest change in any coordinate of either end, relative to the coordinate's width, or to its
        spacing if it is discrete.
    """
    signs = np.reshape([-1, 1], (2, 1, 1))
    ends = strategy.points + strategy.spreads.reshape(len(strategy), -1) * signs
    projected_ends = space.project(ends)
    scales = np.where(space.discrete_mask, space.spacing, space.widths)
    return projected_ends, (np.abs(projected_ends - ends) / scales).max(axis=(0, -1))


def project_strategy(space: Space, strategy: Strategy) -> Strategy:
    """Moves the components that lie outside the space onto it, and drops those of zero probability.

    Components that are already inside keep their continuous coordinates exactly, because the rounding in a projection
    could break an exact tie between players' actions.
    """
    projected_ends, distances_outside = _project_ends(space, strategy)
    if not strategy.has_stretches:
        needs_projection = (distances_outside[:, None] > _PROJECTION_ROUNDING) | space.discrete_mask
        points = np.where(needs_projection, projected_ends[0], strategy.points)
        return strategy_from_weights(points, strategy.probabilities)
    # A strategy with segments lies on an interval, so its actions have a single coordinate.
    clipped = strategy_from_segments(projected_ends[..., 0], strategy.probabilities)
    is_outside = distances_outside[:, None] > 0
    points = np.where(is_outside, clipped.points, strategy.points)
    half_widths = np.where(is_outside, clipped.spreads, strategy.spreads.reshape(-1, 1))
    return strategy_from_weights(points, strategy.probabilities, spreads=half_widths)
