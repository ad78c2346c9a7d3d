"""A game: one action space for each player, and a utility."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from sisams_tf.core.errors import InputError
from sisams_tf.core.spaces import Array, Space

MAX_PLAYERS = 64
MAX_DIMENSION = 1000


def _takes_seed(function: Callable[..., Any]) -> bool:
    try:
        return "seed" in inspect.signature(function).parameters
    except (TypeError, ValueError):
        return False


class Game:
    """A simultaneous-move game with continuous actions.

    Args:
        spaces: each player's action space.
        utility: takes one tensor per player and returns one payoff per player. Leading axes broadcast, and it
            follows its inputs' dtype. If it has an argument named `seed` it is stochastic: each call is one draw,
            and players maximise the mean.
        smooth: False if the payoffs have jumps or kinks.
        black_box: True if the utility takes and returns NumPy arrays.
        vectorized: False if the utility can take only one profile at a time.
        exact_cdf: a known equilibrium's distribution function, to draw beside one-dimensional strategies.

    >>> from sisams_tf import Box
    >>> duopoly = Game([Box(0, 100)] * 2, lambda x, y: (x * (90 - x - y), y * (90 - x - y)))
    >>> duopoly.players, duopoly.utility(30, 30)
    (2, (900, 900))
    """

    def __init__(
        self,
        spaces: Sequence[Space],
        utility: Callable[..., Any],
        *,
        smooth: bool = True,
        black_box: bool = False,
        vectorized: bool = True,
        exact_cdf: Callable[[int, Array], Array] | None = None,
    ) -> None:
        if not isinstance(spaces, Sequence) or not spaces:
            raise InputError("A game needs a list with one space per player, such as [Box(0, 1), Box(0, 1)].")
        if len(spaces) > MAX_PLAYERS:
            raise InputError(f"The game has {len(spaces)} players; the limit is {MAX_PLAYERS}, so use fewer.")
        for player, space in enumerate(spaces):
            if not isinstance(space, Space):
                raise InputError(f"Player {player}'s space is {space!r}; use Box, Simplex, Sphere, Ball or Product.")
            if space.dim > MAX_DIMENSION:
                raise InputError(
                    f"Player {player}'s action has {space.dim} coordinates; the limit is {MAX_DIMENSION}, so use fewer."
                )
        if not callable(utility):
            raise InputError(f"The utility is {utility!r}; give a function that takes one action per player.")
        self.spaces = tuple(spaces)
        self.utility = utility
        self.smooth = smooth
        self.black_box = black_box
        self.vectorized = vectorized
        self.exact_cdf = exact_cdf
        self.stochastic = _takes_seed(utility)
        self._survey: Any = None  # kept here so that compiled code lives exactly as long as its game

    @property
    def players(self) -> int:
        return len(self.spaces)

    @classmethod
    def zero_sum(cls, spaces: Sequence[Space], payoff: Callable[..., Any], **options: Any) -> "Game":
        """A two-player game in which the first player gets `payoff` and the second gets its negative.

        >>> from sisams_tf import Box
        >>> Game.zero_sum([Box(-1, 1)] * 2, lambda x, y: (x - y) ** 2).utility(1, -1)
        (4, -4)
        """

        def utility(x: Any, y: Any, **seed: Any) -> tuple[Any, Any]:
            first = payoff(x, y, **seed)
            if isinstance(first, tuple | list):
                raise InputError("Game.zero_sum takes player 0's payoff alone; return one payoff, or use Game.")
            return first, -first

        game = cls(spaces, utility, **options)
        if game.players != 2:
            raise InputError(f"Game.zero_sum needs 2 spaces and got {game.players}; use Game for other numbers.")
        game.stochastic = _takes_seed(payoff)
        return game

    def __repr__(self) -> str:
        return f"Game({list(self.spaces)})"
