import numpy as np

from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Box


def glicksberg_gross() -> Game:
    """A rational payoff on the unit square whose only equilibrium has a density. The value is 4 / pi.

    >>> glicksberg_gross().utility(1, 0)
    (2.0, -2.0)
    """
    return Game.zero_sum(
        [Box(0, 1)] * 2,
        lambda x, y: (1 + x) * (1 + y) * (1 - x * y) / (1 + x * y) ** 2,
        exact_cdf=lambda _, actions: 4 / np.pi * np.arctan(np.sqrt(actions)),
    )
