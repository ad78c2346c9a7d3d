"""Measures a game's scale and detects structure that the solver can use."""

from collections.abc import Sequence

import numpy as np

from sisams_tf.core.checks import describe, finite_payoffs
from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.utility import Utility

_DRAWS = 32


def probe_points(spaces: Sequence[Space], count: int) -> list[Array]:
    """A fixed set of profiles, as paired rows, with corners, centres and ties among them."""
    rng = np.random.default_rng(0)
    points = [rng.permutation(space.cover(rng, count)) for space in spaces]
    for space, rows in zip(spaces, points, strict=True):
        middle = space.from_cube(np.full((1, space.dim), 0.5))
        rows[:4] = space.project(np.vstack([middle - space.widths, middle + space.widths, middle, 0 * middle]))
        if space == spaces[0]:
            rows[4:12] = points[0][4:12]
    return points


def _draws(utility: Utility, points: Sequence[Array]) -> Array:
    """`[draws, players, count]`; a deterministic utility needs one draw."""
    count = _DRAWS if utility.game.stochastic else 1
    return np.stack([finite_payoffs(utility, points, np.array([0, draw], np.int32))[0] for draw in range(count)])


def measure_ranges(utility: Utility, spaces: Sequence[Space]) -> Array:
    """Each player's payoff range over bounded `spaces`. It errs on the small side, which makes verdicts stricter."""
    count, rng = 128 if utility.singly and utility.game.black_box else 1024, np.random.default_rng(0)
    edges = probe_points(spaces, count)
    inner = [rng.permutation(space.sample(rng, count)) for space in spaces]
    near_edges = [space.project(a + 1e-4 * (b - a)) for space, a, b in zip(spaces, edges, inner, strict=True)]
    draws = _draws(utility, [np.vstack(parts) for parts in zip(inner, near_edges, edges, strict=True)])
    payoffs = draws.mean(axis=0)
    ranges = np.ptp(payoffs, axis=-1)
    # A pole on a boundary or a tie must not loosen the tolerance. It shows as a range that collapses just beside it.
    bulk = np.diff(np.quantile(payoffs[:, :count], [0.01, 0.99], axis=-1), axis=0)[0]
    ranges = np.where((ranges > 3 * np.ptp(payoffs[:, : 2 * count], axis=-1)) & (bulk > 0), bulk, ranges)
    if len(draws) > 1:  # nor must noise
        noise = (draws - draws.mean(axis=-1, keepdims=True)).var(axis=0, ddof=1).mean(axis=-1) / len(draws)
        ranges *= np.sqrt(np.clip(1 - noise / np.maximum(payoffs.var(axis=-1), 1e-300), 1e-4, 1))
    # For constant payoffs, a floor keeps rounding from counting as regret.
    return np.maximum(ranges, np.maximum(1e-13 * np.abs(payoffs).max(axis=-1), 1e-100))


def find_asymmetry(utility: Utility, ranges: Array) -> str | None:
    """Why the players cannot be interchanged, or None if they can."""
    spaces, players = utility.game.spaces, utility.game.players
    for player, space in enumerate(spaces):
        if space != spaces[0]:
            return f"player {player}'s space is {space} and player 0's is {spaces[0]}"
    # Undefined payoffs are nudged differently for each player, so they say nothing about symmetry.
    points = probe_points(spaces, 256)
    defined = np.isfinite(utility.arrays([rows[None] for rows in points])).all(axis=(0, 1))
    points = [rows[defined] for rows in points]
    original = _draws(utility, points)
    swap, cycle = [1, 0, *range(2, players)], [*range(1, players), 0]  # these two generate every permutation
    for order in (swap, cycle) if players > 1 else ():
        gaps = _draws(utility, [points[player] for player in order]) - original[:, order]
        slack = 1e-9 * ranges[order, None] + 1e-14 * np.abs(original[0, order]) + 7 * gaps.std(axis=0) / _DRAWS**0.5
        for seat, row in np.argwhere(np.abs(gaps.mean(axis=0)) > slack):
            return (
                f"player {order[seat]}'s payoff at the actions ({describe(spaces, [rows[row] for rows in points])}) "
                f"changes by {gaps[:, seat, row].mean():.3g} when the players change seats"
            )
    return None


def zero_sum_units(utility: Utility, ranges: Array) -> Array | None:
    """Payoff units in which a two-player game is zero-sum up to terms that depend on one action alone, if any."""
    if utility.game.players != 2:
        return None
    rng = np.random.default_rng(0)
    x, y = (space.sample(rng, 32) for space in utility.game.spaces)
    if utility.game.spaces[0] == utility.game.spaces[1]:
        y[:4] = x[:4]  # a game can be zero-sum everywhere but at ties
    table = utility.arrays([x[:, None], y[None]]) / ranges[:, None, None]
    first, second = np.diff(np.diff(table, axis=1), axis=2)  # what is left is the interaction
    sizes = np.array([np.linalg.norm(first), np.linalg.norm(second)])
    if not sizes.min() > 1e-6 or np.linalg.norm(first / sizes[0] + second / sizes[1]) > 1e-6:
        return None
    return ranges * sizes / sizes.max()
