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
from sisams_tf.solver.supports.linear_program import minimise_maxima

EXACT = 1e-12
"""A table's `error` that rounding alone can cause."""
_QUANTILES = (0.5, 1.0, 0.1)
"""Tries take these of the losses as their unit in turn. Which of them are penalties, and which matter, is not known."""
_PIVOTS, _PATH_STEPS = 20, 300
"""For each action, and in all, in a first try. Lengths have a long tail, so another prior is quicker than going on."""
_GROWTH = 1.3
_LEARNING_STEPS, _LEARNING_RATE = 100, 1.0
_MOST_PIVOTED, _GAP = 256, 1e-11
"""Actions in all. With more, an interior-point method is quicker where it applies. It ends with this duality gap."""
_LAST_BARRIER = 1e-12
"""At 1e-7, a support of a hundred actions has some that may or may not belong to it."""
_NEWTON_STEPS, _IDLE_STEPS, _DUST = 40, 3, 1e-14
"""Where a tie makes the conditions singular, a step only halves the error."""


def by_paths(
    table: Table, start: Array | None, rng: np.random.Generator, out_of_time: Callable[[], bool]
) -> Iterator[Array]:
    """The end of one path after another, the first with `start` as its prior if there is one. Most are equilibria."""
    if table.ends[-1] > _MOST_PIVOTED and (found := _by_programs(table)) is not None:
        yield refined(table, found)
    for number, quantile in enumerate(itertools.cycle(_QUANTILES)):
        scaled, patience, prior = table.in_units(quantile), _GROWTH**number, None if number else start
        if prior is None:  # nearly even at first, which gives short paths
            prior = _normalised(table, rng.gamma(1 if number else 100, size=table.ends[-1]) ** (1 + number % 4))
        if table.is_linear and number % 2 == 0:
            matrix, most = scaled.linearised(prior)[1], int(_PIVOTS * len(prior) * patience)
            is_learned = prior is not start and len(prior) > _LEARNING_STEPS
            found = pivoted(matrix, table.blocks, _learned(table, matrix, prior) if is_learned else prior, most, rng)
        else:
            barriers, steps = [np.sqrt(0.1 + own * len(own)) for own in table.split(prior)], int(_PATH_STEPS * patience)
            span = max(1, *(-own.min() for own in scaled.tensors)), _LAST_BARRIER
            found = np.concatenate(follow_path(scaled.matrices, table.sizes, out_of_time, steps, barriers, span))
        yield prior if found is None else refined(table, found)


def _learned(table: Table, matrix: Array, weights: Array) -> Array:
    """The mean of some optimistic multiplicative updates. As a prior, it halves the path on random tables."""
    firsts, logits = table.ends - table.sizes, np.log(weights + _DUST)
    gains, total = np.zeros((2, len(weights)))
    for _ in range(_LEARNING_STEPS):
        weights = np.exp(logits + gains - np.repeat(np.maximum.reduceat(logits + gains, firsts), table.sizes))
        weights /= np.repeat(np.add.reduceat(weights, firsts), table.sizes)
        logits += (gains := _LEARNING_RATE * (matrix @ weights))
        total += weights
    return total / _LEARNING_STEPS


@np.errstate(invalid="ignore")
def _by_programs(table: Table) -> Array | None:
    """By linear programs, if two players' payoffs are opposed but for terms in one action alone."""
    if not table.is_linear:
        return None
    even = table.split(_normalised(table, np.ones(table.ends[-1])))
    first, second = (table.matrices(own, even)[0] for own in (0, len(even) - 1))
    joint = [own - own.mean(axis=0) - own.mean(axis=1, keepdims=True) + own.mean() for own in (first, second)]
    units = [np.abs(own).max() for own in joint]
    if not np.abs(joint[0] / units[0] + joint[1].T / units[1]).max() < _GAP:
        return None
    matrix = (first - first.mean(axis=0)) / units[0] - second.mean(axis=1) / units[1]
    return np.concatenate([minimise_maxima([own], [own.shape[1]], _GAP) for own in (-matrix.T, matrix)[: len(even)]])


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
