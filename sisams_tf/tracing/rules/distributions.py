"""The common distributions of `scipy.stats`. They are known by name, since that module takes long to import."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sisams_tf.tracing.border import real
from sisams_tf.tracing.rules.elementwise import choose
from sisams_tf.tracing.stand_ins import FLOAT, RULES, Traced, cast, rule, stand_in, traced
from sisams_tf.tracing.state import Untraceable


class _Law(NamedTuple):
    """In standard form. Each function takes a point within the ends, and then the shapes."""

    pdf: Callable[..., Any]
    cdf: Callable[..., Any]
    low: Any = -math.inf
    high: Any = math.inf
    ppf: Callable[..., Any] | None = None


def _bell(z: Any) -> Any:
    return np.exp(z * z / -2) / math.sqrt(2 * math.pi)


def _gamma_pdf(z: Any, a: Any) -> Any:
    return z ** (a - 1) * np.exp(-z - special.gammaln(a))


def _student_pdf(z: Any, df: Any) -> Any:
    return (1 + z * z / df) ** ((df + 1) / -2) / (np.sqrt(df) * special.beta(0.5, df / 2))


def _mass(a: Any, b: Any) -> Any:
    return special.ndtr(b) - special.ndtr(a)


_LAWS = {
    "norm": _Law(_bell, special.ndtr, ppf=special.ndtri),
    "uniform": _Law(np.ones_like, lambda z: z, 0, 1, lambda p: p),
    "expon": _Law(lambda z: np.exp(-z), lambda z: -np.expm1(-z), 0, ppf=lambda p: -np.log1p(-p)),
    "logistic": _Law(lambda z: special.expit(z) * special.expit(-z), special.expit, ppf=special.logit),
    "laplace": _Law(lambda z: np.exp(-abs(z)) / 2, lambda z: choose(z > 0, 1 - np.exp(-z) / 2, np.exp(z) / 2)),
    "cauchy": _Law(lambda z: 1 / (math.pi * (1 + z * z)), lambda z: 0.5 + np.arctan(z) / math.pi),
    "gumbel_r": _Law(lambda z: np.exp(-z - np.exp(-z)), lambda z: np.exp(-np.exp(-z))),
    "rayleigh": _Law(lambda z: z * np.exp(z * z / -2), lambda z: -np.expm1(z * z / -2), 0),
    "halfnorm": _Law(lambda z: 2 * _bell(z), lambda z: special.erf(z / math.sqrt(2)), 0),
    "lognorm": _Law(
        lambda z, s: choose(z > 0, _bell(np.log(z) / s) / (s * z), 0.0),
        lambda z, s: special.ndtr(np.log(z) / s),
        0,
        ppf=lambda p, s: np.exp(s * special.ndtri(p)),
    ),
    "weibull_min": _Law(lambda z, c: c * z ** (c - 1) * np.exp(-(z**c)), lambda z, c: -np.expm1(-(z**c)), 0),
    "pareto": _Law(lambda z, b: b * z ** (-b - 1), lambda z, b: 1 - z**-b, 1),
    "gamma": _Law(_gamma_pdf, lambda z, a: special.gammainc(a, z), 0),
    "chi2": _Law(lambda z, df: _gamma_pdf(z / 2, df / 2) / 2, lambda z, df: special.gammainc(df / 2, z / 2), 0),
    "beta": _Law(
        lambda z, a, b: z ** (a - 1) * (1 - z) ** (b - 1) / special.beta(a, b),
        lambda z, a, b: special.betainc(a, b, z),
        0,
        1,
    ),
    "t": _Law(_student_pdf, lambda z, df: special.stdtr(df, z)),
    "triang": _Law(
        lambda z, c: choose(z < c, 2 * z / c, 2 * (1 - z) / (1 - c)),
        lambda z, c: choose(z < c, z * z / c, 1 - (1 - z) ** 2 / (1 - c)),
        0,
        1,
    ),
    "truncnorm": _Law(
        lambda z, a, b: _bell(z) / _mass(a, b),
        lambda z, a, b: _mass(a, z) / _mass(a, b),
        lambda a, b: a,
        lambda a, b: b,
    ),
}
_MASSES: dict[str, Callable[..., Any]] = {
    "poisson": lambda k, mu: mu**k * np.exp(-mu - special.gammaln(k + 1)),
    "binom": lambda k, n, p: special.binom(n, k) * p**k * (1 - p) ** np.maximum(n - k, 0),
}


@dataclasses.dataclass(frozen=True)
class Frozen:
    """A distribution with parameters that the actions decide."""

    family: Any
    args: Sequence[Any]
    kwds: dict[str, Any]

    def __getattr__(self, method: str) -> Any:
        return functools.partial(_of_frozen, self, method)


def is_distribution(value: Any) -> bool:
    return type(value).__module__.startswith("scipy.stats") and (hasattr(value, "shapes") or hasattr(value, "dist"))


def call(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    if (owner := getattr(function, "__self__", None)) is None:
        return Frozen(function, args, kwargs)
    if hasattr(owner, "dist"):
        return _of_frozen(Frozen(owner.dist, owner.args, owner.kwds), function.__name__, *args, **kwargs)
    return _of_frozen(Frozen(owner, args[1:], kwargs), function.__name__, args[0])


def _of_frozen(frozen: Frozen, method: str, point: Any) -> Any:
    name, names = frozen.family.name, (frozen.family.shapes or "").replace(",", " ").split()
    given = {"loc": 0.0, "scale": 1.0, **dict(zip([*names, "loc", "scale"], frozen.args, strict=False)), **frozen.kwds}
    point, loc, scale, *shapes = map(_floats, (point, *(given[own] for own in ("loc", "scale", *names))))
    if name in _MASSES:
        result = _discrete(_MASSES[name], method.removeprefix("log"), real(point - loc), shapes)
    elif name not in _LAWS:
        raise Untraceable(f"the distribution {name} has no rule")
    elif method == "ppf" and (quantile := _LAWS[name].ppf):
        result = loc + scale * quantile(point, *shapes)
    else:
        result = _continuous(_LAWS[name], method.removeprefix("log"), (point - loc) / scale, scale, shapes)
    result = traced(np.log(result) if method.startswith("log") else result)
    return stand_in(result.contents, FLOAT)


rule(_of_frozen, always=True)(_of_frozen)


def _floats(value: Any) -> Any:
    return Traced(cast(traced(value), FLOAT).data, FLOAT)


def _continuous(law: _Law, method: str, z: Any, scale: Any, shapes: list[Any]) -> Any:
    low, high = (end(*shapes) if callable(end) else end for end in (law.low, law.high))
    ends = [None if isinstance(end, float) and math.isinf(end) else end for end in (low, high)]
    inside = _floats(RULES[np.clip](z, *ends))
    if method not in ("pdf", "cdf", "sf"):
        raise Untraceable("only the pdf, cdf and sf have rules")
    result = law.pdf(inside, *shapes) / scale if method == "pdf" else law.cdf(inside, *shapes)
    if ends[0] is not None:  # the cdf too, since its formula may have no slope at the end
        result = choose(z >= low if method == "pdf" else z > low, result, 0.0)
    if ends[1] is not None and method == "pdf":
        result = choose(z <= high, result, 0.0)
    return 1 - result if method == "sf" else result


def _discrete(mass: Callable[..., Any], method: str, counts: Any, shapes: list[Any]) -> Any:
    if method == "pmf":
        return mass(_floats(counts), *shapes)
    if method not in ("cdf", "sf"):
        raise Untraceable("only the pmf, cdf and sf have rules")
    below = sum(choose(k <= counts, mass(_floats(k), *shapes), 0.0) for k in range(int(np.max(counts)) + 1))
    return 1 - below if method == "sf" else below
