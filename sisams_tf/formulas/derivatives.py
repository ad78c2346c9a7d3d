"""The gradient of a term, as more terms. It goes backward through the formula, and splits ties as TensorFlow does."""

import math
from collections.abc import Callable, Container, Iterator

from sisams_tf.formulas.algebra import Symbol
from sisams_tf.formulas.terms import Term, Terms, Unreadable

FLAT = {"Sign", "Floor", "Ceil", "Round", "Rint", "FloorDiv", "StopGradient", "IsFinite", "IsNan", "IsInf"}
FLAT |= {"Equal", "NotEqual", "Greater", "GreaterEqual", "Less", "LessEqual", "LogicalAnd", "LogicalOr", "LogicalNot"}


def _extreme(g: Symbol, y: Symbol, *args: Symbol) -> list[Symbol]:
    marks = [g.lifted(1).where(arg.to("Equal", y)) for arg in args]
    share = g / marks[0].to("Sum", *marks[1:])
    return [share * mark for mark in marks]


def _fixed(parameter: Symbol) -> float:
    if parameter.term.op != "Constant":
        raise Unreadable("a distribution whose shape is not constant")
    return float(parameter.term.value)


def _gamma_density(a: float, x: Symbol) -> Symbol:
    return (x.lifted(a - 1).to("Xlogy", x) - x - math.lgamma(a)).to("Exp")


def _beta_density(a: float, b: float, x: Symbol) -> Symbol:
    scale = math.exp(math.lgamma(a + b) - math.lgamma(a) - math.lgamma(b))
    return x.to("Pow", a - 1) * (1 - x).to("Pow", b - 1) * scale


_RULES: dict[str, Callable[..., list[Symbol | None] | list[Symbol]]] = {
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
    "Ndtri": lambda g, y, a: [g * ((y * y * 0.5).to("Exp") * math.sqrt(2 * math.pi))],
    "Igamma": lambda g, y, a, x: [None, g * _gamma_density(_fixed(a), x)],
    "Betainc": lambda g, y, a, b, x: [None, None, g * _beta_density(_fixed(a), _fixed(b), x)],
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
            given = [Symbol(terms, each) for each in (terms.apply("Sum", *parts[term]), term, *term.args)]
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
