"""SISAMS as a Keras model."""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import special

from sisams_tf.core.errors import InputError, require_integer, require_number
from sisams_tf.core.game import Game
from sisams_tf.core.spaces import Array
from sisams_tf.metagame.cumulative import as_atoms
from sisams_tf.metagame.given import as_profile
from sisams_tf.metagame.strategy import Profile, Strategy
from sisams_tf.metagame.support_size import SupportSize
from sisams_tf.payoffs.compilation import Compilation
from sisams_tf.sisams.blocks import StepInBlocks, needs_blocks
from sisams_tf.sisams.rules import RULES
from sisams_tf.sisams.sizes import require_memory, support_sizes
from sisams_tf.sisams.step import Replicas, Step
from sisams_tf.sisams.tensor import SAMPLES, is_sampled
from sisams_tf.survey.compiling import Compiled, Uncompiled, try_xla
from sisams_tf.survey.survey import Survey
from sisams_tf.survey.surveying import survey_of
from sisams_tf.utilities.context import outside_strategy, without_tf32
from sisams_tf.utilities.promotion import promoting

Schedule = float | Callable[[tf.Tensor], tf.Tensor]
_LOGIT_SPAN = 30.0
"""A spare atom's logit is this far down: no weight to speak of, but finite, so it still has a gradient."""


def require_symmetry(survey: Survey, sizes: Sequence[int]) -> None:
    if survey.asymmetry:
        raise InputError(f"symmetric=True needs a symmetric game, but {survey.asymmetry}; leave symmetric unset.")
    if len(set(sizes)) > 1:
        raise InputError(f"symmetric=True needs one support size for all, not {list(sizes)}; give a single number.")


def _is_distributed(optimizer: keras.optimizers.Optimizer) -> bool:
    """Whether it was made under a strategy's scope, and so has mirrored variables."""
    return isinstance(optimizer.variables[0].value, tf.distribute.DistributedValues)


class SISAMS(keras.Model):
    """Simultaneous incremental support adjustment and metagame solving. `supports` and `logits` are its variables.

    Args:
        game: the game to solve.
        support_size: atoms for each player, or one number for all.
        method: the update rule. "paper" is Algorithm 2 as published; "auto" is the step that `solve` takes, and
            "optimistic" the one that it takes where the payoffs are smooth and sum to a constant.
        symmetric: whether all players share one strategy.
        iterations_per_step: how many iterations one `train_step` runs inside XLA.
        seed: fixes the starting atoms and all noise.
        dtype: of the variables. "auto" keeps them in float64, and steps in float32 where that is accurate enough.

    >>> import sisams_tf as st
    >>> model = SISAMS(st.games.interval(), support_size=4)
    >>> _ = model.fit(epochs=2, verbose=0)
    >>> sorted(set(model.strategies[0].actions.tolist()))  # the hider has moved to the two ends
    [-1.0, 1.0]
    """

    @outside_strategy()
    @without_tf32()
    def __init__(
        self,
        game: Game,
        support_size: SupportSize = None,
        method: str = "auto",
        *,
        symmetric: bool = False,
        iterations_per_step: int = 100,
        seed: int = 0,
        dtype: str | None = None,
        name: str = "sisams",
    ) -> None:
        if keras.backend.backend() != "tensorflow":
            raise InputError(
                f"Keras is set to {keras.backend.backend()}; set KERAS_BACKEND=tensorflow before importing."
            )
        if method not in RULES:
            raise InputError(f"method is {method!r}; choose from {', '.join(RULES)}.")
        survey = survey_of(game)
        if game.players < RULES[method].least_players:
            raise InputError(f"method {method!r} needs {RULES[method].least_players} players or more; use 'auto'.")
        survey.complete()
        sizes = support_sizes(survey, support_size)
        require_memory(survey, sizes, finish=False)
        if symmetric:
            require_symmetry(survey, sizes)
        step_dtype = dtype or ("float32" if survey.fits_float32 else "float64")
        super().__init__(name=name, dtype=dtype or (step_dtype if method == "paper" else "float64"))
        if is_sampled(sizes):
            survey.notify(
                f"The metagame of {len(sizes)} players is too large to tabulate, so each step samples {SAMPLES} "
                "profiles; figures that rest on samples come with standard errors."
            )
        self.game, self.sizes = game, tuple(sizes[:1] if symmetric else sizes)
        self.iterations_per_step = require_integer("iterations_per_step", iterations_per_step, 1)
        self.rule, self.step_dtype = RULES[method](survey), step_dtype

        def variable(label: str, shape: tuple[int, ...], **options: Any) -> keras.Variable:
            return self.add_weight(name=label, shape=shape, initializer="zeros", **options)

        widths = [self.rule.parameters(i, s.sample(np.random.default_rng(0), 1)).shape[1] for i, s in self._spaces()]
        self.supports = [variable(f"support_{i}", (size, widths[i])) for i, size in enumerate(self.sizes)]
        self.logits = [variable(f"logits_{i}", (size,)) for i, size in enumerate(self.sizes)]
        # The random state: a key, and the iteration. Int64 because TensorFlow keeps int32 variables off GPUs.
        self.counter = variable("counter", (2,), dtype="int64", trainable=False)
        self.step_sizes = variable("step_sizes", (2,), trainable=False)
        blank = self.rule.fresh_memory(
            *([np.zeros(own.shape) for own in group] for group in (self.supports, self.logits))
        )
        self.memory = [variable(f"memory_{i}", own.shape, trainable=False) for i, own in enumerate(blank)]
        self.built = True
        self._fresh_optimizer: tuple[Array, ...] = ()
        self.reset(seed)

    @outside_strategy()
    def compile(
        self,
        optimizer: str | keras.optimizers.Optimizer | None = None,
        *,
        weight_schedule: Schedule = 1.0,
        support_schedule: Schedule = 1.0,
        replicas: Replicas | None = None,
        brief: bool = False,
        **options: Any,
    ) -> None:
        """Takes any Keras optimizer; by default, the method's own.

        Each schedule is a number or a function of the iteration, and multiplies the optimizer's move. With
        `SGD(1.0)` they are Algorithm 2's alpha and beta. `replicas` share the metagame between them.
        `brief` is for a few hundred steps, and compiles only what they repay.
        """
        options["jit_compile"] = False  # Keras's wrapper only; the loop inside it is compiled below
        if isinstance(optimizer, keras.optimizers.Optimizer) and _is_distributed(optimizer):
            optimizer = type(optimizer).from_config(optimizer.get_config())
        super().compile(optimizer or self.rule.default_optimizer(), auto_scale_loss=False, **options)
        if not self.optimizer.built:
            self.optimizer.build(self.trainable_variables)
        self._fresh_optimizer = tuple(variable.numpy() for variable in self.optimizer.variables)
        self._schedules = (weight_schedule, support_schedule)
        self.step_sizes.assign(
            [1.0 if callable(s) else require_number("A schedule", s, zero_allowed=True) for s in self._schedules]
        )
        compilation, sizes = Compilation(self.rule.survey), self.sizes * (self.game.players // len(self.sizes))
        brief = brief and not compilation.compiles_loop(sizes)
        step = StepInBlocks if needs_blocks(sizes, self.game.spaces) else Step
        self._step = step(self.rule, replicas, brief and compilation.compiles_step(sizes) and self.rule.survey.use_xla)
        if replicas:
            try_xla(self.rule.survey)
        # XLA cannot compile a reduction across replicas, so they compile the parts between the reductions.
        compiled = Uncompiled(self._loop) if brief else Compiled(self.rule.survey, self._loop)
        self._iterate = tf.function(self._loop, autograph=False) if replicas else compiled

    def train_step(self, data: Any) -> dict[str, tf.Tensor]:
        exploitability = self._iterate(tf.constant(self.iterations_per_step))
        return {"loss": exploitability, "metagame_exploitability": exploitability}  # Keras's callbacks read "loss"

    @outside_strategy()
    def fit(self, x: Any = None, *args: Any, steps_per_epoch: int | None = None, **options: Any) -> Any:
        """As in Keras, but no data is needed: an epoch is `steps_per_epoch` calls of `train_step`, 10 by default."""
        if x is None:
            x, steps_per_epoch, options["shuffle"] = tf.data.Dataset.range(steps_per_epoch or 10), None, False
        self.advance(0)  # finds out whether XLA takes the utility, which cannot be done from inside Keras's graph
        with without_tf32():
            return super().fit(x, *args, steps_per_epoch=steps_per_epoch, **options)

    @outside_strategy()
    def advance(self, iterations: int) -> float:
        """Runs `train_step`'s loop directly. Returns the metagame exploitability that the last iteration saw."""
        if not self.compiled:
            self.compile()
        if self._step.replicas:
            self._step.replicas.announce(self, iterations)
        self.rule.survey.utility.caller = contextvars.copy_context()
        with without_tf32():
            return float(self._iterate(tf.constant(iterations)))

    def _loop(self, iterations: tf.Tensor) -> tf.Tensor:
        _, exploitability = tf.while_loop(
            lambda done, _: done < iterations,
            lambda done, _: (done + 1, self._iteration()),
            (0, tf.zeros([], self.step_dtype)),
            parallel_iterations=1,
        )
        return exploitability

    def _iteration(self) -> tf.Tensor:
        variables, players, dtype = [*self.supports, *self.logits], len(self.sizes), self.variable_dtype
        before = [tf.identity(variable.value) for variable in variables]
        inputs = [tf.cast(value, self.step_dtype) for value in before]
        seed = tf.cast(self.counter.value, tf.int32)
        memory = [tf.cast(own.value, self.step_dtype) for own in self.memory]
        x_dot, logit_dot, exploitability, kept = self.rule.directions(
            self._step, inputs[:players], inputs[players:], memory, seed
        )
        for variable, value in zip(self.memory, kept, strict=True):
            variable.assign(tf.cast(value, dtype))

        # One undefined payoff or slope costs that atom this step, and no more.
        descent = [tf.cast(tf.where(tf.math.is_finite(d), -d, tf.zeros_like(d)), dtype) for d in (*x_dot, *logit_dot)]
        with promoting():  # some optimizers multiply float64 variables by a float32 rate
            self.optimizer.apply(descent, variables)
        alpha, beta = (
            self.step_sizes[index] * (tf.cast(schedule(seed[1]), dtype) if callable(schedule) else 1)
            for index, schedule in enumerate(self._schedules)
        )
        for i, (support, logits) in enumerate(zip(self.supports, self.logits, strict=True)):
            move = beta * (support.value - before[i]) * (1 - self.rule.held(i))  # an optimizer may decay any variable
            support.assign(self.rule.confine(i, before[i] + move))
            logits.assign(before[players + i] + alpha * (logits.value - before[players + i]))
        self.counter.assign_add(tf.constant([0, 1], tf.int64))
        return exploitability

    def _spaces(self) -> list[tuple[int, Any]]:
        return list(enumerate(self.rule.spaces[: len(self.sizes)]))

    def reset(self, seed: int, atoms: int | None = None) -> None:
        """Starts again from quasi-random atoms of equal weight; from only `atoms` of them, if that is given."""
        rng = np.random.default_rng(require_integer("seed", seed, 0))
        self.counter.assign([rng.integers(2**31), 0])
        counts = [min(size, atoms or size) for size in self.sizes]
        self.load([Strategy(s.sample(rng, counts[i]), np.full(counts[i], 1 / counts[i])) for i, s in self._spaces()])
        if self._fresh_optimizer:
            self.optimizer.set_weights(self._fresh_optimizer)

    def load(self, profile: Profile) -> None:
        """Puts a profile in the variables. Spare atoms copy its own, with next to no weight."""
        for i, (strategy, size) in enumerate(zip(profile, self.sizes, strict=True)):
            if len(strategy) > size:
                raise InputError(f"Player {i}'s start has {len(strategy)} atoms; raise support_size from {size}.")
            logits = np.log(np.maximum(strategy.probabilities, np.exp(-_LOGIT_SPAN)))
            self.logits[i].assign(np.pad(logits, (0, size - len(strategy)), constant_values=-_LOGIT_SPAN))
            self.supports[i].assign(self.rule.parameters(i, strategy.points[np.arange(size) % len(strategy)]))
        fresh = self.rule.fresh_memory(*([own.numpy() for own in group] for group in (self.supports, self.logits)))
        for variable, value in zip(self.memory, fresh, strict=True):
            variable.assign(value)

    def replace_atom(self, player: int, atom: int, action: Array) -> None:
        """It gets at least half of an even share of the weight."""
        supports, logits = self.supports[player].numpy(), self.logits[player].numpy()
        supports[atom] = self.rule.parameters(player, action[None])[0]
        logits[atom] = max(logits[atom], special.logsumexp(logits) - np.log(2 * len(logits)))
        self.supports[player].assign(supports)
        self.logits[player].assign(logits)

    def profile(self) -> Profile:
        """The variables as flat float64 strategies: one per player, or the one that they share."""
        return [
            Strategy(
                space.project(self.rule.actions(i, tf.cast(self.supports[i].value, tf.float64)).numpy()),
                special.softmax(self.logits[i].numpy().astype(float)),
            )
            for i, space in self._spaces()
        ]

    @property
    def strategies(self) -> list[Strategy]:
        """Each player's current strategy. It can be assigned to."""
        profile = self.profile() * (self.game.players // len(self.sizes))
        return [own.shaped(space) for own, space in zip(profile, self.game.spaces, strict=True)]

    @strategies.setter
    def strategies(self, given: Any) -> None:
        self.load(list(map(as_atoms, as_profile(self.game.spaces, given), self.sizes)))

    def snapshot(self) -> list[Array]:
        """Everything that the next iteration depends on."""
        return [variable.numpy() for variable in self._state()]

    def restore(self, snapshot: Sequence[Array]) -> None:
        for variable, value in zip(self._state(), snapshot, strict=True):
            variable.assign(value)

    def _state(self) -> list[keras.Variable]:
        return [*self.supports, *self.logits, self.counter, self.step_sizes, *self.memory, *self.optimizer.variables]
