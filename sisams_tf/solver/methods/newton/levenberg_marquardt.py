"""Drives the residuals r of the equilibrium conditions to 0, in the weights and the positions at once.

With J their Jacobian, a step solves (J'J + shift * I) step = -J'r. The shift falls with the residuals, so once the
number of atoms is right this converges quadratically, which reweighting fixed atoms cannot.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Profile, mixture
from sisams_tf.payoffs.oracle import Oracle
from sisams_tf.solver.methods.newton.conditions import Conditions, System, residuals_of
from sisams_tf.solver.methods.newton.jacobian import jacobian
from sisams_tf.solver.supports.merging import DEAD

_MAX_STEPS = 25
"""A start that needs more has the wrong number of atoms."""
_PRECISION = 1e-13
"""Residuals this small are rounding."""
_FIRST_DAMPING, _SHIFT_POWER = 1e-2, 1.5
"""shift = damping * |r|^power. A power from 1 to 2 converges quadratically even where equilibria form a continuum."""
_LEAST_SHIFT = 1e-14
"""A share of the largest diagonal entry, which keeps the factorisation possible."""
_EASE, _STIFFEN, _TRIES = 5, 20, 4
"""The damping falls after a step that gains, and rises faster after one that fails, so that a few tries settle it."""
_CRAWL_STEPS, _CRAWL_GAIN = 3, 0.6
"""It stops when this many steps leave more than this share of the residual, since it is not near a solution then."""
_SOLVES_PER_STEP = 3
"""Further solves with one factorisation are nearly free, and follow a curved valley much further."""


def polish(oracle: Oracle, profile: Profile, ranges: Array, out_of_time: Callable[[], bool]) -> Profile:
    """The profile after as many steps as keep paying. It meets local conditions only, so it must be checked."""
    system = System(oracle, oracle.windows(profile), ranges)
    current = system.at(profile)
    damping, history = _FIRST_DAMPING, [_norm(current)]
    while len(history) <= _MAX_STEPS and history[-1] > _PRECISION and not (_is_stuck(history) or out_of_time()):
        current, damping = _improved(system, current, damping)
        history.append(_norm(current))
    return [mixture(own.strategy.points, own.strategy.probabilities, DEAD) for own in current]


def _is_stuck(history: Sequence[float]) -> bool:
    crawling = len(history) > _CRAWL_STEPS and history[-1] > _CRAWL_GAIN * history[-1 - _CRAWL_STEPS]
    return crawling or (len(history) > 1 and history[-1] == history[-2])


def _improved(system: System, current: list[Conditions], damping: float) -> tuple[list[Conditions], float]:
    """The first damped step that lowers the residual, or else `current`, and the damping for the next."""
    slopes, size = jacobian(system, current), _norm(current)
    if not np.isfinite(slopes).all():
        return current, damping
    normal = slopes.T @ slopes
    for _ in range(_TRIES):
        shift = max(damping * size**_SHIFT_POWER, _LEAST_SHIFT * normal.diagonal().max())
        trial = _step(system, current, slopes, normal + shift * np.eye(len(normal)))
        if _norm(trial) < size:
            return trial, damping / _EASE
        damping *= _STIFFEN
    return current, damping


def _step(system: System, current: list[Conditions], slopes: Array, damped: Array) -> list[Conditions]:
    """A damped step, and then corrections with the same factorisation while they gain."""
    try:
        factor = linalg.cho_factor(damped, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return current
    reached = current
    for _ in range(_SOLVES_PER_STEP):
        trial = system.moved(reached, -linalg.cho_solve(factor, residuals_of(reached) @ slopes, check_finite=False))
        if reached is not current and not _norm(trial) < _norm(reached):
            break
        reached = trial
        if any((new.free != old.free).any() for new, old in zip(reached, current, strict=True)):
            break  # an atom met or left a boundary, so the Jacobian no longer fits
    return reached


def _norm(conditions: Sequence[Conditions]) -> float:
    return float(np.linalg.norm(residuals_of(conditions)))
