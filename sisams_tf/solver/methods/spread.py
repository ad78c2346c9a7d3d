"""Gives strategies on an interval even stretches, where a density leaves atoms far from the tolerance.

A round cuts the stretches finer, reweights them, and joins those that need not differ. The result replaces the profile
in hand only when atoms have been seen to fall short, since programs that know no stretches would misread it.
"""

import dataclasses
import math

import numpy as np

from sisams_tf.core.spaces import Array, Box, Space
from sisams_tf.evaluation.peaks import Responses
from sisams_tf.metagame.cumulative import Cumulative, as_atoms
from sisams_tf.metagame.integrals import Integrals
from sisams_tf.metagame.strategy import Profile, Strategy, stretches
from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.candidate import Graded
from sisams_tf.solver.method import Method
from sisams_tf.solver.methods.exchange import PATIENCE
from sisams_tf.solver.numerics import merging, pieces
from sisams_tf.solver.numerics.piece_game import PieceGame
from sisams_tf.solver.numerics.pools import Pooling
from sisams_tf.solver.numerics.reweighting import descend
from sisams_tf.solver.round import Round

_LEAST_CLUSTERS = 5
"""Fewer may be true atoms."""
_GAIN, _PATIENCE = 0.8, 4
"""Rounds that leave the score above this share of its lowest, which end the work."""
_ROOM = 0.3
"""Of an unset tolerance's looser figure. Aiming below it is cheap, and pins the distribution down."""
_BETTER, _WITHIN_REACH = 0.5, 2.5
"""Stretches must halve the atoms' score. Atoms within this factor of the tolerance get their own chance first."""
_GAP, _JOINING, _DUST, _LEAST_ATOM = 1e-3, 0.3, 0.02, 10
"""Shares of the score: a program's precision, what joining may cost, and the lightest stretch and atom."""
_FEW_ATOMS = (64, 24)
_STEADY = 5
_MOST_PIECES = 1024
"""Unless the support size is given."""
_NEW_ATOMS, _KNOWN = 2, 64


@dataclasses.dataclass(frozen=True)
class Work:
    profile: Profile = dataclasses.field(default_factory=list)
    """Empty unless it is under way."""
    known: list[Array] = dataclasses.field(default_factory=list)
    """Each player's deviations, the latest and best first."""
    score: float = math.inf
    values: Array | float = math.inf
    mark: float = math.inf
    idle: int = 0
    tries: int = 0
    """One begins as soon as the atoms look like a density, and one when they have stalled."""
    may_yield: bool = True
    """Whether atoms have yet to be tried in place of the stretches."""


class Spread(Method[Work]):
    name = "spread"
    takes = (Standing.ROUGH, Standing.REFINED, Standing.SPREAD)

    def init(self) -> Work:
        return Work()

    def step(self, this: Round, state: Work) -> Work | None:
        if not state.profile:
            if not _should_begin(this, state):
                return None
            known = [own.peaks[:_KNOWN, 0] for own in this.attempt.responses]
            state = Work(
                this.current.profile, known, this.current.score, tries=state.tries + 1, may_yield=state.may_yield
            )
        elif this.attempt.standing == Standing.SPREAD and state.score < this.current.score / 2:  # a verdict saw more
            state = dataclasses.replace(state, known=_known(this.attempt.responses, state), score=this.current.score)
        tolerance = _tolerance(this)
        target = this.margin * (tolerance if tolerance == this.standard.aim else _ROOM * tolerance)
        graded = this.grade(_refined(this, state, target))
        score, is_gain = graded.candidate.score, graded.candidate.score < _GAIN * state.mark
        idle, mark = (0, score) if is_gain else (state.idle + 1, state.mark)
        values = graded.candidate.evaluation.values / this.current.evaluation.payoff_ranges
        is_steady = np.abs(values - state.values).max() <= _STEADY * target
        is_solved = (score <= target and is_steady) or (score <= this.margin * tolerance and idle >= 2 - is_steady)
        found = {"profile": graded.candidate.profile, "known": _known(graded.responses, state), "values": values}
        state = dataclasses.replace(state, **found, score=score, mark=mark, idle=idle)
        return _handed_over(this, state, graded, is_solved)


def _tolerance(this: Round) -> float:
    return this.standard.loosest(this.current, is_sampled=False)[0]


def _should_begin(this: Round, state: Work) -> bool:
    attempt, survey = this.attempt, this.survey
    if not this.standard.may_spread or not (attempt.shared or survey.game.players == 2):
        return False
    if attempt.standing == Standing.SPREAD:  # it was given
        return not state.tries
    if this.current.score <= this.margin * _tolerance(this) and not this.settings.spread:
        return False
    if attempt.idle >= PATIENCE:  # in a game that seems smooth, a kink can still leave a full support short
        return state.tries < 2 and (not survey.smooth or (attempt.crowded and this.settings.support_size is None))
    return (
        not (state.tries or survey.smooth)
        and max(map(_clusters, this.current.profile, survey.game.spaces)) >= _LEAST_CLUSTERS
    )


def _clusters(strategy: Strategy, space: Space) -> int:
    span = Box(0, max(np.ptp(Cumulative(strategy).quantiles(np.array([0.01, 0.99]))), 1e-9 * space.widths[0]))
    return len(merging.by_distance(Box(-math.inf, math.inf).focused(span), strategy))


def _known(responses: list[Responses], state: Work) -> list[Array]:
    return [
        np.append(new.peaks[: _KNOWN // 4, 0], old)[:_KNOWN] for new, old in zip(responses, state.known, strict=True)
    ]


def _handed_over(this: Round, state: Work, graded: Graded, is_solved: bool) -> Work:
    attempt, is_over = this.attempt, state.idle >= _PATIENCE
    ended = Work(tries=state.tries + (attempt.idle >= PATIENCE), may_yield=state.may_yield)
    if attempt.standing != Standing.SPREAD:
        if not (is_solved or is_over or this.out_of_time()):
            return state
        if state.may_yield and not this.settings.spread and _yields_to_atoms(this, state.profile):
            return dataclasses.replace(ended, may_yield=False)
        if not is_solved and state.score > _BETTER * (attempt.leader or this.current).score:
            return ended
    this.adopt(graded, Standing.REFINED)
    if is_solved:
        attempt.settled, attempt.standing, attempt.leader = True, Standing.SUBMITTED, graded.candidate
    return ended if is_over else state


def _yields_to_atoms(this: Round, profile: Profile) -> bool:
    """Hands over atoms in place of the stretches, if those meet the tolerance or come near it."""
    reach, few = (
        _WITHIN_REACH * _tolerance(this),
        [min(_FEW_ATOMS[this.survey.game.players > 2], size) for size in this.sizes],
    )
    graded = this.grade(list(map(as_atoms, profile, few)))
    pooling, deviations = (
        Pooling(this.oracle, graded.candidate.evaluation, this.rng),
        [own.peaks for own in graded.responses],
    )
    middles = [own.points[np.argsort(-own.probabilities)[:size]] for own, size in zip(profile, few, strict=False)]
    fitted = this.grade(
        pooling.thin(pooling.reweighted(graded.candidate.profile, middles, deviations)[0], this.sizes, deviations)[0]
    )
    graded = min(graded, fitted, key=lambda own: own.candidate.score)
    # Regret falls as 1 / atoms at a jump, and as its square at a kink.
    if graded.candidate.score > this.margin * _tolerance(this) and few != list(this.sizes):
        if (
            graded.candidate.score * (max(few) / max(this.sizes)) ** (2 if this.survey.game.players == 2 else 1)
            > 2 * reach
        ):
            return False
        graded = min(graded, this.grade(list(map(as_atoms, profile, this.sizes))), key=lambda own: own.candidate.score)
    if graded.candidate.score > reach:
        return False
    this.attempt.memory, this.attempt.idle = [own.points for own in graded.candidate.profile], 0
    this.move(graded, leap=True)
    return True


def _refined(this: Round, state: Work, target: float) -> Profile:
    scales, count = this.survey.regret_units(this.current.evaluation.payoff_ranges), len(state.profile)
    integrals = [Integrals(this.oracle, i, scales[i]) for i in range(count)]
    ends, weights = map(list, zip(*(_pool(this, state, i, state.score <= target) for i in range(count)), strict=True))
    gap = _GAP * min(state.score, 10 * target)
    game = PieceGame(integrals, ends, state.known, this.rng)
    weights, reached = descend(game, weights, gap)
    level, pooled = max(reached / count, target), list(weights)
    for i in range(count):
        most, allowed = (
            _MOST_PIECES if this.settings.support_size is None else this.sizes[i],
            max(_JOINING * level, 0.6 * target),
        )

        def is_harmless(own: Array, i: int = i, limit: float = reached + allowed / 2) -> bool:
            return game.exploitability([*pooled[:i], own, *pooled[i + 1 :]]) <= limit

        weights[i] = pieces.with_true_atoms(ends[i], weights[i], is_harmless)
        while True:
            fewer = pieces.joined(ends[i], weights[i], game.latest[count - 1 - i, i], allowed)
            fewer = pieces.without_dust(*fewer, min(_LEAST_ATOM * level, 0.05), _DUST * allowed)
            if len(fewer[1]) <= most or allowed > 1:
                break
            allowed *= 1.5
        heaviest = np.sort(np.argsort(-fewer[1])[:most])
        ends[i], weights[i] = fewer[0][:, heaviest], fewer[1][heaviest] / fewer[1][heaviest].sum()
    weights, _ = descend(PieceGame(integrals, ends, state.known, this.rng), weights, gap)
    return [stretches(own[:, chances > 0], chances[chances > 0]) for own, chances in zip(ends, weights, strict=True)]


def _pool(this: Round, state: Work, player: int, only_ends: bool) -> tuple[Array, Array]:
    strategy, space = state.profile[player], this.survey.game.spaces[player]
    assert isinstance(space, Box)
    edges = (
        pieces.finer_edges(strategy, space, only_ends)
        if strategy.has_stretches
        else pieces.first_edges(strategy, space)
    )
    reach = this.oracle.windows(state.profile, 4)[player]
    peaks, bounds = reach.project(state.known[player][:_NEW_ATOMS]), np.append(space.low, space.high)
    own = strategy.actions.ravel()[(strategy.spreads.ravel() == 0) & (strategy.probabilities > _least(strategy))]
    bounds = bounds[(edges.min() <= bounds) & (bounds <= edges.max())]
    return pieces.pool(
        strategy,
        np.append(edges, peaks[(peaks < edges.min()) | (peaks > edges.max())]),
        np.concatenate([own, space.project(pieces.on_lattice(peaks, np.ptp(edges))), bounds]),
    )


def _least(strategy: Strategy) -> float:
    return 0 if strategy.has_stretches else 0.05
