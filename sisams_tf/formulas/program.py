"""Turns a formula into a short list of array ops, with coordinates on the first axis and the batch on the last.

A processor's vector registers run along the last axis. Users put their few coordinates there, which leaves the
registers nearly empty. Here terms of one pattern, such as the fields of a sum, become one op on
`[terms, *batch]`, and all slicing happens on the actions, before they are broadcast against each other.
"""

import abc
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.formulas.terms import REDUCTIONS, Term, TooLarge


class Arithmetic(abc.ABC):
    """What a program computes with. Each value has three axes: terms, and two of the batch. Any may have length 1."""

    @abc.abstractmethod
    def constant(self, numbers: Array) -> Any: ...

    @abc.abstractmethod
    def variable(self, index: int, variable: Any) -> Any:
        """The value of one of the formula's variables, flattened along the first axis."""

    @abc.abstractmethod
    def take(self, value: Any, rows: slice | Array) -> Any: ...

    @abc.abstractmethod
    def apply(self, op: str, *values: Any) -> Any: ...

    @abc.abstractmethod
    def reduce(self, op: str, value: Any) -> Any:
        """Along the first axis, which stays."""


class Instruction(NamedTuple):
    op: str
    inputs: tuple[int, ...]
    """The places of earlier instructions."""
    owner: int = 0
    """The player or the variable that a leaf reads."""
    leaves: Any = None
    """The rows that it reads, as a slice or an array; or a constant's numbers, `[terms, 1, 1]`."""


def _leaf(terms: Sequence[Term]) -> Instruction:
    op, values = terms[0].op, np.array([term.value for term in terms])
    if op == "Constant":
        return Instruction(op, (), leaves=values.reshape(-1, 1, 1))
    rows = values[:, 1]
    return Instruction(op, (), values[0, 0], slice(rows[0], rows[-1] + 1) if (np.diff(rows) == 1).all() else rows)


class Program:
    """Each output is terms of one pattern. Raises TooLarge if they would take more than `most` instructions.

    Unless it is `grouped`, each term of a sum gets instructions of its own.
    """

    def __init__(
        self,
        outputs: Sequence[tuple[Term, ...]],
        variables: Sequence[Any],
        most: int | None = None,
        grouped: bool = True,
    ) -> None:
        self.variables, self._most, self._grouped = variables, most, grouped
        self._schedules: dict[tuple[int, ...], list[tuple[int, set[int]]]] = {}
        self.instructions: list[Instruction] = []
        self._places: dict[tuple[Term, ...], int] = {}
        try:
            self.outputs = [self._place(terms) for terms in outputs]
        except RecursionError:
            raise TooLarge("too long a chain of ops") from None
        self.rows = sum(map(len, self._places))
        """About how many terms it computes."""
        self._places.clear()

    def run(self, arithmetic: Arithmetic, actions: Sequence[Any], outputs: Sequence[int]) -> list[Any]:
        """These outputs, `[terms, *batch]` each, for actions of shape `[dim, *batch]`."""
        wanted, values = tuple(self.outputs[output] for output in outputs), {}
        for place, spent in self._schedule(wanted):
            op, inputs, owner, leaves = self.instructions[place]
            if op == "Constant":
                values[place] = arithmetic.constant(leaves)
            elif not inputs:
                whole = actions[owner] if op == "Action" else arithmetic.variable(owner, self.variables[owner])
                values[place] = arithmetic.take(whole, leaves)
            elif op in REDUCTIONS:
                values[place] = arithmetic.reduce(op, values[inputs[0]])
            else:
                values[place] = arithmetic.apply(op, *[values[own] for own in inputs])
            for own in spent:
                del values[own]
        return [values[place] for place in wanted]

    def _schedule(self, wanted: tuple[int, ...]) -> list[tuple[int, set[int]]]:
        """The instructions that these need, each with the values that nothing needs after it."""
        if wanted not in self._schedules:
            needed, backward = set(wanted), []
            for place in reversed(range(len(self.instructions))):
                if place in needed:
                    backward.append((place, set(self.instructions[place].inputs) - needed))
                    needed.update(self.instructions[place].inputs)
            self._schedules[wanted] = backward[::-1]
        return self._schedules[wanted]

    def _place(self, terms: tuple[Term, ...]) -> int:
        """Where these terms of one pattern are computed. Copies of a single term are left to broadcasting."""
        first = terms[0]
        terms = (first,) if len(set(terms)) == 1 else terms
        if terms not in self._places:
            if first.op in REDUCTIONS:
                parts = self._sums_of_like_terms(first) if len(terms) == 1 and self._grouped else self._arguments(terms)
                place = functools.reduce(lambda a, b: self._add(Instruction(REDUCTIONS[first.op], (a, b))), parts)
            else:
                place = self._add(Instruction(first.op, tuple(self._arguments(terms))) if first.args else _leaf(terms))
            self._places[terms] = place
        return self._places[terms]

    def _arguments(self, terms: tuple[Term, ...]) -> list[int]:
        return [self._place(column) for column in zip(*(term.args for term in terms), strict=True)]

    def _sums_of_like_terms(self, reduction: Term) -> list[int]:
        groups: dict[int, list[Term]] = {}
        for term in reduction.args:
            groups.setdefault(term.pattern, []).append(term)
        parts = []
        for group in groups.values():
            if len(set(group)) == 1:
                parts += [self._place((group[0],))] * len(group)
            else:
                parts.append(self._add(Instruction(reduction.op, (self._place(tuple(group)),))))
        return parts

    def _add(self, instruction: Instruction) -> int:
        if len(self.instructions) == self._most:
            raise TooLarge("too many unlike terms")
        self.instructions.append(instruction)
        return len(self.instructions) - 1
