"""Opens an attempt with SISAMS steps, for as long as they gain. A tolerance of 0 runs them all."""

import dataclasses
import math
from collections.abc import Sequence

from sisams_tf.evaluation.regret import new_key
from sisams_tf.probing.survey import Survey
from sisams_tf.sisams.model import SISAMS
from sisams_tf.sisams.step import Replicas
from sisams_tf.solver.attempt import Standing
from sisams_tf.solver.candidate import Graded
from sisams_tf.solver.methods.stepping import (
    ModelState,
    Stepping,
    growing_run,
    run_steps,
    shared_model,
    steps_left,
    steps_per_second,
)
from sisams_tf.solver.round import Round

_MOST_CELLS = 2**13
"""In a smooth game plain steps only have to find the region; the finish adds atoms as it needs them."""
_MOST_NUMBERS = (2**19, 2**18)
"""Optimistic steps go much further, and get this many coordinates of cells: with two players, and with more."""
_MOST_PLAYERS_TABULATED = 4
"""With more, that many cells would leave each player too few atoms, and the metagame is sampled instead."""
_RUN_STEPS, _RUN_SECONDS = 100, 0.5
"""The longest run of plain steps between two grades. Most of their gain comes in the first few hundred."""
_OPTIMISTIC_STEPS, _OPTIMISTIC_SECONDS = 400, 2.0
"""The first run of optimistic ones. Their error falls about as one over their number, so each later run doubles it."""
_WORTH_ANOTHER_RUN = 0.8
"""A run must take the score below this share of the best, or a round of the finish would have gained more."""
_WARM_ENOUGH = 1e-5
"""Below this score the finish is sure to be quicker."""


@dataclasses.dataclass(frozen=True)
class WarmUp(Stepping):
    takes = (Standing.STARTING,)

    survey: Survey
    sizes: Sequence[int]
    replicas: Replicas | None
    atoms: int | None = None
    """How many atoms start with any weight; by default, all."""

    def step(self, this: Round, state: ModelState) -> ModelState:
        attempt, model, to_the_end = this.attempt, self.model(this.attempt.shared), this.settings.tolerance == 0
        if state.variables:
            model.restore(state.variables)
        else:
            model.reset(new_key(this.rng), self.atoms)
            attempt.leader = None  # progress is judged among the steps' own profiles
        before = attempt.leader.score if attempt.leader else math.inf
        count, atoms, graded = run_steps(this, model, self._run(model, state, to_the_end))
        this.adopt(graded, Standing.STARTING)
        is_gaining = _WARM_ENOUGH < this.current.score < _WORTH_ANOTHER_RUN * before and not this.looks_solved
        if steps_left(this) and (to_the_end or is_gaining):
            return ModelState(model.snapshot(), state.iterations + count)
        attempt.memory = [own.points for own in atoms]
        # Graded again, because a quick search would flatter it beside the profiles to come.
        best, attempt.leader = attempt.leader or this.current, None
        this.adopt(this.grade(best.profile), Standing.ROUGH)
        if self._is_optimistic:  # its weights need no fitting before Newton's method or a verdict
            this.move(Graded(this.current, attempt.responses))
        return ModelState()

    def _run(self, model: SISAMS, state: ModelState, to_the_end: bool) -> float:
        if to_the_end:
            return growing_run(self.survey, model, state)
        if self._is_optimistic:
            return min(
                _OPTIMISTIC_SECONDS * steps_per_second(self.survey, model), state.iterations or _OPTIMISTIC_STEPS
            )
        return min(_RUN_SECONDS * steps_per_second(self.survey, model), _RUN_STEPS)

    @property
    def _is_optimistic(self) -> bool:
        survey = self.survey
        is_clean = survey.differentiable and not (survey.singular or survey.game.stochastic)
        return survey.game.players <= _MOST_PLAYERS_TABULATED and is_clean and survey.sums_to_constant

    def model(self, shared: bool) -> SISAMS:
        sizes, game, rule = self.sizes, self.survey.game, "optimistic" if self._is_optimistic else "auto"
        if self.survey.smooth and game.players <= _MOST_PLAYERS_TABULATED:
            numbers = _MOST_NUMBERS[game.players > 2] / max(space.dim for space in game.spaces)
            sizes = [
                min(size, int((numbers if self._is_optimistic else _MOST_CELLS) ** (1 / game.players)))
                for size in sizes
            ]

        def build() -> SISAMS:
            model = SISAMS(game, sizes, rule, symmetric=shared)
            model.compile(replicas=self.replicas)
            return model

        return shared_model(self.survey, (WarmUp, rule, tuple(sizes), shared, self.replicas), build)
