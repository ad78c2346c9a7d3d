"""The products and factorisations of the interior-point method: in NumPy when small, and in TensorFlow when large.

Each factorises  N = S'S + T'T + diag(d),  where S is the matrix with each block's mean row taken off and each row
scaled, and T holds a few more rows. Each returns the function that solves N x = b, for b of shape [columns, count].
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy import linalg
from scipy.linalg import blas, lapack

from sisams_tf.core.spaces import Array

Solve = Callable[[Array], Array]

_LARGE = 2**25
"""Rows times squared columns. From here on an op outlasts its trip from Python many times, and a GPU could take it."""
_CHOLESKY_GAP = 1e-7
"""Below this gap, forming the normal equations loses too many digits, and a slower QR factorisation takes over."""
_FLOAT32_GAP = 2e-6
"""Above this gap float32 gives as good a move, in a third of the time."""
_RIDGE = {tf.float64: 1e-14, tf.float32: 3e-6}
"""Added to the diagonal, relatively, so that duplicate columns leave it positive definite."""
_QR_BLOCK = 32
"""LAPACK's usual panel width."""


class Normal(NamedTuple):
    """What N is made of, beside the matrix."""

    blocks: Array
    """`[blocks, rows]`: ones that mark each row's block."""
    means: Array
    """`[blocks, columns]`"""
    scales: Array
    groups: Array
    """`[groups, columns]`. T is these rows, scaled to the size of S'S along `weights`."""
    weights: Array
    diagonal: Array


class Dense:
    def __init__(self, array: Array) -> None:
        self.array = array

    def times(self, vector: Array) -> Array:
        return self.array @ vector

    def weighted_rows(self, weights: Array) -> Array:
        """`weights @ matrix`"""
        return weights @ self.array

    def factorised(self, normal: Normal, gap: float, may_round: bool) -> Solve:
        scaled = normal.blocks.T @ normal.means
        np.subtract(self.array, scaled, out=scaled)
        scaled *= normal.scales[:, None]
        sums = np.sqrt(np.einsum("rc,rc->c", scaled, scaled) @ normal.weights) * normal.groups
        if gap <= _CHOLESKY_GAP:
            triangle = np.diag(np.sqrt(normal.diagonal))
            upper = lapack.dtpqrt(0, min(_QR_BLOCK, len(triangle)), triangle, np.vstack([scaled, sums]))[0]
        else:
            gram = blas.dsyrk(1.0, sums.T, beta=1.0, c=blas.dsyrk(1.0, scaled.T), overwrite_c=True)
            np.fill_diagonal(gram, gram.diagonal() * (1 + _RIDGE[tf.float64]) + normal.diagonal)
            upper = linalg.cho_factor(gram, overwrite_a=True, check_finite=False)[0]
        return lambda right: lapack.dpotrs(upper, right)[0]


class _InTensorFlow(Dense):
    def __init__(self, array: Array) -> None:
        super().__init__(array)
        self.tensor = tf.constant(array)
        self._copies = {tf.float64: self.tensor, tf.float32: tf.cast(self.tensor, tf.float32)}

    def times(self, vector: Array) -> Array:
        return np.asarray(tf.raw_ops.MatMul(a=self.tensor, b=vector[:, None]))[:, 0]

    def weighted_rows(self, weights: Array) -> Array:
        rows = tf.raw_ops.MatMul(a=np.atleast_2d(weights), b=self.tensor)
        return np.asarray(rows).reshape(*weights.shape[:-1], -1)

    def factorised(self, normal: Normal, gap: float, may_round: bool) -> Solve:
        for dtype, least_gap in ((tf.float32, _FLOAT32_GAP), (tf.float64, _CHOLESKY_GAP)):
            with contextlib.suppress(linalg.LinAlgError, tf.errors.InvalidArgumentError):
                if gap > least_gap and (may_round or dtype == tf.float64):
                    return self._cholesky(Normal(*(tf.constant(part, dtype) for part in normal)))
        return super().factorised(normal, gap, may_round)

    def _cholesky(self, normal: Normal) -> Solve:
        dtype = normal.means.dtype
        (lower,) = _lower_factor(dtype).inference_fn.call_flat(self._copies[dtype], *normal)
        if not np.isfinite(tf.linalg.diag_part(lower)).all():
            raise linalg.LinAlgError

        def solve(right: Array) -> Array:
            half = tf.raw_ops.MatrixTriangularSolve(matrix=lower, rhs=tf.constant(right, dtype))
            return np.array(tf.raw_ops.MatrixTriangularSolve(matrix=lower, rhs=half, adjoint=True), float)

        return solve


@functools.cache
def _lower_factor(dtype: tf.DType) -> Any:
    """One plain graph for every size. XLA would compile for each, and its Cholesky factorisation is slower."""

    def factor(matrix: tf.Tensor, *parts: tf.Tensor) -> tf.Tensor:
        normal = Normal(*parts)
        scaled = (matrix - tf.matmul(normal.blocks, normal.means, transpose_a=True)) * normal.scales[:, None]
        gram = tf.matmul(scaled, scaled, transpose_a=True)
        size = tf.reduce_sum(tf.linalg.diag_part(gram) * normal.weights)
        gram += tf.matmul(size * normal.groups, normal.groups, transpose_a=True)
        diagonal = tf.linalg.diag_part(gram) * (1 + _RIDGE[dtype]) + normal.diagonal
        return tf.linalg.cholesky(tf.linalg.set_diag(gram, diagonal))

    specs = [tf.TensorSpec([None] * rank, dtype) for rank in (2, 2, 2, 1, 2, 1, 1)]
    return tf.function(factor, autograph=False).get_concrete_function(*specs)


def dense(array: Array) -> Dense:
    return (_InTensorFlow if array.size * array.shape[1] >= _LARGE else Dense)(array)
