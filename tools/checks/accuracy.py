"""Solves each shipped config on several seeds, and checks the exploitability by an independent search in NumPy.

    python -m tools.checks.accuracy [GAME ...]

A config is a file in configs/ that names a game and the solver's settings for it. The exploitability of a profile is
the sum of the players' regrets, in payoff units. A strategy is a mixture of atoms (single actions) and uniform segments
(uniform distributions on intervals).

For the games that `independent.py` lists, the search is multistart gradient ascent for best responses. That does not
suit the configs whose names begin with "hard_", because their payoffs jump. Two of those are checked by other means.
The one whose strategies have densities gets numerical integration (`integrated.py`), and the other gets an enumeration
of the possible best responses. Any remaining config is solved, but not checked.

Each game has one row. The two exploitabilities, the components and the seconds are each the largest over the seeds:

    Converged                    How many of the runs met the config's tolerance.
    Independent exploitability   What the search finds, or "none" for a game that it does not cover.
    Reported exploitability      What the solver reports.
    Components                   The most atoms and uniform segments in any player's strategy.
    Value                        The first player's expected payoff, for the last seed only.
    Seconds                      The time to solve, with compilation and the final verification.

The exit status is 1 if the search contradicts a claim of convergence or a proved bound.
"""

import argparse
import sys
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tools.checks import independent, integrated
from tools.measuring import print_header, print_row, silence_tensorflow, solve_config

# The allowance for rounding in an exploitability, as a fraction of the sum of the payoff ranges.
_ROUNDING_ALLOWANCE = 1e-9


class _Result(NamedTuple):
    """The measurements of one run."""

    independent_exploitability: float
    reported_exploitability: float
    components: int
    seconds: float
    converged: bool


def independent_exploitability(name, solution):
    """Returns the exploitability of a solution of the named config, or NaN if no independent search covers it."""
    from tools import known_games

    if solution.prior:  # `private_types.py` checks games with types.
        return np.nan
    if name == "hard_all_pay":
        _, regrets = integrated.values_and_regrets(known_games.numpy_utility(name), solution.strategies)
        return regrets.sum()
    profile = independent.as_pairs(solution.strategies)
    if name in independent.GAMES:
        # With three players each expected payoff is a sum over all pairs of rival atoms, so the search is smaller.
        search_size = {"sample_size": 5000, "starts": 50, "steps": 60} if len(profile) > 2 else {}
        _, regrets = independent.values_and_regrets(independent.GAMES[name], profile, **search_size)
        return regrets.sum()
    if name == "hard_blotto":
        return independent.hard_blotto_regrets(profile).sum()
    return np.nan


def is_false_verdict(solution, exploitability):
    """Returns whether an independently computed exploitability contradicts the solution, by more than rounding.

    A solution claims that each regret is at most its proved bound, which is infinite if there is no proof. If it has
    converged, it also claims that each regret is at most the tolerance times that player's payoff range, which is the
    solver's measure of how much the player's payoff varies. Only the sum of each claim over the players is tested.

    An exploitability of NaN, for a game that no search covers, makes the comparison false and so contradicts nothing.
    """
    total_range = solution.payoff_ranges.sum()
    allowed_by_tolerance = solution.tolerance * total_range if solution.converged else np.inf
    allowed = min(allowed_by_tolerance, solution.regret_bounds.sum())
    return bool(exploitability > allowed + _ROUNDING_ALLOWANCE * total_range)


def _print_worst(name, results, value):
    """Prints a game's row. Each measurement is maximised over the runs separately."""
    worst = _Result(*np.max(results, axis=0))
    print_row(
        name,
        f"{sum(result.converged for result in results)} of {len(results)}",
        "none" if np.isnan(worst.independent_exploitability) else f"{worst.independent_exploitability:.1e}",
        f"{worst.reported_exploitability:.1e}",
        int(worst.components),
        f"{value:z.4f}",
        f"{worst.seconds:.1f}",
    )


def main():
    silence_tensorflow()
    from sisams_tf.runs.config import built_in_configs

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("games", nargs="*", default=built_in_configs(), help="names of configs (default: all)")
    parser.add_argument("--method", default="auto", help="the solver's `method` setting")
    parser.add_argument("--seeds", type=int, default=3, help="the number of runs of each game")
    parser.add_argument("--save", type=Path, help="a folder for the solution files")
    parser.add_argument("--quick", action="store_true", help="solve one small game with one seed")
    args = parser.parse_args()
    names = ["interval"] if args.quick else args.games
    seed_count = 1 if args.quick else args.seeds

    print_header(
        "Game", "Converged", "Independent exploitability", "Reported exploitability", "Components", "Value", "Seconds"
    )
    false_verdicts = 0
    for name in names:
        results = []
        for seed in range(seed_count):
            solution, seconds = solve_config(name, method=args.method, seed=seed)
            components = 0 if solution.prior else max(map(len, solution.strategies))
            exploitability = independent_exploitability(name, solution)
            results.append(_Result(exploitability, solution.exploitability, components, seconds, solution.converged))
            false_verdicts += is_false_verdict(solution, exploitability)
            if args.save:
                solution.save(args.save / f"{name}.{seed}.json")
        _print_worst(name, results, solution.values[0])
    return int(false_verdicts > 0)


if __name__ == "__main__":
    sys.exit(main())
