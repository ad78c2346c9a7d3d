"""Solves games with private types whose equilibria are known, and prints how far the actions are from those.

    python -m tools.checks.private_types

The games are those of `tools/bayesian_games.py`. Each row has the worst result over the seeds. The exit status is 1 if
some solve does not converge, or is further from the known actions than its game allows.
"""

import argparse
import time

import sisams_tf as st
from tools.bayesian_games import KNOWN_EQUILIBRIA
from tools.measuring import print_header, print_row


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=3, help="the number of runs of each game")
    parser.add_argument("--quick", action="store_true", help="solve one game with one seed")
    args = parser.parse_args()

    print_header("Game", "Converged", "Largest error of an action", "Exploitability", "Seconds")
    failures = 0
    for name, known in list(KNOWN_EQUILIBRIA.items())[: 1 if args.quick else None]:
        solutions, seconds = [], []
        for seed in range(1 if args.quick else args.seeds):
            start_time = time.perf_counter()
            solutions.append(st.solve(known.build(), seed=seed))
            seconds.append(time.perf_counter() - start_time)
        converged_count = sum(solution.converged for solution in solutions)
        distance = max(map(known.distance, solutions))
        exploitability = max(solution.exploitability for solution in solutions)
        print_row(
            name,
            f"{converged_count} of {len(solutions)}",
            f"{distance:.0e}",
            f"{exploitability:.0e}",
            f"{max(seconds):.1f}",
        )
        failures += converged_count < len(solutions) or not distance <= known.accuracy
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
