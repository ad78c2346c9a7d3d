"""Defines the strategies whose coefficients Newton's method adjusts: a spline on each of a few intervals of types.

The types are cut into *segments* at the thresholds where the action jumps. Within a segment every discrete coordinate
is fixed, and every continuous one is a spline, clipped to a floor and a ceiling. Those are the bounds of the space, or
fixed jumps of the payoff, such as a reserve price. Clipping gives the kink where types begin to pool at a bound.

The unknowns are the thresholds and the B-spline coefficients. A spline's knots are fractions of its segment, and so
move with the thresholds.

One of finitely many types is an interval of positions, which are uniformly random. So a threshold within it sets the
probabilities of two actions, and a spline on it is the quantile function of a mixed strategy with a density.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize
from scipy.interpolate import BSpline

from sisams_tf.core.spaces import Array, Space
from sisams_tf.private_types.curves import Curves

# A fit penalises curvature with this weight, which decides only where there are no data.
_FIT_SMOOTHING = 1e-4
# The unit of a confined spline's actions is at most this multiple of their range, but at least the second fraction of
# the region.
_SCALE_PER_RANGE = 8
_MIN_RELATIVE_SCALE = 0.01
_MIN_SEGMENT_WIDTH = 1e-9  # as a fraction of the interval between two fixed edges


@dataclasses.dataclass(frozen=True)
class Segment:
    """A spline on the fractions from 0 to 1 of a segment.

    Attributes:
        degree: The degree of its polynomials. With 0 the segment has a single action, and is never refined.
        knots: The inner knots, in increasing order.
        coefficients: `[len(knots) + degree + 1, dim]`, of the B-splines.
        floor: `[dim]`, the lowest action.
        ceiling: `[dim]`, the highest. It equals the floor in a coordinate that is fixed.
        is_confined: Whether the coefficients must lie between the floor and the ceiling, so that nothing is clipped.
        direction: 1 or -1 if the coefficients of a scalar action must rise or fall, so that the spline does, or else 0.
        links: A number for its first and for its last action, or -1. Ends with the same number, in any player's
            strategy, are one unknown, as the highest bids of unequal bidders are.
    """

    degree: int
    knots: Array
    coefficients: Array
    floor: Array
    ceiling: Array
    is_confined: bool = False
    direction: int = 0
    links: Array = dataclasses.field(default_factory=lambda: np.full(2, -1))

    @classmethod
    def fit(
        cls, degree: int, knots: Array, fractions: Array, actions: Array, weights: Array, floor: Array, ceiling: Array
    ) -> "Segment":
        """Returns the weighted least-squares spline through `[count, dim]` actions at `[count]` fractions.

        `weights` is `[count]`, the inverse of each action's uncertainty. The other arguments become the attributes.
        """
        segment = cls(degree, knots, np.zeros((len(knots) + degree + 1, len(floor))), floor, ceiling)
        weights = weights[:, None] / np.linalg.norm(weights)
        mean = (weights**2 * actions).sum(axis=0)  # With too few points, the spline stays near their mean.
        matrix = np.vstack([weights * segment.basis(fractions), _FIT_SMOOTHING * segment.curvature_matrix])
        targets = np.vstack([weights * (actions - mean), np.zeros((len(segment.curvature_matrix), len(floor)))])
        return dataclasses.replace(segment, coefficients=mean + np.linalg.lstsq(matrix, targets, rcond=1e-12)[0])

    @property
    def free_coordinates(self) -> Array:
        return np.flatnonzero(self.floor < self.ceiling)

    def action_scales(self, widths: Array) -> Array:
        """Returns the `[dim]` units of its actions: the region's `widths`, or less for a narrow confined spline."""
        if not self.is_confined:
            return widths
        return np.asarray(
            np.clip(_SCALE_PER_RANGE * np.ptp(self.coefficients, axis=0), _MIN_RELATIVE_SCALE * widths, widths)
        )

    @property
    def cell_edges(self) -> Array:
        return np.concatenate([[0], self.knots, [1]])

    @functools.cached_property
    def basis(self) -> BSpline:
        """The B-splines, as one function from `[count]` fractions to `[count, coefficients]` values."""
        knots = np.pad(self.cell_edges, self.degree, mode="edge")
        return BSpline(knots, np.eye(len(self.coefficients)), self.degree)

    @functools.cached_property
    def power_matrix(self) -> Array:
        """`[degree + 1, cells, coefficients]`. It converts B-spline coefficients into each cell's own polynomial."""
        starts, widths = self.cell_edges[:-1], np.diff(self.cell_edges)[:, None]
        powers = range(self.degree + 1)
        return np.array([self.basis(starts, power) * widths**power / math.factorial(power) for power in powers])

    @functools.cached_property
    def curvature_matrix(self) -> Array:
        """`[rows, coefficients]`. It gives how far each coefficient is from the line through its two neighbours."""
        count = len(self.coefficients)
        if count < 3:
            return np.zeros((0, count))
        # A spline is a straight line if its coefficients are a linear function of these, the Greville abscissae.
        abscissae = np.convolve(self.basis.t[1:-1], np.ones(self.degree) / self.degree, mode="valid")
        gaps = np.diff(abscissae)[:, None]
        return np.asarray(np.diff(np.diff(np.eye(count), axis=0) / gaps, axis=0) * np.minimum(gaps[:-1], gaps[1:]))

    def cell_errors(self) -> Array:
        """Returns `[cells, dim]` estimates of how far the spline is from the function that it approximates.

        They come from the jumps of its highest derivative at the knots (de Boor, 1978). With no knots, they are its
        highest terms.
        """
        widths = np.diff(self.cell_edges)[:, None]
        highest_terms = self.power_matrix[-1] @ self.coefficients
        if not len(self.knots):
            return np.abs(highest_terms)
        rates = np.abs(np.diff(highest_terms / widths**self.degree, axis=0)) / (widths[:-1] + widths[1:])
        rates = np.pad(rates, [(1, 1), (0, 0)], mode="edge")
        return np.asarray((rates[:-1] + rates[1:]) * widths ** (self.degree + 1))

    def refined(self, degree: int, knots: Array) -> "Segment":
        """Returns the nearest spline with another degree and knots."""
        edges = np.concatenate([[0], knots, [1]])
        fractions = (edges[:-1] + np.linspace(0, 1, 2 * degree + 2)[:, None] * np.diff(edges)).ravel()
        finer = dataclasses.replace(
            self, degree=degree, knots=knots, coefficients=np.zeros((len(knots) + degree + 1, 0))
        )
        coefficients = np.linalg.lstsq(finer.basis(fractions), self.basis(fractions) @ self.coefficients, rcond=None)[0]
        return dataclasses.replace(finer, coefficients=coefficients)


@dataclasses.dataclass(frozen=True)
class SplineStrategy:
    """A role's strategy, as consecutive segments.

    Attributes:
        edges: `[segments + 1]`, the positions at which the segments meet.
        is_threshold: `[segments + 1]`, which edges are unknowns. The others are the ends of the range, the edges
            between finitely many types, and types at which the payoff jumps.
        segments: The segments.
    """

    edges: Array
    is_threshold: Array
    segments: list[Segment]

    @property
    def unknowns(self) -> Array:
        """The thresholds, and then the coefficients of each segment's free coordinates."""
        parts = [segment.coefficients[:, segment.free_coordinates].ravel() for segment in self.segments]
        return np.concatenate([self.edges[self.is_threshold], *parts])

    @property
    def unknown_bounds(self) -> Array:
        """`[2, unknowns]`, the least and the greatest value of each. Only confined coefficients have finite ones."""
        unbounded = np.array([[-np.inf], [np.inf]])
        parts = [unbounded.repeat(self.is_threshold.sum(), axis=1)]
        for segment in self.segments:
            bounds = np.where(segment.is_confined, [segment.floor, segment.ceiling], unbounded)
            parts.append(np.tile(bounds[:, segment.free_coordinates], len(segment.coefficients)))
        return np.hstack(parts)

    @property
    def monotonicity_matrix(self) -> Array:
        """`[rows, unknowns]`. Its product with the unknowns must not be negative."""
        blocks = [np.zeros((0, self.is_threshold.sum()))]
        for segment in self.segments:
            count = len(segment.coefficients) * len(segment.free_coordinates)
            blocks.append(
                segment.direction * np.diff(np.eye(count), axis=0) if segment.direction else np.zeros((0, count))
            )
        return np.asarray(linalg.block_diag(*blocks))

    @property
    def unknown_links(self) -> Array:
        """`[unknowns]`, the number of the link that each belongs to, or -1."""
        parts = [np.full(self.is_threshold.sum(), -1)]
        for segment in self.segments:
            links = np.full(len(segment.coefficients) * len(segment.free_coordinates), -1)
            if len(links):  # The first and the last coefficient are the actions at the ends.
                links[[0, -1]] = segment.links
            parts.append(links)
        return np.concatenate(parts)

    def unknown_scales(self, position_scale: float, widths: Array) -> Array:
        """Returns the unit of each unknown, from that of a position and the region's `[dim]` widths."""
        parts = [
            np.tile(segment.action_scales(widths)[segment.free_coordinates], len(segment.coefficients))
            for segment in self.segments
        ]
        return np.concatenate([np.full(self.is_threshold.sum(), position_scale), *parts])

    def unpack(self, unknowns: Array) -> tuple[Array, list[Array]]:
        """Returns the `[variants, segments + 1]` edges, and each segment's `[variants, coefficients, dim]` array."""
        start = self.is_threshold.sum()
        edges = np.tile(self.edges, (len(unknowns), 1))
        edges[:, self.is_threshold] = unknowns[:, :start]
        all_coefficients = []
        for segment in self.segments:
            coefficients = np.tile(segment.coefficients, (len(unknowns), 1, 1))
            shape = (len(unknowns), len(segment.coefficients), len(segment.free_coordinates))
            end = start + shape[1] * shape[2]
            coefficients[:, :, segment.free_coordinates] = unknowns[:, start:end].reshape(shape)
            all_coefficients.append(coefficients)
            start = end
        return edges, all_coefficients

    def with_unknowns(self, unknowns: Array) -> "SplineStrategy":
        """Returns the strategy with these unknowns, within their bounds, and with the thresholds in order."""
        (edges,), coefficients = self.unpack(np.clip(unknowns, *self.unknown_bounds)[None])
        fixed = np.flatnonzero(~self.is_threshold)
        for first, last in itertools.pairwise(fixed):
            gaps = _MIN_SEGMENT_WIDTH * (edges[last] - edges[first]) * np.arange(last - first + 1)
            lowered = np.clip(edges[first : last + 1] - gaps, edges[first], edges[last] - gaps[-1])
            edges[first + 1 : last] = (np.maximum.accumulate(lowered) + gaps)[1:-1]
        segments = [
            _with_coefficients(segment, new) for segment, (new,) in zip(self.segments, coefficients, strict=True)
        ]
        return SplineStrategy(edges, self.is_threshold, segments)

    def with_segments(self, segments: list[Segment]) -> "SplineStrategy":
        """Returns the strategy with other segments, whose coefficients are put within their bounds and in order."""
        changed = dataclasses.replace(self, segments=segments)
        return changed.with_unknowns(changed.unknowns)

    @property
    def has_guesses(self) -> bool:
        """Whether some spline is kept monotone, or has a linked end."""
        return any(segment.direction or segment.links.max() >= 0 for segment in self.segments)

    def simplified(self) -> "SplineStrategy":
        """Drops each segment whose thresholds have met, or whose one action is that of the segment before it."""
        fixed = np.flatnonzero(~self.is_threshold)
        spans = np.diff(self.edges[fixed]).repeat(np.diff(fixed))
        is_kept = np.diff(self.edges) > 2 * _MIN_SEGMENT_WIDTH * spans
        for index, (earlier, segment) in enumerate(itertools.pairwise(self.segments), start=1):
            is_repeat = np.array_equal([earlier.floor, earlier.ceiling], [segment.floor, segment.floor]) and not len(
                segment.free_coordinates
            )
            is_kept[index] &= not (is_repeat and self.is_threshold[index] and is_kept[index - 1])
        if is_kept.all():
            return self
        # The first segment that is kept between two fixed edges begins at the first of them.
        groups = np.arange(len(fixed) - 1).repeat(np.diff(fixed))[is_kept]
        is_first = np.append(True, np.diff(groups) > 0)
        edges = np.append(np.where(is_first, self.edges[fixed][groups], self.edges[:-1][is_kept]), self.edges[-1])
        return SplineStrategy(edges, np.append(~is_first, False), [self.segments[k] for k in np.flatnonzero(is_kept)])

    def to_curves(self, space: Space, unknowns: Array | None = None) -> Curves:
        """Returns the strategy in the form that integrals take, with a variant for each row of `unknowns`."""
        edges, all_coefficients = self.unpack(self.unknowns[None] if unknowns is None else unknowns)
        degree = max(segment.degree for segment in self.segments)
        polynomials = []
        for segment, coefficients in zip(self.segments, all_coefficients, strict=True):
            # Subtracting the first coefficient makes a coordinate that is constant exactly so.
            first = coefficients[:, :1]
            polynomial = np.einsum("pcb,vbd->pdvc", segment.power_matrix, coefficients - first)
            polynomial[0] += first.transpose(2, 0, 1)
            polynomials.append(np.pad(polynomial, [(0, degree - segment.degree), (0, 0), (0, 0), (0, 0)]))
        return Curves(
            low=edges[:, :-1],
            high=edges[:, 1:],
            probabilities=np.ones(len(self.segments)),
            cell_branches=np.arange(len(self.segments)).repeat([len(segment.knots) + 1 for segment in self.segments]),
            cell_starts=np.concatenate([segment.cell_edges[:-1] for segment in self.segments]),
            coefficients=np.concatenate(polynomials, axis=-1),
            floors=np.transpose([segment.floor for segment in self.segments]),
            ceilings=np.transpose([segment.ceiling for segment in self.segments]),
            project=projection_beyond_clipping(space),
        )


def _with_coefficients(segment: Segment, coefficients: Array) -> Segment:
    """Returns a segment with other coefficients, which keeps the matrices that have been computed for this one.

    The coefficients are first put in order, if the segment has a direction.
    """
    if segment.direction:
        coefficients = optimize.isotonic_regression(coefficients[:, 0], increasing=segment.direction > 0).x[:, None]
    changed = dataclasses.replace(segment, coefficients=coefficients)
    vars(changed).update({name: value for name, value in vars(segment).items() if name not in vars(changed)})
    return changed


def projection_beyond_clipping(space: Space) -> Callable[[Array], Array] | None:
    """Returns the space's projection, or None if clipping each continuous coordinate to its bounds does the same."""
    is_box = (space.continuous_box_mask | space.discrete_mask).all() and not space.user_constraints()
    if is_box or not space.degrees_of_freedom:
        return None
    return lambda actions: space.project(actions.reshape(-1, space.dim)).reshape(actions.shape)
