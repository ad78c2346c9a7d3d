"""The range of each player's payoffs over given spaces."""

from collections.abc import Sequence

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.probing.probes import payoff_draws, probe_points
from sisams_tf.probing.utility import Utility

_POINTS, _SINGLE_POINTS, _SLOW_POINTS = 1024, 128, 16
"""Profiles of each kind; fewer where each is a Python call."""
_NEAR_EDGE, _POLE, _BULK = 1e-4, 3, (0.01, 0.99)
"""A range that falls by this factor this close to the boundary comes from a pole, and these quantiles replace it."""


def measure_ranges(utility: Utility, spaces: Sequence[Space]) -> Array:
    """Each player's payoff range over bounded `spaces`. It errs on the small side, which makes verdicts stricter."""
    count = utility.afford(_SINGLE_POINTS if utility.singly and utility.black_box else _POINTS, _SLOW_POINTS)
    edges, rng = probe_points(utility, spaces, count), np.random.default_rng(0)
    inner = [rng.permutation(space.sample(rng, count)) for space in spaces]
    near_edges = [space.project(a + _NEAR_EDGE * (b - a)) for space, a, b in zip(spaces, edges, inner, strict=True)]
    draws = payoff_draws(utility, [np.vstack(parts) for parts in zip(inner, near_edges, edges, strict=True)])
    payoffs = draws.mean(axis=0)
    ranges = np.ptp(payoffs, axis=-1)
    # A pole on a boundary or a tie must not loosen the tolerance. It shows as a range that collapses just beside it.
    bulk = np.diff(np.quantile(payoffs[:, :count], _BULK, axis=-1), axis=0)[0]
    ranges = np.where((ranges > _POLE * np.ptp(payoffs[:, : 2 * count], axis=-1)) & (bulk > 0), bulk, ranges)
    if len(draws) > 1:  # nor must noise
        noise = (draws - draws.mean(axis=-1, keepdims=True)).var(axis=0, ddof=1).mean(axis=-1) / len(draws)
        ranges *= np.sqrt(np.clip(1 - noise / np.maximum(payoffs.var(axis=-1), 1e-300), 1e-4, 1))
    # For constant payoffs, a floor keeps rounding from counting as regret.
    return np.maximum(ranges, np.maximum(1e-13 * np.abs(payoffs).max(axis=-1), 1e-100))
