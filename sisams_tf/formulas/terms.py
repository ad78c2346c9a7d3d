"""The formula of one profile's payoffs. Every term is a single number, so no trace of the user's axes is left."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

REDUCTIONS = {"Sum": "AddV2", "Prod": "Mul", "Max": "Maximum", "Min": "Minimum"}
"""Ops of any number of arguments, each with the op that joins two."""
_MOST_TERMS = 50_000
"""Reading more would take longer than a better layout saves."""
_DEEPEST = 1000
"""Each link of a chain is an instruction of its own. This stops a simulator's trace within its first steps."""


class Unreadable(Exception):
    """The graph holds something that a formula cannot express. The message names it."""


class TooLarge(Unreadable):
    """The formula would cost more to build, or to run, than it could save."""


@dataclasses.dataclass(frozen=True, eq=False, slots=True)
class Term:
    """`op` is one of `FUNCTIONS` or `REDUCTIONS`, or a leaf. A leaf's `value` is

    Constant    the number, or a truth value
    Action      (player, coordinate)
    Variable    (index in the formula's variables, flat position)
    """

    op: str
    args: tuple["Term", ...]
    value: Any
    pattern: int
    """The same for terms that differ only in their coordinates and constants, which one array op can compute."""
    depth: int
    """The longest chain of ops that leads to it. Adding to a running total does not count."""


class Terms:
    """Makes terms. Equal ones are one object, so shared work shows as identity."""

    def __init__(self, most: int = _MOST_TERMS) -> None:
        self._most, self._deepest = most, 0
        self._terms: dict[Hashable, Term] = {}
        self._patterns: dict[Hashable, int] = {}
        self.zero, self.one = self.leaf("Constant", 0.0), self.leaf("Constant", 1.0)

    def leaf(self, op: str, value: Any) -> Term:
        return self._made(op, (), value, isinstance(value, bool) if op == "Constant" else value[0])

    def apply(self, op: str, *args: Term) -> Term:
        if op in REDUCTIONS and len(args) == 1:
            return args[0]
        if op == "Mul" and self.one in args:
            return args[args[0] is self.one]
        if op == "AddV2" and self.zero in args:
            return args[args[0] is self.zero]
        if op == "Mul" and self.zero in args and "Action" in (args[0].op, args[1].op):  # any other may be infinite
            return self.zero
        return self._made(op, args, None, tuple(arg.pattern for arg in args))

    def require_room(self, count: int) -> None:
        if len(self._terms) + count > self._most:
            raise TooLarge(f"more than {self._most:,} terms")
        if self._deepest > _DEEPEST:
            raise TooLarge(f"a chain of more than {_DEEPEST:,} ops")

    def _made(self, op: str, args: tuple[Term, ...], value: Any, kind: Hashable) -> Term:
        key = (op, args, repr(value))  # which tells -0.0 from 0.0, and True from 1.0
        if key not in self._terms:
            depth = max([arg.depth for arg in args], default=0) + (op not in ("AddV2", "Sub"))
            self._terms[key] = Term(op, args, value, self._patterns.setdefault((op, kind), len(self._patterns)), depth)
            self._deepest = max(self._deepest, depth)
        return self._terms[key]


class Formula(NamedTuple):
    terms: Terms
    payoffs: Sequence[Term]
    variables: Sequence[Any]
    """The `tf.Variable`s that it reads. Their values are not part of it."""
