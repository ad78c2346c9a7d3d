"""Finds the mistakes that people make in a utility, and names the player, the action and the fix."""

import re
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from sisams_tf.core.errors import InputError, summarise, user_location
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array, Space
from sisams_tf.probing.utility import NO_SEED, Utility

_ROWS, _COLUMNS = 5, 7
"""The first batch's shape. Unusual numbers make a reduction over the wrong axis show in the payoff's shape."""
_NUDGE = 1e-9
"""The share of the way inward at which an undefined payoff is read instead."""
_BATCH_SLACK = 1e-6
"""A share of the payoffs' spread. Batches may sum in another order, even in float32."""
_REMEDIES = {
    r"to a numpy array|attribute 'numpy'|must be real number|Tensor' object cannot be interpreted|float\(\) argument": (
        "passes an action to NumPy or math, which TensorFlow cannot follow",
        "use tf functions (tf.exp for np.exp), or declare Game(..., black_box=True)",
    ),
    r"as a Python `bool`": (
        "uses an action in a Python if, min or max",
        "use tf.where, tf.minimum or tf.maximum, or declare Game(..., black_box=True, vectorized=False)",
    ),
    r"(?s)float32.*float64|float64.*float32|double tensor.*float tensor|float tensor.*double tensor": (
        "mixes float32 constants with its float64 actions",
        "write constants as Python numbers or with dtype=x.dtype, and cast with tf.cast(..., x.dtype)",
    ),
    r"truth value of an array|length-1 arrays|0-dimensional arrays": (
        "cannot take a batch of actions",
        "declare Game(..., black_box=True, vectorized=False)",
    ),
    r"positional argument": ("does not take one action per player", "give it one argument for each space"),
}


def describe(spaces: Sequence[Space], points: Sequence[Array]) -> str:
    """A profile as the user would write it."""
    return ", ".join(
        np.array2string(point.reshape(space.shape), precision=4, separator=", ", threshold=8, max_line_width=10**6)
        for space, point in zip(spaces, points, strict=True)
    )


def nudge(space: Space, points: Array, player: int) -> Array:
    """Moves points a hair toward the interior, by a different path for each player so that ties break."""
    target = space.from_cube(0.1 + 0.8 * ((np.arange(1, space.dim + 1)[None] * 0.618 + player * 0.414) % 1))
    return space.project(points + _NUDGE * (target - points))


def undefined_payoff(spaces: Sequence[Space], player: int, points: Sequence[Array], value: float) -> InputError:
    return InputError(
        f"Player {player}'s payoff is {value} at and around the actions ({describe(spaces, points)}); narrow the "
        "spaces to where it is defined, or guard the formula, as in tf.sqrt(tf.maximum(x, 0))."
    )


def explain(error: Exception) -> InputError:
    """Turns an exception from inside a utility into one line."""
    if isinstance(error, InputError):
        return error
    for pattern, (cause, fix) in _REMEDIES.items():
        if re.search(pattern, str(error)):
            return InputError(f"The utility{user_location(error)} {cause}; {fix}.")
    return InputError(f"The utility{user_location(error)} failed with {summarise(error)}. Correct it and run again.")


def checked_utility(game: Game) -> Utility:
    """The game's utility, in a form that is known to give right answers on batches."""
    rng = np.random.default_rng(0)
    actions = [space.sample(rng, _COLUMNS)[None] for space in game.spaces]
    actions[0] = game.spaces[0].sample(rng, _ROWS)[:, None]
    try:
        utility = _first_that_runs(game, actions)
        if not np.array_equal(utility.arrays(actions), utility.arrays(actions), equal_nan=True):
            source = "np.random.default_rng(seed)" if game.black_box else "tf.random.stateless_normal([], seed)"
            raise InputError(
                "The utility gave two different payoffs for the same actions; give it an argument named seed, "
                f"and draw all its noise from that, as in {source}."
            )
        disagreement = _batch_disagreement(utility, actions)
        if disagreement and game.stochastic and _noise_follows_batch(utility, actions):
            # Mapping over single profiles gives every profile the same draw: common random numbers.
            utility = Utility(game, singly=True)
            disagreement = _batch_disagreement(utility, actions)
    except Exception as error:
        raise explain(error) from None
    if disagreement:
        raise InputError(disagreement)
    return utility


def _first_that_runs(game: Game, actions: Sequence[Array]) -> Utility:
    try:
        return _exercised(Utility(game), actions)
    except InputError:
        raise
    except Exception:
        return _exercised(Utility(game, expand=True), actions)


def _exercised(utility: Utility, actions: Sequence[Array]) -> Utility:
    if not utility.game.black_box:  # eager tensors would let NumPy calls through
        tf.function(utility.tensors, autograph=False).get_concrete_function(
            [tf.constant(action) for action in actions], tf.constant(NO_SEED)
        )
    utility.arrays(actions)
    return utility


def _noise_follows_batch(utility: Utility, actions: Sequence[Array]) -> bool:
    """Whether copies of one profile get different payoffs within a batch. A forgotten axis cannot cause that."""
    copies = utility.arrays([np.tile(action[:1, :1], (_ROWS, _COLUMNS, 1)) for action in actions])
    return not np.allclose(copies, copies[:, :1, :1], rtol=1e-12, atol=0, equal_nan=True)


def _batch_disagreement(utility: Utility, actions: Sequence[Array]) -> str | None:
    batched = utility.arrays(actions)
    finite = np.nan_to_num(batched, nan=0, posinf=0, neginf=0)
    slack = _BATCH_SLACK * np.ptp(finite, axis=(1, 2)) + 1e-12 * np.abs(finite).max(axis=(1, 2))
    for row, column in np.ndindex(_ROWS, 2):
        points = [actions[0][row, 0], *(action[0, column] for action in actions[1:])]
        alone = utility.arrays([point[None, None] for point in points])[:, 0, 0]
        among = batched[:, row, min(column, batched.shape[2] - 1)]
        for player in np.flatnonzero(~np.isclose(alone, among, rtol=0, atol=slack, equal_nan=True)):
            return (
                f"Player {player}'s payoff at the actions ({describe(utility.game.spaces, points)}) is "
                f"{alone[player]:.6g} alone but {among[player]:.6g} in a batch; a reduction probably forgot its "
                "axis, so give each sum, mean, max or norm axis=-1."
            )
    return None


def finite_payoffs(utility: Utility, points: Sequence[Array], seed: Array = NO_SEED) -> tuple[Array, str | None]:
    """`[players, count]` payoffs of paired rows of `points`, and a notice if isolated ones had to be stepped around."""
    spaces = utility.game.spaces

    def call(rows: Sequence[Array]) -> Array:
        try:
            return utility.arrays([row[None] for row in rows], seed)[:, 0]
        except Exception as error:
            raise explain(error) from None

    payoffs = call(points)
    broken = ~np.isfinite(payoffs)
    if not broken.any():
        return payoffs, None
    beside = call([nudge(spaces[player], rows, player) for player, rows in enumerate(points)])
    for player, row in np.argwhere(broken & ~np.isfinite(beside)):
        raise undefined_payoff(spaces, player, [rows[row] for rows in points], beside[player, row])
    player, row = np.argwhere(broken)[0]
    notice = (
        f"Player {player}'s payoff is {payoffs[player, row]} at the isolated actions "
        f"({describe(spaces, [rows[row] for rows in points])}); the payoff just beside them is used instead."
    )
    return np.where(broken, beside, payoffs), notice
