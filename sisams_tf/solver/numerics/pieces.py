"""Cuts a strategy's stretches finer, and joins them again wherever that changes no payoff. `ends` are `[2, pieces]`."""

import itertools
from collections.abc import Callable

import numpy as np

from sisams_tf.core.spaces import Array, Box
from sisams_tf.metagame.cumulative import Cumulative
from sisams_tf.metagame.strategy import Strategy

_SAME = 1e-8
"""Places closer than this share of their whole span count as one."""
_FIRST_CUTS, _STRAY = 8, 2e-3
"""Atoms give way to this many parts by length, and as many by probability, leaving this much out at each end."""
_FEW_PIECES = 12
"""Up to here a stretch is cut in four, and beyond in two. One at an end of the support always is in four."""
_LADDER = np.concatenate([-(4.0 ** np.arange(-5, -1)), 4.0 ** np.arange(-5, 12)])
"""New edges lie within an end and beyond it, by these multiples of the last stretch."""
_SAME_ATOM, _LATTICE = 1e-3, 2e-8
"""Shares of the span: atoms that are merged, and the step between the places that an atom may take."""
_HEAVY, _MOST_SLIVERS = 0.02, 24


def distinct(places: Array, keep: Array) -> Array:
    """Sorted, and without those that nearly repeat another. All of `keep` stays."""
    places, keep = np.unique(places), np.unique(keep)
    least = _SAME * (places[-1] - places[0])
    if len(keep):
        after = np.searchsorted(keep, places)
        places = places[np.abs(keep.take([after - 1, after], mode="clip") - places).min(axis=0) > least]
    return np.union1d(places[np.diff(places, prepend=-np.inf) > least], keep)


def first_edges(strategy: Strategy, space: Box) -> Array:
    """For a strategy of atoms that stand for a density."""
    by_chance = Cumulative(strategy).quantiles(np.linspace(_STRAY, 1 - _STRAY, _FIRST_CUTS + 1))
    low, high = by_chance[[0, -1]] + np.array([-1, 1]) * max(np.ptp(by_chance) / 16, 1e-3 * space.widths[0])
    by_length = np.linspace(low, high, _FIRST_CUTS + 1)
    is_apart = np.abs(by_chance[:, None] - by_length).min(axis=1) > (high - low) / (4 * _FIRST_CUTS)
    return _with_surroundings(
        np.append(by_length, by_chance[is_apart]), by_length[[0, -1]], np.diff(by_length[:2]) * [-1, 1], space
    )


def finer_edges(strategy: Strategy, space: Box, only_ends: bool) -> Array:
    (low, high), chances = (own[..., strategy.spreads.ravel() > 0] for own in (strategy.ends, strategy.probabilities))
    widths, is_gap = high - low, low[1:] - high[:-1] > _SAME * (high[-1] - low[0])
    is_first, is_last = np.append(True, is_gap), np.append(is_gap, True)
    quarters = is_first | is_last | (len(low) <= _FEW_PIECES)
    edges = [
        low,
        high,
        (low + widths / 2)[quarters | (not only_ends)],
        *((low + share * widths)[quarters] for share in (0.25, 0.75)),
    ]
    # Where the support would end if its last stretch had the density of the one before.
    for is_end, inward, start in ((is_first & ~is_last, 1, high), (is_last & ~is_first, -1, low)):
        at = np.flatnonzero(is_end)
        edges.append(start[at] - inward * np.minimum(chances[at] * (widths / chances)[at + inward], 2 * widths[at]))
    ends, steps = np.append(low[is_first], high[is_last]), np.append(-widths[is_first], widths[is_last])
    return _with_surroundings(np.concatenate(edges), ends, steps, space)


def _with_surroundings(edges: Array, ends: Array, steps: Array, space: Box) -> Array:
    """With ever longer pieces from each end, up to the next stretch, or as far again as the support is wide."""
    edges, ladders = np.unique(edges), []
    span = edges[-1] - edges[0]
    for end, step in zip(ends, steps, strict=True):
        beyond = edges[(edges - end) * np.sign(step) > _SAME * span + np.abs(step) * 2]
        room = np.abs(beyond - end).min() / 2 if len(beyond) else span
        ladders.append(end + np.sign(step) * np.minimum(np.abs(step) * _LADDER, room))
    return space.project(np.concatenate([edges, *ladders]))


def pool(strategy: Strategy, edges: Array, atoms: Array) -> tuple[Array, Array]:
    """The `atoms`, then a stretch between each two `edges`; and the weights that come nearest to the strategy."""
    whole, atoms = Cumulative(strategy), np.unique(atoms)
    edges = distinct(edges, keep=edges[[edges.argmin(), edges.argmax()]])
    on_atoms = whole.at(atoms) - whole.at(atoms, inclusive=False)
    below = whole.at(edges) - np.append(0, on_atoms.cumsum())[np.searchsorted(atoms, edges, "right")]
    below[[0, -1]] = 0, 1 - on_atoms.sum()
    weights = np.append(on_atoms, np.diff(below)).clip(0)
    return np.hstack([[atoms, atoms], [edges[:-1], edges[1:]]]), weights / weights.sum()


def joined(ends: Array, weights: Array, effects: Array, allowed: float) -> tuple[Array, Array]:
    """Joins neighbouring stretches of a pool while no row of `effects @ weights` changes by over `allowed`."""
    is_atom = ends[0] == ends[1]
    edges, masses, columns = np.append(ends[0, ~is_atom], ends[1, -1]), weights[~is_atom], effects[:, ~is_atom].T.copy()
    changed = np.zeros(len(masses))
    while len(masses) > 1:
        widths = np.diff(edges)
        shares = widths[:-1] / (widths[:-1] + widths[1:])
        moved = np.abs(masses[:-1] - shares * (masses[:-1] + masses[1:]))
        costs = moved * np.abs(np.diff(columns, axis=0)).max(axis=1) + np.maximum(changed[:-1], changed[1:])
        around = np.pad(costs, 1, constant_values=np.inf)
        if not len(at := np.flatnonzero((costs <= allowed) & (costs < around[:-2]) & (costs <= around[2:]))):
            break
        columns[at] = shares[at, None] * columns[at] + (1 - shares[at, None]) * columns[at + 1]
        masses[at], changed[at] = masses[at] + masses[at + 1], costs[at]
        edges, masses, columns, changed = (np.delete(own, at + 1, axis=0) for own in (edges, masses, columns, changed))
    return np.hstack([ends[:, is_atom], [edges[:-1], edges[1:]]]), np.append(weights[is_atom], masses)


def with_true_atoms(ends: Array, weights: Array, is_harmless: Callable[[Array], bool]) -> Array:
    """A heavy atom takes in the slivers beside it, and a light one joins a stretch, as far as that `is_harmless`."""
    is_atom = ends[0] == ends[1]
    for atom in np.flatnonzero(is_atom & (weights > 0)):
        reach = np.where(is_atom | (weights == 0), np.inf, np.abs(ends - ends[0, atom]).max(axis=0))
        nearest = np.argsort(reach)[: min(_MOST_SLIVERS, np.isfinite(reach).sum())]
        for giver, taker in (
            [(own, atom) for own in nearest] if weights[atom] > _HEAVY else [(atom, own) for own in nearest[:1]]
        ):
            moved = weights.copy()
            moved[taker], moved[giver] = weights[taker] + weights[giver], 0
            if not is_harmless(moved):
                break
            weights = moved
    return weights


def on_lattice(places: Array, span: float) -> Array:
    """The points of a fine lattice on each side. Between those, a verdict can still tell one action from another."""
    step = 2.0 ** np.round(np.log2(_LATTICE * span))
    return step * np.append(np.floor(places / step), np.ceil(places / step))


def without_dust(ends: Array, weights: Array, least_atom: float, least_stretch: float) -> tuple[Array, Array]:
    """Also without the lighter of two atoms that are nearly one. The pieces come out in order."""
    weights, atoms = weights.copy(), np.flatnonzero(ends[0] == ends[1])
    for first, second in itertools.pairwise(atoms):
        if ends[0, second] - ends[0, first] < _SAME_ATOM * np.ptp(ends):
            lighter, heavier = sorted((first, second), key=weights.__getitem__)
            weights[heavier], weights[lighter] = weights[first] + weights[second], 0
    kept = np.flatnonzero(
        weights > np.minimum(np.where(ends[0] == ends[1], least_atom, least_stretch), weights.max() / 2)
    )
    kept = kept[np.lexsort(ends[::-1, kept])]
    return ends[:, kept], weights[kept] / weights[kept].sum()
