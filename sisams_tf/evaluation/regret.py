"""Computes the values, regrets and exploitability of a strategy profile in the full game.

Player i's *value* at a profile s is its expected payoff u_i(s). Its *regret* is the most that it gains by deviating,

    max over actions a of u_i(a, s_-i) - u_i(s),

and the *exploitability* is the sum of the regrets. The maximum comes from a numerical search, so a regret here is a
lower bound, up to any sampling error. There are two searches. The solver calls `estimate_regrets` in every iteration.
`verify_regrets` uses fresh random numbers, and decides whether a profile is reported as an equilibrium. Its search is
far larger, except at a pure profile of more than three players with scalar actions, where both use grids of one size.

A strategy is a mixture of *atoms*, which are single actions, and perhaps of *segments*, which are intervals played
uniformly. A profile is a list with a strategy for each player, or with a single strategy that all the players share. An
*oracle* (`PayoffOracle`) gives the expected payoff of any action against a profile. It enumerates the rivals' pure
profiles if they are few, and otherwise samples them or uses a low-rank (tensor-train) approximation. It averages a
noisy utility over `draw_count` draws of the noise. A `PreparedGame` is the game together with what was measured about
it before solving, such as whether it is symmetric.

A player's *payoff range* is the scale of its payoffs, of which a tolerance is a fraction. Its *local best responses*
are the local maximisers that a search found, best first. A `BestResponses` holds them as `maximisers`, together with
the payoffs of the player's own atoms as `atom_values`. A *shared constraint* couples several players' actions, and a
*variational equilibrium* is one at which all the players have the same Lagrange multipliers for those constraints.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sisams_tf.analysis.effort import GameDependentValue
from sisams_tf.analysis.prepared_game import PreparedGame
from sisams_tf.best_response.evaluated_actions import BestResponses
from sisams_tf.best_response.joint_search import find_all_best_responses
from sisams_tf.best_response.line_search import LineSearchSize, maximise_along_lines, responses_from_line_maxima
from sisams_tf.best_response.search import find_best_responses, project_if_infeasible
from sisams_tf.best_response.search_sizes import SAMPLING_ONLY_SEARCH, THOROUGH_SEARCH, SearchSize
from sisams_tf.core.spaces import Array
from sisams_tf.core.spaces.discrete import is_near_integer_limit
from sisams_tf.evaluation.candidate_deviations import best_candidate_deviations
from sisams_tf.evaluation.direct_call_check import confirm_by_direct_calls
from sisams_tf.evaluation.feasibility import evaluate_constraints
from sisams_tf.evaluation.payoff_ranges import cap_ranges_at_best_responses, estimate_payoff_ranges
from sisams_tf.evaluation.segment_regret import SegmentRegretEstimator
from sisams_tf.evaluation.statistics import mean_and_standard_error
from sisams_tf.evaluation.tensor_train_error import estimate_tensor_train_error
from sisams_tf.metagame.cdf import discretise_profile
from sisams_tf.metagame.strategy import Profile, Strategy, has_segments, is_symmetric_profile
from sisams_tf.payoffs.oracle import PayoffOracle

# This is the default of `Evaluation.regret_bounds`, which turns it into an array with inf for each player.
NO_REGRET_BOUNDS: Any = math.inf
SAME_AS_REGRETS: Any = None  # the default of `worst_type_regrets`

# An estimated regret is compared with the tolerance only after this many standard errors have been added to it.
STANDARD_ERROR_MARGIN = 3
# A standard error comes from this many independent estimates. With fewer, the error itself would be too uncertain.
_REPLICATE_COUNT = 16
# This many local best responses are evaluated on fresh samples, since noise can hide the true best among the first few.
_REEVALUATED_MAXIMA_COUNT = 16
# A profile from outside the solver is verified at this refinement level of the oracle. Each level quadruples the number
# of samples, and so halves the sampling error.
_EXTERNAL_REFINEMENT_LEVEL = 2

# A search evaluates `sample_count` actions, and runs local ascents of up to `max_steps` steps from the best
# `start_count` of them. The counts are cut if they would cost more than `max_payoff_evaluations` allows.
# With more players than this, or with noise, each expected payoff is a long sum, so verification searches less.
_MAX_PLAYERS_FOR_FULL_SEARCH = 3
_REDUCED_SEARCH = dataclasses.replace(THOROUGH_SEARCH, sample_count=4096, start_count=128, max_steps=100)
# This is the same search for all the players of a large game at once.
_JOINT_SEARCH = dataclasses.replace(_REDUCED_SEARCH, max_payoff_evaluations=4e7)

# Many players with scalar actions are searched all at once, each on a grid. The grids are as fine as this many payoff
# evaluations in all allow, within the limits below on the points of one grid.
_LINE_SEARCH_PAYOFF_EVALUATIONS = 2**22
_MIN_LINE_GRID_SIZE = 256
_MAX_LINE_GRID_SIZE = 8192
# The first grid has evenly spaced points, whose number is filled in for each game. To find maxima at very small scales,
# it also has points at geometrically growing distances from the present action and from the origin. The search then
# zooms in on the best `maxima_count` local maxima. A zoom adds `zoom_grid_size` evenly spaced points on each side of a
# maximum. So here each zoom divides the spacing by 4, and all 12 leave 4^-12, or about 1e-7, of it.
_LINE_SEARCH = LineSearchSize(
    uniform_grid_size=0, geometric_grid_size=32, maxima_count=2, zoom_grid_size=3, zoom_count=12
)
# This search is for a utility that is too slow for many calls. Its zooms leave 2^-16 of the spacing.
_SHORT_LINE_SEARCH = LineSearchSize(
    uniform_grid_size=32, geometric_grid_size=8, maxima_count=1, zoom_grid_size=1, zoom_count=16
)


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluation:
    """How far a strategy profile is from a Nash equilibrium, as `evaluate` returns it.

    A player's **regret** is the most that it can gain by deviating alone to any feasible action of the full game. It
    comes from a numerical search, so it is a lower bound: a narrow maximum can be missed. A proof, where there is one,
    gives an upper bound in `regret_bounds`.

    Unless stated otherwise, an array has one entry for each player, in that player's payoff units.

    Attributes:
        values: The expected payoffs.
        regrets: The gain of the best deviation that was found. It is `inf` if the gain is not a finite number, as when
            the profile's own payoff is `-inf`, or if the player uses an integer near the largest that a float holds
            exactly.
        deviations: For each player, the action that gains that much.
        value_errors: The errors of `values`. They are standard errors if payoffs were sampled, errors of integration if
            a strategy has uniform segments, and errors of approximation if payoffs came from a tensor train, as they
            may when five or more players mix. Otherwise they are 0.
        regret_errors: The errors of `regrets`, in the same sense.
        payoff_ranges: The scales of which a tolerance is a fraction. Each is the range of the player's payoff over the
            region where best responses lie. If a penalty or a pole puts that range out of proportion, the variation of
            the payoff around the profile takes its place.
        metagame_exploitability: The sum of the regrets if each player may deviate only to the actions in its own
            support. It can be 0 for a useless profile, such as any pure one, so it never decides anything.
        regret_bounds: Proved upper bounds on the regrets, with `inf` where there is none.
        unproved_reason: Why a bound is missing or loose, or an empty string.
        violation: The largest violation of a constraint, in that constraint's units. It is 0 if there is none.
        is_feasible: Whether every constraint is met, up to rounding.
        multipliers: For each shared constraint, its Lagrange multipliers (shadow prices), in the shape that its
            function returns. They are the ones, common to all the players, that best fit the players' first-order
            conditions. A multiplier is 0 or more at an upper bound, and 0 or less at a lower bound. The list is empty
            if there are no shared constraints.
        imbalance: The KKT residual, which says how far those common multipliers are from satisfying the first-order
            conditions. It is the length of a projected gradient step, as a fraction of the size of the actions. It is
            0 at a variational equilibrium, and in a game with no shared constraints. Under shared constraints it is
            `inf` for a mixed profile.
        binding: A dict for each constraint that is active, or `None` if the game has no constraints. A dict has the
            constraint's number as `constraint`, and its bound as `at_most`, `at_least` or `equal`. Where they apply, it
            also has `player` (the owner of a constraint that is not shared), `entry` (the position among the numbers
            that the function returns), `index` (the same position in a matrix), `price` (the Lagrange multiplier) and
            `probability` (how often a mixed strategy is on the bound).
        worst_type_regrets: In a game with private types, `values` and `regrets` are means over the types, and this is
            the largest gain that was found for any one type. In any other game it equals `regrets`.
        worst_types: For each player, the type that has that gain, and to which its entry of `deviations` belongs. It is
            empty if the game has no types.

    Examples:
        In this game both players choose a number from -1 to 1. Player 0 earns their squared distance, and player 1
        loses it. If both choose 0, player 0 gains 1 by moving to either end.

        >>> import sisams_tf as st
        >>> evaluation = st.evaluate(st.games.interval(), [0, 0])
        >>> evaluation.regrets.round(6).tolist()
        [1.0, 0.0]
        >>> round(evaluation.exploitability, 6), evaluation.metagame_exploitability
        (1.0, 0.0)
    """

    values: Array
    regrets: Array
    deviations: list[Array]
    value_errors: Array
    regret_errors: Array
    payoff_ranges: Array
    metagame_exploitability: float
    regret_bounds: Array = NO_REGRET_BOUNDS
    unproved_reason: str = ""
    violation: float = 0.0
    is_feasible: bool = True
    multipliers: list[Array] = dataclasses.field(default_factory=list)
    imbalance: float = 0.0
    binding: list[dict[str, Any]] | None = None
    worst_type_regrets: Array = SAME_AS_REGRETS
    worst_types: Sequence[Any] = ()

    def __post_init__(self) -> None:
        if not self.worst_types:
            object.__setattr__(self, "worst_type_regrets", self.regrets)
        # A single bound is broadcast to all the players. The class is frozen, so plain assignment would fail.
        object.__setattr__(self, "regret_bounds", np.full(len(self.regrets), self.regret_bounds))

    @property
    def exploitability(self) -> float:
        """The sum of the players' regrets, which is 0 at a Nash equilibrium.

        Examples:
            >>> import sisams_tf as st
            >>> evaluation = st.evaluate(st.games.interval(), [([-1, 1], [0.5, 0.5]), 0.5])
            >>> evaluation.regrets.round(6).tolist(), round(evaluation.exploitability, 6)
            ([1.0, 0.25], 1.25)
        """
        return float(self.regrets.sum())

    @property
    def relative_regret(self) -> float:
        """The smallest tolerance that the regrets meet, or `inf` unless the profile `is_feasible`.

        It is the largest, over the players, of `(regrets + 3 * regret_errors) / payoff_ranges`.

        Examples:
            >>> import sisams_tf as st
            >>> equilibrium = [([-1, 1], [0.5, 0.5]), 0]
            >>> st.evaluate(st.games.interval(), equilibrium).relative_regret < 1e-6
            True
        """
        relative_regrets = (self.regrets + STANDARD_ERROR_MARGIN * self.regret_errors) / self.payoff_ranges
        return float(relative_regrets.max()) if self.is_feasible else math.inf


def estimate_regrets(
    oracle: PayoffOracle,
    profile: Profile,
    search_size: SearchSize,
    rng: np.random.Generator,
    hints: Sequence[Array] = (),
) -> tuple[Evaluation, list[BestResponses]]:
    """Estimates the regrets with one search for each strategy in `profile`, as the solver does in every iteration.

    Any sampled payoffs use the oracle's own random numbers. The players' own constraints are assumed to be met.

    Args:
        oracle: The source of expected payoffs.
        profile: The profile to evaluate.
        search_size: The sample sizes and step limits of the search.
        rng: The source of the actions that the search tries.
        hints: For each strategy in `profile`, further `[count, dim]` actions to try. The list may be empty.

    Returns:
        The evaluation, and the local best responses for each strategy in `profile`.
    """
    if has_segments(profile):
        # Polishing, which follows the ascents with methods that need no smoothness, is the mark of a thorough search.
        return _evaluate_with_segments(
            oracle, profile, rng, hints, searched_player_count=len(profile), is_thorough=search_size.uses_polishing
        )
    ranges = estimate_payoff_ranges(oracle, profile)
    deviation_oracle = _restrict_to_feasible_deviations(oracle, profile)
    responses = _search_all_players_at_once(deviation_oracle, profile, ranges, search_size, rng, hints)[: len(profile)]
    if not responses:
        for player in range(len(profile)):
            player_hints = hints[player] if hints else None
            responses.append(
                find_best_responses(deviation_oracle, profile, player, ranges[player], search_size, rng, player_hints)
            )
    ranges = cap_ranges_at_best_responses(oracle, profile, ranges, responses)
    evaluation = evaluation_from_responses(oracle.prepared, profile, responses, ranges)
    # Shared constraints can leave no regret at a profile far from the variational equilibrium that the solver seeks.
    # Only the KKT residual shows this.
    if oracle.prepared.game.constraints:
        evaluation = _add_constraint_report(oracle, profile, evaluation)
    return evaluation, responses


def verify_regrets(
    oracle: PayoffOracle, profile: Profile, rng: np.random.Generator, hints: Sequence[Array] = ()
) -> Evaluation:
    """Evaluates a profile by the thorough search that decides whether it is reported as an equilibrium.

    The search uses random numbers that the solver has not seen. It covers each player even if they share a strategy,
    except where more than two share one with segments. Its payoffs are then confirmed by calling the user's function.

    Args:
        oracle: The source of expected payoffs. Its sample sizes are used, but not its random numbers.
        profile: The profile to evaluate.
        rng: The source of the fresh random numbers.
        hints: For each strategy in `profile`, the `[count, dim]` actions from earlier searches. They are candidate
            deviations, as are the actions that paid best when the game was analysed.

    Raises:
        BackendMismatch: If the user's utility or constraints disagree with the faster code that stands for them, at the
            profile or at the deviations.
    """
    evaluation = _search_thoroughly(oracle, profile, rng, hints)
    confirm_by_direct_calls(oracle.prepared, profile, evaluation.deviations, evaluation.payoff_ranges)
    return _add_constraint_report(oracle, profile, evaluation)


def verify_external_profile(prepared: PreparedGame, profile: Profile, rng: np.random.Generator) -> Evaluation:
    """Runs `verify_regrets` on a profile from outside the solver, which must have a strategy for each player."""
    if is_symmetric_profile(profile) and prepared.structure.asymmetry_reason is None:
        profile = profile[:1]
    return verify_regrets(PayoffOracle.at_refinement_level(prepared, _EXTERNAL_REFINEMENT_LEVEL), profile, rng)


def evaluation_from_responses(
    prepared: PreparedGame, profile: Profile, responses: Sequence[BestResponses], ranges: Array
) -> Evaluation:
    """Builds an evaluation from the results of a search, with errors of 0 and no report on constraints.

    Args:
        prepared: The analysed game.
        profile: The profile that was searched.
        responses: For each strategy in `profile`, its local best responses and the payoffs of its own atoms.
        ranges: The `[players]` payoff ranges at the profile.
    """
    spaces = prepared.game.spaces
    values = []
    regrets = []
    metagame_regrets = []
    deviations = []
    for player, space in enumerate(spaces):
        strategy = profile[player % len(profile)]
        response = responses[player % len(profile)]
        values.append(strategy.probabilities @ response.atom_values)
        # No search can see past the largest integers that a float holds, so an action near them proves nothing.
        if is_near_integer_limit(space, strategy.points):
            regrets.append(np.inf)
        else:
            regrets.append(_gain_over_strategy(response.best_value, strategy, response.atom_values))
        metagame_regrets.append(_gain_over_strategy(response.atom_values.max(), strategy, response.atom_values))
        deviations.append(response.maximisers[0].reshape(space.shape))

    # A shared strategy was evaluated for player 0 only, and the others' payoffs may differ from that by constants.
    is_shared = len(profile) < len(spaces)
    offsets = prepared.structure.payoff_offsets if is_shared else np.zeros(len(spaces))
    return Evaluation(
        values=np.array(values) + offsets,
        regrets=np.array(regrets),
        deviations=deviations,
        value_errors=np.zeros(len(spaces)),
        regret_errors=np.zeros(len(spaces)),
        payoff_ranges=ranges,
        metagame_exploitability=sum(metagame_regrets),
    )


def draw_random_key(rng: np.random.Generator) -> int:
    """Returns a seed for an oracle's random numbers, or for a TensorFlow model. It fits in an int32."""
    return int(rng.integers(2**31))


def _gain_over_strategy(payoff: float, strategy: Strategy, atom_values: Array) -> float:
    """Returns how far `payoff` exceeds the strategy's mean of `atom_values`: at least 0, and inf if it is undefined."""
    # The differences come first, so that a large constant in the payoffs cancels exactly.
    with np.errstate(invalid="ignore"):
        gain = float(strategy.probabilities @ (payoff - atom_values))
    return max(0.0, gain) if np.isfinite(gain) else np.inf


def _restrict_to_feasible_deviations(oracle: PayoffOracle, profile: Profile) -> PayoffOracle:
    """Returns an oracle whose spaces hold only the actions that shared constraints allow against the profile."""
    supports = [strategy.points for strategy in profile]
    return dataclasses.replace(oracle, prepared=oracle.prepared.with_feasible_deviations(supports))


def _add_constraint_report(oracle: PayoffOracle, profile: Profile, evaluation: Evaluation) -> Evaluation:
    """Returns the evaluation with its violation, multipliers, active constraints and KKT residual filled in."""
    fields = evaluate_constraints(oracle, profile, evaluation.deviations, evaluation.payoff_ranges)
    return dataclasses.replace(evaluation, **fields)


def _search_all_players_at_once(
    oracle: PayoffOracle,
    profile: Profile,
    ranges: Array,
    search_size: SearchSize,
    rng: np.random.Generator,
    hints: Sequence[Array],
) -> list[BestResponses]:
    """Returns every player's local best responses from one joint search, or an empty list if none applies.

    A joint search needs a pure and feasible profile. It applies if there are many players with scalar actions, or if
    the utility was converted to a symbolic formula with many players or coordinates, which gives all the players' exact
    gradients in one call.
    """
    prepared = oracle.prepared
    layout = oracle.coordinate_layout
    player_count = prepared.game.players
    if max(map(len, profile)) > 1:
        return []
    for space, strategy in zip(prepared.game.spaces, profile, strict=False):
        if project_if_infeasible(space, strategy.points) is not None:
            return []
    # Every space must be a continuous box. `owners` then has an entry for each coordinate, and each player has at least
    # one, so the count is within the number of players only if each has exactly one.
    has_scalar_actions = not layout.non_box_parts and len(layout.owners) <= player_count
    if has_scalar_actions and player_count > _MAX_PLAYERS_FOR_FULL_SEARCH:
        return _search_scalar_actions(oracle, profile, rng, hints)
    if prepared.is_large_formula:
        return find_all_best_responses(oracle, profile, ranges, search_size, rng, hints)
    return []


def _search_scalar_actions(
    oracle: PayoffOracle, profile: Profile, rng: np.random.Generator, hints: Sequence[Array]
) -> list[BestResponses]:
    """Returns every player's local best responses to a pure profile of scalar actions, by grid search with zooms."""
    player_count = oracle.prepared.game.players
    # Each grid point is one profile for each deviating player, and each profile has a payoff for every player.
    affordable_grid_size = _LINE_SEARCH_PAYOFF_EVALUATIONS / (player_count**2 * oracle.draw_count)
    grid_size = int(np.clip(affordable_grid_size, _MIN_LINE_GRID_SIZE, _MAX_LINE_GRID_SIZE))
    full_search = dataclasses.replace(_LINE_SEARCH, uniform_grid_size=grid_size)
    # `effort` picks the short search if the time limit allows only few calls of the utility.
    search_size = oracle.prepared.effort(GameDependentValue(full_search, few_calls=_SHORT_LINE_SEARCH))

    coordinates = oracle.local_coordinates(oracle.coordinate_layout.to_joint_action(profile))
    coordinate_indices = np.arange(player_count)
    first_hints = None
    if hints and all(map(len, hints)):
        # This search takes one hint for each player. A symmetric profile has a single one, which is repeated.
        first_hints = np.resize([actions[0, 0] for actions in hints], player_count)
    maxima = maximise_along_lines(coordinates, coordinate_indices, search_size, rng, first_hints)
    return responses_from_line_maxima(coordinates, coordinate_indices, maxima)


def _search_thoroughly(
    oracle: PayoffOracle, profile: Profile, rng: np.random.Generator, hints: Sequence[Array]
) -> Evaluation:
    """Runs the search of `verify_regrets`, and estimates the errors of its results."""
    prepared = oracle.prepared
    oracle = dataclasses.replace(oracle, random_key=draw_random_key(rng))
    deviation_oracle = _restrict_to_feasible_deviations(oracle, profile)
    # This keeps the best few known actions. It gives an array for every player, even if they all share a strategy.
    hints = best_candidate_deviations(deviation_oracle, profile, hints)
    if has_segments(profile):
        # If more than two players share a strategy, symmetry has to stand in for the searches of all but the first.
        searched_player_count = 2 if prepared.game.players == 2 else len(profile)
        evaluation, _ = _evaluate_with_segments(oracle, profile, rng, hints, searched_player_count, is_thorough=True)
        return evaluation

    ranges = estimate_payoff_ranges(oracle, profile)
    is_shared = len(profile) == 1
    profile = oracle.expand_to_all_players(profile)
    responses = _find_all_responses_thoroughly(deviation_oracle, profile, ranges, rng, hints, is_shared)
    ranges = cap_ranges_at_best_responses(oracle, profile, ranges, responses)
    evaluation = evaluation_from_responses(prepared, profile, responses, ranges)

    if oracle.uses_tensor_train(profile):
        errors = np.array(
            [
                estimate_tensor_train_error(oracle, profile, player, response.maximisers, rng)
                for player, response in enumerate(responses)
            ]
        )
        # A regret is the difference of two payoffs, each of which can have that error.
        return dataclasses.replace(evaluation, value_errors=errors, regret_errors=2 * errors)
    if oracle.is_sampled(profile):
        return _reevaluate_on_fresh_samples(oracle, profile, evaluation, responses, rng)
    return evaluation


def _find_all_responses_thoroughly(
    oracle: PayoffOracle,
    profile: Profile,
    ranges: Array,
    rng: np.random.Generator,
    hints: Sequence[Array],
    is_shared: bool,
) -> list[BestResponses]:
    """Returns every player's local best responses to a profile of atoms.

    The profile, the ranges and the hints each have an entry for every player. `is_shared` says whether the players all
    have the same strategy in a symmetric game.
    """
    responses = _search_all_players_at_once(oracle, profile, ranges, _JOINT_SEARCH, rng, hints)
    if responses:
        return responses
    player_count = len(profile)
    search_size = THOROUGH_SEARCH
    if player_count > _MAX_PLAYERS_FOR_FULL_SEARCH or oracle.draw_count > 1:
        max_evaluations = THOROUGH_SEARCH.max_payoff_evaluations / player_count**2
        search_size = dataclasses.replace(_REDUCED_SEARCH, max_payoff_evaluations=max_evaluations)
    for player in range(player_count):
        player_hints = hints[player]
        if is_shared and player > 0:
            # Player 0's best responses serve this player too, and a small search tests whether the game really is
            # symmetric.
            search_size = SAMPLING_ONLY_SEARCH
            player_hints = np.vstack([responses[0].maximisers, player_hints])
        responses.append(find_best_responses(oracle, profile, player, ranges[player], search_size, rng, player_hints))
    return responses


def _evaluate_with_segments(
    oracle: PayoffOracle,
    profile: Profile,
    rng: np.random.Generator,
    hints: Sequence[Array],
    searched_player_count: int,
    is_thorough: bool,
) -> tuple[Evaluation, list[BestResponses]]:
    """Evaluates a profile that has segments by numerical integration, and returns the local best responses too.

    Only the first `searched_player_count` players are searched. That is either all of them, or just player 0, whose
    results the others then share. `is_thorough` selects the larger grids and samples of `verify_regrets`.
    """
    # The ranges need finite supports, so each segment is approximated by atoms.
    ranges = estimate_payoff_ranges(oracle, discretise_profile(profile))
    estimates = []
    for player in range(searched_player_count):
        player_hints = hints[player % len(hints)].ravel() if hints else np.empty(0)
        estimator = SegmentRegretEstimator(oracle, profile, player, ranges[player], is_thorough)
        estimates.append(estimator.estimate_regret(player_hints, rng))
    responses = [estimate.responses for estimate in estimates]
    searched_strategies = [profile[player % len(profile)] for player in range(searched_player_count)]
    evaluation = evaluation_from_responses(oracle.prepared, searched_strategies, responses, ranges)

    # The values so far come from the search's own integrals. If those were sampled, a thorough search has estimated
    # each value again on fresh samples, and `value_correction` is the new estimate less the old. Otherwise it is 0.
    rows = [
        (estimate.value_correction, estimate.regret, estimate.value_error, estimate.regret_error)
        for estimate in estimates
    ]
    rows_by_player = [rows[player % len(rows)] for player in range(len(ranges))]
    value_corrections, regrets, value_errors, regret_errors = np.array(rows_by_player).T
    evaluation = dataclasses.replace(
        evaluation,
        values=evaluation.values + value_corrections,
        regrets=regrets,
        value_errors=value_errors,
        regret_errors=regret_errors,
    )
    return evaluation, responses


def _reevaluate_on_fresh_samples(
    oracle: PayoffOracle,
    profile: Profile,
    evaluation: Evaluation,
    responses: Sequence[BestResponses],
    rng: np.random.Generator,
) -> Evaluation:
    """Returns the evaluation with values, regrets and standard errors from fresh samples of the payoffs.

    The samples on which a deviation was found overstate its gain. So each player's atoms and best local responses are
    evaluated again, on *replicates*, which are copies of the oracle with independent random numbers. Of these, 16
    select the best deviation and another 16 estimate its gain. Each has a quarter of the oracle's noise draws, so that
    estimate rests on about four times as many draws as the search had.
    """
    oracle = oracle.with_draw_count(max(1, oracle.draw_count // 4))
    deviations = []
    rows_by_player = []
    for player, (strategy, response) in enumerate(zip(profile, responses, strict=True)):
        candidates = np.vstack([strategy.points, response.maximisers[:_REEVALUATED_MAXIMA_COUNT]])
        replicates = [dataclasses.replace(oracle, random_key=draw_random_key(rng)) for _ in range(2 * _REPLICATE_COUNT)]
        payoffs = np.stack([replicate.payoff_function(player, profile).values(candidates) for replicate in replicates])
        replicate_values = payoffs[:, : len(strategy)] @ strategy.probabilities
        best, regret, regret_error = _select_and_score(payoffs - replicate_values[:, None], atom_count=len(strategy))
        value, value_error = mean_and_standard_error(replicate_values)
        deviations.append(candidates[best].reshape(evaluation.deviations[player].shape))
        rows_by_player.append([value, value_error, regret, regret_error])
    values, value_errors, regrets, regret_errors = np.array(rows_by_player).T
    return dataclasses.replace(
        evaluation,
        values=values,
        regrets=np.where(np.isinf(evaluation.regrets), np.inf, regrets),  # No sample makes such a regret finite.
        deviations=deviations,
        value_errors=value_errors,
        regret_errors=regret_errors,
    )


def _select_and_score(sampled_gains: Array, atom_count: int) -> tuple[int, float, float]:
    """Selects the best deviation on one half of the replicates, and estimates its gain without bias on the other half.

    Args:
        sampled_gains: The `[replicates, candidates]` gains over the player's strategy. The candidates are the player's
            atoms, and then its local best responses, best first.
        atom_count: The number of atoms.

    Returns:
        The index of the best candidate, the regret, and the standard error of the regret.
    """
    selection_half, scoring_half = np.split(sampled_gains, 2)
    selection_gains, selection_errors = mean_and_standard_error(selection_half)
    gains, errors = mean_and_standard_error(scoring_half)
    best = int(selection_gains.argmax())
    regret = max(0, gains[best])

    # The best-looking deviation may be the player's only atom, whose gain is 0 with no error. What noise might hide
    # must still count. So the error is at least that of the search's best response, and that of the candidate with the
    # highest upper confidence bound. With k = `STANDARD_ERROR_MARGIN`, the last term ensures that
    #     regret + k * regret_error >= gain + k * error
    # for that candidate. So the result can exceed a true standard error.
    search_best = atom_count
    most_promising = (selection_gains + STANDARD_ERROR_MARGIN * selection_errors).argmax()
    error_to_reach_its_bound = (gains[most_promising] - regret) / STANDARD_ERROR_MARGIN + errors[most_promising]
    regret_error = max(errors[best], errors[search_best], errors[most_promising], error_to_reach_its_bound)
    return best, regret, regret_error
