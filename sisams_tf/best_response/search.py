"""The search for one player's best responses in the full game."""

import dataclasses
import functools

import numpy as np
from scipy.spatial import distance

from sisams_tf.best_response.ascent import direct_ascent, recombine, scan_coordinates, tie_ascent
from sisams_tf.best_response.gradient_ascent import gradient_ascent
from sisams_tf.best_response.peaks import Peaks, Responses
from sisams_tf.best_response.ties import Ties
from sisams_tf.best_response.walls import along_the_wall
from sisams_tf.core.spaces import FARTHEST, Array, Space
from sisams_tf.metagame.strategy import Profile
from sisams_tf.payoffs.oracle import Oracle

_SAME_PEAK, _SAME_PEAK_WITH_JUMPS = 1e-3, 1e-12
"""In widths. Short climbs end about this far from their peak; beside a jump, a hair makes another peak."""
_ZOOMS = np.geomspace(1 / FARTHEST, FARTHEST, 13)
"""A roomy space is covered at each power of ten."""
_LEAST_CELLS, _LEAST_COVER, _LEAST_CLIMBERS, _LEAST_STEPS = 500, 16, 1, 6
"""A search with few calls: its cover's cost and least size, and its climbs. A verdict has three times each."""
_CALLS_PER_POINT = 4
"""With the points that are scattered, tied and tried at other scales beside it."""
_SINGLE_CALL_COST = 300
"""A Python call for one profile, in compiled payoff cells."""
_MOST_THINNING = 16
"""However costly the payoffs, a search keeps one in this many of its points."""
_CLIMBING_PASSES = 4
"""The climbs together may cost this many passes over the cover."""
_ROUNDING = 1e-14
"""A gain below this share of the payoff range cannot be told from rounding."""
_STRAGGLERS = 0.15
"""A step costs much the same however few take it, so only a verdict waits for this last share of its climbs."""
_FLOAT32_WORK = 4096
"""Coordinates of cells for one trial. Below this, float32 saves less than its own compilation costs."""
_FLOAT32_ROUNDING, _CLEAR = 1e-7, 30
"""Float32 ranks the candidates while the gains are this many times its rounding."""
MOST_DIMENSIONS_COVERED = 3
"""In more, random starts miss most peaks, and recombining finds better ones."""
_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
"""2^64 over the golden ratio, as in Fibonacci hashing."""
_CHILD_STEPS = 40
"""A recombined point starts close to its peak."""
_KINK_CLIMBS, _KINK_RADIUS, _KINK_STEPS = 8, 1e-3, 20
"""Probes around the best few peaks of a smooth payoff, in case a kink stopped the gradient's climb just short."""


@dataclasses.dataclass(frozen=True)
class SearchSize:
    """How hard to search.

    Attributes:
        cover: quasi-random points to try.
        starts: how many of them to climb from, beside the player's own atoms.
        steps: the longest climb.
        precision: a climb stops when it expects to gain less than this share of the regret seen so far.
        cells: the cover and the starts are thinned when one pass over them would cost more payoffs than this.
        polish: whether to follow the climb by recombining its peaks, and by a climb that trusts no gradient.
    """

    cover: int
    starts: int
    steps: int
    precision: float
    cells: float
    polish: bool = False

    def times(self, factor: int) -> "SearchSize":
        """More points by `factor`, and longer climbs that are as precise as a verdict's."""
        steps, precision = 2 * self.steps, THOROUGH.precision
        return SearchSize(self.cover * factor, self.starts * factor, steps, precision, self.cells * factor, factor > 1)


GLANCE = SearchSize(cover=1024, starts=16, steps=0, precision=1e-3, cells=4e6)
"""Confirms, for another player of a symmetric game, the peaks that are already known."""
QUICK = SearchSize(cover=1024, starts=32, steps=12, precision=1e-3, cells=4e6)
"""Follows the SISAMS steps, whose regrets are large and easy to find."""
ROUTINE = SearchSize(cover=1500, starts=64, steps=30, precision=1e-4, cells=3e7)
"""Finds the peaks that the finish needs in each round."""
THOROUGH = SearchSize(cover=24576, starts=448, steps=300, precision=1e-6, cells=1.5e8, polish=True)
"""The verdict's: about a second for a small game."""


def best_responses(
    oracle: Oracle,
    profile: Profile,
    player: int,
    payoff_range: float,
    size: SearchSize,
    rng: np.random.Generator,
    hints: Array | None = None,
) -> Responses:
    """Tries a cover of the space, its boundaries, `hints` and both sides of ties, then climbs from the best."""
    search = _Search(oracle, profile, player, size, rng)
    covered = search.cover(hints)
    starts = search.atoms.joined(_promising(covered, search.window, search.climbers, rng))
    if oracle.survey.smooth:
        seen = float(max(covered.values.max(), search.atoms.values.max())) - search.value
        ends = search.climb_slopes(starts, payoff_range, np.nan_to_num(seen / payoff_range, posinf=1))
    else:
        ends = search.climb_among_jumps(starts)
    if search.space.dim > 1 and np.isneginf(covered.values).any() and np.isfinite(ends.values.max()) and size.steps:
        climb = functools.partial(along_the_wall, search.expected, search.limits, covered)
        ends = ends.joined(climb(ends.best(1), payoff_range, search.size.steps // 3))
    return search.responses(ends)


class _Search:
    """One player's view of a profile. Climbs keep their rows in order, so the first rows belong to the atoms."""

    def __init__(
        self, oracle: Oracle, profile: Profile, player: int, size: SearchSize, rng: np.random.Generator
    ) -> None:
        self.oracle, self.profile, self.player, self.size, self.rng = oracle, profile, player, size, rng
        survey, strategy = oracle.survey, profile[player % len(profile)]
        self.space, self.expected = survey.game.spaces[player], oracle.against(player, profile)
        if not size.steps:
            self.expected = self.expected.in_passing()
        self.window, self.whole = self._window(1), self._window(FARTHEST)
        self.limits = self.whole.scaled_to(self.window)
        self.atoms = Peaks(strategy.points, self.expected.values(strategy.points))
        self.value = float(self.atoms.values @ strategy.probabilities)
        per_cell = _SINGLE_CALL_COST if survey.utility.singly else 1
        affordable = size.cells / (len(self.expected.weights) * oracle.draws * per_cell)
        self.count = _thinned(size.cover, affordable)
        self.climbers = _thinned(size.starts, _CLIMBING_PASSES * affordable / (1 + size.steps))
        self._economise()

    def _economise(self) -> None:
        """Down toward the least sizes, as far as a black box's budget demands."""
        size, cells, survey = self.size, len(self.expected.weights) * self.oracle.draws, self.oracle.survey
        times, budget = 3 if size.polish else 1, survey.budget
        least = times * int(np.clip(_LEAST_CELLS / cells, _LEAST_COVER, 4 * _LEAST_COVER * self.space.dim))
        each = _CALLS_PER_POINT * cells * survey.game.players
        self.count = budget.for_verdict(budget.afford(self.count, min(least, self.count)), _LEAST_COVER, each)
        self.climbers = budget.afford(self.climbers, times * _LEAST_CLIMBERS)
        steps = size.steps and budget.afford(size.steps, min(size.steps, times * _LEAST_STEPS))
        polish = size.polish and (cells == 1 or not budget.is_tight)
        self.size = dataclasses.replace(size, steps=steps, polish=polish)

    def _window(self, zoom: float) -> Space:
        strategy = self.profile[self.player % len(self.profile)]
        return self.space.window(strategy.points, strategy.probabilities, zoom)

    @functools.cached_property
    def ties(self) -> Ties:
        rivals = self.oracle.opponents(self.profile, self.player)
        own = [] if self.oracle.survey.budget.is_tight and rivals else [self.atoms.points]
        return Ties(self.space, [*own, *(rival.points for rival in rivals)])

    def cover(self, hints: Array | None) -> Peaks:
        window, count, rng = self.window, self.count, self.rng
        trials = [window.cover(rng, count), _scatter(window, self.atoms.points, count // 4, rng)]
        trials.append(_scatter(window, trials[0], count // 8, rng))  # finds peaks that hug a boundary
        if self.space.roomy:
            trials += [self._window(zoom).cover(rng, min(8, count // 8) + count // 16) for zoom in _ZOOMS]
            trials += [self.whole.cover(rng, count)] if self.space.bounded else []
        if not self.oracle.survey.smooth or self.size.polish:
            trials.append(self.ties.everywhere(count, rng))
        if self.size.polish and self.space.dim == 1 and not self.oracle.survey.budget.is_tight:
            trials.append(self.ties.closest())
        points = np.vstack([self.limits.project(own) for own in (trials if hints is None else [*trials, hints])])
        return Peaks(points, self.expected.values(points))

    def climb_slopes(self, starts: Peaks, scale: float, seen: float) -> Peaks:
        """`seen` is the largest gain so far, as a share of `scale`."""
        size, survey = self.size, self.oracle.survey
        precision = float(np.clip(size.precision * seen, _ROUNDING, size.precision))
        climb = functools.partial(gradient_ascent, self.expected, self.limits, self.window.widths, scale=scale)
        climb = functools.partial(climb, precision=precision, stragglers=0 if size.polish else _STRAGGLERS)
        if self.expected.work > _FLOAT32_WORK and not size.polish and survey.fits_float32:
            blur = _FLOAT32_ROUNDING * max(scale, abs(self.value)) / scale
            if seen > _CLEAR * blur:
                climb = functools.partial(climb, precision=max(precision, blur / _CLEAR), dtype=np.float32)
        ends = climb(starts.points, steps=size.steps) if size.steps else starts
        if not size.polish:
            return ends
        if self.space.dim > MOST_DIMENSIONS_COVERED and not self.oracle.survey.budget.is_tight:
            short_climb = functools.partial(climb, steps=_CHILD_STEPS)
            ends = recombine(short_climb, self.limits, ends, self.value, self.rng)
            ends = ends.joined(short_climb(scan_coordinates(self.expected, self.limits, self.window, ends, self.rng)))
        return self._probed(ends, self.oracle.survey.budget.afford(_KINK_CLIMBS, 1), _KINK_RADIUS, _KINK_STEPS)

    def climb_among_jumps(self, starts: Peaks) -> Peaks:
        spacing = self.count ** (-1 / self.space.dim)
        ends = self._probed(starts, self.climbers, spacing / 2, self.size.steps // 3)  # a step has several probes
        if self.size.polish and self.space.dim > 1:  # on a line, the cover has already tried every tie
            return tie_ascent(self.expected, self.ties, ends, self.count // 8, self.rng)
        return ends

    def _probed(self, peaks: Peaks, count: int, radius: float, steps: int) -> Peaks:
        """With the best `count` of them replaced by where random probes lead."""
        top = np.argsort(-peaks.values)[:count]
        peaks.points[top], peaks.values[top] = direct_ascent(
            self.expected, self.limits, self.window.widths, peaks.rows(top), radius, steps, self.rng
        )
        return peaks

    def responses(self, ends: Peaks) -> Responses:
        order = np.argsort(-ends.values, kind="stable")
        radius = _SAME_PEAK if self.oracle.survey.smooth else _SAME_PEAK_WITH_JUMPS
        distinct, labels = np.unique(_leaders(ends.points[order] / self.window.widths, radius), return_inverse=True)
        atom_peaks = labels[np.argsort(order)[: len(self.atoms.values)]]
        return Responses(*ends.rows(order[distinct]), self.atoms.values, atom_peaks)


def _thinned(wanted: int, affordable: float) -> int:
    return int(np.clip(affordable, wanted // _MOST_THINNING, wanted))


def _scatter(space: Space, centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Points around `centres`, at every scale from a tenth of the space down to 1e-8, and mostly the larger."""
    scales = 10 ** -(1 + 7 * rng.random((count, 1)) ** 2)
    return rng.choice(centres, count) + scales * space.widths * rng.normal(size=(count, space.dim))


def _promising(covered: Peaks, space: Space, count: int, rng: np.random.Generator) -> Peaks:
    """The best point in each of the best cells of a grid, and a quarter from others: a narrow peak has low slopes."""
    cells = covered.points * (max(2, (4 * count) ** (1 / space.dim)) / space.widths)
    cells += rng.random(space.dim)
    # A hash table, since sorting a verdict's cover would take as long as its payoffs do.
    bits = len(cells).bit_length() + 1
    keys = (np.floor(cells, out=cells) @ rng.random(space.dim)).view(np.uint64) * _SCRAMBLE >> np.uint64(64 - bits)
    keys, tops, owners = keys.view(np.int64), np.full(2**bits, -np.inf), np.empty(2**bits, int)
    np.maximum.at(tops, keys, covered.values)
    tied = np.flatnonzero(covered.values == tops[keys])
    owners[keys[tied[::-1]]] = tied[::-1]
    firsts = tied[owners[keys[tied]] == tied]
    ranked, best = firsts[np.argsort(-covered.values[firsts], kind="stable")], max(1, 3 * count // 4)
    return covered.rows(np.concatenate([ranked[:best], rng.permutation(ranked[best:])[: count - best]]))


def _leaders(points: Array, radius: float) -> Array:
    """For each point, the index of the earliest point that is linked to it by steps within `radius`."""
    leaders = np.concatenate(
        [(distance.cdist(points[at : at + 256], points) <= radius).argmax(axis=1) for at in range(0, len(points), 256)]
    )
    while (leaders != leaders[leaders]).any():
        leaders = leaders[leaders]
    return leaders
