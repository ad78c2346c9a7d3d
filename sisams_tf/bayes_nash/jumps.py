"""Finds where a player's payoff jumps, as its own action or its own type changes.

It scans the utility itself along some *lines*. On each, one number varies, and all the other actions and types are
fixed at random values. A jump that several lines have in the same place is *fixed*, as at a reserve price. Any other
*moves* with the rivals' actions, as at the highest rival bid.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import Region
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.sampling import Arguments, as_batch, player_arguments
from sisams_tf.private_types.smooth_pieces import split_into_smooth_pieces

_SCANNED_LINES = 32  # along which each coordinate is searched for jumps
_MAX_SCANNED_COORDINATES = 4
# A line is cut into this many parts, so that a narrow window is seen, or into fewer if that would take over these
# seconds.
_SCANNED_PARTS = 128
_SCAN_SECONDS = 0.05
_SCANNED_TYPE_LEVELS = np.array([1e-6, 1 - 1e-6])  # An unbounded type is scanned between these quantiles.
_MIN_JUMP = 1e-6  # as a fraction of the payoff's variation along the line
# A jump is fixed if this many lines have it at the same action, to within the second fraction of the region's width.
_MIN_LINES_AT_FIXED_JUMP = 3
_SAME_ACTION = 1e-9
_JUMP_CLEARANCE = 1e-12  # The two sides of a fixed jump are this fraction of the width away from it.


class Jumps(NamedTuple):
    """Where a player's payoff jumps as its own action or type changes.

    Attributes:
        fixed: For each coordinate, `[count, 2]` values just below and just above each jump that stays in one place
            whatever the others do, as at a reserve price.
        has_moving: Whether some jump moves with the rivals' actions or the types, as it does at the highest rival bid.
        in_type: The values of a continuous type at which the payoff has a fixed jump.
    """

    fixed: list[Array]
    has_moving: bool
    in_type: Array


def find_jumps(game: BayesianGame, player: int, regions: Sequence[Region]) -> Jumps:
    """Scans the payoff along each continuous coordinate of the player's action, and along its type."""
    rng = np.random.default_rng(0)
    space, region = game.spaces[player], regions[player]
    # Half of the lines have all the others near the same end of their regions, where they hide the fewest jumps.
    # A side of 0 is the low end, 1 is the high end, and -1 is anywhere.
    sides = np.resize([-1, 0, -1, 1], _SCANNED_LINES)[:, None]
    actions = []
    for other_space, other_region in zip(game.spaces, regions, strict=True):
        uniform = rng.random((_SCANNED_LINES, other_space.dim))
        near_end = np.abs(sides - 10 ** (-1 - 3 * uniform))
        actions.append(other_region.points(other_space, np.where(sides < 0, uniform, near_end)))
    arguments = game.random_arguments(actions, rng)
    fixed = [np.zeros((0, 2))] * space.dim
    has_moving = False
    parts = int(np.clip(game.evaluations_within(_SCAN_SECONDS) / (10 * _SCANNED_LINES), 1, _SCANNED_PARTS))

    def scan(changed: Callable[[Array, Array], Arguments], low: float, high: float) -> tuple[Array, bool]:
        """`changed` takes the player's actions and `[points, count]` values, and returns the arguments that vary."""

        def along(lines: Array, _channels: Array) -> Callable[[Array], Array]:
            others = {place: argument[:, lines] for place, argument in arguments.items()}

            def payoffs(values: Array) -> Array:
                batch = as_batch(others | changed(others[player], values))
                # The inverse hyperbolic sine keeps an infinite or a huge penalty from hiding the other jumps.
                return np.arcsinh(np.nan_to_num(game.payoffs(player, batch), neginf=-1e100))

            return payoffs

        return _scan_for_jumps(along, low, high, parts)

    def with_coordinate(coordinate: int, own_actions: Array, values: Array) -> Arguments:
        changed = np.repeat(own_actions[:, None], len(values), axis=1)
        changed[coordinate] = values
        return {player: changed}

    for coordinate in np.flatnonzero(space.continuous_box_mask & (region.low < region.high))[:_MAX_SCANNED_COORDINATES]:
        fixed[coordinate], moves = scan(
            functools.partial(with_coordinate, coordinate), region.low[coordinate], region.high[coordinate]
        )
        has_moving |= moves
    marginal = game.prior.marginals[player]
    in_type = np.zeros(0)
    if not marginal.is_finite:
        ends = marginal.positions[[0, -1]]
        low, high = np.where(np.isfinite(marginal.distribution.support), ends, marginal.quantile(_SCANNED_TYPE_LEVELS))
        sides, _ = scan(functools.partial(player_arguments, game.prior, player), low, high)
        in_type = sides[(sides[:, 0] > low) & (sides[:, 1] < high)].mean(axis=1)
    return Jumps(fixed, has_moving, in_type)


def _scan_for_jumps(
    along: Callable[[Array, Array], Callable[[Array], Array]], low: float, high: float, parts: int
) -> tuple[Array, bool]:
    """Returns the two sides of each jump that several lines share, and whether there are other jumps."""
    lines = np.arange(_SCANNED_LINES)
    clearance = _JUMP_CLEARANCE * (high - low) + 4 * np.spacing(max(-low, high))
    ends = np.array([low, low + clearance, (low + high) / 2, high - clearance, high])
    at_ends = along(lines, lines)(ends[:, None].repeat(len(lines), axis=1))
    scale = np.median(np.ptp(at_ends, axis=0)) or np.ptp(at_ends) or 1.0
    # The parts' ends are shifted, so that a round number such as a reserve price does not fall on one.
    edges = low + (high - low) * np.concatenate([[0], (np.arange(1, parts) + 0.318) / parts, [1]])
    line_of_part = lines.repeat(parts)
    first_ends, last_ends = np.tile(edges[:-1], len(lines)), np.tile(edges[1:], len(lines))
    pieces = split_into_smooth_pieces(
        lambda indices, channels: along(line_of_part[indices], channels),
        channel_count=1,  # Each line has one function, the payoff.
        low=first_ends,
        high=last_ends,
        mass=lambda _, first, last: (last - first) * parts / (high - low),
        tolerance=_MIN_JUMP * scale,
        max_pieces=16,
    )
    inner = np.flatnonzero(pieces.low > first_ends[pieces.intervals])
    places, line_of = pieces.low[inner], line_of_part[pieces.intervals[inner]]
    # A jump is as large across a narrow gap as across a wide one, whereas a steep slope is not.
    near, far = (
        np.abs(np.diff(along(line_of, line_of)(places + [[-gap], [gap]]), axis=0))[0] if len(inner) else places
        for gap in (clearance, 100 * clearance)
    )
    places = np.sort(places[(near > _MIN_JUMP * scale) & (near > 0.9 * far)])
    groups = np.split(places, np.flatnonzero(np.diff(places) > _SAME_ACTION * (high - low)) + 1)
    sides = [
        np.median(group) + np.array([-clearance, clearance])
        for group in groups
        if len(group) >= _MIN_LINES_AT_FIXED_JUMP
    ]
    # A jump may also lie at a bound, as where any positive bid costs a fee.
    for end in 0, 3:
        if np.mean(np.abs(at_ends[end + 1] - at_ends[end]) > 1e3 * _MIN_JUMP * scale) > 0.5:
            sides.append(ends[end : end + 2])
    has_moving = any(0 < len(group) < _MIN_LINES_AT_FIXED_JUMP for group in groups)
    return np.sort(np.reshape(sides, (-1, 2)), axis=0), has_moving
