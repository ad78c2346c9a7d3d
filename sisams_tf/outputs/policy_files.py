"""Converts a strategy, or a `Policy`, to and from one player's part of a solution file."""

from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.metagame.user_strategies import parse_strategy
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.distributions import Marginal
from sisams_tf.private_types.policy import Policy


def strategy_document(strategy: Strategy, with_spreads: bool = False) -> dict[str, Any]:
    """Returns a strategy's actions and probabilities, as a file holds them."""
    document = {"actions": strategy.actions.tolist()}
    if strategy.labels:
        document["labels"] = strategy.labels  # this is for people to read, and is not read back
    document["probabilities"] = strategy.probabilities.tolist()
    if strategy.kinds:
        document["kinds"] = strategy.kinds
    if with_spreads:
        document["spreads"] = strategy.spreads.tolist()
    return document


def policy_document(policy: Policy) -> dict[str, Any]:
    """Returns "by_type", with a strategy for each of finitely many types, or a continuous one's "branches"."""
    if policy.finite_strategies:
        pairs = zip(policy.marginal.distribution.stored_values or (), policy.finite_strategies, strict=True)
        return {
            "by_type": [
                {"type": value} | strategy_document(strategy, strategy.has_stretches) for value, strategy in pairs
            ]
        }
    return {"branches": policy.curves.to_json_list(), "action_shape": policy.action_shape, "kinds": policy.kinds}


def parse_policy(document: dict[str, Any], marginal: Marginal, field: str) -> Policy:
    """Inverts `policy_document`. `field` names the player in error messages."""
    try:
        if marginal.is_finite:
            entries = document["by_type"]
            if [entry["type"] for entry in entries] != marginal.distribution.stored_values:
                raise ValueError("by_type does not list the prior's types in order")
            return Policy.from_strategies(
                marginal, [parse_strategy(entry, f"{field}.by_type[{index}]") for index, entry in enumerate(entries)]
            )
        curves = Curves.from_json_list(document["branches"])
        kinds = tuple(kind if isinstance(kind, str) else tuple(kind) for kind in document["kinds"])
        policy = Policy(marginal, curves, tuple(document["action_shape"]), kinds)
        covers_types = np.allclose(np.append(curves.low[0, 0], curves.high[0, -1]), marginal.positions[[0, -1]])
        if not (covers_types and np.isfinite(policy.action_distribution.points).all()):
            raise ValueError("the branches do not cover the types")
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(f"{field} is not a complete policy ({error}); use a file that Solution.save wrote.") from None
    return policy
