"""Summarises one solve among many, called a trial, in a few numbers that can be stored as JSON.

A sweep solves a game with several seeds at each point of a grid of settings or parameters. It stores a `TrialRecord`
for each trial, and builds its tables and plots from them. `follow`, which tracks an equilibrium as a parameter changes,
uses the same records for its own table and plot.

A coordinate of an action may hold *labels*, such as "rock" and "paper", in place of numbers.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

from sisams_tf.core.spaces.kinds import is_labelled
from sisams_tf.metagame.strategy import Strategy
from sisams_tf.metagame.strategy_text import multipliers_by_name
from sisams_tf.outputs.solution_data import SolutionData
from sisams_tf.private_types.policy import action_distributions


@dataclasses.dataclass(frozen=True)
class TrialRecord:
    """The summary of one solve. The names of the fields are the keys of a stored file, and so cannot change.

    Attributes:
        point: The grid point: each setting or parameter that was varied, with its value in this solve.
        seed: The solve's random seed.
        exploitability: The sum of the regrets of the best profile, from the thorough search for deviations that ends
            a solve.
        converged: Whether that profile met the tolerance.
        seconds: The time spent solving.
        values: Each player's expected payoff.
        curve: Pairs [iteration, exploitability] along the solve. They follow the current profile, and not the best
            one, and come from the quick searches that guide the solver.
        mean_actions: For each player, the mean of each coordinate of its action, or None where that holds labels. It is
            empty if the trial was stored without them.
        multipliers: The Lagrange multipliers of each constraint that the players share, as a number or nested lists.
            They are stored only for a game with constraints.
        violation: The largest violation of a constraint. It is None, and not stored, if the game has no constraints.
        chances: The probability of each label, since labels have no mean. A key is "0=rock" for player 0, or
            "0[1]=rock" for coordinate 1 of its action. They are stored only if there are any.
    """

    point: dict[str, Any]
    seed: int
    exploitability: float
    converged: bool
    seconds: float
    values: list[float]
    curve: list[list[float]]
    mean_actions: Sequence[list[float | None]] = ()
    multipliers: Sequence[Any] = ()
    violation: float | None = None
    chances: dict[str, float] = dataclasses.field(default_factory=dict)

    @property
    def constraint_columns(self) -> dict[str, float]:
        """The violation and the multipliers, by their column names in a table. It is empty with no constraints.

        The names are "violation", and "multiplier_0" for constraint 0, or "multiplier_0[1]" for entry 1 of several.
        """
        return {} if self.violation is None else {"violation": self.violation, **multipliers_by_name(self.multipliers)}


def make_trial_record(
    solution: SolutionData, point: dict[str, Any], seed: int, curve: list[list[float]]
) -> TrialRecord:
    """Summarises a solution.

    The other arguments are fields of the record. An empty `curve` is replaced by the single pair of the final result.
    """
    strategies = action_distributions(solution.strategies)
    return TrialRecord(
        point=point,
        seed=seed,
        exploitability=solution.exploitability,
        converged=solution.converged,
        seconds=solution.seconds,
        values=solution.values.tolist(),
        curve=curve or [[solution.iterations, solution.exploitability]],
        mean_actions=[_mean_action(strategy) for strategy in strategies],
        chances=_label_probabilities(strategies),
        multipliers=[multiplier.tolist() for multiplier in solution.multipliers],
        # `binding` lists the active constraints, and is None only if the game has no constraints at all.
        violation=None if solution.binding is None else solution.violation,
    )


def _mean_action(strategy: Strategy) -> list[float | None]:
    """Returns the mean of each coordinate, or None for one that holds labels."""
    means = (strategy.probabilities @ strategy.points).tolist()
    return [
        None if strategy.kinds and is_labelled(strategy.kinds[coordinate]) else mean
        for coordinate, mean in enumerate(means)
    ]


def _label_probabilities(strategies: Sequence[Strategy]) -> dict[str, float]:
    """Returns the marginal probability of every label of every player, played or not."""
    probabilities = {}
    for player, strategy in enumerate(strategies):
        # A labelled coordinate's kind is the tuple of its labels, and the actions hold indices into it. `kinds` is
        # empty if all coordinates are continuous, so the `zip` cannot be strict.
        for coordinate, (kind, column) in enumerate(zip(strategy.kinds, strategy.points.T, strict=False)):
            if not is_labelled(kind):
                continue
            prefix = f"{player}[{coordinate}]" if len(strategy.kinds) > 1 else f"{player}"
            for index, label in enumerate(kind):
                probabilities[f"{prefix}={label}"] = float(strategy.probabilities @ (column == index))
    return probabilities
