"""Finds the fastest way of calling a utility that gives the right payoffs."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array
from sisams_tf.probing.black_box import BlackBox
from sisams_tf.probing.checks import describe, explain, remedy
from sisams_tf.probing.returns import payoffs_of
from sisams_tf.probing.tensor_utility import TensorUtility
from sisams_tf.probing.utility import Layout, Utility, side_by_side

_ROWS, _COLUMNS = 5, 7
"""The first batch's shape. Unusual numbers make a reduction over the wrong axis show in the payoff's shape."""
_BATCH_SLACK = 1e-5
"""A share of the payoffs' size. Batches may sum in another order, even in float32."""
_MOST_PLAYERS_TRACED = 20
"""With more, tracing takes longer than NumPy takes to find a pure equilibrium."""
_BATCHED = (Layout.BROADCAST, Layout.EXPANDED, Layout.FLAT)


class Calling(NamedTuple):
    utility: Utility
    graph: Any
    """Its traced graph, or None for a black box."""
    notice: str | None


class _Unrepeatable(InputError):
    """No other way of calling can mend this."""


def find_calling(game: Game) -> Calling:
    """Tries each way that the game's flags allow, fastest first."""
    rng = np.random.default_rng(0)
    actions = [rng.permutation(space.sample(rng, _COLUMNS))[None] for space in game.spaces]
    actions[0] = game.spaces[0].sample(rng, _ROWS)[:, None]
    failures: list[Exception] = []
    uses_tensorflow = not game.black_box and _uses_tensorflow(game, actions)
    for utility in _ways(game, uses_tensorflow):
        # In TensorFlow code, wrong payoffs on a batch are a mistake to report, not a style to follow.
        mistaken = uses_tensorflow and any(isinstance(failure, InputError) for failure in failures)
        if mistaken and utility.layout not in _BATCHED:
            continue
        try:
            graph = _tried(utility, actions)
        except _Unrepeatable:
            raise
        except Exception as error:
            failures.append(error)
            continue
        if isinstance(utility, BlackBox):
            utility.measure_cost(side_by_side(actions))
        return Calling(utility, graph, _notice(utility) if failures else None)
    raise explain(next((failure for failure in failures if not remedy(failure)), failures[0])) from None


def _ways(game: Game, uses_tensorflow: bool) -> Iterator[Utility]:
    batched = _BATCHED if game.vectorized else ()
    single = (Layout.SINGLE,) if game.may_go_singly else ()
    skips_tracing = game.players > _MOST_PLAYERS_TRACED and game.may_take_arrays and not uses_tensorflow
    if not (game.black_box or skips_tracing):
        for layout in (*batched, *single):
            yield from (TensorUtility(game, layout, repaired) for repaired in (False, True))
    if game.may_take_arrays:
        is_scalar = not any(space.shape for space in game.spaces)
        plain = (Layout.BRANCHING, Layout.FLOATS) if is_scalar and game.vectorized and single else ()
        yield from (BlackBox(game, layout) for layout in (*batched, *plain, *single))


def _uses_tensorflow(game: Game, actions: Sequence[Array]) -> bool:
    """False if it turns one profile in NumPy into plain numbers."""
    profile = [action[0, 0].reshape(space.shape).copy()[()] for action, space in zip(actions, game.spaces, strict=True)]
    try:
        with np.errstate(all="ignore"):
            return any(map(tf.is_tensor, payoffs_of(game, profile, 0, ())))
    except Exception:
        return True


def _tried(utility: Utility, actions: Sequence[Array]) -> Any:
    """The utility's graph, if it has one. Raises if this way of calling fails, or gives wrong payoffs."""
    graph = None
    if isinstance(utility, TensorUtility):  # eager tensors would let NumPy calls through
        graph = utility.traced([tf.constant(own) for own in actions]).graph
    if utility.singly and utility.black_box:
        actions = [action[:2, :2] for action in actions]
    payoffs = utility.as_called(actions)
    if not np.array_equal(payoffs, utility.as_called(actions), equal_nan=True):
        source = "np.random.default_rng(seed)" if utility.black_box else "tf.random.stateless_normal([], seed)"
        raise _Unrepeatable(
            "The utility gave two different payoffs for the same actions; give it an argument named seed, "
            f"and draw all its noise from that, as in {source}."
        )
    if not utility.singly:
        _require_agreement(utility, actions, payoffs)
    return graph


def _require_agreement(utility: Utility, actions: Sequence[Array], batched: Array) -> None:
    finite = np.nan_to_num(batched, nan=0, posinf=0, neginf=0)
    slack = _BATCH_SLACK * np.ptp(finite, axis=(1, 2)) + 1e-12 * np.abs(finite).max(axis=(1, 2))
    for row, column in np.ndindex(_ROWS, 2):
        points = [actions[0][row, 0], *(action[0, column] for action in actions[1:])]
        alone, among = _alone(utility, points), batched[:, row, min(column, batched.shape[2] - 1)]
        for player in np.flatnonzero(~np.isclose(alone, among, rtol=0, atol=slack, equal_nan=True)):
            if utility.game.stochastic and _noise_follows_batch(utility, actions):
                # Single calls give every profile the same draw: common random numbers.
                raise ValueError("its noise takes the batch's shape, so an action cannot share its draw")
            raise InputError(
                f"Player {player}'s payoff at the actions ({describe(utility.game.spaces, points)}) is "
                f"{alone[player]:.6g} alone but {among[player]:.6g} in a batch; a reduction probably forgot its "
                "axis, so give each sum, mean, max or norm axis=-1."
            )


def _alone(utility: Utility, points: Sequence[Array]) -> Array:
    """The payoffs of one profile; from Python floats if the utility takes them, since its author had those in mind."""
    game = utility.game
    if game.may_go_singly and not (game.black_box or game.stochastic or any(space.shape for space in game.spaces)):
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            payoffs = payoffs_of(game, [point.item() for point in points], 0, ())
            if all(isinstance(payoff, int | float) and np.isfinite(payoff) for payoff in payoffs):
                return np.array(payoffs, float)
    return utility.arrays([point[None, None] for point in points])[:, 0, 0]


def _noise_follows_batch(utility: Utility, actions: Sequence[Array]) -> bool:
    """Whether copies of one profile get different payoffs within a batch. A forgotten axis cannot cause that."""
    copies = utility.arrays([np.tile(action[:1, :1], (_ROWS, _COLUMNS, 1)) for action in actions])
    return not np.allclose(copies, copies[:, :1, :1], rtol=1e-12, atol=0, equal_nan=True)


def _notice(utility: Utility) -> str | None:
    """What would be faster, where the flags did not ask for the way that was found."""
    game = utility.game
    if utility.layout not in _BATCHED and game.vectorized and utility.black_box:
        return (
            "The utility is written for one profile at a time, so it runs in Python; on whole arrays, with tf.where, "
            "tf.maximum and tf.exp for if, max and math.exp, and x[..., 0] for x[0], it would be faster."
        )
    if utility.black_box and not game.black_box:
        return (
            "The utility cannot take tensors, so it is called with NumPy; with tf functions (tf.exp for np.exp) it "
            "would be faster. Declare Game(..., black_box=True) to keep it as it is."
        )
    return None
