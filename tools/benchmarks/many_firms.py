"""Cournot with unequal costs, against nashopt: time and memory as the firms multiply, each point in a fresh process.

Times are cold and leave out the imports. They include compiling, and for this package its checks and its verdict.
nashopt is run with each of its root finders, and the fastest that gets the answer is shown.
"""

import argparse
import importlib.util
import time

import numpy as np

from tools.measuring import in_fresh_process, peak_megabytes, print_header, print_row

COST_STEP = 2e-4
MOST_FIRMS_FOR_NASHOPT = 50
"""It compiles a function for each player, and takes minutes beyond this."""


def _graded(amounts, started):
    seconds, costs = time.perf_counter() - started, COST_STEP * np.arange(len(amounts))
    prices = (1 + np.cumsum(costs)) / np.arange(2, len(costs) + 2)  # if the cheapest k firms produce
    exact = np.maximum(prices[prices > costs][-1] - costs, 0)
    return seconds, float(np.abs(amounts - exact).max() / exact.max()), peak_megabytes()


def with_sisams(firms):
    import sisams_tf as st

    def profits(*amounts):
        price = 1 - sum(amounts)
        return [own * (price - COST_STEP * firm) for firm, own in enumerate(amounts)]

    solve, started = st.solve, time.perf_counter()
    solution = solve(st.Game([(0, 1)] * firms, profits))
    assert solution.converged
    return _graded(np.concatenate([own.actions for own in solution.strategies]), started)


def with_nashopt(firms, solver):
    import jax.numpy as jnp
    from nashopt import GNEP

    def loss(firm):
        return lambda amounts: -amounts[firm] * (1 - jnp.sum(amounts) - COST_STEP * firm)

    jnp.zeros(1).block_until_ready()  # starts JAX before the clock
    started = time.perf_counter()
    game = GNEP([1] * firms, f=[loss(firm) for firm in range(firms)], lb=np.zeros(firms), ub=np.ones(firms))
    return _graded(np.asarray(game.solve(np.full(firms, 0.5 / firms), solver=solver, verbose=0).x), started)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("firms", nargs="*", type=int, default=[10, 50, 200, 1000])
    parser.add_argument("--quick", action="store_true", help="four firms, and no rival")
    args = parser.parse_args()
    has_rival = not args.quick and importlib.util.find_spec("nashopt")
    print_header("Firms", "Seconds", "Error", "MB", "nashopt: seconds", "Error", "MB", "Ratio of times")
    for firms in [4] if args.quick else args.firms:
        own, rival = in_fresh_process("tools.benchmarks.many_firms", "with_sisams", firms), None
        if has_rival and firms <= MOST_FIRMS_FOR_NASHOPT:
            runs = [
                in_fresh_process("tools.benchmarks.many_firms", "with_nashopt", firms, name)
                for name in ("hybr", "lm", "trf")
            ]
            rival = min(runs, key=lambda run: (run[1] > 1e-6, run[0]))
        cells = [
            [f"{run[0]:.2f}", f"{run[1]:.0e}", f"{run[2]:.0f}"] if run else ["not run", "", ""] for run in (own, rival)
        ]
        print_row(firms, *cells[0], *cells[1], f"{rival[0] / own[0]:.1f}" if rival else "")


if __name__ == "__main__":
    main()
