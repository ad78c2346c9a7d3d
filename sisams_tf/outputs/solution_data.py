"""Defines the fields of a solution: the players' strategies, their regrets, and how the solve ended.

`Solution`, in `solution.py`, adds the methods that save, plot and print. The fields are a class of their own so that
the printed report and a sweep's summary of each run can use them without importing `solution.py`, which imports the
report.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from sisams_tf.core.parameters import NO_PARAMETERS, Parameters
from sisams_tf.core.spaces import Array, Space
from sisams_tf.evaluation.regret import SAME_AS_REGRETS
from sisams_tf.outputs.equilibrium_path import EquilibriumPath
from sisams_tf.private_types.prior import Prior

# The default of `regret_bounds`, which `__post_init__` turns into an array with an entry for each player.
_NO_REGRET_BOUNDS: Any = math.inf


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SolutionData:
    """A profile of strategies and how near it is to an equilibrium. `Solution` describes the fields in full.

    Each field of type `Array` has an entry for each player, in payoff units. A player's payoff range is its highest
    payoff less its lowest, over the region where best responses lie. The solution is converged if a final search for
    deviations ran to its end, and found each regret plus three times its error to be at most `tolerance` times that
    range. With constraints the profile must also be feasible, and with shared ones a variational equilibrium.

    A search can miss a deviation. For some games, the solver goes on to prove upper bounds on the regrets.
    """

    strategies: list[Any]  # a `Strategy` for each player, or a `Policy` for one with a private type
    values: Array  # expected payoffs
    regrets: Array  # the gains of the best deviations that a search found
    value_errors: Array  # standard errors from sampling, or errors of numerical integration
    regret_errors: Array
    payoff_ranges: Array
    deviations: list[Array]  # the actions that gain the regrets
    converged: bool = False
    stop_reason: str = ""  # "tolerance", "time_limit", "steps", "stall" or "interrupted"
    advice: str = ""  # the likely remedy, if it is not converged
    tolerance: float = 0.0
    method: str = ""  # "auto" for the solver's own choice of methods, or "paper" for the published gradient method
    iterations: int = 0  # gradient steps, plus one for each time that another method refined the profile
    metagame_exploitability: float = 0.0  # counts only deviations within the players' own supports
    equilibria: Sequence[Self] = ()  # the distinct ones that were found
    notices: Sequence[str] = ()  # warnings about the game, followed by the remarks
    seconds: float = 0.0
    remarks: Sequence[str] = ()  # qualifications of `converged`, such as that a looser tolerance was used
    spaces: Sequence[Space] = ()
    regret_bounds: Array = _NO_REGRET_BOUNDS  # proved upper bounds on the regrets, or inf
    unproved_reason: str = ""  # why a bound is missing or loose, if one is
    violation: float = 0.0  # the largest violation of a constraint
    multipliers: list[Array] = dataclasses.field(default_factory=list)  # Lagrange multipliers of shared constraints
    binding: list[dict[str, Any]] | None = None  # the active constraints; None if the game has no constraints
    parameters: Parameters = dataclasses.field(default_factory=lambda: NO_PARAMETERS)
    equilibrium_path: EquilibriumPath | None = None  # the play of each stage; None unless the game has stages
    prior: Prior | None = None  # the distributions of the types and the state; None unless the game has them
    worst_type_regrets: Array = SAME_AS_REGRETS  # the largest gain of any one type
    worst_types: Sequence[Any] = ()  # the types that have those gains

    def __post_init__(self) -> None:
        if not self.worst_types:
            object.__setattr__(self, "worst_type_regrets", self.regrets)
        object.__setattr__(self, "regret_bounds", np.full(len(self.regrets), self.regret_bounds))

    @property
    def proved(self) -> bool:
        """Whether the solution is converged, and every regret is proved to be within the tolerance."""
        return bool(self.converged and (self.regret_bounds <= self.tolerance * self.payoff_ranges).all())

    @property
    def exploitability(self) -> float:
        """The sum of the players' regrets, which is 0 at a Nash equilibrium."""
        return float(self.regrets.sum())
