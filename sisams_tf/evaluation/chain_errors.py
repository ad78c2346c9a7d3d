"""How far a chain's payoffs are from the true ones, at the profiles that are really played."""

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Profile
from sisams_tf.payoffs.oracle import Oracle

_SAMPLES, _ACTIONS = 4096, 64
"""Profiles of the rivals, and the player's own actions from all over its space, beside its atoms and peaks."""


@np.errstate(invalid="ignore")
def chain_error(oracle: Oracle, profile: Profile, player: int, peaks: Array, rng: np.random.Generator) -> float:
    """The largest for any action: by a list of all profiles, or else by fresh samples."""
    anywhere = oracle.windows(profile)[player].cover(rng, _ACTIONS)
    actions = np.vstack([profile[player].points, peaks[:_ACTIONS], anywhere])
    if oracle.is_listed(profile):
        listed = oracle.against_profiles(player, profile)
        table = oracle.tables.true_table(player, actions, listed.profiles, oracle.seeds, may_compile=False)
        errors = np.abs(oracle.against(player, profile).values(actions) - table @ listed.weights)
    else:
        errors = _sampled(oracle, profile, player, actions, rng)
    return float(np.where(np.isnan(errors), np.inf, errors).max())


def _sampled(oracle: Oracle, profile: Profile, player: int, actions: Array, rng: np.random.Generator) -> Array:
    """The root mean square error of single payoffs, which is at least the error of their mean."""
    rivals, chain = oracle.opponents(profile, player), oracle.chain(player)
    assert chain is not None
    picks = [rng.choice(len(own), _SAMPLES, p=own.probabilities) for own in rivals]
    played = np.hstack([own.points[pick] for own, pick in zip(rivals, picks, strict=True)])
    true, on_skeleton = (
        oracle.tables.true_table(player, actions, own, oracle.seeds, may_compile=False)
        for own in (played, chain.profiles)
    )
    errors = on_skeleton @ chain.at([own.points for own in rivals], picks).T - true
    return np.asarray(np.sqrt(np.mean(errors**2, axis=1)))
