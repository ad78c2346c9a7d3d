"""Everything that is checked and measured about a game before it is solved or graded."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf

from sisams_tf.core import smoothness, structure
from sisams_tf.core.checks import checked_utility, finite_payoffs
from sisams_tf.core.errors import InputError, logger
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array, Space

T = TypeVar("T")
_MAX_CACHED = 16


class Survey:
    """A checked game with its measurements. Compiled code is cached here, so a second solve compiles nothing."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.notices: list[str] = []
        self._cache: dict[Hashable, Any] = {}
        self.utility = utility = checked_utility(game)
        self.fingerprint = self.take_fingerprint()
        self.ranges = structure.measure_ranges(utility, game.spaces)
        rng, probes = np.random.default_rng(0), structure.probe_points(game.spaces, 256)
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
        return finite_payoffs(self.utility, structure.probe_points(self.game.spaces, 64))[0]

    def ranges_within(self, windows: Sequence[Space]) -> Array:
        """Payoff ranges; for unbounded spaces, over the given windows."""
        if all(space.bounded for space in self.game.spaces):
            return self.ranges
        return structure.measure_ranges(self.utility, windows)

    def _fits_float32(self, probes: Sequence[Array], payoffs: Array) -> bool:
        if self.game.black_box or self.game.stochastic:  # noise differs between dtypes, so it cannot be compared
            return False
        try:
            rounded = self.utility.arrays([rows[None].astype(np.float32) for rows in probes])[:, 0]
        except Exception:  # float64 constants: such a utility simply runs in float64
            return False
        close = np.abs(rounded - payoffs) <= 1e-5 * self.ranges[:, None]
        return bool(close.mean() > 0.9 and self.ranges.min() > 1e-20 and (self.singular or np.isfinite(rounded).all()))

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, remembered under `key` until many newer things have pushed it out."""
        self._cache[key] = self._cache.pop(key) if key in self._cache else build()
        if len(self._cache) > _MAX_CACHED:
            del self._cache[next(iter(self._cache))]
        result: T = self._cache[key]
        return result

    def compile(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` under XLA, or as a plain graph if the utility has an op that XLA cannot compile."""
        graphs = {jit: tf.function(function, jit_compile=jit, autograph=False) for jit in (True, False)}
        traces: dict[Hashable, Any] = {}

        def run(jit: bool, args: tuple[Any, ...]) -> Any:
            # Looking traces up here is quicker than tf.function's own dispatch, and raises no retracing alarm.
            tensors = tf.nest.map_structure(tf.convert_to_tensor, args)
            key = (jit, *(tuple(tensor.shape) for tensor in tf.nest.flatten(tensors)))
            if key not in traces:
                traces[key] = graphs[jit].get_concrete_function(*tensors)
            return traces[key](*tensors)

        def call(*args: Any) -> Any:
            if self.use_xla:
                try:
                    return run(True, args)
                except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError, tf.errors.NotFoundError) as error:
                    result = run(False, args)  # if this fails too, XLA was not to blame
                    self.use_xla = False
                    self.notify(
                        f"XLA cannot compile {_unsupported_op(error)} in the utility, so it runs as a plain graph, "
                        "which is slower; use other tf ops to get XLA back."
                    )
                    return result
            return run(False, args)

        return call


def _unsupported_op(error: Exception) -> str:
    _, found, rest = str(error).partition("No registered '")
    return "the op " + rest.partition("'")[0] if found else "an op"


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Keeps a GPU from rounding float32 products to 10 bits, and then puts the user's setting back."""
    before = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(before)


def survey_of(game: Game) -> Survey:
    """The game's survey, made again if its payoffs have changed, say through a variable that the utility reads."""
    if not isinstance(game, Game):
        raise InputError(f"Expected a Game and got {type(game).__name__}; build one with Game(spaces, utility).")
    known: Survey | None = game._survey
    if known is None or not np.array_equal(known.fingerprint, known.take_fingerprint()):
        known = game._survey = Survey(game)
    return known
