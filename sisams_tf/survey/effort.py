"""How hard to try. Code states each of its sizes beside itself, and `Effort` picks the value that suits the game."""

import dataclasses
from typing import Any, Generic, Literal, TypedDict, TypeVar, Unpack, cast

from sisams_tf.utilities.budget import Budget

T = TypeVar("T")
Trait = Literal["few_calls", "singly", "black_box", "noisy", "jumps", "finite"]


class _Cases(TypedDict, total=False):
    few_calls: Any
    """A black box whose budget has no room for whole tables of payoffs in every round."""
    singly: Any
    """Each profile is a call in Python."""
    black_box: Any
    noisy: Any
    jumps: Any
    """Or declared kinks."""
    finite: Any
    """No coordinate of any action is continuous."""


class Size(Generic[T]):
    """A count, a precision or a choice: its `usual` value, and others for games with certain traits.

    The first case that applies wins, and may be a `Size` itself. As a black box's calls get fewer, a count falls from
    `usual` toward `least`.

    >>> draws = Size(64, noisy=Size(16, least=2))
    >>> [Effort(traits, Budget(cost))(draws) for traits, cost in [(set(), 0), ({"noisy"}, 0), ({"noisy"}, 1)]]
    [64, 16, 2]
    """

    def __init__(self, usual: T, least: float | None = None, **cases: Unpack[_Cases]) -> None:
        self.usual, self.least, self.cases = usual, least, cases


@dataclasses.dataclass(frozen=True)
class Effort:
    traits: set[Trait]
    budget: Budget

    def __call__(self, size: Size[T]) -> T:
        for trait, value in size.cases.items():
            if trait in self.traits:
                return cast(T, self(value) if isinstance(value, Size) else value)
        return size.usual if size.least is None else cast(T, self.budget.afford(cast(int, size.usual), size.least))
