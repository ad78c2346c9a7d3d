"""Defines `StagedGame`, the game with two stages that `game.led_by` and `Game.in_stages` return.

Like any `Game`, it validates and stores what it is given, and computes nothing. It consists of an ordinary
simultaneous-move game and a `Timing`. The players of that game are *agents*, one for each move, and each has the payoff
of the player for whom it moves. The timing says which agents move first (for the *leaders*) and which move second (for
the *followers*). The folder `stages/` solves such games.
"""

import copy
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from sisams_tf.core.constraint import Constraint, as_constraints
from sisams_tf.core.errors import InputError, require_optional_bool
from sisams_tf.core.game import Game, PreparationCache, parse_space
from sisams_tf.core.parameters import NO_PARAMETERS, Parameters, signature_arguments
from sisams_tf.core.spaces import Product
from sisams_tf.core.spaces.base import MAX_DIMENSION
from sisams_tf.core.timing import STAGE_COUNT, Timing
from sisams_tf.core.user_functions import accepted_keywords, declare_keywords, parse_utility, select_payoffs

_STAGES_WITH_TYPES = (
    "A game cannot have both stages and private types, since the followers' beliefs are not modelled; "
    "if the leader has no type, make its action a parameter, and choose it with design."
)


class StagedGame(Game):
    """A game in which the leaders move first, and the followers move after seeing what the leaders did.

    Attributes:
        agent_game: The simultaneous-move game among the agents, which has the same payoffs and constraints.
        timing: Who moves in which stage.
        spaces: Each player's action space. For a player who moves twice, it is the product of its two spaces.
        utility: The utility as the user wrote it.
    """

    agent_game: Game
    timing: Timing

    def __init__(self, agent_game: Game, timing: Timing, utility: Callable[..., Any]) -> None:
        if agent_game.stochastic:
            raise InputError(
                "A game with stages cannot have a noisy utility, since noise in the second stage would hide the first "
                "movers' gains; average the utility over a fixed list of seeds, and remove its seed argument."
            )
        if agent_game._information:
            raise InputError(_STAGES_WITH_TYPES)
        spaces = []
        for player in range(timing.player_count):
            own_spaces = [agent_game.spaces[agent] for agent in timing.agents_of(player)]
            spaces.append(own_spaces[0] if len(own_spaces) == 1 else Product(*own_spaces))
        # Writing to `vars` bypasses the guard that makes a game immutable.
        vars(self).update(vars(agent_game))
        vars(self).update(
            agent_game=agent_game, timing=timing, spaces=tuple(spaces), utility=utility, _workspace=PreparationCache()
        )

    def with_parameters(self, values: Mapping[str, Any] = NO_PARAMETERS, /, **named: Any) -> "StagedGame":
        return StagedGame(self.agent_game.with_parameters(values, **named), self.timing, self.utility)

    def __repr__(self) -> str:
        if self.timing.groups_by_stage:
            return f"{super().__repr__()} in two stages"
        mixed = ", mixed=True" if self.timing.is_mixed_commitment else ""
        return f"{super().__repr__()}.led_by({', '.join(map(str, self.timing.leaders))}{mixed})"


def agent_game_of(game: Game) -> Game:
    """Returns the simultaneous-move game that has this game's payoffs, which is the game itself if it has no stages."""
    return game.agent_game if isinstance(game, StagedGame) else game


def led_by(game: Game, players: Sequence[Any], mixed: Any) -> StagedGame:
    """Does the work of `Game.led_by`."""
    if isinstance(game, StagedGame):
        raise InputError(
            "The game already has two stages, which is the limit; name all the leaders in one led_by call."
        )
    for player in players:
        if isinstance(player, bool) or not isinstance(player, numbers.Integral) or not 0 <= int(player) < game.players:
            raise InputError(
                f"led_by was given {player!r}; give players' numbers from 0 to {game.players - 1}, as in led_by(0)."
            )
    leaders = tuple(sorted(set(map(int, players))))
    followers = tuple(player for player in range(game.players) if player not in leaders)
    if not leaders or not followers:
        raise InputError("A game needs both a leader and a follower; give led_by some of the players, but not all.")
    is_mixed = bool(require_optional_bool("mixed", mixed))
    if is_mixed and len(leaders) > 1:
        raise InputError("Only a single leader can commit to a mixed strategy; name one leader, or leave out mixed.")
    action_count = game.spaces[leaders[0]].count
    if is_mixed and action_count > MAX_DIMENSION:
        raise InputError(
            f"A leader who commits to a mixed strategy may have at most {MAX_DIMENSION} actions, and this one "
            "has more; list some in a Choice, or make its action the probabilities that matter, such as those of "
            "guarding each target, and leave out mixed."
        )
    timing = Timing(leaders, followers, is_mixed_commitment=is_mixed and action_count > 1)
    return StagedGame(game, timing, game.utility)


def in_stages(stages: Any, utility: Any, options: Mapping[str, Any]) -> StagedGame:
    """Does the work of `Game.in_stages`."""
    _require_two_stages(stages)
    if options.get("types") is not None or options.get("state") is not None:
        raise InputError(_STAGES_WITH_TYPES)
    for name in ("symmetric", "exact_cdf"):
        if options.get(name):
            raise InputError(f"{name} does not apply to a game with stages; leave it out.")
    leaders, followers = (tuple(player for player, space in enumerate(stage) if space is not None) for stage in stages)
    timing = Timing(leaders, followers, groups_by_stage=True)
    agent_spaces = [
        parse_space(player, space) for stage in stages for player, space in enumerate(stage) if space is not None
    ]
    parameters = Parameters(options.get("parameters") or {})
    utility = parse_utility(utility, timing.player_count, parameters, action_count=STAGE_COUNT)
    constraints = [
        _constraint_on_agents(constraint, timing, parameters)
        for constraint in as_constraints(options.get("constraints") or ())
    ]
    agent_options = {**options, "constraints": constraints}
    return StagedGame(Game(agent_spaces, _agent_utility(utility, timing, parameters), **agent_options), timing, utility)


def _require_two_stages(stages: Any) -> None:
    """Raises `InputError` unless there are two lists of spaces, in which every player and every stage has a move."""
    example = "Game.in_stages([[(0, 1), None], [(0, 10), (0, 10)]], utility)"
    if not isinstance(stages, list | tuple) or not all(isinstance(stage, list | tuple) for stage in stages):
        raise InputError(f"in_stages takes a list of spaces for each stage, as in {example}.")
    if len(stages) != STAGE_COUNT:
        raise InputError(f"A game can have exactly two stages, and this one has {len(stages)}; write it as {example}.")
    first, second = stages
    if len(first) != len(second):
        raise InputError(
            f"The first stage lists {len(first)} players and the second {len(second)}; "
            "list every player in both, with None for one who does not move."
        )
    for name, stage in ("first", first), ("second", second):
        if all(space is None for space in stage):
            raise InputError(f"Nobody moves in the {name} stage; use Game for a game with one stage.")
    for player, spaces in enumerate(zip(first, second, strict=True)):
        if all(space is None for space in spaces):
            raise InputError(f"Player {player} moves in neither stage; give it a space, or leave it out of the game.")


def _agent_utility(utility: Callable[..., Any], timing: Timing, parameters: Parameters) -> Callable[..., Any]:
    """Returns the utility of the game among the agents, which gives each agent the payoff of its player."""
    positional = [
        argument.name
        for argument in signature_arguments(utility)
        if argument.kind is argument.POSITIONAL_OR_KEYWORD and argument.default is argument.empty
    ]
    for name in positional[STAGE_COUNT:]:
        if name not in parameters and name != "seed":
            raise InputError(
                f"The utility's argument {name} gets no value; give it two arguments, each a tuple with every player's "
                "action in one stage, and declare any others in parameters={...}."
            )
    player_payoffs = timing.as_function_of_agents(utility, parameters)
    agent_players = timing.agent_players
    player_count = timing.player_count

    def agent_payoffs(*actions: Any, **keyword_values: Any) -> list[Any]:
        return select_payoffs(player_payoffs(*actions, **keyword_values), agent_players, player_count)

    return declare_keywords(agent_payoffs, accepted_keywords(utility, parameters, STAGE_COUNT))


def _constraint_on_agents(constraint: Constraint, timing: Timing, parameters: Parameters) -> Constraint:
    """Returns a copy of a shared constraint whose function takes an action for each agent."""
    converted = copy.copy(constraint)
    converted.f = timing.as_function_of_agents(constraint.f, parameters)
    return converted
