"""A term with Python's operators, so that formulas are written as on paper, and NumPy can hold them in its arrays."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from sisams_tf.formulas.terms import Term, Terms


def _operator(op: str, is_reflected: bool = False) -> Callable[["Symbol", Any], "Symbol"]:
    def method(self: "Symbol", other: Any) -> "Symbol":
        if not isinstance(other, Symbol | numbers.Real):
            return NotImplemented
        return self.lifted(other).to(op, self) if is_reflected else self.to(op, other)

    return method


class Symbol:
    __slots__ = ("term", "terms")

    def __init__(self, terms: Terms, term: Term) -> None:
        self.terms, self.term = terms, term

    def to(self, op: str, *others: Any) -> "Symbol":
        return Symbol(self.terms, self.terms.apply(op, self.term, *[self.lifted(own).term for own in others]))

    def lifted(self, value: Any) -> "Symbol":
        if isinstance(value, Symbol):
            return value
        number = bool(value) if isinstance(value, bool | np.bool_) else float(value)
        return Symbol(self.terms, self.terms.leaf("Constant", number))

    __add__, __radd__ = _operator("AddV2"), _operator("AddV2", True)
    __sub__, __rsub__ = _operator("Sub"), _operator("Sub", True)
    __mul__, __rmul__ = _operator("Mul"), _operator("Mul", True)
    __truediv__, __rtruediv__ = _operator("RealDiv"), _operator("RealDiv", True)

    def __neg__(self) -> "Symbol":
        return self.to("Neg")

    def where(self, condition: "Symbol") -> "Symbol":
        return condition.to("SelectV2", self, 0)
