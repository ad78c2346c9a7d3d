"""A product of discrete and continuous spaces under constraints: for each discrete member, the set that it leaves."""

import contextlib
import copy
import dataclasses
from collections.abc import Callable, Iterator

import numpy as np

from sisams_tf.constraints.discrete import meets
from sisams_tf.constraints.feasibility import Infeasible
from sisams_tf.constraints.reading import as_linear
from sisams_tf.constraints.space import constrained
from sisams_tf.constraints.subset import ProjectedOnHost
from sisams_tf.constraints.system import System
from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array, Box, Product, Space
from sisams_tf.core.spaces.discrete import Listed

_MOST_SLICES = 1024
"""Each is a space of its own, which takes milliseconds to make."""


class _Members(Listed):
    def __repr__(self) -> str:
        return f"<{self.count} members>"


class Sliced(ProjectedOnHost):
    """A slice is a space of the continuous coordinates alone. Raises Infeasible."""

    def __init__(self, base: Space, system: System, name: str) -> None:
        super().__init__(base, system, name)
        options, rest = (Product(*(own for own, _ in base.parts if own.has_options == side)) for side in (True, False))
        if options.count > _MOST_SLICES:
            raise InputError(
                f"{base} has more than {_MOST_SLICES} discrete choices, each of which leaves its own set under a "
                "constraint; constrain smaller factors, and then join them, as in (a * b).subject_to(...) * c."
            )
        self._options, self._rest = np.flatnonzero(base.discrete), np.flatnonzero(~base.discrete)
        found = [(own, self._slice(own, rest)) for own in options.members()]
        if not (found := [(own, left) for own, left in found if left is not None]):
            raise Infeasible(f"No action of {base} meets the constraints. Loosen a bound, or widen a space.")
        self._members = _Members(np.array([own for own, _ in found]))
        self._take([left for _, left in found if left is not None])
        self.low, self.high = (
            self._joined(members, extreme([getattr(own, end) for own in self._slices], axis=0))
            for members, extreme, end in ((self._members.low, np.min, "low"), (self._members.high, np.max, "high"))
        )

    def _take(self, slices: list[Space]) -> None:
        self._slices, self.roomy = slices, any(own.roomy for own in slices)
        spans = [np.where(own.low < own.high, own.widths, 0) for own in slices]
        widths = np.where(np.max(spans, axis=0) > 0, np.max(spans, axis=0), slices[0].widths)
        self.widths, self.work = self._joined(self._members.widths, widths), max(own.work for own in slices)

    def _joined(self, options: Array | float, rest: Array) -> Array:
        points = np.empty((*rest.shape[:-1], len(self._options) + len(self._rest)))
        points[..., self._options], points[..., self._rest] = options, rest
        return points

    def _slice(self, member: Array, rest: Space) -> Space | None:
        point, system = self._joined(member, rest.middle[0]), self.system
        left = dataclasses.replace(system.given(point, self._rest), low=rest.low, high=rest.high)
        is_fixed = ~system.reached(self._rest)
        ends = np.where(is_fixed, [system.lower, system.upper], [[-np.inf], [np.inf]])
        if not meets(dataclasses.replace(system, lower=ends[0], upper=ends[1]), point[None])[0]:
            return None
        left = (left.curves and as_linear(left.values, rest, left)) or left
        with contextlib.suppress(Infeasible):
            folded = left.folded()
            if rest.free.all() and not len(folded.lower) and (folded.low < folded.high).all():
                return Box(folded.low, folded.high)
            return constrained(rest, left, f"what {member.tolist()} leaves of {self}")
        return None

    def _groups(self, points: Array) -> Iterator[tuple[Array, Array, Space]]:
        """Each member that some of `[count, dim]` points are nearest to, with those rows and its slice."""
        places = self._members.places_of(points[:, self._options])
        for place in np.unique(places):
            yield self._members.members()[place], np.flatnonzero(places == place), self._slices[place]

    def project(self, points: Array) -> Array:
        rows = points.reshape(-1, self.dim).astype(float)
        for member, own, left in self._groups(rows):
            rows[own] = self._joined(member, left.project(rows[own][:, self._rest]))
        return rows.reshape(points.shape)

    def from_cube(self, unit: Array) -> Array:
        points = self._joined(self._members.from_cube(unit[:, self._options]), unit[:, self._rest])
        for member, own, left in self._groups(points):
            points[own] = self._joined(member, left.from_cube(unit[own][:, self._rest]))
        return points

    @property
    def freedom(self) -> int:
        """A slice with fewer has directions that lead nowhere."""
        return max(own.freedom for own in self._slices)

    def along(self, points: Array, lengths: Array) -> Array:
        moves = np.zeros((*lengths.shape[:-1], self.dim))
        for _, own, left in self._groups(points):
            moves[..., own, :] = self._joined(
                0, left.along(points[own][:, self._rest], lengths[..., own, : left.freedom])
            )
        return moves

    def walled(self, points: Array) -> Array:
        found = np.ones((len(points), self.freedom), bool)
        for _, own, left in self._groups(points):
            found[own, : left.freedom] = left.walled(points[own][:, self._rest])
        return found

    def room(self, point: Array) -> tuple[Array, Array]:
        ((_, _, left),) = self._groups(point[None])
        back, ahead = (np.pad(own, (0, self.freedom - left.freedom)) for own in left.room(point[self._rest]))
        return back, ahead

    def window(self, points: Array, probabilities: Array, zoom: float = 1.0) -> Space:
        return self._with(lambda _, left: left.window(left.project(points[:, self._rest]), probabilities, zoom))

    def scaled_to(self, window: Space) -> Space:
        assert isinstance(window, Sliced)
        return self if window is self else self._with(lambda at, left: left.scaled_to(window._slices[at]))

    def _with(self, change: Callable[[int, Space], Space]) -> "Sliced":
        slices = list(map(change, range(len(self._slices)), self._slices))
        if all(new is old for new, old in zip(slices, self._slices, strict=True)):
            return self
        (changed := copy.copy(self))._take(slices)
        return changed
