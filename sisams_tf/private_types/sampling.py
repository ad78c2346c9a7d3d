"""Draws the state, the types and the actions of a game with private types, as arguments of an ex post function.

Such a function takes each player's action, then the type of each player who has one, and then the state if there is
one. Here its arguments are held in a dict by their *places* in that list, each as a `[dim, ...]` array.
"""

import functools
from collections.abc import Sequence

import numpy as np
import scipy

from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.prior import Prior

Arguments = dict[int, Array]


def player_arguments(prior: Prior, player: int, actions: Array, positions: Array) -> Arguments:
    """Returns a player's `[dim, ...]` actions and, if it has a type, the types at its positions."""
    if not prior.has_type[player]:
        return {player: actions}
    type_place = len(prior.types) + sum(prior.has_type[:player])
    return {player: actions, type_place: prior.types[player].types_at(positions)[None]}


def state_arguments(prior: Prior, states: Array) -> Arguments:
    """Returns the states at these positions, or nothing if the game has no state."""
    return {len(prior.types) + sum(prior.has_type): prior.state.types_at(states)[None]} if prior.has_state else {}


def as_batch(arguments: Arguments) -> list[Array]:
    """Returns `[dim, count]` or `[dim, rows, count]` arguments as the `[rows or 1, count, dim]` list of a `Utility`."""
    ordered = [arguments[place] for place in range(len(arguments))]
    return [array.T[None] if array.ndim == 2 else array.transpose(1, 2, 0) for array in ordered]


@functools.lru_cache(maxsize=8)
def sobol_points(dim: int, count: int, seed: int) -> Array:
    """Returns `[dim, count]` scrambled Sobol points."""
    return np.asarray(scipy.stats.qmc.Sobol(dim, bits=52, rng=np.random.default_rng(seed)).random(count).T)


def draw_players(
    prior: Prior, strategies: Sequence[Curves], players: Sequence[int], states: Array, levels: Array, variant: int = 0
) -> Arguments:
    """Returns the state, and the types and actions of some players, by inverse transform sampling.

    Args:
        prior: The distribution of the types.
        strategies: Every player's strategy.
        players: The players to draw.
        states: `[count]`, the positions of the state.
        levels: `[2 * len(players), count]` uniform numbers. The first half draws the types, and the second half chooses
            among the actions of a type that mixes.
        variant: The variant of the strategies.
    """
    arguments = state_arguments(prior, states)
    for player, type_levels, mixing_levels in zip(players, levels, levels[len(players) :], strict=False):
        positions = prior.types[player].quantile(type_levels, states)
        actions = strategies[player].actions_at(positions, mixing_levels, variant)
        arguments |= player_arguments(prior, player, actions, positions)
    return arguments


def sample_plays(prior: Prior, strategies: Sequence[Curves], count: int, seed: int) -> list[Array]:
    """Returns `count` quasi-random plays of the game, as a batch with one row."""
    levels = sobol_points(2 * len(strategies) + 1, count, seed)
    states = prior.state.quantile(levels[0], np.zeros(()))
    return as_batch(draw_players(prior, strategies, range(len(strategies)), states, levels[1:]))
