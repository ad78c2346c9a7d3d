"""What is known so far about one player's best payoff: an action that reaches so much, and a ceiling."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from sisams_tf.core.spaces import Array, Space
from sisams_tf.proofs.intervals import ROUNDING

SHARE_OF_REGRET = 1e-3
"""A regret above the tolerance is pinned down to this share of itself."""
_ROUNDINGS = 8
"""No enclosure comes closer to the truth than a few widths of the enclosure of a point."""


@dataclasses.dataclass
class Bracket:
    """The profile earns between `earned[0]` and `earned[1]`, and `allowed` is the regret that counts as none."""

    space: Space
    payoffs: Callable[[Array], Array]
    """Of `[count, dim]` actions, in plain floating point. They guide the search, and no bound rests on them."""
    earned: tuple[float, float]
    allowed: float
    action: Array
    best: float = -math.inf
    ceiling: float = math.inf
    grid_action: Array | None = None
    """The best on a grid, from which a climb can go on."""
    stuck_at: Array | None = None
    """Where the ceiling could not be lowered."""

    def offer(self, points: Array) -> None:
        points = self.space.project(points)
        if (values := self.payoffs(points)).max() > self.best:
            self.action, self.best = points[values.argmax()], float(values.max())

    @property
    def goal(self) -> float:
        """A ceiling that is low enough."""
        (low, high), best = self.earned, max(self.best, self.earned[1])
        within = low + self.allowed - 4 * ROUNDING * (abs(low) + self.allowed)
        wanted = within if best <= within else best + SHARE_OF_REGRET * (best - low)
        return max(wanted, best + _ROUNDINGS * (high - low))

    @property
    def is_over(self) -> bool:
        return self.ceiling <= self.goal < math.inf

    @property
    def regret_bound(self) -> float:
        return max(0.0, float(np.nextafter(self.ceiling - self.earned[0], np.inf)))
