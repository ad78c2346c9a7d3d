"""Splits many functions of one number into pieces on which they are smooth, from their values alone.

A payoff, as a function of a rival's type, jumps where the rival begins to win, and may have kinks. A Gauss rule that
straddles such a *break* gives two digits, and a rule on each side of it gives twelve. The method is that of Pachón,
Platte and Trefethen (2010), "Piecewise-smooth chebfuns":

1. Scan an interval at nine evenly spaced points. If the seventh differences are negligible, it is a smooth piece.
2. Otherwise zoom in on the largest second difference. With each halving of the spacing, that stays the same at a jump,
   is halved at a kink, and is quartered where the function is smooth.
3. Split the interval at the break, or in the middle if there is none, and treat both parts in the same way.

The scan includes both ends and the slopes there, so it does not miss a single step, however near to an end. It can miss
a narrow bump in the interior.

Each interval may have several functions, its *channels*, and is split at the breaks of them all. Arrays of points are
`[points, intervals]`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array

# This takes `[count]` numbers of intervals and `[count]` channels. It returns those functions, as one function from
# `[points, count]` arguments to values of the same shape.
Functions = Callable[[Array, Array], Callable[[Array], Array]]

# This takes the same two arrays, and `[3, count]` points between which each function seems to break. It returns a guess
# of the exact place for each, or NaN.
Guesses = Callable[[Array, Array, Array], Array]

SCAN_FRACTIONS = np.linspace(0, 1, 9)[:, None]
# Two more points, this near to the ends, show whether the slopes there are those of the scan's polynomial.
_SLOPE_STEP = 2e-5
_ALL_FRACTIONS = np.vstack([SCAN_FRACTIONS, _SLOPE_STEP, 1 - _SLOPE_STEP])
# A wrong slope at an end can hide a bump. That is narrow, so its height is divided by this to count as roughness.
_BUMP_DISCOUNT = 64
_INTERPOLATION = np.vander(2 * _ALL_FRACTIONS[-2:, 0] - 1, 9) @ np.linalg.inv(np.vander(2 * SCAN_FRACTIONS[:, 0] - 1))
# A scan stays this fraction of the interval away from its ends and from a jump, where a tie may give a third value.
_SCAN_MARGIN = 1e-12
# An interval is split at most this many times in a row, and into about this many pieces, by default.
_MAX_ROUNDS = 24
_MAX_PIECES = 48
_MAX_GUESSING_ROUNDS = 6  # Later rounds ignore guesses, which might otherwise be wrong for ever.

# After this many halvings, the area that a kink's remaining uncertainty adds to an integral is below rounding.
_KINK_HALVINGS = 24
# In three halvings a second difference falls 64-fold on a smooth function, and at most 16-fold at a kink.
_SMOOTH_DECAY = 32
# In two halvings it falls to half or less at a kink. If it keeps this fraction, the break is taken for a jump.
_JUMP_PERSISTENCE = 0.7
# Bisection takes over once the change on one side of a jump is below this fraction of the jump.
_MAX_SLOPE_BESIDE_JUMP = 0.1
_JUMP_HALVINGS = 45  # These locate it to rounding.
# A call's overhead equals the arithmetic for about this many points, so a few functions get several halvings in each.
_POINTS_PER_CALL = 2048
# A break that is no jump, and lies within this fraction of an end, is a singularity there, like that of a square root.
# The interval is then split at the second fraction from that end.
_SINGULARITY_DISTANCE = 2.0**-20
_SINGULARITY_SPLIT = 1 / 8


class Pieces(NamedTuple):
    """The pieces of some intervals, in no particular order.

    Attributes:
        intervals: `[pieces]`, the number of the interval that each belongs to.
        low: `[pieces]`, the lower ends.
        high: `[pieces]`, the upper ends.
        values: `[9, channels, pieces]`, the functions at the points of each piece's scan.
    """

    intervals: Array
    low: Array
    high: Array
    values: Array


def split_into_smooth_pieces(
    functions: Functions,
    channel_count: int,
    low: Array,
    high: Array,
    mass: Callable[[Array, Array, Array], Array],
    tolerance: float,
    rounding: float = 1e-13,
    max_pieces: int = _MAX_PIECES,
    guesses: Guesses | None = None,
) -> Pieces:
    """Splits the intervals from `[count]` `low` to `high` until every channel is smooth on every piece.

    Args:
        functions: The functions, which must be finite.
        channel_count: The number of functions on each interval.
        low: The lower ends.
        high: The upper ends.
        mass: Takes numbers of intervals, and lower and upper ends within them, and returns those parts' probabilities.
        tolerance: A piece is accepted once its largest seventh difference, times its probability, is at most this.
        rounding: It is also accepted if that difference is below this fraction of the function's magnitude.
        max_pieces: An interval is split no further once it has about this many pieces.
        guesses: Likely places of breaks, which save the zoom. A wrong one costs only a needless split.
    """
    intervals = np.arange(len(low))
    piece_counts = np.ones(len(low), int)
    margins = _SCAN_MARGIN * (high - low) + 2 * np.spacing(np.maximum(np.abs(low), np.abs(high)))
    scan_low, scan_high = low + margins, high - margins
    finished = []
    for round_number in range(_MAX_ROUNDS + 1):
        check_interrupt()
        is_empty = scan_low >= scan_high
        scan_low, scan_high = (np.where(is_empty, (low + high) / 2, end) for end in (scan_low, scan_high))
        points = scan_low + _ALL_FRACTIONS * (scan_high - scan_low)
        channels = np.arange(channel_count).repeat(len(intervals))
        values = functions(np.tile(intervals, channel_count), channels)(np.tile(points, channel_count))
        values = values.reshape(len(points), channel_count, -1)
        points, values, near_ends = points[:-2], values[:-2], values[-2:]

        noise = rounding * np.abs(values).max(axis=0)
        differences = np.abs(np.diff(values, 7, axis=0)).max(axis=0)
        differences = np.where(differences > noise, differences, 0)
        mismatches = np.abs(near_ends - values[0] - np.tensordot(_INTERPOLATION, values - values[0], 1))
        # A mismatch over the step is an error in the slope, which could grow into a bump before the scan's next point.
        hidden_heights = np.where(mismatches > noise, mismatches, 0) / (_SLOPE_STEP * _BUMP_DISCOUNT)
        roughness = np.maximum(differences, hidden_heights.max(axis=0))
        is_rough = (roughness.max(axis=0) > tolerance) & (piece_counts[intervals] < max_pieces)
        rough = np.flatnonzero(is_rough)
        is_rough[rough] = roughness[:, rough].max(axis=0) * mass(intervals[rough], low[rough], high[rough]) > tolerance
        is_rough &= round_number < _MAX_ROUNDS
        finished.append(Pieces(intervals[~is_rough], low[~is_rough], high[~is_rough], values[:, :, ~is_rough]))
        rough = np.flatnonzero(is_rough)
        if not len(rough):
            break

        intervals = intervals[rough]
        piece_counts += np.bincount(intervals, minlength=len(piece_counts))
        roughest = roughness[:, rough].argmax(axis=0)
        is_near_high_end = hidden_heights[1, roughest, rough] > hidden_heights[0, roughest, rough]
        # A break that only the slope at an end betrays is closed in on, by a split at the scan's point next to that
        # end. The others have been `seen` by the scan itself, and are located exactly.
        before = np.where(is_near_high_end, points[-2, rough], points[1, rough])
        after = before.copy()
        seen = np.flatnonzero(_BUMP_DISCOUNT * differences[roughest, rough] >= roughness[roughest, rough])
        if guesses and len(seen) and round_number < _MAX_GUESSING_ROUNDS:
            around = _roughest_triples(points[:, rough[seen]], values[:, roughest[seen], rough[seen]])[0]
            before[seen] = after[seen] = guesses(intervals[seen], roughest[seen], around)
            seen = seen[np.isnan(before[seen])]
        if len(seen):
            before[seen], after[seen] = locate_breaks(
                functions,
                intervals[seen],
                roughest[seen],
                points[:, rough[seen]],
                values[:, roughest[seen], rough[seen]],
            )
        splits = (before + after) / 2
        low, high = np.concatenate([low[rough], splits]), np.concatenate([splits, high[rough]])
        scan_low = np.concatenate([scan_low[rough], after + margins[intervals]])
        scan_high = np.concatenate([before - margins[intervals], scan_high[rough]])
        intervals = np.tile(intervals, 2)
    return Pieces(*(np.concatenate(field, axis=-1) for field in zip(*finished, strict=True)))


def locate_breaks(
    functions: Functions, intervals: Array, channels: Array, points: Array, values: Array
) -> tuple[Array, Array]:
    """Returns `[count]` points just before and just after the place at which to split each scanned function.

    Args:
        functions: All the functions.
        intervals: `[count]`, the intervals of those that were scanned.
        channels: `[count]`, their channels.
        points: `[9, count]`, the points of the scans.
        values: `[9, count]`, the values there.
    """

    def selected(indices: Array) -> Callable[[Array], Array]:
        return functions(intervals[indices], channels[indices])

    triples = _roughest_triples(points, values)
    everything = np.arange(len(intervals))
    is_smooth, is_jump = _zoom(selected, everything, triples, stops_at_jumps=True)
    brackets = triples[0, ::2].copy()

    jumps = np.flatnonzero(is_jump)
    if len(jumps):
        brackets[:, jumps], is_jump[jumps] = _bisect_jumps(selected(jumps), triples[:, :, jumps])
        # A kink very near an end looks like a jump, until the bisection finds none.
        false_jumps = jumps[~is_jump[jumps]]
        _zoom(selected, false_jumps, triples, stops_at_jumps=False)
        brackets[:, false_jumps] = triples[0, ::2][:, false_jumps]

    widths = points[-1] - points[0]
    fractions = (brackets.mean(axis=0) - points[0]) / widths
    is_singular = ~is_jump & (np.minimum(fractions, 1 - fractions) < _SINGULARITY_DISTANCE)
    fallback = np.where(is_smooth, 0.5, np.clip(fractions, _SINGULARITY_SPLIT, 1 - _SINGULARITY_SPLIT))
    before, after = np.where(is_smooth | is_singular, points[0] + fallback * widths, brackets)
    return before, after


def _roughest_triples(points: Array, values: Array) -> Array:
    """Returns the `[2, 3, count]` three points of each scan with the largest second difference, and their values."""
    second_differences = np.diff(values, 2, axis=0)
    # The mean stands for the function's ordinary curvature, which would otherwise hide a small break.
    first = np.abs(second_differences - second_differences.mean(axis=0)).argmax(axis=0)
    return _three_from(np.stack([points, values]), first)


def _three_from(samples: Array, first: Array) -> Array:
    """Returns three consecutive samples of each function, from `[2, points, count]` points and values."""
    return samples[:, first + np.arange(3)[:, None], np.arange(len(first))]


def _zoom(
    selected: Callable[[Array], Callable[[Array], Array]], active: Array, triples: Array, stops_at_jumps: bool
) -> tuple[Array, Array]:
    """Repeatedly halves the spacing of three points, and keeps the three with the largest second difference.

    Args:
        selected: Returns the functions with the given indices.
        active: The indices of those to work on.
        triples: `[2, 3, count]`, the points and their values. They are updated in place.
        stops_at_jumps: Whether to leave a function as soon as it appears to jump.

    Returns:
        Two `[count]` masks: of the functions that proved smooth, and of those that appear to jump.
    """
    is_smooth, is_jump = np.zeros((2, triples.shape[-1]), bool)
    current = triples[:, :, active]
    sizes = np.abs(np.diff(current[1], 2, axis=0))  # the second differences so far, with a row for each halving
    function = None
    for halving in range(1, _KINK_HALVINGS + 1):
        if not len(active):
            break
        function = function or selected(active)
        samples = np.empty((2, 5, len(active)))
        samples[:, ::2] = current
        samples[0, 1::2] = (current[0, :-1] + current[0, 1:]) / 2
        samples[1, 1::2] = function(samples[0, 1::2])
        second_differences = np.abs(samples[1, :-2] - 2 * samples[1, 1:-1] + samples[1, 2:])
        current = _three_from(samples, second_differences.argmax(axis=0))
        sizes = np.vstack([sizes[-3:], second_differences.max(axis=0)])
        if halving in (3, 6):  # Later, the second differences of a smooth function may be only rounding.
            is_smooth[active] = _SMOOTH_DECAY * sizes[-1] < sizes[0]
        if stops_at_jumps and halving >= 2:
            smaller_change = np.abs(current[1, 1:] - current[1, :-1]).min(axis=0)
            is_one_sided = smaller_change < _MAX_SLOPE_BESIDE_JUMP * sizes[-1]
            is_jump[active] = is_one_sided & (sizes[-1] > _JUMP_PERSISTENCE * sizes[-3])
        is_done = is_smooth[active] | is_jump[active] | (halving == _KINK_HALVINGS)
        if is_done.any():
            triples[:, :, active[is_done]] = current[:, :, is_done]
            active, current, sizes, function = active[~is_done], current[:, :, ~is_done], sizes[:, ~is_done], None
    return is_smooth, is_jump


def _bisect_jumps(function: Callable[[Array], Array], triples: Array) -> tuple[Array, Array]:
    """Returns `[2, count]` brackets around the largest change of each function, and whether that is really a jump."""
    count = triples.shape[-1]
    columns = np.arange(count)
    halvings_per_call = next(
        halvings for halvings in (5, 3, 1) if halvings == 1 or count * 2**halvings <= _POINTS_PER_CALL
    )
    inner_steps = np.arange(1, 2**halvings_per_call)[:, None]
    first_changes = np.abs(np.diff(triples[1], axis=0))
    cells = first_changes.argmax(axis=0)
    low, low_values = triples[:, cells, columns]
    high, high_values = triples[:, cells + 1, columns]
    spacing = high - low
    for _ in range(_JUMP_HALVINGS // halvings_per_call):
        spacing = spacing / 2**halvings_per_call
        inner_values = function(low + inner_steps * spacing)
        if halvings_per_call == 1:
            (middle_values,) = inner_values
            cells = np.abs(high_values - middle_values) > np.abs(middle_values - low_values)
            low_values = np.where(cells, middle_values, low_values)
            high_values = np.where(cells, high_values, middle_values)
        else:
            values = np.vstack([low_values, inner_values, high_values])
            cells = np.abs(values[1:] - values[:-1]).argmax(axis=0)
            low_values, high_values = values[cells, columns], values[cells + 1, columns]
        low = low + cells * spacing
    # A tie gives a value halfway up the jump, so that only half of it may be left.
    is_jump = np.abs(high_values - low_values) > first_changes.max(axis=0) / 4
    return np.stack([low, low + spacing]), is_jump
