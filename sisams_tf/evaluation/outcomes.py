"""Computes the expected value of a user's own function of the actions, such as revenue or welfare, under a profile.

This implements `Solution.expect`. If the strategies have small finite supports, the result is an exact sum over all
their pure profiles. It is a quasi-Monte Carlo estimate from Sobol points if there are too many of those, if the
function is noisy, or if a strategy has *segments*, which are intervals that it plays uniformly. A pure profile is
written as one vector of length `total_dim`, which joins all the players' actions.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy

from sisams_tf.core.errors import InputError
from sisams_tf.core.parameters import Parameters, bind_parameters, signature_arguments
from sisams_tf.core.spaces import Array, Box, Choice, Product, Space, action_slices
from sisams_tf.core.spaces.kinds import BOOLEAN, INTEGER, REAL, CoordinateKind, is_labelled
from sisams_tf.core.user_functions import takes_seed
from sisams_tf.metagame.cdf import StrategyCdf
from sisams_tf.metagame.profile_enumeration import enumerate_profiles
from sisams_tf.metagame.strategy import Profile, Strategy, has_segments
from sisams_tf.utilities.diagnostics import format_profile
from sisams_tf.utilities.direct_function import DirectFunction

_MAX_ENUMERATED_PROFILES = 2**17  # Each profile costs a Python call, and this many take a few seconds.
_SAMPLE_COUNT = 2**16  # With two players this many Sobol points give about four digits, even if the outcome jumps.
_TRIAL_PROFILE_COUNT = 8  # The function is first tried at this many profiles, to find out how to call it.


def expected_outcome(
    outcome: Callable[..., Any], profile: Profile, spaces: Sequence[Space], parameters: Parameters
) -> Any:
    """Returns the mean of `outcome` when the players draw their actions independently from `profile`.

    Args:
        outcome: A function that takes one action for each player, and returns a number or an array. It may also name
            any of the game's parameters, and `seed`, as arguments.
        profile: A strategy for each player.
        spaces: The players' spaces, which give the types of the actions. The list is empty for a solution that was
            loaded from a file, and the types then come from the strategies.
        parameters: The values of the game's parameters.

    Returns:
        A float, or an array in the shape of the outcome.

    Raises:
        InputError: If `outcome` is not callable, fails, or is NaN at a profile that is played.
    """
    if not callable(outcome):
        raise InputError(f"The outcome is {outcome!r}; give a function that takes one action per player.")
    # The spaces serve only to give the actions their shapes and types, so their constraints are not needed.
    spaces = [space.unconstrained for space in spaces]
    if not spaces:
        spaces = [infer_space(strategy) for strategy in profile]
    function = bind_parameters(outcome, parameters, len(profile))
    is_noisy = takes_seed(outcome)
    if is_noisy:
        function = with_fresh_seeds(function)
    pure_profiles, probabilities = _sample_pure_profiles(profile) if is_noisy else weighted_pure_profiles(profile)

    direct_function = DirectFunction(function, spaces, "the outcome", pure_profiles[:_TRIAL_PROFILE_COUNT])
    values = direct_function.values(pure_profiles)
    undefined_profiles = pure_profiles[np.isnan(values).any(axis=1)]
    if len(undefined_profiles):
        actions = [undefined_profiles[0, action_slice] for action_slice in action_slices(spaces)]
        raise InputError(
            f"The outcome is undefined at the actions ({format_profile(spaces, actions)}), which are played; "
            "give it a value there."
        )
    mean = (probabilities @ values).reshape(direct_function.result_shape)
    return mean if mean.ndim else float(mean)


def has_exact_means(profile: Profile) -> bool:
    """Returns whether a mean over the profile is an exact sum, and not an estimate from a sample."""
    return not has_segments(profile) and math.prod(map(len, profile)) <= _MAX_ENUMERATED_PROFILES


def weighted_pure_profiles(profile: Profile) -> tuple[Array, Array]:
    """Returns `[count, total_dim]` pure profiles and their `[count]` weights: all that are played, or else a sample."""
    return _enumerate_pure_profiles(profile) if has_exact_means(profile) else _sample_pure_profiles(profile)


def takes_multipliers(outcome: Callable[..., Any]) -> bool:
    """Returns whether the outcome has an argument named `multipliers` that comes after an action and has no default."""
    later_arguments = signature_arguments(outcome)[1:]
    return any(argument.name == "multipliers" and argument.default is argument.empty for argument in later_arguments)


def with_multipliers(outcome: Callable[..., Any], multipliers: Sequence[Array], parameters: Parameters) -> Any:
    """Fills in the shared constraints' multipliers, if the outcome takes them and no parameter has that name."""
    if not (len(multipliers) and takes_multipliers(outcome)) or "multipliers" in parameters:
        return outcome
    return functools.partial(outcome, multipliers=[np.array(multiplier)[()] for multiplier in multipliers])


def with_fresh_seeds(function: Callable[..., Any]) -> Callable[..., Any]:
    """Returns a function of the actions alone, whose successive calls pass the seeds 0, 1, 2 and so on."""
    seeds = itertools.count()
    return lambda *actions: function(*actions, seed=next(seeds))


def _enumerate_pure_profiles(profile: Profile) -> tuple[Array, Array]:
    """Returns the `[count, total_dim]` pure profiles that have positive probability, and their probabilities."""
    indices_by_player, _ = enumerate_profiles([len(strategy) for strategy in profile], interchangeable=False)
    strategies_and_indices = list(zip(profile, indices_by_player, strict=True))
    probabilities = np.prod([strategy.probabilities[indices] for strategy, indices in strategies_and_indices], axis=0)
    pure_profiles = np.hstack([strategy.points[indices] for strategy, indices in strategies_and_indices])
    is_played = probabilities > 0
    return pure_profiles[is_played], probabilities[is_played]


def _sample_pure_profiles(profile: Profile) -> tuple[Array, Array]:
    """Returns `[count, total_dim]` pure profiles, drawn by inverse transform from Sobol points, and equal weights."""
    sobol = scipy.stats.qmc.Sobol(len(profile), bits=52, rng=np.random.default_rng(0))
    levels_by_player = sobol.random(_SAMPLE_COUNT).T
    actions = [_quantiles(strategy, levels) for strategy, levels in zip(profile, levels_by_player, strict=True)]
    return np.hstack(actions), np.full(_SAMPLE_COUNT, 1 / _SAMPLE_COUNT)


def _quantiles(strategy: Strategy, levels: Array) -> Array:
    """Returns the `[count, dim]` actions at which the strategy's cumulative probability reaches `[count]` levels."""
    if strategy.has_stretches:  # The strategy has segments, so its actions are single numbers.
        return StrategyCdf(strategy).quantiles(levels)[:, None]
    return strategy.points[np.searchsorted(strategy.probabilities.cumsum()[:-1], levels)]


def infer_space(strategy: Strategy) -> Space:
    """Returns a space whose actions have the shape and the types of the strategy's. A label becomes its text."""
    kinds = strategy.kinds or [REAL] * strategy.points.shape[1]
    coordinate_spaces = [_coordinate_space(kind) for kind in kinds]
    return Product(*coordinate_spaces) if strategy.actions.ndim > 1 else coordinate_spaces[0]


def _coordinate_space(kind: CoordinateKind) -> Space:
    """Returns the space of all the values that one coordinate of this kind can take."""
    if kind == BOOLEAN:
        return Choice([False, True])
    if is_labelled(kind):  # Such a kind is the sequence of its labels.
        return Choice(list(kind))
    return Box(-math.inf, math.inf, integer=kind == INTEGER)
