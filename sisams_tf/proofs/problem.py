"""One player's part of a proof: its space, its payoff's programs, and every profile of its rivals."""

import contextlib
import functools
import math
from collections.abc import Iterator

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.formulas.terms import Formula, Unreadable
from sisams_tf.metagame.expectation import seated
from sisams_tf.metagame.kernels import CHUNK_CELLS
from sisams_tf.metagame.listing import listing
from sisams_tf.metagame.strategy import Profile
from sisams_tf.probing.survey import Survey
from sisams_tf.proofs import intervals, separable
from sisams_tf.proofs.branching import branch_and_bound
from sisams_tf.proofs.expansion import Derivatives, Expansion, Rivals
from sisams_tf.proofs.functions import InIntervals
from sisams_tf.proofs.hunt import Hunt
from sisams_tf.proofs.intervals import ROUNDING, Interval
from sisams_tf.proofs.primitives import Primitives
from sisams_tf.proofs.regions import Region

_MOST_LISTED = 2**22
"""Coordinates of the rivals' profiles."""


class _Programs:
    """They depend on the utility's code alone."""

    def __init__(self, formula: Formula, player: int, dims: list[int], may_split: bool) -> None:
        self._primitives = Primitives()
        self._payoff = self._primitives.seated(formula.payoffs[player], player, dims)
        dim, variables = dims[player], len(formula.variables)
        self._build = functools.partial(Derivatives, self._primitives, dim=dim, variables=variables)
        parts = self._primitives.separated(self._payoff, dim) if may_split else None
        self.split = self._build(parts) if parts else None
        self.first = self.split or self.whole

    @functools.cached_property
    def whole(self) -> Derivatives:
        return self._build([self._payoff])


class Problem:
    """Raises Unreadable, with the reason, if there can be no bound. `is_patient` reads a formula at any cost."""

    def __init__(self, survey: Survey, profile: Profile, player: int, is_patient: bool) -> None:
        self.player, self.strategy, self._spaces = player, profile[player], survey.written
        self._utility, self._others = survey.formula(is_patient), profile[:player] + profile[player + 1 :]
        dims = [space.dim for space in self._spaces]
        if not self._spaces[player].bounded:
            raise Unreadable(f"player {player}'s space is unbounded")
        if math.prod(map(len, self._others)) * sum(dims) > _MOST_LISTED:
            raise Unreadable(f"player {player} faces too many profiles to list")
        self._region, known = Region(self._spaces[player]), survey.code("proofs", dict[int, _Programs])
        if player not in known:
            try:
                known[player] = _Programs(self._utility.formula, player, dims, separable.suits(self._region))
            except Unreadable as obstacle:
                raise Unreadable(f"the utility has {obstacle}, which a proof cannot follow") from None
        self._programs, self._rivals = known[player], _listed(self._others)

    @property
    def opening_cost(self) -> float:
        return self._expansion(self._programs.first).cost_of_points(len(self.strategy))

    def hunt(self, allowed: float, action: Array) -> Hunt:
        at_atoms = intervals.total(self._expansion(self._programs.first).at(self.strategy.points.T))
        earned = intervals.mean(Interval(at_atoms.low.T, at_atoms.high.T), *_listed([self.strategy])[1:])
        hunt = Hunt(self._region.space, self._payoffs, (earned.low.item(), earned.high.item()), allowed, action)
        if not earned.is_finite.all():
            hunt.earned, hunt.stuck_at = (-math.inf, math.inf), self.strategy.points[at_atoms.is_finite[0].argmin()]
        hunt.offer(action[None])
        return hunt

    def steps(self, hunt: Hunt) -> Iterator[float]:
        """Yields the cost of each step before it takes it."""
        if self._programs.split and hunt.stuck_at is None:
            yield from separable.bound_by_parts(hunt, self._region, self._expansion(self._programs.split))
        if not hunt.is_over and hunt.stuck_at is None:
            dim = self._region.space.dim
            alike = [own.points for own in self._others if own.points.shape[1] == dim]
            ties = np.sort(np.vstack([np.empty((0, dim)), *alike]), axis=0).T
            with contextlib.suppress(Unreadable):  # its second derivatives can be too long to read
                yield from branch_and_bound(hunt, self._region, self._expansion(self._programs.whole), ties)

    def _expansion(self, derivatives: Derivatives) -> Expansion:
        return Expansion(derivatives, InIntervals(self._utility.values), self._rivals)

    def _payoffs(self, points: Array) -> Array:
        profiles, weights, _ = self._rivals
        values, step = np.zeros(len(points)), max(1, CHUNK_CELLS // points.size)
        for at in range(0, len(weights), step):
            actions = seated(self._spaces, self.player, points[:, None], profiles[None, at : at + step])
            values += self._utility.own_array(self.player, actions) @ weights[at : at + step]
        return np.where(np.isfinite(values), values, -np.inf)


def _listed(strategies: Profile) -> Rivals:
    """In every order, since a game's symmetry is only ever sampled. Probabilities count as scaled to a sum of 1."""
    picks, weights = listing(list(map(len, strategies)), interchangeable=False)
    for own, pick in zip(strategies, picks, strict=True):
        weights = weights * own.probabilities[pick]
    points = [own.points[pick] for own, pick in zip(strategies, picks, strict=True)]
    doubt = sum(2 * abs(math.fsum(own.probabilities) - 1) + ROUNDING for own in strategies)
    return Rivals(np.hstack([np.empty((len(weights), 0)), *points]), weights, doubt)
