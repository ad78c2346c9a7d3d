"""Climbs that need no gradient: by random probes, by recombining peaks, and along ties."""

from collections.abc import Callable

import numpy as np

from sisams_tf.best_response.peaks import Peaks
from sisams_tf.best_response.ties import Ties
from sisams_tf.core.spaces import Array, Space
from sisams_tf.payoffs.against_atoms import AgainstAtoms

_PROBE_PAIRS = 3
"""Opposite probes around each point. On a line, one pair is all there is."""
_WIDEN, _NARROW, _WIDEST = 1.5, 0.5, 0.25
"""The radius, in widths, settles where about two rounds of probes in three gain."""
_CHILDREN, GENERATIONS, FAILURES = 96, 24, 4
"""A generation fits one block of payoffs. Recombining ends after this many, or after this many in a row that fail."""
CHILD_STEPS = 40
"""A recombined point starts close to its peak."""
WORTHWHILE = 1e-3
"""A generation fails unless it adds this share to the best gain."""
_DISTINCT_DIGITS = 4
"""Peaks whose gains agree to this many digits are usually one peak, or its mirror images."""
SCAN_LEVELS = 128
"""Values for each coordinate: one block of payoffs."""
_TIE_ROUNDS, _TIE_PARENTS, _TIE_KEPT = 8, 256, 64
"""Each round hops from the best points so far, and keeps the best few of its own."""


def direct_ascent(
    expected: AgainstAtoms,
    space: Space,
    widths: Array,
    starts: Peaks,
    radius: float,
    steps: int,
    rng: np.random.Generator,
) -> Peaks:
    """Each point x moves to the best of project(x +- r * d), over a few random directions d, if that gains.

    Its radius r grows after a gain and shrinks after a failure.
    """
    points, values = starts.points.copy(), starts.values.copy()
    radii, rows = np.full(len(points), radius), np.arange(len(points))
    for _ in range(steps):
        offsets = radii[:, None] * _probe_directions(space, widths, points, rng)
        probes = space.project(points + np.concatenate([offsets, -offsets]))
        found = expected.values(probes.reshape(-1, space.dim)).reshape(len(probes), -1)
        winner = found.argmax(axis=0)
        gained = found[winner, rows] > values
        points[gained], values[gained] = probes[winner, rows][gained], found[winner, rows][gained]
        radii = np.minimum(radii * np.where(gained, _WIDEN, _NARROW), _WIDEST)
    return Peaks(points, values)


def _probe_directions(space: Space, widths: Array, points: Array, rng: np.random.Generator) -> Array:
    """`[pairs, points, dim]`, about a width long. Half follow one axis, as jumps often run along the others."""
    lengths = rng.normal(size=(1 if space.dim == 1 else _PROBE_PAIRS, len(points), space.freedom))
    single = np.arange(space.freedom) == rng.integers(space.freedom, size=(*lengths.shape[:2], 1))
    lengths *= np.where(rng.random((*lengths.shape[:2], 1)) < 0.5, single, space.freedom**-0.5)
    return space.along(points, lengths) * (widths / space.widths)


def recombine(
    climb: Callable[[Array], Peaks], space: Space, peaks: Peaks, baseline: float, rng: np.random.Generator
) -> Peaks:
    """Appends the peaks found by climbing from the best ones with a few coordinates taken from others.

    In many dimensions there are too many peaks for random starts, but good choices of coordinates tend to combine.
    It goes on while the best gain over `baseline` grows.
    """
    failures = 0
    for _ in range(GENERATIONS):
        best = peaks.values.max()
        children = climb(space.project(_crossed(peaks, abs(best - baseline), rng)))
        peaks = peaks.joined(children)
        failures = 0 if children.values.max() > best + WORTHWHILE * abs(best - baseline) else failures + 1
        if failures == FAILURES:
            break
    return peaks


def _crossed(peaks: Peaks, gain: float, rng: np.random.Generator) -> Array:
    """Good peaks, each with between two and half of its coordinates taken from another good peak or from any."""
    unit = max(gain, 1e-12 * abs(peaks.values.max()), 1e-100)
    _, ranked = np.unique(np.round(-peaks.values / unit, _DISTINCT_DIGITS), return_index=True)
    ranks = min(len(ranked), _CHILDREN // 2) * rng.random((2, _CHILDREN)) ** 2  # squared, to favour the very best
    parents = peaks.points[ranked[ranks.astype(int)]]
    donors = np.where(rng.random((_CHILDREN, 1)) < 0.5, parents[1], rng.choice(peaks.points, _CHILDREN))
    luck = rng.random(donors.shape)
    shares = np.exp(rng.uniform(np.log(2 / donors.shape[1]), np.log(0.5), (_CHILDREN, 1)))
    return np.where(luck < shares, donors, parents[0])


def scan_coordinates(
    expected: AgainstAtoms, space: Space, window: Space, peaks: Peaks, rng: np.random.Generator
) -> Array:
    """Starts near the best peak: each coordinate's best other value, one at a time, and then all that gain at once.

    Recombining can only use values that some peak has. This finds one that none has.
    """
    (top,), (height,) = peaks.best(1)
    levels, changed = window.sample(rng, SCAN_LEVELS), top.copy()
    starts = []
    for k in range(space.dim):
        line = space.project(np.where(np.arange(space.dim) == k, levels, top))
        values = expected.values(line)
        starts.append(line[values.argmax()])
        if values.max() > height:
            changed[k] = levels[values.argmax(), k]
    return np.vstack([space.project(changed[None]), rng.permutation(starts)[: _CHILDREN - 1]])


def tie_ascent(expected: AgainstAtoms, ties: Ties, peaks: Peaks, count: int, rng: np.random.Generator) -> Peaks:
    """Appends points that just pass an atom in several coordinates at once, which random probes rarely do."""
    for _ in range(_TIE_ROUNDS):
        trials = np.unique(ties.near(rng.choice(peaks.best(_TIE_PARENTS).points, count), rng), axis=0)
        peaks = peaks.joined(Peaks(trials, expected.values(trials)).best(_TIE_KEPT))
    return peaks
