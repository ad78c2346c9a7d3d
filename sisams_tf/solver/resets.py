"""Particle resetting: atoms that have lost their weight start again where the best responses are."""

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Strategy

_SHARE = 8


def reset_particles(strategy: Strategy, responses: Array) -> Strategy:
    """Moves the lightest atoms, at most one in eight and only those well below average weight, to `responses`."""
    points, weights = strategy.points.copy(), strategy.probabilities.copy()
    lightest = np.argsort(weights)[: min(len(responses), max(1, len(weights) // _SHARE))]
    lightest = lightest[weights[lightest] < 0.25 / len(weights)]
    points[lightest], weights[lightest] = responses[: len(lightest)], 0.25 / len(weights)
    return Strategy(points, weights / weights.sum())
