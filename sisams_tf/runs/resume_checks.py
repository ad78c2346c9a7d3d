"""Checks that stored work belongs to the same game and settings, before a run or a sweep goes on from it.

A run is one solve whose progress is saved in a folder, and a sweep is a series of solves.

A utility is Python code, which cannot be stored or compared. So a game is recognised by a fingerprint: its spaces,
parameters and shared constraints, and its payoffs at a sample of action profiles. To compare a game with a fingerprint,
its utility is computed at those same profiles. An edit that changes none of these payoffs goes unnoticed here.

The functions take a `PreparedGame`, which is a game together with the fastest way to compute its payoffs and what has
been measured about it. A mismatch is returned as a phrase that completes the sentence "The folder holds ...".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.core.spaces import Array
from sisams_tf.core.timing import Timing
from sisams_tf.utilities.diagnostics import compute_defined_payoffs, nudge_profiles_inward

# So many profiles are enough to tell two games apart, and few enough to store in every checkpoint.
_MAX_FINGERPRINT_PROFILES = 128
# Two payoffs count as equal if they differ by at most the sum of these two allowances for rounding.
_RELATIVE_TOLERANCE = 1e-13  # a fraction of the stored payoff
_RANGE_TOLERANCE = 1e-10  # a fraction of the player's payoff range, its highest payoff less its lowest


def game_fingerprint(prepared: PreparedGame, timing: Timing | None = None) -> dict[str, Any]:
    """Returns the game's fingerprint, in a form that can be stored as JSON.

    The sample is taken from the probes, the profiles that were tried when the game was prepared. Its actions are stored
    too, so that no random generator has to repeat them. "actions" has a `[count, dim]` list for each player, and
    "payoffs" is `[players, count]`, with None for a payoff that is not finite. "smooth" is the user's flag, which is
    False to declare jumps or kinks. For a game with stages, `prepared` holds its payoffs and `timing` says who moves
    when.
    """
    game = prepared.game
    payoffs = prepared.probes.payoffs[:, :_MAX_FINGERPRINT_PROFILES]
    fingerprint = {
        "spaces": [repr(space) for space in game.spaces],
        "smooth": bool(game.smooth),
        "actions": [actions[:_MAX_FINGERPRINT_PROFILES].tolist() for actions in prepared.probes.points],
        "payoffs": np.ma.masked_invalid(payoffs).tolist(),
    }
    if game.parameters:
        fingerprint["parameters"] = game.parameters.to_json_dict()
    if game.constraints:
        fingerprint["constraints"] = list(game.all_constraints.shared_signatures)
    if timing:
        fingerprint["timing"] = timing.to_json_dict()
    return fingerprint


def describe_game_mismatch(
    prepared: PreparedGame, fingerprint: Mapping[str, Any], timing: Timing | None = None
) -> str | None:
    """Returns the first way in which a stored fingerprint differs from this game, or None if it matches."""
    game = prepared.game
    if "types" in fingerprint:
        return "a different game, with private types"
    if fingerprint.get("timing") != (timing.to_json_dict() if timing else None):
        return "a different game, whose players move in another order"
    for name, value in fingerprint.get("parameters", {}).items():
        if name in game.parameters and not np.array_equal(value, game.parameters[name]):
            return f"a different game, with the parameter {name}={value!r:.60}"
    if fingerprint["spaces"] != [repr(space) for space in game.spaces]:
        return f"a different game, on the spaces {', '.join(fingerprint['spaces'])}"
    if fingerprint.get("constraints", []) != list(game.all_constraints.shared_signatures):
        return "a different game: its shared constraints are not these"
    if fingerprint["smooth"] != bool(game.smooth):
        return f"a different game, with smooth={fingerprint['smooth']}"
    if not _has_same_payoffs(prepared, fingerprint):
        return "a different game: the spaces are the same, but the payoffs are not"
    return None


def _has_same_payoffs(prepared: PreparedGame, fingerprint: Mapping[str, Any]) -> bool:
    """Returns whether the game gives the fingerprint's payoffs at all of its profiles."""
    profiles = np.hstack(fingerprint["actions"])
    stored_payoffs = np.array(fingerprint["payoffs"], float)
    stored_payoffs[np.isnan(stored_payoffs)] = -np.inf  # None stood for -inf, which marks a forbidden profile
    is_same = _compare_payoffs(prepared, profiles, stored_payoffs)
    has_mismatch = ~is_same.all(axis=0)
    if has_mismatch.any():
        # At a pole of the utility, the stored payoff may have been computed just beside the profile, so try that too.
        nudged_profiles = nudge_profiles_inward(prepared.utility, profiles[has_mismatch])
        is_same[:, has_mismatch] |= _compare_payoffs(prepared, nudged_profiles, stored_payoffs[:, has_mismatch])
    return bool(is_same.all())


def _compare_payoffs(prepared: PreparedGame, profiles: Array, stored_payoffs: Array) -> Array:
    """Returns which of the `[players, count]` stored payoffs the game repeats, at `[count, total dim]` profiles."""
    actions_by_player = [profiles[:, columns] for columns in prepared.utility.action_slices]
    payoffs, _ = compute_defined_payoffs(prepared.utility, actions_by_player)
    absolute_tolerances = _RANGE_TOLERANCE * prepared.payoff_scale.ranges[:, None]
    return np.isclose(payoffs, stored_payoffs, rtol=_RELATIVE_TOLERANCE, atol=absolute_tolerances)


def describe_settings_mismatch(stored: Mapping[str, Any], requested: Mapping[str, Any]) -> str | None:
    """Returns the first of the stored settings whose requested value differs, or None if they all match."""
    for key, value in stored.items():
        if requested[key] != value:
            return f"a run with {key}={value!r}, not {requested[key]!r}"
    return None
