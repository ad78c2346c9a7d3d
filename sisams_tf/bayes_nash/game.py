"""Prepares a game with private types for solving: it tabulates the prior, and finds a fast way to compute payoffs.

The payoffs are those of an ordinary `Game`, the *ex post game*. Its first players are the real ones. Each type, and
the state, is the action of one more player, who earns nothing. So the utility is traced, batched and checked against
direct calls exactly as in any other game.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game, WorkingGame
from sisams_tf.core.information import ex_post_function
from sisams_tf.core.parameters import bind_parameters
from sisams_tf.core.spaces import Array, Space
from sisams_tf.core.user_functions import accepted_keywords, declare_keywords, select_payoffs
from sisams_tf.evaluation.outcomes import with_fresh_seeds
from sisams_tf.formulas.rewriting import formula_digest
from sisams_tf.private_types.prior import Prior
from sisams_tf.private_types.sampling import Arguments, as_batch, player_arguments, state_arguments
from sisams_tf.utilities.agreement import confirm_payoffs
from sisams_tf.utilities.backend_selection import BackendSelection
from sisams_tf.utilities.black_box import BlackBox
from sisams_tf.utilities.call_budget import DEFAULT_TIME_LIMIT, CallBudget
from sisams_tf.utilities.diagnostics import BackendMismatch, explain_utility_error
from sisams_tf.utilities.direct_function import DirectFunction
from sisams_tf.utilities.formula_utility import FormulaUtility
from sisams_tf.utilities.utility import Utility, flatten_to_profiles

T = TypeVar("T")

# Work is sized as if a formula's payoff took this many seconds, plus the second number for each term of one player's
# share of the formula. The figures include the quadrature's own arithmetic. No clock is read, so that runs repeat.
_SECONDS_PER_EVALUATION = 1.5e-7
_SECONDS_PER_TERM = 1.5e-9
_MIN_DIRECT_CALL_SECONDS = 2.0**-16  # A call on one profile takes this long with the package's own overhead.
_TRIAL_PROFILE_COUNT = 8
# Two players are compared on this many profiles, or on as many as take the third number of seconds. The verdict treats
# them as interchangeable only after at least the second number, which is more than its own search would try.
_SYMMETRY_SAMPLE_SIZE = 2**16
_MIN_TRUSTED_SYMMETRY_SAMPLE = 2**13
_SYMMETRY_SECONDS = 0.3
# Half of the sampled types lie in the tails, down to this power of ten.
_TAIL_DECADES = 8
_SYMMETRY_TOLERANCE = 1e-10  # relative to the payoffs
# The sampled actions are scaled toward 0 by up to this many powers of ten, in case the bounds are generous.
_SAMPLED_DECADES = 6


def prior_of(game: Game) -> Prior:
    """Returns the game's prior, which is tabulated again only if a parameter on which it depends has changed."""
    assert game._information
    workspace = game._workspace
    used = {name: game._parameters[name] for name in game._information.parameters_used(game._parameters)}
    key = repr({name: np.asarray(value).tolist() for name, value in used.items()})
    if workspace.prior is None or workspace.prior[0] != key:
        workspace.prior = key, Prior.tabulate(game._information, game._parameters)
    prior: Prior = workspace.prior[1]
    return prior


def backend_options(game: Game) -> dict[str, Any]:
    """Returns the arguments that give another `Game` this one's parameters, and its rules for calling the utility.

    An argument is None where the user left the choice to the solver.
    """
    return {
        "parameters": game._parameters or None,
        "black_box": True if game.black_box else (None if game.may_take_arrays else False),
        "vectorized": None if game.may_go_singly and game.vectorized else game.vectorized,
    }


def ex_post_game(game: Game, prior: Prior) -> Game:
    """Returns the game in which the types and the state are the actions of further players."""
    spaces = [*(space.unconstrained for space in game.spaces), *prior.private_spaces]
    count = _count_payoffs(game, prior, spaces)
    if count != game.players and not (game.symmetric and count == 1):
        raise InputError(
            f"The game has {game.players} players, and the number of payoffs that the utility returned is {count}; "
            "return a tuple with one payoff per player."
        )
    return Game(spaces, _ex_post_utility(game, prior, returns_all=count > 1), **backend_options(game))


def _count_payoffs(game: Game, prior: Prior, spaces: Sequence[Space]) -> int:
    """Returns how many numbers the utility gives for one profile. In a symmetric game it may give player 0's alone."""
    function = ex_post_function(game.utility, prior.has_type, prior.has_state, game._parameters)
    function = bind_parameters(function, game._parameters, len(spaces))
    rng = np.random.default_rng(0)
    profiles = np.hstack([rng.permutation(space.sample(rng, _TRIAL_PROFILE_COUNT)) for space in spaces])
    try:
        called = DirectFunction(
            with_fresh_seeds(function) if game.stochastic else function, spaces, "the utility", profiles
        )
    except InputError:  # The backend tries more ways to call it, and explains a failure better.
        return game.players
    return math.prod(called.result_shape)


def _ex_post_utility(game: Game, prior: Prior, returns_all: bool) -> Callable[..., Any]:
    """Returns the ex post game's utility. `returns_all` says whether the user's gives all the players' payoffs."""
    players = list(range(game.players))
    function = ex_post_function(game.utility, prior.has_type, prior.has_state, game._parameters)
    padding = [0.0] * len(prior.private_spaces)
    orders = [_swapped_places(prior, 0, player) for player in players]

    def payoffs_as_given(*arguments: Any, **keyword_values: Any) -> list[Any]:
        return select_payoffs(function(*arguments, **keyword_values), players, len(players)) + padding

    def payoffs_by_symmetry(*arguments: Any, **keyword_values: Any) -> list[Any]:
        results = [function(*[arguments[place] for place in order], **keyword_values) for order in orders]
        return [result[0] if isinstance(result, tuple | list) else result for result in results] + padding

    keywords = accepted_keywords(function, game._parameters, len(orders[0]))
    return declare_keywords(payoffs_as_given if returns_all else payoffs_by_symmetry, keywords)


def _swapped_places(prior: Prior, first: int, second: int) -> list[int]:
    """Returns the order of an ex post function's arguments after two players, with their types, have changed places."""
    order = list(range(len(prior.types) + len(prior.private_spaces)))
    # Only the keys are used, which are the places of a player's action and of its type.
    first_places, second_places = (
        player_arguments(prior, player, np.zeros(1), np.zeros(1)) for player in (first, second)
    )
    for one, other in zip(first_places, second_places, strict=False):
        order[one], order[other] = other, one
    return order


class BayesianGame:
    """A game with private types, with its prior and the backend that computes its payoffs.

    Attributes:
        game: The user's game.
        prior: The distribution of the state and the types.
        spaces: The players' action spaces.
        selection: The choice of a backend for the ex post game.
        evaluation_count: How many payoffs have been computed so far.
    """

    def __init__(self, game: Game, time_limit: float, call_seconds: float | None = None) -> None:
        """Prepares the game, or raises `InputError` if its utility or its distributions are not valid.

        Args:
            game: The user's game.
            time_limit: The run's time limit, which sizes the work if the utility is a black box.
            call_seconds: The cost of a call of a black box, if an earlier part of the same run has measured it.
        """
        self.game = game
        self.evaluation_count = 0
        self.prior = prior_of(game)
        self.spaces: Sequence[Space] = game.spaces
        self._time_limit = time_limit if math.isfinite(time_limit) else DEFAULT_TIME_LIMIT
        self._stored_call_seconds = call_seconds
        self.selection = BackendSelection(WorkingGame(ex_post_game(game, self.prior)), time_limit)

    @property
    def utility(self) -> Utility:
        return self.selection.utility

    @property
    def digest(self) -> str | None:
        """A hash of the utility's formula, its parameters and the prior, or None if the utility has no formula."""
        if not isinstance(self.utility, FormulaUtility):
            return None
        return hashlib.sha256(
            repr(
                (formula_digest(self.utility.formula), self.selection.snapshot_variables(), self.prior.to_json_dict())
            ).encode()
        ).hexdigest()

    @property
    def notices(self) -> list[str]:
        """What the user should know about how the payoffs are computed."""
        notice = self.selection.notice or ""
        if "the actions (" in notice:
            notice += " In that list, the actions are followed by the types and any state."
        return [notice] if notice else []

    def log_notices(self) -> None:
        """Logs the notices that have not been logged for this game before."""
        for notice in set(self.notices) - self.game._workspace.logged_notices:
            logger.warning(notice)
            self.game._workspace.logged_notices.add(notice)

    @property
    def call_seconds(self) -> float:
        """The measured and rounded cost of one profile for a black box, and otherwise 0."""
        if not isinstance(self.utility, BlackBox):
            return 0.0
        measured = CallBudget.from_measured_cost(self.utility.seconds_per_profile, self._time_limit).seconds_per_call
        return self._stored_call_seconds or max(measured, _MIN_DIRECT_CALL_SECONDS * self.utility.is_unbatched)

    def evaluations_within(self, seconds: float) -> float:
        """Returns how many payoffs may be computed by a task that should take about this long.

        For a black box the allowance is in proportion to the time limit, and these are the seconds at the default one.
        """
        overhead = _SECONDS_PER_EVALUATION + _SECONDS_PER_TERM * self.utility.work_per_profile / self.game.players
        if not self.call_seconds:
            return seconds / overhead
        return min(seconds / overhead, seconds * self._time_limit / DEFAULT_TIME_LIMIT / self.call_seconds)

    def payoffs(self, player: int, batch: list[Array]) -> Array:
        """Returns a player's `[rows, columns]` payoffs for a batch of the ex post game, with -inf where undefined."""
        try:
            with np.errstate(all="ignore"):
                payoffs = self.utility.player_payoff_array(player, batch)
        except InputError:
            raise
        except Exception as error:
            raise explain_utility_error(error) from None
        self.evaluation_count += payoffs.size
        return np.fmax(payoffs, -np.inf)

    def confirm(self, batch: list[Array], tolerances: Array) -> None:
        """Raises `BackendMismatch` unless direct calls give the same payoffs, within the `[players]` tolerances."""
        padded = np.append(tolerances, np.ones(len(batch) - len(tolerances)))
        confirm_payoffs(self.utility, flatten_to_profiles(batch), padded)

    def with_backend_fallback(self, work: Callable[[], T]) -> T:
        """Calls `work`, and repeats it with a slower backend each time that it raises `BackendMismatch`."""
        while True:
            try:
                return work()
            except BackendMismatch as mismatch:
                self.selection.fall_back(mismatch)
                self.log_notices()

    def random_arguments(
        self, actions: Sequence[Array], rng: np.random.Generator, tail_share: float = 0.0
    ) -> Arguments:
        """Returns each player's `[count, dim]` actions with a random state and types.

        A draw lies far out in a tail of its distribution with the probability `tail_share`.
        """
        count = len(actions[0])

        def levels() -> Array:
            in_tails = np.abs(rng.integers(2, size=count) - 10 ** -rng.uniform(0, _TAIL_DECADES, count))
            return np.where(rng.random(count) < tail_share, in_tails, rng.random(count))

        states = self.prior.state.quantile(levels(), np.zeros(()))
        arguments = state_arguments(self.prior, states)
        for player, distribution in enumerate(self.prior.types):
            positions = distribution.quantile(levels(), states)
            arguments |= player_arguments(self.prior, player, actions[player].T, positions)
        return arguments

    def probe_batch(self, count: int, has_ties: bool = False) -> list[Array]:
        """Returns a fixed sample of profiles at all scales. With `has_ties`, equal players often play alike."""
        rng = np.random.default_rng(0)
        factors = np.minimum(10 ** rng.uniform(-_SAMPLED_DECADES, _SAMPLED_DECADES / 3, (count, 1)), 1)
        actions: list[Array] = []
        for space in (space.unconstrained for space in self.spaces):
            sample = rng.permutation(space.sample(rng, count))
            scaled = space.nearest_to_zero + factors * (sample - space.nearest_to_zero)
            actions.append(space.project(np.where(space.discrete_mask, sample, scaled)))
        if has_ties:  # The first half of the profiles has no ties. They then grow likelier, until all players tie.
            is_tied = rng.random((len(actions), count, 1)) < np.linspace(-1, 1.2, count)[:, None]
            actions = [
                np.where(is_tied[player], actions[self.spaces.index(space)], actions[player])
                for player, space in enumerate(self.spaces)
            ]
        return as_batch(self.random_arguments(actions, rng, tail_share=0.5))

    @property
    def symmetry_sample_size(self) -> int:
        """The number of profiles on which two players are compared."""
        return int(np.clip(self.evaluations_within(_SYMMETRY_SECONDS) / self.game.players, 32, _SYMMETRY_SAMPLE_SIZE))

    @functools.cached_property
    def roles(self) -> list[int]:
        """For each player, the first player who appears interchangeable with it, apart from how ties are broken."""
        return self._first_interchangeable(has_ties=False)

    @functools.cached_property
    def exact_roles(self) -> list[int]:
        """For each player, the first player whom a large sample shows to be interchangeable with it, even at ties."""
        if self.symmetry_sample_size < _MIN_TRUSTED_SYMMETRY_SAMPLE and not self.game.symmetric:
            return list(range(self.game.players))
        at_ties = self._first_interchangeable(has_ties=True)
        return [role if role == self.roles[player] else player for player, role in enumerate(at_ties)]

    def are_interchangeable_in_play(self, first: int, second: int, plays: list[Array]) -> bool:
        """Returns whether two players can change places in these plays, and after the first has deviated at random."""
        deviated = list(plays)
        deviated[first] = self.probe_batch(plays[first].shape[1])[first]
        return all(
            self._match_when_swapped(first, second, batch, self.payoffs(first, batch)) for batch in (plays, deviated)
        )

    def _match_when_swapped(self, first: int, second: int, batch: list[Array], first_payoffs: Array) -> bool:
        """Returns whether the second player earns the first's payoffs, once they have swapped actions and types."""
        swapped = self.payoffs(second, [batch[place] for place in _swapped_places(self.prior, first, second)])
        margin = _SYMMETRY_TOLERANCE * np.median(np.abs(np.nan_to_num(swapped, neginf=0)))
        return np.allclose(first_payoffs, swapped, rtol=_SYMMETRY_TOLERANCE, atol=margin)

    def _first_interchangeable(self, has_ties: bool) -> list[int]:
        """Returns roles in which a player earns what its role's first player did, after they have changed places."""
        roles = list(range(self.game.players))
        batch = functools.cache(lambda: self.probe_batch(self.symmetry_sample_size, has_ties))
        payoffs = functools.cache(lambda player: self.payoffs(player, batch()))
        for first, second in itertools.combinations(range(self.game.players), 2):
            if roles[first] != first or roles[second] != second or self.spaces[first] != self.spaces[second]:
                continue
            if self.prior.types[first].equals(self.prior.types[second]) and self._match_when_swapped(
                first, second, batch(), payoffs(first)
            ):
                roles[second] = first
        return roles
