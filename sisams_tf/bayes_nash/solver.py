"""Finds a Bayes-Nash equilibrium, in rounds that can be logged, saved and resumed.

An *attempt* goes through these phases, of which each takes a round:

1. "grid": dual averaging on a grid gives a rough strategy, which may be mixed. It is a candidate by itself.
2. "spline": Newton's method solves the first-order conditions, with the strategies as straight lines, then as cubics,
   then as quintics, and then with ever more knots. The simplest strategy that is accurate ends this. Where equilibria
   form a continuum, as in a double auction, the linear one is therefore found if there is one.
3. If the splines stop improving while some types would rather play a distant action, the segments are changed to give
   them that, and phase 2 begins again.

A quick measurement of the regrets guides this. The best candidate of an attempt then gets the verdict, on fresh types
and points. If it fails, the next attempt uses a finer grid. A user's start takes the place of the first grid.

Interchangeable players share a *role*, and have one strategy. A round's random numbers depend only on the seed and on
its number, and its size on the game, so a resumed run repeats an unbroken one.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence

import numpy as np

from sisams_tf.bayes_nash.conditions import SplineConditions
from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.grid import GridSize, find_regions, run_dual_averaging
from sisams_tf.bayes_nash.interim import InterimPayoffs, Region, find_jumps, played_region
from sisams_tf.bayes_nash.pooling import decide_pooling
from sisams_tf.bayes_nash.regrets import QUICK, THOROUGH, PlayerRegret, measure_regrets
from sisams_tf.bayes_nash.sketches import Setting, Sketch, fit_splines, sketch_curves, sketch_grid, with_distant_responses
from sisams_tf.bayes_nash.splines import SplineStrategy
from sisams_tf.conditions.newton import solve_by_newton
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.policy import as_curves, from_curves
from sisams_tf.private_types.user_policies import without_projection
from sisams_tf.solver.settings import Settings, Unset

# Each attempt has a grid of this size, cut to fit in about this many seconds.
_GRIDS = (
    (GridSize(types=32, actions=49, samples=24, iterations=240), 1.5),
    (GridSize(types=48, actions=97, samples=32, iterations=600), 6.0),
    (GridSize(types=64, actions=129, samples=48, iterations=1500), 20.0),
)
_DEGREES = (1, 3, 5)
_MAX_LEVELS = 12  # of refinement, including the three degrees
_MAX_STALLED_LEVELS = 2
_PROGRESS_FACTOR = 0.5  # A level has stalled unless it takes the regret or the residual below this fraction of the best.
_MAX_RESHAPINGS = 2
_NEWTON_RUNS = 3  # at one level, each with fresh weights
_NEWTON_STEPS = 8
_MAX_JACOBIAN_SECONDS = 4.0  # No finer spline is tried if one Jacobian would take longer.
_SPLIT_SHARE = 0.2  # A cell gets a knot if its residual is at least this fraction of the largest.
# A regret is quadratic in the error of an action. So the splines are refined, as long as that helps, until the actions
# themselves are within this fraction of the tolerance, in units of the region.
_RESIDUAL_PER_TOLERANCE = 0.1

# If the user sets no tolerance and 1e-6 is out of reach, these are accepted, as they are in games without types.
_SPLINE_TOLERANCE = 1e-4
_SAMPLING_TOLERANCE = 1e-2


@dataclasses.dataclass(frozen=True)
class Profile:
    """A strategy for each player, with its regrets. Players who share a role share the same object."""

    strategies: list[Curves]
    regrets: list[PlayerRegret]
    is_verified: bool = False

    @property
    def merit(self) -> float:
        """The largest regret, with a margin for its error, as a fraction of that player's payoff range."""
        return max(regret.merit for regret in self.regrets)

    @property
    def relative_gain(self) -> float:
        return max(regret.relative_gain for regret in self.regrets)


def applied_tolerance(profile: Profile, settings: Settings) -> tuple[float, str]:
    """Returns the tolerance by which a profile is judged, and a remark for the user if it is looser than the default."""
    target = float(settings.tolerance)
    if not isinstance(settings.tolerance, Unset) or profile.merit <= target:
        return target, ""
    tolerance, obstacle = _SPLINE_TOLERANCE, "these distributions of types"
    # Sampling excuses only as much regret as its own error can hide.
    hides_regret = all(regret.merit <= tolerance or regret.regret <= 4 * regret.error for regret in profile.regrets)
    if profile.merit > tolerance and hides_regret and any(regret.is_sampled for regret in profile.regrets):
        tolerance, obstacle = _SAMPLING_TOLERANCE, "sampling noise"
    return tolerance, f"No tolerance was given, so {tolerance:g} was used: {target:g} is out of reach with {obstacle}."


def verify(game: BayesianGame, strategies: Sequence[Curves], rng: np.random.Generator) -> Profile:
    """Gives the verdict on a profile, in exactly the form in which the user will get it."""
    return Profile(list(strategies), measure_regrets(game, strategies, THOROUGH, rng), is_verified=True)


@dataclasses.dataclass(frozen=True)
class Attempt:
    """The state of one attempt. Its lists have an entry for each role, in increasing order.

    Attributes:
        number: The index of its grid, or -1 if it began from the user's start.
        regions: Each role's region as `[2, dim]`. It is empty before the first round.
        sketches: The fields of each role's sketch.
        grid: Each role's strategy on the grid, unless the attempt began from the user's start.
        level: How many times splines have been solved since the sketches were made.
        splines: The splines from which the next level starts, or none if it starts from the sketches.
        best: The attempt's best profile.
        latest: The profile of its last round.
        best_gain: The least relative gain of its splines since the sketches were made.
        best_residual: Their least residual.
        stalled_levels: How many levels in a row have improved on neither.
        reshapings: How many times the sketches have been changed.
        is_over: Whether only the verdict is left.
    """

    number: int = 0
    regions: list[Array] = dataclasses.field(default_factory=list)
    sketches: list[list[Array]] = dataclasses.field(default_factory=list)
    grid: list[Curves] = dataclasses.field(default_factory=list)
    level: int = 0
    splines: list[SplineStrategy] = dataclasses.field(default_factory=list)
    best: Profile | None = None
    latest: Profile | None = None
    best_gain: float = math.inf
    best_residual: float = math.inf
    stalled_levels: int = 0
    reshapings: int = 0
    is_over: bool = False


@dataclasses.dataclass(frozen=True)
class BayesianState:
    """All that the solver needs in order to go on. `best` is the best profile that has had the verdict."""

    round_count: int = 0
    start: list[Curves] = dataclasses.field(default_factory=list)
    attempt: Attempt = dataclasses.field(default_factory=Attempt)
    best: Profile | None = None


class BayesianSolver:
    """The solver of one game.

    Attributes:
        game: The game.
        settings: The user's settings.
        state: The state after the last finished round.
        roles: For each player, the first player who shares its strategy.
    """

    def __init__(self, game: BayesianGame, settings: Settings, start: Sequence[Curves] = ()) -> None:
        self.game = game
        self.settings = settings
        self.state = BayesianState(start=list(start), attempt=Attempt(number=-1 if start else 0))

    @property
    def roles(self) -> list[int]:
        game, attempt, start = self.game, self.state.attempt, self.state.start
        if self.settings.symmetric or game.game.symmetric:
            return game.roles
        if self.settings.symmetric is False:
            return list(range(game.game.players))
        if attempt.number < 0:  # A start in which equal players differ may be meant to find an asymmetric equilibrium.
            return [role if start[role].equals(start[player]) else player for player, role in enumerate(game.roles)]
        # If players differ only in how ties are broken, later attempts allow for that.
        return game.exact_roles if attempt.number == len(_GRIDS) - 1 else game.roles

    @property
    def stop_reason(self) -> str:
        """Why the solver has stopped, or "" if it has not."""
        best, number = self.state.best, self.state.attempt.number
        if best and best.merit <= (applied_tolerance(best, self.settings)[0] if number > 0 else self.settings.tolerance):
            return "tolerance"
        return "stall" if number == len(_GRIDS) else ""

    def run_rounds(self) -> Iterator[str]:
        """Takes rounds until it stops, and yields the name of each one's phase."""
        while not self.stop_reason:
            state, attempt = self.state, self.state.attempt
            rng = np.random.default_rng([self.settings.seed, state.round_count])
            if attempt.is_over:
                phase, state = "verify", self._with_verdict(rng)
            elif not attempt.sketches:
                phase = "start" if attempt.number < 0 else "grid"
                state = dataclasses.replace(state, attempt=self._from_start(rng) if attempt.number < 0 else self._from_grid(rng))
            else:
                phase, state = "spline", dataclasses.replace(state, attempt=self._next_level(rng))
            self.state = dataclasses.replace(state, round_count=state.round_count + 1)
            yield phase

    def conclude(self) -> Profile | None:
        """Returns the best verified profile, after giving the verdict on an attempt that was cut short."""
        state = self.state
        if state.attempt.best and not self.stop_reason:
            return self._with_verdict(np.random.default_rng([self.settings.seed, state.round_count])).best
        return state.best

    def _with_verdict(self, rng: np.random.Generator) -> BayesianState:
        """Returns the state after the verdict on the attempt's best profile, with the next attempt ready."""
        state, attempt = self.state, self.state.attempt
        assert attempt.best
        best = state.best
        is_hopeless_start = attempt.number < 0 and attempt.best.merit > self.settings.tolerance and attempt.is_over
        if not is_hopeless_start and (best is None or attempt.best.merit < best.merit):
            verified = verify(self.game, attempt.best.strategies, rng)
            best = verified if best is None or verified.merit < best.merit else best
        return dataclasses.replace(state, attempt=Attempt(attempt.number + 1), best=best)

    def _measure(self, curves: dict[int, Curves], rng: np.random.Generator) -> Profile:
        """Puts each role's curves into the form in which a solution holds them, and measures their regrets quickly."""
        game = self.game
        stored = {}
        for role, strategy in curves.items():
            marginal, space = game.prior.marginals[role], game.spaces[role]
            stored[role] = as_curves(from_curves(without_projection(strategy, marginal, space), marginal, space))
        strategies = [stored[role] for role in self.roles]
        return Profile(strategies, measure_regrets(game, strategies, QUICK, rng))

    def _role_settings(self, regions: Sequence[Array]) -> dict[int, Setting]:
        game = self.game
        by_role = {role: Region(*region) for role, region in zip(sorted(set(self.roles)), regions, strict=True)}
        by_player = [by_role[role] for role in self.roles]
        return {
            role: Setting(game.spaces[role], game.prior.marginals[role], region, find_jumps(game, role, by_player))
            for role, region in by_role.items()
        }

    def _from_start(self, rng: np.random.Generator) -> Attempt:
        curves = {role: self.state.start[role] for role in sorted(set(self.roles))}
        regions = [np.array(played_region(self.game, role, strategy)) for role, strategy in curves.items()]
        sketches = [list(sketch_curves(curves[role], setting)) for role, setting in self._role_settings(regions).items()]
        profile = self._measure(curves, rng)
        # A start is kept as it is only if its actions, and not only its regrets, are as accurate as a solve's would be.
        is_over = profile.relative_gain <= max(self.settings.tolerance**2, 1e-13)
        return Attempt(-1, regions, sketches, best=profile, latest=profile, is_over=is_over)

    def _from_grid(self, rng: np.random.Generator) -> Attempt:
        game, number = self.game, self.state.attempt.number
        regions = find_regions(game, self.roles, rng)
        size, seconds = _GRIDS[number]
        size = size.within(game.evaluations_within(3 * seconds) / len(regions))
        grids = run_dual_averaging(game, self.roles, regions, size, rng)
        region_arrays = [np.array(region) for region in regions.values()]
        sketches = [list(sketch_grid(grids[role], setting)) for role, setting in self._role_settings(region_arrays).items()]
        return Attempt(number, region_arrays, sketches, grid=[grid.to_curves() for grid in grids.values()])

    def _next_level(self, rng: np.random.Generator) -> Attempt:
        """Solves the conditions for the next family of splines, and decides how the attempt goes on."""
        attempt = self.state.attempt
        settings = self._role_settings(attempt.regions)
        splines = dict(zip(settings, attempt.splines, strict=False))
        if not splines:
            degree = _DEGREES[min(attempt.level, len(_DEGREES) - 1)]
            sketches = {role: Sketch(*fields) for role, fields in zip(settings, attempt.sketches, strict=True)}
            splines = {
                role: fit_splines(sketches[role], setting, degree, allows_densities=attempt.number != 1)
                for role, setting in settings.items()
            }
            splines = decide_pooling(self.game, self.roles, splines, sketches, settings)
        splines, conditions, cost = self._solve_splines(splines, settings, rng)
        profile = self._measure({role: spline.to_curves(settings[role].space) for role, spline in splines.items()}, rng)
        residual = conditions.largest_residual if conditions else 0.0
        has_progressed = profile.relative_gain < _PROGRESS_FACTOR * attempt.best_gain or residual < _PROGRESS_FACTOR * attempt.best_residual
        is_better = attempt.best is None or profile.merit < attempt.best.merit or (profile.merit < 1e-11 and residual < attempt.best_residual)
        if DEBUG: print(f"   level {attempt.level} unknowns {[len(s.unknowns) for s in splines.values()]} segs {[len(s.segments) for s in splines.values()]} res {residual:.1e} gain {profile.relative_gain:.1e} cost {cost:.0f}", flush=True)
        attempt = dataclasses.replace(
            attempt,
            level=attempt.level + 1,
            best=profile if is_better else attempt.best,
            latest=profile,
            best_gain=min(attempt.best_gain, profile.relative_gain),
            best_residual=min(attempt.best_residual, residual),
            stalled_levels=0 if has_progressed or attempt.level < len(_DEGREES) else attempt.stalled_levels + 1,
        )
        tolerance = self.settings.tolerance
        if profile.merit <= tolerance and residual <= _RESIDUAL_PER_TOLERANCE * tolerance:
            return dataclasses.replace(attempt, best=profile, is_over=True)
        finer = conditions and _finer_splines(splines, conditions, settings, attempt.level)
        if finer and attempt.level < _MAX_LEVELS and attempt.stalled_levels < _MAX_STALLED_LEVELS and residual > _RESIDUAL_PER_TOLERANCE * tolerance:
            unknown_count = sum(len(spline.unknowns) for spline in finer)
            if 2 * _NODES * unknown_count**2 * cost <= self.game.evaluations_within(_MAX_JACOBIAN_SECONDS):
                # A line that has been bent to meet the conditions can be further from the solution than the sketch is.
                return dataclasses.replace(attempt, splines=finer if attempt.level > 1 else [])
        return self._reshaped_or_over(attempt, settings, rng)

    def _solve_splines(
        self, splines: dict[int, SplineStrategy], settings: dict[int, Setting], rng: np.random.Generator
    ) -> tuple[dict[int, SplineStrategy], SplineConditions | None, float]:
        """Runs Newton's method. Returns the splines, their conditions if there are any, and the cost of an integral."""
        game = self.game
        profile = [splines[role].to_curves(game.spaces[role]) for role in self.roles]
        trials = {role: InterimPayoffs.measure(game, role, profile).choose_rule(rng) for role in splines}
        rules = {role: trial.rule for role, trial in trials.items()}
        conditions = None
        for _ in range(_NEWTON_RUNS):
            if not any(len(spline.unknowns) for spline in splines.values()):
                return splines, None, 0
            start = SplineConditions.at(game, self.roles, splines, settings, rules)
            conditions = solve_by_newton(start, _NEWTON_STEPS)
            solved = conditions.strategies
            if DEBUG>1: print(f"      newton {start.error:.1e} -> {conditions.error:.1e} {conditions.largest_residual:.1e}")
            splines = {role: spline.without_empty_segments() for role, spline in solved.items()}
            has_same_segments = all(splines[role] is solved[role] for role in splines)
            if has_same_segments and (conditions.error > start.error / 10 or conditions.error <= conditions.tolerance):
                break
        else:
            if not has_same_segments:
                conditions = SplineConditions.at(game, self.roles, splines, settings, rules) if any(len(spline.unknowns) for spline in splines.values()) else None
        return splines, conditions, float(np.mean([trial.cost for trial in trials.values()]))

    def _reshaped_or_over(self, attempt: Attempt, settings: dict[int, Setting], rng: np.random.Generator) -> Attempt:
        """Begins again with other segments if some types want distant actions, and otherwise ends the attempt."""
        best = attempt.best
        assert best
        if best.merit <= self.settings.tolerance:
            return dataclasses.replace(attempt, is_over=True)
        sketches = {
            role: with_distant_responses(best.strategies[role], best.regrets[role], setting) if best.regrets[role].merit > best.merit / 10 else None
            for role, setting in settings.items()
        }
        if any(sketches.values()) and attempt.reshapings < _MAX_RESHAPINGS:
            fields = [list(sketches[role] or sketch_curves(best.strategies[role], settings[role])) for role in settings]
            return Attempt(attempt.number, attempt.regions, fields, attempt.grid, best=best, latest=attempt.latest, reshapings=attempt.reshapings + 1)
        if attempt.grid and best.merit > _SPLINE_TOLERANCE:  # The splines have failed, and the grid's mixture may be better.
            on_grid = self._measure(dict(zip(settings, attempt.grid, strict=True)), rng)
            if DEBUG: print("   grid merit", on_grid.merit)
            best = on_grid if on_grid.merit < best.merit else best
        return dataclasses.replace(attempt, best=best, is_over=True)

import os
DEBUG=int(os.environ.get("DEBUG",0)); _NODES=2

def _finer_splines(
    splines: dict[int, SplineStrategy], conditions: SplineConditions, settings: dict[int, Setting], level: int
) -> list[SplineStrategy]:
    """Returns the splines for a level: of a higher degree, or with knots where the residuals are large.

    The result is empty if every segment has a single action, so that there is nothing to refine.
    """
    if not any(segment.degree for spline in splines.values() for segment in spline.segments):
        return []
    residuals = conditions.cell_residuals()
    largest = max(cells.max() for segments in residuals.values() for cells in segments)
    finer = []
    for role, spline in splines.items():
        segments = []
        for segment, cells in zip(spline.segments, residuals[role], strict=True):
            if segment.degree and level < len(_DEGREES):
                segment = segment.refined(_DEGREES[level], segment.knots)
            elif segment.degree:
                middles = (segment.cell_edges[:-1] + segment.cell_edges[1:]) / 2
                segment = segment.refined(segment.degree, np.union1d(segment.knots, middles[cells >= _SPLIT_SHARE * largest]))
            segments.append(segment)
        changed = dataclasses.replace(spline, segments=segments)
        finer.append(changed.with_unknowns(changed.unknowns))
    return finer
