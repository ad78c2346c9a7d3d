"""Checks and stores what the players of a game with private types know: the `types` and `state` of a `Game`.

Each player sees its own *type*, such as its value in an auction, and nobody sees the *state*, such as a common value.
The types are independent given the state. This module only describes them. `private_types/` tabulates their
distributions, and `bayes_nash/` solves the game.

An *ex post function* is a function of the user's, such as the utility, that has been rewritten to take everything by
position: each player's action, then the type of each player who has one, and then the state if there is one.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError, summarise_error, user_code_location
from sisams_tf.core.parameters import Parameters, accepted_parameter_names, signature_arguments
from sisams_tf.core.user_functions import accepted_keywords, call_on_copies, declare_keywords

# Typed probabilities may miss a sum of 1 by this much, as three times 0.3333333 does.
_PROBABILITY_SUM_TOLERANCE = 1e-6
# A discrete distribution of SciPy's is listed up to the point where each tail has this probability.
_TAIL_PROBABILITY = 1e-12
MAX_FINITE_TYPES = 1000
_EXAMPLES = "stats.uniform(0, 1), or a dict such as {'low': 0.5, 'high': 0.5}"


@dataclasses.dataclass(frozen=True)
class Information:
    """The distributions of the types and of the state.

    A *distribution* here is a dict from each possible value to its probability, or an object with a `cdf`.

    Attributes:
        types: A distribution or None for each player, or the user's function that returns such a list.
        state: The distribution of the state, or None if the game has none.
        player_count: The number of players.
    """

    types: Any
    state: Any
    player_count: int

    @classmethod
    def parse(cls, types: Any, state: Any, player_count: int, parameters: Parameters) -> "Information":
        """Checks the arguments of `Game`, without calling a function that is given as `types`."""
        state = None if state is None else _parse_distribution(state, "The state")
        is_function = callable(types) and not _is_distribution(types)
        if not is_function:
            types = _parse_types([None] * player_count if types is None else types, player_count)
        information = cls(types, state, player_count)
        for name in information.keywords:
            if name in parameters:
                raise InputError(f"A parameter is named {name}, which the game also declares; choose another name.")
        return information

    @property
    def keywords(self) -> list[str]:
        """The names under which the user's functions may receive the types and the state."""
        return ["types"] if self.state is None else ["types", "state"]

    def parameters_used(self, parameters: Parameters) -> list[str]:
        """Returns the names of the parameters on which the distributions of the types depend."""
        if not callable(self.types):
            return []
        return accepted_parameter_names(self.types, parameters, action_count=int(self.state is not None))

    def types_given(self, state: Any, parameters: Parameters) -> list[Any]:
        """Returns each player's distribution, or None, in this state. The state is ignored if the game has none."""
        if not callable(self.types):
            return list(self.types)
        arguments = [] if self.state is None else [state]
        place = "" if self.state is None else f" in the state {state!r}"
        try:
            types = call_on_copies(self.types, self.parameters_used(parameters), arguments, dict(parameters))
        except Exception as error:
            if isinstance(error, TypeError) and not user_code_location(error):
                raise InputError(
                    "The function given as types has the wrong arguments; make it take the state, if the game "
                    "declares state=, and then only parameters that the game declares."
                ) from None
            raise InputError(
                f"The function given as types{user_code_location(error)} failed{place} with "
                f"{summarise_error(error)}. Correct it and run again."
            ) from None
        return _parse_types(types, self.player_count)

    def require_taken_by(self, utility: Callable[..., Any], parameters: Parameters) -> None:
        """Raises `InputError` if the utility has no argument for the types or the state, or needs a missing state."""
        for position, argument in enumerate(signature_arguments(utility)):
            if (
                argument.name in self.keywords
                and argument.kind is argument.POSITIONAL_OR_KEYWORD
                and position < self.player_count
            ):
                raise InputError(
                    f"The utility has {argument.name} where it is passed an action; list an action for each of the "
                    f"{self.player_count} players first, as in def utility(a, b, types)."
                )
            is_required = position >= self.player_count and argument.default is argument.empty
            if argument.name == "state" and is_required and self.state is None and "state" not in parameters:
                raise InputError("The utility takes state, but the game has none; give its distribution as state=.")
        if accepted_parameter_names(utility, self.keywords, self.player_count):
            return
        if self.state is None:
            raise InputError(
                "The game has types, but the utility does not take them; add an argument named types after the "
                "actions, as in def utility(a, b, types)."
            )
        raise InputError(
            "The game has types and a state, but the utility takes neither; add an argument named types or state after "
            "the actions, as in def utility(a, b, types, state)."
        )


def ex_post_function(
    function: Callable[..., Any], has_type: Sequence[bool], has_state: bool, parameters: Parameters
) -> Callable[..., Any]:
    """Returns a function of the user's as an ex post function, which still takes its parameters by keyword.

    Args:
        function: A function of the actions, which may also name `types`, `state`, `seed` and the parameters.
        has_type: Whether each player has a type.
        has_state: Whether the game has a state.
        parameters: The game's parameters.
    """
    player_count = len(has_type)
    private_names = ["types", "state"] if has_state else ["types"]
    keywords = accepted_keywords(function, [*parameters, *private_names], player_count)
    type_positions = [player_count + sum(has_type[:player]) if has else None for player, has in enumerate(has_type)]

    def function_by_position(*arguments: Any, **keyword_values: Any) -> Any:
        types = tuple([None if position is None else arguments[position] for position in type_positions])
        private_values = {"types": types, "state": arguments[-1]} if has_state else {"types": types}
        return call_on_copies(function, keywords, arguments[:player_count], {**keyword_values, **private_values})

    function_by_position.__name__ = getattr(function, "__name__", "f")
    return declare_keywords(function_by_position, [name for name in keywords if name not in private_names])


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "cdf") or hasattr(value, "rvs")


def _parse_types(types: Any, player_count: int) -> list[Any]:
    """Returns a checked distribution, or None, for each player. Players who shared an object still share one."""
    if not isinstance(types, list | tuple):
        raise InputError(
            f"types is a {type(types).__name__}; give a list with a distribution or None for each player, "
            f"such as [stats.uniform(0, 1)] * {player_count}."
        )
    if len(types) != player_count:
        raise InputError(
            f"types has {len(types)} entries for {player_count} players; give one for each, with None for no type."
        )
    parsed: dict[int, Any] = {id(None): None}
    for player, distribution in enumerate(types):
        if id(distribution) not in parsed:
            parsed[id(distribution)] = _parse_distribution(distribution, f"Player {player}'s type")
    return [parsed[id(distribution)] for distribution in types]


def _parse_distribution(distribution: Any, owner: str) -> Any:
    """Returns a dict of probabilities or a continuous distribution. `owner` begins the messages of errors."""
    if hasattr(distribution, "items"):  # It is a dict or a pandas Series.
        return _parse_probabilities(dict(distribution.items()), owner)
    if hasattr(distribution, "freeze") or isinstance(distribution, type):
        name = getattr(distribution, "name", None)
        name = name if isinstance(name, str) else getattr(distribution, "__name__", "the distribution")
        if hasattr(distribution, "xk") or type(distribution).__name__ == "rv_histogram":  # These need no arguments.
            return _parse_distribution(distribution.freeze(), owner)
        raise InputError(
            f"{owner} has the distribution {name}, which is not frozen; call it with its parameters, "
            "as in stats.uniform(0, 1)."
        )
    if _has_several_dimensions(distribution):
        raise InputError(
            f"{owner} has several dimensions, which is not supported; give the distribution of one number, "
            "or list the possible cases as labels in a dict."
        )
    if not hasattr(distribution, "cdf"):
        raise InputError(f"{owner} is {distribution!r:.60}; give a distribution such as {_EXAMPLES}.")
    if hasattr(distribution, "support") and np.isnan(distribution.support()).any():
        raise InputError(f"{owner} has a distribution with invalid parameters, such as a scale of 0; correct them.")
    if hasattr(getattr(distribution, "dist", None), "pmf"):
        return _parse_probabilities(_list_discrete(distribution, owner), owner)
    return distribution


def _has_several_dimensions(distribution: Any) -> bool:
    if isinstance(distribution, list | tuple):
        return len(distribution) > 1 and all(map(_is_distribution, distribution))
    if hasattr(distribution, "event_shape"):  # It is TensorFlow Probability's.
        return bool(len(distribution.event_shape) + len(distribution.batch_shape))
    if hasattr(distribution, "support"):
        return np.ndim(distribution.support()[0]) > 0
    return hasattr(distribution, "rvs")  # Only SciPy's multivariate distributions have no `support`.


def _list_discrete(distribution: Any, owner: str) -> dict[Any, float]:
    """Returns the values and the probabilities of a frozen discrete distribution of SciPy's."""
    low, high = distribution.ppf([_TAIL_PROBABILITY, 1 - _TAIL_PROBABILITY])
    if hasattr(distribution.dist, "xk"):  # It was made from a list of values.
        values = distribution.dist.xk + (distribution.support()[0] - distribution.dist.xk[0])
    elif high - low < MAX_FINITE_TYPES:
        values = np.arange(low, high + 1)
    else:
        raise InputError(f"{owner} has more than {MAX_FINITE_TYPES} possible values; use a continuous distribution.")
    values = values.astype(int) if not (values % 1).any() else values
    return dict(zip(values.tolist(), distribution.pmf(values).tolist(), strict=True))


def _parse_probabilities(probabilities: Mapping[Any, Any], owner: str) -> dict[Any, float]:
    """Returns the probabilities as floats that sum to 1, without the values that have none."""
    for value, probability in probabilities.items():
        if isinstance(value, tuple) and all(isinstance(entry, numbers.Real) for entry in value):
            raise InputError(
                f"{owner} has the value {value!r:.40}, with several dimensions, which is not supported; "
                "give each case a label, and look its numbers up in the utility."
            )
        if isinstance(value, numbers.Real) and not math.isfinite(value):
            raise InputError(f"{owner} has the value {value}; give finite numbers or labels.")
        if not isinstance(probability, numbers.Real) or not -_TAIL_PROBABILITY <= float(probability) < math.inf:
            raise InputError(
                f"{owner} {value!r:.40} has the probability {probability!r:.40}; give a number from 0 to 1."
            )
    total = math.fsum(probabilities.values())
    if abs(total - 1) > _PROBABILITY_SUM_TOLERANCE:
        raise InputError(f"{owner} has probabilities that sum to {total:.7g}; make them sum to 1.")
    if len(probabilities) > MAX_FINITE_TYPES:
        raise InputError(f"{owner} has more than {MAX_FINITE_TYPES} possible values; use a continuous distribution.")
    return {value: float(probability) / total for value, probability in probabilities.items() if probability > 0}
