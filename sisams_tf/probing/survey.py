"""Everything that is checked and measured about a game before it is solved or graded."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array, Space
from sisams_tf.probing import smoothness, structure
from sisams_tf.probing.checks import checked_utility, finite_payoffs
from sisams_tf.probing.probes import probe_points
from sisams_tf.probing.scale import measure_ranges

T = TypeVar("T")
_MAX_CACHED = 16
"""Compiled models kept for one game. Each holds tens of megabytes, and a sweep can ask for any number."""
_FLOAT32_ERROR, _FLOAT32_SHARE = 1e-5, 0.9
"""Steps need payoffs to this share of the range, at this share of the profiles; rounding moves the rest over ties."""


class Survey:
    """A checked game with its measurements. Compiled code is cached here, so a second solve compiles nothing."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.notices: list[str] = []
        self._cache: dict[Hashable, Any] = {}
        self.utility = utility = checked_utility(game)
        self.fingerprint = self.take_fingerprint()
        self.ranges = measure_ranges(utility, game.spaces)
        rng, probes = np.random.default_rng(0), probe_points(game.spaces)
        with np.errstate(all="ignore"):  # isolated NaN payoffs are allowed
            self.smooth = game.smooth and not self.notify(smoothness.find_jump(utility, self.ranges, rng))
            self.differentiable = (
                self.smooth
                and not game.black_box
                and not self.notify(smoothness.find_missing_gradient(utility, self.ranges, rng))
            )
            payoffs, notice = finite_payoffs(utility, probes)
            self.singular = self.notify(notice) or (
                self.differentiable and self.notify(smoothness.find_singular_gradient(utility, probes))
            )
            self.curvatures = smoothness.measure_curvatures(utility, self.ranges, rng)
            self.asymmetry = structure.find_asymmetry(utility, self.ranges)
            self.zero_sum_units = structure.zero_sum_units(utility, self.ranges)
        self.fits_float32 = self._fits_float32(probes, payoffs)
        self.use_xla = not game.black_box

    def notify(self, notice: str | None) -> bool:
        """Logs a notice, once. Returns whether there was one."""
        if notice and notice not in self.notices:
            self.notices.append(notice)
            logger.warning(notice)
        return bool(notice)

    def take_fingerprint(self) -> Array:
        """Payoffs at fixed profiles, which tell one game from another whatever its source code looks like."""
        return finite_payoffs(self.utility, probe_points(self.game.spaces))[0]

    def ranges_within(self, windows: Sequence[Space]) -> Array:
        """Payoff ranges; for unbounded spaces, over the given windows."""
        if all(space.bounded for space in self.game.spaces):
            return self.ranges
        return measure_ranges(self.utility, windows)

    def regret_units(self, ranges: Array) -> Array:
        """The units in which players' regrets are added up: those that make the sum convex, or else `ranges`."""
        return ranges if self.zero_sum_units is None else self.zero_sum_units

    def _fits_float32(self, probes: Sequence[Array], payoffs: Array) -> bool:
        if self.game.black_box or self.game.stochastic:  # noise differs between dtypes, so it cannot be compared
            return False
        try:
            rounded = self.utility.arrays([rows[None].astype(np.float32) for rows in probes])[:, 0]
        except Exception:  # float64 constants: such a utility simply runs in float64
            return False
        close = np.abs(rounded - payoffs) <= _FLOAT32_ERROR * self.ranges[:, None]
        return bool(
            close.mean() > _FLOAT32_SHARE
            and self.ranges.min() > 1e-20
            and (self.singular or np.isfinite(rounded).all())
        )

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, remembered under `key` until many newer things have pushed it out."""
        self._cache[key] = self._cache.pop(key) if key in self._cache else build()
        if len(self._cache) > _MAX_CACHED:
            del self._cache[next(iter(self._cache))]
        result: T = self._cache[key]
        return result


def survey_of(game: Game) -> Survey:
    """The game's survey, made again if its payoffs have changed, say through a variable that the utility reads."""
    if not isinstance(game, Game):
        raise InputError(f"Expected a Game and got {type(game).__name__}; build one with Game(spaces, utility).")
    known: Survey | None = game._survey
    if known is None or not np.array_equal(known.fingerprint, known.take_fingerprint()):
        known = game._survey = Survey(game)
    return known
