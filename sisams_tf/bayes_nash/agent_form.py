"""Reduces a game with finitely many types to its *agent form*, an ordinary game with a player for each type.

That is Selten's construction (Harsanyi, 1967). An *agent* is one type of one player. A *scenario* is a type for every
player, together with the state if the utility reads it. An agent earns its player's payoff in the scenarios that have
its type, weighted by their probabilities. So a player's value and regret are the sums of its agents', and an agent's
own regret is its share divided by its probability.

A shared constraint must hold for every profile of types that can occur, and becomes one constraint for each. The agent
form is solved, checked and proved like any other game.
"""

import copy
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sisams_tf.bayes_nash.game import backend_options, ex_post_game
from sisams_tf.core.constraint import Constraint
from sisams_tf.core.game import MAX_PLAYERS, Game
from sisams_tf.core.information import ex_post_function
from sisams_tf.core.parameters import accepted_parameter_names
from sisams_tf.core.spaces import Array
from sisams_tf.core.user_functions import accepted_keywords, declare_keywords
from sisams_tf.metagame.cdf import discretise_strategy
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.outputs.solution import Solution
from sisams_tf.private_types.policy import Policy, from_finite_strategies
from sisams_tf.private_types.prior import Prior

MAX_SCENARIOS = 1024  # One call of the agent form's utility calls the user's once for each.
# The types' probabilities may come from a continuous state only if its table gives them to this accuracy.
_MAX_PRIOR_ERROR = 1e-12


def _reads_state(game: Game) -> bool:
    functions = [game.utility, *(constraint.f for constraint in game.constraints)]
    has_state = game._information is not None and game._information.state is not None
    return has_state and any(accepted_parameter_names(function, ["state"], game.players) for function in functions)


def has_agent_form(game: Game, prior: Prior) -> bool:
    """Returns whether the game has an agent form that is exact, and small enough to build."""
    if not prior.has_finite_types or prior.error > _MAX_PRIOR_ERROR:
        return False
    counts = [len(distribution.values or ()) for distribution in prior.types]
    state_count = len(prior.state.values or ()) if _reads_state(game) else 1
    return 0 < math.prod(counts) * state_count <= MAX_SCENARIOS and sum(counts) <= MAX_PLAYERS


@dataclasses.dataclass(frozen=True)
class _Scenario:
    """A type for each player, and perhaps a state.

    Attributes:
        probability: Its probability.
        agents: The agent who acts for each player.
        private_arguments: The types and the state, as they follow the actions in an ex post function.
    """

    probability: float
    agents: list[int]
    private_arguments: list[Any]


class AgentForm:
    """A game with finitely many types, and the ordinary game among its agents.

    Attributes:
        agent_game: The game among the agents, who are in the order of their players, and then of their types.
        owners: For each agent, its player.
    """

    def __init__(self, game: Game, prior: Prior) -> None:
        self._game = game
        self._prior = prior
        self.owners = [player for player, table in enumerate(prior.types) for _ in table.values or ()]
        self._scenarios = self._list_scenarios()
        self.agent_game = Game(
            [game.spaces[owner] for owner in self.owners],
            self._agent_utility(),
            constraints=[
                self._in_scenario(constraint, scenario)
                for constraint in game.constraints
                for scenario in self._scenarios
            ],
            smooth=game.smooth,
            **backend_options(game),
        )

    def _list_scenarios(self) -> list[_Scenario]:
        """Returns the scenarios that have a positive probability."""
        prior = self._prior
        states, state_probabilities = prior.state_nodes
        # Each array is `[types, states]`, the probability of each of a player's types in each state.
        conditionals = [
            np.diff(table.cdf(np.arange(len(table.values or ()) + 1.0)[:, None], states), axis=0)
            for table in prior.types
        ]
        state_values = prior.state.values if prior.state.values else [float(states[0])]
        reads_state = _reads_state(self._game)
        scenarios = []
        for indices in itertools.product(*(range(len(conditional)) for conditional in conditionals)):
            joint = state_probabilities * np.prod(
                [rows[index] for rows, index in zip(conditionals, indices, strict=True)], axis=0
            )
            agents = [self.owners.index(player) + index for player, index in enumerate(indices)]
            types = [
                table.values[index]
                for table, index in zip(prior.types, indices, strict=True)
                if table.values and table.has_type
            ]
            # If nothing reads the state, the states are added up, and any one of them stands for all.
            for state, probability in zip(state_values, joint if reads_state else [joint.sum()], strict=False):
                if probability > 1e-15:
                    scenarios.append(_Scenario(float(probability), agents, types + [state] * prior.has_state))
        return scenarios

    def _agent_utility(self) -> Callable[..., Any]:
        ex_post = ex_post_game(self._game, self._prior)
        utility = ex_post.utility
        scenarios = [
            (scenario.probability, scenario.agents, scenario.private_arguments) for scenario in self._scenarios
        ]

        def agent_payoffs(*actions: Any, **keyword_values: Any) -> list[Any]:
            totals: list[Any] = [0.0 for _ in actions]
            for probability, agents, private_arguments in scenarios:
                payoffs = utility(*[actions[agent] for agent in agents], *private_arguments, **keyword_values)
                for player, agent in enumerate(agents):
                    totals[agent] = totals[agent] + probability * payoffs[player]
            return totals

        return declare_keywords(agent_payoffs, accepted_keywords(utility, self._game._parameters, ex_post.players))

    def _in_scenario(self, constraint: Constraint, scenario: _Scenario) -> Constraint:
        """Returns a shared constraint as one on the agents who act in a scenario."""
        parameters = self._game._parameters
        function = ex_post_function(constraint.f, self._prior.has_type, self._prior.has_state, parameters)
        agents, private_arguments = scenario.agents, scenario.private_arguments

        def function_of_agents(*actions: Any, **keyword_values: Any) -> Any:
            return function(*[actions[agent] for agent in agents], *private_arguments, **keyword_values)

        converted = copy.copy(constraint)
        converted.f = declare_keywords(function_of_agents, accepted_keywords(function, parameters, 0))
        return converted

    def agent_strategies(self, strategies: Sequence[Policy | Strategy]) -> list[Strategy]:
        """Returns each agent's strategy, with atoms in place of any uniform segments.

        That suits a start. A profile with segments must not be judged in this form, since it would be another profile.
        """
        by_type = (
            strategy.finite_strategies if isinstance(strategy, Policy) else [strategy] for strategy in strategies
        )
        return [discretise_strategy(strategy) for strategy in itertools.chain(*by_type)]

    def _by_player(self, agent_values: Array) -> Array:
        """Returns the sum over each player's agents."""
        return np.bincount(self.owners, agent_values)

    def solution_from(self, agents: Solution) -> Solution:
        """Returns a solution of the agent form as one of the game with types."""
        prior, spaces = self._prior, self._game.spaces
        members = [np.flatnonzero(np.equal(self.owners, player)) for player in range(len(spaces))]
        own_regrets = agents.regrets / np.concatenate([np.diff(marginal.levels) for marginal in prior.marginals])
        worst = [int(own_regrets[indices].argmax()) for indices in members]
        summed = ("values", "regrets", "value_errors", "regret_errors", "payoff_ranges", "regret_bounds")
        sums: dict[str, Any] = {name: self._by_player(getattr(agents, name)) for name in summed}
        return dataclasses.replace(
            agents,
            strategies=[
                from_finite_strategies([agents.strategies[agent] for agent in indices], marginal, space)
                for indices, marginal, space in zip(members, prior.marginals, spaces, strict=True)
            ],
            worst_type_regrets=np.array([own_regrets[indices].max() for indices in members]),
            worst_types=[(table.values or ())[index] for table, index in zip(prior.types, worst, strict=True)],
            deviations=[agents.deviations[indices[index]] for indices, index in zip(members, worst, strict=True)],
            equilibria=[self.solution_from(dataclasses.replace(each, equilibria=())) for each in agents.equilibria],
            multipliers=self._multipliers(agents.multipliers),
            binding=None if agents.binding is None else list(map(self._binding_entry, agents.binding)),
            spaces=spaces,
            prior=prior,
            **sums,
        )

    def _multipliers(self, agent_multipliers: Sequence[Array]) -> list[Array]:
        """Returns each constraint's multipliers with a first axis for the scenarios, in units of payoff within each."""
        probabilities = [scenario.probability for scenario in self._scenarios]
        prices = [
            multiplier / probability
            for multiplier, probability in zip(agent_multipliers, itertools.cycle(probabilities))
        ]
        return [
            np.array(prices[start : start + len(probabilities)]) for start in range(0, len(prices), len(probabilities))
        ]

    def _binding_entry(self, entry: dict[str, Any]) -> dict[str, Any]:
        """Returns an item of the agent form's `binding` in terms of the players and their types."""
        if "player" in entry:  # It is a player's own constraint, and the payoff is weighted by the type's probability.
            player = self.owners[entry["player"]]
            probability = np.diff(self._prior.marginals[player].levels)[entry["player"] - self.owners.index(player)]
            entry = entry | {"player": player, "types": [self._stored_types[entry["player"]]]}
        else:
            constraint, index = divmod(entry["constraint"], len(self._scenarios))
            probability = self._scenarios[index].probability
            entry = entry | {
                "constraint": constraint,
                "types": [self._stored_types[agent] for agent in self._scenarios[index].agents],
            }
        return entry | {"price": float(entry["price"] / probability)} if "price" in entry else entry

    @functools.cached_property
    def _stored_types(self) -> list[Any]:
        """Each agent's type, as a file holds it."""
        return [value for table in self._prior.types for value in table.stored_values or ()]
