"""New weights for fixed atoms, by a linear program that minimises the linearised exploitability."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.metagame.strategy import Profile, mixture
from sisams_tf.solver.finish.linear_program import minimise_maxima

_LINEARISATIONS = 2
_STEP_LENGTHS = 0.5 ** np.arange(9)


@dataclasses.dataclass(frozen=True)
class Pool:
    """One player's candidate `points`. The first `len(weights)` may be played, and all may be deviated to."""

    points: Array
    weights: Array

    @property
    def playable(self) -> Array:
        return self.points[: len(self.weights)]


def reweight(oracle: Oracle, pools: Sequence[Pool], units: Array, gap: float) -> tuple[list[Array], float]:
    """Weights with a lower sum of regrets within the pools, and that sum.

    Payoffs are divided by `units`, and `gap` is the precision.

    In a game that is zero-sum up to each player's own costs, exploitability is convex and one round is exact.
    """
    roles, weights = range(len(pools)), [pool.weights for pool in pools]
    two_player = oracle.survey.game.players <= 2
    couplings: list[list[Array]] = []

    def profile_of(candidate: Sequence[Array]) -> Profile:
        return [mixture(pool.playable, own) for pool, own in zip(pools, candidate, strict=True)]

    def payoffs_of(candidate: Sequence[Array]) -> list[Array]:
        if oracle.survey.game.players == 2:
            return [couplings[i][-1 - i] @ candidate[-1 - i] for i in roles]
        profile = profile_of(candidate)
        return [oracle.landscape(i, profile).values(pools[i].points) / units[i] for i in roles]

    def exploitability(candidate: Sequence[Array]) -> float:
        return float(sum(u.max() - u[: len(w)] @ w for u, w in zip(payoffs_of(candidate), candidate, strict=True)))

    for _ in range(_LINEARISATIONS):
        if not (couplings and two_player):
            profile = profile_of(weights)
            couplings = [
                [oracle.coupling(i, j, pools[i].points, pools[j].playable, profile) / units[i] for j in roles]
                for i in roles
            ]
        target = [_swept(own, 5 * gap) for own in _linearised_optimum(couplings, payoffs_of(weights), weights, gap)]
        if oracle.survey.zero_sum_units is not None:
            return target, exploitability(target)
        start = exploitability(weights)
        best, chosen = start, weights
        for length in _STEP_LENGTHS:
            candidate = [own + length * (goal - own) for own, goal in zip(weights, target, strict=True)]
            if (found := exploitability(candidate)) < best:
                best, chosen = found, candidate
            elif best < start:
                break
        weights = chosen
        if best > 0.9 * start or best < gap:
            break
    return weights, best


def _linearised_optimum(
    couplings: Sequence[Sequence[Array]], payoffs: Sequence[Array], weights: Sequence[Array], gap: float
) -> list[Array]:
    """Minimises the sum of max(payoffs) - weights . payoffs, with each product taken to first order."""
    sizes, blocks = [len(own) for own in weights], []
    for own, row in zip(weights, couplings, strict=True):
        parts = [matrix - (matrix @ other)[:, None] for matrix, other in zip(row, weights, strict=True)]
        blocks.append([part - own @ part[: len(own)] for part in parts])
    gains = [payoff - payoff[: len(own)] @ own for payoff, own in zip(payoffs, weights, strict=True)]
    if len(weights) == 2 and not (couplings[0][0].any() or couplings[1][1].any()):
        # Each player's weights then appear only in the other's maximum: two small programs, not one large.
        programs = [blocks[1 - i][i] + gains[1 - i][:, None] - gains[i][: sizes[i]] for i in range(2)]
        return [minimise_maxima([program], [program.shape[1]], gap) for program in programs]
    for i, block in enumerate(blocks):
        block[i] = block[i] + gains[i][:, None] - gains[i][: sizes[i]]
    solution = minimise_maxima([np.hstack(block) for block in blocks], sizes, gap)
    return np.split(solution, np.cumsum(sizes)[:-1])


def _swept(weights: Array, dust: float) -> Array:
    """Drops the dust that an interior-point method leaves on unused atoms."""
    order = np.argsort(weights)
    kept = weights.copy()
    kept[order[:-1][weights[order[:-1]].cumsum() < dust]] = 0
    return kept / kept.sum()
