"""Levenberg-Marquardt on the equilibrium conditions, in the weights and the positions at once.

At an equilibrium each atom either has no weight or earns the player's value, and sits where the payoff has no
slope. Once the number of atoms is right this converges quadratically, which reweighting fixed atoms cannot.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from sisams_tf.core.spaces import Array, Space
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.metagame.strategy import Profile, Strategy, mixture
from sisams_tf.solver.finish.merging import DEAD

_DIFFERENCE = 1e-5
_MAX_STEPS = 25
_PRECISION = 1e-13


@dataclasses.dataclass(frozen=True)
class _Conditions:
    """One player's residuals, with what is needed to differentiate them. Payoffs are in units of their range."""

    strategy: Strategy
    value: float
    payoffs: Array
    basis: Array
    """`[atoms, freedom, dim]`: the directions in which each atom can move."""
    slopes: Array
    free: Array
    """False where a boundary holds the atom back."""
    residuals: Array


def polish(oracle: Oracle, profile: Profile, ranges: Array, out_of_time: Callable[[], bool]) -> Profile:
    """The profile after as many steps as keep paying. It meets local conditions only, so it must be checked."""
    system = _System(oracle, oracle.windows(profile), ranges)
    current = system.conditions(profile, None)
    damping, history = 1e-2, [_norm(current)]
    while len(history) <= _MAX_STEPS and history[-1] > _PRECISION and not out_of_time():
        jacobian = system.jacobian(current)
        if not np.isfinite(jacobian).all():
            break
        normal = jacobian.T @ jacobian
        for _ in range(4):
            shift = max(damping * history[-1] ** 1.5, 1e-14 * normal.diagonal().max())
            trial = _step(system, current, jacobian, normal + shift * np.eye(len(normal)))
            if _norm(trial) < history[-1]:
                current, damping = trial, damping / 5
                break
            damping *= 20
        history.append(_norm(current))
        if history[-1] == history[-2] or (len(history) > 3 and history[-1] > 0.6 * history[-4]):
            break
    return [mixture(own.strategy.points, own.strategy.probabilities, DEAD) for own in current]


def _step(system: "_System", current: list[_Conditions], jacobian: Array, damped: Array) -> list[_Conditions]:
    """A damped step, then corrections with the same factorisation, which follow a curved valley much further."""
    try:
        factor = linalg.cho_factor(damped, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return current
    reached = current
    for _ in range(3):
        trial = system.moved(reached, -linalg.cho_solve(factor, _residuals(reached) @ jacobian, check_finite=False))
        if reached is not current and not _norm(trial) < _norm(reached):
            break
        reached = trial
        if any((new.free != old.free).any() for new, old in zip(reached, current, strict=True)):
            break  # an atom met or left a boundary, so the Jacobian no longer fits
    return reached


def _residuals(conditions: Sequence[_Conditions]) -> Array:
    return np.concatenate([own.residuals for own in conditions])


def _norm(conditions: Sequence[_Conditions]) -> float:
    return float(np.linalg.norm(_residuals(conditions)))


@dataclasses.dataclass(frozen=True)
class _System:
    """A player's unknowns are its weights, its atoms' free coordinates and its value; residuals follow that order."""

    oracle: Oracle
    windows: Sequence[Space]
    ranges: Array

    def _basis(self, player: int, points: Array) -> Array:
        """Directions as long as the payoff takes to bend, so that one damping suits weights and positions."""
        space, survey = self.oracle.survey.game.spaces[player], self.oracle.survey
        return space.directions(points) * (
            self.windows[player].widths / space.widths / survey.curvatures[player] ** 0.5
        )

    def conditions(self, profile: Profile, values: Sequence[float] | None) -> list[_Conditions]:
        result = []
        live = [mixture(own.points, own.probabilities) for own in profile]
        for player, own in enumerate(profile):
            space, weights = self.oracle.survey.game.spaces[player], own.probabilities
            payoffs, gradients = self.oracle.landscape(player, live).slopes(space, own.points)
            payoffs, basis = payoffs / self.ranges[player], self._basis(player, own.points)
            slopes = np.einsum("kfd,kd->kf", basis, gradients) / self.ranges[player]
            free = ~(space.walled(own.points) & (slopes < 0))
            value = weights @ payoffs if values is None else values[player]
            # Fischer and Burmeister's function: zero just when both terms are non-negative and one is zero.
            complementarity = weights + (value - payoffs) - np.hypot(weights, value - payoffs)
            residuals = np.concatenate([complementarity, (slopes * _influence(weights))[free], [0]])
            result.append(_Conditions(own, value, payoffs, basis, slopes, free, residuals))
        return result

    def moved(self, current: Sequence[_Conditions], step: Array) -> list[_Conditions]:
        profile, values = [], []
        parts = np.split(step, np.cumsum([len(own.residuals) for own in current])[:-1])
        for space, own, part in zip(self.oracle.survey.game.spaces, current, parts, strict=False):
            atoms, along = len(own.payoffs), np.zeros(own.free.shape)
            along[own.free] = part[atoms:-1]
            weights = (own.strategy.probabilities + part[:atoms]).clip(0)
            if not (weights.sum() > 0 and np.isfinite(part).all()):
                return list(current)
            points = space.project(own.strategy.points + np.einsum("kf,kfd->kd", along, own.basis))
            profile.append(Strategy(points, weights / weights.sum()))
            values.append(own.value + part[-1])
        return self.conditions(profile, values)

    def jacobian(self, current: Sequence[_Conditions]) -> Array:
        """Assembled from payoff matrices between the atoms and their neighbours a small step along each direction."""
        spaces = self.oracle.survey.game.spaces
        live = [mixture(own.strategy.points, own.strategy.probabilities) for own in current]
        owners = [np.nonzero(own.free)[0] for own in current]
        stencils = [
            np.vstack([own.strategy.points, space.project(own.strategy.points[at] + _DIFFERENCE * own.basis[own.free])])
            for own, at, space in zip(current, owners, spaces, strict=False)
        ]
        rows = []
        for i, own in enumerate(current):
            atoms, weights = len(own.payoffs), own.strategy.probabilities
            shortfall = own.value - own.payoffs
            radius = np.maximum(np.hypot(weights, shortfall), 1e-300)
            by_weight, by_shortfall = 1 - weights / radius, 1 - shortfall / radius
            row = []
            for j, other in enumerate(current):
                block = self.oracle.coupling(i, j, stencils[i], stencils[j], live) / self.ranges[i]
                count = len(other.payoffs)
                block[atoms:] = (block[atoms:] - block[owners[i]]) / _DIFFERENCE
                block[:, count:] = (block[:, count:] - block[:, owners[j]]) / _DIFFERENCE
                block[:, count:] *= other.strategy.probabilities[owners[j]]
                block[:, :count] -= (block[:, :count] @ other.strategy.probabilities)[:, None]
                block = np.pad(block, (0, 1))
                if i == j:
                    block[owners[i], atoms + np.arange(len(owners[i]))] += own.slopes[own.free]
                    block[atoms:-1, atoms:-1] += self._hessians(i, own, live)
                    block[:atoms, -1] = -1
                block[:atoms] *= -by_shortfall[:, None]
                block[atoms:-1] *= _influence(weights)[owners[i]]
                if i == j:
                    block[np.arange(atoms), np.arange(atoms)] += by_weight
                    block[-1, :atoms] = 1
                row.append(block)
            rows.append(row)
        return np.block(rows)

    def _hessians(self, player: int, own: _Conditions, profile: Profile) -> Array:
        """Block diagonal: how the slopes at each atom change as that atom alone moves."""
        space, points = self.oracle.survey.game.spaces[player], own.strategy.points
        atom, first, second = np.nonzero(np.triu(own.free[:, :, None] & own.free[:, None, :]))
        hessian = np.zeros((own.free.sum(),) * 2)
        if len(atom):
            a, b = 3 * _DIFFERENCE * own.basis[atom, first], 3 * _DIFFERENCE * own.basis[atom, second]
            corners = space.project(points[atom] + np.stack([a + b, a, b, 0 * a]))
            both, one, other, neither = (
                self.oracle.landscape(player, profile).values(corners.reshape(-1, space.dim)).reshape(4, -1)
            )
            index = own.free.cumsum().reshape(own.free.shape) - 1
            bend = (both - one - other + neither) / (3 * _DIFFERENCE) ** 2 / self.ranges[player]
            hessian[index[atom, first], index[atom, second]] = hessian[index[atom, second], index[atom, first]] = bend
        return hessian


def _influence(weights: Array) -> Array:
    """A slope matters less at a light atom, so that an atom with no peak to sit on can fade away."""
    return np.sqrt(weights[:, None] / weights.max() + 1e-4)
