"""What the loop asks of a method."""

import abc
import dataclasses
from typing import ClassVar, Generic, TypeVar

from sisams_tf.solver.attempt import Status
from sisams_tf.solver.round import Round

S = TypeVar("S")


class Method(abc.ABC, Generic[S]):
    """A way to move or to check a profile. `S` is its own state: a dataclass of numbers, arrays and lists of them."""

    name: ClassVar[str]
    """Labels its rounds in the progress and in TensorBoard. No two methods of a plan share one."""
    takes: ClassVar[tuple[Status, ...]]
    """It is offered a round only when the profile has one of these statuses."""
    iterations: ClassVar[int] = 1
    """What a round of it adds to the iteration count, beside any SISAMS steps."""

    @abc.abstractmethod
    def init(self) -> S:
        """Its state at the start of an attempt."""

    @abc.abstractmethod
    def step(self, this: Round, state: S) -> S | None:
        """Takes this round and returns its next state, or returns None, with nothing changed, to let others try."""


@dataclasses.dataclass(frozen=True)
class NoState:
    pass


class Stateless(Method[NoState]):
    """A method that needs only what the attempt shares."""

    def init(self) -> NoState:
        return NoState()
