"""The time limit of one call, and how far past it each kind of work may run."""

import contextlib
from time import monotonic

from sisams_tf.core.interrupts import deadline

_WORK_GRACE, _VERDICT_GRACE = (0.05, 2.0), (0.15, 4.0)
"""A share of the limit, and seconds. Writing the result then still fits in the promised 20% and 5 seconds."""


class Clock:
    """It starts when it is made. `earlier` is what a resumed run had already spent."""

    def __init__(self, limit: float) -> None:
        self.limit, self.earlier, self._began = limit, 0.0, monotonic()

    def seconds(self) -> float:
        return self.earlier + monotonic() - self._began

    def is_up(self) -> bool:
        return self.seconds() > self.limit

    def for_work(self) -> contextlib.AbstractContextManager[None]:
        return self._until(*_WORK_GRACE)

    def for_verdict(self) -> contextlib.AbstractContextManager[None]:
        return self._until(*_VERDICT_GRACE)

    def _until(self, share: float, seconds: float) -> contextlib.AbstractContextManager[None]:
        return deadline(max(self.limit, self.earlier) + share * self.limit + seconds - self.seconds())
