"""How much a payoff varies near an action, leaving out the penalties that wall it in."""

import numpy as np

from sisams_tf.core.spaces import Array

LENGTHS = 4.0 ** np.arange(-8, 1)
"""Shares of a move. Short ones see what lies before a wall."""
IN_PROPORTION = 32
"""A range may be this many times the variation before it is put down to a penalty or a pole."""
_WALL = 100
"""A change that grows by more than this from one length to the next has met a wall. A square grows by 16."""


def gentler_side(changes: Array) -> Array:
    """The change over a whole move, or up to a wall, on the side where that is less; 0 if there is none.

    `changes` is `[..., sides, LENGTHS]`, and inf where nothing has changed yet.
    """
    # Near a peak a change grows as the square of the move, so each length gives an estimate for the whole move.
    whole = (changes / LENGTHS**2).min(axis=-1)
    meets_wall = np.isfinite(changes[..., 1:]) & (changes[..., 1:] > _WALL * changes[..., :-1])
    before_wall = np.where(meets_wall, changes[..., :-1], np.inf).min(axis=-1)
    is_walled = meets_wall.any(axis=-1)
    roomier = np.where(is_walled, before_wall, 0).max(axis=-1)
    effects = np.minimum(np.where(is_walled, np.inf, whole).min(axis=-1), np.where(roomier > 0, roomier, np.inf))
    return np.where(np.isfinite(effects), effects, 0)
