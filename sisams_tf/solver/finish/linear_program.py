"""A dense interior-point solver for the one linear program that the finish needs.

Payoff matrices are fully dense and full of near-duplicate columns. General sparse solvers are slow on the first,
and fail or stop at 1e-7 on the second.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.linalg import blas, lapack

from sisams_tf.core.spaces import Array

_MAX_ITERATIONS = 60
_CHOLESKY_GAP = 1e-7
"""Below this gap, forming the normal equations loses too many digits, and a slower QR factorisation takes over."""


def minimise_maxima(blocks: Sequence[Array], sizes: Sequence[int], gap: float) -> Array:
    """Minimises the sum over blocks of max(block @ w), where w is probability vectors of `sizes`, end to end.

    Mehrotra's predictor-corrector, stopped at a duality gap of `gap`.

    >>> minimise_maxima([np.array([[3.0, 0.0], [0.0, 1.0]])], [2], 1e-9).round(6)
    array([0.25, 0.75])
    """
    matrix = np.vstack(blocks)
    row_group = _membership([len(block) for block in blocks])
    column_group = _membership(sizes)

    def slacks(w: Array, y: Array, margin: float) -> tuple[Array, Array, float]:
        payoffs, costs = matrix @ w, y @ matrix
        upper = np.where(row_group > 0, payoffs, -np.inf).max(axis=1)
        lower = np.where(column_group > 0, costs, np.inf).min(axis=1)
        return upper @ row_group - payoffs + margin, costs - lower @ column_group + margin, upper.sum() - lower.sum()

    w, y = 1 / (column_group.sum(axis=1) @ column_group), 1 / (row_group.sum(axis=1) @ row_group)
    s, z, best_gap = slacks(w, y, 0.1 * np.abs(matrix - matrix.mean()).mean() + gap)
    best = w
    for _ in range(_MAX_ITERATIONS):
        if best_gap <= gap or w @ z + y @ s < 1e-3 * gap:
            break
        try:
            with np.errstate(divide="raise", over="raise", invalid="raise"):
                dw, dz, dy, ds = _NewtonSystem(matrix, row_group, column_group, w, z, y, s).corrected_move()
        except (linalg.LinAlgError, FloatingPointError):  # rounding has used up the precision
            break
        primal, dual = 0.99 * _reach(w, dw, s, ds), 0.99 * _reach(y, dy, z, dz)
        w, s, y, z = w + primal * dw, s + primal * ds, y + dual * dy, z + dual * dz
        w, y = w / (column_group @ w @ column_group), y / (row_group @ y @ row_group)
        if (true_gap := slacks(w, y, 0)[2]) < best_gap:
            best_gap, best = true_gap, w
    return best


class _NewtonSystem:
    """The normal equations in w. The maxima are eliminated by centring each block's rows."""

    def __init__(self, matrix: Array, rows: Array, columns: Array, w: Array, z: Array, y: Array, s: Array) -> None:
        self.matrix, self.rows, self.columns, self.w, self.z, self.y, self.s = matrix, rows, columns, w, z, y, s
        self.stiffness = y / s
        self.averaging = rows * self.stiffness / (rows @ self.stiffness)[:, None]
        self.means = self.averaging @ matrix
        scaled = rows.T @ self.means
        np.subtract(matrix, scaled, out=scaled)
        scaled *= np.sqrt(self.stiffness)[:, None]
        # Moves sum to zero within each group, so these rows change no solution, and they remove a null direction.
        sums = np.sqrt(np.einsum("rc,rc->c", scaled, scaled) @ w) * columns
        if w @ z + y @ s > _CHOLESKY_GAP:
            normal = blas.dsyrk(1.0, sums.T, beta=1.0, c=blas.dsyrk(1.0, scaled.T), overwrite_c=True)
            normal[np.diag_indices_from(normal)] = normal.diagonal() * (1 + 1e-14) + z / w
            self.factor = linalg.cho_factor(normal, overwrite_a=True, check_finite=False)
        else:
            triangle = np.diag(np.sqrt(z / w))
            self.factor = lapack.dtpqrt(0, min(32, len(w)), triangle, np.vstack([scaled, sums]))[0], False
        self.sums = linalg.cho_solve(self.factor, columns.T, check_finite=False)

    def corrected_move(self) -> tuple[Array, Array, Array, Array]:
        """Predicts how far the gap can fall, and aims at a point of the central path that far along."""
        w, z, y, s = self.w, self.z, self.y, self.s
        dw, dz, dy, ds = self._solve(-w * z, -y * s)
        primal, dual = _reach(w, dw, s, ds), _reach(y, dy, z, dz)
        now = w @ z + y @ s
        hoped = (w + primal * dw) @ (z + dual * dz) + (y + dual * dy) @ (s + primal * ds)
        target = (hoped / now) ** 3 * now / (len(w) + len(y))
        return self._solve(target - w * z - dw * dz, target - y * s - dy * ds)

    def _solve(self, column_target: Array, row_target: Array) -> tuple[Array, Array, Array, Array]:
        """The move that changes w * z and y * s by the given amounts."""
        # Residuals of the two feasibility conditions, each up to a constant for every group.
        row_error = self.matrix @ self.w + self.s + row_target / self.y
        row_error -= self.averaging @ row_error @ self.rows
        column_error = self.y @ self.matrix - self.z
        column_error -= self.columns @ (column_error * self.w) @ self.columns
        right = column_target / self.w - column_error - (self.stiffness * row_error) @ self.matrix
        dw = linalg.cho_solve(self.factor, right, check_finite=False)
        dw -= self.sums @ np.linalg.solve(self.columns @ self.sums, self.columns @ dw)
        dy = self.stiffness * (self.matrix @ dw - self.means @ dw @ self.rows + row_error)
        return dw, (column_target - self.z * dw) / self.w, dy, (row_target - self.s * dy) / self.y


def _membership(sizes: Sequence[int]) -> Array:
    return np.repeat(np.eye(len(sizes)), sizes, axis=1)


def _reach(first: Array, first_move: Array, second: Array, second_move: Array) -> float:
    """The longest step, up to 1, that keeps both vectors non-negative."""
    return float(1 / max(1, -(first_move / first).min(), -(second_move / second).min()))
