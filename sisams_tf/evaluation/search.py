"""The search for one player's best responses in the full game."""

import dataclasses
import functools

import numpy as np
from scipy.spatial import distance

from sisams_tf.core.spaces import Array, Space
from sisams_tf.evaluation.ascent import direct_ascent, gradient_ascent, recombine, tie_ascent
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.metagame.strategy import Profile

_SAME_PEAK = 1e-3
_FARTHEST = 1e6


@dataclasses.dataclass(frozen=True)
class Effort:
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

    def times(self, factor: int) -> "Effort":
        return Effort(self.cover * factor, self.starts * factor, 2 * self.steps, 1e-6, self.cells * factor, factor > 1)


GLANCE = Effort(cover=1024, starts=16, steps=0, precision=1e-3, cells=4e6)
QUICK = Effort(cover=1024, starts=32, steps=12, precision=1e-3, cells=4e6)
ROUTINE = Effort(cover=1500, starts=64, steps=30, precision=1e-4, cells=3e7)
THOROUGH = Effort(cover=24576, starts=448, steps=300, precision=1e-6, cells=1.5e8, polish=True)


@dataclasses.dataclass(frozen=True)
class Responses:
    """Distinct local best responses, best first, and what the player's own atoms earn and climb to."""

    peaks: Array
    peak_values: Array
    atom_values: Array
    atom_peaks: Array
    """For each atom, the index of the peak above it."""


def best_responses(
    oracle: Oracle,
    profile: Profile,
    player: int,
    payoff_range: float,
    effort: Effort,
    rng: np.random.Generator,
    hints: Array | None = None,
) -> Responses:
    """Tries a cover of the space, its boundaries, `hints` and both sides of ties, then climbs from the best."""
    survey, strategy = oracle.survey, profile[player % len(profile)]
    atoms, landscape = strategy.points, oracle.landscape(player, profile)
    window, limits = oracle.windows(profile)[player], oracle.windows(profile, _FARTHEST)[player]
    cost = len(landscape.weights) * oracle.draws * (300 if survey.utility.singly and survey.game.black_box else 1)
    count = int(np.clip(effort.cells / cost, effort.cover // 16, effort.cover))

    trials = [window.cover(rng, count), _scatter(window, atoms, count // 4, rng)]
    trials.append(_scatter(window, trials[0], count // 8, rng))  # finds peaks that hug a boundary
    if not survey.game.spaces[player].bounded:
        zooms = np.geomspace(1 / _FARTHEST, _FARTHEST, 13)
        trials += [oracle.windows(profile, zoom)[player].cover(rng, 8 + count // 16) for zoom in zooms]
    if not survey.smooth or effort.polish:
        trials.append(beside_ties(window, [atoms, *(s.points for s in oracle.opponents(profile, player))], count, rng))
    candidates = limits.project(np.vstack(trials if hints is None else [*trials, hints]))
    climbers = int(np.clip(4 * effort.cells / (cost * (1 + effort.steps)), effort.starts // 16, effort.starts))
    atom_values, covered = landscape.values(atoms), landscape.values(candidates)
    starts = np.vstack([atoms, _promising(candidates, covered, window, climbers, rng)])

    if survey.smooth and effort.steps:
        seen = max(covered.max(), atom_values.max()) - atom_values @ strategy.probabilities
        precision = np.clip(effort.precision * seen, 1e-14 * payoff_range, effort.precision * payoff_range)
        climb = functools.partial(gradient_ascent, landscape, limits, window.widths, precision=precision)
        ends, values = climb(starts, steps=effort.steps)
        if effort.polish and window.dim > 3:
            value = float(atom_values @ strategy.probabilities)
            ends, values = recombine(functools.partial(climb, steps=40), limits, ends, values, value, rng)
    else:
        ends, values = starts, landscape.values(starts)
    if effort.polish or not survey.smooth:
        top = np.argsort(-values)[: 8 if survey.smooth else climbers]
        radius = 1e-3 if survey.smooth else 0.5 * count ** (-1 / window.dim)
        steps = 20 if survey.smooth else effort.steps // 3
        ends[top], values[top] = direct_ascent(landscape, limits, window.widths, ends[top], radius, steps, rng)
    if effort.polish and not survey.smooth and window.dim > 1:
        rivals = [own.points for own in oracle.opponents(profile, player) if own.points.shape[1] == window.dim]
        ends, values = tie_ascent(landscape, limits, ends, values, np.vstack([atoms, *rivals]), count // 8, rng)

    order = np.argsort(-values, kind="stable")
    leaders = _leaders(ends[order] / window.widths, _SAME_PEAK if survey.smooth else 1e-12)
    peaks, labels = np.unique(leaders, return_inverse=True)
    atom_peaks = labels[np.argsort(order)[: len(atoms)]]
    return Responses(ends[order[peaks]], values[order[peaks]], atom_values, atom_peaks)


def _scatter(space: Space, centres: Array, count: int, rng: np.random.Generator) -> Array:
    """Points around `centres`, at every scale from a tenth of the space down."""
    scales = 10 ** -(1 + 7 * rng.random((count, 1)) ** 2)
    return rng.choice(centres, count) + scales * space.widths * rng.normal(size=(count, space.dim))


def beside_ties(space: Space, supports: list[Array], count: int, rng: np.random.Generator) -> Array:
    """Points on and just beside anyone's atoms, where payoffs jump."""
    alike = [points for points in supports if points.shape[1] == space.dim]
    if not alike:
        return np.empty((0, space.dim))
    ties = np.unique(np.vstack(alike), axis=0)
    if space.dim == 1:
        hair = np.maximum(1e-12 * space.widths, 8 * np.spacing(np.abs(ties)))
        return np.vstack([ties, ties + hair, ties - hair])
    # In several dimensions, also tie with a different atom in each coordinate.
    mixed = ties[rng.integers(len(ties), size=(count // 2, space.dim)), np.arange(space.dim)]
    centres = np.vstack([np.tile(ties, (max(1, min(8, count // len(ties))), 1)), mixed])
    return np.vstack([ties, centres + 1e-9 * space.widths * rng.choice([-1.0, 1.0], centres.shape)])


def _promising(points: Array, values: Array, space: Space, count: int, rng: np.random.Generator) -> Array:
    """The best point in each of the best cells of a grid, and some others: a narrow peak can have low slopes."""
    ranked = points[np.argsort(-values, kind="stable")]
    cells = np.floor(ranked / space.widths * max(2, (4 * count) ** (1 / space.dim)) + rng.random(space.dim))
    _, firsts = np.unique(cells @ rng.random(space.dim), return_index=True)
    firsts.sort()
    best = max(1, 3 * count // 4)
    return ranked[np.concatenate([firsts[:best], rng.permutation(firsts[best:])[: count - best]])]


def _leaders(points: Array, radius: float) -> Array:
    """For each point, the index of the earliest point that is linked to it by steps within `radius`."""
    leaders = np.concatenate(
        [(distance.cdist(points[at : at + 256], points) <= radius).argmax(axis=1) for at in range(0, len(points), 256)]
    )
    while (leaders != leaders[leaders]).any():
        leaders = leaders[leaders]
    return leaders
