"""Finds a Bayes-Nash equilibrium, in rounds that can be logged, saved and resumed.

An *attempt* goes through these phases, each of which takes one round or more:

1. "grid": Dual averaging on a grid gives a rough strategy, which may be mixed. A user's start may take its place.
2. "spline": Newton's method solves the first-order conditions, in ever finer splines. The simplest that is accurate
   ends this phase. So where equilibria form a continuum, as in a double auction, a linear one is found if there is one.
3. "verify": The best of those splines gets the verdict, on fresh types and points. If it fails, phase 2 begins again:
   first without the guesses that the splines are monotone and that the players' highest bids are equal, then from a
   purification of the grid's mixture, and then *reshaped*, with types switched to any distant actions that they prefer.
4. "mixture": If the splines have failed, the grid's own strategy gets the verdict.

The next attempt uses a finer grid. Interchangeable players share a *role*, and have one strategy. A round's random
numbers depend only on the seed and on its number, and its size on the game, so a resumed run repeats an unbroken one.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from sisams_tf.bayes_nash.game import BayesianGame
from sisams_tf.bayes_nash.grid import GridSize, find_regions, run_dual_averaging
from sisams_tf.bayes_nash.interim import Region, played_region
from sisams_tf.bayes_nash.jumps import find_jumps
from sisams_tf.bayes_nash.pooling import decide_pooling, keep_monotone, link_ends
from sisams_tf.bayes_nash.refinement import DEGREES, SolvedLevel, degree_at, finer_splines, solve_level
from sisams_tf.bayes_nash.regrets import QUICK, first_alike, measure_regrets
from sisams_tf.bayes_nash.sketches import (
    Setting,
    Sketch,
    fit_splines,
    sketch_curves,
    sketch_grid,
    sketch_purified,
    with_distant_responses,
)
from sisams_tf.bayes_nash.splines import SplineStrategy
from sisams_tf.bayes_nash.verdict import FALLBACK_TOLERANCE, MeasuredProfile, applied_tolerance, verify
from sisams_tf.core.spaces import Array
from sisams_tf.private_types.curves import Curves
from sisams_tf.private_types.policy import as_curves, from_curves
from sisams_tf.private_types.user_policies import without_projection
from sisams_tf.solver.settings import Settings

# Each attempt has a grid of this size, cut to fit in about this many seconds.
_GRIDS = (
    (GridSize(types=32, actions=49, samples=24, iterations=240), 4.0),
    (GridSize(types=48, actions=97, samples=32, iterations=600), 15.0),
    (GridSize(types=64, actions=129, samples=48, iterations=1500), 60.0),
)
# One of finitely many types often mixes. Its play then cycles, and must be averaged for this many times as long.
_MIXING_ITERATIONS_FACTOR = 5
_START_ATTEMPT = -1  # the number of the attempt that begins from the user's start
_ATOMS_ATTEMPT = 1  # In this attempt, finitely many types are given atoms even where they seem to have a density.

# Residuals are errors in the actions, as fractions of the region of play.
_SKETCH_INACCURACY = 0.03
_GOOD_LINE_RESIDUAL = 3e-3
# A regret is quadratic in the error of an action. So the splines are refined, as long as that helps, until the residual
# itself is within this fraction of the tolerance.
_RESIDUAL_PER_TOLERANCE = 0.3
_SMALL_RESIDUAL = 3e-4  # Below this, the regret is usually within the tolerance already.
# A level may take about this many seconds, or the second number once the regret is probably within the tolerance.
_MAX_LEVEL_SECONDS = 8.0
_MAX_POLISHING_SECONDS = 1.5
_MAX_LEVELS = 12
# A level has stalled unless it takes the residual below this fraction of the least so far. So many in a row end the
# phase.
_PROGRESS_FRACTION = 0.6
_MAX_STALLED_LEVELS = 2
_MAX_RESHAPINGS = 2
_MAX_CHEAP_COST = 300  # evaluations of the utility for one integral
# A start is kept as it is only if its regrets are this small, so that its actions are as accurate as a solve's.
_MAX_KEPT_START_GAIN = 1e-12


@dataclasses.dataclass(frozen=True)
class BayesianAttempt:
    """The state of one attempt. Unless they say otherwise, its lists have an entry for each role, in increasing order.

    Attributes:
        number: The index of its grid, or -1 if it began from the user's start.
        phase: The name of its next round.
        regions: Each role's region of play, as `[2, dim]`.
        grid: Each role's strategy on the grid, unless the attempt began from the user's start.
        reshapings: How many times its strategy has been reshaped.
        sketches: The fields of each role's `Sketch`, the rough strategy from which the splines began.
        is_purified: Whether the sketches let a continuous type do the grid's mixing.
        allows_guesses: Whether the splines may be kept monotone, and share their end values, as `pooling.py` describes.
        level: How many families of splines have been solved from the sketches.
        has_guesses: Whether the latest relies on any such guess.
        splines: The splines from which the next level starts, or none if it starts from the sketches.
        residual: The least residual of those levels.
        stalled_levels: How many levels in a row have hardly reduced it.
        is_cheap: Whether an integral takes few evaluations of the utility.
        candidate: For each player, its strategy in the level with the least residual.
    """

    number: int
    phase: str
    regions: list[Array] = dataclasses.field(default_factory=list)
    grid: list[Curves] = dataclasses.field(default_factory=list)
    reshapings: int = 0
    sketches: list[list[Array]] = dataclasses.field(default_factory=list)
    is_purified: bool = False
    allows_guesses: bool = True
    level: int = 0
    has_guesses: bool = False
    splines: list[SplineStrategy] = dataclasses.field(default_factory=list)
    residual: float = math.inf
    stalled_levels: int = 0
    candidate: list[Curves] = dataclasses.field(default_factory=list)
    is_cheap: bool = False


@dataclasses.dataclass(frozen=True)
class BayesianState:
    """All that the solver needs in order to go on.

    Attributes:
        attempt: The attempt that is under way.
        start: The user's start for each player, if there is one.
        round_count: The number of rounds so far.
        best: The best profile that has had the verdict.
        accepts_fallback: Whether enough has been tried for a looser tolerance than the default to end the solve.
    """

    attempt: BayesianAttempt
    start: list[Curves]
    round_count: int = 0
    best: MeasuredProfile | None = None
    accepts_fallback: bool = False

    @classmethod
    def initial(cls, start: Sequence[Curves]) -> "BayesianState":
        return cls(BayesianAttempt(_START_ATTEMPT, "start") if start else BayesianAttempt(0, "grid"), list(start))


class BayesianSolver:
    """The solver of one game.

    Attributes:
        game: The game.
        settings: The user's settings.
        state: The state after the last finished round.
        latest: For each player, its strategy at the end of that round.
        latest_regrets: Their regrets, if that round measured them.
    """

    def __init__(self, game: BayesianGame, settings: Settings, start: Sequence[Curves] = ()) -> None:
        self.game = game
        self.settings = settings
        self.state = BayesianState.initial(start)
        self.latest: list[Curves] = []
        self.latest_regrets: MeasuredProfile | None = None

    def restart(self) -> None:
        """Forgets all work, and keeps the start."""
        self.state = BayesianState.initial(self.state.start)

    @property
    def _roles(self) -> list[int]:
        """For each player, the first player who shares its strategy in the present attempt."""
        game, number, start = self.game, self.state.attempt.number, self.state.start
        if self.settings.symmetric or game.game.symmetric:
            return game.roles
        if self.settings.symmetric is False:
            return list(range(game.game.players))
        if number == _START_ATTEMPT:  # A start in which equal players differ may be meant to find such an equilibrium.
            return first_alike(game.roles, start)
        # The last attempt allows for players who differ only in how ties are broken.
        return game.exact_roles if number == len(_GRIDS) - 1 else game.roles

    @property
    def stop_reason(self) -> str:
        """Why the solver has stopped, or "" if it has not."""
        state = self.state
        if state.best:
            tolerance = (
                applied_tolerance(state.best, self.settings)[0] if state.accepts_fallback else self.settings.tolerance
            )
            if state.best.merit <= tolerance:
                return "tolerance"
        return "stall" if state.attempt.number == len(_GRIDS) else ""

    def run_rounds(self) -> Iterator[str]:
        """Takes rounds until it stops, and yields the name of each one's phase."""
        rounds = {
            "start": self._read_start,
            "grid": self._solve_on_grid,
            "spline": self._solve_next_level,
            "verify": self._verify_splines,
            "mixture": self._verify_grid,
        }
        while not self.stop_reason:
            phase = self.state.attempt.phase
            self.latest_regrets = None
            state = rounds[phase](self._rng())
            self.state = dataclasses.replace(state, round_count=state.round_count + 1)
            yield phase

    @property
    def unverified(self) -> list[Curves]:
        """For each player, its best strategy in an attempt that was cut short. It is empty if there is none."""
        attempt = self.state.attempt
        if self.stop_reason or not (attempt.candidate or attempt.grid):
            return []
        return attempt.candidate or self._by_player(attempt.grid)

    def verify_unverified(self) -> MeasuredProfile | None:
        """Returns the best profile, after giving the verdict on an attempt that was cut short."""
        best = self.state.best
        # A regret is about the square of the residual, so an attempt with a large residual could not win.
        if not self.unverified or (best and best.merit <= self.state.attempt.residual**2):
            return best
        return self._with_verdict(self.unverified, self._rng()).best

    def measure_latest(self) -> MeasuredProfile | None:
        """Returns the regrets of the last round's profile for a log, if they are known or are cheap to measure."""
        if self.latest_regrets or not self.state.attempt.is_cheap:
            return self.latest_regrets
        return MeasuredProfile(self.latest, measure_regrets(self.game, self.latest, QUICK, self._rng()))

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, self.state.round_count])

    def _with_attempt(self, **changes: object) -> BayesianState:
        return dataclasses.replace(self.state, attempt=dataclasses.replace(self.state.attempt, **changes))  # type: ignore[arg-type]

    def _by_player(self, by_role: Sequence[Curves]) -> list[Curves]:
        """Returns each player's strategy, in exactly the form in which a solution will hold it."""
        stored = {}
        for role, strategy in zip(sorted(set(self._roles)), by_role, strict=True):
            marginal, space = self.game.prior.marginals[role], self.game.spaces[role]
            stored[role] = as_curves(from_curves(without_projection(strategy, marginal, space), marginal, space))
        return [stored[role] for role in self._roles]

    def _role_settings(self, regions: Sequence[Array]) -> dict[int, Setting]:
        game = self.game
        by_role = {role: Region(*region) for role, region in zip(sorted(set(self._roles)), regions, strict=True)}
        by_player = [by_role[role] for role in self._roles]
        return {
            role: Setting(game.spaces[role], game.prior.marginals[role], region, find_jumps(game, role, by_player))
            for role, region in by_role.items()
        }

    def _read_start(self, rng: np.random.Generator) -> BayesianState:
        start = self.latest = [self.state.start[role] for role in self._roles]
        regions = [np.array(played_region(self.game, role, start[role])) for role in sorted(set(self._roles))]
        sketches = [list(sketch_curves(start[role], setting)) for role, setting in self._role_settings(regions).items()]
        profile = self.latest_regrets = MeasuredProfile(start, measure_regrets(self.game, start, QUICK, rng))
        phase = "verify" if profile.relative_gain <= _MAX_KEPT_START_GAIN else "spline"
        # A start whose splines never get a smaller residual than this stays the candidate.
        residual = max(math.sqrt(profile.relative_gain), _SMALL_RESIDUAL)
        return self._with_attempt(
            phase=phase,
            regions=regions,
            sketches=sketches,
            candidate=start,
            residual=residual if profile.merit <= FALLBACK_TOLERANCE else math.inf,
        )

    def _solve_on_grid(self, rng: np.random.Generator) -> BayesianState:
        game, roles = self.game, self._roles
        regions = find_regions(game, roles, rng)
        if self.state.attempt.number:  # The short runs that found the regions may have caught a cycle at one extreme.
            regions = {role: region.widened(game.spaces[role]) for role, region in regions.items()}
        size, seconds = _GRIDS[self.state.attempt.number]
        if any(marginal.is_finite for marginal in game.prior.marginals):
            size = size._replace(iterations=_MIXING_ITERATIONS_FACTOR * size.iterations)
        grids = run_dual_averaging(
            game, roles, regions, size.within(game.evaluations_within(seconds) / len(regions)), rng
        )
        region_arrays = [np.array(region) for region in regions.values()]
        sketches = [
            list(sketch_grid(grids[role], setting)) for role, setting in self._role_settings(region_arrays).items()
        ]
        mixtures = [grid.to_curves() for grid in grids.values()]
        self.latest = self._by_player(mixtures)
        return self._with_attempt(phase="spline", regions=region_arrays, grid=mixtures, sketches=sketches)

    def _solve_next_level(self, rng: np.random.Generator) -> BayesianState:
        """Solves the conditions in the next family of splines, and decides whether a finer one is to follow."""
        game, attempt = self.game, self.state.attempt
        settings = self._role_settings(attempt.regions)
        splines = dict(zip(settings, attempt.splines, strict=False)) or self._fit_sketches(settings)
        evaluations_before = game.evaluation_count
        solved = solve_level(game, self._roles, splines, settings, min(attempt.residual, _SKETCH_INACCURACY), rng)
        evaluations = game.evaluation_count - evaluations_before

        self.latest = self._by_player([spline.to_curves(game.spaces[role]) for role, spline in solved.splines.items()])
        has_progressed = solved.residual < _PROGRESS_FRACTION * attempt.residual or attempt.level < len(DEGREES)
        stalled_levels = 0 if has_progressed else attempt.stalled_levels + 1
        finer = self._finer_if_worthwhile(solved, settings, evaluations) if stalled_levels < _MAX_STALLED_LEVELS else []
        return self._with_attempt(
            phase="spline" if finer else "verify",
            level=attempt.level + 1,
            has_guesses=any(spline.has_guesses for spline in solved.splines.values()),
            is_cheap=solved.integral_cost <= _MAX_CHEAP_COST,
            # Level 0 fits straight lines. Unless those do well, the next level is fitted to the sketches again.
            splines=finer if attempt.level or solved.residual < _GOOD_LINE_RESIDUAL else [],
            residual=min(attempt.residual, solved.residual),
            stalled_levels=stalled_levels,
            candidate=self.latest if solved.residual <= attempt.residual else attempt.candidate,
        )

    def _fit_sketches(self, settings: Mapping[int, Setting]) -> dict[int, SplineStrategy]:
        attempt = self.state.attempt
        sketches = {role: Sketch(*fields) for role, fields in zip(settings, attempt.sketches, strict=True)}
        splines = {
            role: fit_splines(sketches[role], setting, degree_at(attempt.level), attempt.number != _ATOMS_ATTEMPT)
            for role, setting in settings.items()
        }
        splines = decide_pooling(self.game, self._roles, splines, sketches, settings)
        if not attempt.allows_guesses:
            return splines
        return link_ends(
            {role: keep_monotone(splines[role], sketches[role], settings[role]) for role in splines}, settings
        )

    def _finer_if_worthwhile(
        self, solved: SolvedLevel, settings: Mapping[int, Setting], evaluations: int
    ) -> list[SplineStrategy]:
        """Returns the next level's splines, or none if these are accurate or the next would cost too much."""
        level = self.state.attempt.level + 1
        if solved.residual <= _RESIDUAL_PER_TOLERANCE * self.settings.tolerance or level == _MAX_LEVELS:
            return []
        finer = finer_splines(
            solved.splines, settings, level, parts=3 if solved.integral_cost <= _MAX_CHEAP_COST else 2
        )
        # A level's cost is about in proportion to the square of its unknowns.
        growth = sum(len(spline.unknowns) for spline in finer) / max(
            sum(len(spline.unknowns) for spline in solved.splines.values()), 1
        )
        is_polishing = solved.residual < _RESIDUAL_PER_TOLERANCE * math.sqrt(self.settings.tolerance)
        seconds = _MAX_POLISHING_SECONDS if is_polishing else _MAX_LEVEL_SECONDS
        return finer if level < len(DEGREES) or evaluations * growth**2 <= self.game.evaluations_within(seconds) else []

    def _with_verdict(self, strategies: list[Curves], rng: np.random.Generator) -> BayesianState:
        """Returns the state with this profile as its best, if the verdict finds it better."""
        self.latest, self.latest_regrets = strategies, verify(self.game, strategies, rng)
        best = self.state.best
        return dataclasses.replace(
            self.state, best=best if best and best.merit <= self.latest_regrets.merit else self.latest_regrets
        )

    def _verify_splines(self, rng: np.random.Generator) -> BayesianState:
        attempt = self.state.attempt
        state = self._with_verdict(attempt.candidate, rng)
        assert self.latest_regrets and state.best
        if retry := self._retry_after(self.latest_regrets):
            return dataclasses.replace(state, attempt=retry)
        if attempt.grid and state.best.merit > FALLBACK_TOLERANCE:
            return dataclasses.replace(state, attempt=BayesianAttempt(attempt.number, "mixture", grid=attempt.grid))
        # A start that Newton's method could not improve is no reason to settle for a looser tolerance.
        accepts_fallback = bool(attempt.grid) or attempt.residual < _SMALL_RESIDUAL
        return dataclasses.replace(
            state, attempt=BayesianAttempt(attempt.number + 1, "grid"), accepts_fallback=accepts_fallback
        )

    def _retry_after(self, profile: MeasuredProfile) -> BayesianAttempt | None:
        """Returns the attempt set to solve its splines in another shape, or None if there is no need or no way."""
        attempt = self.state.attempt
        if profile.relative_gain <= self.settings.tolerance or not attempt.grid:
            return None
        retry = BayesianAttempt(
            attempt.number, "spline", attempt.regions, attempt.grid, attempt.reshapings, attempt.sketches
        )
        is_acceptable = profile.merit <= applied_tolerance(profile, self.settings)[0]
        if not (attempt.reshapings or is_acceptable):  # A wrong guess may be to blame, or else the grid's mixing.
            if attempt.has_guesses and not attempt.is_purified:
                return dataclasses.replace(retry, allows_guesses=False)
            if not attempt.is_purified and not self.game.prior.has_finite_types:
                settings = self._role_settings(attempt.regions)
                sketches = [list(sketch_purified(*pair)) for pair in zip(attempt.grid, settings.values(), strict=True)]
                return dataclasses.replace(retry, sketches=sketches, is_purified=True)
        # A fallback tolerance could hide a missing threshold, so an acceptable profile is reshaped too if that is
        # cheap.
        if attempt.reshapings == _MAX_RESHAPINGS or (is_acceptable and not attempt.is_cheap):
            return None
        # A purification can be worse than the splines before it, which are then the ones to reshape.
        is_best_usable = attempt.is_purified and self.state.best and self.state.best.merit < profile.merit
        return self._reshaped(retry, self.state.best if is_best_usable and self.state.best else profile)

    def _reshaped(self, attempt: BayesianAttempt, profile: MeasuredProfile) -> BayesianAttempt | None:
        """Returns the attempt with sketches in which types take distant best responses, or None if none has one."""
        settings = self._role_settings(attempt.regions)
        changed = {
            role: with_distant_responses(profile.strategies[role], profile.regrets[role], setting)
            for role, setting in settings.items()
            if profile.regrets[role].relative_gain > profile.relative_gain / 10
        }
        if not any(changed.values()):
            return None
        sketches = [changed.get(role) or sketch_curves(profile.strategies[role], settings[role]) for role in settings]
        regions = [
            setting.region.including(sketch.actions, setting.space)
            for setting, sketch in zip(settings.values(), sketches, strict=True)
        ]
        return dataclasses.replace(
            attempt,
            regions=list(map(np.array, regions)),
            sketches=list(map(list, sketches)),
            reshapings=attempt.reshapings + 1,
        )

    def _verify_grid(self, rng: np.random.Generator) -> BayesianState:
        attempt = self.state.attempt
        state = self._with_verdict(self._by_player(attempt.grid), rng)
        return dataclasses.replace(state, attempt=BayesianAttempt(attempt.number + 1, "grid"), accepts_fallback=True)
