"""Runs attempts, round by round, until the tolerance, the time limit, the last step or a stall."""

import dataclasses
import time
from collections.abc import Iterator

import keras
import numpy as np
import tensorflow as tf
from threadpoolctl import ThreadpoolController

from sisams_tf.core.errors import InputError
from sisams_tf.evaluation.regret import new_key
from sisams_tf.metagame.limits import require_memory, support_sizes
from sisams_tf.metagame.strategy import Profile, Strategy
from sisams_tf.probing.survey import Survey
from sisams_tf.sisams.model import SISAMS, require_symmetry
from sisams_tf.sisams.step import Replicas
from sisams_tf.solver.advice import advise
from sisams_tf.solver.settings import Settings
from sisams_tf.solver.stages import Round, verified
from sisams_tf.solver.state import Attempt, Candidate, State

_BLAS = ThreadpoolController()
_STARTING_ATOMS = (None, 1, 3)
"""Restarts take turns: small supports lead to equilibria that a spread-out start averages away."""
_FIRST_STAGE_CELLS = 2**13
"""In a smooth game the first stage only has to find the region; the finish adds atoms as it needs them."""
_MOST_FRUITLESS, _MOST_FRUITLESS_WHEN_LIMITED = 24, 2


@dataclasses.dataclass(frozen=True)
class Outcome:
    """The verified best profile, why the run stopped, and the likely remedy if it is not converged."""

    best: Candidate
    stop_reason: str
    advice: str
    equilibria: list[Candidate]


class Solver:
    """All randomness comes from the seed and the round's number, so `state` alone decides what happens next."""

    def __init__(
        self, survey: Survey, settings: Settings, start: Profile | None = None, replicas: Replicas | None = None
    ) -> None:
        self.survey, self.settings, self.start, self.replicas = survey, settings, start, replicas
        self.sizes = support_sizes(survey, settings.support_size)
        for player, strategy in enumerate(start or ()):
            if settings.support_size is None:
                self.sizes[player] = max(self.sizes[player], *map(len, start or ()))
            elif len(strategy) > self.sizes[player]:
                raise InputError(f"Player {player}'s start has {len(strategy)} atoms; raise support_size to that.")
        require_memory(survey, self.sizes, finish=settings.method == "auto")
        if settings.symmetric:
            require_symmetry(survey, self.sizes)
        if settings.method == "paper":
            _optimizer(settings.optimizer)
        self.state = State(Attempt(self._shares(0)))

    def _shares(self, attempt: int) -> bool:
        """A symmetric game has a symmetric equilibrium, which is cheaper to find. Later attempts look for others."""
        if self.settings.symmetric is not None or self.settings.method == "paper":
            return bool(self.settings.symmetric)
        possible = self.survey.asymmetry is None and len(set(self.sizes)) == 1 and self.start is None
        return possible and attempt % 3 == 0

    def model(self, shared: bool) -> SISAMS:
        """The Keras model, compiled once for each game and shape. Learning rates are variables, so they can vary."""
        settings, sizes, players = self.settings, self.sizes, self.survey.game.players
        if settings.method == "auto" and self.survey.smooth and players <= 4:
            sizes = [min(size, int(_FIRST_STAGE_CELLS ** (1 / players))) for size in sizes]

        def build() -> SISAMS:
            model = SISAMS(self.survey.game, sizes, settings.method, symmetric=shared)
            if settings.method == "auto":
                model.compile(replicas=self.replicas)
            else:

                def decay(iteration: tf.Tensor) -> tf.Tensor:
                    return 1 / (1 + tf.cast(iteration, model.variable_dtype) / settings.decay_steps)

                optimizer = _optimizer(settings.optimizer)
                model.compile(optimizer, weight_schedule=decay, support_schedule=decay, replicas=self.replicas)
            return model

        key = (settings.method, tuple(sizes), shared, settings.optimizer, settings.decay_steps, self.replicas)
        return self.survey.cached(key, build)

    def rounds(self) -> Iterator[str]:
        """Advances `state` one round at a time, and yields the name of the stage that ran."""
        started = time.monotonic() - self.state.seconds
        self._drop_unmet()
        while not self.stop_reason():
            # BLAS threads spin while they wait, which starves XLA's; one thread also makes sums repeatable.
            with _BLAS.limit(limits=1, user_api="blas"):
                # A copy, so that an interrupt in the middle of a round leaves the state as it was.
                state = dataclasses.replace(self.state, attempt=dataclasses.replace(self.state.attempt))
                stage = self._round(state, started + self.settings.time_limit)
            state.rounds, state.seconds = state.rounds + 1, time.monotonic() - started
            self.state = state
            yield stage

    def _drop_unmet(self) -> None:
        """A resumed run may have been given a tighter tolerance than the one it met."""
        state, tolerance = self.state, self.settings.tolerance
        if any(candidate.score > tolerance for candidate in state.equilibria):
            state.equilibria = [candidate for candidate in state.equilibria if candidate.score <= tolerance]
            state.successes = len(state.equilibria)

    def stop_reason(self) -> str | None:
        state, attempt, settings = self.state, self.state.attempt, self.settings
        if state.successes >= settings.trials:
            return "tolerance"
        if attempt.stage == "stalled" and not self._restart_may_help():
            return "stall"
        if state.rounds and state.steps >= settings.steps and settings.method == "paper" and attempt.stage == "sisams":
            return "steps"
        if state.rounds and state.seconds >= settings.time_limit and attempt.stage != "verify":
            return "time_limit"
        return None

    def _restart_may_help(self) -> bool:
        attempt = self.state.attempt
        assert attempt.leader is not None
        # Exploitability is convex in a game that is zero-sum up to own costs, so it has no local minimum.
        if self.survey.zero_sum_units is not None or self.settings.method == "paper" or attempt.leader.score < 1e-12:
            return False
        hopeless = (
            attempt.crowded or not self.survey.smooth or self.survey.game.stochastic or self.settings.tolerance == 0
        )
        return self.state.fruitless < (_MOST_FRUITLESS_WHEN_LIMITED if hopeless else _MOST_FRUITLESS)

    def _round(self, state: State, deadline: float) -> str:
        settings = self.settings
        unmet = state.attempt.stage == "solved" and self.leader.score > settings.tolerance
        if state.attempt.stage in ("solved", "stalled") and not unmet:
            self._restart(state)
        attempt, stage = state.attempt, state.attempt.stage
        key = new_key(np.random.default_rng([settings.seed, 1, state.attempts, attempt.level]))
        rng = np.random.default_rng([settings.seed, 2, state.rounds])
        this = Round(self.survey, settings, self.sizes, attempt, key, rng, lambda: time.monotonic() > deadline)
        if attempt.current is None and settings.method == "auto" and (profile := self._direct_start(state, rng)):
            this.begin_finish(profile[: 1 if attempt.shared else None])
            return "exchange"
        if stage == "sisams":
            model = self._restored_model(state, rng)
            state.steps += this.sisams(model, max(0, settings.steps - state.steps))
            attempt.variables = model.snapshot()
        elif stage == "solved":
            this.resume_after(this.current, attempt.level)
            return "verify"
        else:
            getattr(this, stage)()
            state.finishing_rounds += settings.method == "auto"
        if attempt.stage == "solved":
            state.successes += 1
            spaces = this.oracle.windows(this.current.profile)
            if not any(this.current.resembles(known, spaces) for known in state.equilibria):
                state.equilibria = [*state.equilibria, this.current]
        return stage

    def _direct_start(self, state: State, rng: np.random.Generator) -> Profile | None:
        """A profile for the finish to start from without first-order steps, which would spoil a good one.

        Every other restart is a random pure one: Newton's method also reaches equilibria that repel gradient steps.
        """
        if state.attempts == 1:
            return self.start
        if state.attempts % 2 == 0 and self.survey.smooth:
            return [Strategy(space.sample(rng, 1), [1.0]) for space in self.survey.game.spaces]
        return None

    def _restored_model(self, state: State, rng: np.random.Generator) -> SISAMS:
        settings, model = self.settings, self.model(state.attempt.shared)
        if state.attempt.variables:
            model.restore(state.attempt.variables)
            return model
        model.reset(new_key(rng), _STARTING_ATOMS[state.attempts // 2 % len(_STARTING_ATOMS)])
        if self.start is not None and state.attempts == 1:
            model.load(self.start[: len(model.sizes)])
        if settings.method == "paper":
            model.step_sizes.assign([settings.weight_learning_rate, settings.support_learning_rate])
        return model

    def _restart(self, state: State) -> None:
        leader = self.leader
        improved = state.best is None or leader.score < 0.7 * state.best.score or state.attempt.stage == "solved"
        state.best, state.fruitless = leader, 0 if improved else state.fruitless + 1
        state.attempt = Attempt(self._shares(state.attempts))
        state.attempts += 1

    @property
    def leader(self) -> Candidate:
        """The best profile so far; one that has passed its verdict comes before any that has not."""
        known = self.state.equilibria or [own for own in (self.state.best, self.state.attempt.leader) if own]
        return min(known, key=lambda candidate: candidate.score)

    def conclude(self) -> Outcome:
        """Gives the verdict on the best profile so far. It leaves `state` as it is, so the run can go on."""
        settings, best = self.settings, self.leader
        if not best.verified:
            with _BLAS.limit(limits=1, user_api="blas"):
                rng = np.random.default_rng([settings.seed, 3, self.state.rounds])
                best = verified(self.survey, best, self.state.attempt.level, rng)
        reason, converged = self.stop_reason() or "interrupted", best.score <= settings.tolerance
        advice = "" if converged else advise(self.survey, settings, best, reason, self.state.attempt.crowded)
        return Outcome(best, reason, advice, self.state.equilibria or [best] * converged)


def _optimizer(name: str) -> keras.optimizers.Optimizer:
    """The named optimizer with a learning rate of 1; the model's step sizes scale its moves."""
    try:
        return type(keras.optimizers.get(name))(learning_rate=1.0)
    except (ValueError, TypeError):
        raise InputError(f"optimizer is {name!r}; name a Keras optimizer, such as 'adam' or 'sgd'.") from None
