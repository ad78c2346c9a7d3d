"""The fixed profiles at which a game is measured."""

from collections.abc import Sequence

import numpy as np

from sisams_tf.core.spaces import Array, Box, Space
from sisams_tf.probing.checks import finite_payoffs
from sisams_tf.probing.utility import Utility

_PROBES = (256, 16)
"""Profiles that a check looks at: enough to find a fault that fills 1% of the space, unless the utility is slow."""
_DRAWS = (32, 4)
"""Enough seeds to tell a noisy payoff's mean from its noise."""


def probe_points(utility: Utility, spaces: Sequence[Space], count: int | None = None) -> list[Array]:
    """A fixed set of profiles, as paired rows, with corners, centres and ties among them."""
    rng, count = np.random.default_rng(0), count or utility.afford(*_PROBES)
    points = [rng.permutation(space.cover(rng, count)) for space in spaces]
    for space, rows in zip(spaces, points, strict=True):
        middle = space.from_cube(np.full((1, space.dim), 0.5))
        rows[:4] = space.project(np.vstack([middle - space.widths, middle + space.widths, middle, 0 * middle]))
        if can_tie(space, spaces[0]):
            rows[4:12] = points[0][4:12] if space == spaces[0] else space.project(points[0][4:12])
    return points


def can_tie(space: Space, other: Space) -> bool:
    return (space.dim == other.dim and isinstance(space, Box) and isinstance(other, Box)) or space == other


def payoff_draws(utility: Utility, points: Sequence[Array]) -> Array:
    """`[draws, players, count]`; a deterministic utility needs one draw."""
    count = utility.afford(*_DRAWS) if utility.game.stochastic else 1
    return np.stack([finite_payoffs(utility, points, np.array([0, draw], np.int32))[0] for draw in range(count)])
