"""Computes the mean of a user's outcome function, such as revenue, in a game with private types.

This implements `Solution.expect` for such games. The mean is over the state, the types and any mixing. It is
computed by nested Gauss rules, or by sampling if those cost too much. A notice gives its error if that is large.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.information import ex_post_function
from sisams_tf.core.parameters import Parameters, bind_parameters
from sisams_tf.core.spaces import Array, Space, action_slices
from sisams_tf.core.user_functions import takes_seed
from sisams_tf.evaluation.outcomes import infer_space, with_fresh_seeds
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.private_types.policy import Policy, action_distributions, as_curves
from sisams_tf.private_types.prior import Prior
from sisams_tf.private_types.quadrature import EX_ANTE, Integrator, SobolRule
from sisams_tf.private_types.sampling import sample_plays
from sisams_tf.utilities.diagnostics import format_profile
from sisams_tf.utilities.direct_function import DirectFunction
from sisams_tf.utilities.utility import batch_shape, flatten_to_profiles

_MAX_CALLS = 2**17  # for one rule. Each is a Python call, and this many take a second or two.
_TRIAL_PROFILE_COUNT = 64  # These show how to call the function, and how much it varies.
_TARGET_ERROR = 1e-8  # as a fraction of that variation
_NOTABLE_ERROR = 1e-3
_NOISY_SAMPLE_COUNT = 2**16


def expected_outcome_over_types(
    outcome: Callable[..., Any],
    strategies: Sequence[Policy | Strategy],
    spaces: Sequence[Space],
    prior: Prior,
    parameters: Parameters,
) -> Any:
    """Returns the mean of a function of the actions, which may also name `types`, `state`, `seed` and parameters.

    Args:
        outcome: The function, which returns a number or an array.
        strategies: A policy for each player with a type, and a strategy for each other.
        spaces: The players' action spaces, or none for a solution that was loaded from a file.
        prior: The distribution of the state and the types.
        parameters: The values of the game's parameters.

    Raises:
        InputError: If the outcome is not callable, fails, or is NaN with positive probability.
    """
    if not callable(outcome):
        raise InputError(f"The outcome is {outcome!r}; give a function that takes one action per player.")
    spaces = [space.unconstrained for space in spaces] or list(map(infer_space, action_distributions(strategies)))
    # The types and the state are passed as further arguments after the actions, and so have spaces too.
    spaces = [*spaces, *prior.private_spaces]
    function = bind_parameters(
        ex_post_function(outcome, prior.has_type, prior.has_state, parameters), parameters, len(spaces)
    )
    is_noisy = takes_seed(outcome)
    curves = list(map(as_curves, strategies))
    trial_profiles = flatten_to_profiles(sample_plays(prior, curves, _TRIAL_PROFILE_COUNT, seed=0))
    direct_function = DirectFunction(
        with_fresh_seeds(function) if is_noisy else function, spaces, "the outcome", trial_profiles
    )
    undefined_profiles: list[Any] = []  # It holds the latest one that was met, for the message.

    def values_at(arguments: list[Array]) -> Array:
        profiles = flatten_to_profiles(arguments)
        values = direct_function.values(profiles)
        undefined_profiles[:] = profiles[np.isnan(values).any(axis=1)][:1].tolist() or undefined_profiles
        return values.T.reshape(-1, *batch_shape(arguments))

    trial_values = np.nan_to_num(direct_function.values(trial_profiles), posinf=0, neginf=0)
    scales = np.ptp(trial_values, axis=0) + 1e-3 * np.abs(trial_values).max(axis=0)
    integrator = Integrator(values_at, prior, curves, np.where(scales > 0, scales, 1))
    if is_noisy:
        means = integrator.means(EX_ANTE, SobolRule(_NOISY_SAMPLE_COUNT))
    else:
        trial = integrator.choose_rule(EX_ANTE, _MAX_CALLS, _TARGET_ERROR)
        means = trial.means
        if trial.error > _NOTABLE_ERROR:
            logger.warning("The mean of the outcome may be off by about %.0e of the outcome's range.", trial.error)
    if np.isnan(means).any() and undefined_profiles:
        profile = np.array(undefined_profiles[0])
        actions = [profile[columns] for columns in action_slices(spaces)[: len(curves)]]
        raise InputError(
            f"The outcome is undefined at the actions ({format_profile(spaces[: len(curves)], actions)}), which are "
            "played; give it a value there."
        )
    mean = means.reshape(direct_function.result_shape)
    return mean if mean.ndim else float(mean)
