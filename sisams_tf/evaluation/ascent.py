"""Local ascent from many starting points at once, each with its own step size."""

from collections.abc import Callable

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.oracle import Landscape

_MEMORY = 6
_PROBES = 6
_GENERATIONS, _CHILDREN = 24, 96


def gradient_ascent(
    landscape: Landscape, space: Space, widths: Array, starts: Array, precision: float, steps: int
) -> tuple[Array, Array]:
    """The best point on each start's path, and its payoff. A row stops when it expects to gain under `precision`.

    Projected gradient steps with Barzilai-Borwein lengths. A step may lose a little, as long as it beats the worst
    of the last few: on a narrow ridge that is many times faster than insisting on a gain.
    """
    points = starts.copy()
    values, slopes = landscape.slopes(space, points)
    best_points, best_values = points.copy(), values.copy()
    recent = np.tile(values, (_MEMORY, 1))
    rates = 3e-3 / _lengths(slopes * widths)
    idle = np.zeros(len(points), int)
    rows = np.flatnonzero(np.isfinite(values))
    for step in range(steps):
        if not len(rows):
            break
        moved = space.project(points[rows] + rates[rows, None] * slopes[rows] * widths**2)
        new_values, new_slopes = landscape.slopes(space, moved)
        move = moved - points[rows]
        hoped = np.einsum("kd,kd->k", move, slopes[rows])
        bend = np.einsum("kd,kd->k", move, slopes[rows] - new_slopes)
        accepted = new_values >= recent[:, rows].min(axis=0) + 1e-4 * hoped
        secant = np.divide(_lengths(move / widths) ** 2, bend, out=4 * rates[rows], where=bend > 1e-200)
        rates[rows] = np.where(
            accepted,
            np.minimum(np.minimum(secant, 30 * rates[rows]), 1e3 / _lengths(new_slopes * widths)),
            np.clip(secant, 0.1 * rates[rows], 0.4 * rates[rows]),
        )
        taken = rows[accepted]
        points[taken], values[taken], slopes[taken] = moved[accepted], new_values[accepted], new_slopes[accepted]
        recent[step % _MEMORY] = values
        better = values > best_values
        best_points[better], best_values[better] = points[better], values[better]
        idle[rows] = np.where(hoped <= precision, idle[rows] + 1, 0)
        rows = rows[idle[rows] < 3]
        if step >= 40 and step % 20 == 0:  # only the most promising climbs are worth a long crawl
            rows = rows[np.argsort(-best_values[rows])[: max(16, len(rows) // 2)]]
    return best_points, best_values


def _lengths(vectors: Array) -> Array:
    return np.maximum(np.sqrt(np.einsum("kd,kd->k", vectors, vectors)), 1e-150)


def direct_ascent(
    landscape: Landscape,
    space: Space,
    widths: Array,
    starts: Array,
    radius: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Ascent that needs no gradient: random probes within a radius that shrinks when none of them gains."""
    points, values = starts.copy(), landscape.values(starts)
    radii, rows = np.full(len(points), radius), np.arange(len(points))
    pairs = 1 if space.dim == 1 else _PROBES // 2
    for _ in range(steps):
        # Half the probes follow one direction of the basis, because jumps often run along the others.
        basis = space.directions(points) * (widths / space.widths)
        along = rng.normal(size=(pairs, *basis.shape[:2]))
        single = np.eye(basis.shape[1])[rng.integers(basis.shape[1], size=along.shape[:2])]
        along *= np.where(rng.random((*along.shape[:2], 1)) < 0.5, single, basis.shape[1] ** -0.5)
        offsets = radii[:, None] * np.einsum("pkf,kfd->pkd", along, basis)
        probes = space.project(points + np.concatenate([offsets, -offsets]))
        found = landscape.values(probes.reshape(-1, space.dim)).reshape(2 * pairs, -1)
        winner = found.argmax(axis=0)
        gained = found[winner, rows] > values
        points[gained], values[gained] = probes[winner, rows][gained], found[winner, rows][gained]
        radii = np.minimum(radii * np.where(gained, 1.5, 0.5), 0.25)
    return points, values


def recombine(
    climb: Callable[[Array], tuple[Array, Array]],
    space: Space,
    peaks: Array,
    values: Array,
    baseline: float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Appends the peaks found by climbing from the best ones with a few coordinates taken from others.

    In many dimensions there are too many peaks for random starts, but good choices of coordinates tend to combine.
    It goes on while the best gain over `baseline` grows.
    """
    failures = 0
    for _ in range(_GENERATIONS):
        best = values.max()
        _, distinct = np.unique(
            np.round(-values / max(abs(best - baseline), 1e-12 * abs(best), 1e-100), 4), return_index=True
        )
        parents = peaks[distinct[(min(len(distinct), _CHILDREN // 2) * rng.random((2, _CHILDREN)) ** 2).astype(int)]]
        donors = np.where(rng.random((_CHILDREN, 1)) < 0.5, parents[1], rng.choice(peaks, _CHILDREN))
        taken = rng.random(donors.shape) < np.exp(rng.uniform(np.log(2 / space.dim), np.log(0.5), (_CHILDREN, 1)))
        children, heights = climb(space.project(np.where(taken, donors, parents[0])))
        peaks, values = np.vstack([peaks, children]), np.concatenate([values, heights])
        failures = 0 if heights.max() > best + 1e-3 * abs(best - baseline) else failures + 1
        if failures == 4:
            break
    return peaks, values


def tie_ascent(
    landscape: Landscape, space: Space, peaks: Array, values: Array, ties: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Appends points that just pass an atom of `ties` in several coordinates at once, which random probes rarely do."""
    levels, rows, columns = np.sort(ties, axis=0), np.arange(count), np.arange(space.dim)
    for _ in range(8):
        parents = rng.choice(peaks[np.argsort(-values)[:256]], count)
        below = np.column_stack([np.searchsorted(levels[:, k], parents[:, k]) - 1 for k in columns])
        hops = np.rint(rng.normal(size=parents.shape) * rng.choice([0, 1, 4, 16], (count, 1))).astype(int)
        hair = 1e-11 * np.minimum(space.widths, np.ptp(levels, axis=0) + 1) * rng.choice([-1, 1], (count, 1))
        trials = levels[(below + hops).clip(0, len(levels) - 1), columns] + hair
        # Projecting on a budget would move every coordinate off its tie, so one coordinate takes up the slack.
        trials[rows, rng.integers(space.dim, size=count)] += (space.project(trials) - trials).sum(axis=1)
        trials = np.unique(space.project(trials), axis=0)
        heights = landscape.values(trials)
        best = np.argsort(-heights)[:64]
        peaks, values = np.vstack([peaks, trials[best]]), np.concatenate([values, heights[best]])
    return peaks, values
