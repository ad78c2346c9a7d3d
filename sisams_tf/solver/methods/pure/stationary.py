"""Newton's method for a pure profile at which no player gains by a small move.

With x [freedoms] the profile in a chart, g its owners' slopes and J the Jacobian of g, a step d solves J d = -g in the
freedoms that are free. The others are held: on a bound or a wall of -inf that their slope presses against, or on a kink
or a jump. A freedom that the step would carry past a bound is put on it and held, and the rest is solved again.
Everything is in the chart's units, and each row is divided by its stiffness, so that the residual is a distance to the
player's peak.

Slopes are finite differences, from one call for all players. Nothing is compiled, and a black box is as good as any.
"""

import dataclasses
from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import linalg as sparse

from sisams_tf.core.spaces import Array
from sisams_tf.payoffs.chart import Chart

_MOST_DENSE = 64
"""Freedoms. A whole Jacobian costs their square in profiles; beyond this, products with it cost less."""
_KRYLOV_STEPS, _KRYLOV_PRECISION = 30, 1e-5
"""Differences give a product to about this precision. Games that act through totals need only a few steps."""
_MOST_CLAMPS = 20
"""Each solve holds a good share of the freedoms that will end on a bound."""
_STEP_LENGTHS = (1, 0.3, 0.05)
"""A start that needs shorter ones is better served by best responses."""
_CRAWL = 0.9
"""Two steps that each leave this share of the residual are not near a solution."""
_SETTLED = 1e-10
"""In units. Finite differences cannot place a peak more closely."""


@dataclasses.dataclass(frozen=True)
class Slopes:
    """Each array has an entry for each freedom, in the chart's units."""

    chart: Chart
    slopes: Array
    bends: Array
    kinked: Array
    is_allowed: bool = True

    def distances(self, stiffness: Array) -> Array:
        """How far each freedom would go on its own."""
        back, ahead = self.room
        return np.where(self.kinked, 0, np.clip(self.slopes / stiffness, back, ahead))

    @property
    def stiffness(self) -> Array:
        """The bend, or for a payoff that is straight in the player's own action, enough to keep its distance finite."""
        return np.maximum(np.maximum(np.abs(self.bends), 1e-2 * np.abs(self.slopes)), 1e-100)

    @property
    def room(self) -> tuple[Array, Array]:
        chart = self.chart
        return (chart.low - chart.at) / chart.units, (chart.high - chart.at) / chart.units


@dataclasses.dataclass(frozen=True)
class Stationary:
    """`step` is the length of a finite difference, in units. `exact_slopes` takes them from the gradient instead."""

    step: float
    exact_slopes: bool = False

    def steps(self, chart: Chart, most_steps: int) -> Iterator[Chart]:
        """This chart, and the one after each step. The last meets local conditions at best, so it must be checked."""
        yield chart
        current, crawls = self.measure(chart), 0
        for _ in range(most_steps):
            stiffness = current.stiffness
            before = np.linalg.norm(current.distances(stiffness))
            if before < _SETTLED:
                break
            move = self.move(current, stiffness, self.jacobian(current.chart))
            for length in _STEP_LENGTHS:
                trial = self.measure(advanced(current.chart, length * move))
                growth = trial.chart.units / current.chart.units
                after = np.linalg.norm(trial.distances(stiffness * growth**2) * growth)
                if after < before and trial.is_allowed:
                    break
            else:
                break
            current, crawls = trial, crawls + (after > _CRAWL * before)
            yield current.chart
            if crawls == 2:
                break

    def measure(self, chart: Chart) -> Slopes:
        """Central differences of the fourth order, or one-sided ones of the second beside a bound."""
        offsets = self.step * chart.units[:, None] * np.array([0, 1, 2, -1, -2])
        wanted = chart.at[:, None] + offsets
        ticks = np.clip(wanted, chart.low[:, None], chart.high[:, None])
        payoffs = chart.along(np.arange(len(ticks)), ticks)
        with np.errstate(invalid="ignore"):
            rises = (payoffs[:, 1:] - payoffs[:, :1]).reshape(-1, 2, 2)
        usable = (ticks == wanted)[:, 2::2] & np.isfinite(rises).all(axis=-1)
        near, far = np.where(usable[..., None], rises, 0).transpose(2, 0, 1)
        sides = (4 * near - far) / (2 * self.step) * [1, -1]
        bends, both, count = (far - 2 * near) / self.step**2, usable.all(axis=1), np.maximum(usable.sum(axis=1), 1)
        central = (8 * (near[:, 0] - near[:, 1]) - (far[:, 0] - far[:, 1])) / (12 * self.step)
        slack = 0.5 * self.step * np.abs(bends).max(axis=1) + 1e-2 * np.abs(sides).sum(axis=1)
        slack += 1e-14 * np.abs(np.nan_to_num(payoffs[:, 0], neginf=0)) / self.step
        kinked = (both & (np.abs(sides[:, 0] - sides[:, 1]) > slack)) | ~usable.any(axis=1)
        slopes = np.where(both, central, sides.sum(axis=1))
        if self.exact_slopes:
            slopes, kinked = _exact_slopes(chart), np.zeros_like(kinked)
        is_walled = np.isneginf(np.where(slopes > 0, payoffs[:, 2], payoffs[:, 4]))
        is_allowed = bool(np.isfinite(payoffs[:, 0]).all())
        return Slopes(chart, slopes, bends.sum(axis=1) / count, kinked | is_walled, is_allowed)

    def jacobian(self, chart: Chart) -> Array | None:
        """`[freedoms, freedoms]`, from mixed differences toward the inside. None if products with it are cheaper."""
        count, inward = len(chart.at), self._inward(chart)
        if count > _MOST_DENSE:
            return None
        first, second = np.triu_indices(count + 1)
        moves = np.vstack([np.zeros(count), np.diag(inward * chart.units)])
        payoffs = np.empty((count, count + 1, count + 1))
        profiles = chart.profiles(np.clip(chart.at + moves[first] + moves[second], chart.low, chart.high))
        payoffs[:, first, second] = payoffs[:, second, first] = chart.pure.everyones(profiles, chart.draws)[
            chart.axes.owners
        ]
        own = np.arange(count)
        with np.errstate(invalid="ignore"):
            rises = payoffs[own, own + 1] - payoffs[own, 0]
            return np.nan_to_num((rises[:, 1:] - rises[:, :1]) / np.outer(inward, inward), posinf=0, neginf=0)

    def move(self, current: Slopes, stiffness: Array, jacobian: Array | None) -> Array:
        """Newton's step within the bounds, in units."""
        (back, ahead), alone = current.room, current.distances(stiffness)
        held = current.kinked | ((alone == 0) & ((back == 0) | (ahead == 0)))
        product = self._product(current.chart) if jacobian is None else jacobian.__matmul__
        move = np.zeros(len(held))
        for _ in range(_MOST_CLAMPS):
            free = np.flatnonzero(~held)
            if not len(free):
                break
            move[free] = 0
            right = -(current.slopes + product(move))[free] / stiffness[free]
            if jacobian is None:
                move[free] = _krylov(product, stiffness, free, right)
            else:
                move[free] = np.linalg.lstsq(jacobian[np.ix_(free, free)] / stiffness[free, None], right, 1e-7)[0]
            outside = (move < back) | (move > ahead)
            move, held = np.clip(move, back, ahead), held | outside
            if not outside.any():
                break
        return np.nan_to_num(move)

    def _inward(self, chart: Chart) -> Array:
        return np.where(chart.high - chart.at >= chart.at - chart.low, self.step, -self.step)

    def _product(self, chart: Chart) -> Callable[[Array], Array]:
        """J v, as the change of the slopes. A move toward a bound could leave the space, so its opposite is made."""
        inward, freedoms = self._inward(chart), np.arange(len(chart.at))

        def slopes(shift: Array) -> Array:
            base = chart.at + shift * chart.units
            payoffs = chart.along(freedoms, np.column_stack([base, base + inward * chart.units]), base)
            with np.errstate(invalid="ignore"):
                return np.nan_to_num(np.diff(payoffs)[:, 0] / inward, posinf=0, neginf=0)

        def product(vector: Array) -> Array:
            if not vector.any():
                return np.zeros(len(vector))
            length = self.step / np.abs(vector).max()
            inside, outside = (np.where(sign * vector * inward > 0, sign * length * vector, 0) for sign in (1, -1))
            return (slopes(inside) - slopes(outside)) / length

        return product


def advanced(chart: Chart, move: Array) -> Chart:
    """After a move in units. One that ends within rounding of a bound ends on it."""
    target = chart.at + move * chart.units
    for bound in (chart.low, chart.high):
        target = np.where(np.abs(target - bound) < 1e-13 * chart.units, bound, target)
    return chart.moved(target)


def _krylov(product: Callable[[Array], Array], stiffness: Array, free: Array, right: Array) -> Array:
    def restricted(part: Array) -> Array:
        vector = np.zeros(len(stiffness))
        vector[free] = part
        return product(vector)[free] / stiffness[free]

    operator = sparse.LinearOperator((len(free), len(free)), restricted, dtype=float)
    with np.errstate(all="ignore"):
        return sparse.gmres(operator, right, rtol=_KRYLOV_PRECISION, restart=_KRYLOV_STEPS, maxiter=1)[0]


def _exact_slopes(chart: Chart) -> Array:
    utility, axes, found = chart.pure.utility, chart.axes, np.empty(len(chart.at))
    gradient = np.hstack(utility.own_slopes([chart.point[None, place] for place in utility.places]))[0]
    found[axes.boxed] = gradient[axes.columns]
    for part, place, freedoms in axes.curved:
        found[freedoms] = part.directions(chart.point[None, place])[0] @ gradient[place]
    return np.nan_to_num(found * chart.units, posinf=0, neginf=0)
