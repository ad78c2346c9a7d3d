"""Decides whether a profile of a game with two stages is a subgame perfect equilibrium, and reports it as a `Solution`.

*Leaders* move in the first stage and *followers* in the second. The verdict rests on two checks:

- An `Assessment` holds each leader's search for a deviation, with the second stage solved again after each one.
- An `Audit` gives the subgames on the equilibrium path to the package's general solver, which measures the followers'
  regrets by its own thorough search. It does the same for the subgames after the leaders' best deviations. That tests
  the quicker solver for batches, by which the leaders' searches solved most of their subgames.

A leader's payoff has an error wherever a mixed equilibrium of the second stage is known only approximately. Each search
reports that of the present payoff as `value_error`, and the most that such errors could add to the regret as
`gain_error`. A search may *skip* a deviation whose subgame needs the general solver. It does so either because it may
not use that solver yet, which rules out a verdict, or because it has spent its share of the time on others. The latter
only makes its sample smaller, and is reported in a remark.

The *policy* has three switches, which an audit may turn on. `uses_general_solver` sends the general solver the subgames
that a batch leaves unsolved. `trusts_batches=False` sends it the solved ones too. `uses_many_starts` solves each from
several starts, and takes the equilibrium that is best for the leaders.

A *point* has the leaders' actions side by side. The equilibrium path has a *branch* for each point that they play, so
it has just one unless they mix. A regret is judged against the *payoff range*, which is what the player typically loses
by moving far from its best response. Numerical errors are judged against the *spread*, the payoffs' interquartile
range.

An action's *size* is its distance from the value nearest to 0 that its bounds allow. An *agent* is a player in one of
the stages. A *commitment* is a leader's mixed strategy, of which the followers see only the probabilities. A *segment*
is an interval on which a strategy has a uniform density.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.constraints.system import VERIFICATION_TOLERANCE_FACTOR
from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array, Product, action_slices
from sisams_tf.core.spaces.kinds import to_storage_dtype
from sisams_tf.evaluation.outcomes import weighted_pure_profiles
from sisams_tf.evaluation.regret import STANDARD_ERROR_MARGIN
from sisams_tf.metagame.strategy import Profile, has_segments
from sisams_tf.metagame.strategy_text import describe_strategy
from sisams_tf.outputs.equilibrium_path import Branch, EquilibriumPath
from sisams_tf.outputs.solution import Solution
from sisams_tf.solver.settings import Settings, Unset
from sisams_tf.stages.batched_search import sample_actions
from sisams_tf.stages.leader_search import LeaderResponse
from sisams_tf.stages.model import StageModel, coordinate_sizes, with_columns
from sisams_tf.stages.subgames import SubgamePolicy, Subgames

_STARTS_ON_PATH = 12  # from which a subgame on the path is solved, to see whether it has several equilibria
_TRIALS_ON_PATH = 3  # of the general solver, for the same purpose, if the subgame needs that solver
_SELECTION_TEST_SECONDS = 0.5  # The search for better equilibria off the path is sized to take about this long.
_SELECTION_TEST_COUNTS = (2, 24)  # the fewest and the most deviations of each leader that it tries
_MIN_SELECTION_GAIN = 1e-6  # by which an equilibrium counts as better, as a fraction of the spread of the payoffs
_MAX_AUDITED_DEVIATIONS = 2  # for each leader
_MIN_AUDITED_DISTANCE = 0.01  # of such a deviation from the leader's own action, as a fraction of that action's size
_JUMP_TEST_STEP = (
    1e-3  # A leader's coordinate is moved by this fraction of its size, to see whether the followers jump.
)
_MIN_JUMP = 0.1  # They do if some coordinate of theirs then moves by this fraction of its size.
# If the user gave no tolerance and the leaders' payoffs have errors, it is raised to this multiple of them, rounded up
# to a power of ten.
_TOLERANCE_PER_ERROR = 2
_MAX_FALLBACK_TOLERANCE = 1e-2  # It is never raised beyond this.

UNPROVED_REASON = "a first mover's payoff depends on the second stage's equilibrium, which a proof cannot follow"


@dataclasses.dataclass(frozen=True)
class Assessment:
    """The leaders' profile, with each one's search for a deviation.

    Attributes:
        profile: A strategy for each leader.
        responses: The result of each one's search.
        is_thorough: Whether the searches could use the general solver on the subgames that needed it.
    """

    profile: Profile
    responses: list[LeaderResponse]
    is_thorough: bool

    @property
    def merit(self) -> float:
        """The largest regret, plus its error, as a fraction of that leader's payoff range."""
        return max((response.regret + response.gain_error) / response.payoff_range for response in self.responses)

    @property
    def has_skipped(self) -> bool:
        return any(response.skipped_count for response in self.responses)

    @property
    def is_complete(self) -> bool:
        """Whether each search located a maximum, and none skipped a deviation for want of the general solver."""
        return all(response.is_complete for response in self.responses) and (self.is_thorough or not self.has_skipped)

    def is_better_than(self, other: "Assessment") -> bool:
        """Compares by merit, except that a search with the general solver supersedes one that passed subgames over."""
        return self.merit < other.merit or (self.is_thorough and other.has_skipped and not other.is_thorough)

    def tolerance(self, settings: Settings) -> tuple[float, str]:
        """Returns the tolerance that the profile is judged by, and a remark if that is looser than the default."""
        relative_error = max(response.value_error / response.payoff_range for response in self.responses)
        # `Unset` is a float that holds the default tolerance, and marks that the user gave none.
        if not isinstance(settings.tolerance, Unset) or _TOLERANCE_PER_ERROR * relative_error <= settings.tolerance:
            return float(settings.tolerance), ""
        tolerance = min(10.0 ** math.ceil(math.log10(_TOLERANCE_PER_ERROR * relative_error)), _MAX_FALLBACK_TOLERANCE)
        return tolerance, (
            f"No tolerance was given, so {tolerance:g} was used: {settings.tolerance:g} is out of reach with a second "
            "stage that is solved only approximately."
        )


class SolvedSubgame(NamedTuple):
    """One subgame's equilibrium, as the general solver has found or confirmed it.

    Attributes:
        profile: A `[total_dim]` pure profile that holds the leaders' actions.
        solution: The followers' equilibrium, or None if they have no feasible actions.
        has_several: Whether the subgame has other equilibria.
        is_from_batch: Whether the solver for batches found it.
        refutes_batch: Whether the general solver rejected the equilibrium that the solver for batches had found.
    """

    profile: Array
    solution: Solution | None
    has_several: bool = False
    is_from_batch: bool = False
    refutes_batch: bool = False


def solve_subgame(subgames: Subgames, point: Array, looks_for_others: bool) -> SolvedSubgame:
    """Solves the subgame after a point of the leaders in a batch if possible, and has the general solver check that.

    With `looks_for_others` it is solved from several starts, to see whether it has more than one equilibrium.
    """
    solvers = subgames.solvers
    batch = subgames.solve_in_batch(point[None], _STARTS_ON_PATH if looks_for_others else 0)
    profile = batch.profiles[0]
    if batch.is_solved[0]:
        solution = solvers.check(profile, solvers.follower_strategies(profile))
        if solution.converged:
            return SolvedSubgame(profile, solution, bool(batch.has_several[0]), is_from_batch=True)
    # Even a refuted equilibrium is a useful start, since it may be wrong for only one follower.
    result = solvers.solve_generally(profile, uses_start=bool(batch.is_solved[0]))
    has_several = False
    if looks_for_others and result.solution is not None and result.solution.converged:
        trials = solvers.general.solve(solvers.builder.subgame_after(profile), trials=_TRIALS_ON_PATH)
        has_several = len(trials.equilibria) > 1
    return SolvedSubgame(profile, result.solution, has_several, refutes_batch=bool(batch.is_solved[0]))


class Audit(NamedTuple):
    """The general solver's view of a profile.

    Attributes:
        subgames: The subgame on each branch of the path.
        probabilities: The probability of each branch.
        policy: The care that the subgames turn out to need. If it is not what they had, the assessment is void.
    """

    subgames: list[SolvedSubgame]
    probabilities: Array
    policy: SubgamePolicy


def audit_profile(subgames: Subgames, assessment: Assessment) -> Audit:
    """Checks the subgames on the path, those after the leaders' best deviations, and any just beyond a jump.

    Raises:
        BackendMismatch: If the user's own utility gives other payoffs there than the faster code that stands for it.
    """
    model = subgames.model
    points, probabilities = weighted_pure_profiles(assessment.profile)
    points = points.astype(float)
    on_path = [solve_subgame(subgames, point, looks_for_others=True) for point in points]
    deviations = [*_deviation_points(model, assessment, points[0]), *_points_beyond_jumps(subgames, on_path[0].profile)]
    off_path = [solve_subgame(subgames, point, looks_for_others=False) for point in deviations]
    model.confirm_by_direct_calls(np.array([subgame.profile for subgame in on_path + off_path]))
    policy = subgames.policy
    # Where the followers' profiles are enumerated, the best equilibrium for the leaders has been chosen all along.
    if subgames.solvers.pure.all_follower_profiles is None and not policy.uses_many_starts:
        has_several = any(subgame.has_several and subgame.is_from_batch for subgame in on_path)
        policy = dataclasses.replace(
            policy, uses_many_starts=has_several or _has_better_equilibria(subgames, points[0])
        )
    if any(subgame.refutes_batch for subgame in on_path + off_path):
        policy = dataclasses.replace(policy, uses_general_solver=True, trusts_batches=False)
    return Audit(on_path, probabilities, policy)


def _has_better_equilibria(subgames: Subgames, point: Array) -> bool:
    """Returns whether more starts find an equilibrium that is better for the leaders, after some sampled deviation.

    The subgame on the path may have only one equilibrium, while others have several. The searches for deviations start
    each subgame from its neighbour's equilibrium, so they would follow that one and never see the rest.
    """
    model = subgames.model
    spaces = [move.space for move in model.leaders]
    seconds_per_deviation = len(spaces) * _STARTS_ON_PATH * subgames.solvers.pure.seconds_per_subgame
    count = int(np.clip(_SELECTION_TEST_SECONDS / seconds_per_deviation, *_SELECTION_TEST_COUNTS))
    deviations = []
    for space, columns in zip(spaces, action_slices(spaces), strict=True):
        actions = sample_actions(space, np.random.default_rng(0), count)
        deviations.append(with_columns(np.tile(point, (len(actions), 1)), columns, actions))
    usual, best = (subgames.solve_in_batch(np.vstack(deviations), starts) for starts in (0, _STARTS_ON_PATH))
    is_compared = usual.is_solved & best.has_several
    if not is_compared.any():
        return False
    agents = model.game.timing.leader_agents
    usual_totals, best_totals = (
        model.payoffs(batch.profiles[is_compared])[agents].sum(axis=0) for batch in (usual, best)
    )
    return bool((best_totals > usual_totals + _MIN_SELECTION_GAIN * model.payoff_spreads[agents].sum()).any())


def _deviation_points(model: StageModel, assessment: Assessment, point: Array) -> list[Array]:
    """Returns the points at which one leader has moved from `point` to one of its best distant deviations."""
    deviations = []
    spaces = [move.space for move in model.leaders]
    for space, columns, response in zip(spaces, action_slices(spaces), assessment.responses, strict=True):
        distances = np.abs(response.actions - point[columns]) / coordinate_sizes(space, point[columns])
        actions = response.actions[distances.max(axis=1) > _MIN_AUDITED_DISTANCE][:_MAX_AUDITED_DEVIATIONS]
        deviations += list(with_columns(np.tile(point, (len(actions), 1)), columns, actions))
    return deviations


def _points_beyond_jumps(subgames: Subgames, profile: Array) -> Array:
    """Returns a few points near the leaders' one in a `[total_dim]` profile, at which the followers' play jumps.

    A leader often stops just short of such a jump, as an employer does at the highest quota that a worker will meet. If
    the quick search has overlooked the worker's narrow peak beyond it, the jump is not real and the leader stops too
    soon.
    """
    model = subgames.model
    if subgames.solvers.pure.all_follower_profiles is not None:  # Nothing is overlooked where all profiles are tested.
        return np.zeros((0, len(model.leader_columns)))
    space = Product(*(move.space for move in model.leaders))
    point = profile[model.leader_columns]
    offsets = np.diag(_JUMP_TEST_STEP * coordinate_sizes(space, point))[~space.discrete_mask]
    nearby = space.project(np.vstack([point, point + offsets, point - offsets]))
    results = subgames.solve_in_batch(nearby)
    moves = np.abs(results.profiles - profile) / coordinate_sizes(model.joint_space, profile)
    has_jumped = results.is_solved & (moves[:, model.follower_columns].max(axis=1) > _MIN_JUMP)
    return np.asarray(nearby[has_jumped][:_MAX_AUDITED_DEVIATIONS])


def build_solution(
    subgames: Subgames,
    assessment: Assessment,
    audit: Audit,
    settings: Settings,
    solve_after: Callable[[Sequence[Any]], Solution],
    **run_fields: Any,
) -> Solution:
    """Returns the solution for a profile of the leaders, with the followers playing as in `audit`.

    A player who moves twice gets the larger of its two regrets. By the one-shot deviation principle, it cannot gain by
    changing both moves if it cannot gain by changing either.

    Args:
        subgames: The source of the assessment's payoffs, which has a record of the subgames that did not converge.
        assessment: The leaders' searches.
        audit: The subgames on the path.
        settings: The user's settings.
        solve_after: Does the work of `Solution.after` off the path.
        **run_fields: Further fields of the solution, such as `stop_reason`.

    Raises:
        InputError: If the leaders' actions leave the followers no feasible action.
    """
    model = subgames.model
    game = model.game
    timing = game.timing
    branches = []
    for probability, subgame in zip(audit.probabilities, audit.subgames, strict=True):
        if subgame.solution is None:
            raise InputError(
                f"After the first-stage actions ({model.describe_leader_actions(subgame.profile)}) the shared "
                "constraints cannot be met; narrow the first movers' spaces, or give a start at which they can."
            )
        second_stage = dataclasses.replace(subgame.solution, parameters=game._parameters)
        branches.append(Branch(float(probability), model.leader_strategies(subgame.profile), second_stage))
    path = EquilibriumPath(timing, branches, game.agent_game.spaces, solve_after)
    strategies = path.marginal_strategies()

    agent_results = timing.in_agent_order(
        _leader_results(subgames, assessment, audit),
        [_follower_result(path, index) for index in range(len(timing.followers))],
    )
    player_results = []
    for player, strategy in enumerate(strategies):
        results = [agent_results[agent] for agent in timing.agents_of(player)]
        deviation = results[0].deviations
        if len(results) == 2:
            deviation = _deviation_in_both_moves(subgames, audit, player, *results)
        deviation = to_storage_dtype(strategy.kinds, deviation.reshape(strategy.actions.shape[1:]))
        player_results.append(_combine_moves(results, deviation))
    fields = {name: [getattr(result, name) for result in player_results] for name in _MoveResult._fields}
    arrays: dict[str, Any] = {
        name: values if name == "deviations" else np.array(values) for name, values in fields.items()
    }

    tolerance, tolerance_remark = assessment.tolerance(settings)
    second_stages = [branch.second_stage for branch in branches]
    tolerance = max(tolerance, *(solution.tolerance for solution in second_stages))
    violation, is_feasible = _violation(model, audit)
    converged = (
        assessment.is_complete
        and audit.policy == subgames.policy
        and not subgames.failures
        and is_feasible
        and all(solution.converged for solution in second_stages)
        and all(
            (result.regrets + STANDARD_ERROR_MARGIN * result.regret_errors) <= tolerance * result.payoff_ranges
            for result in agent_results
        )
    )
    remarks = [tolerance_remark, *_remarks(subgames, assessment, audit, path)]
    if not is_feasible:
        remarks.append(f"The profile breaks a constraint by {violation:.3g}.")
    remarks = list(dict.fromkeys(filter(None, remarks)))
    likeliest = second_stages[int(audit.probabilities.argmax())]
    solution = Solution(
        strategies,
        **arrays,
        converged=bool(converged),
        tolerance=tolerance,
        remarks=remarks,
        notices=[*model.prepared.notices, *remarks],
        spaces=game.spaces,
        unproved_reason=UNPROVED_REASON,
        violation=violation,
        multipliers=likeliest.multipliers,
        binding=_binding_constraints(model, likeliest),
        parameters=game._parameters,
        equilibrium_path=path,
        **run_fields,
    )
    return dataclasses.replace(solution, equilibria=[solution] if converged else [])


class _MoveResult(NamedTuple):
    """The figures of one move, or of one player. The fields have the names of the `Solution` fields that they go to."""

    values: float
    regrets: float
    value_errors: float
    regret_errors: float
    payoff_ranges: float
    deviations: Array


def _leader_results(subgames: Subgames, assessment: Assessment, audit: Audit) -> list[_MoveResult]:
    """Returns the figures of each leader's first move. Its value is the one on the audited path."""
    model = subgames.model
    branch_values = [
        subgames.solvers.leader_values(subgame.profile, subgame.solution)
        for subgame in audit.subgames
        if subgame.solution
    ]
    values, value_errors = np.tensordot(audit.probabilities, np.array(branch_values), axes=1)
    results = []
    for leader, (move, response) in enumerate(zip(model.leaders, assessment.responses, strict=True)):
        best_profile = with_columns(audit.subgames[0].profile[None], move.columns, response.actions[:1])[0]
        deviation = model.leader_strategies(best_profile)[leader]  # For a commitment, its likeliest action is reported.
        results.append(
            _MoveResult(
                values[leader],
                dataclasses.replace(response, value=values[leader]).regret,
                value_errors[leader],
                response.gain_error / STANDARD_ERROR_MARGIN,  # This bound must count once, not as a standard error.
                response.payoff_range,
                deviation.points[deviation.probabilities.argmax()],
            )
        )
    return results


def _follower_result(path: EquilibriumPath, follower: int) -> _MoveResult:
    """Returns the figures of the second move of the follower at this position, as means over the branches."""
    solutions = [branch.second_stage for branch in path.branches]
    probabilities = [branch.probability for branch in path.branches]
    means = [
        float(np.dot(probabilities, [getattr(solution, name)[follower] for solution in solutions]))
        for name in _MoveResult._fields[:-1]
    ]
    worst = max(solutions, key=lambda solution: solution.regrets[follower])
    return _MoveResult._make([*means, worst.deviations[follower].ravel()])


def _deviation_in_both_moves(
    subgames: Subgames, audit: Audit, player: int, first: _MoveResult, second: _MoveResult
) -> Array:
    """Returns the two actions, end to end, by which a player who moves twice gains its regret.

    If the second move gains more, the first stays as on the likeliest branch. Otherwise the second is the player's
    action in the subgame after the new first move, which is only a rough guide if that has no pure equilibrium.
    """
    model = subgames.model
    timing = model.game.timing
    first_columns = model.leaders[timing.leaders.index(player)].columns
    second_columns = model.followers[timing.followers.index(player)].columns
    profile = audit.subgames[int(audit.probabilities.argmax())].profile
    if second.regrets >= first.regrets:
        return np.concatenate([profile[first_columns], second.deviations])
    point = with_columns(profile[None], first_columns, first.deviations)[:, model.leader_columns]
    return np.concatenate([first.deviations, subgames.solve_in_batch(point).profiles[0, second_columns]])


def _combine_moves(results: Sequence[_MoveResult], deviation: Array) -> _MoveResult:
    """Returns a player's figures from those of its one or two moves."""
    return results[-1]._replace(
        regrets=max(result.regrets for result in results),
        regret_errors=max(result.regret_errors for result in results),
        payoff_ranges=max(result.payoff_ranges for result in results),
        deviations=deviation,
    )


def _violation(model: StageModel, audit: Audit) -> tuple[float, bool]:
    """Returns the largest violation of a constraint on the path, and whether the leaders meet their own constraints."""
    violation = max(subgame.solution.violation for subgame in audit.subgames if subgame.solution)
    is_feasible = True
    for move in model.leaders:
        for factor, columns in move.space.parts:
            system = factor.constraint_system
            actions = np.array([subgame.profile[move.columns][columns] for subgame in audit.subgames])
            if system is not None and not system.is_feasible(actions, VERIFICATION_TOLERANCE_FACTOR).all():
                violation = max(violation, float(system.violations(system.values(actions)).max(initial=0)))
                is_feasible = False
    return violation, is_feasible


def _binding_constraints(model: StageModel, second_stage: Solution) -> list[dict[str, Any]] | None:
    """Returns the constraints that bind in the second stage, with the players numbered as in the whole game."""
    if second_stage.binding is None:
        return None
    followers = model.game.timing.followers
    return [item | {"player": followers[item["player"]]} if "player" in item else item for item in second_stage.binding]


def _remarks(subgames: Subgames, assessment: Assessment, audit: Audit, path: EquilibriumPath) -> list[str]:
    """Returns the sentences that qualify the verdict."""
    model = subgames.model
    timing = model.game.timing
    remarks = subgames.failures[:1]
    for player, response in zip(timing.leaders, assessment.responses, strict=True):
        if not response.is_complete:
            remarks.append(
                f"The search for player {player}'s best first move did not finish, so its regret may be larger."
            )
        elif response.skipped_count:
            remarks.append(
                f"Some second stages are slow to solve, so player {player}'s search began from only "
                f"{response.tried_count} first moves; a longer time_limit allows more."
            )
    for subgame, branch in zip(audit.subgames, path.branches, strict=True):
        remarks += branch.second_stage.remarks
        if subgame.has_several:
            plays = [
                f"player {player} plays {'; '.join(describe_strategy(strategy))}"
                for player, strategy in zip(timing.followers, branch.second_stage.strategies, strict=True)
            ]
            rule = (
                "the best for the first movers of those found" if subgame.is_from_batch else "the first that was found"
            )
            remarks.append(
                f"The second stage has several equilibria after ({model.describe_leader_actions(subgame.profile)}). "
                f"The one used is {rule}: {', '.join(plays)}."
            )
    if not path.has_independent_strategies:
        remarks.append(
            "The second stage depends on how the first movers' random choices fall, so each strategy here is only a "
            "marginal distribution; use after() for the play that follows each choice."
        )
    elif len(timing.agent_players) > timing.player_count and any(
        has_segments(b.second_stage.strategies) for b in path.branches
    ):
        remarks.append("A density in the second stage is shown by atoms at its quantiles; after() gives the density.")
    # If some first moves leave no feasible second move, the shared constraints bind the leaders among themselves too.
    if subgames.has_infeasible and len(timing.leaders) > 1:
        remarks.append(
            "Shared constraints may leave the first movers many equilibria, and this one need not be variational."
        )
    return remarks
