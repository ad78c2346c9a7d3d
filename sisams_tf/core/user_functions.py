"""Wraps the user's functions, such as a list of payoff functions that has to become one utility.

A user's function takes actions by position. It takes the game's parameters, and a `seed` if it is stochastic, by
keyword, and its signature says which of these it wants. So a wrapper has to pass on just those keyword arguments, and
has to show them in its own signature.

The wrappers are traced together with the user's code. That means that they are run on symbolic actions, in order to
obtain a formula for the payoffs.
"""

import inspect
import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np

from sisams_tf.core.errors import InputError
from sisams_tf.core.parameters import accepted_parameter_names, signature_arguments


def takes_seed(function: Callable[..., Any]) -> bool:
    """Returns whether `function` has an argument named `seed`, which is how a user marks it as stochastic."""
    return any(argument.name == "seed" for argument in signature_arguments(function))


def copy_arrays(values: Iterable[Any]) -> list[Any]:
    """Returns `values` as a list in which each NumPy array, even within a tuple, has been replaced by a copy.

    It is applied to what goes into and comes out of the user's functions, because they may write to their arguments, or
    return the same buffer from every call.
    """
    return [_copy_if_array(value) for value in values]


def _copy_if_array(value: Any) -> Any:
    if type(value) is tuple:
        return tuple(copy_arrays(value))
    return value.copy() if isinstance(value, np.ndarray) else value


def parse_utility(
    utility: Callable[..., Any] | Sequence[Callable[..., Any]],
    player_count: int,
    parameters: Collection[str],
    action_count: int,
) -> Callable[..., Any]:
    """Returns one function for all payoffs, from the user's single function or list of payoff functions.

    Each function takes `action_count` arguments by position: an action for each player, or a tuple for each stage.
    It may take any of the names in `parameters` by keyword.
    """
    functions = list(utility) if isinstance(utility, Sequence) else [utility]
    if not all(map(callable, functions)):
        raise InputError(f"The utility is {utility!r}; give a function that takes one action per player.")
    if isinstance(utility, Sequence):
        return _combine_payoff_functions(functions, player_count, parameters, action_count)
    return utility


def _combine_payoff_functions(
    payoff_functions: Sequence[Callable[..., Any]], player_count: int, parameters: Collection[str], action_count: int
) -> Callable[..., Any]:
    """Returns a utility that calls each player's payoff function in turn, with the keyword arguments that it takes."""
    if len(payoff_functions) != player_count:
        raise InputError(
            f"There are {len(payoff_functions)} payoff functions for {player_count} players; give one for each."
        )
    keywords_by_player = [accepted_keywords(function, parameters, action_count) for function in payoff_functions]

    def utility(*actions: Any, **keyword_values: Any) -> list[Any]:
        payoffs: list[Any] = []
        for function, keywords in zip(payoff_functions, keywords_by_player, strict=True):
            # Each result is copied at once, because the next function may overwrite the same buffer.
            payoffs += copy_arrays([call_on_copies(function, keywords, actions, keyword_values)])
        return payoffs

    return declare_keywords(utility, itertools.chain(*keywords_by_player))


def accepted_keywords(function: Callable[..., Any], parameter_names: Iterable[str], action_count: int) -> list[str]:
    """Returns the names of the keyword arguments to pass to `function`: its parameters, and `seed` if it takes one."""
    keywords = accepted_parameter_names(function, parameter_names, action_count)
    return [*keywords, "seed"] if takes_seed(function) else keywords


def call_on_copies(
    function: Callable[..., Any], keywords: list[str], actions: Sequence[Any], keyword_values: dict[str, Any]
) -> Any:
    """Calls a payoff function of the user's on copies of its arguments, so that it cannot change the originals.

    Args:
        function: The payoff function.
        keywords: The names of the keyword arguments that it takes.
        actions: Each player's action.
        keyword_values: The available keyword arguments by name, of which only those in `keywords` are passed on.
    """
    names = [name for name in keywords if name in keyword_values]
    # Actions and parameters are copied in one call, for the sake of tracing. The tracer steps through a library's
    # function, such as `copy_arrays`, only if some argument is symbolic, and the actions ensure that one is.
    copies = copy_arrays([*actions, *[keyword_values[name] for name in names]])
    return function(*copies[: len(actions)], **dict(zip(names, copies[len(actions) :], strict=True)))


def declare_keywords(wrapper: Any, keywords: Iterable[str]) -> Callable[..., Any]:
    """Sets the signature of `wrapper` to any number of actions followed by `keywords`, and returns `wrapper`.

    A utility's signature decides which parameters it receives and whether it is stochastic. So a wrapper must show the
    keyword arguments of the functions that it wraps, in place of its own `**` argument.
    """
    actions = inspect.Parameter("_actions", inspect.Parameter.VAR_POSITIONAL)
    distinct_keywords = dict.fromkeys(keywords)
    keyword_arguments = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in distinct_keywords]
    wrapper.__signature__ = inspect.Signature([actions, *keyword_arguments])
    return wrapper


def select_payoffs(result: Any, players: Sequence[int], player_count: int) -> list[Any]:
    """Returns the payoffs of some `players`, who may be repeated, from what a utility has returned.

    Raises:
        InputError: If the result does not have a payoff for each of the `player_count` players.
    """
    if isinstance(result, tuple | list):
        count = len(result)
    elif hasattr(result, "__next__"):
        return select_payoffs(list(result), players, player_count)
    elif hasattr(result, "sort_index"):  # It is a pandas object, whose labels may be the players' numbers.
        in_order = result.sort_index() if set(result.index) == set(range(player_count)) else result
        return select_payoffs(in_order.to_numpy(), players, player_count)
    else:
        shape: Any = getattr(result, "shape", ())
        count = shape[0] if len(shape) else int(result is not None)
    if count != player_count:
        raise InputError(
            f"The game has {player_count} players, and the number of payoffs that the utility returned is {count}; "
            "return a tuple with one payoff per player."
        )
    return [result[player] for player in players]
