"""Calls the user's function, and reads what it returns as one payoff per player."""

import functools
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from sisams_tf.core.errors import InputError
from sisams_tf.core.game import Game


def payoffs_of(game: Game, actions: Sequence[Any], seed: Any, batch: tuple[int, ...]) -> Sequence[Any]:
    """`actions` have the shapes that the utility takes, with leading axes that broadcast to `batch`."""
    function = functools.partial(game.utility, seed=seed) if game.stochastic else game.utility
    result = function(*actions)
    if type(result) is tuple and len(result) == len(actions) and isinstance(result[0], float) and not batch:
        return result  # a single profile, for which the checks below would cost more than the call
    payoffs = _listed(result, game.players, batch)
    if game.symmetric and len(payoffs) == 1:
        for seat in range(1, game.players):
            payoffs = [*payoffs, *_listed(function(actions[seat], *actions[:seat], *actions[seat + 1 :]), 1, batch)]
    _require_one_per_player(payoffs, game.players, batch)
    return payoffs


def _shape(value: Any) -> tuple[int | None, ...]:
    shape = getattr(value, "shape", ())
    return () if isinstance(shape, tf.TensorShape) and shape.rank is None else tuple(shape)


def _listed(result: Any, players: int, batch: tuple[int, ...]) -> Sequence[Any]:
    if result is None:
        raise InputError("The utility returned nothing; end it with a return of one payoff per player.")
    if isinstance(result, tuple | list):
        return result
    if hasattr(result, "__next__"):
        return list(result)
    shape = _shape(result)
    stacked = len(shape) == len(batch) + 1 and shape[0] == players
    return [result[player] for player in range(players)] if stacked else [result]


def _require_one_per_player(payoffs: Sequence[Any], players: int, batch: tuple[int, ...]) -> None:
    if len(payoffs) != players:
        cause = f"player {len(payoffs)} has none" if len(payoffs) < players else f"there is no player {players}"
        raise InputError(
            f"The utility returned {len(payoffs)} payoff{'s' * (len(payoffs) != 1)} for {players} "
            f"player{'s' * (players != 1)}, so {cause}; return a tuple with one payoff per player"
            f"{', or use Game.zero_sum' if (len(payoffs), players) == (1, 2) else ''}."
        )
    for player, payoff in enumerate(payoffs):
        shape = _shape(payoff)
        if shape in ((), batch):
            continue
        if len(shape) != len(batch) or any(a not in (None, 1, b) for a, b in zip(shape, batch, strict=True)):
            raise InputError(
                f"Player {player}'s payoff has shape {list(shape)} for a batch of actions of shape {list(batch)}; "
                "return one number per profile: index actions as x[..., 0] and reduce them with axis=-1."
            )
