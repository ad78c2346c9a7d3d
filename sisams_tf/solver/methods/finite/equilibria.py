"""Equilibria of a table, one after another: by pivoting or by a path from a prior, and by Newton's method."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import linalg

from sisams_tf.core.interrupts import check_interrupt
from sisams_tf.core.spaces import Array
from sisams_tf.solver.methods.finite.lemke import pivoted
from sisams_tf.solver.methods.finite.table import Table
from sisams_tf.solver.supports.barrier_path import follow_path

EXACT = 1e-12
"""A table's `error` that rounding alone can cause."""
_QUANTILES = (0.5, 1.0, 0.1)
"""Tries take these of the losses as their unit in turn. Which of them are penalties, and which matter, is not known."""
_PIVOTS, _PATH_STEPS = 20, 300
"""For each action, and in all, in a first try. Lengths have a long tail, so another prior is quicker than going on."""
_GROWTH = 1.3
_NEWTON_STEPS, _IDLE_STEPS, _DUST = 40, 3, 1e-14
"""Where a tie makes the conditions singular, a step only halves the error."""


def by_paths(
    table: Table, prior: Array | None, rng: np.random.Generator, out_of_time: Callable[[], bool]
) -> Iterator[Array]:
    """The end of each path, without end: the first from `prior`, if there is one. Most are equilibria."""
    for number, quantile in enumerate(itertools.cycle(_QUANTILES)):
        scaled, patience = table.in_units(quantile), _GROWTH ** min(number, 16)
        if number or prior is None:
            prior = _normalised(table, rng.gamma(1 if number else 100, size=table.ends[-1]) ** (1 + 2 * (number % 2)))
        found = (
            pivoted(scaled.linearised(prior)[1], table.blocks, prior, int(_PIVOTS * len(prior) * patience), rng)
            if table.is_linear
            else None
        )
        if found is None and (not table.is_linear or number % 3 == 2):  # a table of low rank defeats pivoting
            barriers = [np.sqrt(0.1 + own * len(own)) for own in table.split(prior)]
            found = np.concatenate(
                follow_path(scaled.matrices, table.sizes, out_of_time, int(_PATH_STEPS * patience), barriers)
            )
        yield prior if found is None else refined(table, found)


def by_newton(table: Table, known: Sequence[Array], rng: np.random.Generator) -> Iterator[Array]:
    """From between `known` equilibria, and from random supports. Half of all equilibria are the end of no path."""
    for number in itertools.count():
        if number % 2 == 0 and len(known) > 1:
            start = np.mean(rng.permutation(known)[: rng.integers(2, len(known) + 1)], axis=0)
        else:
            size = rng.integers(2, max(table.sizes) + 1)
            start = np.concatenate([rng.permutation(own) < size for own in table.sizes]) * (
                1 + rng.random(table.ends[-1])
            )
        yield refined(table, start, first_support=start > 0)


def refined(table: Table, weights: Array, first_support: Array | None = None) -> Array:
    """The best of Newton's steps on min(weight, shortfall) = 0, which level the payoffs of the actions in use."""
    best = weights = _normalised(table, weights)
    if (least := table.error(weights)) < EXACT / 100:
        return weights
    groups, idle = np.repeat(np.eye(len(table.sizes)), table.sizes, axis=0), 0
    for _ in range(_NEWTON_STEPS):
        check_interrupt()
        earned, slopes = table.linearised(weights)
        pairs = list(zip(table.split(earned), table.split(weights), strict=True))
        values, units = groups @ [own @ w for own, w in pairs], groups @ [_unit(own, w) for own, w in pairs]
        shortfalls, slopes = (values - earned) / units, slopes / units[:, None]
        used, first_support = weights > shortfalls if first_support is None else first_support, None
        dropped, sides = np.where(used, 0, -weights), groups[used]
        system = np.block([[slopes[np.ix_(used, used)], -sides], [sides.T, np.zeros((len(pairs),) * 2)]])
        right = np.append((shortfalls - slopes @ dropped)[used], -dropped @ groups)
        if not (np.isfinite(system).all() and np.isfinite(right).all()):
            break
        weights = weights + dropped
        weights[used] += linalg.lstsq(system, right, 1e-13, lapack_driver="gelsy", check_finite=False)[0][: used.sum()]
        error = table.error(weights := _normalised(table, weights))
        idle = 0 if error < 0.7 * least else idle + 1
        best, least = (weights, error) if error < least else (best, least)
        if least < EXACT / 100 or idle > _IDLE_STEPS * (least > EXACT):
            break
    return best


def _unit(earned: Array, weights: Array) -> float:
    """What a strategy loses by not knowing its rivals' actions; or if nothing, its least loss."""
    losses = -earned[earned < 0]
    return float(-weights @ earned or (losses.min() if len(losses) else 1))


def _normalised(table: Table, weights: Array) -> Array:
    parts = [own if own.any() else 1 + own for own in table.split(np.where(weights > _DUST, weights, 0))]
    return np.concatenate([own / own.sum() for own in parts])
