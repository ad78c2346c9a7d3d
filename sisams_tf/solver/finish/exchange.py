"""One round of exchange: add every local best response to a pool of fixed size, reweight, and thin the result."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.evaluation.search import Responses, beside_ties
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.metagame.strategy import Profile, Strategy, mixture
from sisams_tf.solver.finish import merging
from sisams_tf.solver.finish.reweighting import Pool, reweight

_LEAST_POOL = 32
_FARTHEST_MOVE = 4.0
"""In an unbounded space, how many windows away a new atom may be."""
_GAP = 1e-2
"""Programs are solved to this share of the regret. Solving exactly fits the pool, and is exploited from outside it."""


@dataclasses.dataclass(frozen=True)
class Exchange:
    """The setting of a round: the game, the support sizes, and how good the profile is so far."""

    oracle: Oracle
    sizes: Sequence[int]
    evaluation: Evaluation
    rng: np.random.Generator

    def run(
        self, profile: Profile, responses: Sequence[Responses], memory: Sequence[Array]
    ) -> tuple[Profile, list[Array], bool]:
        """The new profile, the latest points that it does not use, and whether the support size held it back."""
        limits, new, known = self.oracle.windows(profile, _FARTHEST_MOVE), [], []
        for i, strategy in enumerate(profile):
            room = max(_LEAST_POOL, self.sizes[i])
            peaks = limits[i].project(responses[i].peaks[:room])
            known.append(np.vstack([peaks, memory[i]]))
            new.append(known[i] if self.oracle.survey.smooth else self._explore(limits[i], strategy, peaks, room))
        pools = self._pools(profile, new, known)
        weights, reached = self._reweight(pools)
        result = [mixture(pool.playable, own) for pool, own in zip(pools, weights, strict=True)]
        used = [own.points for own in result]
        result, loss = self._fit(result, reached, [np.vstack(both) for both in zip(used, known, strict=True)])
        remembered = []
        for i, strategy in enumerate(result):
            recent = np.vstack([used[i], known[i], profile[i].points]) if self.oracle.survey.smooth else known[i]
            remembered.append(without(recent, strategy.points)[: 2 * max(_LEAST_POOL, len(strategy))])
        return result, remembered, loss > 0.25

    def _fit(self, profile: Profile, reached: float, deviations: Sequence[Array]) -> tuple[Profile, float]:
        """The profile within the support sizes, and the exploitability that cost, as a share of the regret."""
        survey = self.oracle.survey
        # With two opponents or more, every later payoff costs a power of the atoms, so try far fewer first.
        for most in (8, 24, math.inf) if survey.game.players > 2 and survey.smooth else (math.inf,):
            sizes = [int(min(size, most)) for size in self.sizes]
            if all(len(own) <= size for own, size in zip(profile, sizes, strict=False)):
                return profile, 0
            thinned, exploitability = self.thin(profile, sizes, deviations)
            loss = (exploitability - reached) / max(self.evaluation.relative_regret, 1e-300)
            if loss < 0.02 or most >= max(self.sizes):
                break
        return thinned, loss

    def thin(self, profile: Profile, sizes: Sequence[int], deviations: Sequence[Array]) -> tuple[Profile, float]:
        """At most `sizes` atoms each. Merging suits atoms in clusters, and dropping suits scattered ones."""
        windows, outcomes = self.oracle.windows(profile), []
        for shrink in (merging.nearest, merging.heaviest):
            smaller = [shrink(windows[i], own, sizes[i]) for i, own in enumerate(profile)]
            pools = self._pools(smaller, [own.points[:0] for own in smaller], deviations)
            weights, exploitability = self._reweight(pools)
            outcomes.append((exploitability, [mixture(p.playable, own) for p, own in zip(pools, weights, strict=True)]))
        exploitability, thinned = min(outcomes, key=lambda outcome: outcome[0])
        return thinned, exploitability

    def _explore(self, space: Space, strategy: Strategy, peaks: Array, room: int) -> Array:
        """New atoms for payoffs with jumps. A best response there merely outbids an atom, so look around instead."""
        count = room - len(strategy) // 2
        atoms = self.rng.choice(strategy.points, count // 2, p=strategy.probabilities)
        centres = np.vstack([atoms, self.rng.choice(peaks, count // 4)])
        spacing = len(strategy) ** (-1 / space.dim) * 10 ** self.rng.uniform(-1, 0.3, (len(centres), 1))
        nearby = space.project(centres + spacing * space.widths * self.rng.normal(size=centres.shape))
        return np.vstack([peaks[:4], nearby, space.cover(self.rng, count // 4)])

    def _pools(self, profile: Profile, new: Sequence[Array], deviations: Sequence[Array]) -> list[Pool]:
        playable = [np.vstack([s.points, without(more, s.points)]) for s, more in zip(profile, new, strict=True)]
        pools = []
        for i, (window, strategy) in enumerate(zip(self.oracle.windows(profile), profile, strict=False)):
            rows = deviations[i]
            if not self.oracle.survey.smooth:
                rivals = [own for j, own in enumerate(playable) if j != i or len(playable) == 1][:2]
                ties = beside_ties(window, rivals, len(playable[i]), self.rng)
                rows = np.vstack([rows, self.oracle.survey.game.spaces[i].project(ties)])
            points = np.vstack([playable[i], without(rows, playable[i])])
            pools.append(Pool(points, np.pad(strategy.probabilities, (0, len(playable[i]) - len(strategy)))))
        return pools

    def _reweight(self, pools: Sequence[Pool]) -> tuple[list[Array], float]:
        units = self.oracle.survey.regret_units(self.evaluation.payoff_ranges)
        return reweight(self.oracle, pools, units, max(1e-13, _GAP * min(1, self.evaluation.relative_regret)))


def without(points: Array, taken: Array) -> Array:
    """The distinct rows of `points` that are not in `taken`, in their order."""
    _, firsts = np.unique(np.vstack([taken, points]), axis=0, return_index=True)
    return points[np.sort(firsts[firsts >= len(taken)]) - len(taken)]
