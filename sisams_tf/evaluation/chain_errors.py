"""How far a chain's payoffs are from the true ones, by fresh samples of the profiles that are really played."""

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Profile
from sisams_tf.payoffs.oracle import Oracle

_SAMPLES, _ACTIONS = 4096, 64
"""Profiles of the rivals, and the player's own actions from all over its space, beside its atoms and peaks."""


def chain_error(oracle: Oracle, profile: Profile, player: int, peaks: Array, rng: np.random.Generator) -> float:
    """The largest root mean square error of an action's payoffs, which is at least the error of their mean."""
    rivals, chain = oracle.opponents(profile, player), oracle.chain(player)
    assert chain is not None
    picks = [rng.choice(len(own), _SAMPLES, p=own.probabilities) for own in rivals]
    played = np.hstack([own.points[pick] for own, pick in zip(rivals, picks, strict=True)])
    actions = np.vstack(
        [profile[player].points, peaks[:_ACTIONS], oracle.windows(profile)[player].cover(rng, _ACTIONS)]
    )
    true, on_skeleton = (
        oracle.tables.true_table(player, actions, own, oracle.seeds, may_compile=False)
        for own in (played, chain.profiles)
    )
    with np.errstate(invalid="ignore"):
        errors = on_skeleton @ chain.at([own.points for own in rivals], picks).T - true
        return float(np.nan_to_num(np.sqrt(np.mean(errors**2, axis=1)).max(), nan=np.inf, posinf=np.inf))
