"""Defines `Curves`, the form in which the solver holds a strategy that depends on a type.

A strategy is a list of *branches*. A branch covers an interval of positions, on which its action is a continuous
piecewise polynomial of the position. (A continuous type is its own position, and the k-th of finitely many types
occupies the positions from k to k + 1.) So:

- A pure strategy has branches that follow one another, with a jump in the action, or a threshold, between two.
- A mixed strategy has several branches on the same interval, each with a probability.
- One of finitely many types may also mix by its position within its interval, which is uniformly random. A branch
  that is a line then plays a *uniform segment*: all the actions between its two ends, with equal density.

The Jacobian of the equilibrium conditions needs many slightly different copies of a strategy, which are called its
*variants*. They share one object, so that all can be evaluated in the same array operations.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.metagame.strategy import Strategy

_CLIPPING_SCAN_SIZE = 65
_CLIPPING_HALVINGS = 40
_CLIPPING_MARGIN = 1e-13  # relative to the actions. A polynomial that passes a bound by less is only rounded.
_MAX_SEPARATE_SEGMENTS = 16
_ADJOINING_GAP = 1e-14  # relative to the actions


@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """One player's strategy. Branches are in the order of their intervals, which are either equal or do not overlap.

    A branch is cut into *cells*, each with its own polynomial. Its argument runs from 0 to 1 across the cell.

    Attributes:
        low: `[variants, branches]`, the lowest position of each branch.
        high: `[variants, branches]`, the highest.
        probabilities: `[branches]`, the probability that a position within the interval plays the branch.
        cell_branches: `[cells]`, the branch to which each cell belongs, in increasing order.
        cell_starts: `[cells]`, where each cell begins, as a fraction of its branch's interval.
        coefficients: `[degree + 1, dim, variants, cells]`, of the powers of the argument, from the constant term up.
        floors: `[dim, branches]`. An action that would be lower is raised to this.
        ceilings: `[dim, branches]`. An action that would be higher is lowered to this.
        project: If the action space is not a box, the function that projects `[..., dim]` actions onto it.
    """

    low: Array
    high: Array
    probabilities: Array
    cell_branches: Array
    cell_starts: Array
    coefficients: Array
    floors: Array
    ceilings: Array
    project: Callable[[Array], Array] | None = None

    @classmethod
    def from_lines(cls, low: Array, high: Array, probabilities: Array, first: Array, last: Array) -> "Curves":
        """Returns branches whose actions run linearly from `[branches, dim]` `first` to `last`, which may be equal.

        `low`, `high` and `probabilities` are `[branches]`: each one's interval of positions, and its probability.
        """
        coefficients = np.stack([first.T, (last - first).T])[: 1 + np.any(first != last), :, None].astype(float)
        cells = np.arange(len(low))
        floors, ceilings = np.minimum(first, last).T.astype(float), np.maximum(first, last).T.astype(float)
        return cls(low[None], high[None], probabilities, cells, np.zeros(len(low)), coefficients, floors, ceilings)

    @classmethod
    def from_strategies(cls, strategies: Sequence[Strategy], edges: Array | None = None) -> "Curves":
        """Returns the curves in which the positions between consecutive `edges` play each of these strategies.

        The default edges are 0, 1, 2, ..., which suit finitely many types. Only those can have uniform segments.
        """
        edges = np.arange(len(strategies) + 1.0) if edges is None else edges
        owners = np.arange(len(strategies)).repeat([len(strategy) for strategy in strategies])
        points = np.vstack([strategy.points for strategy in strategies])
        half_widths = np.vstack([strategy.spreads.reshape(strategy.points.shape) for strategy in strategies])
        probabilities = np.concatenate([strategy.probabilities for strategy in strategies])
        lines = cls.from_lines(
            edges[owners], edges[owners + 1], probabilities, points - half_widths, points + half_widths
        )
        if np.count_nonzero(half_widths) <= _MAX_SEPARATE_SEGMENTS:
            return lines
        # Segments that adjoin become the cells of one branch, since an integral costs in proportion to the branches.
        # A cell's share of its branch is its segment's share of the probability, since the position is uniform.
        gaps = np.abs(lines.floors[0, 1:] - lines.ceilings[0, :-1])
        is_segment = half_widths[:, 0] > 0
        adjoins = (
            (gaps <= _ADJOINING_GAP * np.abs(points).max()) & is_segment[1:] & is_segment[:-1] & (np.diff(owners) == 0)
        )
        starts = np.flatnonzero(np.append(True, ~adjoins))
        branches = np.cumsum(np.append(True, ~adjoins)) - 1
        totals = np.add.reduceat(probabilities, starts)
        earlier = np.cumsum(probabilities) - probabilities
        cell_starts = (earlier - earlier[starts][branches]) / totals[branches]
        ceilings = np.maximum.reduceat(lines.ceilings, starts, axis=1)
        low, high, floors = lines.low[:, starts], lines.high[:, starts], lines.floors[:, starts]
        return cls(low, high, totals, branches, cell_starts, lines.coefficients, floors, ceilings)

    @property
    def dim(self) -> int:
        return len(self.floors)

    @functools.cached_property
    def cell_widths(self) -> Array:
        """`[cells]`, as fractions of their branches."""
        is_last = np.append(np.diff(self.cell_branches) > 0, True)
        return np.maximum(np.where(is_last, 1, np.roll(self.cell_starts, -1)) - self.cell_starts, 1e-300)

    @functools.cached_property
    def last_cells(self) -> Array:
        """`[branches]`, the last cell of each branch."""
        return np.searchsorted(self.cell_branches, np.arange(len(self.probabilities)), side="right") - 1

    @functools.cached_property
    def is_constant(self) -> Array:
        """`[branches]`, whether each has a single action."""
        is_single_cell = np.bincount(self.cell_branches) == 1
        return np.asarray(is_single_cell & ~self.coefficients[1:, :, :, self.last_cells].any(axis=(0, 1, 2)))

    def along(self, branches: Array, variants: Array | int = 0, is_clipped: bool = True) -> Callable[[Array], Array]:
        """Returns a function from `[..., count]` positions on `[count]` branches to `[dim, ..., count]` actions.

        If `is_clipped` is false, it gives the polynomials themselves, without the floors, ceilings and projection.
        """
        low = self.low[variants, branches]
        inverse_widths = 1 / np.maximum(self.high[variants, branches] - low, 1e-300)
        floors, ceilings = self.floors[:, branches], self.ceilings[:, branches]
        coefficients = self.coefficients.reshape(*self.coefficients.shape[:2], -1)
        offsets = variants * len(self.cell_starts)
        has_single_cells = len(self.cell_starts) == len(self.probabilities)
        single_coefficients = coefficients[:, :, offsets + branches] if has_single_cells else None
        cell_keys = self.cell_branches + self.cell_starts

        def actions_at(positions: Array) -> Array:
            arguments = np.clip((positions - low) * inverse_widths, 0, 1)
            extra_axes = (slice(None), *[None] * (arguments.ndim - 1))
            if single_coefficients is not None:
                local = [coefficient[extra_axes] for coefficient in single_coefficients]
            else:
                cells = np.searchsorted(cell_keys, branches + arguments, side="right") - 1
                cells = np.minimum(cells, self.last_cells[branches])
                arguments = (arguments - self.cell_starts[cells]) / self.cell_widths[cells]
                local = list(coefficients.take(offsets + cells, axis=2))
            actions = np.broadcast_to(local[-1], (self.dim, *arguments.shape))
            for coefficient in local[-2::-1]:
                actions = actions * arguments + coefficient
            if not is_clipped:
                return actions
            actions = np.minimum(np.maximum(actions, floors[extra_axes]), ceilings[extra_axes])
            return np.moveaxis(self.project(np.moveaxis(actions, 0, -1)), -1, 0) if self.project else actions

        return actions_at

    @functools.cached_property
    def clipping_points(self) -> Array:
        """`[variants, count]`, the positions at which a polynomial crosses a floor or a ceiling, and so has a kink."""
        variants, branches = np.arange(len(self.low))[:, None], np.flatnonzero(~self.is_constant)
        fractions = np.linspace(0, 1, _CLIPPING_SCAN_SIZE)[:, None]

        def is_clipped(branches: Array, variants: Any, fractions: Array) -> Array:
            positions = self.low[variants, branches] + fractions * (self.high - self.low)[variants, branches]
            actions = self.along(branches, variants, is_clipped=False)(positions)
            margins = _CLIPPING_MARGIN * np.abs(self.coefficients[0]).max() + 1e-300
            floors, ceilings = self.floors[:, None, branches] - margins, self.ceilings[:, None, branches] + margins
            return np.asarray((actions < floors) | (actions > ceilings))

        # The variants differ so little that they cross between the same two points of the scan as the first does.
        scanned = is_clipped(branches, 0, fractions)  # [dim, fractions, branches]
        coordinates, cells, indices = (np.tile(each, len(variants)) for each in np.nonzero(np.diff(scanned, axis=1)))
        of_variant = variants.repeat(len(cells) // len(variants))
        low, high = fractions[cells, 0], fractions[cells + 1, 0]
        for _ in range(_CLIPPING_HALVINGS * bool(len(cells))):
            middle = (low + high) / 2
            at_middle = is_clipped(branches[indices], of_variant, middle[None])[coordinates, 0, np.arange(len(cells))]
            is_like_low = at_middle == scanned[coordinates, cells, indices]
            low, high = np.where(is_like_low, middle, low), np.where(is_like_low, high, middle)
        entries = of_variant, branches[indices]
        return np.asarray(self.low[entries] + low * (self.high - self.low)[entries]).reshape(len(variants), -1)

    @functools.cached_property
    def first_of_interval(self) -> Array:
        """The first branch of each distinct interval, followed by the number of branches."""
        is_new = np.append(True, (np.diff(self.low[0]) != 0) | (np.diff(self.high[0]) != 0))
        return np.append(np.flatnonzero(is_new), len(is_new))

    @functools.cached_property
    def choice_thresholds(self) -> Array:
        """`[branches]`, the number of each one's interval, plus the probability of its earlier branches."""
        counts = np.diff(self.first_of_interval)
        earlier = np.cumsum(self.probabilities) - self.probabilities
        return np.asarray(
            np.arange(len(counts)).repeat(counts) + earlier - earlier[self.first_of_interval[:-1]].repeat(counts)
        )

    def intervals_at(self, positions: Array, variants: Array | int = 0) -> Array:
        """Returns the number of the distinct interval that holds each of `[count]` positions."""
        inner_starts = self.low[:, self.first_of_interval[1:-1]]
        if len(inner_starts) == 1 or not np.ptp(inner_starts, axis=0).any():
            return np.searchsorted(inner_starts[0], positions, side="right")
        return np.asarray((inner_starts[variants] <= positions[:, None]).sum(axis=1))

    def branches_at(self, positions: Array, levels: Array | float, variants: Array | int = 0) -> Array:
        """Returns a branch for each of `[count]` positions. Where several are mixed, `levels` from 0 to 1 pick one."""
        intervals = self.intervals_at(positions, variants)
        branches = np.searchsorted(self.choice_thresholds, intervals + levels, side="right") - 1
        return np.clip(branches, self.first_of_interval[intervals], self.first_of_interval[intervals + 1] - 1)

    def actions_at(self, positions: Array, levels: Array | float = 0.5, variants: Array | int = 0) -> Array:
        """Returns the `[dim, count]` actions at `[count]` positions, in the given `variants`.

        Where several branches are mixed, `levels` from 0 to 1 pick one.
        """
        return self.along(self.branches_at(positions, levels, variants), variants)(positions)

    def all_branches_at(self, positions: Array) -> tuple[Array, Array]:
        """Returns every pair of an index into the `[count]` positions and a branch that covers that position."""
        intervals = self.intervals_at(positions)
        counts = np.diff(self.first_of_interval)[intervals]
        owners = np.arange(len(positions)).repeat(counts)
        ranks = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        return owners, self.first_of_interval[intervals][owners] + ranks

    def equals(self, other: "Curves") -> bool:
        names = ("low", "high", "probabilities", "cell_branches", "cell_starts", "coefficients", "floors", "ceilings")
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)

    def to_json_list(self) -> list[dict[str, Any]]:
        """Returns the branches as a solution file holds them. There must be one variant, and no projection."""

        def finite_or_none(bounds: Array) -> list[float | None]:
            return [bound if np.isfinite(bound) else None for bound in bounds.tolist()]

        return [
            {
                "types": [self.low[0, branch], self.high[0, branch]],
                "probability": probability,
                "cell_starts": self.cell_starts[self.cell_branches == branch].tolist(),
                "coefficients": self.coefficients[:, :, 0, self.cell_branches == branch].T.tolist(),
                "floor": finite_or_none(self.floors[:, branch]),
                "ceiling": finite_or_none(self.ceilings[:, branch]),
            }
            for branch, probability in enumerate(self.probabilities.tolist())
        ]

    @classmethod
    def from_json_list(cls, branches: list[dict[str, Any]]) -> "Curves":
        def joined(key: str) -> Array:
            return np.concatenate([np.array(branch[key], float) for branch in branches])

        low, high = joined("types").reshape(-1, 2).T
        floors, ceilings = (joined(key).reshape(len(branches), -1).T for key in ("floor", "ceiling"))
        return cls(
            low[None],
            high[None],
            np.array([branch["probability"] for branch in branches], float),
            np.arange(len(branches)).repeat([len(branch["cell_starts"]) for branch in branches]),
            joined("cell_starts"),
            joined("coefficients").T[:, :, None],
            np.where(np.isnan(floors), -np.inf, floors),
            np.where(np.isnan(ceilings), np.inf, ceilings),
        )
