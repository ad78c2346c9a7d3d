"""Which methods a game gets, in what order, and what a restart tries."""

import abc
from typing import Any, NamedTuple

from sisams_tf.metagame.limits import require_memory, support_sizes
from sisams_tf.metagame.strategy import Profile
from sisams_tf.probing.survey import Survey
from sisams_tf.sisams.model import require_symmetry
from sisams_tf.sisams.step import Replicas
from sisams_tf.solver.attempt import Attempt
from sisams_tf.solver.method import Method
from sisams_tf.solver.methods.exchange import Exchange
from sisams_tf.solver.methods.homotopy import Homotopy
from sisams_tf.solver.methods.newton import Newton
from sisams_tf.solver.methods.paper import Paper
from sisams_tf.solver.methods.start import Start
from sisams_tf.solver.methods.stepping import Stepping
from sisams_tf.solver.methods.tidy import Tidy
from sisams_tf.solver.methods.verdict import Reopen, Resample, Verdict
from sisams_tf.solver.methods.warm_up import WarmUp
from sisams_tf.solver.settings import Settings
from sisams_tf.solver.state import State


class Plan(abc.ABC):
    """A solve's game and settings, and its choice of methods. Making one refuses settings that cannot work."""

    stepping: Stepping
    """Its method that runs the Keras model, which other workers run along with it."""

    def __init__(self, survey: Survey, settings: Settings, start: Profile | None = None) -> None:
        self.survey, self.settings, self.start = survey, settings, start
        self.sizes = support_sizes(survey, settings.support_size, start)
        if settings.symmetric:
            require_symmetry(survey, self.sizes)

    @abc.abstractmethod
    def attempt(self, number: int) -> Attempt: ...

    @abc.abstractmethod
    def methods(self, attempt: Attempt) -> list[Method[Any]]:
        """In order of precedence: a round goes to the first that takes it."""

    @abc.abstractmethod
    def reason_to_give_up(self, state: State) -> str | None:
        """Asked when an attempt is over. None starts another."""


class PaperPlan(Plan):
    """Algorithm 2 in a single attempt."""

    def __init__(self, survey: Survey, settings: Settings, start: Profile | None, replicas: Replicas | None) -> None:
        super().__init__(survey, settings, start)
        require_memory(survey, self.sizes, finish=False)
        self.stepping = Paper(survey, settings, self.sizes, replicas)

    def attempt(self, number: int) -> Attempt:
        return Attempt(number, bool(self.settings.symmetric), self.start)

    def methods(self, attempt: Attempt) -> list[Method[Any]]:
        return [self.stepping, Verdict(), Reopen()]

    def reason_to_give_up(self, state: State) -> str | None:
        return "steps" if state.spent.steps >= self.settings.steps else "stall"


class _Opening(NamedTuple):
    shared: bool
    """One strategy for all, if the game is symmetric. Such an equilibrium exists, and is cheaper to find."""
    atoms: int | None
    """Live atoms for the steps. A few lead to equilibria that a spread-out start averages away."""
    pure: bool = False
    """In a smooth game, a random pure profile and no steps: Newton's method reaches equilibria that repel them."""


_OPENINGS = (
    _Opening(shared=True, atoms=None),
    _Opening(shared=False, atoms=1, pure=True),
    _Opening(shared=False, atoms=1),
    _Opening(shared=True, atoms=3, pure=True),
    _Opening(shared=False, atoms=3),
    _Opening(shared=False, atoms=None, pure=True),
)
"""Attempts take these in turn."""
_MOST_FRUITLESS = 4 * len(_OPENINGS)
"""Every opening gets four tries at escaping a local minimum."""
_MOST_FRUITLESS_WHEN_LIMITED = 2
"""Where the support size, jumps or noise set the limit, another start rarely does better."""
_ROUNDING = 1e-12
"""A score this low is held back by float64, and not by its start."""


class AutoPlan(Plan):
    """SISAMS steps find the region, and float64 methods finish. A stall leads to another opening."""

    def __init__(self, survey: Survey, settings: Settings, start: Profile | None, replicas: Replicas | None) -> None:
        super().__init__(survey, settings, start)
        require_memory(survey, self.sizes, finish=True)
        self.replicas = replicas
        self.stepping = WarmUp(survey, self.sizes, replicas)

    def attempt(self, number: int) -> Attempt:
        shared = self.settings.symmetric
        if shared is None:
            possible = self.survey.asymmetry is None and len(set(self.sizes)) == 1 and self.start is None
            shared = possible and _opening(number).shared
        return Attempt(number, shared, self.start if number == 1 else None)

    def methods(self, attempt: Attempt) -> list[Method[Any]]:
        opening = _opening(attempt.number)
        direct = attempt.start is not None or (opening.pure and self.survey.smooth)
        first = Start() if direct else WarmUp(self.survey, self.sizes, self.replicas, opening.atoms)
        return [first, Verdict(), Reopen(), Tidy(), Newton(), Homotopy(), Exchange(), Resample()]

    def reason_to_give_up(self, state: State) -> str | None:
        survey, attempt, tolerance = self.survey, state.attempt, self.settings.tolerance
        if attempt.meets(tolerance):  # more trials are wanted
            return None
        # Exploitability is convex in a game that is zero-sum up to own costs, so it has no local minimum.
        if survey.zero_sum_units is not None or (attempt.leader and attempt.leader.score < _ROUNDING):
            return "stall"
        limited = attempt.crowded or not survey.smooth or survey.game.stochastic or tolerance == 0
        most = _MOST_FRUITLESS_WHEN_LIMITED if limited else _MOST_FRUITLESS
        return "stall" if state.earlier.fruitless >= most else None


def _opening(number: int) -> _Opening:
    return _OPENINGS[(number - 1) % len(_OPENINGS)]


def plan_for(
    survey: Survey, settings: Settings, start: Profile | None = None, replicas: Replicas | None = None
) -> Plan:
    plan = PaperPlan if settings.method == "paper" else AutoPlan
    return plan(survey, settings, start, replicas)
