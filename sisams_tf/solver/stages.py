"""What each stage of an attempt does in one round, and which stage comes next.

sisams -> exchange <-> newton, homotopy
             |
           tidy -> verify -> solved, or back to work
             |
          stalled
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from sisams_tf.core.spaces import Array
from sisams_tf.evaluation.regret import assess, verify
from sisams_tf.evaluation.search import QUICK, ROUTINE, Effort, Responses
from sisams_tf.metagame.oracle import Oracle
from sisams_tf.metagame.strategy import Profile, mixture
from sisams_tf.metagame.tables import cell_count, is_sampled
from sisams_tf.probing.survey import Survey
from sisams_tf.sisams.model import SISAMS
from sisams_tf.solver.finish import homotopy, merging, newton
from sisams_tf.solver.finish.exchange import Exchange, without
from sisams_tf.solver.resets import reset_particles
from sisams_tf.solver.settings import Settings
from sisams_tf.solver.state import Attempt, Candidate

_PATIENCE = 9
_MARKED_GAIN = 0.85
_CHEAP_NEWTON, _LARGEST_NEWTON = 400, 1600
"""Unknowns up to which Newton's method is tried regularly, and up to which it is tried when exchange slows."""
_WARM_ENOUGH = 1e-5
"""First-order steps go on while they gain, but not below this, where the finish is sure to be quicker."""


def _iteration_cost(survey: Survey, sizes: Sequence[int]) -> float:
    """A rough count of the arithmetic in one SISAMS iteration."""
    game = survey.game
    cost = (
        cell_count(sizes)
        * max(space.dim for space in game.spaces)
        * (1 if game.players <= 2 else 4 if is_sampled(sizes) else 24)
        + 5000
    )
    cost *= 1 if survey.differentiable else 3
    return cost * (1 if not game.black_box else 2000 if survey.utility.singly else 20)


def verified(survey: Survey, candidate: Candidate, level: int, rng: np.random.Generator) -> Candidate:
    """The candidate, tidied and graded by a fresh search that is also told the deviations found so far."""
    oracle = Oracle.at_level(survey, level + 1)
    windows = oracle.windows(candidate.profile)
    profile = [merging.tidy(windows[i], own, survey.smooth) for i, own in enumerate(candidate.profile)]
    hints = [deviation.reshape(1, -1) for deviation in candidate.evaluation.deviations]
    return Candidate(profile, verify(oracle, profile, rng, hints), verified=True)


@dataclasses.dataclass
class Round:
    """Each stage is a method that updates `attempt`, including its `stage`."""

    survey: Survey
    settings: Settings
    sizes: Sequence[int]
    attempt: Attempt
    key: int
    rng: np.random.Generator
    out_of_time: Callable[[], bool]

    @property
    def oracle(self) -> Oracle:
        return Oracle.at_level(self.survey, self.attempt.level, self.key)

    @property
    def current(self) -> Candidate:
        assert self.attempt.current is not None
        return self.attempt.current

    def sisams(self, model: SISAMS, steps_left: int) -> int:
        """Runs the Keras model for a while. Returns the number of iterations."""
        attempt, paper = self.attempt, self.settings.method == "paper"
        warming = not paper and self.settings.tolerance > 0
        # It depends on sizes and not on the clock, so that a run can be repeated exactly.
        per_second = max(1, 4e8 / _iteration_cost(self.survey, model.sizes * (len(self.sizes) // len(model.sizes))))
        count = min(per_second / 2, 100) if warming else min(per_second, max(200, attempt.iterations // 2))
        count = min(math.ceil(count), steps_left)
        model.advance(count)
        before = attempt.leader.score if attempt.leader else math.inf
        attempt.iterations += count
        atoms = model.profile()
        self._adopt(*self._grade([mixture(own.points, own.probabilities, merging.DEAD) for own in atoms], QUICK))
        if paper:
            attempt.stage = "verify" if self._looks_solved() else "sisams"
        elif count == steps_left or (warming and not (_WARM_ENOUGH < self.current.score < 0.8 * before)):
            attempt.memory = [own.points for own in atoms]
            # Graded again, because a quick search would flatter it beside the profiles to come.
            best, attempt.leader = attempt.leader or self.current, None
            self._adopt(*self._grade(best.profile))
            attempt.stage = "exchange"
        else:
            limits = self.oracle.windows(atoms, 4)
            peaks = [limit.project(own.peaks) for limit, own in zip(limits, attempt.responses, strict=False)]
            model.load([reset_particles(own, best) for own, best in zip(atoms, peaks, strict=True)])
        return count

    def begin_finish(self, profile: Profile) -> None:
        self._adopt(*self._grade(profile))
        self.attempt.memory, self.attempt.newton_wait = [own.points for own in profile], 0
        self._choose_stage()

    def exchange(self) -> None:
        attempt = self.attempt
        profile, attempt.memory, crowded = self._exchange().run(self.current.profile, attempt.responses, attempt.memory)
        self._adopt(*self._grade(profile))
        attempt.idle, attempt.newton_wait = attempt.idle + 1, attempt.newton_wait - 1
        attempt.crowded |= crowded
        self._choose_stage()

    def homotopy(self) -> None:
        """Jumps, for better or worse, to an equilibrium of the metagame on the atoms, the peaks and fresh points."""
        attempt, profile, size = self.attempt, self.current.profile, homotopy.pool_size(self.survey.game.players)
        pools = []
        for i, window in enumerate(self.oracle.windows(profile)):
            known = [merging.nearest(window, profile[i], size // 4).points, attempt.responses[i].peaks[: size // 4]]
            points = np.vstack([*known, attempt.memory[i][: size // 8], window.cover(self.rng, 2 * size)])
            pools.append(without(window.project(points), points[:0])[:size])
        ranges = self.current.evaluation.payoff_ranges
        tensors = [self.oracle.tensor(i, pools) / ranges[i] for i in range(len(pools))]
        weights = homotopy.trace_equilibrium(tensors, self.out_of_time)
        self._remember([own.points for own in profile])
        found = [mixture(points, own, 1e-4) for points, own in zip(pools, weights, strict=True)]
        windows = self.oracle.windows(found)
        self._adopt(*self._grade([merging.nearest(windows[i], own, self.sizes[i]) for i, own in enumerate(found)]))
        attempt.idle, attempt.newton_wait, attempt.newton_backoff = attempt.idle + 1, 0, 1
        self._choose_stage()

    def newton(self) -> None:
        attempt = self.attempt
        candidate, responses = self._polished()
        won = candidate.score < self.current.score
        self._remember([own.points for own in (self.current if won else candidate).profile])
        attempt.newton_backoff = 1 if won else min(2 * attempt.newton_backoff, 4)
        attempt.newton_wait = attempt.newton_backoff
        if won:
            self._adopt(candidate, responses)
        self._choose_stage()

    def tidy(self) -> None:
        """Looks for a smaller answer that is as good: by Newton's method, then by halving the supports."""
        attempt, goal = self.attempt, max(self.current.score, self._goal() / 2)
        if self.current.score > 1e-13 and self._newton_size() <= _CHEAP_NEWTON:
            candidate, responses = self._polished()
            if candidate.score <= goal:
                attempt.current, attempt.responses = candidate, responses
        for player in range(len(self.current.profile)):
            while 1 < len(self.current.profile[player]) <= 64 and not self.out_of_time():
                profile, sizes = self.current.profile, list(map(len, self.current.profile))
                sizes[player] = (sizes[player] + 1) // 2
                known = [
                    np.vstack([profile[i].points, attempt.responses[i].peaks, window.cover(self.rng, 128)])
                    for i, window in enumerate(self.oracle.windows(profile)[: len(profile)])
                ]
                smaller, exploitability = self._exchange().thin(profile, sizes, known)
                if exploitability > len(profile) * goal or (graded := self._grade(smaller))[0].score > goal:
                    break
                attempt.current, attempt.responses = graded
        attempt.leader, attempt.stage = self.current, "verify"

    def verify(self) -> None:
        attempt = self.attempt
        checked = attempt.current = attempt.leader = verified(self.survey, self.current, attempt.level, self.rng)
        if checked.score <= self.settings.tolerance:
            attempt.stage = "solved"
        elif self._is_sampled() and not self._can_sample_more():
            attempt.stage = "stalled"
        else:
            self.resume_after(checked, min(attempt.level + 1, self._top_level()))

    def resume_after(self, checked: Candidate, level: int) -> None:
        """Goes back to work from a profile that its verdict found wanting."""
        attempt = self.attempt
        if self.settings.method == "paper":
            attempt.level, attempt.stage = level, "sisams"
            return
        attempt.memory = attempt.memory or [own.points for own in checked.profile]
        self._remember([deviation.reshape(1, -1) for deviation in checked.evaluation.deviations])
        if level > attempt.level:
            attempt.level, attempt.mark, attempt.idle = level, math.inf, 0
        if self._is_sampled():  # grades from different samples cannot be compared
            attempt.leader = None
        self._adopt(*self._grade(checked.profile))
        attempt.stage = "exchange" if attempt.idle < _PATIENCE else "stalled"

    def _choose_stage(self) -> None:
        attempt = self.attempt
        if self.current.score < _MARKED_GAIN * attempt.mark:
            attempt.mark, attempt.idle, attempt.crowded = self.current.score, 0, False
        if self._looks_solved():
            attempt.stage = "tidy"
        elif attempt.newton_wait <= 0 and self._newton_size() <= (
            _LARGEST_NEWTON if attempt.idle > 1 else _CHEAP_NEWTON
        ):
            attempt.stage = "newton"
        elif attempt.idle in (2, 6) and self._may_be_caught():
            attempt.stage = "homotopy"
        elif attempt.idle < _PATIENCE and self.current.score > 1e-15:
            attempt.stage = "exchange"
        elif self._is_sampled() and self._can_sample_more() and attempt.leader:
            self.resume_after(attempt.leader, attempt.level + 1)
        else:
            attempt.stage = "stalled"

    def _may_be_caught(self) -> bool:
        """Whether a local minimum is possible, and the profile is small enough for the homotopy to match it."""
        survey = self.survey
        if survey.zero_sum_units is not None or self.attempt.shared or not 2 <= survey.game.players <= 5:
            return False
        return survey.smooth and self.current.score > 1e-6 and max(map(len, self._newton_start())) <= 24

    def _goal(self) -> float:
        """With noise, it is pointless to fit one set of draws far more closely than they fit the truth."""
        return max(self.settings.tolerance, 2e-5 / self.oracle.draws if self.survey.game.stochastic else 0)

    def _looks_solved(self) -> bool:
        # The verdict's search will find a little more, and with jumps even that one misses some.
        margin = 0.5 if self._is_sampled() else 0.9 if self.survey.smooth else 0.7
        return self.settings.tolerance > 0 and self.current.score <= margin * self._goal()

    def _is_sampled(self) -> bool:
        return self.survey.game.stochastic or not self.oracle.is_listed(self.current.profile)

    def _top_level(self) -> int:
        return 3 if self.survey.game.stochastic else 2

    def _can_sample_more(self) -> bool:
        return self.attempt.level < self._top_level()

    def _exchange(self) -> Exchange:
        return Exchange(self.oracle, self.sizes, self.current.evaluation, self.rng)

    def _newton_start(self) -> Profile:
        profile, responses = self.current.profile, self.attempt.responses
        windows, spaces = self.oracle.windows(profile), self.survey.game.spaces
        if self.survey.smooth:
            return [merging.by_peak(spaces[i], own, responses[i], self.sizes[i]) for i, own in enumerate(profile)]
        # Declared jumps may lie far from the equilibrium, which then shows as a few tight clusters.
        heavy = [mixture(own.points, own.probabilities, 0.02 / len(own)) for own in profile]
        return [merging.nearest(windows[i], own, len(own), within=0.03) for i, own in enumerate(heavy)]

    def _newton_size(self) -> float:
        start = self._newton_start()
        if not self.oracle.is_listed(start) or (not self.survey.smooth and max(map(len, start)) > 4):
            return math.inf
        return sum(len(own) * (1 + own.points.shape[1]) for own in start)

    def _polished(self) -> tuple[Candidate, list[Responses]]:
        ranges = self.current.evaluation.payoff_ranges
        return self._grade(newton.polish(self.oracle, self._newton_start(), ranges, self.out_of_time))

    def _grade(self, profile: Profile, effort: Effort = ROUTINE) -> tuple[Candidate, list[Responses]]:
        if self.attempt.level:
            effort = effort.times(1 if self._is_sampled() else 4**self.attempt.level)
        evaluation, responses = assess(self.oracle, profile, effort, self.rng, self.attempt.memory)
        return Candidate(profile, evaluation), responses

    def _adopt(self, candidate: Candidate, responses: list[Responses]) -> None:
        attempt = self.attempt
        attempt.current, attempt.responses = candidate, responses
        if attempt.leader is None or candidate.score < attempt.leader.score:
            attempt.leader = candidate

    def _remember(self, points: Sequence[Array]) -> None:
        self.attempt.memory = [np.vstack([new, old]) for new, old in zip(points, self.attempt.memory, strict=False)]
