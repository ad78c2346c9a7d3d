"""Runs plain Python, with its `if`, `min` and `max`, on many profiles at once.

Each action is passed as `Lanes`, which acts as one number and holds many. When the code asks a question on which the
lanes disagree, the call is dropped, and made again for each side. Lanes allow nothing but elementwise operations, so
code that could tell them from a float fails, and never gets a wrong answer.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from sisams_tf.core.spaces import Array

_FEW = 16
"""So few profiles are quicker one at a time."""
_LOGICAL = (np.bitwise_and, np.bitwise_or, np.bitwise_xor, np.invert)


class _Fork(BaseException):
    """Carries each lane's answer, and gets through the utility's own `except Exception`."""


class Lanes(NDArrayOperatorsMixin):
    def __init__(self, values: Array) -> None:
        self.values = values

    def __bool__(self) -> bool:
        answers = self.values.astype(bool)
        if answers.any() and not answers.all():
            raise _Fork(answers)
        return bool(answers[0])

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("an action cannot go into an array here")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        # `out` is ignored for lanes, because `total += x` makes a new float and leaves the old one alone.
        if method != "__call__" or options or ufunc.nout != 1 or not all(isinstance(own, Lanes) for own in out):
            return NotImplemented
        values = [_values(item) for item in inputs]
        if ufunc not in _LOGICAL:  # Python adds True and True to 2
            values = [own.astype(float) if getattr(own, "dtype", None) == np.bool_ else own for own in values]
        return Lanes(ufunc(*values))

    def __array_function__(self, function: Callable[..., Any], _: Any, args: Any, kwargs: Any) -> Any:
        if (function, len(args)) not in ((np.where, 3), (np.clip, 3)) or kwargs:
            return NotImplemented
        return Lanes(function(*map(_values, args)))


def _values(item: Any) -> Any:
    if isinstance(item, Lanes):
        return item.values
    if np.ndim(item):
        raise TypeError("an action cannot be combined with an array here")
    return item


def by_branch(
    call: Callable[[list[Lanes]], Sequence[Any]], profiles: Array, singly: Callable[[Array], Array] | None
) -> Array:
    """`[players, count]` for `[count, players]`. `singly` takes small groups, and branches that lanes cannot run."""
    payoffs, pending = np.empty(profiles.shape[::-1]), [np.arange(len(profiles))]
    while pending:
        rows = pending.pop()
        if singly is None or len(rows) > _FEW:
            try:
                for player, payoff in enumerate(call([Lanes(column[rows]) for column in profiles.T])):
                    payoffs[player, rows] = _values(payoff)
                continue
            except _Fork as fork:
                pending += [rows[fork.args[0]], rows[~fork.args[0]]]
                continue
            except Exception:
                if singly is None:
                    raise
        payoffs[:, rows] = singly(profiles[rows])
    return payoffs
