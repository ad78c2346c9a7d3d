"""Actions with their payoffs, as the climbs pass them on."""

import dataclasses
from typing import NamedTuple

import numpy as np

from sisams_tf.core.spaces import Array


@dataclasses.dataclass(frozen=True)
class Responses:
    """Distinct local best responses, best first, and what the player's own atoms earn and climb to."""

    peaks: Array
    peak_values: Array
    atom_values: Array
    atom_peaks: Array
    """For each atom, the index of the peak above it."""
    is_feasible: bool = True
    """Whether the atoms are. If not, the climbs began at the nearest actions that are."""

    @property
    def best_value(self) -> float:
        return float(max(self.peak_values[0], self.atom_values.max()) if self.is_feasible else self.peak_values[0])


class Peaks(NamedTuple):
    points: Array
    """`[count, dim]`"""
    values: Array
    """`[count]`"""

    def rows(self, indices: Array) -> "Peaks":
        return Peaks(self.points[indices], self.values[indices])

    def best(self, count: int) -> "Peaks":
        return self.rows(np.argsort(-self.values)[:count])

    def joined(self, other: "Peaks") -> "Peaks":
        return Peaks(np.vstack([self.points, other.points]), np.concatenate([self.values, other.values]))


class JointPeaks(NamedTuple):
    """Those of several players, side by side. Each player's part of a row has nothing to do with the others'."""

    points: Array
    """`[count, all dims]`"""
    values: Array
    """`[players, count]`"""
    owners: Array
    """`[all dims]`"""

    @classmethod
    def of(cls, peaks: Peaks) -> "JointPeaks":
        return cls(peaks.points, peaks.values[None], np.zeros(peaks.points.shape[1], int))

    def own(self, player: int = 0) -> Peaks:
        return Peaks(self.points[:, self.owners == player], self.values[player])

    def rows(self, chosen: Array) -> "JointPeaks":
        """`chosen` is `[players, count]`."""
        points = self.points[chosen[self.owners].T, np.arange(len(self.owners))]
        return JointPeaks(points, self.values[np.arange(len(chosen))[:, None], chosen], self.owners)

    def best(self, count: int) -> "JointPeaks":
        return self.rows(np.argsort(-self.values, axis=1, kind="stable")[:, :count])

    def joined(self, other: "JointPeaks") -> "JointPeaks":
        return JointPeaks(np.vstack([self.points, other.points]), np.hstack([self.values, other.values]), self.owners)
