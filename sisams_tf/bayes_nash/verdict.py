"""Decides whether a profile of a game with private types counts as an equilibrium.

`regrets.py` does the measuring. This module adds the players' values, and chooses the tolerance.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.interim import InterimPayoffs
from sisams_tf.bayes_nash.regrets import THOROUGH, PlayerRegret, measure_regrets, verdict_sources
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.solver.settings import Settings, Unset

# If the user sets no tolerance and 1e-6 is not reached, the first of these is accepted. Where the integrals are only
# sampled, and their error is what stands in the way, the second is. Games without types have the same two.
FALLBACK_TOLERANCE = 1e-4
_SAMPLING_TOLERANCE = 1e-2
# A regret is put down to sampling if it is at most this many times its error.
_REGRET_PER_SAMPLING_ERROR = 4


@dataclasses.dataclass(frozen=True)
class MeasuredProfile:
    """A strategy for each player, with its regrets. After the verdict it also has the `[players]` values and errors."""

    strategies: list[Curves]
    regrets: list[PlayerRegret]
    values: Array = dataclasses.field(default_factory=lambda: np.zeros(0))
    value_errors: Array = dataclasses.field(default_factory=lambda: np.zeros(0))

    @property
    def merit(self) -> float:
        """The largest regret, with a margin for its error, as a fraction of that player's payoff range."""
        return max(regret.merit for regret in self.regrets)

    @property
    def relative_gain(self) -> float:
        """The same without the errors."""
        return max(regret.relative_gain for regret in self.regrets)


def verify(game: BayesianGame, strategies: Sequence[Curves], rng: np.random.Generator) -> MeasuredProfile:
    """Measures the regrets thoroughly, with the types and the points that `rng` gives."""
    regrets = measure_regrets(game, strategies, THOROUGH, rng)
    sources = verdict_sources(game, strategies)
    means = {player: InterimPayoffs.measure(game, player, strategies).mean_and_error() for player in set(sources)}
    return MeasuredProfile(list(strategies), regrets, *np.transpose([means[source] for source in sources]))


def applied_tolerance(profile: MeasuredProfile, settings: Settings) -> tuple[float, str]:
    """Returns the tolerance by which a profile is judged, and a remark if it is looser than the default."""
    target = float(settings.tolerance)
    if not isinstance(settings.tolerance, Unset) or profile.merit <= target:
        return target, ""
    tolerance, reason = FALLBACK_TOLERANCE, "was not reached"
    failing = [regret for regret in profile.regrets if regret.merit > tolerance]
    if failing and all(
        regret.is_sampled and regret.regret <= _REGRET_PER_SAMPLING_ERROR * regret.error for regret in failing
    ):
        tolerance, reason = _SAMPLING_TOLERANCE, "is out of reach with sampling noise"
    return tolerance, f"No tolerance was given, so {tolerance:g} was used: {target:g} {reason}."
