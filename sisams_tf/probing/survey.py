"""Everything that is checked and measured about a game before it is solved or graded."""

import copy
import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array
from sisams_tf.probing import smoothness, structure
from sisams_tf.probing.arena import find_arena
from sisams_tf.probing.checks import explain, finite_payoffs
from sisams_tf.probing.context import without_tf32
from sisams_tf.probing.formula_utility import FormulaUtility
from sisams_tf.probing.graphs import find_fixed_draws
from sisams_tf.probing.probes import probe_points
from sisams_tf.probing.reading import Reading

T = TypeVar("T")
_MOST_COMPILED = 128
"""Pieces of compiled code kept for one game. Each holds megabytes, and a sweep can ask for any number."""
_MOST_PLAYERS_CHECKED_AT_ONCE = 3
"""For so few, checking the gradients costs little, and its notices come before any work."""
_FLOAT32_ERROR, _FLOAT32_SHARE = 1e-5, 0.9
"""Steps need payoffs to this share of the range, at this share of the profiles; rounding moves the rest over ties."""


def _when_needed(measure: Callable[["Survey"], T]) -> "functools.cached_property[T]":
    """A measurement that costs a call for each player, and that a pure equilibrium can do without."""
    return functools.cached_property(np.errstate(all="ignore")(measure))


class Survey:
    """A checked game with its measurements. Compiled code is cached here, so a second solve compiles nothing.

    Attributes:
        game: a copy of the game, whose spaces have their widths from where the best responses lie.
        written: the spaces as the user gave them.
        ranges: each player's range of payoffs where the best responses lie.
        whole_ranges: the same over the spaces as written.
        offsets: in a symmetric game, the constant that each player gets beyond player 0.
        rounding: the payoffs' irregularity on the finest scale, as a share of the range.
    """

    def __init__(self, game: Game, earlier: "Survey | None" = None) -> None:
        """`earlier` is given if only the utility's variables have changed since. Its code is kept."""
        self.game, self.written = copy.copy(game), game.spaces
        self.game._survey = self
        self.notices: list[str] = []
        self._cache: dict[Hashable, Any] = {}
        self._code: dict[Hashable, Any] = earlier._code if earlier else {}
        self._reading: Reading = earlier._reading if earlier else Reading(self.game)
        self.utility, graph = self._reading.utility(self.game), self._reading.graph
        self.notify(self._reading.notice)
        self.use_xla = graph is not None and not self.notify(find_fixed_draws(graph))
        self.reads_variables = graph is not None and bool(graph.variables)
        spaces, self.ranges, self.whole_ranges, notice = find_arena(self.utility)
        self.notify(notice)
        self.game.spaces = tuple(spaces)
        self._held = self._reading.held()
        self.probes = probe_points(self.utility, spaces)
        self.fingerprint = self._take_fingerprint()
        self.probe_payoffs, notice = finite_payoffs(self.utility, self.probes)
        self.has_isolated_nans = self.notify(notice)
        with np.errstate(all="ignore"):  # isolated NaN payoffs are allowed
            self.rounding = smoothness.measure_rounding(self.utility, spaces, self.ranges)
            self.smooth = game.smooth and not self.notify(
                smoothness.find_jump(self.utility, self.ranges, self.rounding, graph)
            )
            self.offsets = structure.find_offsets(self.utility, self.probes, self.ranges)
            self.asymmetry = structure.find_asymmetry(
                self.utility, self.probes, self.ranges, self.rounding, self.offsets
            )
        if game.players <= _MOST_PLAYERS_CHECKED_AT_ONCE:
            _ = self.singular

    @_when_needed
    def differentiable(self) -> bool:
        if not self.smooth or self.utility.black_box:
            return False
        return not self.notify(smoothness.find_missing_gradient(self.utility, self.ranges, self.rounding))

    @_when_needed
    def singular(self) -> bool:
        """Whether a payoff or a gradient is undefined at isolated actions."""
        return self.has_isolated_nans or (
            self.differentiable and self.notify(smoothness.find_singular_gradient(self.utility, self.probes))
        )

    @_when_needed
    def curvatures(self) -> Array:
        return smoothness.measure_curvatures(self.utility, self.ranges)

    @_when_needed
    def zero_sum_units(self) -> Array | None:
        return structure.zero_sum_units(self.utility, self.ranges)

    @_when_needed
    def sums_to_constant(self) -> bool:
        if self.game.players == 2:
            return self.zero_sum_units is not None
        return structure.sums_to_constant(self.utility, self.ranges)

    @_when_needed
    def fits_float32(self) -> bool:
        if self.utility.black_box or self.game.stochastic:  # noise differs between dtypes, so it cannot be compared
            return False
        try:
            rounded = self.utility.in_float32([rows[None] for rows in self.probes])[:, 0]
        except Exception:  # float64 constants: such a utility simply runs in float64
            return False
        close = np.abs(rounded - self.probe_payoffs) <= _FLOAT32_ERROR * self.ranges[:, None]
        return bool(
            close.mean() > _FLOAT32_SHARE
            and self.ranges.min() > 1e-20
            and (self.singular or np.isfinite(rounded).all())
        )

    @property
    def xla_serves_any_device(self) -> bool:
        """XLA reads a variable only on the device that holds it."""
        return self.use_xla and not self.reads_variables

    @without_tf32()
    def complete(self) -> None:
        """Takes the measurements that the SISAMS step reads, which cannot be taken while it is being traced."""
        _ = self.differentiable, self.singular, self.curvatures, self.zero_sum_units

    def formula(self, at_any_cost: bool) -> FormulaUtility:
        """The utility as a formula, even if that is not its fastest form. Raises Unreadable, with the reason."""
        return (
            self.utility if isinstance(self.utility, FormulaUtility) else self._reading.formula(self.game, at_any_cost)
        )

    def notify(self, notice: str | None) -> bool:
        """Logs a notice, once. Returns whether there was one."""
        if notice and notice not in self.notices:
            self.notices.append(notice)
            logger.warning(notice)
        return bool(notice)

    def renewed(self, game: Game) -> "Survey":
        """Itself, or a new survey if the game's payoffs have changed."""
        if game.utility != self.game.utility or game.spaces != self.written:
            return Survey(game)
        is_same_code = self._reading.is_same_code()
        if is_same_code and self._held != self._reading.held():
            return Survey(game, self)
        is_same = is_same_code is not False and np.array_equal(self.fingerprint, self._take_fingerprint(), True)
        return self if is_same else Survey(game)

    def _take_fingerprint(self) -> Array:
        """Payoffs at fixed profiles, which tell one game from another whatever its source code looks like."""
        try:
            return self.utility.as_called([rows[None] for rows in self.probes])
        except Exception as error:
            raise explain(error) from None

    def regret_units(self, scales: Array) -> Array:
        """The units in which players' regrets are added up: those that make the sum convex, or else `scales`."""
        units = self.zero_sum_units
        return scales if units is None else units * (scales / units).min()

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, remembered under `key`."""
        if key not in self._cache:
            self._cache[key] = build()
        result: T = self._cache[key]
        return result

    def code(self, key: Hashable, build: Callable[[], T]) -> T:
        """The same for compiled code, which outlives a change of variables. `key` must hold all that it assumes."""
        self._code[key] = self._code.pop(key) if key in self._code else build()
        if len(self._code) > _MOST_COMPILED:
            del self._code[next(iter(self._code))]
        result: T = self._code[key]
        return result


def require_game(game: object) -> None:
    if not isinstance(game, Game):
        raise InputError(f"Expected a Game and got {type(game).__name__}; build one with Game(spaces, utility).")


@without_tf32()
def survey_of(game: Game) -> Survey:
    """The game's survey, made again if its payoffs have changed, say through a variable that the utility reads."""
    require_game(game)
    known: Survey | None = game._survey
    if known is not None and game is known.game:  # the survey's own copy, which is in use
        return known
    renewed = game._survey = Survey(game) if known is None else known.renewed(game)
    return renewed
