"""Solves a finite game as a table: the whole of it, or pools of actions that grow by their best responses.

The second is the double oracle. Its pools hold an equilibrium of the whole game as soon as no response is new.
"""

import dataclasses
import itertools
import math
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.spaces.discrete import firsts_of
from sisams_tf.metagame.strategy import Profile, mixture
from sisams_tf.solver.attempt import Status
from sisams_tf.solver.candidate import are_alike, verified
from sisams_tf.solver.method import Method, NoState, Stateless
from sisams_tf.solver.methods.finite.equilibria import EXACT, by_newton, by_paths, refined
from sisams_tf.solver.methods.finite.table import SharedTable, Table
from sisams_tf.solver.round import Round
from sisams_tf.solver.supports import merging
from sisams_tf.solver.supports.pools import without
from sisams_tf.survey.effort import Size
from sisams_tf.survey.survey import Survey

_MOST_NUMBERS = Size(2**24, least=2**10, noisy=Size(2**14, least=2**7, singly=2**9), singly=Size(2**18, least=2**10))
"""Cells times strategies, in a table. The usual takes about a second, and a few hundred megabytes."""
_FOR_NEEDED = 1 / 4
"""A black box may have this share of its calls in numbers, for a table of no more than the actions that it needs."""
_MOST_ACTIONS = 2048
"""In one pool. The work of solving a table grows with their cube."""
_FEW_ACTIONS, _WHOLE_PER_POOL = 256, 4
"""A table is solved whole if it has so few actions in all, or once it has only so many for each that the pools hold.
With 23 of 1,771 in use, pools took 0.4 s and the whole over 40. With 100 of 250, they took 10 s and the whole 3."""
_NEARLY_EXACT = 1e-9
"""In a larger table this error ends the tries. A thousand atoms can leave 2e-11, and another try takes minutes."""
_FIRST_CELLS = 2**12
"""The limit on a table of pools begins here, and doubles with each round. With many players, few actions fill it."""
_FIRST_POOL, _NEWCOMERS = Size(24, least=4), Size(16, least=2)
"""Pools begin with actions from all over, and then gain this many a round, or half their support if that is more."""
_SPARE = 3
"""For each round so far: idle actions that a pool may keep beyond twice its support. Keeping all is far slower."""
_TRIES, _FOR_A_NEW_ONE = 12, 2**11
"""Paths in a round; and actions in all further tries for an equilibrium that is not yet known."""


def fits_a_table(survey: Survey, shared: bool = False) -> bool:
    spaces = survey.game.spaces[: 1 if shared else None]
    is_listable = all(own.is_listable for own in spaces)
    return is_listable and _fits(survey, [int(own.count) for own in spaces], survey.effort(_MOST_NUMBERS))


def _fits(survey: Survey, sizes: Sequence[int], most: float, most_cells: float = math.inf) -> bool:
    players = survey.game.players
    cells = (SharedTable if len(sizes) < players else Table).cells(sizes, players)
    return cells <= most_cells and cells * max(len(sizes), len(survey.utility.owners) / 4) <= most


def _table(this: Round, pools: Sequence[Array]) -> Table:
    """The latest is kept, since further trials of a small game ask for the same."""
    oracle, survey, kept = this.oracle, this.survey, this.survey.cached(Table, dict[Hashable, Table])
    if (key := (survey.game.stochastic and oracle.seeds, *(own.tobytes() for own in pools))) not in kept:
        kept.clear()
        kept[key] = (SharedTable if len(pools) < survey.game.players else Table)(oracle, pools)
    return kept[key]


def _profile(table: Table, pools: Sequence[Array], weights: Array) -> Profile:
    parts = dict(zip(table.players, table.split(weights), strict=True))
    return [mixture(own, parts.get(player, np.ones(1))) for player, own in enumerate(pools)]


def _weights(table: Table, pools: Sequence[Array], profile: Profile) -> Array:
    """Those of the atoms that are in the pools."""
    pairs = ((pools[player], profile[player % len(profile)]) for player in table.players)
    return np.concatenate([(pool[:, None] == own.points).all(axis=-1) @ own.probabilities for pool, own in pairs])


def _is_new(this: Round, profile: Profile) -> bool:
    return not any(are_alike(profile, known, this.survey.game.spaces) for known in this.known)


def _pure(this: Round, table: Table, pools: Sequence[Array], picks: Array) -> Profile | None:
    """The first that is new."""
    for own in picks:
        weights = np.zeros(sum(table.sizes))
        weights[[block.start + pick for block, pick in zip(table.blocks, own, strict=True)]] = 1
        if _is_new(this, profile := _profile(table, pools, weights)):
            return profile
    return None


def hand_over(this: Round, profile: Profile, is_final: bool) -> None:
    """An unset tolerance waits for the final profile, since that is exact."""
    fitted = [
        merging.heaviest(own, size) if len(own) > size else own for own, size in zip(profile, this.sizes, strict=False)
    ]
    this.move(this.grade(fitted))
    this.attempt.crowded |= any(new is not old for new, old in zip(fitted, profile, strict=True))
    is_enough = this.looks_solved and (is_final or this.is_sampled or not this.criterion.is_unset)
    if is_enough or this.current.score <= min(EXACT, this.goal):
        this.attempt.status = Status.SUBMITTED


class PureInTable(Stateless):
    """Looks at every profile. In a symmetric game, those in which all play alike come first."""

    name = "pure"
    takes = (Status.STARTING,)

    def step(self, this: Round, state: NoState) -> NoState | None:
        table = _table(this, pools := [space.members() for space in this.survey.game.spaces])
        picks = table.pure_equilibria() if table.players else np.empty((1, 0), int)
        if this.survey.asymmetry is None:
            picks = picks[np.argsort((picks != picks[:, :1]).any(axis=1), kind="stable")]
        if not (profile := _pure(this, table, pools, picks)):
            return None
        this.attempt.shared = False
        hand_over(this, profile, is_final=True)
        return state


@dataclasses.dataclass(frozen=True)
class Pools:
    points: list[Array] = dataclasses.field(default_factory=list)


class Tables(Method[Pools]):
    name = "tables"
    takes = (Status.STARTING, Status.ROUGH, Status.REFINED)

    def init(self) -> Pools:
        return Pools()

    def step(self, this: Round, state: Pools) -> Pools | None:
        attempt = this.attempt
        only_looked_symmetric = attempt.shared and attempt.level and not (this.is_sampled or this.settings.symmetric)
        if attempt.has_stalled or only_looked_symmetric:
            return None
        spaces = this.survey.game.spaces[: 1 if attempt.shared else None]
        if is_whole := _takes_whole(this, spaces, state):
            pools = [own.members() for own in spaces]
        else:
            pools = _grown(this, state.points or [_first_pool(this, own) for own in spaces])
        if state.points and sum(map(len, pools)) > sum(map(len, state.points)) and not attempt.crowded:
            attempt.idle = 0  # growing pools must come to an end
        profile, is_exact = _equilibrium(this, pools)
        if is_whole and is_exact and _passes(this, profile):
            return Pools(pools)
        hand_over(this, profile, is_final=False)
        pairs = zip(attempt.responses, pools, strict=True)
        if this.looks_solved and not any(len(without(own.peaks[:1], pool)) for own, pool in pairs):
            attempt.status = Status.SUBMITTED
        return Pools(pools)


def _takes_whole(this: Round, spaces: Sequence[Space], pools: Pools) -> bool:
    counts = [own.count for own in spaces]
    is_worth_it = sum(counts) <= max(_FEW_ACTIONS, _WHOLE_PER_POOL * sum(map(len, pools.points)))
    return is_worth_it and max(counts) <= _MOST_ACTIONS and fits_a_table(this.survey, this.attempt.shared)


def _first_pool(this: Round, space: Space) -> Array:
    return this.rng.permutation(np.unique(space.cover(this.rng, this.survey.effort(_FIRST_POOL)), axis=0))


def _passes(this: Round, profile: Profile) -> bool:
    """An equilibrium of the whole table goes to its verdict at once, since a grade would only do the same work."""
    attempt = this.attempt
    if this.survey.game.stochastic or any(len(own) > size for own, size in zip(profile, this.sizes, strict=False)):
        return False
    if is_met := this.criterion.is_met(checked := verified(this.survey, profile, attempt.level, this.rng, ())):
        attempt.current, attempt.incumbent, attempt.status = checked, checked, Status.CHECKED
    return is_met


def _grown(this: Round, pools: list[Array]) -> list[Array]:
    """The atoms, then better responses, then what is left of the pools, as far as a table holds them."""
    attempt, ranked, needed = this.attempt, [], []
    if attempt.current is None:
        return _within_limit(this, pools, [1] * len(pools))
    for player, pool in enumerate(pools):
        own, found = this.current.profile[player], attempt.responses[player]
        room = max(this.survey.effort(_NEWCOMERS), len(own) // 2)
        level = found.atom_values.max() + EXACT * this.current.evaluation.payoff_ranges[player]
        better = found.peaks[found.peak_values > level][:room]
        points = np.vstack([own.points, better[:1], pool[:2], better[1:], pool])
        ranked.append(points[firsts_of(points)[: 2 * (len(own) + room) + _SPARE * attempt.moves]])
        needed.append(len(own) + bool(len(better)))
    return _within_limit(this, ranked, needed)


def _within_limit(this: Round, pools: list[Array], needed: list[int]) -> list[Array]:
    """The longest are cut first, and to fewer than they need only if no table could hold that."""
    survey, sizes = this.survey, np.minimum(list(map(len, pools)), _MOST_ACTIONS)
    usual, cells = survey.effort(_MOST_NUMBERS), _FIRST_CELLS * 2.0 ** min(this.attempt.moves, 16)
    affordable = _FOR_NEEDED * survey.budget.calls / this.oracle.draws if survey.budget.call_seconds else 0
    most = np.clip(affordable, usual, _MOST_NUMBERS.usual)
    for least, limits in (np.array(needed), (usual, cells)), (1, (most,)):
        while (spare := sizes - least).max() > 0 and not _fits(survey, sizes.tolist(), *limits):
            sizes[(spare + this.rng.random(len(sizes))).argmax()] -= 1 + spare.max() // 16
    return [own[:size] for own, size in zip(pools, sizes, strict=True)]


def _equilibrium(this: Round, pools: list[Array]) -> tuple[Profile, bool]:
    """One that is not known, if a few tries find one. Otherwise the best; and whether it is exact."""
    table, attempt = _table(this, pools), this.attempt
    if not table.players:
        return _profile(table, pools, np.empty(0)), True
    prior = _weights(table, pools, this.current.profile) if attempt.current else None
    prior = prior if prior is not None and all(own.any() for own in table.split(prior)) else None
    is_alone = len(table.players) == 1 and not attempt.shared
    if prior is not None and attempt.start and not is_alone and table.error(near := refined(table, prior)) <= EXACT:
        return _profile(table, pools, near), True
    if profile := _pure(this, table, pools, table.pure_equilibria()):
        return profile, True
    if is_alone:
        return _profile(table, pools, 1.0 * (np.arange(table.sizes[0]) == table.tensors[0].argmax())), True
    tried, enough = [], EXACT if sum(table.sizes) <= _FEW_ACTIONS else _NEARLY_EXACT
    for weights in _tries(this, table, pools, prior):
        tried.append((error := table.error(weights), profile := _profile(table, pools, weights)))
        if error <= enough and _is_new(this, profile):
            return profile, error <= EXACT
        if this.out_of_time():
            break
    error, profile = min(tried, key=lambda own: own[0])
    return profile, error <= EXACT


def _tries(this: Round, table: Table, pools: list[Array], prior: Array | None) -> Iterator[Array]:
    yield from itertools.islice(by_paths(table, prior, this.rng, this.out_of_time), _TRIES)
    known = [_weights(table, pools, own) for own in this.known]
    yield from itertools.islice(by_newton(table, known, this.rng), _FOR_A_NEW_ONE // sum(table.sizes) * bool(known))
