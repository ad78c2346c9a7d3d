"""Defines `sensitivity`, which differentiates an expected outcome in the game's parameters as the equilibrium moves.

The derivatives come from the implicit function theorem (`linearisation.py`) wherever Newton's method can solve the
equilibrium conditions. The theorem knows only those local conditions. It cannot see that a constraint is just becoming
active, or that a distant action has just become as good. So its result is tested once, along a random direction in all
the parameters, against finite differences of equilibria that have been solved and checked anew (`differences.py`).

If that test fails, or the theorem does not apply, each parameter gets finite differences of its own. A derivative whose
differences disagree with each other does not exist, and is reported as NaN.

A finite difference's *error* is the spread between its central, forward and backward forms, which is large at a kink or
a jump. It is NaN if the game was not solved at a nearby point. An outcome is *undetermined* if the Jacobian of the
conditions is singular and the outcome changes along its null space, as in a continuum of equilibria.

The parameters are handled as one vector, whose numbers are called its *entries*. The outcome is flattened too.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.analysis.preparation import require_game
from sisams_tf.analysis.smoothness import COARSE_ROUNDING_THRESHOLD
from sisams_tf.comparative_statics.differences import Estimate, estimate_derivative, quick_derivative
from sisams_tf.comparative_statics.equilibria import Equilibrium, EquilibriumFinder, inner_solve, refine_by_newton
from sisams_tf.comparative_statics.linearisation import MAX_UNKNOWNS, Linearisation
from sisams_tf.comparative_statics.outcomes import Outcome
from sisams_tf.comparative_statics.parameter_scales import parameter_scales
from sisams_tf.comparative_statics.parameter_vectors import require_parameters, with_vector
from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array
from sisams_tf.core.staged_game import agent_game_of
from sisams_tf.metagame.strategy import has_segments, is_pure
from sisams_tf.outputs.solution import Solution
from sisams_tf.private_types.policy import action_distributions
from sisams_tf.runs.api import check_strategies
from sisams_tf.runs.process_settings import temporary_process_settings
from sisams_tf.solver.settings import Settings


class _Scheme(NamedTuple):
    """A way to take finite differences of equilibria.

    Attributes:
        steps: The steps to try in turn, as fractions of a parameter's scale. A later one serves where the equilibrium
            changes regime within an earlier one.
        tolerance: The largest error with which a derivative counts as existing, relative to itself and to the outcome's
            scale.
    """

    steps: tuple[float, ...]
    tolerance: float


# These suit equilibria from Newton's method, precise equilibria from full solves, and equilibria that are only accurate
# to the solver's tolerance, such as those with densities or noise.
_NEWTON_SCHEME = _Scheme(steps=(1e-4, 1e-6), tolerance=1e-5)
_FULL_SOLVE_SCHEME = _Scheme(steps=(1e-3, 3e-5), tolerance=1e-4)
_PRIVATE_TYPES_SCHEME = _Scheme(steps=(1e-2, 1e-3), tolerance=2e-3)  # Such an equilibrium has about six digits.
_ROUGH_SCHEME = _Scheme(steps=(5e-2,), tolerance=5e-2)
# The implicit function theorem passes its test if it agrees with finite differences to this relative error. For a
# derivative near 0, the error is relative to the second fraction of the outcome's scale.
_MAX_DISAGREEMENT = 2e-7
_OUTCOME_SCALE_WEIGHT = 0.05
# An equilibrium at nearby parameters may have this many times the regret of the one that is differentiated.
_REGRET_GROWTH = 10
# The user's solution is checked again with fresh random numbers, so it is allowed this multiple of its tolerance.
_RECHECK_TOLERANCE_FACTOR = 3
_MAX_RECHECK_TOLERANCE = 0.5

_SINGULAR_REASON = (
    "the Jacobian of the equilibrium conditions is singular or nearly so, as it is at a fold, in a continuum of "
    "equilibria, and where redundant constraints leave the multipliers open"
)
_KINK_REASON = (
    "the outcome changes at different rates on the two sides, or jumps, as it does where a constraint is just becoming "
    "active or a player is just becoming indifferent"
)
_UNSOLVED_REASON = "no equilibrium near this one was found at slightly different values"
_ROUGH_WARNING = (
    "Some derivatives in {name} could not be estimated, and are NaN: the equilibrium is known only approximately, "
    "and its finite differences disagree. Solve with a smaller tolerance, or use follow over a wider range."
)


def sensitivity(game: Game, solution: Solution, outcome: Callable[..., Any] | None = None) -> dict[str, Any]:
    """Returns the derivatives of an expected outcome in each parameter, as the equilibrium moves with it.

    The derivatives are good to about six digits, for pure and mixed equilibria, with or without constraints. Where an
    equilibrium has densities or the utility has noise, they come from solving the game again at parameters up to 10%
    away, and a warning gives their error. With private types they come from solves up to 2% away, and are good to
    about three digits.

    Where a derivative does not exist, it is NaN, and a warning on the `sisams_tf` logger says why. That happens where a
    constraint is just becoming active, where the equilibrium jumps, and in a continuum of equilibria. `follow` then
    shows what happens on each side.

    Args:
        game: A game that declares `parameters`. Its own values of them are not used.
        solution: A converged solution of the game. The derivatives are taken at `solution.parameters`.
        outcome: A function that is written like a utility, and returns a number or an array. It may name the
            parameters, and `multipliers` if the game has shared constraints. The default is all the players' actions,
            end to end, each as its mean.

    Returns:
        A dict from each parameter's name to the derivatives, in the outcome's shape followed by the parameter's.

    Raises:
        InputError: The game has no parameters, or `solution` is not an equilibrium of it.

    Examples:
        A tax on each unit lowers each firm's output by a third of itself:

        >>> import sisams_tf as st
        >>> def profits(x, y, tax):
        ...     return (90 - tax - x - y) * x, (90 - tax - x - y) * y
        >>> market = st.Game([(0, 100)] * 2, profits, parameters={"tax": 15})
        >>> st.sensitivity(market, st.solve(market))["tax"].round(4)
        array([-0.3333, -0.3333])
    """
    require_game(game)
    require_parameters(game, "sensitivity")
    checked_outcome = Outcome(outcome)
    with temporary_process_settings():
        equilibrium = _confirmed_equilibrium(game, solution)
        settings = {} if solution.tolerance == Settings.tolerance else {"tolerance": solution.tolerance}
        derivatives = Derivatives(
            EquilibriumFinder(game, settings), equilibrium, checked_outcome, parameter_scales(equilibrium.game, outcome)
        )
        values, warnings = derivatives.with_checks()
    results = {}
    for name, indices in game._parameters.vector_indices().items():
        results[name] = values[:, indices].reshape((*derivatives.outcome_shape, *indices.shape))[()]
        for warning in dict.fromkeys(filter(None, (warnings[index] for index in indices.flat))):
            logger.warning(warning.format(name=name))
    return results


def _confirmed_equilibrium(game: Game, solution: Solution) -> Equilibrium:
    """Returns the user's solution as an equilibrium of the game at its parameters, or raises `InputError`."""
    if not isinstance(solution, Solution):
        raise InputError(f"sensitivity was given a {type(solution).__name__}; give the Solution that solve returned.")
    if not solution.converged:
        raise InputError(
            "The solution has not converged, so it has no derivatives; solve the game with a longer time_limit."
        )
    if set(solution.parameters) != set(game._parameters):
        raise InputError(
            f"The solution has the parameters {list(solution.parameters)} and the game {list(game._parameters)}; "
            "give a solution of this game."
        )
    game = game.with_parameters(solution.parameters)
    tolerance = min(_RECHECK_TOLERANCE_FACTOR * max(solution.tolerance, Settings.tolerance), _MAX_RECHECK_TOLERANCE)
    checked = check_strategies(game, solution, Settings(tolerance=tolerance, prove=False))
    if not checked.converged:
        raise InputError(
            f"The solution is not an equilibrium of this game, in which its exploitability is "
            f"{checked.exploitability:.3g}; give a solution of this game."
        )
    return Equilibrium.from_solution(game, checked)


class Derivatives:
    """The derivatives of one outcome at one equilibrium.

    Attributes:
        outcome_shape: The shape of the outcome.
        is_precise: Whether the equilibrium and its outcome can be computed to many digits.
    """

    def __init__(self, finder: EquilibriumFinder, equilibrium: Equilibrium, outcome: Outcome, scales: Array) -> None:
        """`scales` has the size of each entry of the parameters, to which the steps of differences are relative."""
        self._finder = finder
        self._outcome = outcome
        self._parameter_scales = scales
        self._given = equilibrium
        self._equilibrium = equilibrium
        self._uses_newton = self._mixes_continuously = self.is_precise = False
        if not equilibrium.game._information:  # A game with private types has only differences of full solves.
            self._choose_method()
        mean = outcome.mean(self._equilibrium)
        self.outcome_shape = mean.shape
        self._mean = mean.ravel()

    def _choose_method(self) -> None:
        """Finds how precisely the equilibrium can be computed, and refines it by Newton's method if that applies."""
        equilibrium, outcome = self._given, self._outcome
        game = equilibrium.game
        # The prepared game has the measured rounding error of the payoffs. For a game with stages, it is the one that
        # the last solve cached, for the simultaneous-move game with the same payoffs.
        prepared = equilibrium.prepared or agent_game_of(game)._workspace.prepared
        # The mean is smooth if it is an exact sum over atoms, and not a sample or an integral over a density's
        # segments.
        is_smooth_mean = outcome.is_exact_at(equilibrium) and not has_segments(equilibrium.profile)
        is_deterministic = (
            not game.stochastic and prepared.smoothness.relative_rounding_error <= COARSE_ROUNDING_THRESHOLD
        )
        refined = None
        if is_smooth_mean and is_deterministic:
            refined = equilibrium if equilibrium.conditions else refine_by_newton(equilibrium)
        self._uses_newton = refined is not None
        self._equilibrium = refined or equilibrium
        # A full solve locates a mixed equilibrium only to its tolerance, unless the actions that are mixed are
        # discrete.
        self._mixes_continuously = not is_pure(equilibrium.profile) and any(
            len(strategy) > 1 and space.degrees_of_freedom
            for space, strategy in zip(game.spaces, equilibrium.profile, strict=True)
        )
        self.is_precise = is_smooth_mean and is_deterministic and (self._uses_newton or not self._mixes_continuously)

    @functools.cached_property
    def _linearisation(self) -> Linearisation | None:
        conditions = self._equilibrium.conditions
        if not self._uses_newton or (conditions and len(conditions.residual) > MAX_UNKNOWNS):
            return None
        return Linearisation(self._equilibrium, self._outcome)

    def _direction(self, entry: int) -> Array:
        """Returns the direction that moves one entry of the parameters by its scale."""
        return np.where(np.arange(len(self._parameter_scales)) == entry, self._parameter_scales, 0)

    def _by_implicit_function_theorem(self, entries: Array) -> Array | None:
        """Returns the `[outcome entries, len(entries)]` derivatives per unit of scale, or None if there are none."""
        if self._linearisation is None:
            return None
        try:
            columns = [self._linearisation.derivative(self._direction(entry)) for entry in entries]
        except InputError:  # The game is not defined on one side.
            return None
        return None if any(column is None for column in columns) else np.array(columns).T

    def without_checks(self, entries: Array, may_solve: bool) -> Array | None:
        """Returns the `[outcome entries, len(entries)]` derivatives in some of the parameters, to guide a search.

        They are not tested, so at a kink they are those of one side or a blend of both.

        Args:
            entries: Positions in the vector of the parameters.
            may_solve: Whether to take finite differences if the implicit function theorem does not apply. If not, the
                result is then None.
        """
        scaled = self._by_implicit_function_theorem(entries)
        if scaled is None and may_solve:
            scheme = self._scheme
            columns = [
                quick_derivative(
                    functools.partial(self._mean_at, self._direction(entry), scheme), self._mean, scheme.steps[0]
                )
                for entry in entries
            ]
            scaled = np.array(columns).T
        return None if scaled is None else scaled / self._parameter_scales[entries]

    def with_checks(self) -> tuple[Array, list[str]]:
        """Returns the `[outcome entries, parameter entries]` derivatives, with NaN for those that do not exist.

        The second result has a warning for each entry of the parameters, or "". It has `{name}` for the parameter's
        name.
        """
        entries = np.arange(len(self._parameter_scales))
        outcome_scales = self._outcome.scales(self._equilibrium)
        is_undetermined = np.zeros(len(self._mean), bool)
        if self._linearisation:
            is_undetermined = self._linearisation.undetermined_entries(outcome_scales)
        is_undetermined |= self._outcome.depends_on_open_multipliers(self._equilibrium)
        warnings = [""] * len(entries)
        if is_undetermined.all():
            scaled: Array | None = np.zeros((len(self._mean), len(entries)))
        else:
            scaled = self._by_implicit_function_theorem(entries)
        if scaled is None or not (is_undetermined.all() or self._passes_test(scaled, outcome_scales, is_undetermined)):
            results = [self._by_checked_differences(entry, outcome_scales, is_undetermined) for entry in entries]
            scaled = np.array([derivative for derivative, _ in results]).T
            warnings = [warning for _, warning in results]
        if is_undetermined.any():
            scaled[is_undetermined] = np.nan
            warnings = [f"{_nonexistence_warning(_SINGULAR_REASON)} {warning}".strip() for warning in warnings]
        return scaled / self._parameter_scales + 0.0, warnings  # Adding 0 turns -0 into 0.

    def _passes_test(self, scaled: Array, outcome_scales: Array, is_ignored: Array) -> bool:
        """Returns whether derivatives per unit of scale agree with finite differences along a random direction."""
        rng = np.random.default_rng(0)
        weights = rng.choice([-1, 1], scaled.shape[1]) * rng.uniform(0.5, 1, scaled.shape[1])
        estimate = self._by_differences(weights * self._parameter_scales, _NEWTON_SCHEME, _NEWTON_SCHEME.steps[0])
        sizes = np.abs(scaled) @ np.abs(weights) + outcome_scales
        exists = estimate.error <= _NEWTON_SCHEME.tolerance * sizes
        allowed_errors = _MAX_DISAGREEMENT * (np.abs(scaled) @ np.abs(weights) + _OUTCOME_SCALE_WEIGHT * outcome_scales)
        agrees = np.abs(estimate.derivative - scaled @ weights) <= allowed_errors
        return bool(((exists & agrees) | is_ignored).all())

    @property
    def _scheme(self) -> _Scheme:
        if self._uses_newton:
            return _NEWTON_SCHEME
        if self._given.game._information:
            return _PRIVATE_TYPES_SCHEME
        return _FULL_SOLVE_SCHEME if self.is_precise else _ROUGH_SCHEME

    def _by_checked_differences(self, entry: int, outcome_scales: Array, is_ignored: Array) -> tuple[Array, str]:
        """Returns the derivatives per unit of scale in one entry of the parameters, and a warning about them or ""."""
        derivative = np.full(len(self._mean), np.nan)
        schemes = [self._scheme]
        if self._uses_newton:  # If Newton's method fails nearby, full solves may still succeed.
            schemes.append(_ROUGH_SCHEME if self._mixes_continuously else _FULL_SOLVE_SCHEME)
        for scheme in schemes:
            for step in scheme.steps:
                estimate = self._by_differences(self._direction(entry), scheme, step)
                exists = estimate.error <= scheme.tolerance * (np.abs(estimate.derivative) + outcome_scales)
                derivative = np.where(np.isnan(derivative) & exists, estimate.derivative, derivative)
                if (np.isfinite(derivative) | is_ignored).all():
                    error = estimate.error.max() / self._parameter_scales[entry]
                    warning = (
                        f"The derivatives in {{name}} are finite differences, with errors of up to about {error:.1g}."
                    )
                    return derivative, warning if scheme is _ROUGH_SCHEME else ""
            if not np.isnan(estimate.error).all():
                return derivative, _ROUGH_WARNING if scheme is _ROUGH_SCHEME else _nonexistence_warning(_KINK_REASON)
        return derivative, _nonexistence_warning(_UNSOLVED_REASON)

    def _by_differences(self, direction: Array, scheme: _Scheme, step: float) -> Estimate:
        return estimate_derivative(functools.partial(self._mean_at, direction, scheme), self._mean, step)

    def _mean_at(self, direction: Array, scheme: _Scheme, distance: float, is_checked: bool) -> Array | None:
        """Returns the flattened outcome at this distance along a direction in the parameters, or None if unsolved.

        A result of Newton's method is checked for distant deviations only if `is_checked`. The finite differences ask
        for that at their furthest point on each side, where a distant action has gained the most.
        """
        base = self._equilibrium
        game = with_vector(base.game, base.game._parameters.vector + distance * direction)
        if scheme is _NEWTON_SCHEME:
            moved = inner_solve(game, base)
            if is_checked and not self._finder.check(moved, _REGRET_GROWTH * self._relative_regret):
                return None
        else:
            # A solve may return a mixed start unchanged if that is within its tolerance, which would read as no change.
            is_approximate = self._mixes_continuously or has_segments(action_distributions(base.profile))
            moved = self._finder.full_solve(game, None if is_approximate else base.profile)
        return None if moved is None else self._outcome.mean(moved).ravel()

    @property
    def _relative_regret(self) -> float:
        """The largest regret at the equilibrium, as a fraction of that player's payoff range."""
        solution = self._given.solution
        return float((solution.regrets / solution.payoff_ranges).max()) if solution else 0.0


def _nonexistence_warning(reason: str) -> str:
    return f"Some derivatives in {{name}} do not exist, and are NaN: {reason}."
