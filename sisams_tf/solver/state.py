"""What a solve knows between two rounds. It holds only numbers and arrays, so it can be stored and resumed."""

import dataclasses

from sisams_tf.metagame.strategy import Profile
from sisams_tf.solver.attempt import Attempt
from sisams_tf.solver.best import Best


@dataclasses.dataclass(frozen=True)
class Spent:
    """The work done so far, over all attempts."""

    rounds: int = 0
    steps: int = 0
    """SISAMS iterations."""
    iterations: int = 0
    """Those, plus one for each round that refined a profile by other means."""
    seconds: float = 0.0


@dataclasses.dataclass(frozen=True)
class State:
    """All that decides what happens next."""

    attempt: Attempt
    earlier: Best = dataclasses.field(default_factory=Best)
    """The best of the attempts that have ended."""
    spent: Spent = dataclasses.field(default_factory=Spent)


@dataclasses.dataclass(frozen=True)
class Results:
    """The part of the state that keeps its meaning whatever the solver's methods are. It holds no grades."""

    best: Profile | None
    equilibria: list[Profile]
    attempts: int
    successes: int
    spent: Spent
