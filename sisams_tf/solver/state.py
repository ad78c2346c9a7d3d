"""All that a solve knows between two rounds. It holds only numbers and arrays, so it can be stored and resumed."""

import dataclasses

import numpy as np
from scipy.spatial import distance

from sisams_tf.core.spaces import Array, Space
from sisams_tf.evaluation.regret import Evaluation
from sisams_tf.evaluation.search import Responses
from sisams_tf.metagame.strategy import Profile

_SAME_EQUILIBRIUM = 0.02


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A profile with its grade. `verified` says that the grade comes from a search it was not trained against."""

    profile: Profile
    evaluation: Evaluation
    verified: bool = False

    @property
    def score(self) -> float:
        return self.evaluation.relative_regret

    def resembles(self, other: "Candidate", spaces: list[Space]) -> bool:
        """Whether each player's two strategies are close in energy distance, measured in widths of its space."""
        for player, space in enumerate(spaces):
            a, b = (candidate.profile[player % len(candidate.profile)] for candidate in (self, other))
            points = np.vstack([a.points, b.points]) / space.widths
            signed = np.concatenate([a.probabilities, -b.probabilities])
            if -signed @ distance.cdist(points, points) @ signed > _SAME_EQUILIBRIUM:
                return False
        return True


@dataclasses.dataclass
class Attempt:
    """One descent from one start."""

    shared: bool
    stage: str = "sisams"
    iterations: int = 0
    variables: list[Array] = dataclasses.field(default_factory=list)
    """The Keras model's variables, optimizer and random state."""
    current: Candidate | None = None
    leader: Candidate | None = None
    """The best profile of this attempt, at this level."""
    responses: list[Responses] = dataclasses.field(default_factory=list)
    memory: list[Array] = dataclasses.field(default_factory=list)
    level: int = 0
    """Each level quadruples the samples, or the search if nothing is sampled."""
    mark: float = np.inf
    """The score when it last fell markedly, `idle` rounds ago."""
    idle: int = 0
    crowded: bool = False
    """Whether the support size has held the exchange back since then."""
    newton_wait: int = 1
    newton_backoff: int = 1


@dataclasses.dataclass
class State:
    attempt: Attempt
    attempts: int = 1
    rounds: int = 0
    steps: int = 0
    """SISAMS iterations, over all attempts."""
    finishing_rounds: int = 0
    seconds: float = 0.0
    best: Candidate | None = None
    """The best profile of the attempts that have ended."""
    fruitless: int = 0
    """Attempts since `best` last improved markedly."""
    successes: int = 0
    equilibria: list[Candidate] = dataclasses.field(default_factory=list)

    @property
    def iterations(self) -> int:
        return self.steps + self.finishing_rounds
