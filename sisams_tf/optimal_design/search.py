"""Defines `design`, which finds the parameters that maximise an expected objective in the game's equilibrium.

This is a mathematical program with equilibrium constraints. The objective, as a function of the parameters, may have
several local maxima, and has kinks and jumps wherever the equilibrium changes regime. So the search has three phases:

1. It solves the game at a sample of the whole range, each time from the equilibrium at the nearest point so far.
2. From each promising local maximum of the sample it runs SciPy's L-BFGS-B, with the derivatives that the implicit
   function theorem gives.
3. If that ends where the gradient is not 0, or there are no such derivatives, a pattern search goes on without them. In
   two or more dimensions the Nelder-Mead method follows, because it can move along a ridge.

In a game with private types a solve takes about a second, and gives no derivatives. The sample is then smaller, and
phases 2 and 3 are replaced by SciPy's COBYQA, which fits quadratic models to few values.

Every value that counts belongs to an equilibrium that has passed a search for deviations. A *point* has a number for
each free entry of the parameters.
"""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize
from tqdm import tqdm

from sisams_tf.analysis.preparation import require_game
from sisams_tf.comparative_statics.derivatives import Derivatives
from sisams_tf.comparative_statics.equilibria import Equilibrium, EquilibriumFinder
from sisams_tf.comparative_statics.outcomes import Outcome
from sisams_tf.comparative_statics.parameter_scales import parameter_scales
from sisams_tf.comparative_statics.parameter_vectors import FreeParameters, require_parameters
from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.interrupts import OutOfTime, check_interrupt, deadline, deferred_ctrl_c, seconds_left
from sisams_tf.core.spaces import Array, Box
from sisams_tf.metagame.strategy import Profile
from sisams_tf.outputs.solution import Solution
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.runs.progress import percentage_bar
from sisams_tf.runs.simultaneous import read_profile
from sisams_tf.solver.clock import Clock
from sisams_tf.stages.batched_search import (
    ClimbSize,
    Starts,
    are_promising,
    climb,
    distinct_rows,
    find_peaks,
    nearest_neighbours,
)

_SAMPLE_COUNT = 48  # for each of the first four free entries
_PRIVATE_TYPES_SAMPLE_COUNT = 10
# One solve may take this fraction of the time limit. It can be hard at extreme values, such as a very high reserve
# price.
_PRIVATE_TYPES_SOLVE_FRACTION = 1 / 8
_MODEL_EVALUATIONS = 20  # by COBYQA, for each free entry
_MODEL_RESOLUTION = 3e-3  # its last step, as a fraction of the distance between the sampled points
# The sample ends once this fraction of the time limit has passed, and the refinement once the second has. The rest is
# kept for the final solve.
_SAMPLING_TIME_FRACTION = 0.4
_SEARCH_TIME_FRACTION = 0.85
_MAX_PEAKS = 12  # that are refined, best first. The sample could hardly show more on a line.
_MAX_GRADIENT_STEPS = 30  # evaluations by L-BFGS-B, for each of the first four free entries
# A point is stationary if no entry could gain this fraction of the objective's range, by a move as long as the distance
# between the sampled points.
_STATIONARITY_TOLERANCE = 1e-7
_CLIMB_SIZE = ClimbSize(points_per_side=1, resolution=1e-9)
_NELDER_MEAD_EVALUATIONS = 150  # for each free entry
# Values that differ by less than this fraction of the objective's range count as equal. The second applies if the
# equilibrium is known only to the solver's tolerance.
_PRECISION = 1e-13
_ROUGH_PRECISION = 1e-4


def design(
    game: Game,
    objective: Callable[..., Any],
    over: Mapping[str, Any],
    *,
    start: Any = None,
    progress: bool | None = None,
    **settings: Any,
) -> Solution:
    """Finds the parameters at which an objective, such as revenue or welfare, is largest in equilibrium.

    It samples the whole range of the parameters, and then refines the best few points. So it finds the global maximum
    unless that is on a peak narrower than about a thirtieth of the range, or there are more than a few free parameters.
    With private types the sample is coarser, and can miss a peak that is narrower than a fifth of the range.
    Where the game has several equilibria, it follows the one that it finds first, for as far as that lasts.

    Args:
        game: A game that declares `parameters`. Those that are not in `over` keep their values.
        objective: A function that is written like a utility, and returns one number. Its mean is maximised. It may name
            the parameters, and `multipliers` if the game has shared constraints.
        over: A dict from the name of each free parameter to its range, `(low, high)`. For an array, each bound is a
            number or an array, and an entry with equal bounds is fixed.
        start: A profile from which the first solve starts, in any form that `evaluate` takes.
        progress: Whether to show a progress bar. If it is left unset, a long call shows one at a terminal or in a
            notebook.
        **settings: Any of the settings of `solve`. `time_limit` applies to the whole call.

    Returns:
        The solution at the best parameters, which are its `parameters`. Its `converged` says that it is an equilibrium
            there. Its `remarks` say if the time limit cut the search short, or if the game was not solved at some
            values.

    Raises:
        InputError: An argument is not valid, or the game or the objective is undefined at every value that was tried.

    Examples:
        The tax on each unit that raises the most from two firms:

        >>> import sisams_tf as st
        >>> def profits(x, y, tax):
        ...     return (90 - tax - x - y) * x, (90 - tax - x - y) * y
        >>> market = st.Game([(0, 100)] * 2, profits, parameters={"tax": 0})
        >>> best = st.design(market, lambda x, y, tax: tax * (x + y), over={"tax": (0, 100)})
        >>> round(best.parameters["tax"], 4)
        45.0
    """
    require_game(game)
    require_parameters(game, "design")
    if objective is None:
        raise InputError("The objective is None; give a function that takes one action per player.")
    outcome = Outcome(objective, "objective")
    free = FreeParameters(game, over, allows_infinite_bounds=False)
    finder = EquilibriumFinder(game, settings)
    start_profile = None if start is None else read_profile(game, start)
    clock = Clock(finder.settings.time_limit)
    with temporary_process_settings(), deferred_ctrl_c(), percentage_bar("design", progress) as bar:
        search = _DesignSearch(finder, free, outcome, start_profile, clock, bar)
        is_finished = False
        with contextlib.suppress(OutOfTime), deadline(_SEARCH_TIME_FRACTION * clock.time_limit):
            is_finished = search.run()
        solution = search.conclude(is_finished)
    if solution.converged:
        for remark in solution.remarks:
            logger.warning(remark)
    return solution


class _Trial(NamedTuple):
    """A point at which the game has been solved, with its equilibrium and the objective's mean there."""

    point: Array
    equilibrium: Equilibrium
    value: float


class _DesignSearch:
    """The state of one search, which remembers the best point whenever it is cut short."""

    def __init__(
        self,
        finder: EquilibriumFinder,
        free: FreeParameters,
        outcome: Outcome,
        start: Profile | None,
        clock: Clock,
        bar: tqdm,
    ) -> None:
        self._finder = finder
        self._free = free
        self._outcome = outcome
        self._start = start
        self._clock = clock
        self._bar = bar
        self._box = Box(free.low, free.high)
        self._trials: dict[bytes, _Trial | None] = {}  # by their points, with None where the game was not solved
        self._best: _Trial | None = None
        self._errors: list[InputError] = []
        self._precision = 0.0
        self._max_solve_seconds = (
            clock.time_limit * _PRIVATE_TYPES_SOLVE_FRACTION if free.game._information else math.inf
        )
        self._sample_count = _PRIVATE_TYPES_SAMPLE_COUNT if free.game._information else _SAMPLE_COUNT

    def _solve_at(self, point: Array) -> _Trial | None:
        """Returns the equilibrium at a point and its objective, or None if the game is not solved there."""
        point = np.clip(point, self._free.low, self._free.high)
        if point.tobytes() in self._trials:
            return self._trials[point.tobytes()]
        solved = list(filter(None, self._trials.values()))
        nearest = min(solved, key=lambda trial: np.abs((trial.point - point) / self._box.widths).max(), default=None)
        try:
            game = self._free.game_at(point)
            with deadline(min(seconds_left(), self._max_solve_seconds)):
                equilibrium = self._finder.solve_from(
                    game, nearest.equilibrium if nearest else None, None if nearest else self._start
                )
            mean = self._outcome.mean(equilibrium) if equilibrium else None
        except InputError as error:
            self._errors.append(error)
            equilibrium = mean = None
        trial = None
        if equilibrium and mean is not None:
            if mean.size != 1:
                raise InputError(
                    f"The objective returns an array of shape {list(mean.shape)}; make it return one number."
                )
            trial = _Trial(point, equilibrium, mean.item())
            if self._best is None or trial.value > self._best.value:
                self._best = trial
                self._bar.set_postfix_str(f"best {trial.value:.7g}", refresh=False)
        else:
            check_interrupt()  # A solve that the deadline cut short says nothing about this point.
        self._trials[point.tobytes()] = trial
        # The bar creeps toward its end, since the number of evaluations is not known in advance.
        self._bar.update((100 - self._bar.n) / (self._sample_count * min(len(point), 4)))
        return trial

    def _value_at(self, point: Array) -> float:
        trial = self._solve_at(point)
        return trial.value if trial else -math.inf

    def run(self) -> bool:
        """Samples and refines, and returns whether the whole sample was solved in time."""
        free = self._free
        rng = np.random.default_rng(self._finder.settings.seed)
        sample = free.sample(rng, self._sample_count * min(len(free.low), 4))
        points = distinct_rows(np.vstack([free.present_point, sample[:4], free.low, free.high, sample[4:]]))
        values = []
        for point in points:
            values.append(self._value_at(point))
            if self._clock.elapsed_seconds() > _SAMPLING_TIME_FRACTION * self._clock.time_limit:
                break
        if self._best is not None:
            self._refine_peaks(points[: len(values)], np.array(values))
        return len(values) == len(points)

    def _refine_peaks(self, points: Array, values: Array) -> None:
        assert self._best
        finite_values = values[np.isfinite(values)]
        if len(finite_values) < 2 or not np.ptp(finite_values):
            return
        # The spread of the better half is the objective's scale, which far too wide bounds cannot inflate as much.
        scale = finite_values.max() - np.median(finite_values) or np.ptp(finite_values)
        entry_scales = parameter_scales(self._best.equilibrium.game, self._outcome.function)
        is_precise = Derivatives(self._finder, self._best.equilibrium, self._outcome, entry_scales).is_precise
        self._precision = (_PRECISION if is_precise else _ROUGH_PRECISION) * min(scale, abs(self._best.value) or scale)
        neighbours = nearest_neighbours(self._box, points)
        peaks = find_peaks(points, neighbours, values[None], _MAX_PEAKS)
        peaks = peaks.select(are_promising(peaks, points, values, neighbours))
        for point, steps in zip(peaks.actions, peaks.steps, strict=True):
            steps = np.where(steps > 0, steps, self._box.widths / self._sample_count)
            if self._free.game._information:
                self._ascend_by_models(point, steps, scale)
                continue
            point, is_stationary = self._ascend_gradient(point, steps, scale, entry_scales)
            if not is_stationary:
                self._ascend_without_gradient(point, steps)

    def _gradient(self, trial: _Trial, entry_scales: Array) -> Array | None:
        derivatives = Derivatives(self._finder, trial.equilibrium, self._outcome, entry_scales)
        gradient = derivatives.without_checks(self._free.indices, may_solve=False)
        return None if gradient is None else gradient[0]

    def _ascend_gradient(self, start: Array, steps: Array, scale: float, entry_scales: Array) -> tuple[Array, bool]:
        """Runs L-BFGS-B, in units of `steps` from `start`. Returns the best point, and whether it is stationary."""
        free = self._free
        start_value = self._value_at(start)
        best_point, best_value, best_slope = start, start_value, math.inf

        def loss_and_gradient(offset: Array) -> tuple[float, Array]:
            nonlocal best_point, best_value, best_slope
            trial = self._solve_at(start + offset * steps)
            gradient = self._gradient(trial, entry_scales) if trial and math.isfinite(trial.value) else None
            if trial is None or gradient is None:
                raise StopIteration
            scaled_gradient = gradient * steps / scale
            room = (np.where(gradient > 0, free.high, free.low) - trial.point) / steps
            slope = np.minimum(np.abs(scaled_gradient), np.abs(room)).max()
            # Near a maximum the values differ only by rounding, and the gradient tells better which point is nearer.
            if trial.value > best_value + self._precision or (
                trial.value >= best_value - self._precision and slope < best_slope
            ):
                best_point, best_value, best_slope = trial.point, trial.value, slope
            return (start_value - trial.value) / scale, -scaled_gradient

        options = {"ftol": 0, "gtol": 1e-11, "maxfun": _MAX_GRADIENT_STEPS * min(len(start), 4), "maxls": 8}
        with contextlib.suppress(StopIteration):
            # At first it stays between the neighbours of `start`, so that a long step cannot land on another peak.
            for reach in 1, np.inf:
                low, high = (np.clip((bound - start) / steps, -reach, reach) for bound in (free.low, free.high))
                offset = (best_point - start) / steps
                bounds = optimize.Bounds(low, high)
                optimize.minimize(
                    loss_and_gradient, offset, method="L-BFGS-B", jac=True, bounds=bounds, options=options
                )
                if best_slope <= _STATIONARITY_TOLERANCE:
                    break
        # A slope of exactly 0 is a plateau, as when the parameters change only a discrete action, and proves nothing.
        is_stationary = best_slope <= _STATIONARITY_TOLERANCE and (best_slope > 0 or best_value > start_value)
        assert self._best
        if is_stationary and best_value >= self._best.value - self._precision:
            self._best = self._solve_at(best_point)
        return best_point, is_stationary

    def _ascend_by_models(self, start: Array, steps: Array, scale: float) -> None:
        """Runs COBYQA, in units of `steps` from `start`."""
        start_value = self._value_at(start)

        def loss(offset: Array) -> float:
            return min((start_value - self._value_at(start + offset * steps)) / scale, 1e3)  # It must be finite.

        bounds = optimize.Bounds((self._free.low - start) / steps, (self._free.high - start) / steps)
        options = {
            "initial_tr_radius": 0.3,
            "final_tr_radius": _MODEL_RESOLUTION,
            "maxfev": _MODEL_EVALUATIONS * len(start),
        }
        optimize.minimize(loss, np.zeros(len(start)), method="COBYQA", bounds=bounds, options=options)

    def _ascend_without_gradient(self, start: Array, steps: Array) -> None:
        """Runs a pattern search, and in several dimensions the Nelder-Mead method after it."""

        def objective(_functions: Array, points: Array) -> Array:
            return np.array([self._value_at(point) for point in points])

        starts = Starts(np.zeros(1, int), start[None], np.array([self._value_at(start)]), steps[None])
        (point,) = climb(objective, self._box, starts, np.array([self._precision]), _CLIMB_SIZE).actions
        if len(point) == 1:
            return
        inward_steps = np.where(point + steps > self._free.high, -steps, steps) / 4
        options = {
            "initial_simplex": np.vstack([point, point + np.diag(inward_steps)]),
            "maxfev": _NELDER_MEAD_EVALUATIONS * len(point),
            "xatol": np.inf,
            "fatol": self._precision,
        }
        with np.errstate(invalid="ignore"):  # The values may be infinite.
            optimize.minimize(lambda trial: -self._value_at(trial), point, method="Nelder-Mead", options=options)

    def conclude(self, is_finished: bool) -> Solution:
        """Solves the game at the best point with all of the user's settings, and adds remarks on the search."""
        best = self._best
        if best is None and self._errors:
            raise self._errors[0]
        game = best.equilibrium.game if best else self._free.game
        seconds = self._clock.time_limit - self._clock.elapsed_seconds()
        solution = self._finder.final_solve(game, best.equilibrium.profile if best else self._start, seconds)
        if best and best.equilibrium.solution and not self._confirms(solution, best):
            solution = best.equilibrium.solution
        remarks = []
        unsolved = [np.frombuffer(point) for point, trial in self._trials.items() if trial is None]
        if unsolved:
            example = self._free.by_name(unsolved[0], game._parameters.vector)
            remarks.append(
                f"The game or the objective was undefined, or the game was not solved, at {len(unsolved)} of the "
                f"{len(self._trials)} values that were tried, such as {example!s:.80}. Those are left out."
            )
        if not is_finished:
            remarks.append("The time limit cut the search short, so other parameters may be better.")
            solution = dataclasses.replace(solution, stop_reason="time_limit")
        return dataclasses.replace(
            solution,
            remarks=[*solution.remarks, *remarks],
            notices=[*solution.notices, *remarks],
            seconds=self._clock.elapsed_seconds(),
        )

    def _confirms(self, solution: Solution, best: _Trial) -> bool:
        """Returns whether the final solve has converged without moving to a worse equilibrium, as it may at a tie."""
        if not solution.converged:
            return False
        value = self._outcome.mean(Equilibrium.from_solution(best.equilibrium.game, solution)).item()
        return bool(value >= best.value - solution.tolerance * abs(best.value) - self._precision)
