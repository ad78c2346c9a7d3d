"""Action spaces. Methods take and return flat points, `[count, dim]`, whatever the action's shape."""

import abc
import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from sisams_tf.core.errors import InputError, require_integer, require_number

Array = NDArray[Any]

_LEAST_STRETCH, _MOST_STRETCH, _TO_CORNERS = 0.3, 4, 100
"""A cover's stretched points are scaled about its centre in this range, and one in eight enough to reach a corner."""
_WINDOW, _PAST_LAST_ATOM = 4, 1.25
"""A window reaches this many times a strategy's mean distance from the bound, or ends just past its last atom."""
FARTHEST = 1e6
"""No search goes more than this many windows into an unbounded space."""
_FEW_COORDINATES, _SUM_ROUNDING = 16, 2e-15
"""With more, it pays to sort only the points that lie outside a simplex by more than rounding."""
_ROOTS = (1.618033988749895, 1.324717957244746, 1.2207440846057596, 1.1673039782614187)


def quasi_random(rng: np.random.Generator, count: int, dim: int) -> Array:
    """Evenly spread points strictly inside the unit cube. SciPy's take longer to import than a small solve takes.

    In a few dimensions they are Kronecker's: equal steps, wrapped round, by the powers of the root of
    x^(dim + 1) = x + 1, which on a line is the golden ratio. In more, each coordinate is spread evenly by itself.
    """
    steps = np.arange(count)[:, None]
    if dim <= len(_ROOTS):
        points = rng.random(dim) + steps * _ROOTS[dim - 1] ** -np.arange(1.0, dim + 1)
        points -= np.floor(points)
    else:
        points = (rng.permuted(np.tile(steps, dim), axis=0) + rng.random((count, dim))) / count
    return np.clip(points, 1e-12, 1 - 1e-12)


class Space(abc.ABC):
    """A set of actions. `a * b` is the product of two spaces."""

    shape: tuple[int, ...]
    widths: Array
    """The extent of each coordinate: the unit in which distances and steps are measured."""
    bounded = True
    roomy = False
    """Whether it goes on far beyond its `widths`, which then span only the part that matters."""

    @property
    def dim(self) -> int:
        return len(self.widths)

    @property
    def parts(self) -> list[tuple["Space", slice]]:
        """Its factors, and their places in an action."""
        return [(self, slice(0, self.dim))]

    @abc.abstractmethod
    def project(self, points: Array) -> Array:
        """The nearest points of the space."""

    @abc.abstractmethod
    def from_cube(self, unit: Array) -> Array:
        """Maps uniform points of the unit cube to uniform points of the space."""

    @property
    def freedom(self) -> int:
        """The number of independent directions."""
        return self.dim

    @abc.abstractmethod
    def along(self, points: Array, lengths: Array) -> Array:
        """`[..., count, dim]`: each point's move, from its `lengths` `[..., count, freedom]` along its `directions`."""

    def directions(self, points: Array) -> Array:
        """`[count, freedom, dim]`: at each point, a basis of moves that stay inside, each about one width long."""
        return self.along(points, np.repeat(np.eye(self.freedom)[:, None], len(points), axis=1)).swapaxes(0, 1)

    def walled(self, points: Array) -> Array:
        """`[count, freedom]`: whether a boundary bars the way back along each of `directions`."""
        behind = points[:, None] - 1e-8 * self.directions(points)
        return (np.abs(self.project(behind) - behind) / self.widths).max(axis=-1) > 1e-12

    def room(self, point: Array) -> tuple[Array, Array]:
        """`[freedom]` each: how far back (0 or less) and how far ahead a point can usefully go along `directions`."""
        ahead = np.ones(self.freedom)
        return -ahead, ahead

    def tangent(self, points: Array, slopes: Array) -> Array:
        """The part of a gradient that a move within the space can follow."""
        return slopes

    def window(self, points: Array, probabilities: Array, zoom: float = 1.0) -> "Space":
        """The bounded part of the space around a strategy. A space that is not roomy is its own window."""
        return self

    def focused(self, window: "Space") -> "Space":
        """The same set of actions, with its samples and its widths taken from a window of it."""
        return self

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return self.from_cube(quasi_random(rng, count, self.dim))

    def cover(self, rng: np.random.Generator, count: int) -> Array:
        """Quasi-random points, with a share stretched onto the faces and corners, where many equilibria lie."""
        points = self.sample(rng, count)
        centre = points.mean(axis=0)
        stretched = rng.permutation(count)[: count // (8 if self.dim == 1 else 2)]
        factors = np.exp(rng.uniform(np.log(_LEAST_STRETCH), np.log(_MOST_STRETCH), (len(stretched), 1)))
        factors[::8] = _TO_CORNERS
        points[stretched] = self.project(centre + factors * (points[stretched] - centre))
        return points

    def __mul__(self, other: "Space") -> "Product":
        return Product(self, other)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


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
        self.bounded = bool(np.isfinite([self.low, self.high]).all())
        self.roomy = not self.bounded
        self.origin = np.clip(0, self.low, self.high)
        """The action nearest to 0. Generous bounds are nearly always generous away from it."""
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

    def from_cube(self, unit: Array) -> Array:
        return self.start + unit * self.widths

    def along(self, points: Array, lengths: Array) -> Array:
        return np.where(points - self.low <= self.high - points, self.widths, -self.widths) * lengths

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
        """A box with these flat bounds, and this one's shape of action."""
        return Box(low.reshape(self.shape), high.reshape(self.shape))

    def focused(self, window: Space) -> Space:
        assert isinstance(window, Box)
        if window == self:
            return self
        box = copy.copy(self)
        box.start, box.widths, box.roomy = window.start, window.widths, True
        box.origin = box._anchor = np.clip(self.origin, window.start, window.start + window.widths)
        return box


class Simplex(Space):
    """Vectors of `dim` non-negative numbers that sum to `total`.

    >>> Simplex(3).project(np.array([[1.0, 1.0, -1.0]]))
    array([[0.5, 0.5, 0. ]])
    """

    def __init__(self, dim: int, total: float = 1) -> None:
        self.shape = (require_integer("Simplex's dim", dim, 2),)
        self.total = require_number("Simplex's total", total)
        if np.isinf(self.total):
            raise InputError("Simplex's total is infinite; give a finite one, or use a Box with an infinite bound.")
        self.widths = np.full(self.shape, self.total)

    def __repr__(self) -> str:
        return f"Simplex({self.dim}, total={self.total})"

    def project(self, points: Array) -> Array:
        if self.dim <= _FEW_COORDINATES:
            return self._by_sorting(points)
        outside = (points.min(axis=-1) < 0) | ~(np.abs(points.sum(axis=-1) / self.total - 1) < _SUM_ROUNDING)
        projected = points.copy()
        projected[outside] = self._by_sorting(points[outside])
        return projected

    def _by_sorting(self, points: Array) -> Array:
        shifted = points - points.max(axis=-1, keepdims=True)  # keeps the sum exact for far points
        descending = np.sort(shifted, axis=-1)[..., ::-1]
        levels = (descending.cumsum(axis=-1) - self.total) / np.arange(1, self.dim + 1)
        return np.maximum(shifted - levels.max(axis=-1, keepdims=True), 0)

    def from_cube(self, unit: Array) -> Array:
        gaps = -np.log(unit)
        return self.total * gaps / gaps.sum(axis=-1, keepdims=True)

    @property
    def freedom(self) -> int:
        return self.dim - 1

    def along(self, points: Array, lengths: Array) -> Array:
        """The largest coordinate gives to each of those that follow it."""
        shares = self.total * np.concatenate([-lengths.sum(axis=-1, keepdims=True), lengths], axis=-1)
        order = (np.arange(self.dim) - points.argmax(axis=-1)[:, None]) % self.dim
        return shares[..., np.arange(len(points))[:, None], order]

    def room(self, point: Array) -> tuple[Array, Array]:
        shares = np.roll(point, -point.argmax()) / self.total
        return -shares[1:], np.full(self.dim - 1, shares[0])

    def tangent(self, points: Array, slopes: Array) -> Array:
        return slopes - (points * slopes).sum(axis=-1, keepdims=True) / self.total


def _unit_vectors(points: Array) -> Array:
    norms = np.linalg.norm(points, axis=-1, keepdims=True)
    return np.where(norms > 0, points / np.where(norms > 0, norms, 1), np.eye(points.shape[-1])[0])


def _in_frames(points: Array, lengths: Array) -> Array:
    """Moves in orthonormal bases whose first vector points at the origin, by Householder's reflection."""
    radial = _unit_vectors(points)
    side = np.where(radial[:, :1] < 0, -1.0, 1.0)
    mirror = _unit_vectors(side * radial + np.eye(1, points.shape[-1]))
    return side * (lengths - 2 * mirror * (mirror * lengths).sum(axis=-1, keepdims=True))


class Sphere(Space):
    """Vectors of `dim` numbers with length 1. `Sphere(2)` is the circle.

    >>> Sphere(2).project(np.array([[3.0, 4.0]]))
    array([[0.6, 0.8]])
    """

    def __init__(self, dim: int) -> None:
        self.shape = (require_integer("Sphere's dim", dim, 2),)
        self.widths = np.full(self.shape, 2.0)

    def __repr__(self) -> str:
        return f"Sphere({self.dim})"

    def project(self, points: Array) -> Array:
        return _unit_vectors(points)

    def from_cube(self, unit: Array) -> Array:
        return _unit_vectors(special.ndtri(unit))

    @property
    def freedom(self) -> int:
        return self.dim - 1

    def along(self, points: Array, lengths: Array) -> Array:
        return 2 * _in_frames(points, np.concatenate([0 * lengths[..., :1], lengths], axis=-1))

    def tangent(self, points: Array, slopes: Array) -> Array:
        return slopes - points * (points * slopes).sum(axis=-1, keepdims=True)


class Ball(Space):
    """Vectors of `dim` numbers with length at most 1.

    >>> Ball(2).project(np.array([[0.1, 0.2], [3.0, 4.0]]))
    array([[0.1, 0.2],
           [0.6, 0.8]])
    """

    def __init__(self, dim: int) -> None:
        self.shape = (require_integer("Ball's dim", dim, 1),)
        self.widths = np.full(self.shape, 2.0)

    def __repr__(self) -> str:
        return f"Ball({self.dim})"

    def project(self, points: Array) -> Array:
        return points / np.maximum(1, np.linalg.norm(points, axis=-1, keepdims=True))

    def from_cube(self, unit: Array) -> Array:
        normal = special.ndtri(unit)
        # A normal vector's squared length is chi-squared, and independent of its direction.
        volume = special.chdtr(self.dim, (normal**2).sum(axis=-1, keepdims=True))
        return _unit_vectors(normal) * volume ** (1 / self.dim)

    def along(self, points: Array, lengths: Array) -> Array:
        return 2 * _in_frames(points, lengths)

    def room(self, point: Array) -> tuple[Array, Array]:
        back, ahead = super().room(point)
        back[0], ahead[0] = (min(1, np.linalg.norm(point)) + np.array([-1, 1])) / 2
        return back, ahead


class Product(Space):
    """One action from each of several spaces, joined into a single vector. `split` takes it apart.

    >>> space = Box(0, 1) * Simplex(2)
    >>> space.split(np.array([[0.3, 0.4, 0.6]]))
    [array([0.3]), array([[0.4, 0.6]])]
    """

    def __init__(self, *factors: Space) -> None:
        if not factors or not all(isinstance(factor, Space) for factor in factors):
            raise InputError("Product takes spaces as separate arguments, as in Product(Box(0, 1), Simplex(3)).")
        self.factors: list[Space] = [
            part for factor in factors for part in (factor.factors if isinstance(factor, Product) else [factor])
        ]
        self.widths = np.concatenate([factor.widths for factor in self.factors])
        self.shape = (self.dim,)
        self.bounded = all(factor.bounded for factor in self.factors)
        self.roomy = any(factor.roomy for factor in self.factors)
        self._parts = list(zip(self.factors, places(self.factors), strict=True))

    @property
    def parts(self) -> list[tuple[Space, slice]]:
        return self._parts

    def __repr__(self) -> str:
        return f"Product({', '.join(map(repr, self.factors))})"

    def split(self, action: Any) -> Sequence[Any]:
        """Each factor's part of an array or tensor of actions, in that factor's own shape."""
        return [action[..., part if factor.shape else part.start] for factor, part in self.parts]

    def project(self, points: Array) -> Array:
        return np.concatenate([factor.project(points[..., part]) for factor, part in self.parts], axis=-1)

    def from_cube(self, unit: Array) -> Array:
        return np.hstack([factor.from_cube(unit[:, part]) for factor, part in self.parts])

    @property
    def freedom(self) -> int:
        return sum(factor.freedom for factor in self.factors)

    def along(self, points: Array, lengths: Array) -> Array:
        shares = np.split(lengths, np.cumsum([factor.freedom for factor in self.factors])[:-1], axis=-1)
        moves = [factor.along(points[:, part], own) for (factor, part), own in zip(self.parts, shares, strict=True)]
        return np.concatenate(moves, axis=-1)

    def tangent(self, points: Array, slopes: Array) -> Array:
        return np.hstack([factor.tangent(points[:, part], slopes[:, part]) for factor, part in self.parts])

    def window(self, points: Array, probabilities: Array, zoom: float = 1.0) -> Space:
        if not self.roomy:
            return self
        return Product(*(factor.window(points[:, part], probabilities, zoom) for factor, part in self.parts))

    def focused(self, window: Space) -> Space:
        return Product(*(own.focused(part) for own, (part, _) in zip(self.factors, window.parts, strict=True)))


def places(spaces: Sequence[Space]) -> list[slice]:
    """Where each space's action lies when they are written side by side."""
    ends = np.cumsum([space.dim for space in spaces]).tolist()
    return [slice(end - space.dim, end) for space, end in zip(spaces, ends, strict=True)]


def is_interval(space: Space) -> bool:
    return isinstance(space, Box) and space.dim == 1
