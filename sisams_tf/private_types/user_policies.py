"""Converts the strategies that a user gives for a game with private types, for `evaluate` or as a start.

A player with a type may be given a `Policy`, a plain function from a type to an action, a dict from each of finitely
many types to a strategy, or one strategy for all its types. A function of a continuous type is replaced by piecewise
polynomials that match it to about twelve digits, with its jumps and kinks located. That is checked at fresh types.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError, summarise_error, user_code_location
from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.action_labels import labels_to_text
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.metagame.user_strategies import parse_profile
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.policy import Policy, from_curves, from_finite_strategies
from sisams_tf.private_types.prior import Prior
from sisams_tf.private_types.smooth_pieces import SCAN_FRACTIONS, split_into_smooth_pieces

_INITIAL_CELLS = 48  # of equal probability, and as many of equal width
_MAX_PIECES_PER_CELL = 128
_FIT_TOLERANCE = 1e-12  # as a fraction of the actions' range
# The fit is compared with the function at this many fresh types, and made again with finer cells where it differs by
# more than the second fraction of the range.
_CHECK_COUNT = 8192
_CHECK_TOLERANCE = 1e-6
_MAX_FITS = 4
# Two neighbouring cells belong to one branch if their actions, and their changes across the narrower, differ by less
# than this fraction of the range.
_CONTINUITY_TOLERANCE = 1e-8
# An action may lie this fraction of the space's width outside it, as rounding could explain, and is then projected.
_MAX_DISTANCE_OUTSIDE = 2e-3


def parse_policies(spaces: Sequence[Space], prior: Prior, user_profile: Any, is_start: bool) -> list[Policy | Strategy]:
    """Returns a checked `Policy` for each player with a type, and a `Strategy` for each other player.

    If `is_start`, a policy may be for other types than the game's, as it is when a parameter has changed them.

    Raises:
        InputError: If a strategy is malformed, or does not fit its player's space or types.
    """
    entries = getattr(user_profile, "strategies", user_profile)
    entries = list(entries) if isinstance(entries, np.ndarray) and entries.ndim else entries
    if not isinstance(entries, Sequence) or len(entries) != len(spaces):
        raise InputError(f"The game has {len(spaces)} players; give a list with one strategy for each.")
    parsed: dict[tuple[int, int, Space], Policy | Strategy] = {}
    keys = [
        (id(entry), id(marginal), space)
        for entry, marginal, space in zip(entries, prior.marginals, spaces, strict=True)
    ]
    for player, key in enumerate(keys):
        if key not in parsed:  # Equal players who are given the same function share its fit.
            entry, marginal, space = entries[player], prior.marginals[player], spaces[player].unconstrained
            if is_start and isinstance(entry, Policy):
                entry = _for_other_types(entry, marginal, space)
            parsed[key] = _parse_policy(entry, marginal, space, player)
    return [parsed[key] for key in keys]


def _for_other_types(policy: Policy, marginal: Marginal, space: Space) -> Policy:
    """Returns the policy stretched over the game's own types: each plays as the type in the same place did."""
    old_types, types = policy.marginal.distribution.stored_values, marginal.distribution.stored_values
    if old_types and types and len(old_types) == len(types) and set(old_types) != set(types):
        return Policy.from_strategies(marginal, policy.finite_strategies)
    if marginal.is_finite or policy.marginal.is_finite or policy.curves.dim != space.dim:
        return policy
    (old_low, old_high), (low, high) = policy.marginal.positions[[0, -1]], marginal.positions[[0, -1]]
    if (old_low, old_high) == (low, high):
        return policy
    old_ends = np.stack([policy.curves.low, policy.curves.high])
    ends = np.interp(old_ends, [old_low, old_high], [low, high])
    return dataclasses.replace(
        policy, marginal=marginal, curves=dataclasses.replace(policy.curves, low=ends[0], high=ends[1])
    )


def _parse_policy(entry: Any, marginal: Marginal, space: Space, player: int) -> Policy | Strategy:
    values = marginal.distribution.values
    if values is None:
        return from_curves(_continuous_curves(entry, marginal, space, player), marginal, space)
    if isinstance(entry, Policy):
        try:
            by_type = [entry.given(value) for value in values]
        except InputError as error:
            raise InputError(f"Player {player}'s policy is for other types than this game's. {error}") from None
    elif callable(entry) and not _is_label(entry, space):
        by_type = [_call(entry, value, player) for value in values]
    elif isinstance(entry, Mapping) and marginal.distribution.has_type and not set(entry).isdisjoint(values):
        for value in values:
            if value not in entry:
                raise InputError(f"Player {player}'s strategy has no entry for the type {value!r}; give one for each.")
        by_type = [entry[value] for value in values]
    else:
        by_type = [entry] * len(values)
    return from_finite_strategies([_parse_mixed(item, space, player) for item in by_type], marginal, space)


def _is_label(entry: Any, space: Space) -> bool:
    """Returns whether a callable is one of the space's own actions, such as a class in a `Choice`."""
    return isinstance(labels_to_text(space, entry), str)


def _parse_mixed(entry: Any, space: Space, player: int) -> Strategy:
    try:
        return parse_profile([space], [entry])[0]
    except InputError as error:
        raise InputError(str(error).replace("players[0]", f"players[{player}]", 1)) from None


def _call(function: Callable[[Any], Any], value: Any, player: int) -> Any:
    try:
        return function(value)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Player {player}'s strategy{user_code_location(error)} failed at the type {value!r} with "
            f"{summarise_error(error)}; make it take one type and return an action."
        ) from None


def _continuous_curves(entry: Any, marginal: Marginal, space: Space, player: int) -> Curves:
    """Returns the curves of any strategy that a user may give for a continuous type."""
    ends = marginal.positions[[0, -1]]
    if isinstance(entry, Policy):
        curves = entry.curves
        if entry.marginal.is_finite or curves.dim != space.dim or entry.kinds != _kinds_of(space):
            raise InputError(
                f"Player {player}'s policy is for other types or actions; check that this is the right game."
            )
        if np.array_equal(entry.marginal.positions[[0, -1]], ends):
            _require_inside(entry.action_distribution.points, None, space, player)
            return curves
        # It was made for another distribution, so it is treated like any function. It refuses a type that it lacks.
        is_pure = len(curves.first_of_interval) - 1 == len(curves.probabilities)  # Every interval has one branch.
        if not is_pure:
            raise InputError(
                f"Player {player}'s policy mixes, and is for other types; check that this is the right game."
            )
        return fit_curves(lambda types: space.project(entry(types).reshape(len(types), -1)), marginal, space)
    if not callable(entry) or _is_label(entry, space):
        strategy = _parse_mixed(entry, space, player)
        if strategy.has_stretches:
            raise InputError(f"Player {player} has a continuous type, and cannot be given spreads; give a function.")
        return Curves.from_strategies([strategy], ends)

    def actions_at(types: Array) -> Array:
        check_interrupt()
        actions = _as_points([_call(entry, value, player) for value in types.tolist()], space, player)
        _require_inside(actions, types, space, player)
        return space.project(actions)

    try:
        return fit_curves(actions_at, marginal, space)
    except _TooIrregular:
        raise InputError(
            f"Player {player}'s strategy is random, or has thousands of jumps, so that it cannot be integrated; "
            "give a function that always returns the same action for a type, in fewer steps."
        ) from None


def _kinds_of(space: Space) -> tuple[Any, ...]:
    return tuple(space.kinds) if space.has_discrete_coordinates else ()


def _as_points(actions: list[Any], space: Space, player: int) -> Array:
    """Returns what a function gave for some types as `[count, dim]` points."""
    try:
        if space.labels:
            keys = [repr(labels_to_text(space, action)) for action in actions]
            parsed = {
                key: _parse_mixed(action, space, player)
                for key, action in dict(zip(keys, actions, strict=True)).items()
            }
            return np.array([parsed[key].points.reshape(space.dim) for key in keys], float)
        return np.array(actions, float).reshape(len(actions), space.dim)
    except (TypeError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Player {player}'s strategy returns {actions[0]!r:.60}; make it return one action of {space}."
        ) from None


def _require_inside(points: Array, types: Array | None, space: Space, player: int) -> None:
    scales = np.where(space.discrete_mask, space.spacing, np.minimum(space.widths, 1 + np.abs(points)))
    distances = np.abs(space.project(np.nan_to_num(points)) - points) / scales
    outside = np.flatnonzero(~(distances <= _MAX_DISTANCE_OUTSIDE).all(axis=1))
    if len(outside):
        action = points[outside[0]].reshape(space.shape).tolist()
        place = "" if types is None else f" at the type {types[outside[0]]:.7g}"
        raise InputError(
            f"Player {player}'s strategy plays {action}{place}, outside {space}; correct the strategy, "
            "or check that this is the right game."
        )


class _TooIrregular(Exception):
    """Piecewise polynomials do not match a function."""


def fit_curves(actions_at: Callable[[Array], Array], marginal: Marginal, space: Space) -> Curves:
    """Returns the pure strategy that matches a function from `[count]` continuous types to `[count, dim]` actions.

    `actions_at` is that function, `marginal` the type's distribution, and `space` the player's action space.
    """
    rng = np.random.default_rng(0)
    first, last = marginal.positions[[0, -1]]
    shifted = (np.arange(_INITIAL_CELLS) + 0.61803) / _INITIAL_CELLS  # A user's threshold is unlikely to be on these.
    edges = np.unique([first, last, *marginal.quantile(shifted), *(first + shifted * (last - first))])
    edges = edges[np.append(np.diff(edges) > 1e-9 * np.ptp(marginal.quantile(shifted)), True)]
    edges[0] = first
    for _ in range(_MAX_FITS):
        types = marginal.quantile((np.arange(_CHECK_COUNT) + rng.random(_CHECK_COUNT)) / _CHECK_COUNT)
        actions = actions_at(types)
        if not np.array_equal(actions_at(types[:: _CHECK_COUNT // 32]), actions[:: _CHECK_COUNT // 32]):
            break
        low, high = np.quantile(actions, [0.001, 0.999], axis=0)
        scales = np.maximum(high - low, 1e-3 * np.abs(actions).mean(axis=0)) + 1e-300
        curves = _fit_cells(actions_at, marginal, space, edges, scales)
        errors = np.abs(curves.actions_at(types).T - actions)
        is_missed = (errors > _CHECK_TOLERANCE * (scales + np.abs(actions))).any(axis=1)
        if not is_missed.any():
            return curves
        if is_missed.mean() > 0.05:
            break
        edges = np.unique(np.append(edges, types[is_missed]))
    raise _TooIrregular


def _fit_cells(
    actions_at: Callable[[Array], Array], marginal: Marginal, space: Space, edges: Array, scales: Array
) -> Curves:
    """Splits the cells between the `edges` until the function is smooth on each, and interpolates it there."""
    scanned: dict[float, Array] = {}  # Every coordinate is a channel, and all are taken from one call.

    def exact_actions(types: Array) -> Array:
        new_types = [value for value in dict.fromkeys(types.flat) if value not in scanned]
        if new_types:
            scanned.update(zip(new_types, actions_at(np.array(new_types)), strict=True))
        return np.array([scanned[value] for value in types.flat]).reshape(*types.shape, -1)

    def coordinates(_cells: Array, channels: Array) -> Callable[[Array], Array]:
        return lambda types: exact_actions(types)[:, np.arange(len(channels)), channels] / scales[channels]

    def mass(_cells: Array, low: Array, high: Array) -> Array:
        return np.ones(len(low))  # The action must be right for every type, however unlikely.

    pieces = split_into_smooth_pieces(
        coordinates, space.dim, edges[:-1], edges[1:], mass, 100 * _FIT_TOLERANCE, max_pieces=_MAX_PIECES_PER_CELL
    )
    order = np.argsort(pieces.low)
    order = order[(pieces.high > pieces.low)[order]]
    low, high = pieces.low[order], pieces.high[order]
    # The samples stay clear of the ends, where a break has been located only to within a small bracket.
    fractions = (1 - np.cos(np.pi * np.clip(SCAN_FRACTIONS[:, 0], 0.01, 0.99))) / 2
    samples = exact_actions(low + fractions[:, None] * (high - low)).transpose(0, 2, 1)  # [points, dim, cells]
    middles = samples[len(fractions) // 2]
    coefficients = np.tensordot(np.linalg.inv(np.vander(fractions, increasing=True)), samples - middles, 1)
    coefficients[:, space.discrete_mask] = 0
    coefficients[0] += middles
    return _join_cells(low, high, coefficients, scales, space)


def _join_cells(low: Array, high: Array, coefficients: Array, scales: Array, space: Space) -> Curves:
    """Groups consecutive cells, each with one polynomial, into smooth branches, which end at the jumps and kinks.

    Args:
        low: `[cells]`, the cells' lower ends.
        high: `[cells]`, their upper ends.
        coefficients: `[degree + 1, dim, cells]`, their polynomials.
        scales: `[dim]`, the range of each coordinate.
        space: The action space.
    """
    widths = high - low
    is_constant = np.asarray(~coefficients[1:].any(axis=(0, 1)))
    end_derivatives = np.tensordot(np.arange(len(coefficients)), coefficients, 1) / widths
    jumps = np.abs(coefficients[0, :, 1:] - coefficients.sum(axis=0)[:, :-1])
    kinks = np.abs(coefficients[1, :, 1:] / widths[1:] - end_derivatives[:, :-1]) * np.minimum(widths[1:], widths[:-1])
    # Slopes are fitted about a hundred times less accurately than values.
    is_break = (np.maximum(jumps, kinks / 100) > _CONTINUITY_TOLERANCE * scales[:, None]).any(axis=0)
    # A constant action must stay exactly what it is, since it may tie with a rival's or lie on a reserve price.
    is_break |= (is_constant[1:] | is_constant[:-1]) & (jumps.any(axis=0) | (is_constant[1:] != is_constant[:-1]))
    starts = np.flatnonzero(np.append(True, is_break))
    branches = np.cumsum(np.append(True, is_break)) - 1
    branch_low, branch_high = low[starts], np.append(low[starts[1:]], high[-1])
    is_kept = ~is_constant | np.append(True, is_break)  # A constant branch needs only its first cell.
    cell_starts = (low - branch_low[branches]) / (branch_high - branch_low)[branches]
    floors, ceilings = (np.repeat(bound[:, None], len(starts), axis=1) for bound in (space.low, space.high))
    degree = np.flatnonzero(np.append(True, coefficients[1:].any(axis=(1, 2)))).max()
    return Curves(
        branch_low[None],
        branch_high[None],
        np.ones(len(starts)),
        branches[is_kept],
        cell_starts[is_kept],
        coefficients[: degree + 1, :, None, is_kept],
        floors,
        ceilings,
    )


def without_projection(curves: Curves, marginal: Marginal, space: Space) -> Curves:
    """Returns the same pure strategy as polynomials that need no projection, and so can be stored and exported."""
    if curves.project is None:
        return curves
    if marginal.is_finite:  # Every branch is then a single action.
        points = curves.along(np.arange(len(curves.probabilities)))(curves.low[0]).T
        return Curves.from_lines(curves.low[0], curves.high[0], curves.probabilities, points, points)
    try:
        return fit_curves(lambda types: curves.actions_at(types).T, marginal, space)
    except _TooIrregular:
        # The projection is imprecise. Whether the polynomials themselves are feasible is checked with the regrets.
        return dataclasses.replace(curves, project=None)
