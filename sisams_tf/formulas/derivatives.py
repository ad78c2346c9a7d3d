"""The gradient of a term, as more terms. It goes backward through the formula, and splits ties as TensorFlow does."""

import math
from collections.abc import Callable, Container, Iterator

from sisams_tf.formulas.terms import Term, Terms

FLAT = {"Sign", "Floor", "Ceil", "Round", "Rint", "FloorDiv", "StopGradient", "IsFinite", "IsNan", "IsInf"}
FLAT |= {"Equal", "NotEqual", "Greater", "GreaterEqual", "Less", "LessEqual", "LogicalAnd", "LogicalOr", "LogicalNot"}


class _Algebra:
    """A term with Python's operators, so that the rules below read as they do in a table of derivatives."""

    def __init__(self, terms: Terms, term: Term) -> None:
        self.terms, self.term = terms, term

    def to(self, op: str, *others: "_Algebra | float") -> "_Algebra":
        return _Algebra(self.terms, self.terms.apply(op, self.term, *(self.lifted(own).term for own in others)))

    def lifted(self, value: "_Algebra | float") -> "_Algebra":
        return value if isinstance(value, _Algebra) else _Algebra(self.terms, self.terms.leaf("Constant", float(value)))

    def __add__(self, other: "_Algebra | float") -> "_Algebra":
        return self.to("AddV2", other)

    def __sub__(self, other: "_Algebra | float") -> "_Algebra":
        return self.to("Sub", other)

    def __rsub__(self, other: float) -> "_Algebra":
        return self.lifted(other) - self

    def __mul__(self, other: "_Algebra | float") -> "_Algebra":
        return self.to("Mul", other)

    def __truediv__(self, other: "_Algebra | float") -> "_Algebra":
        return self.to("RealDiv", other)

    def __neg__(self) -> "_Algebra":
        return self.to("Neg")

    def where(self, condition: "_Algebra") -> "_Algebra":
        return condition.to("SelectV2", self, 0)


def _extreme(g: _Algebra, y: _Algebra, *args: _Algebra) -> list[_Algebra]:
    marks = [g.lifted(1).where(arg.to("Equal", y)) for arg in args]
    share = g / marks[0].to("Sum", *marks[1:])
    return [share * mark for mark in marks]


_RULES: dict[str, Callable[..., list[_Algebra | None] | list[_Algebra]]] = {
    "AddV2": lambda g, y, a, b: [g, g],
    "Sub": lambda g, y, a, b: [g, -g],
    "Mul": lambda g, y, a, b: [g * b, g * a],
    "RealDiv": lambda g, y, a, b: [g / b, -(g * y / b)],
    "DivNoNan": lambda g, y, a, b: [g.to("DivNoNan", b), -(g * y).to("DivNoNan", b)],
    "FloorMod": lambda g, y, a, b: [g, -g * a.to("FloorDiv", b)],
    "Pow": lambda g, y, a, b: [g * b * a.to("Pow", b - 1), g * y * a.to("Log").where(a.to("Greater", 0))],
    "Xlogy": lambda g, y, a, b: [g * b.to("Log"), g * (a / b).where(a.to("NotEqual", 0))],
    "Atan2": lambda g, y, a, b: [g * b / (a * a + b * b), -g * a / (a * a + b * b)],
    "Maximum": lambda g, y, a, b: [g.where(a.to("GreaterEqual", b)), g.where(a.to("Less", b))],
    "Minimum": lambda g, y, a, b: [g.where(a.to("LessEqual", b)), g.where(a.to("Greater", b))],
    "SelectV2": lambda g, y, c, a, b: [None, g.where(c), c.to("SelectV2", 0, g)],
    "Sum": lambda g, y, *args: [g] * len(args),
    "Prod": lambda g, y, *args: [g.to("Prod", *args[:at], *args[at + 1 :]) for at in range(len(args))],
    "Max": _extreme,
    "Min": _extreme,
    "Neg": lambda g, y, a: [-g],
    "Abs": lambda g, y, a: [g * a.to("Sign")],
    "Relu": lambda g, y, a: [g.where(a.to("Greater", 0))],
    "Square": lambda g, y, a: [g * (a * 2)],
    "Sqrt": lambda g, y, a: [g / (y * 2)],
    "Rsqrt": lambda g, y, a: [g * (y * y * y * -0.5)],
    "Reciprocal": lambda g, y, a: [-g * (y * y)],
    "Exp": lambda g, y, a: [g * y],
    "Expm1": lambda g, y, a: [g * (y + 1)],
    "Log": lambda g, y, a: [g / a],
    "Log1p": lambda g, y, a: [g / (a + 1)],
    "Sigmoid": lambda g, y, a: [g * (y * (1 - y))],
    "Softplus": lambda g, y, a: [g * a.to("Sigmoid")],
    "Sin": lambda g, y, a: [g * a.to("Cos")],
    "Cos": lambda g, y, a: [-g * a.to("Sin")],
    "Tan": lambda g, y, a: [g * (y * y + 1)],
    "Sinh": lambda g, y, a: [g * a.to("Cosh")],
    "Cosh": lambda g, y, a: [g * a.to("Sinh")],
    "Tanh": lambda g, y, a: [g * (1 - y * y)],
    "Asin": lambda g, y, a: [g / (1 - a * a).to("Sqrt")],
    "Acos": lambda g, y, a: [-g / (1 - a * a).to("Sqrt")],
    "Atan": lambda g, y, a: [g / (a * a + 1)],
    "Asinh": lambda g, y, a: [g / y.to("Cosh")],
    "Acosh": lambda g, y, a: [g / y.to("Sinh")],
    "Atanh": lambda g, y, a: [g / (1 - a * a)],
    "Erf": lambda g, y, a: [g * ((-(a * a)).to("Exp") * (2 / math.sqrt(math.pi)))],
    "Erfc": lambda g, y, a: [g * ((-(a * a)).to("Exp") * (-2 / math.sqrt(math.pi)))],
    "Lgamma": lambda g, y, a: [g * a.to("Digamma")],
}
"""From the derivative g of the result in y = op(*args), its derivative in each argument."""


def gradient(terms: Terms, result: Term, player: int, dim: int) -> list[Term]:
    """One term for each of the player's coordinates."""
    own = [terms.leaf("Action", (player, coordinate)) for coordinate in range(dim)]
    order, moving = list(in_order(result)), set(own)
    for term in order:
        if term.op not in FLAT and not moving.isdisjoint(term.args):
            moving.add(term)
    parts: dict[Term, list[Term]] = {result: [terms.one]}
    for term in reversed(order):
        if term.args and term in moving and term in parts:
            given = [_Algebra(terms, each) for each in (terms.apply("Sum", *parts[term]), term, *term.args)]
            for arg, part in zip(term.args, _RULES[term.op](*given), strict=True):
                if part is not None and arg in moving:
                    parts.setdefault(arg, []).append(part.term)
    return [terms.apply("Sum", *parts.get(leaf, [terms.leaf("Constant", 0.0)])) for leaf in own]


def in_order(result: Term, done: Container[Term] = ()) -> Iterator[Term]:
    """Each term after its arguments, without going into those that are `done`."""
    seen, stack = {result}, [(result, iter(result.args))] * (result not in done)
    while stack:
        if (arg := next((own for own in stack[-1][1] if own not in seen and own not in done), None)) is None:
            yield stack.pop()[0]
        else:
            seen.add(arg)
            stack.append((arg, iter(arg.args)))
