"""Fewer pieces with the same effect. `ends` are `[2, pieces]`: a pool's atoms, and then its stretches in order."""

import itertools
from collections.abc import Callable

import numpy as np

from sisams_tf.core.spaces import Array

_SAME_ATOM = 1e-3
"""A share of the span."""
_HEAVY, _MOST_SLIVERS = 0.02, 24
"""The probability of an atom that is surely one, and how many stretches it may take in."""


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
