"""The fixed profiles at which a game is measured."""

from collections.abc import Sequence

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.probing.checks import finite_payoffs
from sisams_tf.probing.utility import Utility

PROBES = 256
"""Profiles that a check looks at: enough to find a fault that fills 1% of the space."""
_DRAWS = 32
"""Enough seeds to tell a noisy payoff's mean from its noise."""


def probe_points(spaces: Sequence[Space], count: int = PROBES) -> list[Array]:
    """A fixed set of profiles, as paired rows, with corners, centres and ties among them."""
    rng = np.random.default_rng(0)
    points = [rng.permutation(space.cover(rng, count)) for space in spaces]
    for space, rows in zip(spaces, points, strict=True):
        middle = space.from_cube(np.full((1, space.dim), 0.5))
        rows[:4] = space.project(np.vstack([middle - space.widths, middle + space.widths, middle, 0 * middle]))
        if space == spaces[0]:
            rows[4:12] = points[0][4:12]
    return points


def payoff_draws(utility: Utility, points: Sequence[Array]) -> Array:
    """`[draws, players, count]`; a deterministic utility needs one draw."""
    count = _DRAWS if utility.game.stochastic else 1
    return np.stack([finite_payoffs(utility, points, np.array([0, draw], np.int32))[0] for draw in range(count)])
