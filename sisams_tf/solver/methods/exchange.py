"""Adds every local best response to a pool of fixed size, reweights the pool, and thins the result."""

import math
from collections.abc import Sequence

import numpy as np

from sisams_tf.best_response.ties import Ties
from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.strategy import Profile, Strategy
from sisams_tf.solver.attempt import Status
from sisams_tf.solver.method import NoState, Stateless
from sisams_tf.solver.round import Round
from sisams_tf.solver.supports.pools import Pooling, without
from sisams_tf.solver.supports.reweighting import LARGE_POOL
from sisams_tf.solver.supports.sparsity import sparser

PATIENCE = 9
"""Moves without a marked gain that make a stall. Exchange can wander for several before it gains again."""
_EXACT = 1e-15
"""A score that rounding alone can cause."""
_LEAST_POOL = (32, 4)
"""Even a small support needs this many peaks in view, or it cycles among them. A tight budget gets fewer."""
_FARTHEST_MOVE = 4.0
"""In a roomy space, how many windows away a new atom may be. Farther ones would swamp the payoff scale."""
_SMALL_SUPPORTS = (8, 24)
"""With two opponents or more, every later payoff costs a power of the atoms, so these sizes are tried first."""
_HARMLESS_LOSS, _CROWDING_LOSS = 0.02, 0.25
"""Shares of the regret that thinning may cost unnoticed, and past which the support size is what limits progress."""
_FEW_ATOMS, _SPARING_LOSS = 48, 0.02
"""With more atoms than the first, redundant ones are dropped, at a cost of this share of the regret."""
_BEST_PEAKS = 4
"""With jumps, most peaks merely outbid an atom, so only this many are added as they are."""
_SPACING_POWERS = (-1, 0.3)
"""Exploring points lie between a tenth of the atoms' mean spacing and twice it from where they start."""


class Exchange(Stateless):
    name = "exchange"
    takes = (Status.ROUGH, Status.REFINED)

    def step(self, this: Round, state: NoState) -> NoState | None:
        attempt, profile, smooth = this.attempt, this.current.profile, this.survey.smooth
        if attempt.idle >= PATIENCE or (attempt.status == Status.REFINED and this.current.score <= _EXACT):
            return None
        new, known = _newcomers(this)
        pooling = Pooling(this.oracle, this.current.evaluation, this.rng)
        pooled, reached = pooling.reweighted(profile, new, known)
        in_view = [np.vstack([own.points, more]) for own, more in zip(pooled, known, strict=True)]
        if smooth and this.survey.game.players == 2 and max(map(len, pooled)) > min(_FEW_ATOMS, *this.sizes):
            ranges = this.current.evaluation.payoff_ranges
            pooled = sparser(this.oracle, pooled, known, _SPARING_LOSS * max(this.current.score, _EXACT) * ranges)
        fitted, loss = _within_sizes(this, pooling, pooled, reached, in_view)
        recent = (
            [np.vstack([seen, old.points]) for seen, old in zip(in_view, profile, strict=True)] if smooth else known
        )
        attempt.memory = [
            without(points, own.points)[: _remembered(this, len(own))]
            for points, own in zip(recent, fitted, strict=True)
        ]
        attempt.crowded |= loss > _CROWDING_LOSS
        this.move(this.grade(fitted))
        return state


def _remembered(this: Round, atoms: int) -> int:
    """Twice the atoms, or in a large smooth profile about as many: each is a row of every program."""
    most = max(atoms, LARGE_POOL) if this.survey.smooth else 2 * atoms
    return max(2 * this.survey.budget.afford(*_LEAST_POOL), min(2 * atoms, most))


def _newcomers(this: Round) -> tuple[list[Array], list[Array]]:
    """For each player, the points that may join its support, and the deviations that are known."""
    attempt, profile = this.attempt, this.current.profile
    windows, limits = this.oracle.windows(profile), this.oracle.windows(profile, _FARTHEST_MOVE)
    new, known = [], []
    for i, strategy in enumerate(profile):
        room = max(this.survey.budget.afford(*_LEAST_POOL), this.sizes[i])
        peaks = limits[i].project(attempt.responses[i].peaks[:room])
        known.append(np.vstack([peaks, attempt.memory[i]]))
        if this.survey.smooth:
            new.append(known[i][: max(len(peaks), LARGE_POOL)])
        else:
            found = _explore(limits[i].scaled_to(windows[i]), strategy, peaks, room, this.rng)
            if found.shape[1] == 1:
                found = found[~Ties(limits[i], [own.points for own in profile]).is_crowding(found)]
            new.append(found)
    return new, known


def _explore(space: Space, strategy: Strategy, peaks: Array, room: int, rng: np.random.Generator) -> Array:
    """New atoms for payoffs with jumps: half near the atoms, a quarter near the peaks, and a quarter anywhere."""
    count = room - len(strategy) // 2
    atoms = rng.choice(strategy.points, count // 2, p=strategy.probabilities)
    centres = np.vstack([atoms, rng.choice(peaks, count // 4)])
    spacing = len(strategy) ** (-1 / space.dim) * 10 ** rng.uniform(*_SPACING_POWERS, (len(centres), 1))
    nearby = space.project(centres + spacing * space.widths * rng.normal(size=centres.shape))
    return np.vstack([peaks[:_BEST_PEAKS], nearby, space.cover(rng, count // 4)])


def _within_sizes(
    this: Round, pooling: Pooling, profile: Profile, reached: float, deviations: Sequence[Array]
) -> tuple[Profile, float]:
    """The profile within the support sizes, and what that added to the exploitability `reached`, per unit of score."""
    small_first = _SMALL_SUPPORTS if this.survey.game.players > 2 and this.survey.smooth else ()
    for most in (*small_first, math.inf):
        sizes = [int(min(size, most)) for size in this.sizes]
        if all(len(own) <= size for own, size in zip(profile, sizes, strict=False)):
            return profile, 0
        thinned, exploitability = pooling.thin(profile, sizes, deviations)
        loss = (exploitability - reached) / max(this.current.score, 1e-300)
        if loss < _HARMLESS_LOSS or most >= max(this.sizes):
            break
    return thinned, loss
