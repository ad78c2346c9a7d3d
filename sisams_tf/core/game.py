"""Defines `Game`, the user's description of a simultaneous-move game: an action space for each player, and a utility.

A `Game` validates and stores what it is given, and computes nothing. Before it is solved or evaluated it is *prepared*,
by `prepare` in `analysis/preparation.py`. That traces the utility (runs it on symbolic actions to obtain a formula, if
it can), compiles it, and measures properties such as the range of the payoffs. The result is a separate object, the
prepared game, and the user's game is never changed. Two internal classes here serve that step:

- `WorkingGame` is the solver's copy of the game, with the values of the parameters filled in.
- `PreparationCache` is the place in a game where its prepared game is kept for the next solve.
"""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sisams_tf.core.constraint import Constraint, GameConstraints, as_constraints
from sisams_tf.core.errors import InputError
from sisams_tf.core.information import Information
from sisams_tf.core.lazy import own_constraints, staged_games
from sisams_tf.core.parameters import (
    NO_PARAMETERS,
    ParameterBoundFunction,
    Parameters,
    bind_parameters,
)
from sisams_tf.core.spaces import Array, Box, Choice, Space
from sisams_tf.core.spaces.base import MAX_DIMENSION
from sisams_tf.core.tables import NormalFormPayoffs
from sisams_tf.core.user_functions import accepted_keywords, call_on_copies, declare_keywords, parse_utility, takes_seed

# A game with more players than this is refused.
MAX_PLAYERS = 1000
# These attributes define a game, and cannot be assigned once it is built. A program may still label a game with
# attributes of its own.
_READ_ONLY_ATTRIBUTES = {
    "spaces",
    "utility",
    "constraints",
    "smooth",
    "black_box",
    "vectorized",
    "symmetric",
    "exact_cdf",
    "stochastic",
}


class Game:
    """A simultaneous-move game, whose actions may be continuous, integers, options from a list, or a mix of these.

    Each player maximises its own expected payoff. A game has up to 1,000 players, and an action up to 1,000
    coordinates. A game is immutable: assigning to an attribute that defines it raises `AttributeError`, and
    `with_parameters` returns a new game.

    Write the utility for one profile of actions, in NumPy, plain Python or TensorFlow. The solver may trace it into a
    formula, compile it or call it on batches, but these are only faster ways to the same numbers. A utility that cannot
    be traced is used as a black box, with no flag needed.

    Args:
        spaces: Each player's action space. A pair `(low, high)` stands for `Box(low, high)`.
        utility: A function that takes one action for each player and returns one payoff for each player. It may also be
            a list with a payoff function for each player, each of which takes all the actions. A payoff of `-inf`
            marks a profile that is not allowed. If the function has an argument named `seed`, it is stochastic: it
            must draw all its noise from that seed, each call is one draw, and players maximise the mean.
        constraints: The `Constraint`s that the players share, each a function of all their actions. The solution is
            then a pure variational equilibrium, in which all players face the same Lagrange multiplier (shadow price)
            for each constraint. All actions must be continuous. For one player's own constraints, use
            `space.subject_to`.
        parameters: A dict from names to finite numbers or arrays. The utility and the constraints each receive those
            that they name, as keyword arguments after the actions, and a function with `**kwargs` receives all. They
            arrive as floats or arrays of floats. `with_parameters` changes their values.
        types: The distributions of the players' private types, such as their values in an auction. Each player sees
            only its own. The list has for each player a frozen `scipy.stats` or a TensorFlow Probability distribution
            of one number, a dict from each possible type to its probability, or `None`. The utility gets the tuple of
            all the types in an argument named `types`, and `solve` finds a Bayes-Nash equilibrium. It may also be a
            function that returns such a list, from the `state` if there is one and from any parameters that it names.
        state: The distribution of a number or a label that nobody sees, such as a common value, in the same forms. The
            types are independent given the state. The utility gets it if it has an argument named `state`.
        smooth: False declares that the payoffs have jumps or kinks. Jumps are also detected without it.
        black_box: True if the utility must see actual numbers only, so that it is never traced. False if it must be
            given TensorFlow tensors. By default the solver chooses.
        vectorized: True if the utility is written for batches of profiles, whose leading axes broadcast. False if it
            must never be given a batch. By default it is given batches if the results agree with those for single
            profiles.
        symmetric: True to solve for one strategy that all players use. The utility may then return player 0's payoff
            alone.
        exact_cdf: The cumulative distribution function of a known equilibrium, called as `exact_cdf(player, actions)`
            with an array of actions. It is only drawn in plots, beside one-dimensional strategies.

    Attributes:
        spaces: A tuple with each player's action space.
        utility: The utility. A list of payoff functions has been combined into one function.
        constraints: A tuple of the shared constraints.
        parameters: A read-only mapping from each parameter's name to its present value.
        stochastic: Whether the utility has an argument named `seed`.

    Raises:
        InputError: If a space, the utility, a constraint or a parameter is not of the form above, if there are too many
            players or coordinates, or if shared constraints are combined with discrete actions. The utility is not
            called here, so mistakes in it are reported by `solve` or `evaluate`.

    Examples:
        A Cournot duopoly, in which each firm chooses a quantity:

        >>> import sisams_tf as st
        >>> def profits(x, y):
        ...     margin = 90 - x - y
        ...     return x * margin, y * margin
        >>> duopoly = st.Game([(0, 100)] * 2, profits)
        >>> duopoly.players, duopoly.utility(30, 30)
        (2, (900, 900))
        >>> [strategy.actions.round(3).tolist() for strategy in st.solve(duopoly).strategies]
        [[30.0], [30.0]]
    """

    # In a game that declares no parameters, a program may use `parameters` as an attribute of its own. So the package
    # reads `_parameters`, which always has the declared ones.
    parameters = NO_PARAMETERS
    _information: Information | None = None  # the types and the state, if the game has any

    def __init__(
        self,
        spaces: Sequence[Space | Sequence[float]],
        utility: Callable[..., Any] | Sequence[Callable[..., Any]],
        *,
        constraints: Sequence[Constraint] = (),
        parameters: Mapping[str, Any] | None = None,
        types: Sequence[Any] | Callable[..., Sequence[Any]] | None = None,
        state: Any = None,
        smooth: bool = True,
        black_box: bool | None = None,
        vectorized: bool | None = None,
        symmetric: bool = False,
        exact_cdf: Callable[[int, Array], Array] | None = None,
    ) -> None:
        spaces = spaces.tolist() if hasattr(spaces, "tolist") else spaces
        if not isinstance(spaces, Sequence) or not spaces:
            raise InputError("A game needs a list with one space per player, such as [Box(0, 1), Box(0, 1)].")
        if len(spaces) > MAX_PLAYERS:
            raise InputError(f"The game has {len(spaces)} players; the limit is {MAX_PLAYERS}, so use fewer.")

        self._parameters = NO_PARAMETERS
        if parameters is not None:
            self.parameters = self._parameters = Parameters(parameters)
        parsed_spaces = [parse_space(player, space) for player, space in enumerate(spaces)]
        self.spaces = _bind_parameters_in_spaces(parsed_spaces, self._parameters)
        keywords = list(self._parameters)
        if types is not None or state is not None:
            self._information = Information.parse(types, state, len(spaces), self._parameters)
            keywords += self._information.keywords
        self.utility = parse_utility(utility, len(spaces), keywords, action_count=len(spaces))
        if self._information:
            self._information.require_taken_by(self.utility, self._parameters)
        self.constraints = as_constraints(() if constraints is None else constraints)
        if self.constraints:
            _require_continuous_actions(self.spaces)

        self.smooth = smooth
        # `black_box` and `vectorized` may each be True, False or None, so each is stored as two booleans.
        self.black_box = bool(black_box)  # The utility must not be traced or given tensors.
        self.vectorized = vectorized is None or bool(vectorized)  # It may be given a batch of profiles.
        self.may_take_arrays = black_box is None or bool(black_box)  # It may be given Python numbers or NumPy arrays.
        self.may_go_singly = not vectorized  # It may be given one profile with no batch axis.
        self.symmetric = bool(symmetric)
        self.exact_cdf = exact_cdf
        self.stochastic = takes_seed(self.utility)
        # This must be set last, because `__setattr__` treats the game as immutable once it has this attribute.
        self._workspace = PreparationCache()

    def __setattr__(self, name: str, value: Any) -> None:
        if "_workspace" in vars(self):
            if name in _READ_ONLY_ATTRIBUTES:
                raise AttributeError(f"A Game cannot be changed; build another Game with the new {name}.")
            if name == "parameters" and self._parameters:
                raise AttributeError("A Game cannot be changed; use game.with_parameters(name=value).")
        super().__setattr__(name, value)

    @property
    def players(self) -> int:
        """The number of players."""
        return len(self.spaces)

    def with_parameters(self, values: Mapping[str, Any] = NO_PARAMETERS, /, **named: Any) -> "Game":
        """Returns a new game with other values of some of the parameters.

        The new game shares this one's traced formula and compiled code, so it is cheaper to solve than one that is
        built afresh.

        Args:
            values: A dict from the names of parameters to their new values.
            **named: New values as keyword arguments. They take precedence over `values`.

        Returns:
            The new game. The parameters that were not given keep their values, and this game is unchanged.

        Raises:
            InputError: If a name is not one of the game's parameters, or if a value is not finite or has another shape
                than the one that was declared.

        Examples:
            >>> import sisams_tf as st
            >>> game = st.Game([(0, 100)], lambda x, target: -((x - target) ** 2), parameters={"target": 30})
            >>> game.with_parameters(target=50).parameters
            {'target': 50.0}
            >>> game.parameters
            {'target': 30.0}
        """
        parameters = self._parameters.with_values({**Parameters(values), **named})
        # A shallow copy shares the preparation cache. Writing to its `vars` bypasses the guard in `__setattr__`.
        game = copy.copy(self)
        spaces = _bind_parameters_in_spaces(self.spaces, parameters)
        vars(game).update(parameters=parameters, _parameters=parameters, spaces=spaces)
        return game

    @classmethod
    def zero_sum(cls, spaces: Sequence[Space | Sequence[float]], payoff: Callable[..., Any], **options: Any) -> "Game":
        """Builds a two-player zero-sum game from the first player's payoff.

        Args:
            spaces: The two players' action spaces, as for `Game`.
            payoff: A function of the two actions that returns player 0's payoff. Player 1 gets its negative. Like a
                utility, it may also take parameters and a `seed`.
            **options: Any keyword arguments of `Game`, such as `parameters` or `smooth`.

        Returns:
            The game, in which player 0 maximises `payoff` and player 1 minimises it.

        Raises:
            InputError: If there are not exactly two spaces, or for any reason that `Game` gives. A `payoff` that
                returns a tuple or a list is refused when it is first called.

        Examples:
            >>> import sisams_tf as st
            >>> game = st.Game.zero_sum([(-1, 1)] * 2, lambda x, y: (x - y) ** 2)
            >>> game.utility(1, -1)
            (4, -4)
        """
        names = list(Parameters(options.get("parameters") or {}))
        if options.get("state") is not None:
            names += ["types", "state"]
        elif options.get("types") is not None:
            names += ["types"]
        keywords = accepted_keywords(payoff, names, action_count=2)

        def utility(x: Any, y: Any, /, **keyword_values: Any) -> tuple[Any, Any]:
            first_payoff = call_on_copies(payoff, keywords, (x, y), keyword_values)
            if isinstance(first_payoff, tuple | list):
                raise InputError("Game.zero_sum takes player 0's payoff alone; return one payoff, or use Game.")
            return first_payoff, -first_payoff

        game = cls(spaces, declare_keywords(utility, keywords), **options)
        if game.players != 2:
            raise InputError(f"Game.zero_sum needs 2 spaces and got {game.players}; use Game for other numbers.")
        return game

    @classmethod
    def from_tables(cls, *tables: Any, **options: Any) -> "Game":
        """Builds a finite game in normal form from its payoff tables.

        A table has an axis for each player, and axis k is indexed by player k's action. The tables may be given in
        three forms:

        - One table for each player, with that player's payoffs.
        - A single table with a tuple in each cell, which holds every player's payoff.
        - A single matrix, for a zero-sum game. The player who picks the row gets the entry, and the other its negative.

        A payoff of `-inf` marks a profile that is not allowed. The tables are copied, so later edits do not change the
        game.

        Args:
            *tables: The payoffs, as arrays, nested lists or pandas DataFrames. DataFrames are aligned by label with the
                first.
            **options: Any keyword arguments of `Game`, such as `symmetric`.

        Returns:
            The game. Each player's actions are the indices 0, 1, 2, ... along its axis.

        Raises:
            InputError: If the tables are ragged, differ in shape, do not have an axis for each player, hold NaN, `+inf`
                or anything but real numbers, have labels that cannot be matched, or would not fit in memory.

        Examples:
            The prisoner's dilemma, in which action 0 is to cooperate, in the first two forms:

            >>> import sisams_tf as st
            >>> dilemma = st.Game.from_tables([[3, 0], [5, 1]], [[3, 5], [0, 1]])
            >>> [float(payoff) for payoff in dilemma.utility(1, 0)]
            [5.0, 0.0]
            >>> dilemma = st.Game.from_tables([[(3, 3), (0, 5)], [(5, 0), (1, 1)]])
            >>> [float(payoff) for payoff in dilemma.utility(1, 0)]
            [5.0, 0.0]

            Matching pennies, which is zero-sum:

            >>> pennies = st.Game.from_tables([[1, -1], [-1, 1]])
            >>> st.solve(pennies).strategies[0].probabilities.round(3).tolist()
            [0.5, 0.5]
        """
        utility = NormalFormPayoffs(tables)
        action_counts = utility.payoffs.shape[1:]
        # Players with equally many actions share one space object.
        space_by_count = {count: Choice(range(count)) for count in set(action_counts)}
        return cls([space_by_count[count] for count in action_counts], utility, **options)

    def led_by(self, *players: int, mixed: bool = False) -> "Game":
        """Returns the same game, except that these players move first and the others see their actions.

        `solve` then finds a subgame perfect equilibrium, which is also called a Stackelberg equilibrium. Several
        leaders move at the same time as each other, and so do the followers. If the followers have several equilibria,
        as when one is indifferent, they play the one that is best for the leaders among those that are found.

        Args:
            *players: The numbers of the leaders.
            mixed: If true, the one leader commits to a mixed strategy, and the followers see only its probabilities.
                The leader must then have at most 1,000 actions.

        Returns:
            A game with two stages. This game is unchanged.

        Raises:
            InputError: If a number is not a player's, if nobody leads or nobody follows, if the utility is stochastic,
                or if the game already has stages.

        Examples:
            The leader of a duopoly makes twice as much as its follower:

            >>> import sisams_tf as st
            >>> duopoly = st.Game([(0, 100)] * 2, lambda x, y: ((90 - x - y) * x, (90 - x - y) * y))
            >>> [strategy.actions.round(3).tolist() for strategy in st.solve(duopoly.led_by(0)).strategies]
            [[45.0], [22.5]]

            Committing to a mixed strategy can earn more than committing to an action:

            >>> game = st.Game.from_tables([[2, 4], [1, 3]], [[1, 0], [0, 1]])
            >>> [round(st.solve(game.led_by(0, mixed=mixed)).values.item(0), 6) for mixed in (False, True)]
            [3.0, 3.5]
        """
        game: Game = staged_games.led_by(self, players, mixed)
        return game

    @classmethod
    def in_stages(
        cls,
        stages: Sequence[Sequence[Space | Sequence[float] | None]],
        utility: Callable[..., Any] | Sequence[Callable[..., Any]],
        **options: Any,
    ) -> "Game":
        """Builds a game with two stages, in which everyone sees the actions of the first before the second begins.

        `solve` finds a subgame perfect equilibrium. In the solution, a player who moves in both stages has both actions
        joined into one vector, and `solution.after` gives the second stage after any actions in the first.

        Args:
            stages: Two lists, each with an action space for every player, or `None` for one who does not move then.
            utility: A function of two tuples, one with the actions of each stage, which have `None` in the same places.
                It returns one payoff for each player. It may also be a list with a payoff function for each player.
            **options: Keyword arguments of `Game`, other than `symmetric` and `exact_cdf`. The functions of shared
                `constraints` take the same two tuples, and so do the outcomes that are given to `solution.expect`.

        Returns:
            The game. Its `spaces` are those of the joined actions.

        Raises:
            InputError: If there are not two stages of equal length, if a player never moves or a stage has no mover, if
                the utility is stochastic, or for any reason that `Game` gives.

        Examples:
            Two firms invest in cutting their unit costs, and then choose their quantities:

            >>> import sisams_tf as st
            >>> def profits(cuts, quantities):
            ...     price = 90 - sum(quantities)
            ...     return [(price - 13 + cut) * quantity - 2 * cut**2 for cut, quantity in zip(cuts, quantities)]
            >>> game = st.Game.in_stages([[(0, 13)] * 2, [(0, 100)] * 2], profits)
            >>> st.solve(game).strategies[0].actions.round(3).tolist()
            [[9.625, 28.875]]
        """
        game: Game = staged_games.in_stages(stages, utility, options)
        return game

    def __repr__(self) -> str:
        constraints = f", constraints={list(self.constraints)}" if self.constraints else ""
        parameters = f", parameters={self._parameters}" if self._parameters else ""
        types = " with private types" if self._information else ""
        return f"Game({list(self.spaces)}{constraints}{parameters}){types}"


class WorkingGame(Game):
    """The solver's copy of a game, whose utility and constraints have the values of the parameters filled in.

    Its functions therefore take only the actions, and a seed if they are stochastic. Where the user's bounds are far
    wider than needed, its `spaces` may be versions of the user's that take their samples and their units of distance
    from the smaller region in which the best responses lie.

    Attributes:
        all_constraints: The players' own constraints and the shared ones together. It stands for no constraints until
            preparation has extracted them, and has made another working game that holds them.
        original_spaces: The spaces of the user's game.
    """

    all_constraints: GameConstraints
    original_spaces: tuple[Space, ...]

    def __init__(self, game: Game, **changes: Any) -> None:
        """Copies `game`, which is the user's or another working game, and replaces the attributes in `changes`."""
        # Writing to `vars` bypasses the guard in `Game.__setattr__`.
        vars(self).update(vars(game))
        if not isinstance(game, WorkingGame):
            parameters = game._parameters
            player_count = game.players
            vars(self).update(
                utility=bind_parameters(game.utility, parameters, player_count),
                constraints=tuple(
                    constraint.with_parameters(parameters, player_count) for constraint in game.constraints
                ),
                parameters=parameters,
                all_constraints=GameConstraints(),
                original_spaces=game.spaces,
            )
        vars(self).update(changes)

    def uses_parameter(self, name: str) -> bool:
        """Returns whether the utility or some constraint receives the parameter `name`."""
        return name in self.utility_parameters or self.constraints_use_parameter(name)

    def constraints_use_parameter(self, name: str) -> bool:
        """Returns whether some constraint, shared or a player's own, receives the parameter `name`."""
        player_constraints = (constraint for space in self.original_spaces for constraint in space.user_constraints())
        functions = [constraint.f for constraint in (*self.constraints, *player_constraints)]
        return any(
            isinstance(function, ParameterBoundFunction) and name in function.parameters for function in functions
        )

    @property
    def utility_parameters(self) -> Parameters:
        """The parameters that the utility receives, with their values."""
        return self.utility.parameters if isinstance(self.utility, ParameterBoundFunction) else NO_PARAMETERS


@dataclasses.dataclass
class PreparationCache:
    """The results of preparing a game, which the game holds so that compiled code lives exactly as long as it does.

    Games that `with_parameters` has made from one another share one cache. The cache is no part of what a game is: all
    caches compare equal, and one that is pickled or deep-copied comes back empty.

    Attributes:
        prepared: The latest `PreparedGame`, or None before the first solve.
        working_game: The latest working game, or None.
        direct_calls: The latest `DirectCalls`, the object that calls the user's utility on one profile at a time. It is
            stored early, so that a result can be reported even if time runs out before the game is prepared.
        prior: For a game with private types, the tables of its distributions, after a text that identifies the values
            of the parameters on which they depend.
        logged_notices: The warnings about this game that have been logged, so that none is logged twice.
    """

    prepared: Any = dataclasses.field(default=None, compare=False)
    working_game: WorkingGame | None = dataclasses.field(default=None, compare=False)
    direct_calls: Any = dataclasses.field(default=None, compare=False)
    prior: Any = dataclasses.field(default=None, compare=False)
    logged_notices: set[str] = dataclasses.field(default_factory=set, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return PreparationCache, ()


def parse_space(player: int, space: Any) -> Space:
    """Returns what the user gave for `player` as a `Space`, with a pair of numbers turned into a `Box`."""
    if isinstance(space, list | tuple) and len(space) == 2:
        # Two tuples are ambiguous: they could be the ranges of two coordinates, or a box's lower and upper corners.
        if all(isinstance(pair, tuple) for pair in space):
            raise InputError(f"Player {player}'s space is {space!r}; write it as Box([lows], [highs]).")
        if all(isinstance(bound, numbers.Real) for bound in space):
            space = Box(*space)
    if not isinstance(space, Space):
        raise InputError(
            f"Player {player}'s space is {space!r}; use (low, high), Box, Simplex, Sphere, Ball, Choice or Product."
        )
    if space.dim > MAX_DIMENSION:
        raise InputError(
            f"Player {player}'s action has {space.dim} coordinates; the limit is {MAX_DIMENSION}, so use fewer."
        )
    return space


def _bind_parameters_in_spaces(spaces: Sequence[Space], parameters: Parameters) -> tuple[Space, ...]:
    """Returns the spaces with the values of `parameters` filled into the players' own constraints.

    A space with no constraints is returned as it is. Players who shared one space object still share one.
    """
    constrained_by_id = {
        id(space): space for space in spaces if any(part.subject_to_arguments for part, _ in space.parts)
    }
    bound_by_id = {
        space_id: own_constraints.bind_constraint_parameters(space, parameters)
        for space_id, space in constrained_by_id.items()
    }
    return tuple(bound_by_id.get(id(space), space) for space in spaces)


def _require_continuous_actions(spaces: Sequence[Space]) -> None:
    """Raises InputError if some action is discrete, since the multipliers of shared constraints need gradients."""
    for player, space in enumerate(spaces):
        if space.has_discrete_coordinates:
            raise InputError(
                f"Player {player}'s action is discrete, and shared constraints need continuous ones for their prices; "
                "return -inf from the utility where one is broken, or give a player its own with space.subject_to."
            )
