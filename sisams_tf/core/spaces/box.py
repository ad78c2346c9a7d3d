"""Numbers between bounds."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sisams_tf.core.errors import InputError
from sisams_tf.core.lazy import tf, tfp
from sisams_tf.core.spaces.base import FARTHEST, Array, Space, Squeeze, Tensor, affine

_WINDOW, _PAST_LAST_ATOM = 4, 1.25
"""A window reaches this many times a strategy's mean distance from the bound, or ends just past its last atom."""


class Box(Space):
    """Actions between `low` and `high`. Numbers give a scalar action, sequences a vector. A bound may be infinite.

    >>> Box([0, 0], [1, 2]).project(np.array([[-1.0, 3.0]]))
    array([[0., 2.]])
    """

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        try:
            lows, highs = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        except (TypeError, ValueError):
            lows = highs = np.empty(0)
        if lows.ndim > 1 or lows.size == 0 or np.isnan([lows, highs]).any():
            raise InputError(f"Box({low!r}, {high!r}): give two numbers, or two flat sequences of equal length.")
        self.shape = lows.shape
        self.low, self.high = lows.flatten(), highs.flatten()
        for index in np.flatnonzero(self.low >= self.high):
            where = f" in coordinate {index} of the action" if self.shape else ""
            if self.low[index] == self.high[index]:
                raise InputError(f"{self!r} has equal bounds{where}; make that number a constant of the utility.")
            raise InputError(f"{self!r} has reversed bounds{where}; write the lower one first, as Box(low, high).")
        self.roomy, self.is_interval, self.free = not self.bounded, lows.size == 1, np.ones(lows.size, bool)
        self._anchor = np.where(np.isfinite(self.low), self.low, np.where(np.isfinite(self.high), self.high, 0))
        self.start, end = self._bounds_within(1.0)
        self.widths = end - self.start

    def __repr__(self) -> str:
        return f"Box({self.low.reshape(self.shape).tolist()}, {self.high.reshape(self.shape).tolist()})"

    def _bounds_within(self, radius: Array | float) -> tuple[Array, Array]:
        return (
            np.where(np.isfinite(self.low), self.low, self._anchor - radius),
            np.where(np.isfinite(self.high), self.high, self._anchor + radius),
        )

    def project(self, points: Array) -> Array:
        return np.clip(points, self.low, self.high)

    @classmethod
    def projection_of(cls, spaces: Sequence["Box"]) -> Callable[[Array], Array]:
        low, high = np.array([own.low for own in spaces]), np.array([own.high for own in spaces])
        return functools.partial(np.clip, a_min=low, a_max=high)

    def project_in_graph(self, points: Tensor) -> Tensor:
        low, high = (tf.constant(end[:, None], points.dtype) for end in (self.low, self.high))
        return tf.minimum(tf.maximum(points, low), high)

    def from_cube(self, unit: Array) -> Array:
        return self.start + unit * self.widths

    def window(self, points: Array, probabilities: Array, zoom: float = 1.0) -> Space:
        if not self.roomy:
            return self
        # The mean has its say so that a far atom of no weight cannot stretch the window.
        distances = np.abs(points - self._anchor)
        played = np.minimum(_WINDOW * probabilities @ distances, _PAST_LAST_ATOM * distances.max(axis=0))
        least = np.maximum(self._anchor - self.start, self.start + self.widths - self._anchor)
        radius = np.maximum(zoom * np.maximum(least, played), 1e-9 * np.abs(self._anchor))
        if zoom >= FARTHEST:
            return self.between(*self._bounds_within(radius))
        return self.between(*self.project(self._anchor + np.stack([-radius, radius])))

    def between(self, low: Array, high: Array) -> "Box":
        return Box(low.reshape(self.shape), high.reshape(self.shape))

    def scaled_to(self, window: Space) -> Space:
        if window == self:
            return self
        box = copy.copy(self)
        box.start, box.widths, box.roomy = window.start, window.widths, True
        box.origin = box._anchor = np.clip(self.origin, window.start, window.start + window.widths)
        return box

    def squeezes(self, dtype: Any) -> list[Squeeze]:
        tfb = tfp.bijectors
        if not self.roomy:
            return [Squeeze(affine(self.low, self.widths, tfb.Sigmoid(), dtype), self.dim, self.dim)]

        def interval(low: float, high: float) -> Any:
            if np.isfinite(low) and np.isfinite(high):
                return affine(low, high - low, tfb.Sigmoid(), dtype)
            if np.isfinite(low):
                return affine(low, 1, tfb.Softplus(), dtype)
            return affine(high, -1, tfb.Softplus(), dtype) if np.isfinite(high) else tfb.Identity()

        return [Squeeze(interval(low, high), 1, 1) for low, high in zip(self.low, self.high, strict=True)]
